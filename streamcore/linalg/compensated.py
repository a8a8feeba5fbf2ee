"""Sums of products as if in twice the precision (Ogita, Rump and Oishi, 2005, algorithm Dot2)."""

from collections.abc import Iterable

import numpy as np

from streamcore.linalg.rows import Floats

# Veltkamp's factor, which splits a float into two halves whose products are exact.
_SPLITTER = 2.0**27 + 1


def compensated_dot(terms: Iterable[tuple[float, Floats]], count: int) -> Floats:
    """Return the (count,) sum of ``factor * vector``, rounded once, however much of it cancels."""
    total, errors = np.zeros(count), np.zeros(count)
    for factor, vector in terms:
        product = factor * vector
        if factor != 1:
            (a, b), (c, d) = _halves(np.float64(factor)), _halves(vector)
            errors += b * d - (((product - a * c) - b * c) - a * d)
        before, total = total, total + product
        added = total - before
        errors += (before - (total - added)) + (product - added)
    return total + errors


def _halves(values: Floats | np.float64) -> tuple[Floats, Floats]:
    scaled = np.multiply(values, _SPLITTER)
    high = scaled - (scaled - values)
    return high, values - high
