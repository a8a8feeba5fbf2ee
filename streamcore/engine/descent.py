"""Descend from a sample's fit to the optimum on all rows, one set of summaries at a time.

Each set gives the two `programs`. The minimum of the estimate is the next centre, and the bound
proves how far any point whose loss is known can be from the optimum. The error falls by about
``sqrt(rank / sample)`` a pass, and for a quantile to zero once every row that changes its side is
kept. This departs from Portnoy and Koenker's preprocessing (1997) in sampling beyond the radius,
so that memory need not grow with the rows or the ties. The same steps serve every p.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from math import sqrt

import numpy as np

from streamcore.engine.crossing import NearestCrossings
from streamcore.engine.forecast import Forecast, Room, Steering
from streamcore.engine.programs import Band, Iterate, Programs, Step
from streamcore.engine.question import Answer, Model, Task
from streamcore.engine.splitting import narrowed
from streamcore.engine.summary import Summary
from streamcore.linalg.rows import Floats
from streamcore.regression.crossing import join_programs, non_crossing_constraints
from streamcore.regression.formulation import NearRows, constraint_tolerance, formulate
from streamcore.regression.optimize.program import Program
from streamcore.regression.problem import Solution
from streamcore.regression.rounding import EPSILON
from streamcore.regression.solve import read_solution

_CROSSINGS_PER_RANK = 40
# The most rows near a fit that its standard errors are read from.
_MOST_NEAR = 100_000
# A band of many times so many rows, and so many for each coefficient, is itself solved by passes.
_SHORT, _SHORT_PER_RANK = 1_000, 200
# That takes two passes or more, so a band of up to so many numbers is proved as one program.
_DIRECT_CELLS = 2_000_000
# The passes in a row that may bring nothing. Each failure among them doubles the sample.
_PATIENCE = 7
# The most passes over a long band alone. The last of them keeps all of it.
_TURNS = 4
# A step is held within so many standard deviations of its forecast, if it goes four times as far.
_TRUST = 3.0
# Those limits grow by the first factor after a step that gained what it promised, or else by this.
_GROWTH, _SLOW_GROWTH = 30.0, 2.0


class Descent:
    """The solver of one task, or of the quantiles of one target if they must not cross.

    It is made from the first summaries of each task, and may be given a `start` for each. One that
    is to steer a first read is told what share of the rows is `unseen`: all, if that is not known.
    """

    def __init__(
        self,
        model: Model,
        tasks: Sequence[Task],
        summaries: Sequence[Sequence[Summary]],
        tolerance: float,
        *,
        start: Sequence[Answer] = (),
        unseen: float | None = None,
    ) -> None:
        self.model, self.tasks, self._tolerance, self._unseen = model, tasks, tolerance, unseen
        summaries = self._shortened(summaries)
        bands = [Band.of(model, tasks[0], summaries[0])]
        self._sample = bands[0].sample
        bands += self._bands(tasks[1:], summaries[1:])
        self._active = [self._spaced_rows(band) for band in bands[1:]]
        bands = [band.completed() for band in bands]
        betas = [model.coefficients(start[j]) if start else None for j in range(len(tasks))]
        self._forms = [
            formulate(band.sample, model.problem_of(band.task), beta)
            for band, beta in zip(bands, betas, strict=True)
        ]
        joint, self._picks = join_programs([form.program for form in self._forms])
        self._lifts = [terms.lift for terms in joint.terms[: len(tasks)]]
        self._rest = replace(joint, terms=joint.terms[len(tasks) :])
        self._z = np.concatenate([form.start for form in self._forms])

        self._failures = self._idle = self._takes = 0
        self._went_back = -1
        #: The highest proved lower bound on the optimum.
        self._lower = 0.0
        #: The best feasible point whose loss is known, and the last one of any kind.
        self._best: Iterate | None = None
        self._last: Iterate | None = None
        #: The programs and the step that led to z, and any limits that the step was held within.
        self._before: tuple[Programs, Step] | None = None
        self._limits: Floats | None = None
        #: What the next split goes by.
        self.forecasts: list[Forecast] = []
        self._begin(bands)
        self._settle()

    @property
    def is_proved(self) -> bool:
        """Whether its best point is within the tolerance of the optimum."""
        return self._best is not None and self._is_done(self._best)

    @property
    def has_ended(self) -> bool:
        """Whether it is proved, or more passes bring nothing."""
        return self.is_proved or self._idle >= _PATIENCE

    @property
    def answers(self) -> list[Answer]:
        """The coefficients of each task: the proved ones, or else the next to try."""
        return self._answers(self._best.z if self._best and self.is_proved else self._z)

    def crossings(self) -> list[NearestCrossings]:
        """Return what the next pass must find out about each pair of neighbouring quantiles."""
        size = _CROSSINGS_PER_RANK * self.model.coordinates.rank
        pairs = pairwise(self._lifts)
        return [NearestCrossings(self.model, (high - low) @ self._z, size) for low, high in pairs]

    def take(
        self, summaries: Sequence[Sequence[Summary]], nearest: Sequence[Floats], is_last: bool
    ) -> None:
        """Take a pass around the `forecasts`, with the `nearest` rows of the `crossings`."""
        self._active = [
            np.hstack([replace(crossing, size=4 * crossing.size).choose(old), new])
            for crossing, old, new in zip(self.crossings(), self._active, nearest, strict=True)
        ]
        before, self._takes = self._best, self._takes + 1
        self._judge(self._programs(self._bands(self.tasks, self._shortened(summaries))), is_last)
        self._settle()
        if before and (best := self._best):
            gain = before.objective - best.objective
            gap, old = (min(one.gap, one.size) for one in (best, before))
            # Where no bound is known, the gap does not show how much is left to gain.
            least = max(self._goal(best), 1e-6 * gap * (gap < best.size))
            is_idle = gap > 0.7 * old and gain <= least
            self._idle = self._idle + 1 if is_idle else 0
        self._idle += self._best is None and self._takes > 2 * _PATIENCE

    def solutions(self) -> list[Solution]:
        """Return the best fits. If no point was measured, return estimates with no proof."""
        if (best := self._best or self._last) is None:
            each = zip(self._forms, self._picks, strict=True)
            found = [read_solution(form, pick @ self._z, 1.0) for form, pick in each]
            return [replace(one, is_measured=False) for one in found]
        gap = 0.0 if self._best else 1.0
        if self._best and not self._is_rounding(best):
            gap = float(np.clip(best.gap / best.objective, 0, 1))
        solutions = []
        for form, pick, loss in zip(self._forms, self._picks, best.losses, strict=True):
            with np.errstate(over="ignore"):
                total = float(loss * np.float64(self._sample.scale) ** form.problem.loss.p)
            solutions.append(read_solution(form, pick @ best.z, gap, max(total, 0.0)))
        return solutions

    @property
    def _short_size(self) -> int:
        """The number of rows that a long band is narrowed to."""
        return _SHORT_PER_RANK * self.model.coordinates.rank + _SHORT

    def _shortened(self, summaries: Sequence[Sequence[Summary]]) -> Sequence[Sequence[Summary]]:
        """Put a sample in the place of a long band, which is kept for `_settle`."""
        *earlier, last = summaries[0]
        self._summaries = summaries
        self._long: tuple[list[Summary], Summary] | None = None
        rank, size = self.model.coordinates.rank, self._short_size
        certain = sum(np.count_nonzero(one.probability >= 1) for one in last.kept)
        most = max(3 * size, _DIRECT_CELLS // rank if self._unseen is None else 0)
        if summaries[1:] or not last.rule or certain <= most:
            return summaries
        self._long = [*earlier, last.sampled()], last
        return [[*self._long[0], narrowed(last, size)]]

    def _settle(self) -> None:
        """Make passes over a long band alone, for as long as the fit stays where that holds."""
        if not self._long or self._unseen is not None:
            return
        (others, band), self._long = self._long, None
        tangents = [one.tangents for one in others if one.tangents and one.tangents.mass]
        size, count = self._short_size, self.model.count
        for turn in range(1, _TURNS + 1):
            if self.is_proved or any(t.reach(self.answers[0]) > 1.1 * t.radius for t in tangents):
                break
            room = Room(rows=count, sample=size, band=2 * size << turn, most=len(band))
            splitter = Steering(self.model, self.forecasts).splitter(room, turn)
            near = splitter.split_certain(splitter.rules[0], band) if turn < _TURNS else None
            self._begin(
                self._bands(
                    self.tasks, [[*others, near] if near is not None else [*others[:-1], band]]
                )
            )

    def _begin(self, bands: Sequence[Band]) -> None:
        """Solve the first summaries. Their tangents may be of a far centre, and then mislead."""
        programs, step = self._programs(bands), None
        with np.errstate(over="ignore", invalid="ignore"):
            if all(np.isfinite(band.score @ band.score) for band in bands):
                step = programs.minimise_estimate()
        is_linear = self.tasks[0].loss.is_piecewise_linear
        if step is None or (step.runs_away if is_linear else _adds_variance(programs, step)):
            plain = self._programs([band.without_tangents() for band in bands])
            step = plain.minimise_estimate()
            if is_linear and programs.rest.feasible(0 * step.dz) and step.dz.any():
                moves = plain.moves(step)
                step = programs.minimise_estimate(2 * np.maximum(moves, moves.mean()))
            else:
                programs = plain
        # Quantiles that must not cross are judged only where a pass has tried all rows.
        self._prove(programs, step, None, is_last=False)
        self._move(programs, step)

    def _judge(self, programs: Programs, is_last: bool) -> None:
        """Judge z by its loss on all rows, and go on from it, or again from the point before."""
        origin, best = np.zeros(len(self._z)), self._best
        here = programs.iterate(origin, self._answers(self._z), self._tolerance)
        self._last, objective = here or self._last, here.objective if here else np.inf
        if best and self._before and objective > best.objective * (1 + 1e-12) + self._goal(best):
            self._go_back(objective - best.objective)
        elif here is None:
            self._begin(programs.bands)
        elif not all(len(band.psi) for band in programs.bands):
            self._failures += 1
            self.forecasts = [one.doubted(self._failures) for one in self.forecasts]
        else:
            here = here if programs.rest.feasible(origin) else None
            self._best = self._with_gap(here, np.inf) if here else best
            if self._limits is not None and best and self._before:
                is_as_predicted = best.objective - objective > 0.8 * self._before[1].decrease
                self._limits = self._limits * (_GROWTH if is_as_predicted else _SLOW_GROWTH)
            if not self.is_proved:
                self._prove(programs, step := programs.minimise_estimate(), here, is_last)
                self._move(programs, self._trusted(programs, step) if here else step)

    def _go_back(self, rise: float) -> None:
        """After a sample has misled, take a shorter step, or none if that has failed too."""
        assert self._before
        (programs, step), self._failures = self._before, self._failures + 1
        self._z, moves = programs.z, programs.moves(step)
        if self._went_back == self._takes - 1 or not step.decrease > 0:
            self._move(programs, replace(step, dz=0 * step.dz))
        else:
            # The loss rises as the power p of a step that is far too long.
            ratio = (step.decrease / rise) ** (1 / self.tasks[0].loss.p)
            share = float(np.clip(ratio, 1e-6, 0.25))
            least = np.median(moves) / 4 * self.tasks[0].loss.is_piecewise_linear
            self._limits = np.maximum(moves * share, least) + 1e-100
            self._move(programs, programs.minimise_estimate(self._limits))
        self._went_back = self._takes

    def _trusted(self, programs: Programs, step: Step) -> Step:
        """Hold a step within a few of the errors that were forecast for the point it leaves."""
        variances = [
            one.covariance.diagonal() for one in self.forecasts if one.covariance is not None
        ]
        if self.is_proved or not variances:
            return step
        limits = _TRUST * np.sqrt(np.concatenate(variances)) / self._sample.scale
        if self._limits is not None:
            limits = np.maximum(limits, self._limits)
        self._limits = limits if (programs.moves(step) > 4 * limits).any() else None
        return step if self._limits is None else programs.minimise_estimate(limits)

    def _prove(self, programs: Programs, step: Step, here: Iterate | None, is_last: bool) -> None:
        """Raise the lower bound. The point after the step is the best if its loss is known."""
        there = None
        if len(self.tasks) == 1 and programs.rest.feasible(step.dz):
            there = programs.iterate(step.dz, self._answers(self._z + step.dz), self._tolerance)
        if not (known := [one for one in (there, here) if one]):
            return
        one, depth = min(known, key=lambda one: one.gap), programs.depth(step)
        goal = self._goal(one)
        if one.gap + depth > goal and (there or is_last or step.decrease < goal):
            depth = min(depth, programs.depth(programs.minimise_bound()))
        self._lower = max(self._lower, one.objective - (one.gap + depth))
        self._best = self._with_gap(one, depth)

    def _move(self, programs: Programs, step: Step) -> None:
        """Go to the minimum of the estimate, unless the fit is proved, and forecast from there."""
        if self.is_proved and self._unseen is None:
            return
        is_feasible = programs.rest.feasible(0 * step.dz)
        self._before = (programs, step) if is_feasible and self._unseen is None else None
        self._z, self.forecasts = self._z + step.dz, []
        each = zip(programs.bands, self._lifts, programs.residuals, step.psi, strict=True)
        for (band, lift, residuals, psi), beta in zip(each, self._betas(self._z), strict=True):
            after = residuals - band.sample.matrix.matvec(lift @ step.dz)
            forecast = Forecast.of(band, beta, after, psi, self._scatter_to_come(band, psi))
            self.forecasts.append(forecast.doubted(self._failures))

    def near(self, task: Task) -> NearRows:
        """Return the rows that a task's standard errors can come from."""
        summaries = [one.thinned(_MOST_NEAR) for one in self._summaries[self.tasks.index(task)]]
        band = Band.of(self.model, task, summaries)
        return NearRows(band.sample, band.probability)

    def _scatter_to_come(self, band: Band, psi: Floats) -> Floats:
        """Return the variance of the scores that are unseen, in units of the jump of psi.

        If their number is unknown, so is how much a penalty will weigh beside them.
        """
        rank, tau, weights = self.model.coordinates.rank, band.task.loss.tau, band.sample.weights
        variance = tau * (1 - tau) * (self._unseen or 0) + 10 * rank / self.model.count
        scatter = float(weights @ band.weights / weights.sum()) * variance * np.eye(rank)
        if self._unseen == 1 and (self.model.problem.lasso or self.model.problem.ridge):
            pull = band.sample.matrix.rmatvec(weights * psi - (weights - band.weights) * band.psi)
            pull = (pull + band.score) / (band.task.loss.above + band.task.loss.below)
            scatter += np.outer(pull, pull) / 8 * band.task.loss.is_piecewise_linear
        return scatter

    def _bands(self, tasks: Sequence[Task], summaries: Sequence[Sequence[Summary]]) -> list[Band]:
        each = zip(tasks, summaries, strict=True)
        return [Band.of(self.model, task, own, self._sample) for task, own in each]

    def _programs(self, bands: Sequence[Band]) -> Programs:
        tolerance = constraint_tolerance(self._sample)
        crossing = non_crossing_constraints(self._lifts, self._active, tolerance)
        rest: Program = replace(self._rest, constraints=(*self._rest.constraints, *crossing))
        return Programs(bands, self._lifts, rest, self._z)

    def _spaced_rows(self, band: Band) -> Floats:
        """Return the (r, m) coordinates of the rows that first hold two quantiles apart."""
        size = 4 * _CROSSINGS_PER_RANK * self.model.coordinates.rank
        longest = np.argsort(-band.sample.matrix.lengths, kind="stable")[:size]
        return band.sample.matrix.toarray(np.sort(longest)).T

    def _betas(self, z: Floats) -> list[Floats]:
        each = zip(self._forms, self._picks, strict=True)
        return [form.coefficients(pick @ z) for form, pick in each]

    def _answers(self, z: Floats) -> list[Answer]:
        return list(map(self.model.answer, self._betas(z)))

    def _with_gap(self, iterate: Iterate, depth: float) -> Iterate:
        """Give a point the lower of its own gap and that from an earlier bound."""
        earlier = iterate.objective - self._lower + 64 * EPSILON * iterate.objective
        return replace(iterate, gap=max(min(iterate.gap + depth, earlier), 0.0))

    def _goal(self, iterate: Iterate) -> float:
        """Coordinates that cancel can prove no more than their rounding."""
        tolerance = max(self._tolerance / 2, EPSILON * self.model.coordinates.cancellation)
        return max(tolerance * iterate.size, 4 * self._rest.resolution)

    def _is_done(self, iterate: Iterate) -> bool:
        return iterate.gap <= self._goal(iterate) or self._is_rounding(iterate)

    def _is_rounding(self, iterate: Iterate) -> bool:
        """Tell whether the fit is perfect. Its coefficients may be far larger than the start's."""
        loss, coordinates = self.tasks[0].loss, self.model.coordinates
        fitted = max(np.linalg.norm(np.abs(lift) @ np.abs(iterate.z)) for lift in self._lifts)
        fitted *= sqrt(coordinates.rank / coordinates.weight)
        rounding = (
            min(loss.above, loss.below) * coordinates.weight * (4 * EPSILON * fitted) ** loss.p
        )
        return bool(iterate.objective <= max(self._rest.resolution, rounding) * 32**loss.p)


def _adds_variance(programs: Programs, step: Step) -> bool:
    """Tell whether the tangents of a smooth loss are too unlike those after a step to help it."""
    change = own = 0.0
    for band, psi in zip(programs.bands, step.psi, strict=True):
        if band.tangents:
            scales = (band.sample.weights - band.weights) * band.sample.matrix.lengths
            change += float(np.linalg.norm(scales * (psi - band.psi)))
            own += float(np.linalg.norm(scales * psi))
    return not change <= 0.7 * own
