"""Which imbalances a node's exchanges lower, and how much work they get."""

from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np

from streamcore.linalg.lewis import LewisForm
from streamcore.linalg.rows import Floats, Index
from streamcore.reducers.barriers import Barriers
from streamcore.reducers.distributions import Distributions, WeightedRows
from streamcore.reducers.exchange import Exchange, Imbalance
from streamcore.reducers.fourth_moments import HIGHEST_RANK, FourthMoments
from streamcore.reducers.strata import Pool, Strata, can_sort

# The weights of the imbalances, tuned on real and Gaussian tables. That of the barriers is 1, and
# more where the rows are too few for a calibration to match the second moments.
_FOURTH_WEIGHT, _DISTRIBUTION_WEIGHT, _BARRIER_WEIGHT_PER_MOMENT = 30.0, 5.0, 4.0
# With no levels to serve, distributions get this share of their weight, and the cost gains by it.
_WITHOUT_LEVELS = 0.2
# Where no sort made the strata, exchanges may cross this many of them.
_REACH = 16
# The exchanges that a batch weighs, and the batches of a sweep.
_BATCH, _FEWEST_BATCHES, _MOST_BATCHES = 256, 4, 32
# In multiplications: all sweeps, and a batch for each factor.
_WORK, _FACTOR_WORK = 1.5e10, 5e7
# A batch over the cube of the rank, as it counts against more batches and against more sweeps.
_EIGEN_WORK, _SWEEP_EIGEN_WORK = 3, 50
_MOST_SWEEPS = 6
# Below the root, exchanges stop at this share of a random sample's spectral error.
_GOAL = 0.05


@dataclass(frozen=True, eq=False)
class Balancing:
    """The choice of one row from each stratum of a pool.

    `kept` is the (r, r) Gram matrix of the rows that are kept outright.
    """

    form: LewisForm
    rows: WeightedRows
    pool: Pool
    strata: Strata
    kept: Floats

    def below_root(self) -> Index:
        """Return the chosen rows, after at most one short sweep that only the barriers guide."""
        barriers = self._barriers()
        goal = _GOAL * 2 * sqrt(self._rank / self._count)
        exchange = Exchange(self.strata, [barriers], 1, self._batch)
        sweep = exchange.sweep(ceil(self._batches / 2))
        while barriers.error > goal and next(sweep, None) is not None:
            pass
        return self.pool.index[exchange.chosen]

    def at_root(self, p: float) -> Index:
        """Return the chosen rows, once sweeps change few of them or the work is spent."""
        has_fourth = p != 2 and self._rank <= HIGHEST_RANK
        reach = 1 if can_sort(self.rows.variables) else _REACH
        exchange = Exchange(self.strata, self._imbalances(has_fourth), reach, self._batch)
        features = self._rank * (self._rank + 1) // 2 if has_fourth else self._rank
        by_batch = (
            _FACTOR_WORK * (1 + self.rows.variables.factors) + _SWEEP_EIGEN_WORK * self._rank**3
        )
        scored = min(len(self.pool.index), self.strata.candidates.size)
        work = scored * features**2 + self._batches * by_batch
        for _ in range(int(np.clip(_WORK / work, 1, _MOST_SWEEPS))):
            if sum(exchange.sweep(self._batches)) < self._count / 20:
                break
        return self.pool.index[exchange.chosen]

    def _barriers(self) -> Barriers:
        first = self.pool.index[self.strata.candidates[:, 0]]
        gram = self.kept + self.form.gram_of(first, self.strata.mass)
        weight = 1 + _BARRIER_WEIGHT_PER_MOMENT * self._rank**2 / self._count
        return Barriers(self.form, self.pool.index, gram, self._unit, weight)

    def _imbalances(self, has_fourth: bool) -> list[Imbalance]:
        pool = Pool(self.pool.index, self.pool.mass / self._unit)
        chosen = np.zeros(len(pool.index))
        chosen[self.strata.candidates[:, 0]] = self.strata.mass / self._unit
        found: list[Imbalance] = [self._barriers()]
        if len(self.rows.variables.numbers):
            few, excess = self._count / self._rank, chosen - pool.mass
            weight = _DISTRIBUTION_WEIGHT * (1 if self.rows.variables.factors else _WITHOUT_LEVELS)
            found.append(Distributions(self.rows, pool, excess, few, weight))
        if has_fourth:
            # A row's fourth moments cost much, so fewer rows stand for a long pool.
            some = Pool(np.arange(len(chosen)), pool.mass).thinned(self.strata.candidates.size)
            excess = chosen - np.bincount(some.index, some.mass, len(chosen))
            found.append(FourthMoments(self.form, pool.index, excess, _FOURTH_WEIGHT))
        return found

    @property
    def _rank(self) -> int:
        return self.form.basis.rank

    @property
    def _count(self) -> int:
        return len(self.strata.mass)

    @property
    def _unit(self) -> float:
        return float(self.strata.mass.mean())

    @property
    def _batch(self) -> int:
        return max(_BATCH, self._rank // 2)

    @property
    def _batches(self) -> int:
        affordable = max(int(_WORK / (_EIGEN_WORK * self._rank**3)), 2)
        return min(max(ceil(self._count / self._batch), _FEWEST_BATCHES), _MOST_BATCHES, affordable)
