"""Weighted medians and spreads of columns. In a dense matrix, NaN is a gap and is left out."""

from typing import Any

import numpy as np

from streamcore.linalg.rows import Floats

#: A Gaussian's standard deviation over its median absolute deviation.
MAD_TO_DEVIATION = 1.4826
# Just under a half, so that the rounding of weights does not choose between two middle values.
_HALF = 0.5 - 1e-12


def medians(matrix: Floats, weights: Floats) -> Floats:
    """Return the (d,) lower medians of (n, d) rows, and NaN for a column that has no value.

    >>> medians(np.array([[1, np.nan], [2, 5], [9, 7]]), np.array([1.0, 1, 3])).tolist()
    [9.0, 7.0]
    """
    columns = np.ascontiguousarray(matrix.T)
    if weights.min() == weights.max():
        ordered = np.sort(columns)
        places = (np.count_nonzero(columns == columns, axis=1) * _HALF).astype(np.intp)
    else:
        order = np.argsort(columns)
        ordered = np.take_along_axis(columns, order, 1)
        totals = np.cumsum(weights[order] * (ordered == ordered), axis=1)
        places = np.count_nonzero(totals < _HALF * totals[:, -1:], axis=1)
    return ordered[np.arange(len(ordered)), places]


def median_deviations(matrix: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the (d,) medians, the MADs as standard deviations, and the robust scales.

    Where most of a column is one value its MAD is zero. Its robust scale is then the median
    deviation of its other values, which is 1 for zeros and ones, and 0 if it has no others.
    """
    center = medians(matrix, weights)
    deviations = np.abs(matrix - center)
    mads = MAD_TO_DEVIATION * np.nan_to_num(medians(deviations, weights))
    scales, tied = mads.copy(), deviations[:, mads == 0]
    scales[mads == 0] = np.nan_to_num(medians(np.where(tied > 0, tied, np.nan), weights))
    return center, mads, scales


def robust_scales(matrix: Any, weights: Floats) -> Floats:
    """Return the (d,) robust scales of dense or sparse rows, as `median_deviations` has them."""
    if isinstance(matrix, np.ndarray):
        return median_deviations(matrix, weights)[2]
    scales, cells = np.zeros(matrix.shape[1]), matrix.tocoo()
    totals = np.bincount(cells.col, weights[cells.row], len(scales))
    # A column that is mostly zero has that as its median, so only its stored cells count.
    order = np.lexsort((np.abs(cells.data), cells.col))
    edges, stored = np.cumsum(weights[cells.row[order]]), np.flatnonzero(totals)
    middles = np.searchsorted(edges, (np.cumsum(totals) - (1 - _HALF) * totals)[stored])
    scales[stored] = np.abs(cells.data[order[np.minimum(middles, len(order) - 1)]])
    full = np.flatnonzero(totals >= _HALF * weights.sum())
    scales[full] = robust_scales(matrix[:, full].toarray(), weights)
    return scales


def means_and_deviations(matrix: Any, weights: Floats) -> tuple[Floats, Floats]:
    """Return the (d,) means and standard deviations of dense or sparse rows."""
    shares = weights / weights.sum()
    if not isinstance(matrix, np.ndarray):
        mean = matrix.T @ shares
        return mean, np.sqrt(np.maximum(matrix.multiply(matrix).T @ shares - mean**2, 0))
    is_known = matrix == matrix
    totals = np.maximum(shares @ is_known, 1e-300)
    mean = shares @ np.where(is_known, matrix, 0) / totals
    return mean, np.sqrt(shares @ np.where(is_known, matrix - mean, 0) ** 2 / totals)
