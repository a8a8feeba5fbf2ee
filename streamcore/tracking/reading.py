"""Read some batches of a store as segments, in flat memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import numpy as np

from streamcore.design.lost_rows import LostRows
from streamcore.design.row_map import RowMap
from streamcore.design.rows import Rows, join_rows
from streamcore.errors import InputError
from streamcore.execution.passes import Passes
from streamcore.filesystem.files import size_in_stamp
from streamcore.linalg.aggregation import Aggregation
from streamcore.linalg.threads import parallel_map
from streamcore.memory import OverMemoryError
from streamcore.one_read.reading import Question
from streamcore.one_read.tally import Tally
from streamcore.sources.leaf import Leaf, RowsGoneError
from streamcore.sources.pruning import view_of
from streamcore.sources.source import Source
from streamcore.sources.view import View
from streamcore.store.format.records import Batch, Origin
from streamcore.store.format.rereading import reread
from streamcore.store.format.snapshot import Snapshot
from streamcore.tracking.metric import Metric
from streamcore.tracking.pilot import pilot_of
from streamcore.tracking.segments import BatchState, Segment
from streamcore.tree.batch import LeafRecord, add_counts
from streamcore.tree.forest import Stored

#: Makes what is kept of a segment that holds its rows, given the detail of its batch.
Reduce = Callable[[Segment, str], Segment]

# Shorter leaves are joined, into segments of up to about so many rows.
_SHORTEST_LEAF, _JOINED_ROWS = 20_000, 200_000

_Leaves = list[tuple[int, LeafRecord, Segment | Rows, Rows | None]]


@dataclass(frozen=True, eq=False)
class Reduction:
    """What to keep of the segments of a read: all their rows, or what `reduce` makes of them.

    That is about a `share` of the rows. If there is a `store`, it takes each from memory.
    """

    reduce: Reduce | None = None
    share: float = 1.0
    store: Callable[[Segment], Segment] | None = None


@dataclass(frozen=True, eq=False)
class _Segmenter(Aggregation[Leaf, _Leaves, _Leaves]):
    """Makes a segment of each leaf or, if leaves `are_short`, returns its rows."""

    question: Question
    reduce: Reduce | None
    details: Sequence[str]
    are_short: bool
    draws_pilot: bool

    def chunk(self, leaf: Leaf) -> _Leaves:
        rows = RowMap((), columns=tuple(self.question.columns)).rows(leaf)
        record = LeafRecord.of(leaf)
        is_raw = self.are_short or not len(rows)
        pilot = pilot_of([rows]) if self.draws_pilot and len(rows) else None
        return [(leaf.number, record, rows if is_raw else self.segment(leaf.number, rows), pilot)]

    def combine(self, first: _Leaves, second: _Leaves) -> _Leaves:
        return first + second

    def segment(self, number: int, rows: Rows) -> Segment:
        """Measure and reduce the rows of a leaf, or of some that start there."""
        segment = Segment.of(rows, self.question.columns, len(self.question.targets))
        return self.reduce(segment, self.details[number]) if self.reduce else segment


class BatchReader:
    """Reads batches for a question, and adds their rows to those that `passes` has read.

    `gone` says, for each batch that could not be read, why not. Under a `view`, `pilot` stands for
    all the rows that it has read.
    """

    def __init__(self, head: Snapshot, passes: Passes, view: View | None) -> None:
        self._head, self._passes, self._view = head, passes, view
        self.pilot: Rows | None = None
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
        self, batches: Sequence[Batch], question: Question, reduction: Reduction
    ) -> dict[str, BatchState]:
        """Return the state of each batch that can be read, by its detail."""
        if not (batches := self.readable(batches)):
            return {}
        try:
            return self._read(batches, question, reduction)
        except OverMemoryError:
            raise
        except InputError as error:
            if len(batches) == 1:
                self.gone[batches[0].name] = str(error)
                return {}
        each = (self.read([batch], question, reduction) for batch in batches)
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
            segment = Segment.of(rows, columns, len(question.targets))
            if not node.is_whole and node.moments.has_factor:
                labels = question.labels_among(node.labels)
                moments = Tally(batch.rows, node.labels, node.moments).moments_of(labels)
                metric = Metric(Tally(batch.rows, labels, moments), len(question.targets))
                segment = replace(segment, metric=metric)
            segments.append(segment)
        missing = {name: count for name, count in batch.missing.items() if name in columns}
        return BatchState(segments, batch.rows, batch.skipped_rows, missing, not node.is_whole)

    def _read(
        self, batches: Sequence[Batch], question: Question, reduction: Reduction
    ) -> dict[str, BatchState]:
        passes, plan = self.passes_over(batches), self._head.plan
        owners = [b.detail for b in batches for _ in range(self._sources[b.detail].leaves or 0)]
        are_short = plan.leaf_rows < _SHORTEST_LEAF
        segmenter = _Segmenter(question, reduction.reduce, owners, are_short, bool(self._view))
        rows = (
            question.most if are_short or not reduction.reduce else question.most / reduction.share
        )
        records: dict[str, list[LeafRecord]] = {batch.detail: [] for batch in batches}
        segments: list[tuple[int, Segment]] = []
        with passes.in_stages(RowMap((), columns=tuple(question.columns))) as (stages, aggregate):
            while not stages.has_ended:
                leaves = aggregate(segmenter, max(int(rows) // (2 if reduction.reduce else 1), 1))
                for number, record, _, _ in leaves:
                    records[owners[number]].append(record)
                if pilots := list(filter(None, [self.pilot, *(pilot for *_, pilot in leaves)])):
                    self.pilot = pilot_of(pilots)
                made = [(n, one) for n, _, one, _ in leaves if isinstance(one, Segment)]
                made += parallel_map(
                    lambda run: (run[0], segmenter.segment(run[0], join_rows(run[1]))),
                    _runs(leaves, owners),
                )
                segments += [
                    (n, reduction.store(one) if reduction.store else one) for n, one in made
                ]
        self._passes.rows_read += passes.rows_read
        self._passes.runtime = passes.runtime
        by_batch: dict[str, list[Segment]] = {batch.detail: [] for batch in batches}
        for number, segment in sorted(segments, key=lambda pair: pair[0]):
            by_batch[owners[number]].append(segment)
        return {
            detail: _state(own, records[detail], plan.schema.read)
            for detail, own in by_batch.items()
        }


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
        ((n, rows) for n, _, rows, _ in leaves if isinstance(rows, Rows) and len(rows)),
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
