"""How far a change of coefficients can move the fitted values of some rows.

Write a row as ``u = [1, x - origin]``, and a change of the fit as the vector gamma for which the
fitted value moves by ``u . gamma``. For any positive definite M, by Cauchy and Schwarz::

    |u . gamma|  <=  sqrt(u' M^-1 u) * sqrt(gamma' M gamma)  =  length * reach

M is the rows' own mean Gram matrix, so a reach is about the root mean square of the moves, and
levels that these rows lack cost nothing. The mean move counts for less, since drift often shifts
all rows alike. A small ridge makes M definite, whatever the rank.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamcore.design.labels import Label
from streamcore.design.rows import Rows
from streamcore.linalg.basis import Basis
from streamcore.linalg.model_matrix import ALL, ModelMatrix, TransformedMatrix
from streamcore.linalg.moments import Moments, qr_r
from streamcore.linalg.orthonormal import column_norms
from streamcore.linalg.rows import Floats
from streamcore.one_read.tally import Tally
from streamcore.regression.formulation import ROUNDING

# The root of the ridge: a share of each column's spread, one of its mean, and the least of all.
# Stored radii depend on these and on the next, so a change needs a new layout of the sidecars.
_RIDGE, _RIDGE_OF_MEAN, _LEAST = 3e-5, 1e-13, 1e-100
# The weight in M of the mean move. Tuned on the flights, day by day.
_OF_MEAN = 0.4
# A margin for the rounding of lengths.
_MARGIN = 1.002


@dataclass(frozen=True, eq=False)
class Metric:
    """The M of the rows of a tally, whose last `targets` columns are not features.

    Coefficients are (1 + F,) vectors: the intercept, and a slope for every label of the F features.
    """

    tally: Tally
    targets: int

    @property
    def features(self) -> Sequence[Label]:
        """The encoded features, with every level."""
        return self.tally.labels[: -self.targets]

    @cached_property
    def origin(self) -> Floats:
        """The (F,) mean of each number, and 0 for each dummy."""
        return self.tally.moments.mean[: -self.targets] * self._is_number

    def encode(self, rows: Rows) -> tuple[ModelMatrix, Floats]:
        """Return the (n, F) features less the origin, and the (targets, n) targets."""
        shifts = np.append(self.origin[self._is_number], np.zeros(self.targets))
        matrix = rows.minus(shifts).encode(self.tally.labels).matrix
        return matrix.take(ALL).split(len(self.features))

    def gamma(self, beta: Floats) -> Floats:
        """Take the intercept of some coefficients at the origin."""
        return np.append(beta[0] + self.origin @ beta[1:], beta[1:])

    def fitted(self, features: ModelMatrix, beta: Floats) -> Floats:
        """Return the (n,) fitted values of encoded rows."""
        return features.matvec(beta[1:]) + self.gamma(beta)[0]

    def lengths(self, features: ModelMatrix) -> Floats:
        """Return the (n,) lengths of encoded rows. None is under about 1."""
        basis = self._basis
        shaped = (
            features.transform(basis) if features.is_coded else TransformedMatrix(features, basis)
        )
        return np.sqrt(np.maximum(shaped.quadratic_forms(), 1))

    def reach(self, start: Floats, end: Floats) -> float:
        """Return the most by which a residual over its length changes between two fits."""
        gamma = self.gamma(end - start)
        size = np.hypot(np.linalg.norm(self._root @ gamma), np.linalg.norm(self._ridge * gamma))
        return float(_MARGIN * size + self.rounding(start) + self.rounding(end))

    def largest_reach(self, moves: Floats) -> float:
        """Return the largest reach of any combination of (k, 1 + F) moves that has length 1."""
        gammas = np.array([self.gamma(move) for move in moves])
        both = np.hstack([gammas @ self._root.T, gammas * self._ridge])
        return float(_MARGIN * np.linalg.norm(both, 2))

    def rounding(self, beta: Floats) -> float:
        """Bound the rounding of a residual, over its length."""
        return ROUNDING * float(np.abs(beta) @ self._sizes)

    @cached_property
    def factor(self) -> Floats:
        """A few rows whose Gram matrix is the mean one of ``u``."""
        return self.factor_of(self.tally.moments) / np.sqrt(self.tally.moments.weight)

    def factor_of(self, moments: Moments) -> Floats:
        """Return a few rows whose Gram matrix is the total one of ``u``, given some moments."""
        width = len(self.features)
        first = np.sqrt(moments.weight) * np.append(1, moments.mean[:width] - self.origin)
        rest = moments.factor[:, :width]
        return np.vstack([first, np.column_stack([np.zeros(len(rest)), rest])])

    @cached_property
    def _root(self) -> Floats:
        return np.vstack([np.sqrt(_OF_MEAN) * self.factor[0], self.factor[1:]])

    @cached_property
    def _is_number(self) -> np.ndarray:
        return np.array([label.level is None for label in self.features], bool)

    @cached_property
    def _spreads(self) -> Floats:
        return column_norms(self.factor)

    @cached_property
    def _sizes(self) -> Floats:
        return self._spreads + np.append(0, np.abs(self.origin))

    @cached_property
    def _ridge(self) -> Floats:
        return _RIDGE * self._spreads + _RIDGE_OF_MEAN * self._sizes + _LEAST

    @property
    def _basis(self) -> Basis:
        scales = self._spreads + self._ridge
        triangle = qr_r(np.vstack([self._root, np.diag(self._ridge)]) / scales)
        inverse = np.linalg.inv(triangle) / scales[:, None]
        return Basis(np.zeros(len(self.origin)), inverse[1:].T.copy(), inverse[0])


def summed(features: ModelMatrix, scores: Floats) -> Floats:
    """Return the (1 + F,) sum of the rows u, each times one of the (n,) scores."""
    return np.append(
        scores.sum(), features.rmatvec(scores) if len(scores) else [0] * features.shape[1]
    )
