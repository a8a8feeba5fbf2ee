"""The k-dimensional subspace with the least sum of p-th powers of distances.

The problem is not convex unless p = 2, so this finds the best of a few local minima. It starts
from PCA and from the bicriteria subspace. Under p = 2 each step lowers a quadratic that lies
over the loss (reweighted PCA, by one Rayleigh-Ritz step). Above 2 no such quadratic exists, and
L-BFGS takes over.
"""

from dataclasses import dataclass

import numpy as np

from streamcore.linalg.bicriteria import bicriteria
from streamcore.linalg.moments import Moments
from streamcore.linalg.points import (
    Points,
    extend_basis,
    orthonormal_rows,
    principal_axes,
    row_squares,
)
from streamcore.linalg.rows import Floats
from streamcore.unsupervised.k_median import geometric_median

PCA, BICRITERIA = STARTS = ("pca", "bicriteria")

_STEPS, _TRIAL_STEPS = 300, 25
_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Subspace:
    """``center + scores @ components``, with orthonormal (k, d) components and a (d,) centre."""

    components: Floats
    center: Floats
    loss: float


def pca(moments: Moments, k: int, centred: bool) -> tuple[Subspace, Floats]:
    """Return exact PCA from an R factor, and its (k + 1,) losses at each rank from 0."""
    factor, center = moments.factor, moments.mean
    if not centred:
        factor, center = np.vstack([np.sqrt(moments.weight) * center, factor]), 0 * center
    _, singular, axes = np.linalg.svd(factor, full_matrices=False)
    live = singular[:k] > 1e-13 * singular[0]
    losses = np.array([singular[j:] @ singular[j:] for j in range(k + 1)])
    return Subspace(fix_signs(axes[:k][live]), center, float(losses[-1])), losses


def fit_subspace(
    points: Points,
    weights: Floats,
    k: int,
    p: float,
    centred: bool,
    seed: int,
    start: str | None = None,
) -> Subspace:
    """Fit weighted points from one start, or from the better of both.

    There are fewer than k components if the points span fewer.
    """
    search = _Search(points, weights, k, p, centred)
    mean = points.mean(weights) if centred else np.zeros(points.width)
    median = geometric_median(points, weights) if centred and p < 2 else mean
    rough = bicriteria(points, weights, median, k, 3 * k, p, seed)
    if not len(rough):
        return Subspace(rough, points.origin + mean, 0.0)
    plain, starts = _Search(points, weights, k, 2, centred), []
    if p == 2 or start != BICRITERIA:
        first = plain.evaluate(bicriteria(points, weights, mean, k, k, 2, seed), mean)
        starts.append(plain.improve(first, _STEPS if p == 2 else 10))
    if p != 2:
        starts += [search.evaluate(rough[:k], median)] * (start != PCA)
        trials = (search.improve(one, _TRIAL_STEPS) for one in starts)
        starts = [search.improve(min(trials, key=lambda found: found.loss), _STEPS, 1e-4)]
    return search.canonicalise(starts[0])


def rotate_to_principal_axes(basis: Floats, scores: Floats, weights: Floats, p: float) -> Floats:
    """Rotate a (k, d) basis to the axes of its (n, k) scores, with far rows weighed as in lp."""
    squares = row_squares(scores)
    irls_weights = np.maximum(squares / (squares.max() or 1), 1e-16) ** min(p / 2 - 1, 0)
    return fix_signs(principal_axes(scores, weights * irls_weights) @ basis)


def fix_signs(components: Floats) -> Floats:
    """Make the largest entry of each component positive. Of near ties, the first decides."""
    sizes = np.abs(components)
    largest = (sizes > (1 - 1e-6) * sizes.max(axis=1, initial=0)[:, None]).argmax(axis=1)
    return components * np.sign(components[np.arange(len(components)), largest])[:, None] + 0.0


def pad_components(components: Floats, k: int) -> Floats:
    """Add unit rows, as near to the first columns as can be, until there are k."""
    width = components.shape[1]
    for column in range(width):
        if len(components) < k:
            components = extend_basis(components, np.eye(1, width, column))
    return fix_signs(components)


@dataclass(frozen=True, eq=False)
class _Search:
    points: Points
    weights: Floats
    k: int
    p: float
    centred: bool

    def evaluate(self, basis: Floats, center: Floats) -> Subspace:
        distances = self.points.decompose(basis, center)[1]
        return Subspace(basis, center, float(self.weights @ distances**self.p))

    def improve(self, start: Subspace, steps: int, smoothing: float = 0.3) -> Subspace:
        start = self.evaluate(start.components, start.center)
        if start.loss == 0:
            return start
        found = self._irls(start, steps, smoothing) if self.p <= 2 else self._lbfgs(start, steps)
        return min(found, start, key=lambda subspace: subspace.loss)

    def canonicalise(self, found: Subspace) -> Subspace:
        """Fix what the loss leaves free: the centre's place in the subspace, and its axes."""
        basis, center = found.components, found.center
        scores = self.points.project(basis, center)
        if self.centred:
            inside = Points.of(scores, recentre=False)
            shift = (
                geometric_median(inside, self.weights) if self.p < 2 else inside.mean(self.weights)
            )
            center, scores = center + shift @ basis, scores - shift
        axes = rotate_to_principal_axes(basis, scores, self.weights, self.p)
        return Subspace(axes, self.points.origin + center, found.loss)

    def _irls(self, start: Subspace, steps: int, smoothing: float) -> Subspace:
        """Run iteratively reweighted PCA.

        Distances are floored at a shrinking share of their median, so no row can pin the fit.
        """
        points, basis, center = self.points, start.components, start.center
        before, last = basis[:0], np.inf
        for _ in range(steps):
            scores, distances = points.decompose(basis, center)
            loss = float(self.weights @ distances**self.p)
            if loss == 0 or (
                abs(last - loss) <= _TOLERANCE * loss and (smoothing < 1e-4 or self.p == 2)
            ):
                break
            floor = max(smoothing * np.median(distances), 1e-12 * distances.mean())
            irls_weights = self.weights * np.maximum(distances / floor, 1) ** (self.p - 2)
            if self.centred:
                moved = points.mean(irls_weights)
                center, scores = moved, scores - basis @ (moved - center)
            gradient_rows = points.weighted_sums(scores * irls_weights[:, None], center)
            wide = extend_basis(extend_basis(basis, gradient_rows), before)
            before, last, smoothing = basis, loss, max(smoothing * 0.6, 1e-9)
            basis = principal_axes(points.project(wide, center), irls_weights)[: self.k] @ wide
        return self.evaluate(basis, center)

    def _lbfgs(self, start: Subspace, steps: int) -> Subspace:
        """Minimise the logarithm of the loss by L-BFGS.

        Each unknown is scaled so that a unit of it moves the distances by about their size.
        """
        from scipy.optimize import minimize

        points, p, weights = self.points, self.p, self.weights / self.weights.sum()
        scores, distances = points.decompose(start.components, start.center)
        unit = distances.max()
        irls_weights = weights * (distances / unit) ** (p - 2) + 1e-9 * weights
        spreads = np.sqrt(irls_weights @ scores**2 / irls_weights.sum())
        scales = np.append(unit / np.maximum(spreads, unit), unit * self.centred)[:, None]
        origin = np.vstack([start.components, start.center])

        def norm(x: Floats) -> tuple[float, Floats]:
            frame = origin + scales * x.reshape(origin.shape)
            basis = orthonormal_rows(frame[:-1])
            scores, distances = points.decompose(basis, frame[-1])
            top = distances.max() or 1.0
            total = weights @ (distances / top) ** p + 1e-300
            irls_weights = weights * (distances / top) ** (p - 2) / (total * top**2)
            multiples = np.linalg.lstsq((frame[:-1] @ basis.T).T, scores.T)[0].T
            moments = points.weighted_sums(
                np.c_[multiples, np.ones(len(irls_weights))] * irls_weights[:, None], frame[-1]
            )
            gradient = (moments @ basis.T) @ basis - moments
            return np.log(top / unit) + np.log(total) / p, (scales * gradient).ravel()

        options = {"maxiter": 3 * steps, "ftol": _TOLERANCE / 100, "gtol": 1e-9}
        x = minimize(norm, np.zeros(origin.size), jac=True, method="L-BFGS-B", options=options).x
        frame = origin + scales * x.reshape(origin.shape)
        return self.evaluate(orthonormal_rows(frame[:-1]), frame[-1])
