"""The distribution of one weighted column, in bins that each know their ends and their mean.

While there are few distinct values, each has its own bin and every answer is exact.
"""

from dataclasses import dataclass

import numpy as np

from streamcore.linalg.rows import Floats

#: The most bins that are kept. More are joined into about `_JOINED` of equal weight.
MOST_BINS = 200_000
_JOINED = 8_192


@dataclass(frozen=True, eq=False)
class Histogram:
    """The (m,) ends, means and weights of bins. Those of different rows may overlap."""

    lows: Floats
    highs: Floats
    means: Floats
    weights: Floats

    @classmethod
    def of(
        cls, values: Floats, weights: Floats | None = None, most: float = MOST_BINS
    ) -> "Histogram":
        """Count (n,) finite values, with positive weights or else one each."""
        if weights is None or not len(weights) or weights.min() == weights.max():
            unit = weights[0] if weights is not None and len(weights) else 1.0
            values, weights = np.sort(values), np.broadcast_to(unit, len(values))
        else:
            order = np.argsort(values)
            values, weights = values[order], weights[order]
        if not (is_new := values[1:] != values[:-1]).all():
            starts = np.flatnonzero(np.append(True, is_new))
            values, weights = values[starts], np.add.reduceat(weights, starts)
        found = cls(values, values, values, weights)
        return found._joined() if len(values) > most else found

    def __add__(self, other: "Histogram") -> "Histogram":
        both = Histogram(*map(np.concatenate, zip(self._arrays, other._arrays, strict=True)))
        return both._sorted()._joined() if len(both.means) > MOST_BINS else both

    def bracket(self, rank: float) -> tuple[float, float]:
        """Return limits on the least value that has more than `rank` of the weight up to it."""
        low, high = (_order_statistic(ends, self.weights, rank) for ends in (self.lows, self.highs))
        return low, high

    def least_loss(self, above: float, below: float) -> float:
        """Return the least loss of a constant, which costs so much a unit on either side.

        Only the bins that straddle that constant make it inexact, and then slightly too low.
        """
        rank = self.weights.sum() * above / (above + below)
        residuals = self.means - _order_statistic(self.means, self.weights, rank)
        return float(self.weights @ np.maximum(above * residuals, -below * residuals))

    @property
    def _arrays(self) -> tuple[Floats, ...]:
        return self.lows, self.highs, self.means, self.weights

    def _sorted(self) -> "Histogram":
        order = np.argsort(self.means, kind="stable")
        return Histogram(*(array[order] for array in self._arrays))

    def _joined(self) -> "Histogram":
        """Join sorted bins. A value that has much of the weight is joined with no other."""
        edges = np.cumsum(self.weights)
        marks = self.means[np.searchsorted(edges, np.arange(_JOINED) * (edges[-1] / _JOINED))]
        starts = np.union1d(
            *(np.searchsorted(self.means, marks, side) for side in ("left", "right"))
        )
        starts = starts[starts < len(edges)]
        weights = np.add.reduceat(self.weights, starts)
        lows, highs = (
            np.minimum.reduceat(self.lows, starts),
            np.maximum.reduceat(self.highs, starts),
        )
        means = np.add.reduceat(self.means * self.weights, starts) / weights
        return Histogram(lows, highs, np.clip(means, lows, highs), weights)


def _order_statistic(values: Floats, weights: Floats, rank: float) -> float:
    if (values[1:] < values[:-1]).any():
        order = np.argsort(values, kind="stable")
        values, weights = values[order], weights[order]
    place = int(np.searchsorted(np.cumsum(weights), rank, "right"))
    return float(values[min(place, len(values) - 1)])
