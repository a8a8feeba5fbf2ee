"""The slope psi of a tied row's tangent, which a worker can work out from the row alone.

Where a residual is zero, psi may be anything between the derivatives on either side, and millions
of rows can be tied so. The optimum is proved only by values for which ``sum w psi a`` vanishes. So
a tied row gets ``theta . a``, clipped to that range, with theta fitted to a sample's multipliers.

Most tied rows are then only sampled. But a level that has no mass of ties is held by a few *scarce*
tied rows, which the proof cannot do without. Theta marks them by a product far beyond that range.
"""

import numpy as np

from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats

_STEPS = 40
# A tied row is scarce if its leverage among the tied rows is above this.
_SCARCE = 0.03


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


def mark_scarce(rows: ModelMatrix, weights: Floats, own_weights: Floats) -> Floats:
    """Return an (r,) vector whose product is 1 with the scarce tied rows, and 0 with the others.

    The m rows have their `own_weights`, and stand for rows of these `weights`.
    """
    rank = rows.shape[1]
    if len(weights) * _SCARCE < 1:
        return np.zeros(rank)
    whole = rows.gram(weights)
    ridge = (1e-14 * whole.trace() + 1e-100) * np.eye(rank)
    is_scarce = own_weights * rows.forms(np.linalg.inv(whole + ridge)) > _SCARCE
    if is_scarce.all() or not is_scarce.any():
        return np.zeros(rank)
    # Least squares, in which the other rows count for far more.
    gram = rows.gram(np.where(is_scarce, 1e-4 * own_weights, weights))
    return np.linalg.solve(gram + ridge, rows.rmatvec(1e-4 * own_weights * is_scarce))
