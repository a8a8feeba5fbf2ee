"""Columns that are spelled in a file's folders, as in ``sales/year=2024/part-0.parquet``."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import takewhile
from urllib.parse import unquote

import pyarrow as pa

from streamcore.sources.blocks import Block, as_table, dense
from streamcore.sources.reader import Reader, Recipe
from streamcore.sources.schema import Kind

_NULLS = ("__HIVE_DEFAULT_PARTITION__", "NULL")


def partition_of(folder: str) -> dict[str, str]:
    """Return the keys and values of the ``key=value`` folders at the end of a path."""
    steps = takewhile(re.compile(r"[^=]+=").match, reversed(re.split(r"[/\\]", folder)))
    pairs = [step.split("=", 1) for step in steps][::-1]
    return {unquote(key): unquote(value) for key, value in pairs}


def key_types(locations: Iterable[str]) -> set[str]:
    """Return the keys that are text in any of these files' folders."""
    pairs = {pair for path in locations for pair in partition_of(folder_of(path)).items()}
    return {key for key, text in pairs if _value(text).type == pa.string()}


def folder_of(location: str) -> str:
    """Return the folder of a path or an address."""
    return re.sub(r"[/\\][^/\\]*$", "", location)


class PartitionedReader(Reader):
    """A file's rows, with a constant column for each key that the file itself lacks."""

    def __init__(
        self, reader: Reader, partition: Mapping[str, str], texts: Collection[str]
    ) -> None:
        self._reader, self.fields = reader, reader.fields
        self._texts = {k: v for k, v in partition.items() if k not in reader.fields.names}
        self.spelled = list(self._texts)
        for name in ("name", "location", "rows", "unit", "typed", "positional"):
            setattr(self, name, getattr(reader, name))
        for key, text in self._texts.items():
            self.fields = self.fields.append(
                pa.field(key, pa.string() if key in texts else _value(text).type)
            )

    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Add the constants to each block."""
        inner = {name: kind for name, kind in columns.items() if name not in self._texts}
        # Something must be read, to count the rows.
        for block in self._reader.scan(inner or {self.fields.names[0]: "text"}, start, stop, step):
            table = as_table(dense(block))
            for key in columns.keys() - inner.keys():
                value = _value(self._texts[key], columns[key] == "text")
                table = table.append_column(key, pa.repeat(value, table.num_rows))
            yield table.select(list(columns))

    def stamp(self, start: int, stop: int | None) -> str | None:
        """Return the file's stamp."""
        return self._reader.stamp(start, stop)

    def has_changed(self) -> bool:
        """Ask the file."""
        return self._reader.has_changed()

    def held_bytes(self) -> int:
        """Ask the file."""
        return self._reader.held_bytes()

    def recipe(self) -> Recipe | None:
        """Ask the file."""
        return self._reader.recipe()


def _value(text: str, as_text: bool = False) -> pa.Scalar:
    if text in _NULLS:
        return pa.scalar(None)
    kinds = (pa.int64(), pa.float64(), pa.bool_(), pa.date32(), pa.timestamp("us"))
    for kind in (
        () if as_text or (text.isalpha() and text.lower() not in ("true", "false")) else kinds
    ):
        with suppress(pa.ArrowInvalid):
            return pa.scalar(text).cast(kind)
    return pa.scalar(text)
