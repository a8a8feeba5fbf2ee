"""The rows of a tracked fit: what the store has kept of each batch, and what is read now."""

from collections.abc import Sequence
from dataclasses import replace

from streamcore.design.row_map import RowMap
from streamcore.engine.plan import Method, Storage
from streamcore.engine.question import Answer
from streamcore.engine.reading import Reading
from streamcore.engine.summary import Summary
from streamcore.engine.tally import Tally
from streamcore.fitting.dataset import Dataset
from streamcore.fitting.regression.fit_dataset import fitter_of
from streamcore.fitting.regression.fit_options import FitOptions
from streamcore.fitting.regression.fitting import Fitter
from streamcore.fitting.regression.plan import question_of
from streamcore.fitting.regression.planning import features_of, plan_of
from streamcore.models.fit import Fit
from streamcore.store.format.records import Batch
from streamcore.tracking.reading import BatchReader, Reduction
from streamcore.tracking.segments import BatchState, Segment
from streamcore.tracking.state import State
from streamcore.tree.batch import add_counts, no_usable_rows


def source_rows(batches: Sequence[Batch]) -> int:
    """Return the rows that reading some batches decodes."""
    return sum(batch.source_rows for batch in batches)


def answers_of(fits: Sequence[Fit]) -> list[Answer]:
    """Return the coefficients of some fits of the same terms, by their labels."""
    terms = fits[0]._terms
    labels = [*([None] if terms.intercept else []), *terms.labels]
    return [dict(zip(labels, fit.coefficients.values(), strict=True)) for fit in fits]


class TrackedRows:
    """The batches of a store's dataset, and their `state`.

    `new` are those that the state lacked, and `read_again` the others that have been read since.
    """

    def __init__(self, dataset: Dataset, asked: FitOptions, state: State) -> None:
        assert dataset.stored
        self.dataset, self.asked, self.state = dataset, asked, state
        self.batches = dataset.stored.batches
        self.read_again: dict[str, Batch] = {}
        self.reader = BatchReader(dataset.stored.head, dataset.passes, dataset.view)
        self.p = asked.p or dataset.plan.settings.p
        features = features_of(dataset.plan, asked)
        self.question = question_of(asked, features, self.p)
        listed = state.sidecar.body.get("batches", {})
        unlisted = [batch for batch in self.batches if batch.detail not in listed]
        # What a reader needs of a limit on memory is known only from an open source.
        passes = None
        if dataset.passes.runtime.memory and (
            some := self.reader.readable(unlisted or self.batches[-1:])
        ):
            passes = self.reader.passes_over(some)
        plan = plan_of(passes, asked, features, self.p)
        self.plan = replace(
            plan, method=Method.PASSES, storage=Storage.LOCAL, question=self.question
        )
        state.load(self.question.tasks, plan.held)
        self.new = [batch for batch in self.batches if batch.detail not in state.batches]

    @property
    def states(self) -> list[tuple[Batch, BatchState]]:
        """Each batch with its state, in order."""
        return [(batch, self.state.batches[batch.detail]) for batch in self.batches]

    @property
    def segments(self) -> list[Segment]:
        """The segments of all batches, in order."""
        return [segment for _, state in self.states for segment in state.segments]

    def held_beside(self, batches: Sequence[Batch]) -> int:
        """Return the rows that the segments of all other batches have in memory."""
        details = {batch.detail for batch in batches}
        each = (own for detail, own in self.state.batches.items() if detail not in details)
        return sum(segment.held_rows for own in each for segment in own.segments)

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
        state = self.state
        found = self.reader.read(batches, self.plan, reduction, state.batches)
        again = [b for b in batches if b.detail in found and b.detail in state.batches]
        self.read_again |= {batch.detail: batch for batch in again}
        self.dataset.passes.count += bool(again) or len(found) == len(self.batches)
        state.batches |= found
        for batch in (batch for batch in batches if batch.detail not in state.batches):
            state.batches[batch.detail] = self.reader.coreset(batch, self.question)
        return bool(found)

    def fitter(self) -> Fitter:
        """Return a fitter with the segments' moments and, if all are whole, their rows.

        It has no pilot sample until `with_pilot` gives it one.
        """
        dataset, columns, segments = self.dataset, self.question.columns, self.segments
        states = [state for _, state in self.states]
        skipped = sum(state.skipped for state in states)
        missing = add_counts((state.missing for state in states), dataset.plan.schema.read)
        if not segments:
            raise no_usable_rows(
                "the store", skipped, missing, bool(dataset.view and dataset.view.where)
            )
        tally = Tally.total([segment.tally for segment in segments], columns)
        held = [replace(one.rows, number=j) for j, one in enumerate(segments) if one.rows]
        reading = Reading(replace(self.plan, rows=tally.count), tally)
        dataset = replace(
            dataset,
            row_map=RowMap(tally.labels, columns=tuple(columns)),
            summary=replace(reading, held=held) if len(held) == len(segments) else reading,
            count=tally.count,
            skipped=skipped,
            missing=missing,
            is_outdated=False,
        )
        return fitter_of(dataset, self.asked)


def with_pilot(fitter: Fitter, summaries: Sequence[Summary]) -> Fitter:
    """Give the fitter of some segments a pilot sample: the rows that their summaries keep."""
    reading = fitter.dataset.summary
    assert isinstance(reading, Reading)
    return replace(
        fitter, dataset=replace(fitter.dataset, summary=replace(reading, drawn=summaries))
    )
