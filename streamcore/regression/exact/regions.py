"""Ellipsoids around some fits, within which a row that is far from them cannot change its side.

Give a row with coordinates a the length ``|S a|``, for any invertible S. Its *distance* from a fit
is its residual over that length, in the fit's unit. By the Cauchy-Schwarz inequality, a move dz
of the fit changes that distance by at most ``|S^-T dz|``, the *reach* of the move. So a row that
was summed at a distance of `radius` or more keeps its side for every move of less reach.

S and the units are chosen to make such a move likely. The argument needs nothing of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamcore.linalg.basis import Basis
from streamcore.linalg.model_matrix import ModelMatrix, TransformedMatrix
from streamcore.linalg.rows import Floats
from streamcore.regression.coordinates import Coordinates
from streamcore.regression.formulation import ROUNDING
from streamcore.regression.loss import Loss

# Lengths have a mean square of 1, and none is under this.
_SHORTEST = 1e-3
# Lengths are worked out in single precision where that can be off by at most this share.
_SINGLE_ERROR = 0.01
# A row meets a dependency of the columns if it does so to this share of their sizes.
_MEETS = 1e-12
# Above p = 1, psi is that of a residual of at most so many units, so that it cannot overflow.
_MOST_UNITS = 1e3
# A margin for the rounding of lengths and residuals.
_MARGIN = 1.001


@dataclass(frozen=True, eq=False)
class Regions:
    """The regions of k fits. Rows are ``[features..., targets...]``, less the (D,) `origin`.

    Attributes
    ----------
    coordinates
        Those of the features in the rows that were fitted. Later rows need not be in their span.
    losses, targets, coefficients, units
        For each fit its loss, the place of its target, its beta, and its unit of distance.
    shape
        The (r, r) matrix S.
    """

    coordinates: Coordinates
    origin: Floats
    losses: Sequence[Loss]
    targets: Sequence[int]
    coefficients: Floats
    units: Floats
    shape: Floats

    def residuals(self, rows: ModelMatrix, fits: slice = slice(None)) -> Floats:
        """Return the (k, n) residuals, in each fit's unit."""
        residuals = rows.matvec(self._residual_map.matrix[fits])
        residuals += self._residual_map.offset[fits, None]
        return residuals

    def psi(self, residuals: Floats, first: int = 0) -> Floats:
        """Return the slopes of the tangents at (k, n) such residuals, of the fits from `first`."""
        if self.losses[0].p > 1:
            residuals = np.clip(residuals, -_MOST_UNITS, _MOST_UNITS)
        each = [loss.derivative(r) for loss, r in zip(self.losses[first:], residuals, strict=False)]
        return each[0][None] if len(each) == 1 else np.array(each)

    def lengths(self, rows: ModelMatrix) -> Floats:
        """Return (n,) numbers that are no less than the lengths, and little more."""
        basis = self._length_map
        shaped = rows.transform(basis) if rows.is_coded else TransformedMatrix(rows, basis)
        if self._suits_single_precision and not rows.is_coded:
            lengths = shaped.rough_lengths()
            lengths *= 1 + _SINGLE_ERROR
        else:
            lengths = np.sqrt(shaped.quadratic_forms())
        lengths += _SHORTEST
        return lengths

    def is_outside_span(self, rows: ModelMatrix) -> np.ndarray | None:
        """Mark the rows that break a dependency of the columns. Their lengths mean nothing."""
        basis, tolerances = self._dependencies
        if not basis.rank:
            return None
        values = rows.matvec(basis.matrix) + basis.offset[:, None]
        return np.asarray((np.abs(values) > tolerances[:, None]).any(axis=0))

    def reach(self, fit: int, beta: Floats) -> float:
        """Return the most by which the distance of a row in the span changes on the way to beta."""
        coordinates, move = self.coordinates, beta - self.coefficients[fit]
        gamma, redundant = coordinates.centre(move), [g[-1] for g in coordinates.dependent]
        within = np.linalg.norm(np.linalg.solve(self.shape.T, coordinates.root @ gamma))
        across = np.abs(gamma[redundant]) @ self._dependencies[1]
        rounding = ROUNDING * np.abs(coordinates.centre(beta)) @ self._sizes
        margin = _MARGIN + ROUNDING * coordinates.cancellation
        return float(margin * (within + across / _SHORTEST + rounding) / self.units[fit])

    @cached_property
    def _residual_map(self) -> Basis:
        first, count = int(self.coordinates.intercept), len(self.losses)
        width = self.coefficients.shape[1] - first
        matrix = np.zeros((count, len(self.origin)))
        matrix[:, :width] = -self.coefficients[:, first:]
        matrix[np.arange(count), width + np.array(self.targets)] = 1
        offset = matrix @ self.origin - self.coefficients[:, :first].sum(axis=1)
        return Basis(0 * self.origin, matrix / self.units[:, None], offset / self.units)

    @cached_property
    def _length_map(self) -> Basis:
        return self._on_rows(self.shape @ self.coordinates.directions.T)

    @cached_property
    def _suits_single_precision(self) -> bool:
        """Bound the error of a product by the condition number of Skeel."""
        basis, kept = self._length_map, self.coordinates.kept
        if not self.coordinates.intercept or np.abs(basis.matrix).max(initial=0) > 1e20:
            return False
        matrix = np.column_stack([basis.offset, basis.matrix])[:, kept]
        condition = np.linalg.norm(np.abs(matrix) @ np.abs(np.linalg.inv(matrix)))
        return bool(condition * (len(kept) + 3) * np.finfo("f4").eps < _SINGLE_ERROR)

    @cached_property
    def _dependencies(self) -> tuple[Basis, Floats]:
        """The combinations that are zero in every row of the span, and how near to zero."""
        coordinates = self.coordinates
        redundant = [group[-1] for group in coordinates.dependent]
        null = -(coordinates.directions @ coordinates.root[:, redundant]).T
        null[np.arange(len(null)), redundant] += 1
        centres = np.append([0] * coordinates.intercept, np.abs(coordinates.center))
        return self._on_rows(null), np.abs(null) @ (_MEETS * self._sizes + 2 * ROUNDING * centres)

    @property
    def _sizes(self) -> Floats:
        return self.coordinates.scales / np.sqrt(self.coordinates.weight)

    def _on_rows(self, matrix: Floats) -> Basis:
        """Turn a map of the columns of gamma into one of the rows as they are given."""
        first, center = int(self.coordinates.intercept), self.coordinates.center
        slopes = matrix[:, first:]
        offset = matrix[:, :first].sum(axis=1) + slopes @ (self.origin[: len(center)] - center)
        padded = np.pad(slopes, ((0, 0), (0, len(self.origin) - len(center))))
        return Basis(0 * self.origin, padded, offset)
