"""Read all rows once, and sort them by group: in memory, and beyond that in a temporary file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamcore.design.formula.variables import Cell, joint_codes
from streamcore.design.limits import check_levels
from streamcore.design.row_map import RowMap, check_clusters_are_known
from streamcore.errors import InputError, listing
from streamcore.fitting.table import Table
from streamcore.linalg.aggregation import Aggregation
from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.threads import parallel_map
from streamcore.regression.effects.scratch import Scratch
from streamcore.sources.blocks import Block, stack
from streamcore.sources.formats.arrays import SlicedReader
from streamcore.sources.leaf import Leaf
from streamcore.sources.schema import WEIGHT
from streamcore.sources.values import Coded, Values
from streamcore.tree.batch import LeafRecord

MOST_GROUPS = 1_000_000
# A run of sorted rows remembers where every so many groups start.
_BLOCK = 64


@dataclass(frozen=True, eq=False)
class GroupedLeaf:
    """The usable rows of one leaf, with each row's code among the `cells` of the groups."""

    number: int
    record: LeafRecord
    values: Values
    cells: list[Cell]
    codes: np.ndarray


@dataclass(frozen=True, eq=False)
class Grouping(Aggregation[Leaf, list[GroupedLeaf], list[GroupedLeaf]]):
    """Takes some `columns` of each leaf, then any weights, and some `keys` as text."""

    columns: Sequence[str]
    by: Sequence[str]
    keys: Sequence[str]
    cluster: str | None
    is_weighted: bool

    @property
    def row_map(self) -> RowMap:
        """What a pass must read for it."""
        return RowMap((), columns=tuple(self.columns), also=(*self.by, *self.keys))

    def chunk(self, leaf: Leaf) -> list[GroupedLeaf]:
        """Rows that have no group count as skipped."""
        values, record, groups = (
            leaf.values.select(self.columns),
            LeafRecord.of(leaf),
            [leaf.levels(n) for n in self.by],
        )
        keys = {name: leaf.levels(name) for name in self.keys}
        shape = len(values), int(self.is_weighted)
        weights = np.ones(shape) if leaf.weights is None else leaf.weights[:, None]
        values = values.beside(Values([WEIGHT] * weights.shape[1], weights, keys))
        cells, codes = joint_codes(groups)
        if len(kept := np.flatnonzero(codes >= 0)) < len(codes):
            gaps = {
                n: int(np.count_nonzero(own.codes < 0))
                for n, own in zip(self.by, groups, strict=True)
            }
            record = record.skipping(len(codes) - len(kept), gaps)
            values, codes = values.take(kept), codes[kept]
        if self.cluster in keys:
            check_clusters_are_known(str(self.cluster), values.texts[str(self.cluster)].codes)
        return [GroupedLeaf(leaf.number, record, values, cells, codes)]

    def combine(self, first: list[GroupedLeaf], second: list[GroupedLeaf]) -> list[GroupedLeaf]:
        """Put leaves end to end."""
        return first + second


class GroupRows:
    """The rows of all groups, as runs that are each sorted by the groups' numbers.

    Attributes
    ----------
    cells, counts
        The levels of each group, and its rows.
    levels
        Those of each text column, in all groups.
    """

    def __init__(self, scratch: Scratch, grouping: Grouping) -> None:
        self._scratch, self._grouping = scratch, grouping
        self._numbers: dict[Cell, int] = {}
        self._codes: dict[str, dict[str, int]] = {}
        self._edges: dict[int, Index] = {}
        self._names: Sequence[str] = ()
        self.counts = np.zeros(0, np.intp)
        self.records: list[LeafRecord] = []

    @property
    def cells(self) -> list[Cell]:
        """The levels of each group, by its number."""
        return list(self._numbers)

    @property
    def levels(self) -> dict[str, list[str]]:
        """The levels of each text column, by their codes."""
        return {name: list(own) for name, own in self._codes.items()}

    def read(self, table: Table, stage: int) -> None:
        """Add all the rows of a table, so many at a time."""
        with table.passes.in_stages(self._grouping.row_map) as (stages, aggregate):
            while not stages.has_ended:
                self.add(aggregate(self._grouping, stage) or [])

    def add(self, leaves: Sequence[GroupedLeaf]) -> None:
        """Number the groups and levels of some leaves, and keep each as a run."""
        self.records += [leaf.record for leaf in leaves]
        work = [(leaf, *self._number(leaf)) for leaf in leaves if len(leaf.codes)]
        if len(self._numbers) > MOST_GROUPS:
            raise InputError(
                f"{listing(self._grouping.by)} make over {MOST_GROUPS:,} groups, the limit."
            )
        check_levels(
            {n: list(own) for n, own in self._codes.items() if n in self._grouping.columns}
        )
        self.counts = np.pad(self.counts, (0, len(self._numbers) - len(self.counts)))
        for counts in parallel_map(lambda one: self._keep(*one), work):
            self.counts += counts

    def batches(self, most: int) -> Iterator[range]:
        """Cut the groups into runs of up to so many rows, or of one group that has more."""
        ends, first = np.cumsum(self.counts), 0
        while first < len(ends):
            stop = int(np.searchsorted(ends, ends[first] - self.counts[first] + most, "right"))
            yield range(first, stop := min(max(stop, first + 1), first + (1 << 16)))
            first = stop

    def take(self, groups: range) -> Values:
        """Return the rows of some groups, group by group, each in the order of the table."""
        pieces = [self._read(run, *self._extent(run, groups)) for run in sorted(self._edges)]
        numbers, values, codes = (np.concatenate(same) for same in zip(*pieces, strict=True))
        del pieces
        order = np.argsort((numbers - groups.start).astype(np.uint16), kind="stable")
        return self._values(values.take(order, axis=0), codes.take(order, axis=0))

    def reader(self, group: int) -> SlicedReader:
        """Return a reader of one group, for which there need be no room in memory."""
        return _GroupReader(self, self.extents(group))

    def extents(self, group: int) -> list[tuple[int, int, int]]:
        """Return each run that has rows of a group, with their start and their stop."""
        every = ((run, *self._extent(run, range(group, group + 1))) for run in sorted(self._edges))
        return [one for one in every if one[1] < one[2]]

    def rows_of(self, run: int, start: int, stop: int) -> Values:
        """Return some consecutive rows of a run."""
        return self._values(*self._read(run, start, stop)[1:])

    def _number(self, leaf: GroupedLeaf) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the number of each of a leaf's cells, and the codes of each text's levels."""
        self._names, texts = leaf.values.names, leaf.values.texts
        groups = _renumber(leaf.cells, leaf.codes, self._numbers)
        return groups, [
            _renumber(t.levels, t.codes, self._codes.setdefault(n, {})) for n, t in texts.items()
        ]

    def _keep(self, leaf: GroupedLeaf, groups: np.ndarray, tables: list[np.ndarray]) -> Index:
        numbers = groups[leaf.codes]
        order = np.argsort(numbers.astype(np.min_scalar_type(len(self.counts))), kind="stable")
        codes = np.empty((len(order), len(tables)), np.int32)
        for column, table, text in zip(codes.T, tables, leaf.values.texts.values(), strict=True):
            column[:] = table[text.codes[order]]
        counts = np.bincount(numbers, minlength=len(self.counts))
        self._scratch.put(("numbers", leaf.number), [numbers[order]])
        self._scratch.put(("rows", leaf.number), [leaf.values.numbers.take(order, axis=0), codes])
        self._edges[leaf.number] = np.append(np.append(0, np.cumsum(counts))[::_BLOCK], len(order))
        return counts

    def _extent(self, run: int, groups: range) -> tuple[int, int]:
        edges = self._edges[run]
        start, stop = edges[
            np.minimum([groups.start // _BLOCK, -(-groups.stop // _BLOCK)], len(edges) - 1)
        ]
        (numbers,) = self._scratch.get(("numbers", run), slice(start, stop))
        first, last = start + np.searchsorted(
            numbers, np.array([groups.start, groups.stop], np.int32)
        )
        return int(first), int(last)

    def _read(self, run: int, start: int, stop: int) -> list[np.ndarray]:
        return [
            a
            for key in ("numbers", "rows")
            for a in self._scratch.get((key, run), slice(start, stop))
        ]

    def _values(self, numbers: Floats, codes: np.ndarray) -> Values:
        each = zip(self.levels.items(), codes.T, strict=True)
        return Values(
            self._names, numbers, {n: Coded(levels, own.copy()) for (n, levels), own in each}
        )


class _GroupReader(SlicedReader):
    """The rows that one group has in each run."""

    is_steady = True

    def __init__(self, groups: GroupRows, extents: Sequence[tuple[int, int, int]]) -> None:
        self._groups, self._extents = groups, extents
        self._ends = np.cumsum([stop - start for _, start, stop in extents])
        self.name, self.rows = "the group", int(self._ends[-1])
        self.fields = groups.rows_of(extents[0][0], 0, 0).to_table().schema

    def read(self, columns: list[str], start: int, stop: int) -> Block:
        """Join the pieces of a range."""
        pieces = []
        for place in range(*np.searchsorted(self._ends, [start, stop - 1], "right") + np.arange(2)):
            (run, low, high), end = self._extents[place], int(self._ends[place])
            own = self._groups.rows_of(
                run, max(low, high - end + start), min(high, high - end + stop)
            )
            pieces.append(own.to_table().select(columns))
        return stack(pieces)


def _renumber(levels: Sequence, codes: np.ndarray, known: dict) -> np.ndarray:
    """Return a table from some rows' codes to those among all `known` levels, which it extends."""
    table = np.full(len(levels) + 1, -1, np.int32)
    present = np.flatnonzero(np.bincount(codes + 1, minlength=len(table))[1:])
    table[present] = [known.setdefault(levels[code], len(known)) for code in present.tolist()]
    return table
