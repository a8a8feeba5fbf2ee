"""Read some batches of a store as segments, in flat memory."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import numpy as np

from streamcore.design.lost_rows import LostRows
from streamcore.design.row_map import RowMap
from streamcore.design.rows import Rows, join_rows
from streamcore.engine.plan import FitPlan
from streamcore.engine.question import Question
from streamcore.engine.tally import Tally
from streamcore.errors import InputError
from streamcore.execution.passes import Passes
from streamcore.filesystem.files import size_in_stamp
from streamcore.linalg.aggregation import Aggregation
from streamcore.linalg.threads import parallel_map
from streamcore.memory import OverMemoryError
from streamcore.sources.leaf import Leaf, RowsGoneError
from streamcore.sources.pruning import view_of
from streamcore.sources.source import Source
from streamcore.sources.view import View
from streamcore.store.format.records import Batch, Origin
from streamcore.store.format.rereading import reread
from streamcore.store.format.snapshot import Snapshot
from streamcore.tracking.segments import BatchState, Segment, as_sample
from streamcore.tree.batch import LeafRecord, add_counts
from streamcore.tree.forest import Stored

#: Makes what is kept of a segment that holds its rows.
Reduce = Callable[[Segment], Segment]

# Shorter leaves are joined, into segments of up to about so many rows.
_SHORTEST_LEAF, _JOINED_ROWS = 20_000, 200_000

_Leaves = list[tuple[int, LeafRecord, Segment | Rows]]


@dataclass(frozen=True, eq=False)
class Reduction:
    """What to keep of the segments of a read: all their rows, or what `reduce` makes of them.

    That is about a `share` of the rows. Any `store` gets each in this process, and may write it.
    """

    reduce: Reduce | None = None
    share: float = 1.0
    store: Reduce | None = None


@dataclass(frozen=True, eq=False)
class _Segmenter(Aggregation[Leaf, _Leaves, _Leaves]):
    """Makes a segment of each leaf or, if leaves `are_short`, returns its rows.

    The `tallies` of leaves that have been read before are given by their numbers.
    """

    columns: Sequence[str]
    reduce: Reduce | None
    are_short: bool
    tallies: Mapping[int, Tally]

    def chunk(self, leaf: Leaf) -> _Leaves:
        rows = RowMap((), columns=tuple(self.columns)).rows(leaf)
        is_raw = self.are_short or not len(rows)
        return [(leaf.number, LeafRecord.of(leaf), rows if is_raw else self.segment(rows))]

    def combine(self, first: _Leaves, second: _Leaves) -> _Leaves:
        return first + second

    def segment(self, rows: Rows) -> Segment:
        """Measure and reduce the rows of a leaf, or of some that start there."""
        segment = Segment(self.tallies.get(rows.number) or _tally(rows, self.columns), rows)
        return self.reduce(segment) if self.reduce else segment


class BatchReader:
    """Reads batches for a plan, and adds their rows to those that `passes` has read.

    `gone` says, for each batch that could not be read, why not.
    """

    def __init__(self, head: Snapshot, passes: Passes, view: View | None) -> None:
        self._head, self._passes, self._view = head, passes, view
        self._sources: dict[str, Source] = {}
        self.gone: dict[str, str] = {}

    def readable(self, batches: Sequence[Batch]) -> list[Batch]:
        """Open some batches, and return those that can be read as far as is known."""
        for batch in batches:
            if batch.detail not in self._sources and batch.name not in self.gone:
                try:
                    self._sources[batch.detail] = view_of(reread(self._head, batch), self._view)
                except InputError as error:
                    self.gone[batch.name] = str(error)
        return [batch for batch in batches if batch.name not in self.gone]

    def passes_over(self, batches: Sequence[Batch]) -> Passes:
        """Return passes over some readable batches."""
        sources = [self._sources[batch.detail] for batch in batches]
        return Passes(lambda: sources, self._passes.estimate, self._passes.runtime)

    def read(
        self,
        batches: Sequence[Batch],
        plan: FitPlan,
        reduction: Reduction,
        known: Mapping[str, BatchState],
    ) -> dict[str, BatchState]:
        """Return the state of each batch that can be read, by its detail. Some are `known`."""
        if not (batches := self.readable(batches)):
            return {}
        try:
            return self._read(batches, plan, reduction, known)
        except OverMemoryError:
            raise
        except InputError as error:
            if len(batches) == 1:
                self.gone[batches[0].name] = str(error)
                return {}
        each = (self.read([batch], plan, reduction, known) for batch in batches)
        return {detail: state for found in each for detail, state in found.items()}

    def source_bytes(self, batch: Batch) -> float:
        """Return the bytes that a row takes in a batch's files, or infinity if it is unknown."""
        origins = self._head.relocate(batch).origins
        rows = sum(origin.stop for origin in origins)
        return sum(map(_size, origins)) / rows if rows else np.inf

    def coreset(self, batch: Batch, question: Question) -> BatchState:
        """Let a batch's coreset stand for its rows. It is exact if it holds all that are usable."""
        if self._view:
            raise RowsGoneError(self.gone[batch.name])
        head, columns, segments = self._head, question.columns, []
        used = {*columns, head.plan.schema.weights}
        if lost := LostRows.of(batch.skipped_rows, batch.missing, used):
            raise lost.refusal(self.gone[batch.name])
        node = head.load(Stored(batch.node or ""))
        if len(node):
            rows = Rows(node.model_matrix(head.plan.schema).values.select(columns), node.weights)
            tally = _tally(rows, columns)
            if node.is_whole:
                segments.append(Segment(tally, rows))
            else:
                if node.moments.has_factor:
                    labels = question.labels_among(node.labels)
                    moments = Tally(batch.rows, node.labels, node.moments).moments_of(labels)
                    tally = Tally(batch.rows, labels, moments)
                drawn = as_sample(rows, tally.weight / batch.rows / rows.weights)
                segments.append(Segment(replace(tally, count=batch.rows), drawn=drawn))
        missing = {name: count for name, count in batch.missing.items() if name in columns}
        return BatchState(segments, batch.rows, batch.skipped_rows, missing, not node.is_whole)

    def _read(
        self,
        batches: Sequence[Batch],
        plan: FitPlan,
        reduction: Reduction,
        known: Mapping[str, BatchState],
    ) -> dict[str, BatchState]:
        passes, columns = self.passes_over(batches), plan.question.columns
        owners, tallies = list[str](), dict[int, Tally]()
        are_short = self._head.plan.leaf_rows < _SHORTEST_LEAF
        for batch in batches:
            leaves, before = self._sources[batch.detail].leaves or 0, known.get(batch.detail)
            if before and len(before.segments) == leaves and not (are_short or before.is_coreset):
                tallies |= {j: one.tally for j, one in enumerate(before.segments, len(owners))}
            owners += [batch.detail] * leaves
        segmenter = _Segmenter(columns, reduction.reduce, are_short, tallies)
        rows = plan.held / (1 if are_short else reduction.share) / (2 if reduction.reduce else 1)
        records: dict[str, list[LeafRecord]] = {batch.detail: [] for batch in batches}
        segments: dict[int, Segment] = {}
        with passes.in_stages(RowMap((), columns=tuple(columns))) as (stages, aggregate):
            while not stages.has_ended:
                found = aggregate(segmenter, max(int(rows), 1))
                for number, record, _ in found:
                    records[owners[number]].append(record)
                made = {number: one for number, _, one in found if isinstance(one, Segment)}
                made |= parallel_map(
                    lambda run: (
                        run[0],
                        segmenter.segment(replace(join_rows(run[1]), number=run[0])),
                    ),
                    _runs(found, owners),
                )
                if reduction.store:
                    made = dict(
                        zip(made, parallel_map(reduction.store, made.values()), strict=True)
                    )
                segments |= made
        self._passes.rows_read += passes.rows_read
        self._passes.runtime = passes.runtime
        by_batch: dict[str, list[Segment]] = {batch.detail: [] for batch in batches}
        for number in sorted(segments):
            by_batch[owners[number]].append(segments[number])
        read = self._head.plan.schema.read
        return {detail: _state(own, records[detail], read) for detail, own in by_batch.items()}


def _tally(rows: Rows, columns: Sequence[str]) -> Tally:
    """Merging makes a factor triangular, and half of its numbers then take no space."""
    return Tally.total([Tally.of(rows, columns, None)], columns)


def _size(origin: Origin) -> float:
    """An array's stamp does not have its size, so its folder is measured if it is near."""
    if size := size_in_stamp(origin.stamp):
        return size
    with suppress(OSError):
        if origin.location and Path(origin.location).is_dir():
            return sum(
                path.stat().st_size for path in Path(origin.location).rglob("*") if path.is_file()
            )
    return np.inf


def _runs(leaves: _Leaves, owners: Sequence[str]) -> Iterator[tuple[int, list[Rows]]]:
    """Gather the short leaves of each batch. Yield the first one's number, and their rows."""
    short = sorted(
        ((n, rows) for n, _, rows in leaves if isinstance(rows, Rows) and len(rows)),
        key=lambda pair: pair[0],
    )
    for _, group in groupby(short, lambda pair: owners[pair[0]]):
        numbers, parts = zip(*group, strict=True)
        step = max(_JOINED_ROWS // max(map(len, parts)), 1)
        for start in range(0, len(parts), step):
            yield numbers[start], list(parts[start : start + step])


def _state(segments: list[Segment], leaves: list[LeafRecord], columns: Iterable[str]) -> BatchState:
    skipped = sum(leaf.skipped for leaf in leaves)
    missing = add_counts((leaf.missing for leaf in leaves), columns)
    return BatchState(segments, sum(leaf.usable for leaf in leaves), skipped, missing)
