"""Runs of raw rows, as a reader found them: an Arrow table, or a dense or sparse matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamcore.display import as_list, shell_word
from streamcore.errors import InputError
from streamcore.linalg.rows import Floats, Index
from streamcore.memory import require_memory
from streamcore.sources import arrow
from streamcore.sources.columns import Columns
from streamcore.sources.conversion import as_kind
from streamcore.sources.declared import NOTHING_DECLARED, OFFSETS, Declared
from streamcore.sources.limits import MAX_TEXT_BYTES
from streamcore.sources.schema import Kind
from streamcore.sources.times import (
    lacks_offsets,
    offsets_name,
    offsets_of,
    time_type,
    without_offsets,
)

INDICES, VALUES = "_indices", "_values"


@dataclass(frozen=True, eq=False)
class Matrix:
    """Numeric rows that stay a matrix, because columns would cost a transposition each way."""

    held: NDArray[Any] | Columns
    column_names: Sequence[str]

    @property
    def values(self) -> NDArray[Any]:
        """The (n, k) array. Columns that are `held` apart are interleaved once."""
        return self.held.rows() if isinstance(self.held, Columns) else self.held

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of every cell."""
        return np.dtype(float) if isinstance(self.held, Columns) else self.held.dtype

    @property
    def num_rows(self) -> int:
        """The number of rows, under Arrow's name for it."""
        return len(self.held)

    def slice(self, offset: int, length: int | None = None) -> "Matrix":
        """Return a view of a run of rows, as Arrow does."""
        held, run = self.held, slice(offset, None if length is None else offset + length)
        return Matrix(held.take(run) if isinstance(held, Columns) else held[run], self.column_names)

    def select(self, places: Sequence[int], names: Sequence[str]) -> "Matrix":
        """Return some columns under new names. Floats are not copied."""
        if self._can_be_viewed:
            return Matrix(Columns.of(self.held).select(places), names)
        return Matrix(self.values.take(places, axis=1), names)

    def floats(self, as_matrix: bool = False) -> Floats | Columns:
        """Return a C-ordered matrix if that takes no copy or is asked for, and else columns."""
        held = self.held
        is_by_row = isinstance(held, np.ndarray) and held.flags.c_contiguous
        if self._can_be_viewed and not (as_matrix or is_by_row):
            return Columns.of(held)
        # NumPy multiplies unaligned rows without BLAS, and so rounds them differently.
        return np.require(self.values, np.float64, ["C", "A", "E"])

    @property
    def _can_be_viewed(self) -> bool:
        held = self.held
        return isinstance(held, Columns) or (held.dtype == np.float64 and held.flags.aligned)


@dataclass(frozen=True, eq=False)
class Sparse:
    """Rows as a SciPy CSR array of floats, with sorted indices and no stored zeros.

    In Arrow they are two columns of lists: each row's column numbers, and its values there.
    """

    values: Any
    column_names: Sequence[str]

    @classmethod
    def of(cls, matrix: Any, names: Sequence[str]) -> "Sparse":
        """Copy any matrix into this one form."""
        from scipy.sparse import csr_array

        rows = csr_array(matrix, dtype=np.float64, copy=True)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        return cls(rows, names)

    @classmethod
    def from_lists(cls, table: pa.Table, names: Sequence[str]) -> "Sparse":
        """Reverse `to_lists`."""
        from scipy.sparse import csr_array

        indices, values = (table[name].combine_chunks() for name in (INDICES, VALUES))
        ends = arrow.to_numpy(values.offsets, np.int64) if len(values) else np.zeros(1, np.int64)
        entries = arrow.to_floats(values.flatten()), arrow.to_numpy(indices.flatten(), np.int32)
        return cls(csr_array((*entries, ends - ends[0]), (len(values), len(names))), names)

    def to_lists(self) -> pa.Table:
        """Return the Arrow form."""
        rows = self.values
        ends = arrow.from_numpy(rows.indptr.astype(np.int64))
        flat = map(arrow.from_numpy, (rows.indices.astype(np.int32), rows.data))
        lists = [pa.LargeListArray.from_arrays(ends, entries) for entries in flat]
        return pa.Table.from_arrays(lists, [INDICES, VALUES])

    @property
    def num_rows(self) -> int:
        """The number of rows."""
        return int(self.values.shape[0])

    def slice(self, offset: int, length: int | None = None) -> "Sparse":
        """Return a run of rows."""
        stop = self.num_rows if length is None else min(offset + length, self.num_rows)
        whole = stop - offset == self.num_rows
        return self if whole else Sparse(self.values[offset:stop], self.column_names)


Block: TypeAlias = "pa.Table | Matrix | Sparse"


def as_table(block: Block, index: Index | None = None) -> pa.Table:
    """Return all the rows of a block, or some, in their original types."""
    if isinstance(block, Sparse):
        return (block if index is None else replace(block, values=block.values[index])).to_lists()
    if not isinstance(block, Matrix):
        return block if index is None else arrow.take(block, index)
    columns = np.ascontiguousarray((block.values if index is None else block.values[index]).T)
    return pa.Table.from_arrays(list(map(arrow.from_numpy, columns)), list(block.column_names))


def stack(blocks: Sequence[Block]) -> Block:
    """Join blocks that have the same columns."""
    if len(blocks) == 1:
        return blocks[0]
    if isinstance(blocks[0], Sparse):
        from scipy.sparse import vstack

        return replace(blocks[0], values=vstack([block.values for block in blocks], "csr"))
    if all(isinstance(block, Matrix) for block in blocks):
        return Matrix(np.concatenate([block.values for block in blocks]), blocks[0].column_names)
    return arrow.concatenate([as_table(block) for block in blocks])


def text_bytes(block: Block) -> int:
    """Return the bytes of a block's dictionaries, the one part of it that has no bound."""
    columns = block.columns if isinstance(block, pa.Table) else ()
    chunks = (chunk for column in columns if column.type == arrow.CODED for chunk in column.chunks)
    return sum(chunk.dictionary.nbytes for chunk in chunks)


def with_one_dictionary(block: Block, where: str) -> Block:
    """Hold each distinct text of a block once, and refuse those that are then still too large."""
    table = as_table(block)
    for place, field in enumerate(table.schema):
        if field.type == arrow.CODED:
            levels, codes = arrow.to_dictionary(table.column(place))
            word = shell_word(as_list([field.name]))
            what = f"The {len(levels):,} distinct texts so far in column {field.name!r} of {where}"
            if levels.nbytes > MAX_TEXT_BYTES:
                raise InputError(
                    f"{what} take over {MAX_TEXT_BYTES >> 20} MB. Give --exclude {word}"
                )
            require_memory(6 * levels.nbytes, f"{what} need", f"give --exclude {word}")
            table = table.set_column(place, field.name, arrow.from_codes(levels, codes))
    return table


def dense(block: Block) -> Block:
    """Fill in a sparse block."""
    return (
        Matrix(block.values.toarray(), block.column_names) if isinstance(block, Sparse) else block
    )


def conform(
    block: Block,
    kinds: Mapping[str, Kind],
    where: str,
    sparse: bool = False,
    declared: Declared = NOTHING_DECLARED,
) -> Block:
    """Give the columns the table's names and form, and make strings or codes of any text.

    Times must be of their `declared` type. If each has an offset, the offsets come in a column of
    their own, after all others.
    """
    if sparse and isinstance(block, Sparse):
        return Sparse(block.values, list(kinds))
    if sparse and isinstance(block, Matrix):
        return Sparse.of(block.values.astype(float), list(kinds))
    if sparse:
        table = as_table(conform(block, kinds, where, declared=declared)).select(list(kinds))
        return Sparse.of(np.column_stack(list(map(arrow.to_floats, table.columns))), list(kinds))
    block = dense(block)
    if isinstance(block, Matrix) and "text" not in kinds.values():
        return Matrix(block.held, list(kinds))
    columns = {
        name: as_kind(column, name, kind, where)
        for column, (name, kind) in zip(as_table(block).columns, kinds.items(), strict=True)
    }
    for name in (name for name, kind in kinds.items() if kind == "time"):
        if not arrow.is_blank(column := columns[name]):
            declared.check_type(name, time_type(pa.field(name, column.type)), where)
        if lacks_offsets(column) and name in declared.types:
            raise InputError(
                f"Column {name!r} of {where} has times with a zone, and times without one. "
                "Give them all their zone, or none."
            )
        if declared.types.get(name) == OFFSETS:
            columns[offsets_name(name)] = offsets_of(column, declared.zones.get(name))
    return pa.Table.from_arrays(list(map(without_offsets, columns.values())), list(columns))
