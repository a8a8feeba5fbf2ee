"""Exact quantile fits of rows in memory, with no penalty or constraint.

A subsample gives a start. The rows near it make a band, and the others enter as one sum (Portnoy
and Koenker, 1997). The band is screened and solved, and its answer is that of all rows once no
summed row is on the wrong side. Each further quantile starts from its neighbour's answer, as in
Chernozhukov, Fernandez-Val and Melly (2022), moved as far as the subsample's answer moves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil, sqrt

import numpy as np

from streamcore.linalg.model_matrix import ALL
from streamcore.linalg.rows import Floats
from streamcore.linalg.systematic import stratified_draws
from streamcore.linalg.threads import parallel_map, thread_budget, threads_allowed
from streamcore.memory import spare_memory
from streamcore.regression.formulation import OUTLIER, ROUNDING, Sample, first_point
from streamcore.regression.loss import Loss
from streamcore.regression.optimize.interior import interior_point
from streamcore.regression.optimize.program import LossRows, Optimum, Program, summed_row
from streamcore.regression.optimize.screening import can_screen, kept_count, screen
from streamcore.regression.optimize.smoothing import Approximation, approximate

# The subsample: its share of the rows, its fewest, and its fewest for each coefficient.
_SHARE, _FEWEST, _PER_RANK = 1 / 25, 8_000, 100
# A band reaches so many standard deviations of its start's error.
_DEVIATIONS = 4.0
_ROUNDS, _CHAIN = 4, 12
# The most numbers, with its vectors, on which the interior point method is tried.
_INTERIOR_CELLS, _VECTORS = 4_000_000, 40
# Shares of the weight are read from about so many evenly spaced rows.
_SPACED = 20_000


@dataclass(frozen=True, eq=False)
class Tangents:
    """Rows that are not at hand, and cost ``cost - score . z``, for an (r,) `score`."""

    score: Floats
    cost: float


@dataclass(frozen=True, eq=False)
class QuantileFit:
    """A point z, its loss in the units of the sample, and its relative gap."""

    point: Floats
    loss: float
    gap: float


class QuantileSolver:
    """Fits of one target. A fit is None where so many rows are tied that a band is of no use."""

    def __init__(self, sample: Sample, lengths: Floats | None = None) -> None:
        """`lengths` are those of the rows' coordinates, if they are known."""
        self._sample, self._rank = sample, sample.coordinates.rank
        if lengths is None:
            lengths = np.sqrt(sample.matrix.quadratic_forms()) + 1e-100
        self.lengths = lengths
        cells = min(_INTERIOR_CELLS, max(spare_memory() / 32, _INTERIOR_CELLS / 20))
        self._most = cells / (sample.matrix.cells + _VECTORS)
        self._drawn = int(max(_SHARE * len(self.lengths), _FEWEST, _PER_RANK * self._rank))

    def solve_all(self, losses: Sequence[Loss]) -> list[QuantileFit | None]:
        """Fit some losses in chains of neighbours, which do not depend on the threads."""
        order = np.argsort([quantile_of(loss) for loss in losses])
        chains = np.array_split(order, min(ceil(len(order) / _CHAIN / 2) * 2, len(order)))
        with thread_budget(threads_allowed() if self._subsample else 1):
            found = parallel_map(
                lambda chain: self._solve_chain([losses[j] for j in chain]), chains
            )
        fits = dict(zip(order.tolist(), (fit for chain in found for fit in chain), strict=True))
        return [fits[j] for j in range(len(losses))]

    def solve(
        self, loss: Loss, near: Approximation, share: float = 1.0, tangents: Tangents | None = None
    ) -> QuantileFit | None:
        """Fit from a start, expecting to pass at most a `share` of the weight on either side."""
        sample, start = self._sample, near.point
        residuals = sample.target - sample.matrix.matvec(start)
        resolution = ROUNDING * float(np.linalg.norm(start) * (sample.weights @ self.lengths))
        resolution *= float(np.minimum(loss.above, loss.below))
        is_near = None
        if len(residuals) > _FEWEST and share < 0.2:
            scaled = residuals / near.lengths(sample.matrix, self.lengths)
            is_near = self._band(scaled, share) | self._is_rare
        solve, found = partial(self._solve_band, loss, residuals, tangents, resolution), None
        for _ in range(_ROUNDS):
            if is_near is None or is_near.mean() > 0.7 or not (found := solve(is_near)):
                break
            after = residuals - sample.matrix.matvec(found[0])
            wrong = ((after > 0) != (residuals > 0)) & ~is_near
            if found[2] < 1e-6 and not wrong.any():
                break
            is_close = 0 < np.count_nonzero(wrong) < np.count_nonzero(is_near)
            found, is_near = None, is_near | wrong if is_close else None
        if not found:
            if not (found := solve(None)):
                return None
            after = residuals - sample.matrix.matvec(found[0])
        step, gap, share_of_sum = found
        point, total = start + step, loss.total(after, sample.weights)
        if tangents:
            total += tangents.cost - float(tangents.score @ point)
        gap = gap / total + share_of_sum if total > 32 * resolution else 0.0
        return QuantileFit(point, max(total, 0.0), min(gap, 1.0))

    def _solve_chain(self, losses: Sequence[Loss]) -> list[QuantileFit | None]:
        """Fit rising quantiles, each from the last."""
        fits, subsample = list[QuantileFit | None](), self._subsample
        rough, before = np.zeros(self._rank), 0.0
        for loss in losses:
            tau, last = quantile_of(loss), fits[-1] if fits else None
            variance, share = min(tau - before if last else 1, tau * (1 - tau)), 1.0
            if subsample is None:
                is_close = last and variance < tau * (1 - tau) / 4
                point = last.point if last and is_close else first_point(self._sample, loss)
                start = Approximation(point, None)
            else:
                start = _approximate_fit(subsample, loss, rough if last else None)
                missed, rough = last.point - rough if last else 0, start.point
                start = replace(start, point=rough + missed)
                share = share_passed(self._rank, self._drawn, variance)
            fits.append(self.solve(loss, start, share))
            before = tau
        return fits

    @cached_property
    def _subsample(self) -> Sample | None:
        """Rows drawn half by weight and half by leverage, or None if all rows are few."""
        sample, weights = self._sample, self._sample.weights
        if len(weights) < 4 * self._drawn:
            return None
        importance = weights * (self.lengths**2 + max(self._rank, 1) / sample.coordinates.weight)
        index, times = np.unique(stratified_draws(importance, self._drawn), return_counts=True)
        return sample.take(index, times * (importance.sum() / self._drawn) / importance[index])

    @cached_property
    def _is_rare(self) -> np.ndarray:
        """The rows of highest leverage, which alone hold the fit in their directions."""
        usual = self._rank / self._sample.coordinates.weight
        return self.lengths > sqrt(usual * len(self.lengths) / self._drawn)

    def _band(self, scaled: Floats, share: float) -> np.ndarray:
        """Mark the rows whose scaled residual is within a share of the weight from zero."""
        step = len(scaled) // _SPACED + 1
        order = np.argsort(spaced := scaled[::step])
        spaced, edges = spaced[order], np.cumsum(self._sample.weights[::step][order])
        ends = np.append(0, edges)[[np.searchsorted(spaced, 0, side) for side in ("left", "right")]]
        places = np.searchsorted(edges, ends + np.array([-share, share]) * edges[-1])
        low, high = np.append(spaced, np.inf)[places]
        return (scaled >= (min(low, 0) if places[0] else -np.inf)) & (scaled <= max(high, 0))

    def _solve_band(
        self,
        loss: Loss,
        residuals: Floats,
        tangents: Tangents | None,
        resolution: float,
        is_near: np.ndarray | None,
    ) -> tuple[Floats, float, float] | None:
        """Return the step, its gap, and the share of the summed rows' cost that adds to the gap.

        They make one row, whose far kink keeps the program bounded. The share by which its
        multiplier falls short is the share of their cost that is not proved.
        """
        sample, identity = self._sample, np.eye(self._rank)
        kept = ALL if is_near is None else np.flatnonzero(is_near)
        weighted, outlier = loss.times(sample.weights[kept]), OUTLIER * sample.spread
        terms = [LossRows(sample.matrix.take(kept), identity, residuals[kept], weighted)]
        if tangents or is_near is not None:
            score = tangents.score if tangents else np.zeros(self._rank)
            if is_near is not None:
                psi = loss.derivative(residuals)
                psi *= sample.weights
                psi[kept] = 0
                score = score + sample.matrix.rmatvec(psi)
            some = slice(None, None, len(residuals) // _SPACED + 1)
            sizes = np.minimum(np.abs(residuals[some]), outlier)
            typical = max(np.average(sizes, weights=sample.weights[some]), 1e-6 * sample.spread)
            terms.append(summed_row(score, 2 * typical * sample.coordinates.weight, identity))
        optimum = self._minimise(
            Program(self._rank, tuple(terms), resolution=resolution, outlier=outlier),
            is_near is None,
        )
        if optimum is None:
            return None
        gap = optimum.objective - optimum.lower
        if len(terms) == 1:
            return optimum.point, gap, 0.0
        return optimum.point, gap, max(1 - (optimum.duals[1] / terms[1].loss.above).item(), 0.0)

    def _minimise(self, program: Program, is_last_resort: bool) -> Optimum | None:
        if can_screen(program) and ((optimum := screen(program)) or not is_last_resort):
            return optimum
        if len(program.terms[0].target) > self._most:
            return None
        optimum = interior_point(program, iterations=300 if is_last_resort else 80)
        return optimum if is_last_resort or optimum.lower > -np.inf else None


def share_passed(rank: int, rows: float, variance: float) -> float:
    """Bound the share of the weight between a fit and that of some rows, whose psi varies so."""
    return _DEVIATIONS * sqrt(rank / rows * (variance + rank / rows))


def quantile_of(loss: Loss) -> float:
    """Return the quantile whose optimum a loss with p = 1 has."""
    return loss.quantile or 0.5


def _approximate_fit(sample: Sample, loss: Loss, start: Floats | None) -> Approximation:
    start = first_point(sample, loss) if start is None else start
    rank, residuals = len(start), sample.target - sample.matrix.matvec(start)
    rows = LossRows(sample.matrix, np.eye(rank), residuals, loss.times(sample.weights))
    program = Program(rank, (rows,))
    found = approximate(program, kept_count(program) // 2) or Approximation(0 * start, None)
    return replace(found, point=start + found.point)
