"""The error in a coreset's sum of the scores ``w psi a``, given how its rows were chosen.

For rows drawn at random, its scatter is that of the scores. A balanced coreset does better in two
ways, and both are taken out:

- It matches second moments, so the part of psi that is linear in the residual has little error.
- It has one row from each stratum, so only the differences between neighbours count.
"""

from dataclasses import dataclass

import numpy as np

from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats, Index


@dataclass(frozen=True, eq=False)
class Scores:
    """The (m,) `squares` of what each row adds to the error, less the `products` of neighbours.

    Together they are half the squared differences of the rows that are consecutive in `order`.
    """

    squares: Floats
    products: Floats
    order: Index

    def scatter(self, rows: ModelMatrix) -> Floats:
        """Return the (r, r) variance of the sum over (m, r) rows."""
        if not len(self.products):
            return rows.gram(self.squares)
        crossed = rows.take(self.order[:-1]).cross_gram(rows.take(self.order[1:]), self.products)
        return rows.gram(self.squares) - (crossed + crossed.T) / 2

    def by_level(self, codes: Index, levels: int) -> Floats:
        """Return the standard deviation of the sum within each level."""
        first, second = codes[self.order[:-1]], codes[self.order[1:]]
        shared = np.bincount(first, self.products * (first == second), levels)
        return np.sqrt(np.abs(np.bincount(codes, self.squares, levels) - shared))


@dataclass(frozen=True, eq=False)
class Draw:
    """How m rows were chosen.

    Attributes
    ----------
    shares
        (m,): each row's variance over its squared weight.
    order
        The rows in the order of their strata, or None if they were drawn at random.
    p
        The norm whose second moments were matched.
    matched
        The share of those moments' error that was removed.
    left
        The share of the remaining error that the balance of higher moments leaves.
    unsorted
        The share of a random draw's variance that comes from before any sort.
    """

    shares: Floats
    order: Index | None = None
    p: float = 1.0
    matched: float = 0.0
    left: float = 1.0
    unsorted: float = 0.0

    def scores(self, rows: ModelMatrix, weights: Floats, psi: Floats, residuals: Floats) -> Scores:
        """Return what the balance leaves of the scores of (m, r) rows."""
        deviations = np.sqrt(self.shares)
        scores = weights * psi * deviations
        if self.order is None:
            return Scores(scores**2, np.empty(0), np.empty(0, np.intp))
        # Drawn rows have equal masses, so their weights give their lengths in the Lewis basis.
        lengths = (weights / weights.max()) ** (2 / self.p) * deviations
        linear = np.column_stack([lengths * residuals, lengths])
        by_row = np.sqrt(rows.quadratic_forms())
        slopes = np.linalg.lstsq(linear * by_row[:, None], scores * by_row, rcond=None)[0]
        left = self.left * (scores - self.matched * (linear @ slopes))
        products = left[self.order[:-1]] * left[self.order[1:]]
        return Scores(left**2 + self.unsorted * scores**2, products, self.order)
