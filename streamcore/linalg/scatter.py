"""A robust centre and covariance: the reweighted minimum covariance determinant.

From the columns' medians and robust scales, concentration steps (Rousseeuw and Van Driessen, 1999)
take the moments of the nearest three quarters of the weight. A last step takes those of all rows
within the Gaussian quantile of 0.975. There is one start, so the determinant is a local minimum.
"""

import numpy as np

from streamcore.linalg.points import row_squares
from streamcore.linalg.rows import Floats
from streamcore.linalg.spread import median_deviations, medians

_SHARE, _STEPS = 0.75, 20
# Where most rows lie in a hyperplane, this share of the robust variances keeps the inverse finite.
_RIDGE = 1e-4


def robust_whitening(rows: Floats, weights: Floats, least: float) -> tuple[Floats, Floats]:
    """Return the (k,) centre of (n, k) rows, and a (k, k) W that gives ``(x - c) W`` unit scatter.

    No column's scale is taken for less than `least`, which is positive.
    """
    origin, _, scales = median_deviations(rows, weights)
    scales, k = np.maximum(scales, least), rows.shape[1]
    unit, inside = (rows - origin) / scales, np.zeros(len(rows), bool)

    def fit(shares: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the centre, W and the squared distances, whose median is a Gaussian's."""
        center = shares @ unit / shares.sum()
        scatter = (unit - center).T * shares @ (unit - center) / shares.sum()
        values, vectors = np.linalg.eigh(scatter + _RIDGE * np.eye(k))
        squares = row_squares((unit - center) @ (whitening := vectors / np.sqrt(values)))
        excess = max(medians(squares[:, None], weights)[0] / _chi_squared(k, 0), 1)
        return center, whitening / np.sqrt(excess), squares / excess

    squares = row_squares(unit)
    for _ in range(_STEPS):
        limit = np.quantile(squares, _SHARE, weights=weights, method="inverted_cdf")
        if np.array_equal(inside, inside := squares <= limit):
            break
        squares = fit(weights * inside)[2]
    center, whitening, _ = fit(weights * (inside | (squares <= _chi_squared(k, 1.96))))
    return origin + center * scales, whitening / scales[:, None]


def _chi_squared(freedom: int, deviations: float) -> float:
    """Return, after Wilson and Hilferty, the quantile that matches a Gaussian's `deviations`."""
    variance = 2 / (9 * freedom)
    return float(freedom * (1 - variance + deviations * np.sqrt(variance)) ** 3)
