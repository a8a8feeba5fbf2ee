"""k-median clustering."""

import os
import warnings
from functools import partial
from typing import Any

import numpy as np

from streamcore.api.inputs import require_purpose
from streamcore.api.point_set import PointSet
from streamcore.errors import StreamcoreWarning
from streamcore.linalg.blas import single_threaded
from streamcore.linalg.points import Points
from streamcore.models.clusters import Clusters
from streamcore.unsupervised.k_median import center_costs, k_median


def cluster(
    data: Any,
    k: int,
    *,
    seed: int = 0,
    where: str | None = None,
    measure: bool = False,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Clusters:
    """Find k centres with a small sum of Euclidean distances. Columns are not rescaled.

    Parameters
    ----------
    data, where, measure, out, **options
        As for `streamcore.fit`. A store must have been built ``for_="k-median"``.
    k, seed
        The number of centres, and the seed of the search.

    Examples
    --------
    >>> import streamcore
    >>> streamcore.cluster({"x": [0, 1, 1, 2, 100, 101, 109]}, k=2).centers.tolist()
    [[1.0], [101.0]]
    """
    table = PointSet.of(
        data,
        k,
        seed,
        out,
        options | {"where": where},
        lambda k, seed, *_: {"for_": "k-median", "k": k, "seed": seed},
    )
    require_purpose(table.dataset, f"k-median at k = {table.k}", ["k-median"], table.k)
    with single_threaded():
        found = k_median(Points.of(table.matrix()), table.weights, table.k, table.seed)
        measured = table.loss(found.loss, partial(center_costs, found.centers), measure)
    if spare := table.k - len(found.centers):
        message = f"There are only {len(found.centers)} distinct rows, so the last centre repeats."
        warnings.warn(message, StreamcoreWarning, stacklevel=2)
    centers, sizes = (
        np.pad(found.centers, ((0, spare), (0, 0)), "edge"),
        np.pad(found.sizes, (0, spare)),
    )
    return table.finish(Clusters(centers, sizes, table.names, **measured, _encoding=table.encoding))
