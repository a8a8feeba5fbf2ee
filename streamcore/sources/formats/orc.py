"""ORC files, a stripe at a time."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import pyarrow as pa
from pyarrow import orc

from streamcore.errors import InputError, reader_extra
from streamcore.filesystem import files
from streamcore.sources.blocks import Block
from streamcore.sources.pandas_types import usable_fields
from streamcore.sources.reader import FileReader, clip
from streamcore.sources.schema import Kind


class OrcReader(FileReader):
    """One ORC file. Arrow does not tell a stripe's length, so a scan starts from the top."""

    def __init__(self, location: str) -> None:
        super().__init__(location)
        with self._open() as file:
            self.fields, self.rows = usable_fields(file.schema), file.nrows
            self.unit, self._stripes = max(file.nrows, 1), max(file.nstripes, 1)

    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Decode these columns of each stripe."""
        names = list(columns)
        with self._open() as file:
            stripes = (self._stripe(file, number, names) for number in range(file.nstripes))
            yield from clip(stripes, 0, start, stop)

    def held_bytes(self) -> int:
        """One stripe, as it is stored and decoded."""
        return 12 * len(self.fields) * self.unit // self._stripes

    def _stripe(self, file: Any, number: int, names: list[str]) -> pa.Table:
        """Arrow counts ORC's times in nanoseconds, so it refuses a year such as 9999."""
        try:
            return pa.table(file.read_stripe(number, _wanted(names))).select(names)
        except pa.ArrowInvalid as error:
            if "out of range for nanosecond" not in str(error):
                raise
        if len(names) == 1:
            return pa.table({names[0]: self._far_times(number, names[0])})
        return pa.table({name: self._stripe(file, number, [name])[name] for name in names})

    def _far_times(self, number: int, name: str) -> pa.Array:
        """Read one column of a stripe in microseconds."""
        what = f"{self.name}, whose column {name!r} has times before 1678 or after 2261,"
        pyorc, kind = reader_extra("pyorc", what, "pyorc", "orc"), self.fields.field(name).type
        converter = SimpleNamespace(from_orc=_microseconds, to_orc=None)
        converters = {pyorc.TypeKind.TIMESTAMP: converter}
        with files.open_file(self.path) as handle:
            rows = pyorc.Reader(handle, column_names=(name,), converters=converters)
            ticks = [row[0] for row in rows.read_stripe(number)]
        return pa.array(ticks, pa.timestamp("us", kind.tz))

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with files.open_file(self.path) as handle:
            try:
                yield orc.ORCFile(handle)
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError, OSError) as error:
                raise InputError(
                    f"{self.name} cannot be read as ORC. It may be cut off, damaged or still "
                    f"being written: {error}"
                ) from error


def _wanted(names: list[str]) -> list[str] | None:
    """Arrow takes a dot in a name for a step into a nested column, so all are then read."""
    return None if any("." in name for name in names) else names


def _microseconds(seconds: int, nanoseconds: int, zone: object) -> int:
    return seconds * 10**6 + nanoseconds // 1000
