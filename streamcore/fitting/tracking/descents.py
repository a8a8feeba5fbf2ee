"""Descend to a tracked fit from what is kept of its batches, and read those that it has left."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from streamcore.design.rows import Rows
from streamcore.engine.descent import Descent
from streamcore.engine.forecast import Forecast, Steering
from streamcore.engine.metric import Metric
from streamcore.engine.question import Answer, Model
from streamcore.engine.splitting import Splitter
from streamcore.engine.summary import Summary
from streamcore.fitting.regression.exact import Optima, solver_of
from streamcore.fitting.regression.fitting import Fitter
from streamcore.fitting.tracking.rows import TrackedRows, source_rows, with_pilot
from streamcore.linalg.threads import parallel_map
from streamcore.sources.leaf import RowsGoneError
from streamcore.store.format.records import Batch
from streamcore.tracking.bands import Bands, shares_of_radius
from streamcore.tracking.cohorts import USUAL_SHARE, cohort_around, first_splitter
from streamcore.tracking.packing import pack_ring
from streamcore.tracking.reading import Reduction
from streamcore.tracking.segments import Cohort, Segment

# The most passes over what is kept, and the most reads of old batches between them.
_TURNS, _READS = 12, 3
# All batches are read again if a fit has left none, and yet is not proved after so many passes, or
# after the second number if it no longer moves. Its tied rows then need other tangents.
_PATIENCE, _PATIENCE_AT_REST = 5, 2
# With the batches that a fit has left, those are read of whose radius it takes up this share.
_NEARLY_LEFT = 0.7
# An outer ring is used if the last answer takes up this share of the inner radius.
_OPENS = 0.4
# For each quantile, the state takes this share of the bytes of the source.
_BYTES = 0.09


class TrackedDescents:
    """The descents of some tracked rows, whose loss is not quadratic."""

    def __init__(self, rows: TrackedRows) -> None:
        self._rows, self._tasks = rows, rows.question.tasks
        self._bands = Bands(rows.state.rows_of, len(self._tasks), rows.plan.held)

    def optima(self) -> Optima | None:
        """Return the optima, or the best estimates if rows have gone. Make the next state too.

        Return None if the state is of no use, so that the fit must be made as an untracked one.
        """
        rows = self._rows
        if not self._read_new():
            return None
        fitter = rows.fitter()
        if not (model := fitter.model).coordinates.rank:
            return None
        starts, first = rows.state.answers, self._first_summaries(model)
        if not all(sum(map(len, own)) for own in first):
            return None
        fitter = with_pilot(fitter, first[0])

        def begin(place: int) -> Descent:
            tasks, start, tol = [self._tasks[place]], starts[place : place + 1], rows.asked.tol
            return Descent(model, tasks, [first[place]], tol, start=start, unseen=0.0)

        descents = parallel_map(begin, range(len(first)))
        if rows.question.has_radius:
            self._descend(fitter, descents)
        if not (rows.cause or all(one.has_ended for one in descents)):
            try:
                solver_of(fitter).descend(descents)
            except RowsGoneError as error:
                rows.reader.gone[""] = str(error)
        can_read = fitter.passes_left and not (rows.cause or fitter.dataset.held)
        if can_read and not (fitter.dataset.passes.count or all(x.is_proved for x in descents)):
            return None
        self._split_whole(model, [one.forecasts[0] for one in descents])
        return Optima.of(fitter, descents)

    def start_over(self, fitter: Fitter, answers: Sequence[Answer]) -> None:
        """Read every batch, and split it around the answers of an untracked fit."""
        rows, model, pilot = self._rows, fitter.model, [[fitter.pilot]]
        forecasts = []
        for task, answer in zip(self._tasks, answers, strict=True):
            descent = Descent(model, [task], pilot, rows.asked.tol, start=[answer], unseen=0.0)
            forecasts.append(replace(descent.forecasts[0], answer=answer))
        rows.state.batches.clear()
        share = self._share(fitter.pilot.kept[0].rows)
        self._read(rows.batches, cohort_around(model, forecasts, share))

    def _read_new(self) -> bool:
        """Hold the new rows, or else split them as the newest of the others were."""
        rows = self._rows
        if source_rows(rows.new) <= rows.plan.held:
            rows.read(rows.new, Reduction())
            return True
        if not (cohort := self._newest()):
            return False
        # The rules of a far shorter table would keep too much, so they are a last resort.
        is_outgrown = 2 * source_rows(rows.new) > source_rows(rows.batches)
        if is_outgrown and len(rows.reader.readable(rows.batches)) == len(rows.batches):
            return False
        # These rules keep every row of a level that they do not know, up to their limit.
        most = max(rows.dataset.plan.leaf_rows // 2, 10_000)
        self._read(rows.new, Cohort(cohort.metric, [replace(x, most=most) for x in cohort.rules]))
        return True

    def _first_summaries(self, model: Model) -> list[list[Summary]]:
        """Sample the kept rows, and take the tangents of the others at the last answers."""
        rows, bands, segments = self._rows, self._bands, self._rows.segments
        answers, sample = rows.state.answers, self._sample(model)
        if not (cohort := self._newest()):
            rate = sample / max(sum(len(one.rows or ()) for one in segments), 1)
            some = [one.sampled(rate) if one.rows and rate < 0.5 else one for one in segments]
            own = [Summary([one.drawn]) for one in some if one.drawn]
            return [[*own, Summary.of([one.rows for one in some if one.rows])]] * len(self._tasks)
        bands.open(segments, dict(enumerate(answers)), 0 if rows.question.wants_errors else _OPENS)
        splitter = first_splitter(model, cohort, answers, bands.counts(segments), sample)
        return bands.summaries(segments, splitter, range(len(self._tasks)))

    def _descend(self, fitter: Fitter, descents: Sequence[Descent]) -> None:
        """Pass over what is kept until the fits are proved. Read the batches that they leave."""
        rows, model, answers = self._rows, fitter.model, dict[int, Answer]()
        reads = since_read = 0
        for turn in range(1, _TURNS + 1):
            if not (active := {j: one for j, one in enumerate(descents) if not one.has_ended}):
                break
            is_at_rest = any(_is_at(one, answers.get(j, {})) for j, one in active.items())
            is_stuck = since_read >= (_PATIENCE_AT_REST if is_at_rest else _PATIENCE)
            answers = {place: one.answers[0] for place, one in active.items()}
            left = self._left(answers, is_stuck)
            if left and reads < _READS and fitter.passes_left and rows.reader.readable(left):
                forecasts = [one.forecasts[0] for one in descents]
                self._read(left, cohort_around(model, forecasts, self._share()))
                reads, since_read = reads + 1, 0
            elif left and since_read >= 2:
                # The estimate is now as good as the kept rows can make it.
                break
            self._bands.open(rows.segments, answers, 0 if since_read else _NEARLY_LEFT)
            self._pass(model, active, turn)
            since_read += 1

    def _pass(self, model: Model, descents: dict[int, Descent], turn: int) -> None:
        """Split the kept rows around the forecasts of the descents at some places."""
        rank, forecasts = model.coordinates.rank, [one.forecasts[0] for one in descents.values()]
        room = self._rows.plan.room(model.count, model.count, rank, len(forecasts), True)
        room = replace(room, sample=self._sample(model))
        splitter = Steering(model, forecasts).splitter(room, turn)
        found = self._bands.summaries(self._rows.segments, splitter, list(descents))
        each = zip(descents.values(), found, strict=True)
        parallel_map(lambda pair: pair[0].take([pair[1]], [], is_last=turn == _TURNS), each)

    def _left(self, answers: dict[int, Answer], is_stuck: bool) -> list[Batch]:
        """If the answers have left any batch, return all that they have left or nearly left."""
        rows = self._rows
        if is_stuck:
            return [b for b, own in rows.states if any(one.rows is None for one in own.segments)]
        owners = [batch for batch, state in rows.states for _ in state.segments]
        shares = shares_of_radius(rows.segments, answers)
        if max(shares) < 1:
            return []
        each = zip(owners, shares, strict=True)
        return list({one.detail: one for one, share in each if share > _NEARLY_LEFT}.values())

    def _read(self, batches: Sequence[Batch], cohort: Cohort) -> None:
        """Read and split some batches. Their rings are written at once if they might not fit."""
        rows, share = self._rows, min(USUAL_SHARE * len(self._tasks), 1)
        is_held = rows.held_beside(batches) + share * source_rows(batches) <= rows.plan.held
        splitter = Splitter(cohort.metric, cohort.rules, source_rows(rows.batches))
        split = partial(Segment.split, cohort=cohort, splitter=splitter)

        def store(segment: Segment) -> Segment:
            # A cluster's worker returns a copy of the cohort with each segment.
            segment = replace(segment, cohort=cohort)
            return segment if is_held else rows.state.store(segment)

        rows.read(batches, Reduction(split, share, store))

    def _split_whole(self, model: Model, forecasts: Sequence[Forecast]) -> None:
        """Split the segments that are still whole, for storing."""
        rows = self._rows
        due = [(b, own) for b, own in rows.states if own.segments and own.segments[0].rows]
        if not due:
            return
        cohort = cohort_around(model, forecasts, self._share())
        splitter = Splitter(cohort.metric, cohort.rules, source_rows(rows.batches))
        whole = [segment for _, state in due for segment in state.segments]
        done = iter(parallel_map(partial(Segment.split, cohort=cohort, splitter=splitter), whole))
        for batch, state in due:
            segments = [next(done) for _ in state.segments]
            rows.state.batches[batch.detail] = replace(state, segments=segments)

    def _newest(self) -> Cohort | None:
        each = (
            segment for state in self._rows.state.batches.values() for segment in state.segments
        )
        return next(filter(None, reversed([segment.cohort for segment in each])), None)

    def _sample(self, model: Model) -> int:
        """Size the sample of a pass over the kept rows."""
        return self._rows.plan.sample(model.count / 10, model.coordinates.rank, len(self._tasks))

    def _share(self, some: Rows | None = None) -> float:
        """Return the share of the rows that each quantile may keep, by the bytes that they take.

        Before any are stored, that is measured on `some` rows, or on those of a whole segment.
        """
        rows = self._rows
        if (size := rows.state.bytes_per_row()) is None and not some:
            whole = (segment.rows for segment in rows.segments if segment.rows)
            some = max(whole, key=len, default=None)
            some = some and some.take(np.arange(0, len(some), 12))
        if size is None and some:
            size = 1.1 * len(pack_ring([some])) / len(some)
        source = rows.reader.source_bytes(max(rows.batches[-8:], key=lambda one: one.source_rows))
        return _BYTES * source / size if size and source < np.inf else USUAL_SHARE


def _is_at(descent: Descent, answer: Answer) -> bool:
    """Tell whether a descent's next point is an earlier answer, as far as its rounding shows."""
    metric, (forecast,) = Metric.of(descent.model), descent.forecasts
    ends = metric.coding.full(answer), metric.coding.full(forecast.answer)
    return metric.reach(*ends) <= forecast.tie * forecast.unit
