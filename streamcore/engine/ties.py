"""The slope psi of a tied row's tangent, which a worker can work out from the row alone.

Where a residual is zero, psi may be anything between the derivatives on either side, and millions
of rows can be tied so. The optimum is proved only by values for which ``sum w psi a`` vanishes. So
a tied row gets ``theta . a``, clipped to that range, with theta fitted to a sample's multipliers.
"""

import numpy as np

from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats

_STEPS = 40


def fit_ties(rows: ModelMatrix, weights: Floats, wanted: Floats, low: float, high: float) -> Floats:
    """Return the (r,) theta that gives m tied rows the same ``sum w psi a`` as `wanted` does.

    That is the minimum of a convex, piecewise quadratic function, found by Newton's method.
    """
    rank, wanted = rows.shape[1], np.clip(wanted, low, high)
    theta = np.zeros(rank)
    if len(weights) <= rank or not high > low:
        return theta
    whole = rows.gram(weights)
    ridge = (1e-12 * whole.trace() + 1e-100) * np.eye(rank)
    linear, damping = np.zeros(len(weights)), 1e-6

    def objective(linear: Floats) -> float:
        psi = np.clip(linear, low, high)
        return float(weights @ ((psi - wanted) * linear - psi * psi / 2))

    for _ in range(_STEPS):
        descent = rows.rmatvec(weights * (wanted - np.clip(linear, low, high)))
        if (
            descent @ np.linalg.solve(whole + ridge, descent)
            < 1e-18 * weights.sum() * (high - low) ** 2
        ):
            break
        curvature = rows.gram(weights * ((low < linear) & (linear < high)))
        step = np.linalg.solve(curvature + damping * whole + ridge, descent)
        here, moves = objective(linear), rows.matvec(step)
        length = next((t for t in 0.5 ** np.arange(25) if objective(linear + t * moves) < here), 0)
        if not length:
            break
        theta, linear = theta + length * step, linear + length * moves
        damping = damping / 10 if length == 1 else min(damping / length, 1)
    return theta
