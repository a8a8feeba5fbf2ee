"""Fit each group's quantiles or least squares, and prove each gap.

A long group is solved on a band of rows near a rough fit, with the others as two sums. The loss of
a sum is at most that of its rows, so the band's multipliers bound the optimum from below, whatever
the band. A fit whose gap is too wide gets a wider band.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.regression.batched.coordinates import GroupCoordinates, apply, combine
from streamcore.regression.batched.interior import check_loss, interior_point
from streamcore.regression.loss import Loss
from streamcore.regression.rounding import EPSILON

# The gap that a solve aims at, that of a rough fit, and the most that ends the widening of a band.
_FINE, _ROUGH, _PROVED = 1e-13, 3e-3, 1e-11
# A band has so many rows for each of the root of rows times columns, and grows by this factor.
_BAND, _GROWTH = 2.5, 3
_NEWTON_STEPS = 2


@dataclass(frozen=True, eq=False)
class GroupFits:
    """The (G, k) coefficients of one loss, and their (G,) losses, gaps and losses of a constant."""

    coefficients: Floats
    losses: Floats
    gaps: Floats
    null_losses: Floats


def solve_groups(
    columns: Floats, targets: Floats, weights: Floats, losses: Sequence[Loss], intercept: bool
) -> tuple[GroupCoordinates, list[GroupFits]]:
    """Fit (G, k, m) columns to each of the (t, G, m) targets with each loss, whose p is 1 or 2."""
    with np.errstate(all="ignore"):
        groups = _Groups(
            columns, weights, GroupCoordinates.of(columns, weights, intercept), intercept
        )
        found = [fit for target in targets for fit in groups.solve(target, losses)]
    return groups.coordinates, found


class _Groups:
    """The rows of some groups, and their coordinates times their weights."""

    def __init__(
        self, columns: Floats, weights: Floats, coordinates: GroupCoordinates, intercept: bool
    ) -> None:
        self._columns, self._weights, self.coordinates = columns, weights, coordinates
        self._intercept, self._rows = intercept, coordinates.rows * weights[:, None]
        self._lengths = np.sqrt(np.einsum("gkm,gkm->gm", coordinates.rows, coordinates.rows))

    def solve(self, target: Floats, losses: Sequence[Loss]) -> list[GroupFits]:
        if losses[0].p == 2:
            return [self._least_squares(target)]
        taus, found = [loss.tau for loss in losses], []
        for loss, tau, constants in zip(
            losses, taus, _quantiles(target, self._weights, taus), strict=True
        ):
            shifts = constants * self._intercept
            nulls = check_loss((target - constants[:, None]) * self._weights, tau)
            if self._columns.shape[1] == self._intercept:
                beta, own, gaps = constants[:, None], nulls, np.zeros(len(nulls))
            else:
                points, lower = self._minimise((target - shifts[:, None]) * self._weights, tau)
                beta = self.coordinates.coefficients(points, shifts)
                residuals = target - combine(beta, self._columns)
                own = check_loss(residuals * self._weights, tau)
                rounding = (
                    self._rounding(beta, points) * self._weights.sum(axis=1) * max(tau, 1 - tau)
                )
                gaps = self._unless_perfect(1 - (lower - rounding) / own, beta, residuals, target)
            both = loss.above + loss.below
            found.append(GroupFits(beta, both * own, gaps, both * nulls))
        return found

    def _least_squares(self, target: Floats) -> GroupFits:
        weights, totals = self._weights, self._weights.sum(axis=1)
        means = target[:, 0] + np.vecdot(target - target[:, :1], weights) / totals
        shifts = means * self._intercept
        points = self._projection((target - shifts[:, None]) * weights)
        beta = self.coordinates.coefficients(points, shifts)
        residuals = target - combine(beta, self._columns)
        own = np.vecdot(residuals**2, weights)
        excess = (apply(self._rows, residuals) ** 2).sum(axis=1) + self._rounding(
            beta, points
        ) ** 2 * totals
        gaps = self._unless_perfect(4 * excess / own + 128 * EPSILON, beta, residuals, target)
        return GroupFits(beta, own, gaps, np.vecdot((target - means[:, None]) ** 2, weights))

    def _projection(self, weighted: Floats) -> Floats:
        """Return the least-squares points of weighted targets, refined once."""
        points = apply(self.coordinates.rows, weighted)
        return points + apply(self.coordinates.rows, weighted - combine(points, self._rows))

    def _minimise(self, targets: Floats, tau: float) -> tuple[Floats, Floats]:
        """Return the optima for (G, m) weighted targets, and a lower bound on each loss."""
        count, width, length = self._rows.shape
        size, lower, live = (
            round(_BAND * sqrt(length * width)) + 4 * width,
            np.zeros(count),
            np.arange(count),
        )
        points = self._rough(targets, tau, size) if 3 * size < length else self._projection(targets)
        while len(live):
            which = live if len(live) < count else slice(None)
            rows, own, lengths = self._rows[which], targets[which], self._lengths[which]
            residuals = own - combine(points[which], rows)
            gaps = (
                _FINE * check_loss(residuals, tau) + 8 * EPSILON * np.abs(own).sum(axis=1) + 1e-300
            )
            band, left = rows, residuals
            if is_banded := 3 * size < length:
                band, left = _band(
                    rows, residuals, residuals / (lengths * self._weights[which]), size
                )
            steps, psi = interior_point(band, left, tau, np.zeros((len(live), width)), gaps)
            points[which] += steps
            losses = check_loss(residuals - combine(steps, rows), tau)
            # What the multipliers lack of feasibility, times a bound on the way to the optimum.
            doubt = (
                np.linalg.norm(apply(band, psi), axis=1)
                * lengths.max(axis=1)
                * 2
                / min(tau, 1 - tau)
            )
            lower[which] = np.vecdot(left - combine(steps, band), psi) - doubt * losses
            live = live[(losses - lower[which] > _PROVED * losses + 4 * gaps) & is_banded]
            size *= _GROWTH
        return points, lower

    def _rough(self, targets: Floats, tau: float, size: int) -> Floats:
        """Fit evenly spaced rows, and take Newton's steps on the smoothed loss of all."""
        some = slice(None, None, targets.shape[1] // size)
        rows, own = self._rows[..., some].copy(), targets[:, some].copy()
        points = np.zeros(rows.shape[:2])
        points = interior_point(rows, own, tau, points, _ROUGH * check_loss(own, tau) + 1e-300)[0]
        residuals = targets - combine(points, self._rows)
        sizes = np.sort(np.abs(residuals[:, some] / self._weights[:, some]), axis=1)
        widths = sizes[:, max(int(min(0.3, tau, 1 - tau) * size), 2 * rows.shape[1])]
        inside = np.abs(residuals) < widths[:, None] * self._weights
        hessians = (self._rows * inside[:, None]) @ self.coordinates.rows.mT
        inverses = (
            np.linalg.pinv(np.nan_to_num(hessians), 1e-6, hermitian=True)
            * 2
            * np.nan_to_num(widths)[:, None, None]
        )
        losses = check_loss(residuals, tau)
        for _ in range(_NEWTON_STEPS):
            trials = points + apply(
                np.asarray(inverses, float),
                apply(self._rows, np.where(residuals < 0, tau - 1, tau)),
            )
            after = targets - combine(trials, self._rows)
            is_lower = (lower := check_loss(after, tau)) < losses
            points[is_lower], residuals[is_lower], losses[is_lower] = (
                trials[is_lower],
                after[is_lower],
                lower[is_lower],
            )
        return points

    def _rounding(self, beta: Floats, points: Floats) -> Floats:
        """Bound how far a typical fitted value is from the one that the solver worked with."""
        own, roots = self.coordinates, np.sqrt(self._weights.sum(axis=1))
        terms = np.vecdot(np.abs(beta), np.hypot(own.centres, own.lengths / roots[:, None]))
        return EPSILON * (2 * terms + own.cancellation * np.linalg.norm(points, axis=1) / roots)

    def _unless_perfect(
        self, gaps: Floats, beta: Floats, residuals: Floats, target: Floats
    ) -> Floats:
        """A fit whose residuals are each only the rounding of its target has no gap."""
        gaps = np.where(np.isfinite(gaps), np.clip(gaps, 0, 1), 1)
        if len(some := np.flatnonzero(gaps > _PROVED)):
            terms = combine(np.abs(beta[some]), np.abs(self._columns[some])) + np.abs(target[some])
            limits = 128 * EPSILON * (terms + np.median(terms, axis=1)[:, None])
            spreads = np.ptp(target[some], axis=1)[:, None]
            limits = np.minimum(limits, 1e-10 * spreads + 4 * EPSILON * np.abs(target[some]))
            gaps[some[(np.abs(residuals[some]) <= limits).all(axis=1)]] = 0
        return np.where(self.coordinates.is_clear, gaps, 1)


def _band(rows: Floats, residuals: Floats, distances: Floats, size: int) -> tuple[Floats, Floats]:
    """Return the nearest rows and their residuals, and after them the sums above and below."""
    near = np.argpartition(np.abs(distances), size, axis=1)[:, :size]
    sides = np.stack([residuals > 0, residuals <= 0], axis=1).astype(float)
    np.put_along_axis(sides, near[:, None], 0, axis=2)
    band = np.concatenate([np.take_along_axis(rows, near[:, None], 2), rows @ sides.mT], axis=2)
    return band, np.hstack([np.take_along_axis(residuals, near, 1), apply(sides, residuals)])


def _quantiles(values: Floats, weights: Floats, taus: Sequence[float]) -> list[Floats]:
    """Return each group's least value that has a share tau of the weight up to it."""
    counts = np.count_nonzero(weights, axis=1)
    if (weights.max(axis=1) * counts == weights.sum(axis=1)).all():
        values = np.sort(np.where(weights > 0, values, np.inf), axis=1)
        edges = np.minimum(np.arange(1, values.shape[1] + 1), counts[:, None])
    else:
        order = np.argsort(values, axis=1)
        values, edges = (
            np.take_along_axis(values, order, 1),
            np.take_along_axis(weights, order, 1).cumsum(1),
        )
    places = (np.count_nonzero(edges < tau * (1 - 1e-15) * edges[:, -1:], axis=1) for tau in taus)
    return [values[np.arange(len(values)), own] for own in places]
