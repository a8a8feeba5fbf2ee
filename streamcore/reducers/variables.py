"""Rows as their owner sees them, numbers and factors, for sorting and balancing."""

from dataclasses import dataclass

import numpy as np

from streamcore.linalg.model_matrix import Codes, ModelMatrix
from streamcore.linalg.rows import LONG_STRIP, Floats, Index, strips
from streamcore.linalg.systematic import stratified_draws

# The rows that show which numbers vary, and which have only two values.
_PROBE = 1024
_MOST_INDICATOR_FACTORS = 4


@dataclass(frozen=True, eq=False)
class Variables:
    """The numbers that vary, and the factors, of some rows.

    A number with two values is an indicator. Each run of indicators that exclude one another
    counts as a factor, so that dummies which the user made are treated as their text would be.

    Attributes
    ----------
    numbers, columns
        The places of the other numbers that vary: among the numbers, and among the columns.
    indicators
        For each such factor, the places of its indicators and the usual value of each.
    """

    rows: ModelMatrix
    numbers: Index
    columns: Index
    texts: int
    indicators: list[tuple[Index, Floats]]

    @classmethod
    def of(cls, rows: ModelMatrix, mass: Floats) -> "Variables":
        """Look at a few rows, drawn by their masses."""
        probe, columns, codes = rows.numbers_and_codes(stratified_draws(mass, _PROBE))
        low, high = (probe == end(axis=1, keepdims=True) for end in (probe.min, probe.max))
        has_two = (low | high).all(axis=1)
        usual = np.where(low.sum(axis=1) < high.sum(axis=1), probe.max(axis=1), probe.min(axis=1))
        runs: list[list[int]] = []
        seen = np.ones(_PROBE, bool)
        for place in np.flatnonzero(has_two & ~low.all(axis=1)):
            is_set = probe[place] != usual[place]
            if (seen & is_set).any():
                runs.append([])
                seen[:] = False
            runs[-1].append(int(place))
            seen |= is_set
        longest = sorted(runs, key=len, reverse=True)[:_MOST_INDICATOR_FACTORS]
        numbers = np.flatnonzero(~has_two)
        indicators = [(np.array(run), usual[run]) for run in longest]
        return cls(rows, numbers, columns[numbers], len(codes), indicators)

    @property
    def factors(self) -> int:
        """The number of text columns and of runs of indicators."""
        return self.texts + len(self.indicators)

    def read(self, index: Index, most: int) -> tuple[Floats, Codes]:
        """Return the last `most` numbers of m rows as (k, m), and their (factors, m) codes."""
        rows, chosen = self.rows, self.numbers[-most:]
        values = np.empty((len(chosen), len(index)))
        levels = np.zeros((self.factors, len(index)), np.int32)
        for strip in strips(len(index), rows.cells, 4 * LONG_STRIP):
            numbers, _, levels[: self.texts, strip] = rows.numbers_and_codes(index[strip])
            values[:, strip] = numbers[chosen]
            for line, (places, usual) in zip(levels[self.texts :], self.indicators, strict=True):
                is_set = numbers[places] != usual[:, None]
                line[strip] = (is_set.argmax(axis=0) + 1) * is_set.any(axis=0)
        return values, levels


def rank_cells(values: Floats, cells: int) -> Index:
    """Number (n,) values by their ranks, from 0 to under `cells`. Equal values stay together.

    >>> rank_cells(np.array([5.0, 1.0, 5.0, 9.0]), 4).tolist()
    [2, 0, 2, 3]
    """
    order = np.argsort(values)
    ordered, numbered = values[order], np.empty(len(values), np.intp)
    edges = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1], True])
    middles = (edges[:-1] + edges[1:]) * cells // (2 * len(values))
    numbered[order] = middles if len(middles) == len(values) else middles.repeat(np.diff(edges))
    return numbered
