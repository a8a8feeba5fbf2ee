"""One leaf's rows: raw as they were read, then checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import pyarrow as pa

from streamcore.errors import InputError
from streamcore.linalg.rows import Floats, Index
from streamcore.sources import arrow
from streamcore.sources.blocks import Block, Sparse, as_table, dense, stack
from streamcore.sources.conversion import as_codes
from streamcore.sources.levels import check_spellings
from streamcore.sources.schema import WEIGHT, Schema
from streamcore.sources.values import Values

# Beyond this, squares and their sums overflow.
_LARGEST = 1e150


@dataclass(frozen=True)
class Piece:
    """The rows that one part of a source gave to one leaf, and how to recognise them.

    `stamp` is cheap to get again, `checksum` covers the values, and `head` those of the first row.
    """

    part: int
    start: int
    stop: int
    stamp: str | None = None
    checksum: str = ""
    head: str = ""


@dataclass(frozen=True, eq=False)
class RawPiece:
    """Raw rows from one part of a source."""

    part: int
    name: str
    start: int
    block: Block
    stamp: str | None


@dataclass(frozen=True, eq=False)
class Leaf:
    """The usable rows of a leaf: complete, finite, and of positive weight.

    `positions` counts them within the leaf, and is None when they are all of its rows.
    `weights` is None when the table has none. `missing` counts gaps by column.
    """

    number: int
    block: Block
    values: Values
    weights: Floats | None
    positions: Index | None
    skipped: int
    missing: dict[str, int]
    pieces: tuple[Piece, ...]

    def categories(self, name: str) -> tuple[pa.Array, np.ndarray]:
        """Return the spellings in a column of any kind, and each usable row's code or -1."""
        if text := self.values.texts.get(name):
            return arrow.from_texts(text.levels), text.codes
        spellings, codes = arrow.to_dictionary(as_codes(as_table(dense(self.block))[name], name))
        return spellings, codes if self.positions is None else codes[self.positions]

    def originals(self, index: Index) -> tuple[pa.Table, Index]:
        """Return some usable rows in their original types, and their positions in the leaf."""
        positions = index if self.positions is None else self.positions[index]
        block = self.block
        if isinstance(block, Sparse) and self.weights is not None:
            block = Sparse(block.values[:, :-1], block.column_names[:-1])
        if isinstance(block, pa.Table):
            read = {*self.values.names, *self.values.texts}
            block = block.select([name for name in block.column_names if name in read])
        table = as_table(block, positions)
        for name, text in self.values.texts.items():
            column = arrow.from_codes(levels := arrow.from_texts(text.levels), text.codes[index])
            if max(map(len, text.levels), default=0) <= arrow.LONG_TEXT:
                column = levels.take(column.indices)
            table = table.set_column(table.schema.get_field_index(name), name, column)
        return table.drop_columns([WEIGHT] if WEIGHT in table.column_names else []), positions


@dataclass(frozen=True, eq=False)
class RawLeaf:
    """A leaf as read. If it has been read before, `expected` holds what was seen then."""

    number: int
    raw_pieces: Sequence[RawPiece]
    schema: Schema
    expected: Sequence[Piece] | None = None

    @property
    def rows(self) -> int:
        """The number of rows, usable or not."""
        return sum(raw.block.num_rows for raw in self.raw_pieces)

    def check(self) -> Leaf:
        """Convert the rows, refuse bad values, and set aside incomplete rows."""
        block = stack([raw.block for raw in self.raw_pieces])
        spelled = Values.of(block, self.schema.read)
        values = spelled.by_value(self.schema.aliases)
        pieces = self._pieces(values, spelled)
        for name, text in spelled.texts.items():
            if text is not values.texts[name]:
                check_spellings(name, text.levels)
        gaps = self._gaps(values)
        usable = np.ones(len(values), dtype=bool)
        for gap in gaps.values():
            usable[gap] = False
        skipped = len(values) - int(np.count_nonzero(usable))
        weights = None
        if self.schema.weights:
            last = values.numbers[:, [-1]]
            weights = (last.toarray() if values.is_sparse else last)[:, 0]
            if (negative := np.flatnonzero(weights < 0)).size:
                place = self._place(negative[0], self.schema.weights)
                raise InputError(f"{place} is {weights[negative[0]]:g}. No weight can be negative.")
            usable &= weights > 0
        positions = None if usable.all() else np.flatnonzero(usable)
        if positions is not None:
            values = values.take(positions)
            weights = None if weights is None else weights[positions]
        missing = {name: len(gap) for name, gap in gaps.items()}
        return Leaf(self.number, block, values, weights, positions, skipped, missing, pieces)

    def _pieces(self, values: Values, spelled: Values) -> tuple[Piece, ...]:
        edges = pairwise([0, *accumulate(raw.block.num_rows for raw in self.raw_pieces)])
        pieces = []
        for raw, (low, high) in zip(self.raw_pieces, edges, strict=True):
            sums = [values.take(slice(low, end)).checksum() for end in (high, low + 1)]
            pieces.append(Piece(raw.part, raw.start, raw.start + high - low, raw.stamp, *sums))
            if not self.expected or len(pieces) > len(self.expected):
                continue
            before, rows = self.expected[len(pieces) - 1], spelled.take(slice(low, high))
            # Release 0.1.0 took the checksums of the spellings.
            if before.checksum != sums[0] and before.checksum != rows.checksum():
                raise changed_error(raw.name, before)
        return tuple(pieces)

    def _gaps(self, values: Values) -> dict[str, Index]:
        """Return the rows that each column lacks, if any."""
        gaps = {name: np.flatnonzero(text.codes < 0) for name, text in values.texts.items()}
        flat = values.numbers.data if values.is_sparse else values.numbers.reshape(-1)
        with np.errstate(over="ignore", invalid="ignore"):
            clean = flat @ flat < _LARGEST**2
        if not clean:
            wild = np.flatnonzero((flat > _LARGEST) | (flat < -_LARGEST))[:1]
            for row, column in zip(*_cells(values, wild), strict=True):
                raise InputError(
                    f"{self._place(row, values.names[column])} is {values.numbers[row, column]:g}. "
                    f"Values must be finite and under {_LARGEST:g} in size. Correct it, or make "
                    "it missing so that the row is skipped."
                )
            rows, columns = _cells(values, np.flatnonzero(np.isnan(flat)))
            gaps |= {values.names[j]: rows[columns == j] for j in np.unique(columns).tolist()}
        needed = {*(self.schema.needed or self.schema.kinds), self.schema.weights}
        return {n: gaps[n] for n in self.schema.read if n in needed and len(gaps.get(n, ()))}

    def _place(self, row: int, column: str) -> str:
        for raw in self.raw_pieces:
            if row < raw.block.num_rows:
                break
            row -= raw.block.num_rows
        return f"Row {raw.start + row} (counting from 0) of {raw.name}, column {column!r},"


def _cells(values: Values, places: Index) -> tuple[Index, Index]:
    """Return the rows and columns of some places among the stored numbers."""
    if not values.is_sparse:
        return np.divmod(places, len(values.names))
    rows = np.searchsorted(values.numbers.indptr, places, side="right") - 1
    return rows, values.numbers.indices[places]


class RowsGoneError(InputError):
    """Rows that were read once cannot be read again."""


class SourceChangedError(RowsGoneError):
    """A source no longer holds the rows that were read from it."""


def changed_error(name: str, piece: Piece) -> SourceChangedError:
    """Report rows that differ from those read before."""
    return SourceChangedError(
        f"{name} has changed since it was read: rows {piece.start:,} to {piece.stop - 1:,} "
        "are not the same."
    )
