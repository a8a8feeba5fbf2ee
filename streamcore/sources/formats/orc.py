"""ORC files, a stripe at a time."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
from pyarrow import orc

from streamcore.errors import InputError
from streamcore.filesystem import files
from streamcore.sources.blocks import Block
from streamcore.sources.reader import FileReader, clip
from streamcore.sources.schema import Kind, without_pandas_index


class OrcReader(FileReader):
    """One ORC file. Arrow does not tell a stripe's length, so a scan starts from the top."""

    def __init__(self, location: str) -> None:
        super().__init__(location)
        with self._open() as file:
            self.fields, self.rows = without_pandas_index(file.schema), file.nrows
            self.unit, self._stripes = max(file.nrows, 1), max(file.nstripes, 1)

    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Decode these columns of each stripe."""
        names = list(columns)
        with self._open() as file:
            # Arrow takes a dot in a name for a step into a nested column.
            wanted = None if any("." in name for name in names) else names
            stripes = (file.read_stripe(number, wanted) for number in range(file.nstripes))
            yield from clip((pa.table(one).select(names) for one in stripes), 0, start, stop)

    def held_bytes(self) -> int:
        """One stripe, as it is stored and decoded."""
        return 12 * len(self.fields) * self.unit // self._stripes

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
