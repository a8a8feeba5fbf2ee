"""The expected curvature H of a loss under p = 2, which needs the errors' density at zero.

Each row's curvature is taken as the rise of psi across a window (Powell's kernel estimator, for a
quantile). One window for all rows fails in a rare category, where it holds only the row that the
fit passes through. So each row has its own: the Hall-Sheather window for as many rows as its fitted
value rests on, in units of that value's own standard error. Windows and errors are iterated
together, as in the induced smoothing of Brown and Wang (2005).
"""

from dataclasses import dataclass
from math import sqrt
from statistics import NormalDist

import numpy as np

from streamcore.linalg.basis import inverse_of, inverse_root
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats, Index
from streamcore.regression.formulation import lower_median
from streamcore.regression.loss import Loss

_FEWEST_IN_WINDOW = 3.0


@dataclass(frozen=True, eq=False)
class Windows:
    """Some (m, r) rows of a fit, with their (m,) residuals and weights.

    `free` is 0 for a row that the fit merely passes through, and 1 for most others. `counts` are
    the numbers of rows that the fitted values rest on. No window is narrower than `least`.
    Each holds a `prior` share of a row, which keeps an empty one from dividing by zero and lets it
    grow.
    """

    rows: ModelMatrix
    residuals: Floats
    weights: Floats
    loss: Loss
    free: Floats
    counts: Floats
    least: float = 0.0
    prior: float | Floats = 0.1

    def iterate(
        self, scores: Floats, rounds: int, start: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return each row's curvature and the (r, r) inverse of H, given the scores' scatter."""
        rows, residuals, tau = self.rows, self.residuals, self.loss.quantile or 0.5
        stretch = half_window(self.loss, self.counts) * np.sqrt(self.counts) / sqrt(tau * (1 - tau))
        # The mean would follow one huge target.
        tiny = 1e-9 * lower_median(np.append(np.abs(residuals[residuals != 0]), 1.0)) + 1e-100
        if start is None:
            start = np.full(len(residuals), lower_median(np.abs(residuals)))
        bandwidths = start + tiny
        for turn in range(1, rounds + 1):
            curvature = self._curvature(np.maximum(bandwidths, self.least))
            inverse = inverse_of(rows.gram(self.weights * curvature))
            if turn < rounds:
                errors = np.sqrt(np.abs(rows.forms(inverse @ scores @ inverse)))
                bandwidths = bandwidths**0.4 * (stretch * errors + tiny) ** 0.6
        return curvature, inverse

    def _curvature(self, bandwidths: Floats) -> Floats:
        psi, residuals = self.loss.derivative, self.residuals
        rises = self.free * (psi(residuals + bandwidths) - psi(residuals - bandwidths))
        prior = (psi(bandwidths) - psi(-bandwidths)) * self.prior / self.counts
        return (rises + prior) / (2 * bandwidths)


def half_window(loss: Loss, counts: Floats) -> Floats:
    """Return Hall and Sheather's half width for these numbers of rows, as a share of them."""
    z = NormalDist().inv_cdf(loss.quantile or 0.5)
    shape = 1.96**2 * 1.5 * NormalDist().pdf(z) ** 2 / (2 * z * z + 1)
    share = np.maximum(np.cbrt(shape / counts), _FEWEST_IN_WINDOW / 2 / counts)
    # A window that asks for more rows than there are would grow for ever.
    return np.minimum(share, 0.3 * np.maximum(1 - 1 / counts, 0.2))


def not_interpolated(
    rows: ModelMatrix, weights: Floats, tied: Index, single: Floats | None = None
) -> Floats:
    """Return 1 for each row, less its leverage among the `tied` rows if it is one of them.

    If a row stands for several, `single` is the share of its weight that one of them has.
    """
    free = np.ones(len(weights))
    if tied.size:
        rows, weights = rows.take(tied), weights[tied]
        leverages = weights * rows.times(inverse_root(rows.gram(weights))).quadratic_forms()
        free[tied] -= leverages if single is None else leverages * single[tied]
    return np.maximum(free, 0)
