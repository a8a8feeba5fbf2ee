"""Predict how far a quantile fit will move once all rows are seen, to choose a radius.

The move is about normal, with the covariance ``H^-1 J H^-1``. H is the density of the residuals at
zero, and J the scatter of the scores that the fit has not seen, or has seen only in a sample.
"""

from collections.abc import Sequence
from math import sqrt

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.regression.formulation import Sample, spaced

# A move passes its reach with a probability under exp(-this) (Laurent and Massart, 2000).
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
    # With no intercept, the rows near the fit may all be zero.
    size = curvature.trace() / rank or 1 / (bandwidth * lengths.max())
    inverse = np.linalg.inv(curvature + 1e-6 * size * np.eye(rank))
    of_one_row = near.gram(weights**2 * np.maximum(near.forms(inverse), 0))
    inverse = inverse + _DOUBT * inverse @ of_one_row @ inverse
    return sample.scale**2 * (inverse @ scatter @ inverse)


def shape_for(covariances: Sequence[Floats], weight: float, least: float) -> Floats:
    """Return an (r, r) S in which the moves of all fits are about as long in every direction.

    The lengths ``|S a|`` of rows that have so much weight then have a mean square of 1. No
    direction is taken to have less than the `least` share of the mean variance.
    """
    mean = np.mean([own / own.trace() for own in covariances], axis=0)
    values, vectors = np.linalg.eigh(mean + least / len(mean) * np.eye(len(mean)))
    return (vectors * np.sqrt(values * (weight / values.sum()))).T


def likely_reaches(covariances: Sequence[Floats], shape: Floats) -> Floats:
    """Return, for each covariance, a reach ``|S^-T dz|`` that the move is likely to be under."""
    dual, reaches = np.linalg.inv(shape).T, []
    for covariance in covariances:
        values = np.maximum(np.linalg.eigvalsh(dual @ covariance @ dual.T), 0)
        tail = 2 * sqrt(_EXPONENT * values @ values) + 2 * _EXPONENT * values[-1]
        reaches.append(sqrt(values.sum() + tail))
    return np.array(reaches)
