"""The imbalance in the distribution of each number, within each level of each factor.

Moments hardly tell the rows of one level apart, since they all point nearly the same way. A
level's quantiles depend on just that. The residual of each number on the other columns is balanced
too, because the level's coefficient depends on it, whichever number is the target.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from streamcore.linalg.lewis import LewisForm
from streamcore.linalg.rows import LONG_STRIP, Floats, Index, pairwise_products
from streamcore.linalg.threads import parallel_map
from streamcore.reducers.strata import Pool
from streamcore.reducers.variables import Variables, rank_cells

_BINS = 20
# Numbers are balanced, from the last, while their bins for all rows fill no more cells than this.
_CELLS, _FEWEST_NUMBERS, _MOST_NUMBERS = 4_000_000, 4, 32
# Bins are made of runs of ranks, up to so many for a number and so many for all its levels.
_RANK_CELLS, _TABLE_CELLS = 4096, 200_000
# A row counts for at most so many average ones of its level. No exchange could balance more.
_HEAVIEST = 10


@dataclass(frozen=True, eq=False)
class WeightedRows:
    """Rows as their owner gave them: their Lewis form, (n,) weights, and variables."""

    form: LewisForm
    weights: Floats
    variables: Variables

    @classmethod
    def of(cls, form: LewisForm, weights: Floats) -> "WeightedRows":
        """Find the variables."""
        return cls(form, weights, Variables.of(form.rows, form.mass))

    def residuals(self, index: Index, most: int) -> np.ndarray:
        """Return what the other columns leave of each of the last `most` numbers, up to a scale.

        The Lewis basis is white, so its matrix has the least-squares fit of every column in it.
        """
        basis, rows = self.form.basis, self.form.rows
        across = basis.matrix[:, self.variables.columns[-most:]].T
        across = across / (np.abs(across).max(axis=1, keepdims=True) + 1e-300)
        parts = (rows.take(index[run]) for run in rows.strips(LONG_STRIP, len(index)))
        # Single precision gives equal rows equal residuals.
        return np.hstack([part.transform(basis).matvec(across) for part in parts], dtype=np.float32)


class Distributions:
    """An `Imbalance` of distribution functions, at 20 quantiles. All rows make one more level.

    `excess` is (m,): the new mass of each row of the pool, less its old one. A level that has
    `few` strata or fewer gets the full `weight`, and others less.
    """

    def __init__(
        self, rows: WeightedRows, pool: Pool, excess: Floats, few: float, weight: float
    ) -> None:
        index, variables = pool.index, rows.variables
        most = _CELLS // (2 * len(index) * (variables.factors + 1))
        most = min(max(most, _FEWEST_NUMBERS), _MOST_NUMBERS)
        numbers, codes = variables.read(index, most)
        lines = [*numbers, *(rows.residuals(index, most) if len(numbers) > 1 else ())]
        self._codes = np.vstack([np.zeros(len(index), np.int32), codes])
        per_mass = rows.weights[index] / rows.form.mass[index]
        self._scales = np.array([_scales(line, pool.mass, per_mass, few) for line in self._codes])
        found = parallel_map(partial(self._bins, self._scales * pool.mass), lines)
        # The tables have a line for each level of each factor, and each number.
        sizes = self._codes.max(axis=1) + 1
        levels = (np.cumsum(sizes) - sizes)[:, None] + self._codes
        self._cells = np.stack([bins for bins, _ in found], axis=2, dtype=np.int32)
        self._cells += levels[:, :, None] * (len(lines) * _BINS)
        self._cells += np.arange(len(lines)) * _BINS
        shares = np.stack([shares for _, shares in found], axis=1).reshape(-1, 1, _BINS)
        self._features, self._error = _features(shares, weight), np.zeros((len(shares), _BINS))
        self.add(np.arange(len(index)), excess)

    def scores(self, rows: Index) -> Floats:
        """Gather the score of each bin that a row is in."""
        scores = self._scores.take(self._cells.take(rows, axis=1))
        return np.einsum("ijk,ij->j", scores, self._scales.take(rows, axis=1))

    def kernel(self, rows: Index) -> np.ndarray:
        """Return the (m, m) products of features. Rows of different levels share none."""
        total = np.zeros((len(rows), len(rows)), np.float32)
        for codes, cells, scales in zip(self._codes, self._cells, self._scales, strict=True):
            points = self._features.reshape(-1, _BINS).take(cells[rows], axis=0)
            products = pairwise_products(points.reshape(len(rows), -1) * scales[rows, None])
            products *= codes[rows, None] == codes[rows]
            total += products
        return total

    def add(self, rows: Index, mass: Floats) -> None:
        """Add up the mass by bin, and score the bins again."""
        totals = np.zeros(self._error.size)
        for cells, scales in zip(self._cells, self._scales, strict=True):
            own = (scales[rows] * mass).repeat(cells.shape[1])
            totals += np.bincount(cells[rows].ravel(), own, len(totals))
        self._error += (totals.reshape(-1, 1, _BINS).astype(np.float32) @ self._features)[:, 0]
        self._scores = (self._features @ self._error[:, :, None].astype(np.float32)).ravel()

    def _bins(self, weights: Floats, values: Floats) -> tuple[np.ndarray, Floats]:
        """Return each row's bin in each factor, and the (levels, bins) shares of the weight."""
        ranks, bins, shares = rank_cells(values, _RANK_CELLS), [], []
        for codes, own in zip(self._codes, weights, strict=True):
            levels = codes.max() + 1
            width = max(min(_TABLE_CELLS // levels, _RANK_CELLS, len(own)), 2 * _BINS)
            cells = codes * width + ranks * width // _RANK_CELLS
            table = np.bincount(cells, own, levels * width).reshape(levels, width)
            table = table / (table.sum(axis=1, keepdims=True) + 1e-300)
            of_cell = ((table.cumsum(axis=1) - table / 2) * _BINS).astype(np.uint8)
            np.minimum(of_cell, _BINS - 1, out=of_cell)
            bins.append(of_cell.take(cells))
            places = (of_cell + _BINS * np.arange(levels)[:, None]).ravel()
            shares.append(np.bincount(places, table.ravel(), levels * _BINS).reshape(-1, _BINS))
        return np.array(bins), np.vstack(shares)


def _scales(codes: Index, mass: Floats, per_mass: Floats, few: float) -> Floats:
    """Return what a unit of each row's mass counts for in its level, given its weight."""
    strata = np.bincount(codes, mass)
    mean = np.bincount(codes, mass * per_mass)[codes] / strata[codes]
    relative = np.minimum(per_mass / mean, _HEAVIEST)
    # Sampling leaves an error of the root of a level's strata, and that is what to improve on.
    return relative * np.sqrt(few / np.maximum(strata, few))[codes]


def _features(shares: Floats, weight: float) -> np.ndarray:
    """Return, for a row in each bin, its step function less the level's distribution function."""
    steps = np.triu(np.ones((_BINS, _BINS), np.float32)) - shares.cumsum(axis=2, dtype=np.float32)
    middles = np.arange(1, _BINS + 1) / _BINS
    # The tails count for somewhat more, as in the statistic of Anderson and Darling.
    emphasis = np.maximum(4 * middles * (1 - middles), 0.16) ** -0.25
    steps *= (emphasis * np.sqrt(weight / _BINS)).astype(np.float32)
    return steps
