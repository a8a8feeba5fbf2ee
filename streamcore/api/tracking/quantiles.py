"""Keep quantile fits exact from their stored bands, and read again the batches that they leave."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from streamcore.api.regression.exact import Optima, find_optima
from streamcore.api.tracking.rows import TrackedRows, source_rows
from streamcore.linalg.threads import parallel_map
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Problem
from streamcore.store.format.records import Batch
from streamcore.tracking.programs import BandedFit, Outcome
from streamcore.tracking.reading import Reduction
from streamcore.tracking.segments import Segment
from streamcore.tracking.splitting import Sizing, split_segment
from streamcore.tracking.union import Answer, Union, slopes_of

# After the new rows, the most reads of batches that a fit has left.
_READS = 2
# With those, a batch is read again if the fit takes up this share of its radius. Failing
# any such batch, the second share counts.
_NEARLY_LEFT, _OFF_CENTRE = 0.8, 0.2
# Such a batch is centred ahead of the fit by this share of its radius, unless the fit has jumped
# by so many radii. These were tuned on the flights, day by day.
_LEAD, _SUDDEN = 0.45, 2.0
# The most that a band holds of its segment while the fit is not yet known.
_WIDEST_SHARE = 0.5


class TrackedQuantiles:
    """The fits of some tracked rows, whose losses have p = 1."""

    def __init__(self, rows: TrackedRows) -> None:
        self._rows, self._question = rows, rows.question
        self._rank = len(rows.question.features) + 1
        #: The segments whose bands are wider than those that are stored.
        self._wide: set[Segment] = set()
        #: How far ahead of each fit to centre the batches that are read again.
        self._leads: dict[str, Sequence[Answer]] = {}

    def optima(self) -> Optima | None:
        """Return the optima, or the best estimates if rows have gone. None is a failure."""
        rows, answers = self._rows, self._rows.state.answers
        if not answers and source_rows(rows.new) > self._question.most:
            return None
        self._read(rows.new, answers)
        outcomes = [Outcome(None)] * len(self._question.fits)
        for turn in range(_READS + 1):
            fitter = rows.fitter()
            if fitter.dataset.held:
                return find_optima(fitter)
            if not fitter.coordinates.rank:
                return None
            union, self._rank = rows.union(fitter), fitter.coordinates.rank
            fits = self._fits(union, fitter.problems)
            answers = answers or [{}] * len(fits)
            outcomes = self._solve(union, fits, answers, outcomes)
            answers = [
                union.answer(one.solution.coefficients) if one.solution else answer
                for one, answer in zip(outcomes, answers, strict=True)
            ]
            if all(outcome.is_proved for outcome in outcomes):
                break
            can_read = turn < _READS and fitter.passes_left
            left = self._left(fits, outcomes, turn) if can_read else []
            for batch in left:
                self._note_drift(batch, answers if not turn else ())
            if not self._read(left, answers):
                if not rows.cause:
                    return None
                break
        solutions = [outcome.solution for outcome in outcomes if outcome.solution]
        if len(solutions) < len(outcomes):
            return None
        if rows.has_coresets:
            solutions = [replace(one, gap=1.0, is_measured=False) for one in solutions]
        return Optima(fitter, [*solutions], lambda j: fits[j].near(solutions[j].coefficients))

    def settle(self, answers: Sequence[Answer], rank: int) -> None:
        """Give every segment that was read its band around the answers, of the size to store."""
        rows = self._rows
        sizing = Sizing(sum(state.rows for _, state in rows.states), rank)

        def is_due(segment: Segment) -> bool:
            return segment.rows is not None or segment in self._wide

        due = [(b, s) for b, s in rows.states if not s.is_coreset and any(map(is_due, s.segments))]
        split = self._splitter([batch for batch, _ in due], answers, sizing)
        work = [(segment, batch.detail) for batch, state in due for segment in state.segments]
        done = iter(parallel_map(lambda pair: split(*pair), work))
        for batch, state in due:
            segments = list(islice(done, len(state.segments)))
            rows.state.batches[batch.detail] = state.with_segments(segments)

    def start_over(self, answers: Sequence[Answer], rank: int) -> None:
        """Read every batch, and store its band around some answers."""
        rows = self._rows
        rows.state.batches.clear()
        self._wide.clear()
        self._leads.clear()
        rows.read(
            rows.batches, self._stored(rows.batches, answers, Sizing(rows.dataset.count, rank))
        )

    def tied_rows(self) -> int:
        """Return the rows of the segments whose bands prove nothing, for all that lie on a fit."""
        tied = (one for one in self._rows.segments if not all(b.radii[-1] for b in one.bands))
        return sum(segment.tally.count for segment in tied)

    def _solve(
        self,
        union: Union,
        fits: Sequence[BandedFit],
        answers: Sequence[Answer],
        before: Sequence[Outcome],
    ) -> list[Outcome]:
        """Solve the fits that are not yet proved, two at a time if few rows are held."""
        changed, tol = self._changed_share(union.metric.tally.count), self._rows.asked.tol

        def solve(place: int) -> Outcome:
            if before[place].is_proved:
                return before[place]
            return fits[place].solve(union.coefficients(answers[place]), changed, tol)

        places, step = range(len(fits)), 1 + (self._rows.held_rows < self._question.most // 3)
        return [one for j in places[::step] for one in parallel_map(solve, places[j : j + step])]

    def _fits(self, union: Union, problems: Sequence[Problem]) -> list[BandedFit]:
        room = max(self._question.most - self._rows.held_rows // 2, self._question.most // 2)
        places = range(len(self._question.fits))
        return [BandedFit(union, j, problems[j % len(problems)], room) for j in places]

    def _changed_share(self, count: int) -> float:
        """Return the rows that have come or gone since the last answer, over those there are."""
        rows = self._rows
        added = sum(rows.state.batches[batch.detail].rows for batch in rows.new)
        dropped = max(rows.state.sidecar.body.get("rows", 0) - (count - added), 0)
        return min((added + dropped) / count, 1.0)

    def _left(
        self, fits: Sequence[BandedFit], outcomes: Sequence[Outcome], turn: int
    ) -> list[Batch]:
        """Return the batches whose bands some fit has left, or nearly."""
        rows, used = self._rows, dict[str, float]()
        owners = [batch.detail for batch, state in rows.states for _ in state.segments]
        for fit, found in zip(fits, (outcome.solution for outcome in outcomes), strict=True):
            for number, share in fit.used(found.coefficients).items() if found else ():
                used[owners[number]] = max(share, used.get(owners[number], 0))
        is_clear = (
            all(one.solution for one in outcomes) and max(used.values(), default=0) > _NEARLY_LEFT
        )
        if source_rows(rows.batches) <= self._question.most and (turn or not is_clear):
            return [b for b, state in rows.states if any(s.rows is None for s in state.segments)]
        # With no clear cause, the rings may be too many to hold until their centres come nearer.
        least = _NEARLY_LEFT if is_clear else math.inf if turn else _OFF_CENTRE
        return [batch for batch in rows.batches if used.get(batch.detail, 0) > least]

    def _read(self, batches: Sequence[Batch], answers: Sequence[Answer]) -> bool:
        """Hold as much of some batches as fits: all their rows, wide bands, or nothing."""
        rows, fits = self._rows, self._question.fits
        count, room = source_rows(batches), self._question.most - rows.held_rows
        if count <= room or not batches:
            return rows.read(batches, Reduction())
        sizing = Sizing(rows.dataset.count, self._rank)
        wide = min(room / count / len(fits), _WIDEST_SHARE)
        if wide < 1.5 * Sizing.usual_share():
            return rows.read(batches, self._stored(batches, answers, sizing))
        before = set(rows.state.batches.values())
        split = self._splitter(batches, answers, replace(sizing, wide=wide))
        was_read = rows.read(batches, Reduction(split, wide * len(fits)))
        self._wide.update(s for _, own in rows.states if own not in before for s in own.segments)
        return was_read

    def _stored(
        self, batches: Sequence[Batch], answers: Sequence[Answer], sizing: Sizing
    ) -> Reduction:
        share = min(Sizing.usual_share() * len(answers), 1)
        return Reduction(self._splitter(batches, answers, sizing), share, self._rows.state.store)

    def _splitter(
        self, batches: Sequence[Batch], answers: Sequence[Answer], sizing: Sizing
    ) -> "_Splitter":
        if sizing.wide:
            return _Splitter(self._question.fits, answers, sizing, {}, {})
        sizes = {batch.detail: self._rows.reader.source_bytes(batch) for batch in batches}
        return _Splitter(self._question.fits, answers, sizing, sizes, self._leads)

    def _note_drift(self, batch: Batch, answers: Sequence[Answer]) -> None:
        """A fit that has crept to the edge of a band will probably go on that way."""
        segment, leads = self._rows.state.batches[batch.detail].segments[0], []
        for band, answer in zip(segment.bands, answers, strict=False):
            beta, labels = (
                slopes_of(answer, segment.metric.features),
                (None, *segment.metric.features),
            )
            used = segment.metric.reach(band.centre, beta) / (band.radii[-1] + 1e-100)
            lead = (beta - band.centre) * (_LEAD / max(used, 1) if used < _SUDDEN else 0)
            leads.append(dict(zip(labels, lead.tolist(), strict=True)))
        self._leads[batch.detail] = leads


@dataclass(frozen=True, eq=False)
class _Splitter:
    """Splits segments around some answers. A batch may have the bytes of a row, and `leads`."""

    fits: Sequence[tuple[int, Loss]]
    answers: Sequence[Answer]
    sizing: Sizing
    sizes: Mapping[str, float]
    leads: Mapping[str, Sequence[Answer]]

    def __call__(self, segment: Segment, detail: str) -> Segment:
        features, leads = segment.metric.features, self.leads.get(detail) or [{}] * len(self.fits)
        each = zip(self.answers, leads, strict=True)
        centres = [slopes_of(answer, features) + slopes_of(lead, features) for answer, lead in each]
        return split_segment(
            segment, self.fits, centres, self.sizing, self.sizes.get(detail, math.inf)
        )
