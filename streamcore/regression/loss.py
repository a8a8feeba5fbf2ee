"""The loss of a residual r, with its derivative, curvature and convex conjugate::

    f(r) = above * r^p      for r > 0
           below * |r|^p    otherwise

Both sides are 1 for the lp loss. The quantile loss has p = 1 and the sides tau and 1 - tau, so
the l1 loss is twice that of the median. Every method maps an (n,) array to another.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamcore.linalg.rows import Floats, Index, strips


@dataclass(frozen=True, eq=False)
class Loss:
    """The function f. A side is one number, or (n,) with each row's weight in it.

    Examples
    --------
    >>> Loss.of_quantile(0.75).total(np.array([4.0, -4.0]), np.array([1.0, 2.0]))
    5.0
    """

    p: float = 1.0
    above: float | Floats = 1.0
    below: float | Floats = 1.0
    #: The quantile, if this is its loss for a unit of weight.
    quantile: float | None = None

    @classmethod
    def of_quantile(cls, tau: float) -> "Loss":
        """Return the check function ``r (tau - [r < 0])`` of Koenker and Bassett."""
        return cls(1.0, tau, 1 - tau, tau)

    @property
    def is_piecewise_linear(self) -> bool:
        """Whether its tangent at a residual is the loss itself, on all of that side of zero."""
        return self.p == 1

    @property
    def is_quadratic(self) -> bool:
        """Whether the moments of the rows give it at any coefficients."""
        return self.p == 2

    @property
    def tau(self) -> float:
        """The share of the residuals that are negative at the optimum, if p is 1."""
        return self.quantile or 0.5

    def times(self, weights: Floats) -> "Loss":
        """Return the loss of rows with these weights."""
        return Loss(self.p, self.above * weights, self.below * weights)

    def take(self, index: Index) -> "Loss":
        """Return the loss of some of the weighted rows."""
        return Loss(self.p, np.take(self.above, index), np.take(self.below, index))

    def value(self, residuals: Floats) -> Floats:
        """Return ``f(r)``."""
        if self.p == 1:
            return np.maximum(self.above * residuals, -self.below * residuals)
        return self._side(residuals) * np.abs(residuals) ** self.p

    def total(self, residuals: Floats, weights: Floats) -> float:
        """Return ``sum w f(r)``."""
        return float(weights @ self.value(residuals))

    def derivative(self, residuals: Floats) -> Floats:
        """Return psi, which is ``f'(r)``. At a kink it is the derivative from below."""
        if self.p > 1:
            sizes = np.copysign(np.abs(residuals) ** (self.p - 1), residuals)
            return self.p * self._side(residuals) * sizes
        if np.ndim(self.above):
            return np.where(residuals > 0, self.above, -self.below)
        # Arithmetic on the comparison is several times as fast as `where`.
        psi = np.multiply(residuals <= 0, -(self.above + self.below), dtype=np.float64)
        psi += self.above
        return psi

    def curvature(self, residuals: Floats, floor: float = 0.0) -> Floats:
        """Return ``f''(r)``, with each residual taken to be at least `floor` in size."""
        p = self.p
        if p == 1:
            return np.zeros(len(residuals))
        return p * (p - 1) * self._side(residuals) * np.maximum(np.abs(residuals), floor) ** (p - 2)

    def conjugate(self, duals: Floats) -> Floats:
        """Return ``f*(d) = max d r - f(r)``, for multipliers that are `admissible`."""
        p = self.p
        if p == 1:
            return np.zeros(len(duals))
        side = self._side(duals)
        with np.errstate(over="ignore"):
            return (p - 1) * side * (np.abs(duals) / (p * side)) ** (p / (p - 1))

    def admissible(self, duals: Floats) -> Floats:
        """Return the nearest multipliers at which f* is finite."""
        return np.clip(duals, -self.below, self.above) if self.p == 1 else duals

    def _side(self, signed: Floats) -> float | Floats:
        if self.above is self.below:
            return self.above
        return np.where(signed > 0, self.above, self.below)


def weighted_quantiles(values: Floats, weights: Floats | None, taus: Sequence[float]) -> Floats:
    """Return, for each share, the least of (n,) values that has so much of the weight up to it."""
    if weights is None or weights.min() == weights.max():
        places = np.maximum(np.ceil(np.multiply(taus, len(values))).astype(np.intp) - 1, 0)
        return (np.sort(values) if len(taus) > 1 else np.partition(values, places[0]))[places]
    order = np.argsort(values)
    edges = np.cumsum(weights[order])
    return values[order[np.searchsorted(edges[:-1], np.multiply(taus, edges[-1]))]]


def least_losses(values: Floats, weights: Floats | None, losses: Sequence[Loss]) -> list[float]:
    """Return the least total of each piecewise linear loss that a constant fit has."""
    constants, totals = weighted_quantiles(values, weights, [loss.tau for loss in losses]), []
    for loss, constant in zip(losses, constants.tolist(), strict=True):
        costs = (loss.value(values[run] - constant) for run in strips(len(values), 4))
        runs = zip(costs, strips(len(values), 4), strict=True)
        totals.append(sum(float(c.sum() if weights is None else weights[r] @ c) for c, r in runs))
    return totals
