"""The rows of a tracked fit: what the store has kept of each batch, and what is read now."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamcore.api.dataset import Dataset
from streamcore.api.regression.fit_dataset import features_of, fitter_of
from streamcore.api.regression.fit_options import FitOptions
from streamcore.api.regression.fitting import Fitter
from streamcore.api.regression.reading import question_of
from streamcore.design.row_map import RowMap
from streamcore.design.rows import Rows
from streamcore.models.fit import Fit
from streamcore.one_read.reading import Reading
from streamcore.one_read.tally import Tally
from streamcore.reducers.contract import UNPROVED
from streamcore.store.format.records import Batch
from streamcore.tracking.pilot import pack_pilot, pilot_of, unpack_pilot
from streamcore.tracking.reading import BatchReader, Reduction
from streamcore.tracking.segments import BatchState, Segment
from streamcore.tracking.state import State
from streamcore.tracking.union import Answer, Union
from streamcore.tree.batch import add_counts, no_usable_rows
from streamcore.tree.node import Node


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
        self.new = [batch for batch in self.batches if batch.detail not in state.batches]
        self.read_again: dict[str, Batch] = {}
        self._read: set[str] = set()
        self.reader = BatchReader(dataset.stored.head, dataset.passes, dataset.view)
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
        self._read |= found.keys()
        for batch in (batch for batch in batches if batch.detail not in state.batches):
            state.batches[batch.detail] = self.reader.coreset(batch, self.question)
        return bool(found)

    def fitter(self) -> Fitter:
        """Return a fitter with the segments' moments and, if all are whole, their rows."""
        dataset, columns, segments = self.dataset, self.question.columns, self.segments
        states = [state for _, state in self.states]
        skipped = sum(state.skipped for state in states)
        missing = add_counts((state.missing for state in states), dataset.plan.schema.read)
        if not segments:
            raise no_usable_rows(
                "the store", skipped, missing, bool(dataset.view and dataset.view.where)
            )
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
            if dataset.view:
                pilot = self._pilot()
                weights = pilot.weights * (tally.moments.weight / pilot.weights.sum())
                own = {"table": pilot.values.to_table(), "index": np.arange(len(pilot))}
                summary = replace(summary, **own, weights=weights)
        dataset = replace(
            dataset,
            row_map=RowMap(tally.labels, columns=tuple(columns)),
            summary=summary,
            count=tally.count,
            skipped=skipped,
            missing=missing,
            is_outdated=False,
        )
        return fitter_of(dataset, self.asked)

    def stored_pilot(self) -> dict[str, Any]:
        """Under a view, store the pilot sample if it has changed. Return the facts of it."""
        if not (self.dataset.view and any(own.segments for own in self.state.batches.values())):
            return {}
        if self.reader.pilot is None:
            return {key: self.state.sidecar.body[key] for key in ("objects", "bytes")}
        data = pack_pilot(self._pilot())
        return {"objects": [self.state.put(data)], "bytes": len(data)}

    def _pilot(self) -> Rows:
        """Join the stored pilot and that of the rows just read, unless those were all."""
        unread = (own.segments for b, own in self.states if b.detail not in self._read)
        stored = self.state.sidecar.body["objects"][:1] if any(unread) else []
        parts = [*(unpack_pilot(self.state.get(name)) for name in stored), self.reader.pilot]
        return pilot_of(list(filter(None, parts)))

    def union(self, fitter: Fitter) -> Union:
        """Return the segments in the coordinates of a fitter."""
        summary = fitter.dataset.summary
        tally = Tally(fitter.dataset.count, summary.labels, summary.moments)
        return Union(self.segments, tally, self.question, fitter.features, fitter.coordinates)
