"""A row of weight zero counts nowhere."""

import numpy as np
import pandas as pd
import pytest

import streamcore
from streamcore import fit
from tests.tables import IGNORE_WARNINGS

pytestmark = pytest.mark.filterwarnings(IGNORE_WARNINGS)


def table(rows=1500):
    """Some levels, clusters and groups have only rows of weight zero. One has one other row."""
    rng = np.random.default_rng(0)
    w = rng.uniform(1, 2, rows) * (rng.random(rows) < 0.4)
    town = np.where(w > 0, rng.integers(30, size=rows), rng.integers(40, size=rows))
    town[np.flatnonzero(w)[0]] = 35
    kind = np.where(w > 0, rng.choice(list("bc"), rows), rng.choice(list("abc"), rows))
    x = rng.normal(size=rows) + 5 * (w == 0)
    return pd.DataFrame(
        {"x": x, "kind": kind, "town": town, "w": w, "y": x + rng.normal(size=rows)}
    )


def assert_same(found, expected):
    assert found.rows == expected.rows
    for one, other in zip(found, expected, strict=True):
        for key in ("rows", "clusters", "absorbed", "group", "rank", "withheld"):
            assert getattr(one, key) == getattr(other, key)
        for key in ("coefficients", "standard_errors", "p_values"):
            own, wanted = (np.array([*getattr(f, key).values()], float) for f in (one, other))
            assert own == pytest.approx(wanted, rel=1e-4, nan_ok=True)


@pytest.mark.parametrize("loss", [{"p": 2}, {"quantile": 0.4}], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ x + kind", "cluster": "town"},
        {"formula": "y ~ poly(x, 2)", "standard_errors": True},
        {"formula": "y ~ x | town", "cluster": "town"},
        {"formula": "y ~ x", "by": "kind", "cluster": "town"},
    ],
    ids=str,
)
def test_a_fit_and_its_score_are_those_of_the_other_rows(loss, options):
    both = table(), table().query("w > 0")
    found, expected = (fit(rows, weights="w", **loss, **options) for rows in both)
    assert_same(found, expected)
    scores = [streamcore.score(found, rows, weights="w") for rows in both]
    assert scores[0].rows == scores[1].rows == len(both[1]) and not scores[0].unseen_rows


@pytest.mark.parametrize("options", [{"p": 2}, {"quantile": 0.4}, {"track": True}], ids=str)
def test_the_clustered_errors_of_a_store_are_those_of_the_other_rows(options):
    table().to_parquet("t.parquet")
    (store := streamcore.Store.create("s", weights="w", size=100)).append("t.parquet")
    found = fit(store, "y", ["x"], exact=True, cluster="town", **options)
    loss = {key: value for key, value in options.items() if key != "track"}
    expected = fit(table().query("w > 0"), "y", ["x"], weights="w", cluster="town", **loss)
    assert found.clusters == expected.clusters == 31
    assert found.standard_errors == pytest.approx(expected.standard_errors, rel=1e-4)
