"""The pilot sample of a tracked fit whose filter or formula makes the store's root of no use."""

from collections.abc import Sequence

import numpy as np

from streamcore.design.rows import Rows, join_rows
from streamcore.linalg.systematic import uniform_sequence
from streamcore.tracking.packing import pack_values, unpack_values

_ROWS = 2_000


def pilot_of(parts: Sequence[Rows]) -> Rows:
    """Return one row from each of some equal shares of the weight, or all rows if they are few."""
    rows = join_rows(parts)
    if len(rows) <= _ROWS:
        return rows
    edges = np.cumsum(rows.weights)
    marks = (np.arange(_ROWS) + uniform_sequence(_ROWS)) * (edges[-1] / _ROWS)
    index, counts = np.unique(np.searchsorted(edges[:-1], marks), return_counts=True)
    return Rows(rows.values.take(index), counts * (edges[-1] / _ROWS))


def pack_pilot(rows: Rows) -> bytes:
    """Return it as a store's object."""
    return pack_values(rows.values, None, [rows.weights])


def unpack_pilot(data: bytes) -> Rows:
    """Reverse `pack_pilot`."""
    values, _, (weights,) = unpack_values(data)
    return Rows(values, weights)
