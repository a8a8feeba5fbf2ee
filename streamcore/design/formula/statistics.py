"""What a formula must know of all rows before it can transform any. None depends on their order."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamcore.linalg.aggregation import Aggregation
from streamcore.linalg.histogram import Histogram
from streamcore.linalg.quadrature import gauss_rule, recurrence
from streamcore.linalg.rows import Floats

#: Some (n,) finite values and their (n,) positive weights.
Sample = tuple[Floats, Floats]
_RUN, _MOST_NODES = 1 << 15, 1_000


class Statistic(Aggregation[Sample, Any, Any]):
    """An aggregation of one column, whose result may be another that needs a pass of its own."""

    @abstractmethod
    def finalise(self, state: Any) -> Any:
        """Return the next statistic, or else the answer, which is None if there are no values."""


@dataclass(frozen=True)
class Recurrence(Statistic):
    """The coefficients a and b of so many orthogonal polynomials."""

    count: int

    def chunk(self, rows: Sample) -> Sample:
        """Return a Gauss rule for each run of rows that fits in cache."""
        runs = (slice(start, start + _RUN) for start in range(0, len(rows[0]) + 1, _RUN))
        rules = [gauss_rule(rows[0][run], rows[1][run], self.count) for run in runs]
        return np.concatenate([rule[0] for rule in rules]), np.concatenate(
            [rule[1] for rule in rules]
        )

    def combine(self, first: Sample, second: Sample) -> Sample:
        """Put rules together."""
        both = np.append(first[0], second[0]), np.append(first[1], second[1])
        return gauss_rule(*both, self.count) if len(both[0]) > _MOST_NODES else both

    def finalise(self, state: Sample) -> tuple[Floats, Floats] | None:
        """Run the recurrence on the rules."""
        return recurrence(*state, self.count) if len(state[0]) else None


@dataclass(frozen=True)
class Quantiles(Statistic):
    """The exact quantiles, of R's type 7, of the values within some ends.

    A pass narrows the `brackets` of the order statistics a thousandfold, until each is one value.
    """

    probabilities: Sequence[float]
    ends: tuple[float, float] = (-np.inf, np.inf)
    total: float = 0.0
    brackets: dict[float, tuple[float, float]] = field(default_factory=dict)

    def chunk(self, rows: Sample) -> list[tuple[float, Histogram]]:
        """Return the weight under each open bracket, and the histogram within it."""
        values, weights = rows
        if np.isfinite(self.ends).any():
            inside = (self.ends[0] <= values) & (values <= self.ends[1])
            values, weights = values[inside], weights[inside]
        if not self.brackets:
            return [(0.0, Histogram.of(values, weights))]
        found = []
        for low, high in self._open:
            is_under = values < low
            own = np.flatnonzero(~is_under & (values <= high))
            found.append((float(weights @ is_under), Histogram.of(values[own], weights[own])))
        return found

    def combine(self, first: list[Any], second: list[Any]) -> list[Any]:
        """Add up each bracket's."""
        return [(a[0] + b[0], a[1] + b[1]) for a, b in zip(first, second, strict=True)]

    def finalise(self, state: list[tuple[float, Histogram]]) -> "Quantiles | list[float] | None":
        """Narrow the brackets."""
        total = self.total or float(state[0][1].weights.sum())
        if not total:
            return None
        places = [max(total - 1, 0) * share for share in self.probabilities]
        if self.brackets:
            seen, brackets = dict(zip(self._open, state, strict=True)), dict(self.brackets)
            for rank, ends in self.brackets.items():
                brackets[rank] = (
                    seen[ends][1].bracket(rank - seen[ends][0]) if ends in seen else ends
                )
        else:
            histogram, ranks = state[0][1], {f(p) for p in places for f in (np.floor, np.ceil)}
            brackets = {rank: histogram.bracket(rank) for rank in sorted(ranks)}
            brackets[0] = (float(histogram.lows.min()),) * 2
            brackets[np.ceil(max(total - 1, 0))] = (float(histogram.highs.max()),) * 2
        if (narrowed := replace(self, total=total, brackets=brackets))._open:
            return narrowed
        pairs = ((brackets[np.floor(p)][0], brackets[np.ceil(p)][0], p % 1) for p in places)
        return [low + share * (high - low) for low, high, share in pairs]

    @property
    def _open(self) -> list[tuple[float, float]]:
        return sorted({ends for ends in self.brackets.values() if ends[0] < ends[1]})
