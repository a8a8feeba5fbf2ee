import numpy as np
import pytest

import streamcore
from streamcore.design.labels import Label
from streamcore.execution.runtime import Runtime
from streamcore.fitting.dataset import Dataset
from streamcore.linalg.aggregation import Sum
from tests.tables import sales


def test_moments_pilot_and_passes_all_show_the_chosen_columns():
    table = sales(3000)
    core = streamcore.coreset(table, size=200, leaf_rows=700)
    whole = Dataset.of(core, Runtime())
    dataset = whole.select([Label("price"), Label("shop", "west")])
    cells = np.column_stack([table["price"], np.array(table["shop"]) == "west"])
    centred, factor = cells - cells.mean(axis=0), dataset.moments.factor
    assert dataset.count == 3000 and factor.T @ factor == pytest.approx(centred.T @ centred)
    assert np.array_equal(dataset.pilot.toarray(), cells[core.index])
    sums = dataset.aggregate(Sum(lambda leaf: leaf.matrix.rmatvec(leaf.weights)))
    assert sums == pytest.approx(cells.sum(axis=0)) and whole.passes.count == 1
