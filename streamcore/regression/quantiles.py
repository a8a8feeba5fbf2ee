"""Exact quantile fits of rows in memory, with no penalty or constraint.

A subsample gives a start. The rows near it make a band, and the others enter as one sum (Portnoy
and Koenker, 1997). The band is screened and solved, and its answer is that of all rows once no
summed row is on the wrong side. Each further quantile starts from its neighbour's answer, as in
Chernozhukov, Fernandez-Val and Melly (2022), moved as far as the subsample's answer moves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise
from math import ceil, sqrt

import numpy as np

from streamcore.linalg.model_matrix import ALL, ModelMatrix
from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.stacked import StackedMatrix
from streamcore.linalg.systematic import uniform_sequence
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
# From so many rows on a chain shares one band, which reaches this much further than one fit's.
_SHARED_FROM, _SHARED_WIDTH = 200_000, 1.3
# The most numbers, with its vectors, on which the interior point method is tried.
_INTERIOR_CELLS, _VECTORS = 4_000_000, 40
# Shares of the weight are read from about so many evenly spaced rows.
_SPACED = 10_000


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


@dataclass(frozen=True, eq=False)
class _Part:
    """A run of rows that stays in the shared cache from one product to the next."""

    matrix: ModelMatrix
    run: slice


class QuantileSolver:
    """Fits of one target. A fit is None where so many rows are tied that a band is of no use."""

    def __init__(self, sample: Sample, lengths: Floats | None = None) -> None:
        """`lengths` are those of the rows' coordinates, if they are known."""
        self._sample, self._rank = sample, sample.coordinates.rank
        matrices = (
            sample.matrix.parts if isinstance(sample.matrix, StackedMatrix) else [sample.matrix]
        )
        edges = pairwise(accumulate((matrix.shape[0] for matrix in matrices), initial=0))
        self._parts = [
            _Part(matrix, slice(*ends)) for matrix, ends in zip(matrices, edges, strict=True)
        ]
        if lengths is None:
            lengths = np.concatenate(parallel_map(lambda matrix: matrix.rough_lengths(), matrices))
        self.lengths = lengths
        cells = min(_INTERIOR_CELLS, max(spare_memory() / 32, _INTERIOR_CELLS / 20))
        self._most = cells / (sample.matrix.cells + _VECTORS)
        self._drawn = int(max(_SHARE * len(lengths), _FEWEST, _PER_RANK * self._rank))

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
        sample, start, found = self._sample, near.point, None
        residuals, is_near = np.empty(len(self.lengths)), np.ones(len(self.lengths), bool)
        resolution = ROUNDING * float(np.linalg.norm(start) * self._total_length)
        resolution *= float(np.minimum(loss.above, loss.below))
        solve = partial(self._solve_band, loss, residuals, is_near, tangents, resolution)
        is_banded = len(residuals) > _FEWEST and share < 0.3
        limits = self._limits(near, share) if is_banded else None

        def split(is_first: bool, part: _Part) -> tuple[ModelMatrix, Floats]:
            """Return a part's rows in the band, and the score of its others."""
            own, mask = residuals[part.run], is_near[part.run]
            if is_first:
                np.subtract(sample.target[part.run], part.matrix.matvec(start), out=own)
            if is_first and limits:
                lengths = self.lengths[part.run]
                scaled = own / near.lengths(part.matrix, lengths)
                mask[:] = (scaled >= limits[0]) & (scaled <= limits[1]) | (lengths > self._rare)
            if mask.all():
                return part.matrix.take(ALL), np.zeros(self._rank)
            psi = loss.derivative(own)
            psi *= sample.weights[part.run]
            psi[kept := np.flatnonzero(mask)] = 0
            return part.matrix.take(kept), part.matrix.rmatvec(psi)

        def check(step: Floats, part: _Part) -> tuple[float, int]:
            """Return a part's loss, and how many rows are on the wrong side and join the band."""
            after = residuals[part.run] - part.matrix.matvec(step)
            wrong = ((after > 0) != (residuals[part.run] > 0)) & ~is_near[part.run]
            is_near[part.run] |= wrong
            return loss.total(after, sample.weights[part.run]), int(np.count_nonzero(wrong))

        for turn in range(_ROUNDS + 1):
            found = solve(parallel_map(partial(split, not turn), self._parts))
            is_whole, kept, wrong = is_near.all(), np.count_nonzero(is_near), 0
            if found:
                total, wrong = np.sum(parallel_map(partial(check, found[0]), self._parts), axis=0)
            if is_whole or (found and not wrong and found[2] < 1e-6):
                break
            if not 0 < wrong < kept or turn == _ROUNDS - 1:
                is_near[:] = True
        if not found:
            return None
        point, gap, share_of_sum = start + found[0], found[1], found[2]
        if tangents:
            total += tangents.cost - tangents.score @ point
        gap = gap / total + share_of_sum if total > 32 * resolution else 0.0
        return QuantileFit(point, max(float(total), 0.0), min(float(gap), 1.0))

    def _solve_chain(self, losses: Sequence[Loss]) -> list[QuantileFit | None]:
        """Fit rising quantiles, each from the last."""
        fits, subsample = list[QuantileFit | None](), self._subsample
        shared = self._shared_band(losses[0], losses[-1]) if len(losses) > 3 else None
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
            fits.append((shared or self).solve(loss, start, share))
            before = tau
        if shared is None:
            return fits
        return [
            fit if holds else self._solve_chain([loss])[0]
            for loss, fit, holds in zip(losses, fits, self._keep_sides(shared, fits), strict=True)
        ]

    def _shared_band(self, lowest: Loss, highest: Loss) -> "_SharedBand | None":
        """Set aside the rows that lie well under or over all the fits of a chain, if most do."""
        if self._subsample is None or len(self.lengths) < _SHARED_FROM:
            return None
        sample, sides, ends = self._sample, np.zeros(len(self.lengths), np.int8), []
        for side, loss in enumerate((lowest, highest)):
            near, tau = _approximate_fit(self._subsample, loss, None), quantile_of(loss)
            share = _SHARED_WIDTH * share_passed(self._rank, self._drawn, tau * (1 - tau))
            ends.append((near, self._limits(near, share)[side]))

        def split(part: _Part) -> Floats:
            """Return the sums of ``w [a, y]`` over a part's rows under, and over."""
            target, lengths = sample.target[part.run], self.lengths[part.run]
            low, high = (
                target - part.matrix.matvec(near.point) - limit * near.lengths(part.matrix, lengths)
                for near, limit in ends
            )
            is_aside = np.array([(low < 0) & (high < 0), (low > 0) & (high > 0)])
            is_aside &= lengths <= self._rare
            sides[part.run] = is_aside[1].astype(np.int8) - is_aside[0]
            weights = is_aside * sample.weights[part.run]
            return np.column_stack([part.matrix.rmatvec(weights), weights @ target])

        sums, kept = np.sum(list(map(split, self._parts)), axis=0), np.flatnonzero(sides == 0)
        if not 0 < len(kept) < len(sides) / 3:
            return None
        solver = QuantileSolver(sample.take(kept, np.ones(len(kept))), self.lengths[kept])
        return _SharedBand(solver, sides, sums, sample.weights[kept].sum() / sample.weights.sum())

    def _keep_sides(self, band: "_SharedBand", fits: list[QuantileFit | None]) -> np.ndarray:
        """Mark the fits at which every row outside a band is on the side that it was summed on."""
        points = np.array([fit.point if fit else np.zeros(self._rank) for fit in fits])
        holds = np.array([fit is not None and fit.gap < 1e-10 for fit in fits])
        for part in self._parts:
            residuals = self._sample.target[part.run] - part.matrix.matvec(points)
            residuals *= band.sides[part.run]
            holds &= residuals.min(axis=1) >= 0
        return holds

    @cached_property
    def _subsample(self) -> Sample | None:
        """Evenly spaced rows and all rare ones, or None if all rows are few."""
        sample, weights = self._sample, self._sample.weights
        if len(weights) < 4 * self._drawn:
            return None
        is_rare, spaced = self.lengths > self._rare, _spaced(len(weights), self._drawn)
        factors = is_rare.astype(float)
        factors[spaced[~is_rare[spaced]]] = len(weights) / len(spaced)
        index = np.flatnonzero(factors)
        return sample.take(index, factors[index])

    @cached_property
    def _spaced_rows(self) -> tuple[Sample, Floats]:
        """Evenly spaced rows, which show shares of the weight, and their lengths."""
        index = _spaced(len(self.lengths), _SPACED)
        return self._sample.take(index, np.ones(len(index))), self.lengths[index]

    @cached_property
    def _total_length(self) -> float:
        return float(self._sample.weights @ self.lengths)

    @cached_property
    def _rare(self) -> float:
        """The length beyond which a row is one of a few that hold the fit in its direction."""
        return sqrt(self._rank / self._sample.coordinates.weight * len(self.lengths) / self._drawn)

    def _limits(self, near: Approximation, share: float) -> tuple[float, float]:
        """Return the scaled residuals that are a share of the weight below and above zero."""
        rows, lengths = self._spaced_rows
        scaled = (rows.target - rows.matrix.matvec(near.point)) / near.lengths(rows.matrix, lengths)
        order = np.argsort(scaled)
        scaled, edges = scaled[order], np.cumsum(rows.weights[order])
        ends = np.append(0, edges)[[np.searchsorted(scaled, 0, side) for side in ("left", "right")]]
        places = np.searchsorted(edges, ends + np.array([-share, share]) * edges[-1])
        low, high = np.append(scaled, np.inf)[places]
        return min(low, 0) if places[0] else -np.inf, max(high, 0)

    def _solve_band(
        self,
        loss: Loss,
        residuals: Floats,
        is_near: np.ndarray,
        tangents: Tangents | None,
        resolution: float,
        parts: list[tuple[ModelMatrix, Floats]],
    ) -> tuple[Floats, float, float] | None:
        """Return the step, its gap, and the share of the summed rows' cost that adds to the gap.

        They make one row, whose far kink keeps the program bounded. The share by which its
        multiplier falls short is the share of their cost that is not proved.
        """
        sample, identity, kept = self._sample, np.eye(self._rank), np.flatnonzero(is_near)
        (matrix, *others), scores = zip(*parts, strict=True)
        is_whole, matrix = len(kept) == len(residuals), matrix.stack(others) if others else matrix
        parts.clear()
        weighted, outlier = loss.times(sample.weights[kept]), OUTLIER * sample.spread
        terms = [LossRows(matrix, identity, residuals[kept], weighted)]
        if tangents or not is_whole:
            score = np.sum(scores, axis=0) + (tangents.score if tangents else 0)
            some = slice(None, None, len(residuals) // _SPACED + 1)
            sizes = np.minimum(np.abs(residuals[some]), outlier)
            typical = max(np.average(sizes, weights=sample.weights[some]), 1e-6 * sample.spread)
            terms.append(summed_row(score, 2 * typical * sample.coordinates.weight, identity))
        program = Program(self._rank, tuple(terms), resolution=resolution, outlier=outlier)
        optimum = self._minimise(program, is_whole)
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


@dataclass(frozen=True, eq=False)
class _SharedBand:
    """The rows that some neighbouring fits may pass, which have a `share` of the weight.

    `sides` is -1 or 1 for each other row, and `sums` has ``sum w [a, y]`` of each side.
    """

    solver: QuantileSolver
    sides: np.ndarray
    sums: Floats
    share: float

    def solve(self, loss: Loss, near: Approximation, share: float) -> QuantileFit | None:
        """Fit as if the other rows kept their sides."""
        total = np.array([-loss.below, loss.above]) @ self.sums
        return self.solver.solve(loss, near, share / self.share, Tangents(total[:-1], total[-1]))


def share_passed(rank: int, rows: float, variance: float) -> float:
    """Bound the share of the weight between a fit and that of some rows, whose psi varies so."""
    return _DEVIATIONS * sqrt(rank / rows * (variance + rank / rows))


def quantile_of(loss: Loss) -> float:
    """Return the quantile whose optimum a loss with p = 1 has."""
    return loss.quantile or 0.5


def _spaced(count: int, size: int) -> Index:
    """Return one of each of `size` runs of rows, at offsets that cannot resonate with a period."""
    edges = np.linspace(0, count, min(size, count) + 1).astype(np.intp)
    return edges[:-1] + (uniform_sequence(len(edges) - 1) * np.diff(edges)).astype(np.intp)


def _approximate_fit(sample: Sample, loss: Loss, start: Floats | None) -> Approximation:
    start = first_point(sample, loss) if start is None else start
    rank, residuals = len(start), sample.target - sample.matrix.matvec(start)
    rows = LossRows(sample.matrix, np.eye(rank), residuals, loss.times(sample.weights))
    program = Program(rank, (rows,))
    found = approximate(program, kept_count(program) // 2) or Approximation(0 * start, None)
    return replace(found, point=start + found.point)
