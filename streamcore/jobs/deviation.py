"""How unusual a batch's loss is, on a scale that is learned from earlier batches.

Losses are compared by their logarithms, since ordinary days differ by factors. The centre is the
median of the earlier ones. The scale is the root mean square of their deviations, so that a table
which has had storms allows for them. A wild day is left out of that, and widens nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.regression.formulation import lower_median

#: The default limit on a deviation. The worst storm of the flights stays under it.
LIMIT = 8.0
#: The earlier batches that the scale is learned from.
REMEMBERED = 90
# The scale before any batch is known, and the batches that this counts for. Then the least scale,
# and the most that occasional storms can give. Tuned on 16 models of the flights, day by day.
_PRIOR, _PRIOR_BATCHES, _LEAST, _MOST = 0.35, 10, 0.12, 0.38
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
        centre = lower_median(logs := np.log(known))
        scale = np.sqrt(_scale(np.abs(logs - centre) / p) ** 2 + _OF_ONE_ROW / rows)
        ratio = float(np.clip(loss / np.exp(centre), _SMALLEST_RATIO, 1e300))
        found.append(Deviation(float(abs(np.log(ratio)) / p / scale), ratio, fit))
    return max(found, key=lambda one: one.size, default=None)


def _scale(sizes: Floats) -> float:
    most = max(_MOST, 1.4826 * lower_median(sizes))
    usual = sizes[sizes < LIMIT * most]
    variance = (usual @ usual + _PRIOR_BATCHES * _PRIOR**2) / (len(usual) - 1 + _PRIOR_BATCHES)
    return float(np.clip(np.sqrt(variance), _LEAST, most))
