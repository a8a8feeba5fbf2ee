"""The first read: in stages, each split around the fits of the rows before it.

The first stage is held whole, and so is a table that ends there. After each stage the fits are
made again. The rows that were near them are then split anew, with a shorter radius, and so are
those of the next stage. If the last fits lie within the radius of every stage, they are proved.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import ceil, sqrt
from typing import Any

import numpy as np

from streamcore.design.labels import Label
from streamcore.design.row_map import RowMap
from streamcore.design.rows import Rows
from streamcore.engine.descent import Descent
from streamcore.engine.forecast import Room, Steering
from streamcore.engine.plan import WIDEST, FitPlan, Method
from streamcore.engine.question import Coding, Model, Question, Task
from streamcore.engine.reading import Reading
from streamcore.engine.splitting import Split, Splitter
from streamcore.engine.summary import Kept, Rule, Summary, draw
from streamcore.engine.tally import Tally, ToMeasure
from streamcore.execution.passes import Passes
from streamcore.execution.stages import Stages
from streamcore.linalg.aggregation import Aggregation, Listing, Mapped
from streamcore.linalg.histogram import Histogram
from streamcore.linalg.moments import Moments
from streamcore.linalg.threads import ordered_map, parallel_map
from streamcore.regression.coordinates import coordinates_of
from streamcore.regression.problem import Problem
from streamcore.sources.leaf import Leaf
from streamcore.tree.batch import LeafRecord

#: Given the labels of the features so far, returns those that have a slope and the penalties and
#: constraints on them; or None if the fit will not be made from summaries.
Terms = Callable[[Sequence[Label]], tuple[Sequence[Label], Problem] | None]

# A stage multiplies the rows that have been read by a factor between these.
_LEAST_GROWTH, _MOST_GROWTH = 2, 16
# A stage goes on to the end if that multiplies the rows by no more than this.
_LAST_STRETCH = 1.25
# Where a sample's columns cancel more than this, only the moments of all rows show their rank.
_CANCELS = 1e3
# Once a fit is this many radii from the centre of a stage, this read is not going to prove it.
_HOPELESS = 1.5
# A pass over every so many rows in memory gives a fit that a pass over all can usually prove.
_SPACING = 7
# Fewer rows are split in less time than it takes to start a thread.
_SHORTEST_RUN = 30_000


@dataclass(frozen=True, eq=False)
class _Stage(Aggregation[Leaf, tuple[Tally, Any], tuple[Tally, Any]]):
    """Tally each leaf, and give its usable rows to an `inner` aggregation, which is not finalised.

    It takes the moments of all rows, or only of those that `to_measure` marks.
    """

    question: Question
    row_map: RowMap
    inner: Aggregation[Rows, Any, Any]
    to_measure: ToMeasure | None

    def chunk(self, leaf: Leaf) -> tuple[Tally, Any]:
        rows, question = self.row_map.rows(leaf), self.question
        tally = Tally.of(rows, question.columns, question.factor_width, self.to_measure)
        tally = replace(tally, records=((leaf.number, LeafRecord.of(leaf)),))
        if not len(rows):
            return tally, None
        if question.wants_errors and question.losses and question.losses[0].is_piecewise_linear:
            each = (Histogram.of(rows.values.column(y), rows.weights) for y in question.targets)
            tally = replace(tally, histograms=list(each))
        return tally, self.inner.chunk(rows)

    def combine(self, first: tuple[Tally, Any], second: tuple[Tally, Any]) -> tuple[Tally, Any]:
        states = [state for _, state in (first, second) if state is not None]
        joined = reduce(self.inner.combine, states) if states else None
        return first[0].join(second[0], self.question.columns), joined


def read(passes: Passes, row_map: RowMap, plan: FitPlan, terms: Terms) -> Reading | None:
    """Read all rows once. Return None if there is not even an unusable one."""
    with passes.in_stages(row_map) as (stages, aggregate):
        stage = partial(_Stage, plan.question, row_map)
        if (first := _first_stage(plan, stages, aggregate, stage)) is None:
            return None
        if stages.has_ended:
            return in_memory(first, terms)
        reader = _Reader(first, terms, stages.rows)
        while not stages.has_ended:
            inner, rows = reader.next_stage()
            reader.take(*aggregate(stage(inner, reader.to_measure), rows))
    return reader.reading


def hold(parts: Sequence[Rows], plan: FitPlan, terms: Terms) -> Reading:
    """Return the reading of rows that are already in memory."""
    question = plan.question
    tally = partial(Tally.of, columns=question.columns, factor_width=question.factor_width)
    tallies = parallel_map(partial(tally, to_measure=_first_to_measure(plan)), parts)
    return in_memory(Reading(plan, Tally.total(tallies, question.columns), parts), terms)


def in_memory(reading: Reading, terms: Terms) -> Reading:
    """Finish the first read of rows that are all held. A long table is split around a sample."""
    reading = replace(reading, plan=replace(reading.plan, method=Method.IN_MEMORY))
    if reading.is_whole or not reading.tally.count:
        return _measured(reading)
    reader = _Reader(reading, terms, None)
    return reader.split_held() if reader.model else replace(_measured(reading), drawn=())


def _first_to_measure(plan: FitPlan) -> ToMeasure | None:
    """Leave the moments of the first rows until a sample has shown whether they are needed."""
    return None if plan.measures_all else _no_rows


def _no_rows(_: Rows) -> np.ndarray:
    return np.zeros(1, bool)


def _first_stage(
    plan: FitPlan, stages: Stages, aggregate: Callable[..., Any], stage: Callable[..., _Stage]
) -> Reading | None:
    """Hold as many leaves as fit, and more if most of their rows turn out to be unusable."""
    most, leaf_rows = plan.first_stage, stages.leaf_rows
    hold = stage(Listing(), _first_to_measure(plan))
    leaves = ceil(most / leaf_rows) if plan.method is Method.IN_MEMORY else most // leaf_rows
    if (state := aggregate(hold, max(leaves, 1) * leaf_rows)) is None:
        return None
    while state[0].count <= min(most // 4, state[0].source_rows // 2) and not stages.has_ended:
        state = hold.combine(state, aggregate(hold, leaf_rows))
    return Reading(plan, state[0], state[1] or ())


def _measured(reading: Reading) -> Reading:
    """Take the exact moments of the held rows, unless that has been done."""
    if not reading.tally.unmeasured:
        return reading
    question = reading.question
    tally = partial(Tally.of, columns=question.columns, factor_width=question.factor_width)
    moments = Tally.total(parallel_map(tally, reading.held), question.columns).moments
    return replace(reading, tally=replace(reading.tally, moments=moments, unmeasured=0.0))


def _runs(held: Sequence[Rows]) -> Sequence[Rows]:
    """Cut a lone long leaf in two, so that two threads can share it."""
    if len(held) > 1 or (half := len(held[0]) // 2) < _SHORTEST_RUN:
        return held
    rest = held[0].take(slice(half, None))
    return [held[0].take(slice(half)), replace(rest, number=-1 - rest.number)]


class _Reader:
    """Carries a `reading` through its stages, of a `total` of source rows if that is known.

    The `model` is that of the rows so far, or None if their fits cannot steer the read.
    """

    def __init__(self, first: Reading, terms: Terms, total: int | None) -> None:
        self._plan, self._terms, self._total = first.plan, terms, total
        self._tasks, self._turn = first.question.tasks, 0
        #: Whether a proof from this read is still likely, and whether all rows need measuring.
        self._may_prove, self._measures = True, not first.tally.unmeasured
        self._splitter: Splitter | None = None
        self._resplit: Split = []
        size = self._plan.sample(first.tally.count, len(first.labels), 1) * 2 // 5
        self.reading = first.with_sample(max(size, first.pilot_size))
        self.model = self._model() if len(first.labels) <= WIDEST else None
        if self._measures or self.model is None:
            self.reading, self._measures = _measured(self.reading), True
            self.model = self._model()
        else:
            # This sample's moments are what shows that no later rows can lower the rank.
            self.reading = replace(self.reading, tally=first.tally.sampled(self.reading.moments))

    @property
    def to_measure(self) -> ToMeasure | None:
        """Marks the rows of the next stage that have a new level, unless all need measuring."""
        is_needed = self._measures or self.model is None
        return None if is_needed else partial(Rows.has_other_level, labels=self.reading.labels)

    def split_held(self) -> Reading:
        """Split the rows that are held, around the fits of a sample and then of spaced rows."""
        unseen = 0.0
        if self.reading.tally.count > 8 * _SPACING * len(self.reading.drawn[0]):
            self._split_spaced(self._steering(unseen), _SPACING)
            unseen = 1 - 1 / _SPACING
        self._split_spaced(self._steering(unseen), 1)
        return self.reading

    def _split_spaced(self, steering: Steering, spacing: int) -> None:
        """Split every so many of the held rows, each standing for those beside it."""
        reading, count = self.reading, self.reading.tally.count
        is_last = self._plan.method is Method.IN_MEMORY
        splitter = steering.splitter(self._room(count, count, spacing == 1 and is_last), -spacing)

        def split(rows: Rows) -> Split:
            some = rows.take(slice(None, None, spacing))
            return splitter.chunk(
                replace(some, weights=some.weights * spacing) if spacing > 1 else rows
            )

        found = splitter.finalise(reduce(splitter.combine, ordered_map(split, _runs(reading.held))))
        summaries = {task: [one] for task, one in zip(self._tasks, found, strict=True)}
        self.reading = replace(reading, drawn=(), summaries=summaries, answers=self._answers)

    def next_stage(self) -> tuple[Aggregation[Rows, Any, Any], int]:
        """Fit the rows so far, and choose what to do with how many more of the source's rows."""
        tally, total, self._splitter = self.reading.tally, self._total, None
        done, usable = tally.source_rows, tally.count / tally.source_rows
        if self.model is None:
            self.reading, rows = (
                replace(self.reading, held=()),
                self._grown(done, _MOST_GROWTH * done),
            )
            size = min(self.reading.pilot_size, max(self._plan.held // 4, 4_000))
            return Mapped(partial(draw, rate=size / (rows * usable)), Listing()), rows - done
        if sum(map(len, self.reading.held)) > 4 * sum(map(len, self.reading.drawn)):
            self._split_spaced(self._steering(0.0), 1)
        steering = self._steering(1 - done / total if total else 1.0)
        rows = self._grown(done, _MOST_GROWTH * done)
        if self._may_prove and self._plan.question.has_radius:
            cheap = self._plan.cheap_band(len(self._tasks))
            shorter = self._grown(done, int(cheap / steering.share / usable))
            band = self._room(shorter * usable, (total or shorter) * usable, True).band
            share = steering.share
            if total and self._plan.method is Method.PASSES:
                # The last stage keeps the most rows. It starts from about half of them.
                share = max(share, share * sqrt(done / total) * total / shorter)
            self._may_prove = share * shorter * usable <= band
            rows = shorter if self._may_prove else rows
        self._turn += 1
        # A source of unknown length may end soon. If it goes on, the sample is thinned.
        likely = rows if total else min(rows, 2 * done)
        room = self._room(likely * usable, (total or rows) * usable, self._may_prove)
        self._splitter = steering.splitter(room, -_SPACING - self._turn)
        self._split_again(self._splitter)
        return self._splitter, rows - done

    def take(self, tally: Tally, state: Any) -> None:
        """Add the leaves of a stage."""
        reading, splitter = self.reading, self._splitter
        reading = replace(reading, tally=reading.tally.join(tally, reading.question.columns))
        if splitter:
            found = splitter.finalise(
                splitter.combine(self._resplit, state) if state else self._resplit
            )
            each = zip(self._tasks, found, strict=True)
            summaries = {task: [*reading.summaries.get(task, ()), one] for task, one in each}
            reading = replace(reading, summaries=summaries, answers=self._answers)
        elif state:
            reading = replace(reading, drawn=[*reading.drawn, Summary([Kept.join(state)])])
        self.reading, self._resplit = reading, []
        self.model = self._model()

    def _model(self) -> Model | None:
        reading, question = self.reading, self.reading.question
        labels = reading.labels[: -len(question.targets)]
        if not self._tasks or len(labels) > WIDEST or not reading.moments.has_factor:
            return None
        if (terms := self._terms(labels)) is None:
            return None
        coding = Coding(labels, terms[0])
        moments: Moments = reading.moments.select(coding.places[1:] - 1)
        coordinates = coordinates_of(moments, question.intercept)
        self._measures |= bool(coordinates.dependent) or coordinates.cancellation > _CANCELS
        if not 0 < len(self._tasks) <= self._plan.tasks_at_once(coordinates.rank):
            return None
        # Penalties are weighed against all rows. If those are not known, take twice as many.
        share = reading.tally.source_rows / self._total if self._total else 0.5
        share = 1.0 if reading.plan.method is Method.IN_MEMORY else share
        problem = replace(terms[1], lasso=terms[1].lasso * share, ridge=terms[1].ridge * share)
        return (
            Model(coding, problem, coordinates, reading.tally.count) if coordinates.rank else None
        )

    def _steering(self, unseen: float) -> Steering:
        """Fit every task to the rows so far."""
        reading, model = self.reading, self.model
        assert model

        def solve(task: Task) -> Descent:
            start = [reading.answers[task]] if reading.answers else []
            summaries, tolerance = [reading.summaries_of(task)], reading.question.tolerance
            return Descent(model, [task], summaries, tolerance, start=start, unseen=unseen)

        forecasts = [one.forecasts[0] for one in ordered_map(solve, self._tasks, ahead=1)]
        self._answers = {one.task: one.answer for one in forecasts}
        for one in forecasts if not reading.held else ():
            earlier = filter(None, (summary.tangents for summary in reading.summaries_of(one.task)))
            self._may_prove &= all(t.reach(one.answer) <= _HOPELESS * t.radius for t in earlier)
        return Steering(model, forecasts)

    def _split_again(self, splitter: Splitter) -> None:
        """Take the rows that are held, or were certain to be kept, into the next stage."""
        reading = self.reading
        if reading.held:
            splits = ordered_map(splitter.chunk, _runs(reading.held))
            self._resplit = reduce(splitter.combine, splits)
            self.reading = replace(reading, held=(), drawn=(), summaries={})
            return

        def split(rule: Rule) -> tuple[Summary, list[Summary]]:
            *earlier, last = reading.summaries_of(rule.task)[len(reading.drawn) :] or [nothing]
            return splitter.split_certain(rule, last), [*earlier, last.sampled()]

        nothing = Summary.of([reading.sample.rows.take(slice(0))])
        found = parallel_map(split, splitter.rules)
        self._resplit = [(rule, new) for rule, (new, _) in zip(splitter.rules, found, strict=True)]
        each = zip(self._tasks, found, strict=True)
        self.reading = replace(reading, summaries={task: old for task, (_, old) in each})

    def _room(self, rows: float, total: float, may_prove: bool) -> Room:
        assert self.model
        rank, tasks = self.model.coordinates.rank, len(self._tasks)
        return self._plan.room(rows, total, rank, tasks, may_prove)

    def _grown(self, done: int, wanted: int) -> int:
        """Return the source rows that will have been read after the next stage."""
        rows = min(max(wanted, _LEAST_GROWTH * done), _MOST_GROWTH * done)
        return self._total if self._total and self._total < _LAST_STRETCH * rows else rows
