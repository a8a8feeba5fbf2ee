"""Measure a coreset's real distortion against the rows that it stands for.

The search for the worst direction needs dozens of steps, and each would be a pass. So the first
pass draws a large sample, the search runs against that in memory, and a few more passes carry
on from what it found against all rows. Only figures from all rows are reported.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from streamcore.linalg.aggregation import Aggregate, LeafRows, PoissonSample, Sum
from streamcore.linalg.basis import Basis
from streamcore.linalg.distortion import (
    DirectionSearch,
    lp_cost_of_rows,
    starting_directions,
)
from streamcore.linalg.lewis import lewis_form
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.moments import Moments, moments
from streamcore.linalg.orthonormal import orthonormal_basis
from streamcore.linalg.rows import Floats
from streamcore.linalg.systematic import golden_ratio_order

_SAMPLE_CELLS = 12_000_000
_STARTS, _SEARCHES, _STEPS = 192, 16, 30


def extreme_ratios(
    coreset_rows: ModelMatrix,
    coreset_weights: Floats,
    p: float,
    exact: Moments,
    count: int,
    aggregate: Aggregate,
    max_passes: int,
) -> Floats:
    """Return coreset cost over full cost in the worst directions that a search finds.

    The coreset is (m, d) with (m,) weights. `exact` and `count` are of all rows.
    """
    size = _SAMPLE_CELLS // (coreset_rows.cells + 2)
    whole = count <= size
    rates = partial(_rates, orthonormal_basis(exact), exact.weight, math.inf if whole else size)
    rows, weights = aggregate(PoissonSample(rates))
    basis = lewis_form(rows, weights, p, orthonormal_basis(moments(rows, weights))).basis
    points = coreset_rows.transform(basis)
    coreset = lp_cost_of_rows(coreset_rows, coreset_weights, basis, p)
    sample = lp_cost_of_rows(rows, weights, basis, p)
    # The extreme directions of the quadratic form are the worst at p = 2, and show a lost column.
    scales = coreset_weights * points.quadratic_forms() ** (p / 2 - 1)
    extremes = np.linalg.eigh(points.gram(scales))[1][:, [0, -1]]
    some = points.toarray(golden_ratio_order(len(scales))[:_STARTS]).T
    starts = np.hstack([extremes, starting_directions(some, _STARTS)])
    search = DirectionSearch(coreset, starts, _SEARCHES).run(sample, _STEPS)
    if whole:
        return search.ratios
    search = DirectionSearch(coreset, search.best, _SEARCHES, step_size=0.1)
    for _ in range(max_passes - 1):
        total = aggregate(Sum(partial(_cost, basis, p, search.directions)))
        search.tell(total[0], total[1:])
    return search.ratios


def _rates(basis: Basis, weight: float, size: float, rows: ModelMatrix, weights: Floats) -> Floats:
    """Sample by weight and by leverage in equal parts."""
    leverages = rows.transform(basis).quadratic_forms()
    return size * (weights * (1 / weight + leverages / basis.rank) / 2)


def _cost(basis: Basis, p: float, directions: Floats, leaf: LeafRows[Any]) -> Floats:
    return np.vstack(lp_cost_of_rows(leaf.matrix, leaf.weights, basis, p)(directions))
