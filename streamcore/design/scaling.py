"""Give each numeric column the same spread, so that units do not matter. Dummies stay 0 or 1."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.linalg.spread import means_and_deviations, medians, robust_scales
from streamcore.linalg.systematic import subsample
from streamcore.options import choice
from streamcore.sources.values import Values

NONE, STANDARD, ROBUST = "none", "standard", "robust"

# The rows of a node that give its robust scales.
_ROWS = 2_000
# A spread this small beside the mean is only rounding.
_ROUNDING = 1e-13
_GRID = 2.0**20


def check_scale(scale: Any) -> str | None:
    """Return a valid choice of scale, or None if none was made."""
    return None if scale is None else choice("scale", scale, (STANDARD, ROBUST, NONE))


def scales_of(means: Floats, deviations: Floats, robust: Floats | None = None) -> Floats:
    """Return (d,) positive scales: the `robust` ones, or else the standard deviations.

    A constant column takes its own size, so that it too is free of units.
    """
    scales = np.where(deviations > _ROUNDING * np.abs(means), deviations, np.abs(means))
    scales = scales if robust is None else np.where(robust > 0, robust, scales)
    return np.where(scales > 0, scales, 1.0)


def divide(rows: Any, scales: Floats | None) -> Any:
    """Divide the columns of dense or CSR rows by their scales, if they have any."""
    if scales is None:
        return rows
    if isinstance(rows, np.ndarray):
        return rows / scales
    return type(rows)((rows.data / scales[rows.indices], rows.indices, rows.indptr), rows.shape)


def standardise(values: Values, weights: Floats, scale: str) -> Values:
    """Return the rows of a node in their own scales, for a reducer to choose from.

    They are rounded, so that a change of units, which changes their last digits, does not decide
    between rows that tie.
    """
    numbers, (index, factors) = values.numbers, subsample(weights, _ROWS)
    some, mass = numbers[index], weights[index] * factors
    robust = robust_scales(some, mass) if scale == ROBUST else None
    scales = scales_of(*means_and_deviations(numbers, weights), robust)
    scaled = divide(numbers if values.is_sparse else numbers - medians(some, mass), scales)
    cells = scaled.data if values.is_sparse else scaled
    cells[:] = np.round(cells * _GRID) / _GRID
    return replace(values, held=scaled)
