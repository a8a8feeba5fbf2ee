"""Sort rows so that neighbours are alike, and cut them into strata of about equal mass.

One row stands for each stratum. That is where the pivotal method of Deville and Tillé ends, when
it pairs neighbours again and again and moves their joint chance to one of the two.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from streamcore.linalg.model_matrix import Codes
from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.systematic import subsample, uniform_sequence
from streamcore.reducers.variables import Variables, rank_cells

# With more numbers or factors than this in the key, too few rows would be alike in all of them.
_SORTED_NUMBERS, _SORTED_FACTORS = 6, 3
_KEY_BITS = 24
# The rows that are sorted: so many for each one to be chosen, or else a number that costs little.
_SORTED_PER_ROW, _ROOT_SORTED_PER_ROW, _CHEAP_SORT = 4, 32, 200_000


@dataclass(frozen=True, eq=False)
class Pool:
    """The m rows to choose from, and the positive masses with which they stand for others."""

    index: Index
    mass: Floats

    def thinned(self, size: int) -> "Pool":
        """Draw about `size` of them, in their order."""
        if len(self.index) <= size:
            return self
        places, factors = subsample(self.mass, size)
        order = np.argsort(places, kind="stable")
        return Pool(self.index[places[order]], (self.mass[places] * factors)[order])


@dataclass(frozen=True, eq=False)
class Strata:
    """The (n,) masses of some strata, and k places in the pool for each, drawn by their masses.

    No row is in two strata. Each column is a fair draw.
    """

    mass: Floats
    candidates: Index


def can_sort(variables: Variables) -> bool:
    """Tell whether a sort would make neighbours alike."""
    return bool(variables.factors) or 0 < len(variables.numbers) <= _SORTED_NUMBERS


def rows_to_sort(count: int, final: bool) -> int:
    """Return how many rows to sort, to choose `count` of them. More are first thinned."""
    return max((_ROOT_SORTED_PER_ROW if final else _SORTED_PER_ROW) * count, _CHEAP_SORT)


def sort_pool(pool: Pool, variables: Variables) -> Pool:
    """Order rows by the rarest of their levels, then by the next rarest, then by their numbers.

    The rows of a rare level so lie together, whichever column it is in.
    """
    numbers, codes = variables.read(pool.index, _SORTED_NUMBERS)
    order = _z_order(numbers)
    for key in reversed(_rarest_levels(codes, pool.mass)):
        order = order[np.argsort(key[order], kind="stable")]
    return Pool(pool.index[order], pool.mass[order])


def stratify(mass: Floats, count: int, draws: int) -> Strata:
    """Cut rows with these (m,) positive masses, in their order, into `count` runs."""
    edges, numbers = np.cumsum(mass), np.arange(count)
    starts = np.searchsorted(edges - mass / 2, numbers * (edges[-1] / count))
    # Each stratum gets a row of its own, however uneven the masses are.
    starts = np.minimum(np.maximum.accumulate(starts - numbers), len(mass) - count) + numbers
    lasts, totals = np.append(starts[1:], len(mass)) - 1, np.add.reduceat(mass, starts)
    shares = (uniform_sequence(count)[:, None] + np.arange(draws) / draws) % 1
    places = np.searchsorted(edges, edges[lasts, None] - shares * totals[:, None])
    return Strata(totals, np.clip(places, starts[:, None], lasts[:, None]))


def _rarest_levels(codes: Codes, mass: Floats) -> list[np.ndarray]:
    """Number all levels from the rarest, and return each row's lowest numbers."""
    if not len(codes):
        return []
    totals = [np.bincount(line, mass) for line in codes]
    rarity = np.argsort(np.argsort(np.concatenate(totals), kind="stable"))
    # NumPy sorts short integers in linear time.
    rarity = rarity.astype(np.min_scalar_type(len(rarity)))
    tables = np.split(rarity, np.cumsum([len(total) for total in totals])[:-1])
    keys = [table.take(line) for table, line in zip(tables, codes, strict=True)]
    for low, high in combinations(range(len(keys)), 2):
        if low < _SORTED_FACTORS:
            pair = keys[low], keys[high]
            keys[low], keys[high] = np.minimum(*pair), np.maximum(*pair)
    return keys[:_SORTED_FACTORS]


def _z_order(numbers: Floats) -> Index:
    """Order the columns of a (k, m) array by the interleaved bits of their ranks."""
    width, count = numbers.shape
    bits = min(_KEY_BITS // max(width, 1), 16)
    cells = np.arange(1 << bits)
    spread = np.sum([(cells >> bit & 1) << bit * width for bit in range(bits)], axis=0)
    key = np.arange(count)
    for place, line in enumerate(numbers):
        key |= (spread << 32 + place).take(rank_cells(line, len(cells)))
    return np.sort(key) & 0xFFFF_FFFF
