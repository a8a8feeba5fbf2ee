"""The multiplier bootstrap, and bands that hold for all the quantiles of a coefficient at once.

A draw gives each row, or each cluster, a standard normal multiplier, and moves every fit by
``H^-1 sum multiplier * score``. Given the rows, those sums are jointly normal, with the scatter of
the scores as their covariance. So a pass adds up only that scatter, and the draws are made from
its root. They have the very distribution that multipliers for each row would give, and depend on
neither the order of the rows nor the workers.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, stdtrit

from streamcore.linalg.rows import Floats, strips


def bootstrap(
    roots: Sequence[Floats],
    errors: Floats,
    degrees: Floats,
    draws: int,
    confidence: float,
    seed: int,
) -> tuple[Floats, Floats]:
    """Return the (fits, d) standard deviations of the draws, and the half widths of the bands.

    The (d, q) `roots` share their columns. `errors` and their `degrees` of freedom are (fits, d),
    and a coefficient whose error is NaN is left out. A band is the intervals that Student's t gives
    at the tail of the largest standardised draw (the sup-t band).
    """
    multipliers = np.random.default_rng(seed).standard_normal((roots[0].shape[1], draws))
    deviations, critical = np.empty(errors.shape), np.empty(errors.shape[1])
    for some in strips(errors.shape[1], draws * len(roots), 4_000_000, 1):
        moves = np.array([root[some] @ multipliers for root in roots])
        deviations[:, some] = np.sqrt(np.einsum("ijk,ijk->ij", moves, moves) / draws)
        is_known = np.isfinite(errors[:, some]) & (deviations[:, some] > 0)
        moves /= np.where(is_known, deviations[:, some], np.inf)[..., None]
        critical[some] = np.quantile(np.abs(moves).max(axis=0), confidence, axis=1)
    tails = np.minimum(ndtr(-critical), (1 - confidence) / 2)
    return np.where(np.isfinite(errors), deviations, np.nan), -errors * stdtrit(degrees, tails)
