"""Predict how far a quantile fit will move once all rows are seen, to size its region.

The move is about normal, with the covariance ``H^-1 J H^-1``. H is the density of the residuals at
zero, and J the scatter of the scores that the fit has not seen, or has seen only in a sample.
"""

from collections.abc import Sequence
from math import sqrt

import numpy as np

from streamcore.linalg.basis import inverse_root
from streamcore.linalg.rows import Floats
from streamcore.regression.formulation import Sample, spaced

# A move passes its unit with a probability under exp(-this) (Laurent and Massart, 2000).
_EXPONENT = 5.0
# A density that rests on k rows is taken to be k / (k + this) of what it seems.
_DOUBT = 10.0
_FEWEST_PER_RANK, _FEWEST = 60, 1_000


def move_covariance(
    sample: Sample, lengths: Floats, residuals: Floats, scatter: Floats, tau: float, rows: int
) -> Floats:
    """Return the (r, r) covariance of a move, in the target's own units.

    The sample has (m,) lengths and residuals, and stands for so many `rows`.
    """
    rank, sizes = sample.coordinates.rank, np.abs(residuals) / lengths
    share = min(3 * rank * sqrt(tau * (1 - tau) / rows), tau, 1 - tau)
    order = np.argsort(some := spaced(sizes))
    edges, some = np.cumsum(spaced(sample.weights)[order]), some[order]
    fewest = min(max(_FEWEST_PER_RANK * rank, _FEWEST) / len(sizes), 0.25) * len(some)
    # The window has its share beside any ties, and so spans the gaps between tied values.
    tied = np.searchsorted(some, 1e-9 * sample.spread / np.mean(spaced(lengths)))
    place = max(
        np.searchsorted(edges, share * edges[-1] + edges[tied - 1] * (tied > 0)), tied + fewest
    )
    bandwidth = max(some[min(int(place), len(some) - 1)], 1e-9 * sample.spread / lengths.max())
    inside = np.flatnonzero(sizes <= bandwidth)
    near = sample.matrix.take(inside)
    weights = sample.weights[inside] / (2 * bandwidth * lengths[inside])
    curvature = near.gram(weights)
    inverse = np.linalg.inv(curvature + 1e-6 * curvature.trace() / rank * np.eye(rank))
    of_one_row = near.gram(weights**2 * np.maximum(near.forms(inverse), 0))
    inverse = inverse + _DOUBT * inverse @ of_one_row @ inverse
    return sample.scale**2 * (inverse @ scatter @ inverse)


def shape_and_units(covariances: Sequence[Floats], weight: float) -> tuple[Floats, Floats]:
    """Return one shape for the regions of all fits, and the unit in which each should hold."""
    mean = np.mean([own / np.median(np.linalg.eigvalsh(own)) for own in covariances], axis=0)
    mean += 1e-9 * mean.trace() * np.eye(len(mean))
    dual = inverse_root(mean * (weight / mean.trace()))
    units = []
    for covariance in covariances:
        values = np.maximum(np.linalg.eigvalsh(dual @ covariance @ dual.T), 0)
        tail = 2 * sqrt(_EXPONENT * values @ values) + 2 * _EXPONENT * values[-1]
        units.append(sqrt(values.sum() + tail))
    return np.asarray(np.linalg.inv(dual).T, float), np.array(units)
