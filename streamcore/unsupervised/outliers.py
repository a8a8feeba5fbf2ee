"""How far a row is from the usual ones, within a subspace and away from it.

After Hubert, Rousseeuw and Vanden Branden (2005), "ROBPCA". The *score distance* is the
Mahalanobis distance of a row's scores, under their robust covariance. A distance to the power 2/3
is nearly Gaussian (Wilson and Hilferty), so its median and MAD give a cutoff. The paper takes the
cutoff of the score distance from chi-squared; ours comes from the rows, as the other does, because
real scores are seldom Gaussian.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamcore.linalg.points import row_squares, to_dense
from streamcore.linalg.rows import Floats
from streamcore.linalg.scatter import robust_whitening
from streamcore.linalg.spread import median_deviations, robust_scales
from streamcore.linalg.systematic import subsample
from streamcore.unsupervised.approximation import Approximation, Projection

# A Gaussian's quantile of 0.999. The usual 0.975 would flag a twentieth of a clean table.
_DEVIATIONS = 3.09
# Distances under this share of the scores' size are rounding.
_ROUNDING = 1e-7
# The most that equal rows may weigh beside the others.
_HEAP = 0.1
# The examples: the worst rows, and a sample of all.
_WORST, _SAMPLED = 30, 270


@dataclass(frozen=True, eq=False)
class Cutoffs:
    """The (k,) centre and (k, k) whitening of the scores, and the limits on the two distances."""

    center: Floats
    whitening: Floats
    distance: float
    score_distance: float

    @classmethod
    def of(cls, found: Projection, weights: Floats) -> "Cutoffs":
        """Estimate them from weighted rows."""
        weights = _without_heaps(found, weights)
        least = _ROUNDING * float(robust_scales(found.scores, weights).max()) or _ROUNDING
        distance = max(_cutoff(found.distances, weights), least)
        own = cls(*robust_whitening(found.scores, weights, least), distance, 1.0)
        return replace(own, score_distance=_cutoff(own.within(found.scores), weights) or 1.0)

    def within(self, scores: Floats) -> Floats:
        """Return the (n,) score distances of (n, k) scores."""
        return np.sqrt(row_squares((scores - self.center) @ self.whitening))

    def outlyingness(self, found: Projection) -> Floats:
        """Return the larger of each row's distances over its cutoff. An outlier has more than 1."""
        within = self.within(found.scores) / self.score_distance
        return np.maximum(found.distances / self.distance, within)

    def examples(self, found: Projection, weights: Floats) -> Floats:
        """Return the two distances, as (m, 2), of the worst rows and of a sample of all."""
        worst = np.argsort(-self.outlyingness(found), kind="stable")[:_WORST]
        rows = np.union1d(worst, subsample(weights, _SAMPLED)[0])
        both = np.column_stack([self.within(found.scores[rows]), found.distances[rows]])
        return np.array([float(f"{one:.3g}") for one in both.flat]).reshape(-1, 2)

    def contributions(
        self, fit: Approximation, rows: Any, scores: Floats, is_away: np.ndarray
    ) -> Floats:
        """Return each cell's share, as (n, d), of the distance that makes its row most outlying.

        That is the distance from the subspace for a row that `is_away`. A share of the score
        distance is the cell's term in the sum for its square, and may be negative.
        """
        residuals = fit.residuals(rows, scores)
        centred = np.nan_to_num(to_dense(rows) - fit.center - self.center @ fit.components)
        terms = centred * (
            (scores - self.center) @ self.whitening @ self.whitening.T @ fit.components
        )
        return np.where(is_away[:, None], residuals**2, terms)


def _without_heaps(found: Projection, weights: Floats) -> Floats:
    """Lower the weights of any large set of equal rows, which would shrink the MADs to zero."""
    places = np.column_stack([found.scores, found.distances])
    groups = np.unique(places, axis=0, return_inverse=True)[1].ravel()
    totals = np.bincount(groups, weights)[groups]
    is_heap, whole = totals > _HEAP * weights.sum(), weights.sum()
    if (rest := weights[~is_heap].sum()) < _HEAP * whole:
        return weights
    return np.where(is_heap, weights * _HEAP * rest / totals, weights)


def _cutoff(distances: Floats, weights: Floats) -> float:
    center, mads, _ = median_deviations(distances[:, None] ** (2 / 3), weights)
    # Rows at the median itself are no outliers, even if most rows are there.
    return float((center[0] + _DEVIATIONS * mads[0]) ** 1.5 * (1 + 1e-9))
