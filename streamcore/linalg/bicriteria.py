"""A subspace of a few times k dimensions that is about as close to the rows as the best of k.

After Feng, Kacham and Woodruff, "Strong Coresets for Subspace Approximation and k-Median".
Each round (Algorithms 4 and 10) adds to the subspace the span of two samples of rows: one by the
lp leverage of a sparse sketch of the residuals (Algorithms 1 and 2), and one by the size of the
residuals that are then left (Algorithm 3, or above p = 2 the adaptive Algorithm 9).

Departures:

- The rounds are two, with k or 2k rows to a sample, where the proofs need poly(k/eps).
- They run on a pool of rows drawn by weight and by size, so a leaf is multiplied only twice.
- Sampled rows span a subspace wastefully. Reweighted power steps compress it to `dimension`.
"""

import numpy as np

from streamcore.linalg.conditioned import well_conditioned_basis
from streamcore.linalg.lewis import lewis_form
from streamcore.linalg.moments import moments
from streamcore.linalg.orthonormal import orthonormal_basis
from streamcore.linalg.points import (
    Points,
    extend_basis,
    orthonormal_rows,
    principal_axes,
    row_squares,
)
from streamcore.linalg.rows import Floats
from streamcore.linalg.systematic import subsample

Generator = np.random.Generator

_ROUNDS, _POWER_STEPS = 2, 2
_POOL_PER_DIMENSION = 100
# Gaussian probes of a residual's length. The paper takes one, and pays in sample size.
_PROBES = 4


def subsample_points(
    points: Points, weights: Floats, center: Floats, p: float, size: int
) -> tuple[Points, Floats]:
    """Return about `size` weighted points, drawn half by weight and half by cost from `center`."""
    if len(points) <= size:
        return points, weights
    squares = points.squared_distances(center[None])[:, 0]
    costs = weights * (squares / (squares.max() or 1.0)) ** (p / 2)
    index, factors = subsample(weights / weights.sum() + costs / (costs.sum() or 1.0), size)
    return points.take(index), weights[index] * factors


def bicriteria(
    points: Points, weights: Floats, center: Floats, k: int, dimension: int, p: float, seed: int
) -> Floats:
    """Return (j, d) orthonormal rows for j up to `dimension`, the most important first."""
    generator = np.random.default_rng(seed)
    points, weights = subsample_points(points, weights, center, p, _POOL_PER_DIMENSION * dimension)
    basis = np.empty((0, points.width))
    for step in (sample_by_leverage, sample_by_residual) * _ROUNDS:
        basis = step(points, weights, center, basis, k, p, generator)
    return _compress(points, weights, center, basis, dimension, p)


def sample_by_residual(
    points: Points,
    weights: Floats,
    center: Floats,
    basis: Floats,
    k: int,
    p: float,
    generator: Generator,
) -> Floats:
    """Add to a basis 2k rows, drawn by their cost from it. Above p = 2, a few at a time."""
    draws = 1 if p <= 2 else min(2 * k, 8)
    for _ in range(draws):
        probes = _project_out(basis, generator.standard_normal((_PROBES, points.width)))
        squares = row_squares(points.project(probes, center))
        shares = weights * (squares / (squares.max() or 1.0)) ** (p / 2)
        basis = _extend_by_sample(points, center, basis, shares, -(-2 * k // draws), generator)
    return basis


def sample_by_leverage(
    points: Points,
    weights: Floats,
    center: Floats,
    basis: Floats,
    k: int,
    p: float,
    generator: Generator,
) -> Floats:
    """Add to a basis k rows, drawn by a well-conditioned basis of the residuals' CountSketch."""
    sketch = np.zeros((min(k + 2, points.width), points.width))
    buckets = generator.permutation(points.width) % len(sketch)
    sketch[buckets, np.arange(points.width)] = generator.choice([-1.0, 1.0], points.width)
    small = points.project(_project_out(basis, sketch), center)
    form = lewis_form(small, weights, p, orthonormal_basis(moments(small, weights)))
    shares = well_conditioned_basis(form, weights, p).shares
    return _extend_by_sample(points, center, basis, shares, k, generator)


def _project_out(basis: Floats, rows: Floats) -> Floats:
    """Remove from (m, d) rows their part in the span of an orthonormal basis."""
    return rows - (rows @ basis.T) @ basis


def _extend_by_sample(
    points: Points, center: Floats, basis: Floats, shares: Floats, count: int, generator: Generator
) -> Floats:
    """Add to a basis the span of `count` points, drawn by their (n,) shares."""
    if not shares.any() or len(basis) == points.width:
        return basis
    drawn = np.unique(generator.choice(len(shares), count, p=shares / shares.sum()))
    return extend_basis(basis, points.dense(drawn) - center)


def _compress(
    points: Points, weights: Floats, center: Floats, basis: Floats, dimension: int, p: float
) -> Floats:
    """Cut a basis down to `dimension` rows by reweighted power steps.

    A row weighs its cost over its squared length, so that far rows count as in the loss.
    """
    squares = points.squared_distances(center[None])[:, 0]
    if not len(basis) or not squares.any():
        return basis[:0]
    irls_weights = weights * np.maximum(squares / squares.max(), 1e-16) ** (p / 2 - 1)
    for _ in range(_POWER_STEPS):
        scores = points.project(basis, center)
        # Along the principal axes, the step's rows stay far from parallel.
        scores = scores @ principal_axes(scores, irls_weights)[: dimension + 5].T
        basis = orthonormal_rows(points.weighted_sums(scores * irls_weights[:, None], center))
    return principal_axes(points.project(basis, center), irls_weights)[:dimension] @ basis
