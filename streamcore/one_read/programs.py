"""The two small programs of a reading, for each quantile.

The *bound* is the band's loss plus the tangents of all other rows, and lies under the true loss
everywhere. Within the regions of every stage it *is* the true loss, so an optimum there is exact.
The *estimate* corrects the tangents by the drawn rows, and shows where to go if there is none.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from math import sqrt

import numpy as np

from streamcore.design.labels import Label
from streamcore.design.rows import Rows, join_rows
from streamcore.linalg.model_matrix import ALL, ModelMatrix
from streamcore.linalg.rows import Floats, strips
from streamcore.linalg.stacked import StackedMatrix
from streamcore.linalg.threads import parallel_map
from streamcore.one_read.reading import Question, Reading, Stage
from streamcore.regression.coordinates import Coordinates, design_factor
from streamcore.regression.exact.prediction import move_covariance, shape_and_units
from streamcore.regression.exact.regions import Regions
from streamcore.regression.formulation import NearRows, Sample
from streamcore.regression.optimize.smoothing import Approximation
from streamcore.regression.problem import Solution
from streamcore.regression.quantiles import (
    QuantileFit,
    QuantileSolver,
    Tangents,
    quantile_of,
    share_passed,
)
from streamcore.regression.solve import sample_in

# Threads share rows in parts of about so many numbers, which fit in the shared cache.
_PART_CELLS = 900_000
# The share of the weight that a fit may pass on its way from the estimate to the bound.
_SHORT_WAY = 1e-3

#: The (n, r) coordinates of some rows, their (targets, n) targets, and their (n,) weights.
Encoded = tuple[ModelMatrix, Floats, Floats]


class Programs:
    """The programs of a reading's fits, in the `coordinates` of some of its encoded features."""

    def __init__(
        self, reading: Reading, features: Sequence[Label], coordinates: Coordinates
    ) -> None:
        self.reading, self._features, self._coordinates = reading, features, coordinates
        self._fits = reading.question.fits
        encode = partial(encode_rows, features, reading.question, coordinates)
        self._band = encode(reading.band)
        self._drawn = encode([drawn.weighted for drawn in reading.drawn])

    @cached_property
    def samples(self) -> list[Sample]:
        """For each target, the band and then the drawn rows, which together stand for all."""
        return samples_of(self._coordinates, [*self._band, *self._drawn])

    @cached_property
    def probability(self) -> Floats:
        """The probability that each of those rows had of being there."""
        drawn = [one.probability for one in self.reading.drawn]
        return np.concatenate([np.ones(self._band_rows), *drawn])

    def near(self, fit: int) -> NearRows:
        """Return the rows that a fit's standard errors come from."""
        return NearRows(self.samples[self._fits[fit][0]], self.probability)

    @cached_property
    def estimates(self) -> list[QuantileFit | None]:
        """The optimum of each fit's estimate, where it was found."""
        if not self.reading.stages:
            losses = self.reading.question.losses
            return [fit for solver in self._solvers for fit in solver.solve_all(losses)]
        solvers = self._solvers

        def solve(fit: int) -> QuantileFit | None:
            target, loss = self._fits[fit]
            start, tangents = Approximation(self._last_point(fit), None), self.tangents(fit)[0]
            return solvers[target].solve(loss, start, self._last_share(fit), tangents)

        return parallel_map(solve, range(len(self._fits)))

    def solutions(self) -> list[Solution | None]:
        """Return each fit's optimum on all rows, where this reading proves one."""
        estimates = self.estimates
        if self.reading.stages:
            solvers = self._band_solvers() if self._band else []
            estimates = parallel_map(partial(self._prove, solvers), range(len(estimates)))
        return [self._solution(j, one) if one else None for j, one in enumerate(estimates)]

    def tangents(self, fit: int) -> tuple[Tangents, Floats]:
        """Return the summed rows' tangents less what the drawn ones stand for, and their psi."""
        (target, loss), first = self._fits[fit], self._band_rows
        sample, summed = self.samples[target], self._summed(fit)
        each = [
            stage.splitter.psi(drawn.rows, fit) * self._psi_unit(stage, fit)
            for stage in self.reading.stages
            for drawn in stage.drawn
        ]
        psi = np.concatenate([np.zeros(first), *each])
        if not each:
            return summed, psi
        scores = psi[first:] * sample.weights[first:]
        score = StackedMatrix([matrix for matrix, _, _ in self._drawn]).rmatvec(scores)
        cost = float(scores @ sample.target[first:]) if loss.p == 1 else 0.0
        return Tangents(summed.score - score, summed.cost - cost), psi

    def regions(self, unseen: float) -> Regions | None:
        """Return regions around the estimates, for a table of which this share is yet to come."""
        if None in self.estimates:
            return None
        covariances = parallel_map(
            lambda fit: self._covariance(fit, unseen), range(len(self._fits))
        )
        shape, units = shape_and_units(covariances, self._coordinates.weight)
        coefficients = [
            self._coefficients(fit, one) for fit, one in enumerate(self.estimates) if one
        ]
        return self.reading.regions(np.array(coefficients), units, shape)

    def _prove(self, solvers: list[QuantileSolver], fit: int) -> QuantileFit | None:
        (target, loss), estimate = self._fits[fit], self.estimates[fit]
        if not (estimate and solvers and self._is_within_regions(fit, estimate)):
            return None
        in_band = self.samples[target].weights[: self._band_rows].sum()
        share = _SHORT_WAY * self._coordinates.weight / in_band
        start = Approximation(estimate.point, None)
        found = solvers[target].solve(loss, start, share, self._summed(fit))
        return found if found and self._is_within_regions(fit, found) else None

    def _is_within_regions(self, fit: int, found: QuantileFit) -> bool:
        beta = self._coefficients(fit, found)
        for stage in self.reading.stages:
            if (regions := stage.splitter.regions) is None:
                return False
            own = stage.splitter.labels[: len(regions.coordinates.center)]
            if not regions.reach(fit, self._place(beta, self._features, own)) < stage.radius:
                return False
        return True

    def _covariance(self, fit: int, unseen: float) -> Floats:
        """The scores of unseen rows move a fit, and so does the error of the drawn rows' part."""
        (target, loss), estimate = self._fits[fit], self.estimates[fit]
        assert estimate
        sample, rank, count = self.samples[target], self._coordinates.rank, self.reading.tally.count
        residuals, tau = sample.target - sample.matrix.matvec(estimate.point), quantile_of(loss)
        usual = sample.weights @ (sample.weights * self.probability) / sample.weights.sum()
        scatter = usual * (tau * (1 - tau) * unseen + 10 * rank / count) * np.eye(rank)
        if self.reading.drawn:
            jumps = (loss.derivative(residuals) - self.tangents(fit)[1]) / (loss.above + loss.below)
            variances = (sample.weights * jumps) ** 2 * (1 - self.probability)
            crossed = np.flatnonzero(variances > 1e-12 * sample.weights**2)
            scatter += sample.matrix.take(crossed).gram(variances[crossed])
        share = min(3 * rank * sqrt(tau * (1 - tau) / count), tau, 1 - tau)
        return move_covariance(sample, self._solvers[target].lengths, residuals, scatter, share)

    def _summed(self, fit: int) -> Tangents:
        """Put the sums of every stage into the coordinates. A level's are 0 before it is seen."""
        target, coordinates = self._fits[fit][0], self._coordinates
        sample, width = self.samples[target], len(self._features)
        labels = [*self._features, Label(self.reading.question.targets[target])]
        centre = np.append(coordinates.center, sample.shift)
        total, centred = 0.0, np.zeros(width + 1)
        for stage in self.reading.stages:
            if regions := stage.splitter.regions:
                sums, own = stage.sums[fit] * self._psi_unit(stage, fit), stage.splitter.labels
                origin = _by_label(regions.origin, own, labels)
                centred += _by_label(sums[1:], own, labels) + sums[0] * (origin - centre)
                total += sums[0]
        score = np.append([total] * coordinates.intercept, centred[:width]) @ coordinates.directions
        return Tangents(score, float(centred[width] / sample.scale))

    def _psi_unit(self, stage: Stage, fit: int) -> float:
        """Return the factor from a stage's psi to that of the sample's units."""
        (target, loss), regions = self._fits[fit], stage.splitter.regions
        return (regions.units[fit] / self.samples[target].scale) ** (loss.p - 1) if regions else 0

    def _last_point(self, fit: int) -> Floats:
        """Return the last stage's fit. The R factor has the same inner products as the rows."""
        splitter, sample = self.reading.stages[-1].splitter, self.samples[self._fits[fit][0]]
        assert splitter.regions
        beta, coordinates = splitter.regions.coefficients[fit], self._coordinates
        every, first = self.reading.features, int(coordinates.intercept)
        beta = self._place(beta, splitter.labels[: len(beta) - first], every)
        moments = self.reading.tally.moments_of(every)
        factor, gamma = design_factor(moments, coordinates.intercept), beta.copy()
        gamma[:first] += moments.mean @ beta[first:] - sample.shift
        own = self._place(np.arange(len(beta), dtype=float), every, self._features).astype(np.intp)
        return (factor @ gamma) @ (factor[:, own] @ coordinates.directions) / sample.scale

    def _last_share(self, fit: int) -> float:
        """Guess the share of the weight that a fit passes on its way from the last stage's."""
        regions = self.reading.stages[-1].splitter.regions
        assert regions
        seen = self.reading.tally.count * regions.coordinates.weight / self._coordinates.weight
        tau = quantile_of(self._fits[fit][1])
        return share_passed(self._coordinates.rank, seen, tau * (1 - tau))

    def _place(self, beta: Floats, own: Sequence[Label], wanted: Sequence[Label]) -> Floats:
        first = int(self._coordinates.intercept)
        return np.append(beta[:first], _by_label(beta[first:], own, wanted))

    def _coefficients(self, fit: int, found: QuantileFit) -> Floats:
        return self.samples[self._fits[fit][0]].coefficients(found.point)

    def _solution(self, fit: int, found: QuantileFit) -> Solution:
        own, loss = self._coordinates, found.loss * self.samples[self._fits[fit][0]].scale
        beta = self._coefficients(fit, found)
        return Solution.in_coordinates(own, beta, loss, found.gap)

    @cached_property
    def _solvers(self) -> list[QuantileSolver]:
        first = QuantileSolver(self.samples[0])
        return [first, *(QuantileSolver(sample, first.lengths) for sample in self.samples[1:])]

    def _band_solvers(self) -> list[QuantileSolver]:
        matrix, some = StackedMatrix([part[0] for part in self._band]), slice(self._band_rows)
        return [
            QuantileSolver(s.first(matrix), self._solvers[0].lengths[some]) for s in self.samples
        ]

    @property
    def _band_rows(self) -> int:
        return sum(map(len, self.reading.band))


def encode_rows(
    features: Sequence[Label], question: Question, coordinates: Coordinates, parts: Sequence[Rows]
) -> list[Encoded]:
    """Put rows into the coordinates of some features, in parts that suit a solver."""
    labels = [*features, *map(Label, question.targets)]

    def encode(some: list[Rows]) -> Encoded:
        rows = join_rows(some)
        own, targets = rows.encode(labels).matrix.take(ALL).split(len(features))
        return coordinates.transform_lazily(own), targets.copy(), rows.weights

    return parallel_map(encode, _regroup(parts, _PART_CELLS // max(len(question.columns), 8)))


def samples_of(coordinates: Coordinates, parts: Sequence[Encoded]) -> list[Sample]:
    """Return the sample of some encoded rows for each target."""
    matrices, targets, weights = zip(*parts, strict=True)
    matrix, joined = StackedMatrix(matrices), np.concatenate(weights)
    return [sample_in(coordinates, matrix, y, joined) for y in np.hstack(targets)]


def _regroup(parts: Sequence[Rows], length: int) -> list[list[Rows]]:
    """Cut long parts, and gather short ones."""
    groups: list[list[Rows]] = []
    for rows in (part.take(run) for part in parts for run in strips(len(part), 1, length)):
        if groups and sum(map(len, groups[-1])) + len(rows) < length // 2:
            groups[-1].append(rows)
        else:
            groups.append([rows])
    return groups


def _by_label(values: Floats, own: Sequence[Label], wanted: Sequence[Label]) -> Floats:
    """Return the values of the wanted labels, with 0 for any that is not among their own."""
    found = dict(zip(own, values.tolist(), strict=True))
    return np.array([found.get(label, 0.0) for label in wanted])
