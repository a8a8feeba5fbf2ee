"""How far the coefficients of a fit on a coreset are likely to be from those of all rows.

To first order the difference is ``H^-1 g``. H is the curvature of the loss, and g is the error
in the coreset's sum of the scores ``w psi a``. For rows drawn at random, the scatter of g is that
of the scores. A balanced coreset does better in two ways, and both are taken out:

- It matches second moments, so the part of psi that is linear in the residual has little error.
- It has one row from each stratum, so only the differences between neighbours count.

The table itself is fixed here. This says nothing of how another table would differ, as a standard
error does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from streamcore.linalg.basis import inverse_of
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.moments import moments
from streamcore.linalg.rows import Floats, Index
from streamcore.regression.coordinates import coordinates_of
from streamcore.regression.formulation import lower_median
from streamcore.regression.inference.curvature import Windows, half_window, not_interpolated
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Problem

# The rounds of a fit's windows, and the multiplications beyond which there are fewer.
_MOST_ROUNDS, _WORK = 3, 1e9


@dataclass(frozen=True, eq=False)
class Draw:
    """How m rows were chosen.

    Attributes
    ----------
    shares
        (m,): each row's variance over its squared weight.
    order
        The rows in the order of their strata, or None if they were drawn at random.
    p
        The norm whose second moments were matched.
    matched
        The share of those moments' error that was removed.
    left
        The share of the remaining error that the balance of higher moments leaves.
    unsorted
        The share of a random draw's variance that comes from before any sort.
    """

    shares: Floats
    order: Index | None = None
    p: float = 1.0
    matched: float = 0.0
    left: float = 1.0
    unsorted: float = 0.0


class Approximation:
    """The errors of any fit on these (m, features) rows, with (m,) weights."""

    def __init__(self, features: ModelMatrix, weights: Floats, intercept: bool, draw: Draw) -> None:
        self._coordinates = coordinates_of(moments(features, weights), intercept)
        self._rows, self._weights, self._draw = self._coordinates.transform(features), weights, draw
        self._counts = 1 / np.maximum(self._rows.forms(self._rows.gram(weights**2)), 1e-300)

    def errors(self, target: Floats, problem: Problem, beta: Floats) -> Floats:
        """Return a standard deviation for each coefficient, and NaN for one that is redundant.

        Constraints and a lasso can only bring two fits closer, so they are left out.
        """
        coordinates, loss = self._coordinates, problem.loss
        fitted = self._rows.matvec(coordinates.root @ coordinates.centre(beta))
        residuals = target - fitted
        residuals[np.abs(residuals) <= _tie(target, residuals)] = 0
        scale = np.abs(residuals).max() or 1.0
        residuals /= scale
        scatter = self._scatter(_psi(loss, residuals), residuals)
        if loss.p < 2:
            inverse = self._smoothed_inverse(loss, residuals, scatter)
        else:
            curvature = loss.curvature(residuals) + 1e-30
            inverse = inverse_of(self._rows.gram(self._weights * curvature))
        to_beta = coordinates.uncentre(self._to_gamma(inverse, problem, scale))
        sizes = np.abs(to_beta).max(axis=1, initial=0)
        units = to_beta / np.where(sizes > 0, sizes, 1)[:, None]
        errors = scale * sizes * np.sqrt(np.abs(np.einsum("ij,ij->i", units @ scatter, units)))
        return np.where(sizes > 0, errors * residuals.any(), np.nan)

    def _scatter(self, psi: Floats, residuals: Floats) -> Floats:
        """Return the (r, r) variance of the sum of the scores."""
        draw, rows, weights = self._draw, self._rows, self._weights
        deviations = np.sqrt(draw.shares)
        scores = weights * psi * deviations
        if draw.order is None:
            return rows.gram(scores**2)
        # Drawn rows have equal masses, so their weights give their lengths in the Lewis basis.
        lengths = (weights / weights.max()) ** (2 / draw.p) * deviations
        matched = np.column_stack([lengths * residuals, lengths])
        by_row = np.sqrt(rows.quadratic_forms())
        slopes = np.linalg.lstsq(matched * by_row[:, None], scores * by_row, rcond=None)[0]
        left = draw.left * (scores - draw.matched * (matched @ slopes))
        differences = _neighbour_scatter(rows.take(draw.order), left[draw.order])
        return differences + rows.gram(draw.unsorted * scores**2)

    def _smoothed_inverse(self, loss: Loss, residuals: Floats, scatter: Floats) -> Floats:
        """Return the (r, r) inverse of H, for p under 2."""
        rows, weights = self._rows, self._weights
        free = not_interpolated(rows, weights, np.flatnonzero(residuals == 0))
        order = np.argsort(sizes := np.abs(residuals))
        shares = np.cumsum((weights * free)[order]) / weights.sum()
        size_at: Callable[[Any], Any] = partial(np.interp, xp=shares, fp=sizes[order])
        # Where many rows lie on the fit, the target has steps. A window must reach the next one.
        tied = weights @ (free * (sizes == 0)) / weights.sum()
        step = float(size_at(min(1.5 * tied, (1 + tied) / 2))) if tied > 1e-6 else 0.0
        # A far row that was kept outright stands for no others, which might lie near the fit.
        prior = 0.1 * (self._draw.shares + 1e-3)
        windows = Windows(rows, residuals, weights, loss, free, self._counts, 1.5 * step, prior)
        curvature, inverse = windows.iterate(
            rows.gram((weights * _psi(loss, residuals)) ** 2),
            int(np.clip(_WORK / rows.shape[1] ** 3, 1, _MOST_ROUNDS)),
            size_at(2 * half_window(loss, self._counts)),
        )
        if not step:
            return inverse
        # A fit that would move by a small e jumps a whole step, with a chance near 0.8 e / step.
        errors = np.sqrt(np.abs(rows.forms(inverse @ scatter @ inverse))) + 1e-3 * step
        return inverse_of(rows.gram(weights * curvature / np.sqrt(1 + 0.8 * step / errors)))

    def _to_gamma(self, inverse: Floats, problem: Problem, scale: float) -> Floats:
        """Return the (d, r) map from an error in the scores to that in the centred coefficients."""
        coordinates = self._coordinates
        if not problem.ridge:
            return coordinates.directions @ inverse
        root = coordinates.root / coordinates.scales
        ridge = 2 * problem.ridge * scale ** (2 - problem.loss.p) / coordinates.scales**2
        ridge[: int(problem.intercept)] = 0
        hessian = root.T @ np.linalg.pinv(inverse, hermitian=True) @ root + np.diag(ridge)
        sizes = np.sqrt(hessian.diagonal())[:, None] + 1e-300
        solved = np.linalg.pinv(hessian / sizes / sizes.T, hermitian=True) @ (root.T / sizes)
        return solved / sizes / coordinates.scales[:, None]


def _psi(loss: Loss, residuals: Floats) -> Floats:
    return loss.derivative(residuals) * (residuals != 0)


def _tie(target: Floats, residuals: Floats) -> float:
    """Return the residual under which a row lies on the fit."""
    typical = lower_median(np.abs(residuals)) + lower_median(np.abs(target - lower_median(target)))
    return 1e-7 * (typical or float(np.abs(residuals).mean())) + 1e-13 * lower_median(
        np.abs(target)
    )


def _neighbour_scatter(rows: ModelMatrix, scores: Floats) -> Floats:
    """Return half the scatter of the differences between consecutive ``score * row``.

    Coded rows are never written out: it is their Gram matrix, less their products with the next.
    """
    crossed = rows.take(slice(-1)).cross_gram(rows.take(slice(1, None)), scores[:-1] * scores[1:])
    return rows.gram(scores**2) - (crossed + crossed.T) / 2
