"""Solve a quantile fit from the bands of its segments, and prove it.

The *bound* is the loss of the loaded rings and of the segments that are whole, plus the tangents of
all other rows. It lies under the true loss everywhere. If its optimum is within the loaded radius
of every segment, no summed row has changed its side, so that optimum is exact. The *estimate*
corrects the tangents by the samples, and shows where the optimum is if it has left the bands.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from math import sqrt

import numpy as np

from streamcore.linalg.model_matrix import ALL
from streamcore.linalg.rows import Floats
from streamcore.linalg.systematic import uniform_sequence
from streamcore.linalg.threads import parallel_map
from streamcore.one_read.programs import samples_of
from streamcore.one_read.splitting import Drawn
from streamcore.regression.formulation import OUTLIER, NearRows, Sample, formulate
from streamcore.regression.optimize.screening import minimise_bounded
from streamcore.regression.optimize.smoothing import Approximation
from streamcore.regression.problem import Problem, Solution
from streamcore.regression.quantiles import QuantileSolver, Tangents, quantile_of, share_passed
from streamcore.regression.solve import read_solution
from streamcore.tracking.splitting import share_crossed, tangents
from streamcore.tracking.union import Union

#: For each segment that has a band, its last ring to load.
Levels = dict[int, int]

# The rings beyond those that are needed are thinned to about so many rows.
_OUTER_ROWS = 150_000
# After an estimate, rings are loaded for this much more than its reach.
_SLACK = 1.25
# The solver starts from this multiple of the rows that a fit should pass. Fewer may not hold it.
_PASSED = 2.5


@dataclass(frozen=True, eq=False)
class Outcome:
    """A fit's optimum if it `is_proved`, and otherwise any estimate of it."""

    solution: Solution | None
    is_proved: bool = False


class BandedFit:
    """One of the fits of a union's question. At most `room` rows of its bands may be held."""

    def __init__(self, union: Union, fit: int, problem: Problem, room: int) -> None:
        self._union, self._problem, self._room = union, problem, room
        self._target, self._rank = union.question.fits[fit][0], union.coordinates.rank
        self._bands = {
            number: segment.bands[fit]
            for number, segment in enumerate(union.segments)
            if segment.rows is None
        }

    def solve(self, start: Floats, changed: float, tolerance: float) -> Outcome:
        """Solve from the last coefficients, since which a share of the rows has `changed`."""
        count, loss = self._union.metric.tally.count, self._problem.loss
        tau, further = quantile_of(loss), share_crossed(self._rank, count, loss) * sqrt(changed)
        passed = _PASSED * share_passed(self._rank, count, tau * (1 - tau) * changed)
        levels = self._levels(start, further=further)
        if found := self._prove(start, levels, passed, tolerance):
            return Outcome(found, True)
        estimate = self._estimate(start, levels)
        if estimate is None or max(self.used(estimate.coefficients).values(), default=0) > 1.1:
            return Outcome(estimate)
        start, tried = estimate.coefficients, levels
        for slack in (_SLACK, np.inf):
            levels = self._levels(start, slack, further / 2)
            if levels != tried and (found := self._prove(start, levels, passed, tolerance)):
                return Outcome(found, True)
            tried = levels
        return Outcome(estimate)

    def used(self, beta: Floats) -> dict[int, float]:
        """Return the share of each band's radius that some coefficients take up."""
        each = self._reaches(beta).items()
        return {n: reach / max(self._bands[n].radii[-1], reach / 1e6, 1e-300) for n, reach in each}

    def near(self, beta: Floats) -> NearRows:
        """Return rows that stand for all, most of them near some coefficients."""
        union, levels = self._union, self._within_room(self._levels(beta, further=0.02))
        drawn = list(chain(*self._inner(levels), *self._outer(levels).values()))
        held = sum(len(weights) for _, _, weights in union.whole)
        probability = np.concatenate([np.ones(held), *(one.probability for one in drawn)])
        return NearRows(self._sample(drawn), probability, self._spread)

    @cached_property
    def _spread(self) -> Floats:
        union = self._union
        each = (union.lift(n, segment.squares_factor) for n, segment in enumerate(union.segments))
        return sum((rows.T @ rows for rows in each), np.zeros((self._rank, self._rank)))

    def _reaches(self, beta: Floats) -> dict[int, float]:
        union, full = self._union, self._union.full(beta)
        return {
            number: union.segments[number].metric.reach(band.centre, full[union.places[number]])
            for number, band in self._bands.items()
        }

    def _levels(self, beta: Floats, slack: float = 1.0, further: float = 0.0) -> Levels:
        """Choose the rings that cover a multiple of the reach, and a further share of the rows."""
        each = ((n, self._bands[n], reach + 1e-300) for n, reach in self._reaches(beta).items())
        return {n: min(b.level(slack * reach, further), len(b.rings) - 1) for n, b, reach in each}

    def _count(self, levels: Levels) -> int:
        return sum(r.count for n, last in levels.items() for r in self._bands[n].rings[: last + 1])

    def _within_room(self, levels: Levels) -> Levels:
        """Leave out the outer rings, or even all, until the others fit."""
        while self._count(levels) > self._room:
            levels = {number: max(last - 1, -1) for number, last in levels.items()}
        return levels

    def _inner(self, levels: Levels) -> list[list[Drawn]]:
        return parallel_map(
            lambda n: [ring.load() for ring in self._bands[n].rings[: levels[n] + 1]], levels
        )

    def _outer(self, levels: Levels) -> dict[int, list[Drawn]]:
        """Return, for each segment, a sample of the rows beyond its loaded rings."""
        rings = {n: self._bands[n].rings[last + 1 :] for n, last in levels.items()}
        most = min(_OUTER_ROWS, self._room / 4 + 1_000)
        of_rings = most / max(sum(ring.count for own in rings.values() for ring in own), 1)
        of_samples = max(most, self._room / 4) / max(
            sum(band.sample.count for band in self._bands.values()), 1
        )

        def load(number: int) -> list[Drawn]:
            thinned = [_thin(ring.load(), of_rings, number) for ring in rings[number]]
            return [*thinned, _thin(self._bands[number].sample.load(), of_samples, number)]

        return dict(zip(levels, parallel_map(load, levels), strict=True))

    def _prove(
        self, start: Floats, levels: Levels, passed: float, tolerance: float
    ) -> Solution | None:
        if self._count(levels) > self._room:
            return None
        drawn = list(chain(*self._inner(levels)))
        sums = {number: self._bands[number].beyond[last] for number, last in levels.items()}
        found = self._minimise(drawn, sums, start, passed)
        if found is None or found.gap > tolerance / 2:
            return None
        reaches = self._reaches(found.coefficients)
        holds = all(reaches[n] < self._bands[n].radii[last] for n, last in levels.items())
        return found if holds else None

    def _estimate(self, start: Floats, levels: Levels) -> Solution | None:
        union, levels = self._union, self._within_room(levels)
        outer, sums = self._outer(levels), {}
        for number, band in self._bands.items():
            metric, loss = union.segments[number].metric, self._problem.loss
            sums[number] = band.beyond[max(levels[number], 0)].copy()
            if levels[number] < 0:
                first = band.rings[0].load().weighted
                sums[number] += tangents(metric, first, self._target, loss, band.centre)
            for one in (one for one in outer[number] if len(one.rows)):
                sums[number] -= tangents(metric, one.weighted, self._target, loss, band.centre)
        drawn = list(chain(*self._inner(levels), *outer.values()))
        found = self._minimise(drawn, sums, start, 0.05)
        if found is None or found.gap > 1e-3 or not found.loss:
            # After a huge move the tangents are no guide, and the samples alone do better.
            found = self._minimise(drawn, {}, start, 1.0)
        return found and replace(found, gap=1.0, is_measured=False)

    def _sample(self, drawn: list[Drawn]) -> Sample:
        union = self._union
        parts = [*union.whole, *union.encode([one.weighted for one in drawn])]
        own = [(matrix, y[self._target][None], weights) for matrix, y, weights in parts]
        return samples_of(union.coordinates, own)[0]

    def _minimise(
        self, drawn: list[Drawn], sums: dict[int, Floats], start: Floats, passed: float
    ) -> Solution | None:
        """Minimise the loss of the whole segments and of some more rows, plus some tangents.

        The fit is expected to pass a share `passed` of all the weight on its way from the start.
        """
        union, problem, coordinates = self._union, self._problem, self._union.coordinates
        if not (union.whole or any(len(one.rows) for one in drawn)):
            return None
        sample, full = self._sample(drawn), union.full(start)
        point, cost = sample.point(start), 0.0
        for number, own in sums.items():
            move = full[union.places[number]] - self._bands[number].centre
            cost += own[0] - own[1:] @ union.segments[number].metric.gamma(move)
        score = union.lift_sum({number: own[1:] for number, own in sums.items()})
        summed = Tangents(score, float(cost / sample.scale + score @ point))
        if problem.ridge or problem.lasso or problem.constraints:
            return _minimise_restricted(sample, problem, point, summed)
        share = passed * coordinates.weight / sample.weights.sum()
        solver, near = QuantileSolver(sample), Approximation(point, None)
        if not (found := solver.solve(problem.loss, near, share, summed if sums else None)):
            return None
        beta = sample.coefficients(found.point)
        return Solution.in_coordinates(coordinates, beta, found.loss * sample.scale, found.gap)


def _minimise_restricted(
    sample: Sample, problem: Problem, point: Floats, summed: Tangents
) -> Solution:
    """Do as a `QuantileSolver` does, for a problem with penalties or constraints."""
    form = formulate(replace(sample, matrix=sample.matrix.take(ALL)), problem)
    data = form.program.terms[0]
    start = np.asarray(np.linalg.lstsq(data.lift, point)[0], float)
    program = replace(form.program.shift(start), linear=-summed.score @ data.lift)
    weight = sample.coordinates.weight
    at_start = (
        float(data.loss.value(data.residuals(start)).sum()) + summed.cost - summed.score @ point
    )
    most = 2 * np.clip(at_start, 1e-6 * sample.spread * weight, OUTLIER * sample.spread * weight)
    optimum = minimise_bounded(program, float(most))
    z, gap = start + optimum.point, program.gap(optimum.point, optimum.duals)
    loss = data.loss.value(data.residuals(z)).sum() + summed.cost - summed.score @ data.lift @ z
    found = read_solution(form, z, 0.0, max(float(loss) * sample.scale, 0.0))
    relative = gap * sample.scale / found.objective if found.objective else 1.0
    return replace(found, gap=min(found.gap + relative, 1.0))


def _thin(drawn: Drawn, share: float, seed: int) -> Drawn:
    """Keep about a share of some rows, unless they are very few."""
    if share >= 1 or len(drawn.rows) < 10:
        return drawn
    keys = (uniform_sequence(len(drawn.rows)) + 0.618034 * seed) % 1
    kept = np.flatnonzero(keys < share)
    return Drawn(drawn.rows.take(kept), drawn.probability[kept] * share)
