"""Rows in a regression's coordinates, a strip at a time, for the sums of standard errors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from streamcore.linalg.aggregation import Aggregation, LeafRows
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats, Index, strips
from streamcore.regression.coordinates import Coordinates
from streamcore.regression.formulation import Sample, lower_median, spaced
from streamcore.regression.loss import Loss

# Long enough that NumPy, not Python, does the work, and short enough for the shared cache.
_STRIP_CELLS = 700_000
# A strip of coded rows costs some products of square matrices, so it is longer.
_CODED_CELLS, _VECTORS = 4_000_000, 24


@dataclass(eq=False)
class Strip:
    """Some n rows of a table.

    Attributes
    ----------
    matrix
        Their (n, r) coordinates a, in which the whole table has ``sum w a a' = I``.
    weights, total_weight
        Their (n,) weights, and the weight of the whole table.
    targets, groups
        The (t, n) targets, and the (n,) hashes of the rows' clusters.
    """

    matrix: ModelMatrix
    weights: Floats
    total_weight: float
    targets: Floats
    groups: np.ndarray | None = None

    @cached_property
    def root_leverage(self) -> Floats:
        """The (n,) lengths ``|a|``, scaled to a weighted mean square of 1."""
        return root_leverage(self.matrix, self.total_weight)


def root_leverage(matrix: ModelMatrix, total_weight: float) -> Floats:
    """Return the lengths of some rows of a table that has a total weight, over a typical one."""
    return np.hypot(matrix.lengths * np.sqrt(total_weight / max(matrix.shape[1], 1)), 1e-6)


@dataclass(frozen=True, eq=False)
class FitPoint:
    """The fit ``a . point`` of a loss to ``(targets[target] - shift) / scale``.

    It passes through a row whose residual over its root leverage is within `tie`.
    """

    loss: Loss
    target: int
    shift: float
    scale: float
    point: Floats
    tie: float

    @classmethod
    def of(cls, sample: Sample, target: int, loss: Loss, beta: Floats) -> "FitPoint":
        """Express some coefficients in the units of a sample."""
        point = sample.point(beta)
        tie = 1e-8 * lower_median(np.abs(spaced(sample.target - sample.matrix.matvec(point))))
        return cls(loss, target, sample.shift, sample.scale, point, tie + 1e-13)

    def residuals(self, strip: Strip) -> Floats:
        """Return the (n,) residuals of some rows."""
        return (strip.targets[self.target] - self.shift) / self.scale - strip.matrix.matvec(
            self.point
        )

    def tied(self, residuals: Floats, leverage: Floats) -> Index:
        """Return the positions of the rows that the fit passes through."""
        return np.flatnonzero(np.abs(residuals) <= self.tie * leverage)

    def psi(self, strip: Strip) -> Floats:
        """Return the (n,) psi of some rows, which is 0 where the fit passes through one."""
        psi = self.loss.derivative(residuals := self.residuals(strip))
        psi[self.tied(residuals, strip.root_leverage)] = 0
        return psi


@dataclass(frozen=True, eq=False)
class OnStrips(Aggregation[LeafRows[Any], Any, Any]):
    """An aggregation of strips, on leaves whose columns are ``[features..., targets...]``."""

    coordinates: Coordinates
    inner: Aggregation[Strip, Any, Any]

    def chunk(self, leaf: LeafRows[Any]) -> Any:
        """Go through a leaf a strip at a time."""
        return reduce(self.inner.combine, map(self.inner.chunk, self._strips(leaf)))

    def combine(self, first: Any, second: Any) -> Any:
        """Combine two states of the inner aggregation."""
        return self.inner.combine(first, second)

    def finalise(self, state: Any) -> Any:
        """Return the result of the inner aggregation."""
        return self.inner.finalise(state)

    def _strips(self, leaf: LeafRows[Any]) -> Iterator[Strip]:
        (count, width), basis = leaf.matrix.shape, self.coordinates.basis
        shape = width + 1, _STRIP_CELLS
        if leaf.matrix.is_coded:
            shape = max(leaf.matrix.cells, _VECTORS), max(_CODED_CELLS, 4 * width**2)
        for run in strips(count, *shape):
            features, targets = leaf.matrix.take(run).split(len(basis.center))
            groups = None if leaf.groups is None else leaf.groups[run]
            weight = self.coordinates.weight
            yield Strip(features.transform(basis), leaf.weights[run], weight, targets, groups)
