"""Wald's test of linear restrictions."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from streamcore.linalg.rows import Floats


class Wald(NamedTuple):
    """An F statistic, its two degrees of freedom, and the probability of a larger one."""

    statistic: float
    df: int
    denominator_df: float
    p_value: float


def wald_test(
    restrictions: Floats, departures: Floats, covariance: Floats, denominator: float
) -> Wald | None:
    """Test that ``R beta = r``, given the (q, d) matrix R and the (q,) values of ``R beta - r``.

    Restrictions that follow from others do not count. The `denominator` is the covariance's degrees
    of freedom. Return None if it has too low a rank, as with fewer clusters than restrictions.
    """
    errors = np.sqrt(covariance.diagonal())
    if not (errors > 0).all():
        return None
    scaled = restrictions * errors
    lengths = np.linalg.norm(scaled, axis=1)
    left, sizes, right = np.linalg.svd(scaled / lengths[:, None], full_matrices=False)
    count = int(np.count_nonzero(sizes > 1e-12 * sizes[0]))
    departures, right = (departures / lengths) @ left[:, :count] / sizes[:count], right[:count]
    values, vectors = np.linalg.eigh(right @ (covariance / errors / errors[:, None]) @ right.T)
    if values[0] < 1e-12 * max(values[-1], 1):
        return None
    statistic = float((departures @ vectors) ** 2 @ (1 / values)) / count
    return Wald(statistic, count, denominator, float(fdtrc(count, denominator, statistic)))
