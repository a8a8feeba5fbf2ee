"""The pilot sample of a tracked fit whose filter or formula makes the store's root of no use."""

from collections.abc import Sequence

import numpy as np

from streamcore.design.rows import Rows, join_rows
from streamcore.linalg.systematic import uniform_sequence
from streamcore.sources.values import Coded, Values
from streamcore.tracking.packing import pack, unpack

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
    """Write it as an object. These keys and arrays are the layout."""
    values = rows.values
    levels = {name: list(text.levels) for name, text in values.texts.items()}
    arrays = [values.numbers.T, rows.weights, *(text.codes for text in values.texts.values())]
    return pack({"names": list(values.names), "levels": levels}, arrays)


def unpack_pilot(data: bytes) -> Rows:
    """Reverse `pack_pilot`."""
    head, arrays = unpack(data)
    numbers, weights = np.ascontiguousarray(next(arrays).T), next(arrays)
    texts = {name: Coded(levels, next(arrays)) for name, levels in head["levels"].items()}
    return Rows(Values(head["names"], numbers, texts), weights)
