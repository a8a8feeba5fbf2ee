"""Where every row has a gap, the advice leaves enough rows to fit."""

import numpy as np
import pytest

import streamcore
from streamcore import InputError
from tests.tables import IGNORE_WARNINGS, matrix

pytestmark = pytest.mark.filterwarnings(IGNORE_WARNINGS)


def test_scattered_gaps_lead_to_the_sparse_loss():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((300, 2)) @ rng.standard_normal((2, 100))
    rows[rng.random(rows.shape) < 0.1] = np.nan
    with pytest.raises(InputError, match="scattered over 100 columns.*--loss sparse") as refusal:
        streamcore.low_rank(rows, 2)
    assert "--exclude" not in str(refusal.value)
    assert streamcore.low_rank(rows, 2, loss="sparse").rows == 300


def test_the_columns_to_exclude_free_at_least_half_of_the_rows():
    rows = matrix(300)
    rows[1:, 0], rows[:280, 1], rows[:20, 2] = np.nan, np.nan, np.nan
    with pytest.raises(InputError, match="--loss sparse.*--exclude 'x0,x1'"):
        streamcore.low_rank(rows, 1)
    assert streamcore.low_rank(rows, 1, exclude=["x0", "x1"]).rows == 280
