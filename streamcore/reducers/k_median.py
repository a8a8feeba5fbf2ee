"""The reducer for k-median: sensitivity sampling after dimension reduction.

Theorem 16 of Feng, Kacham and Woodruff. A rough clustering bounds each row's sensitivity, its
largest share of the cost of any k centres, by a multiple of::

    w (distance to its centre + mean distance in its cluster) / cost  +  w / weight of its cluster

Where the paper samples independently, rows are drawn here from compact strata of each cluster,
and scaled so that every cluster keeps its weight. Both only lower the variance.
"""

import numpy as np

from streamcore.linalg.bicriteria import subsample_points
from streamcore.linalg.points import Points
from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.seeding import nearest, seed_centers
from streamcore.linalg.systematic import subsample
from streamcore.reducers.contract import UNPROVED, Request, Selection
from streamcore.reducers.projection import project_points

_CENTERS_PER_K, _POOL_PER_CENTER = 3, 200
_STRATA_POOL, _ROWS_PER_STRATUM, _MOST_STRATA = 4, 8, 500


def sensitivities(weights: Floats, labels: Index, distances: Floats, count: int) -> Floats:
    """Return the (n,) bounds, given each row's centre among `count` and its distance from that."""
    sizes, costs = np.bincount(labels, weights), np.bincount(labels, weights * distances)
    total = costs.sum() or 1.0
    of_cluster = (costs / total + 1 / count) / np.where(sizes > 0, sizes, 1)
    return weights * (distances / total + of_cluster[labels])


def reduce(method: str, points: Points, weights: Floats, request: Request) -> Selection:
    """Draw a seeded sample."""
    small = Points.of(project_points(points, weights, 3 * request.k + 2, request), recentre=False)
    generator, count = np.random.default_rng(request.seed), _CENTERS_PER_K * request.k
    pool = subsample_points(small, weights, small.mean(weights), 1, _POOL_PER_CENTER * count)
    labels, distances = nearest(small, seed_centers(*pool, count, generator, trials=2))
    sensitivity, sizes = (
        sensitivities(weights, labels, distances, count),
        np.bincount(labels, weights),
    )

    index, factors = subsample(sensitivity, _STRATA_POOL * request.size)
    some, shares = small.take(index), sensitivity[index] * factors
    cells = min(max(request.size // _ROWS_PER_STRATUM, 1), _MOST_STRATA)
    seeds = some.dense(generator.choice(len(index), cells, p=shares / shares.sum()))
    order = np.lexsort((distances[index], nearest(some, seeds)[0], labels[index]))
    drawn, again = subsample(shares[order], request.size)
    index, mass = index[order[drawn]], (weights[index] * factors)[order[drawn]] * again
    mass *= sizes[labels[index]] / np.bincount(labels[index], mass)[labels[index]]
    order = np.argsort(index)
    return Selection(index[order], mass[order], UNPROVED)
