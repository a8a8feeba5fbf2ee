"""Rows in one form, whatever their format: columns of numbers, and codes for text."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, groupby
from operator import attrgetter
from typing import Any

import numpy as np
import pyarrow as pa
import xxhash
from numpy.typing import NDArray

from streamcore.linalg.rows import Floats, Index, interleave
from streamcore.sources import arrow
from streamcore.sources.blocks import INDICES, Block, Matrix, Sparse
from streamcore.sources.columns import Columns
from streamcore.sources.conversion import as_codes
from streamcore.sources.levels import LARGEST_EXACT, PLAIN_INTEGER, Aliases, name_in
from streamcore.sources.schema import Kind, Schema
from streamcore.sources.times import offsets_name

_TOP = np.uint64(1 << 63)


@dataclass(frozen=True, eq=False)
class Coded:
    """A text column: each row's position in `levels`, or -1 where it is missing."""

    levels: Sequence[str]
    codes: NDArray[np.int32]
    #: Whether the levels differ from the texts that were read.
    is_renamed: bool = False

    @classmethod
    def concatenate(cls, parts: Sequence["Coded"]) -> "Coded":
        """Put columns end to end. Levels are in the order in which they are first listed."""
        place, runs = dict[str, int](), []
        for levels, same in groupby(parts, attrgetter("levels")):
            new = [place.setdefault(level, len(place)) for level in levels]
            codes = np.concatenate([part.codes for part in same], dtype=np.int32)
            is_kept = new == list(range(len(new)))
            runs.append(codes if is_kept else np.array([*new, -1], np.int32).take(codes))
        return cls(list(place), runs[0] if len(runs) == 1 else np.concatenate(runs))

    def present(self) -> list[str]:
        """Return the levels that some row has."""
        return list(compress(self.levels, arrow.used_codes(self.codes, len(self.levels))))

    def by_value(self, aliases: Aliases, is_verbatim: bool = False) -> "Coded":
        """Join the spellings of each value into one level. Return itself if none needs it."""
        names = [name_in(aliases, level, is_verbatim) for level in self.levels]
        return self if names == self.levels else self.renamed(names)

    def renamed(self, names: Sequence[str]) -> "Coded":
        """Give each level a new name, and join those that get the same."""
        place = {name: code for code, name in enumerate(dict.fromkeys(names))}
        codes = np.array([*map(place.get, names), -1], np.int32).take(self.codes)
        return Coded(list(place), codes, is_renamed=True)

    def hashes(self) -> NDArray[np.uint64]:
        """Return a hash of each row's text, which does not depend on the other rows."""
        return self.level_hashes().take(self.codes)

    def level_hashes(self) -> NDArray[np.uint64]:
        """Return a hash of each level, and last a zero for the rows that have none."""
        table = [xxhash.xxh3_64_intdigest(level.encode()) for level in self.levels]
        return np.array([*table, 0], dtype="<u8")


@dataclass(frozen=True, eq=False)
class Values:
    """Rows in the one form that every file format is brought to.

    The numbers are `held` as an (n, k) matrix, as `Columns`, or as a CSR array. This form rounds
    times and long integers, and renames text. So for filters and formulas, `originals` has such
    columns as they were read.
    """

    names: Sequence[str]
    held: Any
    texts: Mapping[str, Coded]
    originals: Mapping[str, pa.Array] = field(default_factory=dict)

    @classmethod
    def of(cls, block: Block, kinds: Mapping[str, Kind], as_matrix: bool = True) -> "Values":
        """Convert the columns of a block that `kinds` names, which for a matrix is all of them.

        Unless they are wanted `as_matrix` at once, floats are not copied.
        """
        names = [name for name, kind in kinds.items() if kind != "text"]
        if isinstance(block, pa.Table) and INDICES in block.column_names and INDICES not in kinds:
            block = Sparse.from_lists(block, names)
        if isinstance(block, Sparse):
            return cls(names, block.values, {})
        if isinstance(block, Matrix):
            return cls(names, block.floats(as_matrix), {})
        table = block.select(names)
        held: Floats | Columns
        if as_matrix:
            held = _interleaved(table, block.num_rows)
        else:
            held = Columns.of_vectors(list(map(arrow.to_floats, table.columns)), block.num_rows)
        texts = [name for name, kind in kinds.items() if kind == "text"]
        return cls(names, held, {name: Coded(*arrow.to_codes(block[name])) for name in texts})

    @classmethod
    def concatenate(cls, parts: Sequence["Values"]) -> "Values":
        """Put dense rows with the same columns end to end."""
        texts = {name: Coded.concatenate([p.texts[name] for p in parts]) for name in parts[0].texts}
        return cls(parts[0].names, Columns.concatenate([part.held for part in parts]), texts)

    @property
    def numbers(self) -> Any:
        """The (n, k) matrix of numbers, which may be sparse. Columns are interleaved once."""
        return self.held.rows() if isinstance(self.held, Columns) else self.held

    @property
    def columns(self) -> Sequence[Floats]:
        """An aligned vector of any stride for each name. It is a view unless rows are sparse."""
        return Columns.of(self.held.toarray() if self.is_sparse else self.held).vectors()

    def column(self, name: str) -> Floats:
        """Return one of the `columns`."""
        place = list(self.names).index(name)
        if self.is_sparse:
            return self.held[:, [place]].toarray()[:, 0]
        return Columns.of(self.held).vector(place)

    def beside(self, other: "Values") -> "Values":
        """Add the other columns of the same dense rows."""
        held = Columns.of(self.held).beside(other.columns) if other.names else self.held
        texts, originals = {**self.texts, **other.texts}, {**self.originals, **other.originals}
        return Values([*self.names, *other.names], held, texts, originals)

    def with_originals(self, block: Block, names: Collection[str]) -> "Values":
        """Keep those of some columns of its block that may hold more than it does."""
        if not names:
            return self
        if isinstance(block, Matrix) and block.dtype.kind in "iu":
            places = {n: j for j, n in enumerate(block.column_names) if n in names}
            found = {name: arrow.from_numpy(block.values[:, j]) for name, j in places.items()}
        elif isinstance(block, pa.Table):
            present = {*names, *map(offsets_name, names)}.intersection(block.column_names)
            found = {name: block[name] for name in present}
        else:
            return self
        kept = {name: arrow.whole(one) for name, one in found.items() if self._rounds(name, one)}
        return replace(self, originals={**kept, **self.originals})

    def _rounds(self, name: str, column: pa.Array | pa.ChunkedArray) -> bool:
        if name in self.texts:
            return self.texts[name].is_renamed
        if name not in self.names or pa.types.is_temporal(column.type):
            return True
        if not (pa.types.is_integer(column.type) or pa.types.is_decimal(column.type)):
            return False
        floats = self.column(name)
        return bool(
            max(-np.fmin.reduce(floats, initial=0), np.fmax.reduce(floats, initial=0))
            >= LARGEST_EXACT
        )

    def to_table(self) -> pa.Table:
        """Return dense rows as floats and `arrow.CODED` text."""
        numbers = [arrow.from_numpy(column) for column in self.columns]
        texts = [arrow.from_codes(arrow.from_texts(t.levels), t.codes) for t in self.texts.values()]
        return pa.Table.from_arrays([*numbers, *texts], [*self.names, *self.texts])

    def select(self, columns: Sequence[str]) -> "Values":
        """Return some of the columns, the numbers dense and in that order."""
        names, held = [name for name in columns if name not in self.texts], self.held
        if names != list(self.names):
            place = {name: position for position, name in enumerate(self.names)}
            places = [place[name] for name in names]
            held = held[:, places] if self.is_sparse else Columns.of(held).select(places)
        texts = {name: self.texts[name] for name in columns if name in self.texts}
        return Values(names, held.toarray() if self.is_sparse else held, texts, self.originals)

    def by_value(
        self, aliases: Mapping[str, Aliases] | None, verbatim: Collection[str] = ()
    ) -> "Values":
        """Name the levels of every text column by their values, unless `aliases` is None."""
        if aliases is None:
            return self
        each = self.texts.items()
        texts = {
            name: text.by_value(aliases.get(name, {}), name in verbatim) for name, text in each
        }
        return self if texts == self.texts else replace(self, texts=texts)

    def __len__(self) -> int:
        return int(self.held.shape[0])

    @property
    def is_sparse(self) -> bool:
        """Whether `numbers` is a CSR array."""
        return not isinstance(self.held, np.ndarray | Columns)

    def has_any(self) -> np.ndarray:
        """Mark the rows that are not all gaps."""
        if self.is_sparse:
            return np.ones(len(self), bool)
        found = np.zeros(len(self), bool)
        for text in self.texts.values():
            found |= text.codes >= 0
        for column in self.columns:
            if found.all():
                break
            found |= ~np.isnan(column)
        return found

    def buffers(self) -> list[NDArray[Any]]:
        """Return flat arrays that hold the numbers, in one form on every machine."""
        rows = self.numbers
        if self.is_sparse:
            return [rows.indptr.astype("<i8"), rows.indices.astype("<i8"), rows.data.astype("<f8")]
        return [rows.reshape(-1).astype("<f8", copy=False)]

    def take(self, which: slice | Index) -> "Values":
        """Return some of the rows."""
        texts = {name: Coded(text.levels, text.codes[which]) for name, text in self.texts.items()}
        originals = {
            name: column[which]
            if isinstance(which, slice)
            else column.take(arrow.from_numpy(which))
            for name, column in self.originals.items()
        }
        held = self.held
        if isinstance(held, Columns):
            held = held.take(which)
        elif isinstance(which, slice) or self.is_sparse or not held.flags.c_contiguous:
            held = held[which]
        else:
            held = held.take(which, axis=0)
        return Values(self.names, held, texts, originals)

    def checksums(self, schema: Schema) -> set[str]:
        """Return the checksum by value, and that by spelling, which release 0.1.0 stored."""
        named = self.by_value(schema.aliases, schema.declared.verbatim)
        return {values.checksum() for values in {self, named}}

    def checksum(self) -> str:
        """Return a fast hash of the values, the same whatever format they came from."""
        state = xxhash.xxh3_128()
        for buffer in self.buffers():
            state.update(buffer.data)
        for text in self.texts.values():
            state.update(text.hashes().data)
        return state.hexdigest()


def _interleaved(table: pa.Table, count: int) -> Floats:
    """Copy columns into a C-ordered matrix, without first joining their long chunks."""
    numbers, done = np.empty((count, table.num_columns)), 0
    if table.num_columns and table.column(0).num_chunks > 1 + count // 2000:
        table = table.combine_chunks()
    for batch in table.to_batches() if table.num_columns else ():
        place, done = numbers[done : done + len(batch)], done + len(batch)
        interleave(list(map(arrow.to_floats, batch.columns)), place)
    return numbers


def column_checksum(column: pa.ChunkedArray, name: str) -> str:
    """Return a fast hash of a column's `cell_hashes`."""
    return xxhash.xxh3_128_hexdigest(cell_hashes(column, name).astype("<u8", copy=False).data)


def cell_hashes(column: pa.ChunkedArray, name: str) -> NDArray[np.uint64]:
    """Hash each cell exactly as it is, and an integer alike if it comes as text. A gap is 0."""
    import pyarrow.compute as pc

    if pa.types.is_signed_integer(column.type) and not column.null_count:
        values = arrow.to_numpy(column.cast(pa.int64()), np.int64)
        if ((values > -(10**18)) & (values < 10**18)).all():
            return values.view(np.uint64) ^ _TOP
    spellings, codes = arrow.to_dictionary(as_codes(column, name))
    is_integer = pc.match_substring_regex(spellings, PLAIN_INTEGER)
    hashes, integers = np.zeros(len(spellings), np.uint64), arrow.to_floats(is_integer) == 1
    hashes[integers] = (
        arrow.to_numpy(spellings.filter(is_integer).cast(pa.int64()), np.uint64) ^ _TOP
    )
    words = spellings.filter(pc.invert(is_integer)).to_pylist()
    hashes[~integers] = [xxhash.xxh3_64_intdigest(word.encode()) for word in words]
    return np.append(hashes, np.uint64(0))[codes]
