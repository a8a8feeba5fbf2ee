"""How far the coefficients of a fit on a coreset are likely to be from those of all rows.

To first order the difference is ``H^-1 g``. H is the curvature of the loss, and g is the error
in the coreset's sum of the scores, whose scatter comes from `draw`. For a quantile, `inversion`
finds the levels for which the first order is far too little.

The table itself is fixed here. This says nothing of how another table would differ, as a standard
error does.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamcore.linalg.basis import inverse_of
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.moments import moments
from streamcore.linalg.rows import Floats, Index
from streamcore.regression.coordinates import coordinates_of
from streamcore.regression.formulation import OUTLIER, lower_median
from streamcore.regression.inference.curvature import Windows, half_window, not_interpolated
from streamcore.regression.inference.draw import Draw
from streamcore.regression.inference.inversion import quantile_errors
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Problem

# The rounds of a fit's windows, and the multiplications beyond which there are fewer.
_MOST_ROUNDS, _WORK = 3, 1e9
# In typical residuals: beyond this one, a square might overflow.
_FAR = 1e30
# Inversion is noisy, so it counts only where it finds this many times the error.
_CLEARLY = 2.0


@dataclass(frozen=True, eq=False)
class Factor:
    """The (m,) `codes` of a text feature, and the place of each level's coefficient, or -1."""

    codes: Index
    places: Index


class Approximation:
    """The errors of any fit on these (m, features) rows, with (m,) weights."""

    def __init__(
        self,
        features: ModelMatrix,
        weights: Floats,
        intercept: bool,
        draw: Draw,
        factors: Sequence[Factor] = (),
    ) -> None:
        self._coordinates = coordinates_of(moments(features, weights), intercept)
        self._rows, self._weights, self._draw = self._coordinates.transform(features), weights, draw
        self._counts = 1 / np.maximum(self._rows.forms(self._rows.gram(weights**2)), 1e-300)
        # For the intercept, all rows are one more level.
        self._factors = [
            *factors,
            *[Factor(np.zeros(len(weights), int), np.zeros(1, int))] * intercept,
        ]

    def errors(self, target: Floats, problem: Problem, beta: Floats) -> Floats:
        """Return a standard deviation for each coefficient, and NaN for one that is redundant.

        Constraints and a lasso tend to bring two fits closer, and are left out.
        """
        coordinates, loss = self._coordinates, problem.loss
        if not coordinates.rank:
            return np.full(len(beta), np.nan)
        residuals = target - self._rows.matvec(coordinates.root @ coordinates.centre(beta))
        residuals[np.abs(residuals) <= _tie(target, residuals)] = 0
        if not len(sizes := np.abs(residuals[residuals != 0])):
            return np.where(coordinates.directions.any(axis=1), 0, np.nan)
        scale = lower_median(sizes) if loss.p < 2 else sizes.max()
        residuals /= scale
        if loss.p < 2:
            errors = self._under_two(problem, np.clip(residuals, -_FAR, _FAR), scale)
        else:
            errors = self._from_two(problem, residuals, scale)
        return scale * errors

    def _under_two(self, problem: Problem, residuals: Floats, scale: float) -> Floats:
        """Return the (d,) errors for p under 2, in the units of the scaled residuals."""
        loss = problem.loss
        scores = self._draw.scores(self._rows, self._weights, _psi(loss, residuals), residuals)
        scatter = scores.scatter(self._rows)
        inverse = self._smoothed_inverse(loss, residuals, scatter)
        errors = _deviations(self._to_beta(inverse, problem, scale), scatter)
        for factor in self._factors if loss.is_piecewise_linear else ():
            deviations = scores.by_level(factor.codes, len(factor.places)) / (
                loss.above + loss.below
            )
            own = quantile_errors(
                residuals, self._weights, factor.codes, loss.quantile or 0.5, deviations
            )
            # The other levels are measured against the reference, and the intercept is its value.
            has_own = factor.places >= 0
            reference, found = own[~has_own].max(initial=0), np.zeros(len(errors))
            found[0] = reference * problem.intercept
            found[factor.places[has_own]] = np.hypot(own[has_own], reference)
            errors = np.where(found > _CLEARLY * errors, found, errors)
        return errors

    def _from_two(self, problem: Problem, residuals: Floats, scale: float) -> Floats:
        """Return the (d,) errors for p from 2, in the units of the scaled residuals.

        At a high p, the part of psi that is linear for the extreme rows is not for the others.
        Taking it out would then add to a mild level's error, so the lesser of both errors counts.
        """
        rows, weights, psi = self._rows, self._weights, _psi(problem.loss, residuals)
        curvature = problem.loss.curvature(residuals)
        inverse = inverse_of(rows.gram(weights * (curvature + 1e-11 * curvature.mean())))
        to_beta = self._to_beta(inverse, problem, scale)
        draws = self._draw, replace(self._draw, matched=0.0)
        scatters = (draw.scores(rows, weights, psi, residuals).scatter(rows) for draw in draws)
        return np.minimum(*(_deviations(to_beta, scatter) for scatter in scatters))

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
        prior = 0.03 * (self._draw.shares + 1e-3)
        windows = Windows(rows, residuals, weights, loss, free, self._counts, 1.5 * step, prior)
        # The fitted value of a far row moves further.
        reach = np.sqrt(np.maximum(lower_median(self._counts) / self._counts, 1))
        curvature, inverse = windows.iterate(
            rows.gram((weights * _psi(loss, np.clip(residuals, -OUTLIER, OUTLIER))) ** 2),
            int(np.clip(_WORK / rows.shape[1] ** 3, 1, _MOST_ROUNDS)),
            size_at(2 * half_window(loss, self._counts)) * reach,
        )
        if not step:
            return inverse
        # A fit that would move by a small e jumps a whole step, with a chance near 0.8 e / step.
        errors = np.sqrt(np.abs(rows.forms(inverse @ scatter @ inverse))) + 1e-3 * step
        return inverse_of(rows.gram(weights * curvature / np.sqrt(1 + 0.8 * step / errors)))

    def _to_beta(self, inverse: Floats, problem: Problem, scale: float) -> Floats:
        """Return the (d, r) map from an error in the scores to that in the coefficients."""
        coordinates = self._coordinates
        if not problem.ridge:
            return coordinates.uncentre(coordinates.directions @ inverse)
        root = coordinates.root / coordinates.scales
        ridge = 2 * problem.ridge * scale ** (2 - problem.loss.p) / coordinates.scales**2
        ridge[: int(problem.intercept)] = 0
        hessian = root.T @ np.linalg.pinv(inverse, hermitian=True) @ root + np.diag(ridge)
        sizes = np.sqrt(hessian.diagonal())[:, None] + 1e-300
        solved = np.linalg.pinv(hessian / sizes / sizes.T, hermitian=True) @ (root.T / sizes)
        return coordinates.uncentre(solved / sizes / coordinates.scales[:, None])


def _psi(loss: Loss, residuals: Floats) -> Floats:
    return loss.derivative(residuals) * (residuals != 0)


def _tie(target: Floats, residuals: Floats) -> float:
    """Return the residual under which a row lies on the fit."""
    typical = lower_median(np.abs(residuals)) + lower_median(np.abs(target - lower_median(target)))
    return 1e-7 * (typical or float(np.abs(residuals).mean())) + 1e-13 * lower_median(
        np.abs(target)
    )


def _deviations(to_beta: Floats, scatter: Floats) -> Floats:
    """Return the (d,) roots of the variances, which themselves might overflow."""
    sizes = np.abs(to_beta).max(axis=1)
    units = to_beta / np.where(sizes > 0, sizes, np.nan)[:, None]
    return sizes * np.sqrt(np.abs(np.einsum("ij,ij->i", units @ scatter, units)))
