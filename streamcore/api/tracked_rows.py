"""The rows of a tracked fit: what the store has kept of each batch, and what is read now."""

from collections.abc import Sequence
from dataclasses import replace

from streamcore.api.dataset import Dataset
from streamcore.api.fit_dataset import features_of, fitter_of
from streamcore.api.fit_options import FitOptions
from streamcore.api.fitting import Fitter
from streamcore.api.reading import question_of
from streamcore.design.row_map import RowMap
from streamcore.one_read.reading import Reading
from streamcore.one_read.tally import Tally
from streamcore.reducers.contract import UNPROVED
from streamcore.store.format.records import Batch
from streamcore.tracking.reading import BatchReader, Reduction
from streamcore.tracking.segments import BatchState, Segment
from streamcore.tracking.state import State
from streamcore.tracking.union import Union
from streamcore.tree.batch import add_counts
from streamcore.tree.node import Node


def source_rows(batches: Sequence[Batch]) -> int:
    """Return the rows that reading some batches decodes."""
    return sum(batch.rows + batch.skipped_rows for batch in batches)


class TrackedRows:
    """The batches of a store's dataset, and their `state`.

    `new` are those that the state lacked, and `read_again` the others that have been read since.
    """

    def __init__(self, dataset: Dataset, asked: FitOptions, state: State) -> None:
        assert dataset.stored
        self.dataset, self.asked, self.state = dataset, asked, state
        self.batches = dataset.stored.batches
        self.new = [batch for batch in self.batches if batch.detail not in state.batches]
        self.read_again: dict[str, Batch] = {}
        self.reader = BatchReader(dataset.stored.head, dataset.passes)
        self.p = asked.p or dataset.plan.settings.p
        # What a reader needs of a limit on memory is known only from an open source.
        passes = None
        if dataset.passes.runtime.memory and (
            some := self.reader.readable(self.new or self.batches[-1:])
        ):
            passes = self.reader.passes_over(some)
        self.question = question_of(passes, asked, features_of(dataset.plan, asked), self.p)

    @property
    def states(self) -> list[tuple[Batch, BatchState]]:
        """Each batch with its state, in order."""
        return [(batch, self.state.batches[batch.detail]) for batch in self.batches]

    @property
    def segments(self) -> list[Segment]:
        """The segments of all batches, in order."""
        return [segment for _, state in self.states for segment in state.segments]

    @property
    def held_rows(self) -> int:
        """The rows of the segments that are whole."""
        each = (segment for state in self.state.batches.values() for segment in state.segments)
        return sum(len(segment.rows or ()) for segment in each)

    @property
    def has_coresets(self) -> bool:
        """Whether a coreset stands for the rows of some batch."""
        return any(state.is_coreset for _, state in self.states)

    @property
    def cause(self) -> str:
        """Why some batches could not be read, or nothing."""
        reasons = list(self.reader.gone.values())
        more = f" In all, {len(reasons):,} batches cannot be read." * (len(reasons) > 1)
        return reasons[0] + more if reasons else ""

    def read(self, batches: Sequence[Batch], reduction: Reduction) -> bool:
        """Read some batches, and tell whether any could be.

        One that cannot keeps its state or, if it has none, is stood for by its coreset.
        """
        found, state = self.reader.read(batches, self.question, reduction), self.state
        again = [b for b in batches if b.detail in found and b.detail in state.batches]
        self.read_again |= {batch.detail: batch for batch in again}
        self.dataset.passes.count += bool(again) or len(found) == len(self.batches)
        state.batches |= found
        for batch in (batch for batch in batches if batch.detail not in state.batches):
            state.batches[batch.detail] = self.reader.coreset(batch, self.question)
        return bool(found)

    def fitter(self) -> Fitter:
        """Return a fitter with the segments' moments and, if all are whole, their rows."""
        dataset, columns, segments = self.dataset, self.question.columns, self.segments
        tally = Tally.total([segment.tally for segment in segments], columns)
        held = [segment.rows for segment in segments if segment.rows is not None]
        summary: Node | Reading
        if len(held) == len(segments) and not self.has_coresets:
            numbered = [replace(rows, number=number) for number, rows in enumerate(held)]
            summary = Reading(self.question, tally, numbered)
        else:
            assert isinstance(dataset.summary, Node)
            summary = replace(
                dataset.summary, labels=tally.labels, moments=tally.moments, bounds=UNPROVED
            )
        states = [state for _, state in self.states]
        dataset = replace(
            dataset,
            row_map=RowMap(tally.labels, columns=tuple(columns)),
            summary=summary,
            count=sum(state.rows for state in states),
            skipped=sum(state.skipped for state in states),
            missing=add_counts((state.missing for state in states), dataset.plan.schema.read),
            is_outdated=False,
        )
        return fitter_of(dataset, self.asked)

    def union(self, fitter: Fitter) -> Union:
        """Return the segments in the coordinates of a fitter."""
        summary = fitter.dataset.summary
        tally = Tally(fitter.dataset.count, summary.labels, summary.moments)
        return Union(self.segments, tally, self.question, fitter.features, fitter.coordinates)
