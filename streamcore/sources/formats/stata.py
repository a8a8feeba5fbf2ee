"""Stata's ``.dta`` files, through pandas, a run of rows at a time."""

import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from streamcore.errors import InputError, reader_extra
from streamcore.filesystem import files
from streamcore.sources.blocks import Block
from streamcore.sources.formats.frames import to_table
from streamcore.sources.labelled import with_labels
from streamcore.sources.reader import FileReader, clip
from streamcore.sources.schema import Kind, kind_of

_BLOCK_CELLS = 1 << 20
_LABELLED = pa.dictionary(pa.int32(), pa.string())


class StataReader(FileReader):
    """One file. A column is categories if every value in its first rows has a label.

    Other labelled columns are amounts with a few notes, such as 99 for "99 or older".
    """

    rows: int

    def __init__(self, location: str) -> None:
        super().__init__(location)
        with self._open() as file:
            names = list(file.variable_labels())
            # pandas has no public name for the length, nor for each column's set of labels.
            self.rows, sets = file._nobs, dict(zip(names, file._lbllist, strict=True))
            self._block_rows = max(1, _BLOCK_CELLS // max(len(names), 1))
            top = file.read(min(self._block_rows, self.rows))
            labels = file.value_labels()
        self.unit = max(self.rows, 1)
        self._labels = {name: labels[own] for name, own in sets.items() if own in labels}
        self.fields = pa.schema(self._field(field, top) for field in to_table(top).schema)
        # By default pandas saves its row numbers as a first column.
        first = top["index"] if names[:1] == ["index"] else None
        if first is not None and first.dtype.kind == "i" and (first.is_unique or first[0] == 0):
            self.optional = frozenset(names[:1])

    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Read from the top. A labelled column comes as its codes."""
        with self._open() as file:
            runs = range(0, self.rows, self._block_rows)
            tables = (self._table(file.read(self._block_rows), columns) for _ in runs)
            yield from clip(tables, 0, start, stop)

    def held_bytes(self) -> int:
        """A few copies of a block."""
        return 48 * _BLOCK_CELLS

    def _field(self, field: pa.Field, top: Any) -> pa.Field:
        if not (labels := self._labels.get(field.name)) or kind_of(field.type) != "number":
            return field
        is_labelled = top[field.name].dropna().isin(labels).all()
        return with_labels(field.with_type(_LABELLED) if is_labelled else field, labels)

    def _table(self, frame: Any, columns: Mapping[str, Kind]) -> pa.Table:
        values = {name: frame[name] for name in columns}
        for name, column in values.items():
            if self.fields.field(name).type in (pa.string(), pa.large_string()):
                # Stata's missing text is empty.
                values[name] = column.where(column != "")
        return to_table(values)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        stata = reader_extra("pandas.io.stata", f"{self.name}, a Stata file,", "pandas", "stata")
        with files.open_file(self.path) as handle:
            try:
                with stata.StataReader(handle, convert_categoricals=False) as file:
                    yield file
            except InputError:
                raise
            except (
                ValueError,
                KeyError,
                IndexError,
                OverflowError,
                OSError,
                struct.error,
            ) as error:
                raise InputError(
                    f"{self.name} cannot be read as a Stata file. It may be cut off, damaged or "
                    f"still being written: {error}"
                ) from error
