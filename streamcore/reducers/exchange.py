"""Exchange chosen rows for their neighbours, to lower the imbalance of the choice.

Every stratum has one chosen row, which carries the stratum's mass. An *imbalance* is a sum of
squared errors ``|e|^2``, where ``e = sum (new mass - old mass) f(row)`` for some features f. Moving
a mass m from row a to row b changes it by ``2 m e . (f(b) - f(a)) + m^2 |f(b) - f(a)|^2``.

Masses are in units of the mean stratum's. A batch of scattered strata is scored at once, and
its best exchanges are then made one at a time, each allowing for those before it.
"""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.systematic import interleaved_blocks
from streamcore.reducers.strata import Strata

# An exchange must gain this share of its rows' own squared features. Rows that are nearly the same
# would otherwise be exchanged for a trifle, always towards the edge of their cluster.
_LEAST_GAIN = 0.01


class Imbalance(Protocol):
    """The squared error of a choice of rows in some features."""

    def scores(self, rows: Index) -> np.ndarray:
        """Return ``e . f`` for each of m rows."""

    def kernel(self, rows: Index) -> np.ndarray:
        """Return the (m, m) inner products of their features."""

    def add(self, rows: Index, mass: Floats) -> None:
        """Give rows this much more mass, or less."""


class Exchange:
    """The `chosen` row of each stratum, as it is improved.

    Within each run of `reach` strata, any candidate may replace any chosen row. A batch makes at
    most `most` exchanges.
    """

    def __init__(
        self, strata: Strata, imbalances: Sequence[Imbalance], reach: int, most: int
    ) -> None:
        self.chosen = strata.candidates[:, 0].copy()
        self._mass, self._candidates = strata.mass / strata.mass.mean(), strata.candidates
        self._imbalances, self._reach, self._most = imbalances, min(reach, len(self.chosen)), most
        self._is_chosen = np.zeros(strata.candidates.max() + 1, bool)
        self._is_chosen[self.chosen] = True
        self._sweeps = 0

    def sweep(self, batches: int) -> Iterator[int]:
        """Visit the strata in some batches, and yield the number of exchanges in each."""
        count, reach = len(self.chosen), self._reach
        # The runs move by half their length each time, so that rows can cross their ends.
        strata = np.arange(count // reach * reach) + self._sweeps * (reach // 2)
        runs = (strata % count).reshape(-1, reach)
        self._sweeps += 1
        for batch in interleaved_blocks(len(runs), min(batches, len(runs))):
            yield self._make(*self._propose(runs[batch]))

    def _propose(self, runs: Index) -> tuple[Index, Index, Floats]:
        """Pair each run's most wanted candidates with its least wanted chosen rows.

        Return the strata, their new rows, and the linear part of each change.
        """
        candidates = np.sort(self._candidates[runs].reshape(len(runs), -1), axis=1)
        is_new = ~self._is_chosen[candidates]
        is_new[:, 1:] &= candidates[:, 1:] != candidates[:, :-1]
        rows = np.append(self.chosen[runs], candidates[is_new])
        scores = np.sum([imbalance.scores(rows) for imbalance in self._imbalances], axis=0)
        old, new = scores[: runs.size].reshape(runs.shape), np.full(is_new.shape, np.inf)
        new[is_new] = scores[runs.size :]
        each, half = np.arange(len(runs))[:, None], -(-self._reach // 2)
        leaving = each, np.argsort(-old, axis=1, kind="stable")[:, :half]
        entering = each, np.argsort(new, axis=1, kind="stable")[:, :half]
        strata = runs[leaving].ravel()
        changes = 2 * self._mass[strata] * (new[entering] - old[leaving]).ravel()
        best = np.argsort(changes, kind="stable")[: min(self._most, np.count_nonzero(changes < 0))]
        return strata[best], candidates[entering].ravel()[best], changes[best]

    def _make(self, strata: Index, entering: Index, changes: Floats) -> int:
        """Make the proposed exchanges that gain, the best first, and count them."""
        if not (count := len(strata)):
            return 0
        rows, mass = np.append(entering, self.chosen[strata]), self._mass[strata]
        kernel = self._imbalances[0].kernel(rows)
        for imbalance in self._imbalances[1:]:
            kernel += imbalance.kernel(rows)
        own = np.abs(kernel.diagonal()).reshape(2, -1).sum(axis=0)
        products = kernel[:count] - kernel[count:]
        products = (products[:, :count] - products[:, count:]) * np.outer(2 * mass, mass)
        changes = changes + products.diagonal() / 2 + _LEAST_GAIN * own * mass**2
        np.fill_diagonal(products, np.inf)
        made = []
        while changes[best := changes.argmin()] < 0:
            made.append(best)
            changes += products[best]
        if made:
            both = rows.reshape(2, -1)[:, made]
            self.chosen[strata[made]] = both[0]
            self._is_chosen[both] = [[True], [False]]
            for imbalance in self._imbalances:
                imbalance.add(both.ravel(), np.append(mass[made], -mass[made]))
        return len(made)
