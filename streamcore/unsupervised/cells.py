"""Find the bad cells of rows, given a subspace.

A row x is ``center + t V`` plus noise, but for some bad cells. For a set K of *kept* cells, the
scores t are the ridge regression of those cells on the components::

    G = sum_K v_j v_j' + diag(ridges)      t = G^-1 sum_K v_j (x_j - center_j)

The ridges are a wide Gaussian prior. They give scores to a row with few cells, and keep a component
that is nearly one column from absorbing that column's bad cells.

With r the residuals and ``h_j = v_j' G^-1 v_j``, a cell's *studentised residual* is
``|r_j| / sqrt(1 - h_j)`` if it is kept and ``|r_j| / sqrt(1 + h_j)`` if not. Those are the same
number, so a cell is always judged by the others alone. It is *flagged* if that is over `CUTOFF`
times its column's noise, and then has no effect, whatever its size.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from streamcore.linalg.rows import Floats, strips

#: Gaussian noise passes this many standard deviations in one cell of 16,000.
CUTOFF = 4.0
# Cells with less leverage than this hardly mask each other, so several are dropped at once.
_LOW_LEVERAGE = 0.2


@dataclass(frozen=True, eq=False)
class Cells:
    """Some n rows: their (n, k) scores, and (n, d) arrays in which a gap is 0 or False."""

    scores: Floats
    residuals: Floats
    studentised: Floats
    leverages: Floats
    is_known: np.ndarray
    is_kept: np.ndarray

    @property
    def is_flagged(self) -> np.ndarray:
        """Mark the bad cells."""
        return self.is_known & ~self.is_kept

    def put(self, rows: Any, other: "Cells", which: Any = slice(None)) -> None:
        """Overwrite some rows with some of another's."""
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)[which]


@dataclass(frozen=True, eq=False)
class CellModel:
    """A subspace, and what is usual for each of its d columns.

    Attributes
    ----------
    components, center
        Orthonormal (k, d) rows, and a (d,) point.
    score_spreads, ridges
        The (k,) sizes of the scores, and the penalties on their squares.
    medians, spreads
        A cell over `CUTOFF` spreads from its median is left out until the others vouch for it.
    noise
        The (d,) sizes of the studentised residuals, and 0 for a column that is never flagged.
    """

    components: Floats
    center: Floats
    score_spreads: Floats
    ridges: Floats
    medians: Floats
    spreads: Floats
    noise: Floats

    def strips(self, count: int) -> list[slice]:
        """Cut rows into runs that `split` can work on in cache."""
        return list(strips(count, max(len(self.center), len(self.components) ** 2)))

    def is_usual(self, rows: Floats) -> np.ndarray:
        """Mark the known cells of (n, d) rows that are not far out in their own columns."""
        limits = np.where(self.noise > 0, CUTOFF * self.spreads, np.inf)
        return np.abs(rows - self.medians) <= limits

    def split(self, rows: Floats) -> Cells:
        """Fit (n, d) rows, in which NaN is a gap, and flag their bad cells."""
        is_known = rows == rows
        centred = np.where(is_known, rows - self.center, 0)
        found = self._search(centred, is_known, self.is_usual(rows))
        # Extreme cells may vouch for each other, if the rest of their row says little of them.
        unsure = np.count_nonzero(found.is_flagged & (found.leverages > 1), axis=1)
        if len(again := np.flatnonzero(unsure > 1)):
            other = self._search(centred[again], is_known[again], is_known[again])
            is_better = other.is_kept.sum(axis=1) > found.is_kept[again].sum(axis=1)
            found.put(again[is_better], other, is_better)
        return found

    def penalties(self, cells: Cells) -> Floats:
        """Return the (n,) costs of the flagged cells. Each costs what one at the cutoff does."""
        return cells.is_flagged @ (CUTOFF * self.noise) ** 2

    def _search(self, centred: Floats, is_known: np.ndarray, start: np.ndarray) -> Cells:
        """Drop a row's worst cells while any is over the cutoff, and then admit all that are not.

        A cell is admitted only once, so the search ends.
        """
        found = some = self._regress(centred, is_known, start)
        active, may_enter = np.arange(len(centred)), is_known.copy()
        inverse_noise = np.divide(
            1, self.noise, out=np.zeros(len(self.noise)), where=self.noise > 0
        )
        while True:
            sizes = some.studentised * inverse_noise
            is_over = sizes > CUTOFF
            moving = np.flatnonzero(((is_over == some.is_kept) & (is_over | may_enter)).any(axis=1))
            if not len(moving):
                return found
            is_kept, is_over, may_enter = some.is_kept[moving], is_over[moving], may_enter[moving]
            sizes = sizes[moving] * is_kept
            worst = sizes.max(axis=1, keepdims=True)
            is_low = some.leverages[moving] < _LOW_LEVERAGE
            leaving = is_over & is_kept & ((sizes == worst) | (is_low & (sizes > worst / 2)))
            entering = may_enter & ~(is_kept | is_over | (worst > CUTOFF))
            active, may_enter = active[moving], may_enter & ~entering
            some = self._regress(centred[active], is_known[active], is_kept ^ leaving | entering)
            found.put(active, some)

    def _regress(self, centred: Floats, is_known: np.ndarray, is_kept: np.ndarray) -> Cells:
        k, count, mask = len(self.components), len(centred), is_kept.astype(float)
        gram = (self._pairs @ mask.T).reshape(k, k, count)
        gram[np.arange(k), np.arange(k)] += self.ridges[:, None]
        inverse = _invert(gram)
        scores = np.einsum("abn,bn->na", inverse, self.components @ (centred * mask).T)
        residuals = centred - scores @ self.components
        residuals *= is_known
        leverages = inverse.reshape(k * k, count).T @ self._pairs
        variances = np.maximum(1 + leverages * (1 - 2 * mask), 1e-14)
        studentised = np.abs(residuals) / np.sqrt(variances, out=variances)
        return Cells(scores, residuals, studentised, leverages, is_known.copy(), is_kept.copy())

    @cached_property
    def _pairs(self) -> Floats:
        """The (k k, d) products ``v_j v_j'``."""
        return (self.components[:, None] * self.components).reshape(-1, len(self.center))


def _invert(matrices: Floats) -> Floats:
    """Invert (k, k, n) positive definite matrices in place, by Gauss-Jordan elimination.

    LAPACK is called once for each, which for small k takes several times as long.
    """
    for j in range(len(matrices)):
        pivot, column = 1 / matrices[j, j], matrices[:, j].copy()
        column[j], matrices[:, j], matrices[j, j] = 0, 0, 1
        matrices[j] *= pivot
        matrices -= column[:, None] * matrices[j]
    return matrices
