"""Tables in memory, and iterators of batches."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore.errors import InputError
from streamcore.sources.blocks import Block, Matrix, Sparse, as_table
from streamcore.sources.columns import Columns
from streamcore.sources.declared import Declared
from streamcore.sources.formats.arrays import SlicedReader, unmask
from streamcore.sources.pandas_types import usable_fields
from streamcore.sources.reader import NoRowsError, Reader, Recipe, clip, common_fields
from streamcore.sources.schema import (
    OPTIONAL,
    WEIGHT,
    Kind,
    Schema,
    report_extra,
    with_mark,
)
from streamcore.sources.times import time_type

# How much is held in the search for types. A batch counts for some rows more than it has.
_AHEAD_CELLS, _BATCH_ROWS = 1 << 23, 100


class TableReader(SlicedReader):
    """An Arrow table."""

    is_steady = True

    def __init__(self, table: pa.Table, name: str = "the table") -> None:
        self.name, self.fields, self.rows = name, usable_fields(table.schema), len(table)
        self._table, self.optional = table, with_mark(table.schema, OPTIONAL)

    def read(self, columns: list[str], start: int, stop: int) -> Block:
        """Return a view of a range of rows."""
        return self._table.select(columns).slice(start, stop - start)

    def copy(self) -> "TableReader":
        """Return a reader of a copy of the rows."""
        return TableReader(as_table(self._table, np.arange(self.rows)), self.name)

    def _data(self) -> pa.Table:
        return self._table


def look_ahead(batches: Iterator[Reader]) -> list[Reader]:
    """Take the first batch, and a few more if a column has no value yet to show its type."""
    taken, rows, empty = list[Reader](), 0, None
    for reader in batches:
        taken.append(reader)
        if not isinstance(reader, TableReader):
            break
        names = Counter(reader.fields.names)
        empty = [n for n in empty or names if names[n] == 1 and reader.is_empty(n)]
        rows += reader.rows + _BATCH_ROWS
        if not empty or rows * len(names) > _AHEAD_CELLS:
            break
        # The producer may fill the same buffer again.
        taken[-1] = reader.copy()
    return taken


class IteratorReader(Reader):
    """Batches that arrive one after another, and can be read once."""

    repeatable = False

    def __init__(self, batches: Iterator[Any], wrap: Callable[[Any], Reader]) -> None:
        self.name = "the iterator"
        readers = map(wrap, batches)
        if not (taken := look_ahead(readers)):
            raise NoRowsError("The iterator gave no batches.")
        self.fields, self.positional = common_fields(taken), taken[0].positional
        self.entries, self.optional = taken[0].entries, taken[0].optional
        self._readers = chain(taken, readers)

    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Match each batch to the columns by name."""
        return clip(self._blocks(columns, step), 0, start, stop)

    def _blocks(self, columns: Mapping[str, Kind], step: int) -> Iterator[Block]:
        texts = [name for name, kind in columns.items() if kind == "text"]
        types = {field.name: own for field in self.fields if (own := time_type(field))}
        schema = Schema(columns, declared=Declared(types=types))
        for number, reader in enumerate(self._readers):
            where = f"batch {number} of the iterator"
            found = reader.match(schema, texts, where)
            known = {*self.fields.names, *found.values(), *reader.optional}
            extra = [name for name in reader.fields.names if name not in known]
            report_extra(extra, where, reader.positional)
            for block in reader.scan({found[n]: k for n, k in columns.items()}, 0, None, step):
                # The producer may fill the same buffer again before this leaf is complete.
                if isinstance(block, Matrix | Sparse):
                    yield type(block)(block.values.copy(), list(columns))
                else:
                    yield as_table(block, np.arange(block.num_rows)).rename_columns(list(columns))


class WeightedReader(Reader):
    """Another reader's rows, with a vector of weights as one more column."""

    def __init__(self, reader: Reader, weights: Any) -> None:
        try:
            self._weights = np.require(unmask(weights), float, ["A", "E"])
        except (TypeError, ValueError) as error:
            raise InputError("weights must be a column's name or one number a row.") from error
        if reader.rows is None or self._weights.shape != (reader.rows,):
            count = "an unknown number of" if reader.rows is None else f"{reader.rows:,}"
            raise InputError(
                f"weights has shape {self._weights.shape}, but {reader.name} has {count} rows."
            )
        self._reader = reader
        self.name, self.rows, self.unit = reader.name, reader.rows, reader.unit
        self.positional, self.entries = reader.positional, reader.entries
        self.optional, self.spelled = reader.optional, reader.spelled
        # It passes on no stamps.
        self.is_steady = reader.is_steady and not reader.location
        self.fields = reader.fields.append(pa.field(WEIGHT, pa.float64()))

    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Add the weights, which a schema always reads last."""
        inner = {name: kind for name, kind in columns.items() if name != WEIGHT}
        for block in self._reader.scan(inner, start, stop, step):
            weights = self._weights[start : start + block.num_rows]
            start += block.num_rows
            if isinstance(block, Sparse):
                from scipy.sparse import hstack

                yield Sparse.of(hstack([block.values, weights[:, None]]), list(columns))
            elif isinstance(block, Matrix) and block.dtype == weights.dtype:
                yield Matrix(Columns.of(block.floats()).beside([weights]), list(columns))
            else:
                yield as_table(block).append_column(WEIGHT, pa.array(weights))

    def level_order(self, name: str) -> list[str]:
        """Ask the other reader."""
        return self._reader.level_order(name)

    def recipe(self) -> Recipe | None:
        """Add the weights to the other reader's."""
        inner = self._reader.recipe()
        return inner and replace(inner, weights=self._weights)
