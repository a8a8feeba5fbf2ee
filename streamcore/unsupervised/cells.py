"""Find the bad cells of rows, given a subspace, and what their other cells say of them.

As in probabilistic PCA (Tipping and Bishop, 1999), a row x is ``center + t V`` plus noise of
deviation s, for independent Gaussian t of deviations ``score_spreads``. Given a set K of *kept*
cells, the mean of t is a ridge regression, and its covariance is ``s^2 G^-1``::

    G = sum_K v_j v_j' + diag(s / score_spreads)^2      t = G^-1 sum_K v_j (x_j - center_j)

With r the residuals and ``h_j = v_j' G^-1 v_j``, a cell's *studentised residual* is
``|r_j| / sqrt(1 - h_j)`` if it is kept and ``|r_j| / sqrt(1 + h_j)`` if not. Those are the same
number, so a cell is always judged by the others alone. It is *flagged* if that is over `CUTOFF`
times its column's noise, and then has no effect, whatever its size.

Real scores have heavy tails, so cells are judged under a wider prior. Some prior is needed, or a
component that is nearly one column would absorb that column's bad cells.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamcore.linalg.rows import LONG_STRIP, Floats, Index, strips

#: Gaussian noise passes this many standard deviations in one cell of 16,000.
CUTOFF = 4.0
# The wider prior has this many times the variance.
_WIDENING = 9.0
# Keeps G invertible for rows that are exactly of rank k.
_LEAST_RIDGE = 1e-10
# Cells with less leverage than this hardly mask each other, so several are dropped at once.
_LOW_LEVERAGE = 0.2


@dataclass(frozen=True, eq=False)
class Regressions:
    """For n rows: the (n, k) t, the (n, k k) inverses of G, and the (n, d) residuals and marks.

    The residual of a gap is 0.
    """

    means: Floats
    inverses: Floats
    residuals: Floats
    is_known: np.ndarray
    is_kept: np.ndarray

    @property
    def is_flagged(self) -> np.ndarray:
        """Mark the bad cells."""
        return self.is_known & ~self.is_kept


@dataclass(frozen=True, eq=False)
class CellModel:
    """A subspace, and what is usual for each of its d columns.

    Attributes
    ----------
    components, center
        Orthonormal (k, d) rows, and a (d,) point.
    score_spreads, deviation
        The (k,) deviations of t, and that of the noise.
    medians, spreads
        A cell over `CUTOFF` spreads from its median is left out until the others vouch for it.
    noise
        The (d,) sizes of the studentised residuals, and 0 for a column that is never flagged.
    is_positive
        Marks the columns whose usual cells are never under 0.
    is_tied
        Marks the columns that are mostly one value. Their other values condemn no cell. It is None
        in a model of release 0.2.0, which predicts as it did, without `_search_again`.
    """

    components: Floats
    center: Floats
    score_spreads: Floats
    deviation: float
    medians: Floats
    spreads: Floats
    noise: Floats
    is_positive: np.ndarray
    is_tied: np.ndarray | None

    @cached_property
    def ridges(self) -> Floats:
        """The (k,) diagonal of G for a row with no cell."""
        return np.maximum((self.deviation / self.score_spreads) ** 2, _LEAST_RIDGE)

    def strips(self, count: int) -> list[slice]:
        """Cut rows into runs that `split` can work on in cache."""
        return list(strips(count, max(len(self.center), len(self.components) ** 2), LONG_STRIP))

    def split(self, rows: Floats) -> Regressions:
        """Flag the bad cells of (n, d) rows, in which NaN is a gap, and fit the others."""
        is_known, limits = rows == rows, np.where(self.noise > 0, CUTOFF * self.spreads, np.inf)
        centred = np.where(is_known, rows - self.center, 0)
        is_near = np.abs(rows - self.medians) <= limits
        is_kept, unsure = self._search(centred, is_known, is_near)
        # Extreme cells may vouch for each other, if the rest of their row says little of them.
        if len(again := np.flatnonzero(unsure > 1)):
            other = self._search(centred[again], is_known[again], is_known[again])[0]
            is_better = other.sum(axis=1) > is_kept[again].sum(axis=1)
            is_kept[again[is_better]] = other[is_better]
        if self.is_tied is not None:
            is_rare = self.is_tied & (rows != self.medians)
            self._search_again(centred, is_known, is_near, is_rare, is_kept)
        return self._regress(centred, is_known, is_kept, self.ridges)

    def scores(self, found: Regressions) -> tuple[Floats, Floats]:
        """Return the (n, k) projections of rows that have been filled in, and their residuals.

        For a row whose cells are all kept, they are those of PCA.
        """
        extra = found.means * self.ridges
        return found.means + extra, found.residuals - extra @ self.components * found.is_known

    def replacements(self, scores: Floats) -> Floats:
        """Return the (n, d) means of the cells that rows with these `scores` did not keep."""
        means = self.center + scores / (1 + self.ridges) @ self.components
        return np.where(self.is_positive, np.maximum(means, 0), means)

    def impute(self, rows: Floats, generator: np.random.Generator) -> Floats:
        """Return rows with each flagged or missing cell drawn at random, given those that are kept.

        A draw is the mean, plus the error that the same regression makes on a simulated row.
        """
        found = self.split(rows)
        simulated = generator.standard_normal(found.means.shape) * self.score_spreads
        simulated = simulated @ self.components + generator.normal(0, self.deviation, rows.shape)
        errors = self._regress(simulated, ~found.is_kept, found.is_kept, self.ridges).residuals
        return np.where(found.is_kept, rows, self.center + found.means @ self.components + errors)

    def studentise(self, found: Regressions) -> tuple[Floats, Floats]:
        """Return the (n, d) studentised residuals, and the leverages h."""
        leverages = found.inverses @ self._pairs
        sizes = leverages * (1 - 2 * found.is_kept.view(np.int8))
        sizes += 1
        np.sqrt(np.maximum(sizes, 1e-14, out=sizes), out=sizes)
        return np.abs(np.divide(found.residuals, sizes, out=sizes), out=sizes), leverages

    def _search(
        self, centred: Floats, is_known: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Drop a row's worst cells while any is over the cutoff, and then admit all that are not.

        A cell is admitted only once, so that ends. Return the marks on the kept cells, and the (n,)
        counts of the flagged ones whose leverage is over 1.
        """
        final, unsure = start.copy(), np.zeros(len(start), np.intp)
        active, is_kept, may_enter = np.arange(len(start)), start, is_known
        ridges = np.maximum(self.ridges / _WIDENING, _LEAST_RIDGE)
        limits = np.where(self.noise > 0, CUTOFF * self.noise, np.inf)
        while len(active):
            found = self._regress(centred, is_known, is_kept, ridges)
            sizes, leverages = self.studentise(found)
            is_over = sizes > limits
            final[active], unsure[active] = is_kept, 0
            if (is_high := leverages > 0.5).any():
                cells = np.nonzero(is_over & is_high)
                is_over[cells] = sizes[cells] > self._limits(found, ridges, leverages, *cells)
                unsure[active] = np.count_nonzero(is_known & ~is_kept & (leverages > 1), axis=1)
            moving = np.flatnonzero(((is_over == is_kept) & (is_over | may_enter)).any(axis=1))
            active, centred, is_known = active[moving], centred[moving], is_known[moving]
            is_kept, is_over, may_enter = is_kept[moving], is_over[moving], may_enter[moving]
            leaving = is_over & is_kept
            sizes = np.where(leaving, sizes[moving], 0) / limits
            worst, is_low = sizes.max(axis=1, keepdims=True), leverages[moving] < _LOW_LEVERAGE
            entering = may_enter & ~(is_kept | is_over | leaving.any(axis=1, keepdims=True))
            leaving &= (sizes == worst) | (is_low & (sizes > worst / 2))
            is_kept, may_enter = is_kept ^ leaving | entering, may_enter & ~entering
        return final, unsure

    def _search_again(
        self,
        centred: Floats,
        is_known: np.ndarray,
        is_near: np.ndarray,
        is_rare: np.ndarray,
        is_kept: np.ndarray,
    ) -> None:
        """Add to `is_kept` the cells that were flagged on the word of a single other one."""
        # A bad cell that looks usual and has a large loading can outvote the rest of its row. So a
        # row that is mostly flagged starts again from its flagged cells, less the worst of them.
        is_flagged = is_known & ~is_kept
        flags = np.count_nonzero(is_flagged, axis=1)
        again = np.flatnonzero(2 * flags > np.count_nonzero(is_known, axis=1))
        start = is_flagged[again]
        sizes = self.studentise(self._regress(centred[again], start, start, self.ridges))[0]
        start[np.arange(len(again)), sizes.argmax(axis=1)] = False
        other = self._search(centred[again], is_known[again], start)[0]
        is_better = other.sum(axis=1) > is_kept[again].sum(axis=1)
        is_kept[again[is_better]] = other[is_better]
        # The noise is that of the usual rows, and a rare value moves a row's t far beyond them.
        is_rare = is_rare & is_kept
        again = np.flatnonzero(is_rare.any(axis=1) & (flags > 0))
        rest = is_known[again] & ~is_rare[again]
        is_kept[again] |= self._search(centred[again], rest, is_near[again] & rest)[0]

    def _limits(
        self, found: Regressions, ridges: Floats, leverages: Floats, rows: Index, columns: Index
    ) -> Floats:
        """Return the cutoffs of some cells whose prediction may rest on the prior.

        A column that its neighbours predict closely has little noise, and that says nothing of a
        row which lacks them. The prior's share of the variance is in units of `deviation`.
        """
        k, noise = len(ridges), self.noise[columns]
        inverses = found.inverses[rows].reshape(len(rows), k, k)
        prior = np.einsum("nab,bn->na", inverses, self.components[:, columns]) ** 2 @ ridges
        signs = np.where(found.is_kept[rows, columns], -1, 1)
        shares = prior / np.maximum(1 + signs * leverages[rows, columns], prior + 1e-300)
        return CUTOFF * np.sqrt(noise**2 + shares * np.maximum(self.deviation**2 - noise**2, 0))

    def _regress(
        self, centred: Floats, is_known: np.ndarray, is_kept: np.ndarray, ridges: Floats
    ) -> Regressions:
        k, count, mask = len(self.components), len(centred), is_kept.astype(float)
        gram = (self._pairs @ mask.T).reshape(k, k, count)
        gram[np.arange(k), np.arange(k)] += ridges[:, None]
        inverses = _invert(gram)
        means = np.einsum("abn,bn->na", inverses, self.components @ (centred * mask).T)
        residuals = centred - means @ self.components
        residuals *= is_known
        return Regressions(means, inverses.reshape(k * k, count).T, residuals, is_known, is_kept)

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
