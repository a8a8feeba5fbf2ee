"""Many lp regressions on one design, for p from 1 to 2, by iteratively reweighted least squares.

Each step lowers a quadratic that lies over the loss. Residuals are floored at a shrinking share
of their median, the smoothing, so that no row pins a fit in the first steps.
"""

from typing import Any

import numpy as np

from streamcore.linalg.rows import Floats

_CELLS = 1_000_000


def column_costs(residuals: Floats, p: float) -> Floats:
    """Return the (t,) sums of p-th powers of (n, t) residuals."""
    sizes = np.abs(residuals)
    return (sizes if p == 1 else sizes**p).sum(axis=0)


def regress(design: Floats, targets: Floats, p: float, steps: int = 12) -> Floats:
    """Return the (d, t) coefficients of (n, t) targets on an (n, d) design."""
    scales = np.sqrt(column_costs(design, 2))
    scales[scales == 0] = 1
    left, singular, right = np.linalg.svd(design / scales, full_matrices=False)
    live = singular > 1e-11 * singular.max(initial=0)
    basis, fitted = left[:, live], left[:, live].T @ targets
    chunk = max(1, _CELLS // max(len(design), len(fitted) ** 2))
    for start in range(0, targets.shape[1] if p < 2 and live.any() else 0, chunk):
        run, smoothing = slice(start, start + chunk), 1.0
        for _ in range(steps):
            residuals = targets[:, run] - basis @ fitted[:, run]
            weights = irls_weights(residuals, p, _floors(residuals, smoothing))
            fitted[:, run] += weighted_least_squares(basis, residuals, weights)
            smoothing = max(0.5 * smoothing, 1e-7)
    return (right[live].T / singular[live] / scales[:, None]) @ fitted


def irls_weights(residuals: Floats, p: float, floor: Floats | float) -> Floats:
    """Return the weights of the next step. A residual under the `floor` costs its square."""
    sizes = np.abs(residuals)
    ratios = np.divide(floor, np.maximum(sizes, floor, out=sizes), out=sizes)
    return ratios if p == 1 else ratios ** (2 - p)


def _floors(residuals: Floats, smoothing: float) -> Floats:
    some = np.abs(residuals[:: max(1, len(residuals) // 100)])
    floors = smoothing * np.median(some, axis=0) + 1e-9 * some.mean(axis=0)
    return np.where(floors == 0, 1, floors)


def weighted_least_squares(basis: Floats, targets: Floats, weights: Floats) -> Floats:
    """Return the (r, t) fits of (n, t) targets on an (n, r) basis, under (n, t) weights."""
    rank = basis.shape[1]
    rows, columns = np.triu_indices(rank)
    normal = np.empty((targets.shape[1], rank, rank))
    normal[:, rows, columns] = normal[:, columns, rows] = weights.T @ (
        basis[:, rows] * basis[:, columns]
    )
    ridge = 1e-15 * np.trace(normal, axis1=1, axis2=2) + 1e-300
    normal[:, np.arange(rank), np.arange(rank)] += ridge[:, None]
    fits: Any = np.linalg.solve(normal, ((weights * targets).T @ basis)[..., None])
    return fits[..., 0].T
