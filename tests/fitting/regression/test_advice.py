"""A refusal of a fit's options is an InputError, and its advice works."""

import inspect
import re

import numpy as np
import pandas as pd
import pytest

import streamcore
from streamcore import InputError, fit
from tests.tables import IGNORE_WARNINGS

pytestmark = pytest.mark.filterwarnings(IGNORE_WARNINGS)


def table(rows=9000):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.random(rows), "y": rng.random(rows), "k": np.arange(rows) // 4})
    return frame.assign(name="n" + frame.k.astype(str), side=np.arange(rows) % 2)


@pytest.mark.parametrize(
    ("term", "column"), [("C(k)", "k"), ("factor(k)", "k"), ("name", "name"), ("C(name)", "name")]
)
@pytest.mark.parametrize("options", [{}, {"by": "side"}, {"size": 500}], ids=str)
def test_a_term_of_too_many_levels_is_advised_to_be_absorbed_by_its_column(term, column, options):
    with pytest.raises(InputError, match="out of the formula") as refusal:
        fit(table(), formula=f"y ~ x + {term}", **options)
    assert re.findall(r"--\w+ \S+", str(refusal.value)) == [f"--absorb {column}"]
    assert fit(table(), formula="y ~ x", absorb=column, p=2).absorbed[column]["levels"] == 2250


def test_a_term_that_is_no_column_is_advised_no_option():
    table().drop(columns="name").to_parquet("t.parquet")
    streamcore.Store.create("s").append("t.parquet")
    for data in ("s", "t.parquet"):
        with pytest.raises(InputError, match="out of the formula") as refusal:
            fit(data, formula="y ~ x + C(k + 1)")
        assert "--" not in str(refusal.value)


def test_a_feature_of_groups_is_not_advised_to_be_excluded():
    with pytest.raises(InputError, match="--absorb name.*Choose other columns"):
        fit(table(), "y", ["x", "name"], by="side")


def test_errors_are_clustered_by_one_column():
    one, listed = (fit(table(200), "y", ["x"], p=2, cluster=own) for own in ("k", ["k"]))
    assert one.standard_errors == listed.standard_errors and listed.clusters == 50
    with pytest.raises(InputError, match="one column, and cluster has 'k', 'side'"):
        fit(table(200), "y", ["x"], cluster=["k", "side"])


NAMED = [name for name in inspect.signature(fit).parameters if name not in ("data", "options")]
OTHERS = ["weights", "size", "eps", "method", "leaf_rows", "columns", "exclude", "categorical"]


@pytest.mark.parametrize("name", [*NAMED, *OTHERS, "numeric", "workers", "memory"])
def test_an_option_of_the_wrong_type_is_taken_or_refused_as_input(name):
    rows, refused = table(40)[["x", "y", "side"]], 0
    arrays = [] if name in ("solver", "weights_kind", "method") else [np.arange(3), rows.side]
    for value in (["x", "side"], [["x"]], {"x": []}, 2.5, b"x", object(), *arrays):
        try:
            fit(rows, **{"target": "y", name: value})
        except InputError:
            refused += 1
    assert refused
