"""Runs of raw rows, as a reader found them: an Arrow table or a numeric matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamcore.errors import InputError
from streamcore.linalg.rows import Index
from streamcore.sources import arrow
from streamcore.sources.schema import Kind


@dataclass(frozen=True, eq=False)
class Matrix:
    """Numeric rows that stay a matrix, because columns would cost a transposition each way."""

    values: NDArray[Any]
    column_names: Sequence[str]

    @property
    def num_rows(self) -> int:
        """The number of rows, under Arrow's name for it."""
        return len(self.values)

    def slice(self, offset: int, length: int | None = None) -> "Matrix":
        """Return a view of a run of rows, as Arrow does."""
        return Matrix(self.values[offset:][:length], self.column_names)


Block: TypeAlias = "pa.Table | Matrix"


def as_table(block: Block, index: Index | None = None) -> pa.Table:
    """Return all the rows of a block, or some, in their original types."""
    if not isinstance(block, Matrix):
        return block if index is None else arrow.take(block, index)
    columns = np.ascontiguousarray((block.values if index is None else block.values[index]).T)
    return pa.Table.from_arrays(list(map(arrow.from_numpy, columns)), list(block.column_names))


def stack(blocks: Sequence[Block]) -> Block:
    """Join blocks that have the same columns."""
    if len(blocks) == 1:
        return blocks[0]
    if all(isinstance(block, Matrix) for block in blocks):
        return Matrix(np.concatenate([block.values for block in blocks]), blocks[0].column_names)
    return arrow.concatenate([as_table(block) for block in blocks])


def conform(block: Block, kinds: Mapping[str, Kind]) -> Block:
    """Give the columns the table's names, and make plain strings of those that are text."""
    if isinstance(block, Matrix) and "text" not in kinds.values():
        return Matrix(block.values, list(kinds))
    columns = [
        _as_text(column, name) if kind == "text" else column
        for column, (name, kind) in zip(as_table(block).columns, kinds.items(), strict=True)
    ]
    return pa.Table.from_arrays(columns, names=list(kinds))


def _as_text(column: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
    import pyarrow.compute as pc

    if pa.types.is_dictionary(column.type) and pa.types.is_string_view(column.type.value_type):
        column = column.cast(pa.dictionary(column.type.index_type, pa.string()))
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), pa.scalar(None, column.type), column)
    try:
        return column.cast(pa.string())
    except pa.ArrowException as error:
        raise InputError(f"Column {name!r} cannot be read as categories: {error}") from error
