"""How unusual a batch's loss is, on a scale that is learned from earlier batches.

Losses are compared by their logarithms, since ordinary days differ by factors. The centre is the
median of the earlier ones and the scale their median deviation, so a bad day moves neither.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

#: The default limit on a deviation. The worst storm of the flights stays under it.
LIMIT = 8.0
#: The earlier batches that the scale is learned from.
REMEMBERED = 90
# The scale before any batch is known, the batches that this counts for, and the least scale.
_PRIOR, _PRIOR_BATCHES, _LEAST = 0.35, 4, 0.15
# The variance that the chance of its rows adds to a batch's logarithm, times their number.
_OF_ONE_ROW = 3.0
_SMALLEST_RATIO = 1e-12


@dataclass(frozen=True)
class Deviation:
    """The `size` of a deviation in units of the scale, its loss over the usual one, and its fit."""

    size: float
    ratio: float
    fit: int


def deviation(
    losses: Sequence[float], rows: int, earlier: Sequence[Sequence[float]], powers: Sequence[float]
) -> Deviation | None:
    """Return the largest deviation of a batch's mean losses, one for each fit, if it has any."""
    found = []
    for fit, (loss, p) in enumerate(zip(losses, powers, strict=True)):
        known = np.array([own[fit] for own in earlier[-REMEMBERED:]], float)
        if not len(known := known[(known > 0) & (known < np.inf)]):
            continue
        centre = float(np.median(logs := np.log(known)))
        spread, count = 1.4826 * np.median(np.abs(logs - centre)) / p, len(logs) - 1
        variance = (count * spread**2 + _PRIOR_BATCHES * _PRIOR**2) / (count + _PRIOR_BATCHES)
        scale = np.sqrt(max(variance, _LEAST**2) + _OF_ONE_ROW / rows)
        ratio = float(np.clip(loss / np.exp(centre), _SMALLEST_RATIO, 1e300))
        found.append(Deviation(float(abs(np.log(ratio)) / p / scale), ratio, fit))
    return max(found, key=lambda one: one.size, default=None)
