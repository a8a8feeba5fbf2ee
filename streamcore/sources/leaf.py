"""One leaf's rows: raw as they were read, then checked."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise

import numpy as np
import pyarrow as pa

from streamcore.errors import InputError
from streamcore.linalg.rows import Floats, Index
from streamcore.sources import arrow
from streamcore.sources.blocks import Block, Sparse, as_table, conform, dense, stack
from streamcore.sources.columns import Columns
from streamcore.sources.conversion import as_codes
from streamcore.sources.declared import CODES, NOTHING_DECLARED, TEXT, Declared
from streamcore.sources.levels import Aliases, check_spellings
from streamcore.sources.schema import WEIGHT, Schema
from streamcore.sources.sketch import Sketch, sketch_rows
from streamcore.sources.values import Coded, Values, column_checksum
from streamcore.sources.view import RowFilter, View, Word

# Beyond this, squares and their sums overflow.
LARGEST = 1e150
_UNREAD = "unread"


@dataclass(frozen=True)
class Piece:
    """The rows that one part of a source gave to one leaf, and how to recognise them.

    `stamp` is cheap to get again, `checksum` covers the values, and `head` those of the first row.
    `carried` has the name and the checksum of each column that a store only carries, or that its
    filter sees more exactly than `checksum` does. Where the stamp is enough, there is no checksum.
    If it `is_clean`, its whole leaf was found to have no gap and no number that is too large.
    """

    part: int
    start: int
    stop: int
    stamp: str | None = None
    checksum: str = ""
    head: str = ""
    carried: tuple[tuple[str, str], ...] = ()
    sketch: Sketch | None = field(default=None, compare=False)
    is_clean: bool = field(default=False, compare=False)

    @property
    def is_read(self) -> bool:
        """Whether its rows were decoded. A filter may have ruled them all out."""
        return self.checksum != _UNREAD


@dataclass(frozen=True, eq=False)
class RawPiece:
    """Raw rows from one part of a source, or a block of none in place of some `unread` rows."""

    part: int
    name: str
    start: int
    block: Block
    stamp: str | None
    unread: int = 0


@dataclass(frozen=True, eq=False)
class Leaf:
    """The usable rows of a leaf: kept by any filter, complete, finite, and of positive weight.

    `positions` counts them within the `block`, and is None when they are all of its rows.
    `matched` are those that its filters keep, gaps and all. `weights` is None when the table has
    none. `missing` counts gaps by column. If it `is_derived`, the values are a formula's columns.
    `absent` are the words of a filter that none of its rows has.
    """

    number: int
    block: Block
    values: Values
    weights: Floats | None
    positions: Index | None
    skipped: int
    missing: dict[str, int]
    pieces: tuple[Piece, ...]
    filtered: int = 0
    is_derived: bool = False
    absent: frozenset[Word] = frozenset()
    declared: Declared = NOTHING_DECLARED
    matched: Index | None = None

    def categories(self, name: str) -> tuple[pa.Array, np.ndarray]:
        """Return the spellings in a column of any kind, and each usable row's code or -1."""
        if text := self.values.texts.get(name):
            return arrow.from_texts(text.levels), text.codes
        spellings, codes = arrow.to_dictionary(as_codes(as_table(dense(self.block))[name], name))
        return spellings, codes if self.positions is None else codes[self.positions]

    def is_verbatim(self, name: str) -> bool:
        """Tell whether the spellings of `categories` are text as it is written."""
        return name in self.values.texts or self.declared.types.get(name) == TEXT

    def levels(self, name: str, aliases: Aliases | None = None) -> Coded:
        """Return `categories`, with each level named by its value or its alias."""
        if (text := self.values.texts.get(name)) and not aliases:
            return text
        spellings, codes = self.categories(name)
        spelled, is_verbatim = Coded(spellings.to_pylist(), codes), self.is_verbatim(name)
        named = spelled.by_value(aliases or {}, is_verbatim)
        if named.is_renamed and not is_verbatim:
            check_spellings(name, spelled.levels)
        return named

    def originals(self, index: Index) -> tuple[pa.Table, Index]:
        """Return some usable rows in their original types, and their positions in the leaf."""
        positions = index if self.positions is None else self.positions[index]
        if self.is_derived:
            return self.values.take(index).to_table(), self._within_leaf(positions)
        block, read = self.block, {*self.values.names, *self.values.texts}
        if isinstance(block, Sparse) and self.weights is not None:
            block = Sparse(block.values[:, :-1], block.column_names[:-1])
        if isinstance(block, pa.Table):
            block = block.select([name for name in block.column_names if name in read])
        table = as_table(block, positions)
        for name, text in self.values.texts.items():
            column = arrow.from_codes(levels := arrow.from_texts(text.levels), text.codes[index])
            if max(map(len, text.levels), default=0) <= arrow.LONG_TEXT:
                column = levels.take(column.indices)
            table = table.set_column(table.schema.get_field_index(name), name, column)
        others = {WEIGHT, *(set(block.column_names) - read)}.intersection(table.column_names)
        return table.drop_columns(list(others)), self._within_leaf(positions)

    def _within_leaf(self, positions: Index) -> Index:
        """Count the rows that were left unread too."""
        if all(piece.is_read for piece in self.pieces):
            return positions
        sizes = np.array([piece.stop - piece.start for piece in self.pieces])
        read = sizes * [piece.is_read for piece in self.pieces]
        return (
            positions
            + np.cumsum(sizes - read)[np.searchsorted(np.cumsum(read), positions, "right")]
        )


@dataclass(frozen=True, eq=False)
class RawLeaf:
    """A leaf as read. If it has been read before, `expected` holds what was seen then.

    If it `is_summed`, its pieces get checksums, which must be those that are expected.
    """

    number: int
    raw_pieces: Sequence[RawPiece]
    schema: Schema
    expected: Sequence[Piece] | None = None
    is_sketched: bool = False
    checked: Sequence[str] = ()
    is_summed: bool = True

    @property
    def rows(self) -> int:
        """The number of rows, usable or not."""
        return sum(raw.block.num_rows + raw.unread for raw in self.raw_pieces)

    def check(self) -> Leaf:
        """Convert the rows, filter them, refuse bad values, and set aside incomplete rows."""
        schema, view = self.schema, self.schema.view or View()
        block, spelled, values = self._convert()
        pieces = self._pieces(block, values, spelled)
        for name, text in spelled.texts.items():
            if values.texts[name].is_renamed and schema.declared.types.get(name) == CODES:
                check_spellings(name, text.levels)
        values = values.with_originals(block, schema.compared.keys() & schema.read)
        inputs = self._with_others(values, block, view)
        absent = self._absent(inputs, view.where or schema.where)
        if (kept := self._matching(inputs, schema.where, view.where)) is not None:
            is_same, inputs = inputs is values, inputs.take(kept)
            values = inputs if is_same else values.take(kept)
        pieces, matched = self._sketched(pieces, values, kept), kept
        count, weights = len(values), self._weights(values, kept)
        own = [*schema.kinds, *filter(None, [schema.weights])]
        if len(own) < len(values.names) + len(values.texts):
            values = values.select(own)
        # A formula finds its own gaps, and an earlier read has refused too large numbers.
        is_known = self.expected and not self.is_summed and view.formula and not schema.weights
        gaps = {} if is_known or all(p.is_clean for p in pieces) else self._gaps(values, kept)
        if not (gaps or self.is_summed or self.expected) and kept is None:
            pieces = tuple(replace(piece, is_clean=True) for piece in pieces)
        needed = {*(() if view.formula else schema.needed or schema.kinds), schema.weights}
        gaps = {name: gaps[name] for name in own if name in needed and name in gaps}
        if view.formula:
            values, lacking = view.formula.derive(inputs)
            gaps = lacking | gaps
        elif values.originals:
            values = replace(values, originals={})
        if gaps:
            usable = _without(count, gaps.values())
            values, weights = values.take(usable), None if weights is None else weights[usable]
            kept = usable if kept is None else kept[usable]
        skipped = count - len(values)
        missing, filtered = {name: len(gap) for name, gap in gaps.items()}, self.rows - count
        facts = skipped, missing, pieces, filtered, view.formula is not None, absent
        return Leaf(self.number, block, values, weights, kept, *facts, schema.declared, matched)

    def pieces(self) -> tuple[Piece, ...]:
        """Return the pieces of all its rows, and neither filter nor check them."""
        block, spelled, values = self._convert()
        return self._sketched(self._pieces(block, values, spelled), values, None)

    def _convert(self) -> tuple[Block, Values, Values]:
        """Return its rows as they were read, with their text as it is spelled, and with levels."""
        blocks, schema = [raw.block for raw in self.raw_pieces], self.schema
        block = stack([one for one in blocks if one.num_rows] or blocks[:1])
        spelled = Values.of(block, schema.read, as_matrix=self.is_summed)
        return block, spelled, spelled.by_value(schema.aliases, schema.declared.verbatim)

    @property
    def _edges(self) -> list[int]:
        return [0, *accumulate(raw.block.num_rows for raw in self.raw_pieces)]

    def _sketched(
        self, pieces: tuple[Piece, ...], values: Values, kept: Index | None
    ) -> tuple[Piece, ...]:
        """Add the sketches of the rows that are `kept`, if they are wanted."""
        if not self.is_sketched:
            return pieces
        edges = self._edges if kept is None else np.searchsorted(kept, self._edges).tolist()
        sketches = sketch_rows(values, edges, self.schema.names)
        return tuple(
            replace(piece, sketch=sketch.shifted(piece.start - low))
            for piece, sketch, low in zip(pieces, sketches, edges, strict=False)
        )

    def _with_others(self, values: Values, block: Block, view: View) -> Values:
        """Add the columns that a view needs, and that the table leaves out."""
        read, where = self.schema.read, self.raw_pieces[0].name
        if not (kinds := {name: kind for name, kind in view.kinds.items() if name not in read}):
            return values
        table, declared = as_table(block), self.schema.declared
        others = as_table(conform(table.select(list(kinds)), kinds, where, declared=declared))
        for place, name in enumerate(others.column_names):
            if name not in kinds and name in table.column_names:
                # These offsets were split off as the times were read.
                others = others.set_column(place, name, table[name])
        found = Values.of(others, kinds, as_matrix=False).by_value({}, declared.verbatim)
        return values.beside(found.with_originals(others, kinds))

    def _absent(self, values: Values, where: RowFilter | None) -> frozenset[Word]:
        """Rows may have been left unread just because they have a word that is negated."""
        words, has_unread = (
            where.absent(values) if where else (),
            any(p.unread for p in self.raw_pieces),
        )
        return frozenset(word for word in words if not (word.is_negated and has_unread))

    def _matching(self, values: Values, *filters: RowFilter | None) -> Index | None:
        """Return the rows that some filters keep and that weigh anything, or None for all."""
        marks = [where.matches(values) for where in filters if where]
        may_keep_blanks = bool(self.schema.where and self.schema.where.keeps_blank_rows)
        if self.schema.weights:
            weights = values.column(self.schema.weights)
            marks.append(weights != 0)
            may_keep_blanks |= bool(np.isnan(weights).any())
        if may_keep_blanks:
            # A store's copy of its rows has blanks in place of those that were left out.
            marks.append(values.has_any())
        return None if all(map(np.all, marks)) else np.flatnonzero(np.all(marks, axis=0))

    def _weights(self, values: Values, kept: Index | None) -> Floats | None:
        if not self.schema.weights:
            return None
        weights = np.ascontiguousarray(values.column(self.schema.weights))
        if (negative := np.flatnonzero(weights < 0)).size:
            place = self._place(negative[0], kept, self.schema.weights)
            raise InputError(f"{place} is {weights[negative[0]]:g}. No weight can be negative.")
        return weights

    def _pieces(self, block: Block, values: Values, spelled: Values) -> tuple[Piece, ...]:
        pieces, expected = [], iter(self.expected or ())
        checked = self._checked(block, values) if self.is_summed else []
        for raw, (low, high) in zip(self.raw_pieces, pairwise(self._edges), strict=True):
            before, stop = next(expected, None), raw.start + raw.unread + high - low
            if raw.unread:
                pieces.append(Piece(raw.part, raw.start, stop, raw.stamp, _UNREAD))
                continue
            if not self.is_summed:
                pieces.append(before or Piece(raw.part, raw.start, stop, raw.stamp))
                continue
            sums = [values.take(slice(low, end)).checksum() for end in (high, low + 1)]
            names = dict(before.carried) if before else checked
            carried = tuple(
                (name, column_checksum(block[name][low:high], name))
                for name in names
                if isinstance(block, pa.Table) and name in block.column_names
            )
            pieces.append(Piece(raw.part, raw.start, stop, raw.stamp, sums[0], sums[1], carried))
            # Release 0.1.0 took the checksums of the spellings.
            if (
                before
                and before.checksum
                and (
                    not set(carried) <= set(before.carried)
                    or sums[0] != before.checksum != spelled.take(slice(low, high)).checksum()
                )
            ):
                raise changed_error(raw.name, before)
        return tuple(pieces)

    def _checked(self, block: Block, values: Values) -> list[str]:
        """Return the columns that need checksums of their own. A filter sees more than levels."""
        kinds = self.schema.where.kinds if self.schema.where and self.is_sketched else {}
        numbers = [name for name, kind in kinds.items() if kind == "number"]
        long = values.with_originals(block, numbers).originals
        return [*self.checked, *(name for name in kinds if name in values.texts or name in long)]

    def _gaps(self, values: Values, kept: Index | None) -> dict[str, Index]:
        """Return the rows that each column lacks."""
        texts = (item for item in values.texts.items() if item[1].codes.min(initial=0) < 0)
        gaps = {name: np.flatnonzero(text.codes < 0) for name, text in texts}
        wild: list[tuple[int, int]] = []
        for place, rows, cells in _odd_cells(values):
            wild += [(row, place) for row in rows[~np.isnan(cells)][:1].tolist()]
            gaps[values.names[place]] = rows
        if wild:
            row, name = min(wild)[0], values.names[min(wild)[1]]
            raise InputError(
                f"{self._place(row, kept, name)} is {values.column(name)[row]:g}. Values must be "
                f"finite and under {LARGEST:g} in size. Correct it, or make it missing so that the "
                "row is skipped."
            )
        return gaps

    def _place(self, row: int, kept: Index | None, column: str) -> str:
        row = row if kept is None else int(kept[row])
        for raw in self.raw_pieces:
            if row < raw.block.num_rows:
                break
            row -= raw.block.num_rows
        return f"Row {raw.start + row} (counting from 0) of {raw.name}, column {column!r},"


def _without(count: int, gaps: Iterable[Index]) -> Index:
    """Return those of so many rows that are in none of some lists."""
    is_usable = np.ones(count, dtype=bool)
    for rows in gaps:
        is_usable[rows] = False
    return np.flatnonzero(is_usable)


def _odd_cells(values: Values) -> Iterator[tuple[int, Index, Floats]]:
    """Yield each column that has gaps or too large numbers: its place, those rows, their values."""
    held = values.held
    covers = [held.data] if values.is_sparse else Columns.of(held).covers()
    are_tame = list(map(is_tame, covers))
    if all(are_tame):
        return
    if values.is_sparse or (isinstance(held, np.ndarray) and held.flags.c_contiguous):
        odd = np.flatnonzero(is_odd(covers[0]))
        if values.is_sparse:
            rows, places = np.searchsorted(held.indptr, odd, side="right") - 1, held.indices[odd]
        else:
            rows, places = np.divmod(odd, held.shape[1])
        for place in np.unique(places).tolist():
            yield place, rows[places == place], covers[0][odd[places == place]]
        return
    columns = values.columns
    if len(covers) != len(columns) or Columns.of(held).places:
        are_tame = list(map(is_tame, columns))
    for place, column in enumerate(columns):
        if not are_tame[place] and len(rows := np.flatnonzero(is_odd(column))):
            yield place, rows, column[rows]


def is_tame(vector: Floats) -> bool:
    """Tell, by one product, that no number is missing or too large. False proves nothing."""
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.dot(vector, vector) < LARGEST**2)


def is_odd(vector: Floats) -> np.ndarray:
    """Mark the numbers that are missing or too large."""
    return ~((vector <= LARGEST) & (vector >= -LARGEST))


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
