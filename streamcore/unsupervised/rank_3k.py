"""The rank-3k scheme of Mahankali and Woodruff (Algorithms 2, 3, 5 and 6), on a budget.

Take a rank-k fit B of A, and the rest ``C = A - B``. Sketch C's rows with a p-stable matrix S,
and guess ``M = S U`` for the left factor U of C's best fit of rank 2k. For each column, medians
of ``M v - S c`` estimate its cost; a linear programme trades those costs against the norms of
the v; and its solution is rounded at random to a right factor V. B and V together have rank 3k.

The guarantee needs every M on a grid, which is more than 2^(k/eps^6) guesses. This makes a given
number, so it carries none:

- A guess is the sketch of 2k of C's columns, drawn by their cost, and rounded to the grid.
- The least norm for each bound on the median is not convex. Ridge fits to the best half of the
  sketch's rows, from a few strengths of ridge, stand in for it.
- The cost is limited to ``1 + eps`` times the least that the programme allows, in place of
  trying every guess at the optimum.
- Alternating regression refines the best guess, and also the clipped SVD of C. The better wins.
"""

import numpy as np

from streamcore.linalg.points import extend_basis
from streamcore.linalg.rows import Floats
from streamcore.regression.optimize.batched_irls import column_costs, weighted_least_squares
from streamcore.unsupervised.entrywise import (
    CLIPPED_SVD,
    SKETCH,
    EntrywiseProblem,
    cell_scores,
    clipped_axes,
    fit_cost,
)
from streamcore.unsupervised.stable import stable
from streamcore.unsupervised.subspace import Subspace

_EPS = 0.1
_SKETCH_PER_RANK = 20
_RIDGES = (0.0, 0.1, 1.0, 1e6)
_TRIMMINGS, _STEPS = 4, 60


def extend_to_rank_3k(
    problem: EntrywiseProblem,
    base: Subspace,
    guesses: int,
    generator: np.random.Generator,
    start: str | None = None,
) -> Subspace:
    """Return a fit of up to three times the rank of `base`, and of no more loss."""
    p, right, starts = problem.p, base.components, []
    scores = cell_scores(problem.rows, right, base.center, p)[0]
    rest = problem.fold_weights(problem.rows - base.center - scores @ right)
    rank = min(2 * len(right), rest.shape[1] - len(right))
    if rank == 0 or np.count_nonzero(rest.any(axis=0)) < rank:
        return base
    if start != CLIPPED_SVD:
        starts.append(guessed_factor(rest, rank, p, guesses, generator))
    if start != SKETCH:
        starts.append(clipped_axes(rest, np.ones(len(rest)), rank))
    found = [problem.alternate(extend_basis(right, one), base.center, _STEPS) for one in starts]
    return min(*found, base, key=lambda subspace: subspace.loss)


def guessed_factor(
    rest: Floats, rank: int, p: float, guesses: int, generator: np.random.Generator
) -> Floats:
    """Return the (rank, d) right factor of the (n, d) matrix C from the best of some guesses."""
    sketch = stable(p, (_SKETCH_PER_RANK * rank, len(rest)), generator) @ rest
    costs = column_costs(rest, p)

    def guess() -> Floats:
        columns = generator.choice(len(costs), rank, replace=False, p=costs / costs.sum())
        return _right_factor(_round_to_grid(sketch[:, columns]), sketch, p, generator)

    return min((guess() for _ in range(guesses)), key=lambda factor: fit_cost(rest, factor, p))


def _round_to_grid(matrix: Floats) -> Floats:
    """Round each size to a power of ``1 + eps^2``."""
    step = np.log1p(_EPS**2)
    return np.sign(matrix) * np.exp(step * np.round(np.log(np.abs(matrix) + 1e-300) / step))


def _right_factor(
    guess: Floats, sketch: Floats, p: float, generator: np.random.Generator
) -> Floats:
    """Return the (2k, d) factor V for one guess of the (s, 2k) sketch ``S U`` (Algorithm 5)."""
    from scipy import sparse
    from scipy.optimize import linprog

    fits = np.array([_median_fits(guess, sketch, ridge) for ridge in _RIDGES])
    costs = np.median(np.abs(sketch - guess @ fits), axis=1) ** p
    norms, width = (np.abs(fits) ** p).sum(axis=1), sketch.shape[1]
    costs /= costs.min(axis=0).sum() or costs.max() or 1.0
    one_each = sparse.hstack([sparse.eye(width)] * len(_RIDGES))
    found = linprog(norms.ravel(), costs.reshape(1, -1), [1 + _EPS], one_each, np.ones(width))
    probabilities = found.x.reshape(costs.shape) if found.success else costs == costs.min(axis=0)
    picks = (probabilities.cumsum(axis=0) < generator.random(width)).sum(axis=0)
    return fits[np.minimum(picks, len(fits) - 1), :, np.arange(width)].T


def _median_fits(guess: Floats, sketch: Floats, ridge: float) -> Floats:
    """Fit each column to the half of the rows that it already fits best, a few times over."""
    rank, width = guess.shape[1], sketch.shape[1]
    penalty = np.diag(np.sqrt(ridge * len(guess)) * np.median(np.abs(guess), axis=0))
    design, targets = np.vstack([guess, penalty]), np.vstack([sketch, np.zeros((rank, width))])
    fits = np.zeros((rank, width))
    for _ in range(_TRIMMINGS):
        sizes = np.abs(sketch - guess @ fits)
        kept = np.vstack([sizes <= np.median(sizes, axis=0), np.ones((rank, width))])
        fits = weighted_least_squares(design, targets, kept)
    return fits
