"""Measure a coreset's real distortion against the rows that it stands for."""

import math
from typing import Any

from streamcore import options as check
from streamcore.api.inputs import open_dataset
from streamcore.api.unsupervised.point_set import Asked, PointSet
from streamcore.linalg.blas import single_threaded
from streamcore.linalg.model_matrix import ALL
from streamcore.models.verification import Verification
from streamcore.reducers.verification import extreme_ratios


def verify(
    data: Any, *, max_distortion: float | None = None, max_passes: int = 5, **options: Any
) -> Verification:
    """Search for the direction in which a coreset is most wrong about all its rows.

    A coreset for low rank or k-median is tried on some dozens of subspaces or sets of centres.

    Parameters
    ----------
    data
        A `Store` or its path, or a `Coreset`.
    max_distortion
        The limit that decides `ok`.
    max_passes
        How often to read the rows, 2 or more. A table of a few hundred thousand rows takes one.
    **options
        `workers`, `memory` and `progress`.

    Examples
    --------
    >>> import numpy as np, streamcore
    >>> core = streamcore.coreset(np.random.default_rng(0).standard_normal((20_000, 3)))
    >>> streamcore.verify(core, max_distortion=0.05).ok
    True
    """
    if max_distortion is not None:
        max_distortion = check.number("max_distortion", max_distortion, 0, math.inf)
    max_passes = check.count("max_passes", max_passes, 2)
    dataset = open_dataset(data, options)
    p = dataset.plan.settings.p
    with single_threaded():
        if dataset.plan.settings.purpose:
            from streamcore.unsupervised.trials import trial_ratios

            settings = dataset.plan.settings
            table = PointSet(dataset, Asked(settings.k or 1))
            ratios = trial_ratios(
                table.matrix, table.weights, settings.for_, table.asked.k, p, table.total
            )
        else:
            ratios = extreme_ratios(
                dataset.pilot.take(ALL),
                dataset.weights,
                p,
                dataset.moments,
                dataset.count,
                dataset.aggregate,
                max_passes,
            )
    low, high = float(ratios.min()), float(ratios.max())
    distortion = max(1 - low, high - 1, 0.0)
    ok = max_distortion is None or distortion <= max_distortion
    passes = dataset.passes.count
    return Verification(distortion, low, high, p, dataset.count, passes, max_distortion, ok)
