"""The rank-k matrix with the least sum of p-th powers of its cells' errors, for p from 1 to 2.

Algorithm 8 of Mahankali and Woodruff rebuilds the matrix from a few of its columns, and cuts
that down to rank k through p-stable sketches. Alternating lp regression refines it. A second
start, the SVD of the matrix with its wildest cells clipped, often ends lower. The problem is
NP-hard, so the result is a local minimum.

The paper takes its last step from elsewhere. Here both sides are sketched, the sketch's leading
left singular vectors choose k combinations of the sketched rows, and the best of a few draws wins.
"""

from dataclasses import dataclass

import numpy as np

from streamcore.linalg.moments import moments
from streamcore.linalg.points import orthonormal_rows, principal_axes
from streamcore.linalg.rows import Floats
from streamcore.linalg.spread import medians
from streamcore.regression.optimize.batched_irls import (
    column_costs,
    irls_weights,
    regress,
    weighted_least_squares,
)
from streamcore.unsupervised.columns import SubsetCost, bicriteria_columns
from streamcore.unsupervised.stable import stable
from streamcore.unsupervised.subspace import Subspace, pca, rotate_to_principal_axes

SKETCH, CLIPPED_SVD = STARTS = ("sketch", "clipped-svd")

_SKETCHES = 5
_TRIAL_STEPS, _STEPS = 15, 120
_SCORING_STEPS = 30


def cell_scores(
    rows: Floats, components: Floats, center: Floats, p: float
) -> tuple[Floats, Floats]:
    """Return the (n, k) lp fits of (n, d) rows on (k, d) components, and their (n,) costs."""
    centred = (rows - center).T
    scores = regress(components.T, centred, p, _SCORING_STEPS)
    return scores.T, column_costs(centred - components.T @ scores, p)


@dataclass(frozen=True, eq=False)
class EntrywiseProblem:
    """(n, d) rows with (n,) weights, to be fitted cell by cell, with or without a centre."""

    rows: Floats
    weights: Floats
    p: float
    centred: bool

    @property
    def medians(self) -> Floats:
        """The first guess at the centre: each column's weighted median."""
        if not self.centred:
            return np.zeros(self.rows.shape[1])
        return medians(self.rows, self.weights)

    def fold_weights(self, matrix: Floats) -> Floats:
        """Fold the weights into the rows."""
        return matrix * ((self.weights / self.weights.mean()) ** (1 / self.p))[:, None]

    def fit(self, k: int, generator: np.random.Generator, start: str | None = None) -> Subspace:
        """Refine one start, or the better of both."""
        exact = moments(self.rows, self.weights)
        plain = pca(exact, k, self.centred)[0]
        if plain.loss <= 1e-26 * np.sum(exact.factor**2):
            return self.evaluate(plain.components, plain.center)
        center = self.medians
        centred, starts = self.rows - center, []
        if start != CLIPPED_SVD:
            starts.append(reduced_rank(self.fold_weights(centred), k, self.p, generator))
        if start != SKETCH:
            starts.append(clipped_axes(centred, self.weights, k))
        trials = [self.alternate(one, center, _TRIAL_STEPS) for one in starts]
        best = min(trials, key=lambda found: found.loss)
        return self.alternate(best.components, best.center, _STEPS, smoothing=0.05)

    def alternate(
        self, right: Floats, center: Floats, steps: int, smoothing: float = 1.0
    ) -> Subspace:
        """Take reweighted steps on the (n, k) left and the (k, d) right factor in turn.

        Both lower one smoothed loss, whose floor shrinks on a fixed schedule. Floors that differ
        between them, or follow the residuals, amplify rounding errors.
        """
        rows, p, weights, last = self.rows, self.p, self.weights, np.inf
        ones = np.ones((len(rows), int(self.centred)))
        right = orthonormal_rows(right)
        left = regress(right.T, (rows - center).T, p, steps=6).T
        errors = np.abs(rows - center - left @ right)
        # The median of all cells would be that of the dummies, which is nearly zero.
        usual = float(np.median(errors, axis=0).max() + 1e-9 * errors.mean())
        for _ in range(steps):
            residuals, floor = rows - center - left @ right, smoothing * usual
            loss = float(weights @ column_costs(residuals.T, p))
            if loss == 0 or (abs(last - loss) < 1e-6 * loss and smoothing < 1e-3):
                break
            design = orthonormal_rows(np.hstack([ones, left]).T).T
            step_weights = irls_weights(residuals, p, floor) * weights[:, None]
            fitted = design @ weighted_least_squares(design, rows - center, step_weights)
            if self.centred:
                shift = weights @ fitted / weights.sum()
                center, fitted = center + shift, fitted - shift
            _, singular, axes = np.linalg.svd(design.T @ fitted, full_matrices=False)
            right = axes[: len(right)][singular[: len(right)] > 1e-12 * singular[0]]
            step_weights = irls_weights(rows - center - fitted, p, floor)
            left = weighted_least_squares(right.T, (rows - center).T, step_weights.T).T
            last, smoothing = loss, max(0.8 * smoothing, 1e-7)
        return self.evaluate(right, center)

    def evaluate(self, right: Floats, center: Floats) -> Subspace:
        """Return orthonormal components, the most used first, with their loss."""
        scores, costs = cell_scores(self.rows, right, center, self.p)
        axes = rotate_to_principal_axes(right, scores, self.weights, self.p)
        return Subspace(axes, center, float(self.weights @ costs))


def clipped_axes(matrix: Floats, weights: Floats, k: int) -> Floats:
    """Return the (k, d) leading right singular vectors of an (n, d) matrix, winsorised."""
    sizes = np.abs(matrix)
    limit = 3 * np.quantile(sizes, 0.75, axis=0) + 1e-3 * sizes.mean(axis=0)
    return principal_axes(np.clip(matrix, -limit, limit), weights)[:k]


def reduced_rank(matrix: Floats, k: int, p: float, generator: np.random.Generator) -> Floats:
    """Algorithm 8: return a (k, d) right factor of an (n, d) matrix."""
    count, width = matrix.shape
    left = matrix[:, bicriteria_columns(SubsetCost(matrix, p, matrix[:, :0]), k, generator)]
    right, size = regress(left, matrix, p), 2 * left.shape[1]

    def draw() -> Floats:
        sketch = stable(p, (size, count), generator) @ left @ right
        both = sketch @ stable(p, (width, size), generator)
        return np.linalg.svd(both)[0][:, :k].T @ sketch

    return min((draw() for _ in range(_SKETCHES)), key=lambda factor: fit_cost(matrix, factor, p))


def fit_cost(matrix: Floats, right: Floats, p: float) -> float:
    """Return, roughly, the least cost of a matrix with this right factor."""
    return float(column_costs(matrix.T - right.T @ regress(right.T, matrix.T, p, steps=5), p).sum())
