"""A subgradient psi of the loss at every row, which a worker can work out from the row alone.

Where a residual is zero psi may be anything between the derivatives on either side, and millions
of rows can be tied so. The optimum is proved only by values for which ``sum w psi a`` vanishes.
So a tied row gets its own from a logistic function of its coordinates a, fitted to the
multipliers of a sample::

    psi = low + (high - low) * logistic(theta . a + logit of the share at which psi is 0)
"""

from dataclasses import dataclass, replace

import numpy as np

from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats, Index
from streamcore.regression.loss import Loss

_NEWTON_STEPS = 40


@dataclass(frozen=True, eq=False)
class Subgradient:
    """The rule, with (r,) `theta`. A row is tied if its scaled residual is within `tie` of 0."""

    loss: Loss
    tie: float
    theta: Floats

    def __call__(self, matrix: ModelMatrix, residuals: Floats, tied: Index) -> Floats:
        """Return the (n,) psi of an (n, r) matrix, given the positions of its tied rows."""
        psi = self.loss.derivative(residuals)
        if tied.size:
            low, span = self._range
            psi[tied] = low + span * self._logistic(matrix.take(tied).matvec(self.theta))
        return psi

    def tied_rows(self, scaled: Floats) -> Index:
        """Return the positions of the tied rows, given the (n,) scaled residuals."""
        return np.flatnonzero(np.abs(scaled) <= self.tie)

    def fit(self, rows: ModelMatrix, weights: Floats, wanted: Floats) -> "Subgradient":
        """Return the rule that gives m tied rows the same ``sum w psi a`` as `wanted` does.

        This is a logistic regression on the (m, r) `rows`, by Newton's method.
        """
        (low, span), rank = self._range, rows.shape[1]
        if len(weights) <= rank or span == 0:
            return self
        goal = np.clip((wanted - low) / span, 0, 1)
        ridge = (1e-13 * rows.gram(weights).trace() + 1e-100) * np.eye(rank)

        def objective(theta: Floats) -> float:
            logits = rows.matvec(theta) + self._offset
            deviance = weights @ (np.logaddexp(0, logits) - goal * logits)
            return float(deviance + theta @ ridge @ theta / 2)

        theta = np.zeros(rank)
        for _ in range(_NEWTON_STEPS):
            shares = self._logistic(rows.matvec(theta))
            descent = rows.rmatvec(weights * (goal - shares)) - ridge @ theta
            step = np.linalg.solve(rows.gram(weights * shares * (1 - shares)) + ridge, descent)
            if step @ descent < 1e-12 * weights.sum():
                return replace(self, theta=theta + step)
            here = objective(theta)
            theta = theta + step * next(
                (t for t in 0.5 ** np.arange(30) if objective(theta + t * step) < here), 0.0
            )
        return replace(self, theta=theta)

    @property
    def _range(self) -> tuple[float, float]:
        low, high = self.loss.derivative(np.array([-self.tie, self.tie]))
        return low, high - low

    @property
    def _offset(self) -> float:
        """The logit at which psi is zero."""
        return float(np.log(self.loss.below / self.loss.above))

    def _logistic(self, linear: Floats) -> Floats:
        return 0.5 + 0.5 * np.tanh((linear + self._offset) / 2)
