"""Stored rows come back as the very numbers that they were."""

import numpy as np
import pytest

from streamcore.design.rows import Rows
from streamcore.sources.values import Coded, Values
from streamcore.tracking.packing import pack_ring, unpack_ring


@pytest.mark.parametrize("count", [0, 1, 40, 9000])
def test_every_kind_of_column_comes_back_the_same(count):
    rng = np.random.default_rng(0)
    x, is_late = rng.standard_normal(count), np.arange(count) > 35
    columns = [
        x,
        x.round(2),
        (1e4 * x).round(3),
        (1e12 * x).round(),
        np.where(is_late, x, x.round(1)),
        np.where(is_late, 2.0**31, 1),
        np.exp(x.round()),
        x * 1e305,
        x * 1e-320,
    ]
    names, levels = [f"x{j}" for j in range(len(columns))], list(map(str, range(300)))
    text = Coded(levels, rng.integers(0, 300, count).astype(np.int32))
    rows = Rows(Values(names, np.column_stack(columns), {"t": text}), np.broadcast_to(1.0, count))
    parts = [rows, rows.take(slice(count // 2))]
    for own, back in zip(parts, unpack_ring(pack_ring(parts), 2), strict=True):
        assert np.array_equal(own.values.numbers, back.values.numbers)
        assert np.array_equal(own.weights, back.weights)
        assert np.array_equal(text.codes[: len(own)], back.values.texts["t"].codes)
        assert back.values.texts["t"].levels == levels
