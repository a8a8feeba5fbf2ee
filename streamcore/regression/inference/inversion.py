"""How far a level's quantile may be off, by inverting its distribution function (Woodruff, 1952).

A density at the fit misses a gap just beside it. It also misses that the quantile of a few rows
can be a whole interval, any point of which is optimal.
"""

from statistics import NormalDist

import numpy as np

from streamcore.linalg.rows import Floats, Index

# Equally likely errors in a share, in its deviations.
_SPREAD = np.array([NormalDist().inv_cdf((j + 0.5) / 16) for j in range(16)])[:, None]


def quantile_errors(
    residuals: Floats, weights: Floats, codes: Index, tau: float, deviations: Floats
) -> Floats:
    """Return the root-mean-square error of the fitted value of each level.

    `deviations` has, for each level, that of the weight of its rows that are under the fit.
    """
    levels = len(deviations)
    totals = np.bincount(codes, weights, levels)
    scales = np.where(totals > 0, totals, 1)
    shares = weights / scales[codes]
    under, up_to = (
        np.bincount(codes, shares * side, levels) for side in (residuals < 0, residuals <= 0)
    )
    # A penalty or a constraint can hold a level away from its quantile.
    wanted = np.clip(tau, under, up_to) + _SPREAD * (deviations / scales + 1e-8)
    order = np.lexsort((residuals, codes))
    edges, counts = np.cumsum(shares[order]), np.bincount(codes, minlength=levels)
    # Each level that has rows adds 1 to the edges.
    lasts, before = np.cumsum(counts) - 1, np.cumsum(np.sign(counts)) - np.sign(counts)
    places = np.searchsorted(edges, before + wanted)
    found = residuals[order[np.clip(places, lasts - counts + 1, lasts)]]
    return np.sqrt(np.mean(found**2, axis=0)) * (counts > 0)
