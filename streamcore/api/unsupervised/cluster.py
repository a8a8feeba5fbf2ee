"""k-median clustering."""

import os
from functools import partial
from typing import Any

import numpy as np

from streamcore.api.unsupervised.point_set import Asked, PointSet
from streamcore.errors import warn
from streamcore.linalg.blas import single_threaded
from streamcore.linalg.points import Points
from streamcore.models.clusters import Clusters
from streamcore.unsupervised.k_median import center_costs, k_median


def cluster(
    data: Any,
    k: int,
    *,
    scale: str | None = None,
    seed: int = 0,
    where: str | None = None,
    measure: bool = False,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Clusters:
    """Find k centres with a small sum of Euclidean distances.

    Parameters
    ----------
    data, where, measure, out, **options
        As for `streamcore.fit`. A store must have been built ``for_="k-median"``.
    k, seed
        The number of centres, and the seed of the search.
    scale
        As for `streamcore.low_rank`.

    Examples
    --------
    >>> import streamcore
    >>> streamcore.cluster({"x": [0, 1, 1, 2, 100, 101, 109]}, k=2).centers.tolist()
    [[1.0], [101.0]]
    """
    asked = Asked(k, seed, scale, measure, out)
    settings = {"for_": "k-median", "k": asked.k, "seed": asked.seed, "scale": scale}
    table = PointSet.of(data, asked, options | {"where": where}, lambda *_: settings)
    table.require_purpose(f"k-median at k = {asked.k}", ["k-median"])
    with single_threaded():
        found = k_median(Points.of(table.matrix), table.weights, asked.k, asked.seed)
        loss, facts = table.sums(partial(center_costs, found.centers))
    if spare := asked.k - len(found.centers):
        warn(f"There are only {len(found.centers)} distinct rows, so the last centre repeats.")
    centers = table.in_units(np.pad(found.centers, ((0, spare), (0, 0)), "edge"))
    sizes = np.pad(found.sizes, (0, spare))
    return table.finish(
        Clusters(centers, sizes, table.names, float(loss), **facts, _encoding=table.encoding)
    )
