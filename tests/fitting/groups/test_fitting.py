"""A fit by groups is the fit of each group by itself."""

import pickle

import numpy as np
import pandas as pd
import pytest

import streamcore
from streamcore import InputError, Store, StreamcoreWarning, fit
from streamcore.engine import plan
from streamcore.fitting.groups import fitting as groups
from tests.tables import IGNORE_WARNINGS, highs_loss, with_dummies

quiet = pytest.mark.filterwarnings(IGNORE_WARNINGS)


def table(sizes=(40, 300, 310, 3000, 55, 900), seed=0):
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x, z, kind = (
        rng.normal(size=len(g)),
        rng.exponential(size=len(g)),
        rng.choice(list("abc"), len(g)),
    )
    y = g * x - z + (kind == "b") + rng.standard_t(2, len(g))
    columns = {
        "shop": np.array(["n", "s"])[g % 2],
        "week": g // 2 * 9 + 1,
        "x": x,
        "z": z,
        "kind": kind,
    }
    return pd.DataFrame(
        columns | {"w": rng.integers(1, 5, len(g)), "firm": rng.integers(0, 4, len(g)), "y": y}
    )


def known(errors):
    return {name: error for name, error in (errors or {}).items() if error is not None}


def rows_of(rows, one):
    return rows[(rows.shop == one.group["shop"]) & (rows.week == int(one.group["week"]))]


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("features", [["x", "z"], ["x", "kind"]])
def test_each_group_has_the_optimum_of_highs_from_one_read(features, weights, monkeypatch):
    monkeypatch.delattr(groups.Groups, "_fit_alone")
    rows = table()
    found = fit(rows, "y", features, quantile=[0.1, 0.5], by=["shop", "week"], weights=weights)
    assert [tuple(one.group.values()) for one in found][::2] == [
        (s, w) for s in "ns" for w in ("1", "10", "19")
    ]
    assert (found.rows, found.skipped_rows, found.rows_read) == (len(rows), 0, len(rows))
    for one in found:
        own = rows_of(rows, one)
        least = highs_loss(
            with_dummies(own[[*features, "y"]]), own.y, one.quantile, weights and own.w
        )
        assert (one.exact, one.rows, one.passes) == (True, len(own), 1)
        assert one.loss == pytest.approx(least, rel=1e-9)


@quiet
@pytest.mark.parametrize(
    "options",
    [
        {"p": 2},
        {"quantile": 0.377, "intercept": False},
        {"p": 1.5, "weights": "w"},
        {"quantile": 0.3, "lasso": 3, "reference": {"kind": "c"}},
        {"quantile": [0.3, 0.6], "bootstrap": 50, "test": "equal slopes"},
        {"quantile": 0.5, "cluster": "firm"},
        {"p": 2, "absorb": "firm"},
    ],
    ids=str,
)
def test_any_option_gives_each_group_what_it_would_get_alone(options):
    rows = table((41, 301, 311, 201))
    found = fit(rows, "y", ["x", "z", "kind"], by=["shop", "week"], **options)
    count, every = len(found) // 4, found.predict(rows)
    for number in range(4):
        own = rows_of(rows, found[number * count])
        alone = fit(own, "y", ["x", "z", "kind"], **options)
        for one, other in zip(found.fits[number * count :], alone, strict=False):
            assert one.loss == pytest.approx(other.loss, rel=1e-7) and one.exact
            assert one.pseudo_r2 == pytest.approx(other.pseudo_r2)
            assert one.coefficients == pytest.approx(other.coefficients, abs=1e-4)
            assert one.withheld == other.withheld
            assert known(one.standard_errors) == pytest.approx(
                known(other.standard_errors), rel=1e-4
            )
        assert every[own.index] == pytest.approx(alone.predict(own), abs=1e-4)
        assert [t["p_value"] for t in found.tests[number:][:1]] == pytest.approx(
            [t["p_value"] for t in alone.tests]
        )


@pytest.mark.parametrize("weights", [None, "w"])
def test_with_no_features_it_gives_the_quantiles_of_each_group(weights):
    rows = table((1, 2, 40, 300)).round(1)
    for one in fit(
        rows, formula="y ~ 1", quantile=[0.1, 0.5, 0.75], by=["shop", "week"], weights=weights
    ):
        own = rows_of(rows, one)
        expected = np.quantile(
            np.repeat(own.y, own.w if weights else 1), one.quantile, method="inverted_cdf"
        )
        assert one.exact and one.coefficients == {"(intercept)": expected}


@pytest.mark.parametrize("options", [{"p": 1}, {"p": 2}, {"standard_errors": True}], ids=str)
def test_tiny_and_singular_groups_are_reported_and_stop_no_other(options):
    rows = table((1, 2, 300, 300, 300))
    rows.loc[(rows.shop == "n") & (rows.week == 10), "z"] = 2 * rows.x + 1
    rows.loc[(rows.shop == "s") & (rows.week == 10), "x"] = 7.1
    with pytest.warns(StreamcoreWarning) as said:
        found = fit(rows, "y", ["x", "z"], by=["shop", "week"], **options)
    text = " ".join(str(one.message) for one in said)
    assert (
        "2 of 5 groups (shop=n, week=1; shop=s, week=1) have no more rows than coefficients" in text
    )
    assert "dependent in 2 of 5 groups (shop=n, week=10; shop=s, week=10)" in text
    for one in found:
        with pytest.warns() if one.rank < 3 else np.errstate():
            alone = fit(rows_of(rows, one), "y", ["x", "z"], options.get("p"))
        assert (one.rank, one.dependent, one.exact) == (alone.rank, alone.dependent, True)
        assert one.loss == pytest.approx(alone.loss, abs=1e-9, rel=1e-9)
    assert bool(found[2].standard_errors) == ("standard_errors" in options)


def test_a_group_that_cannot_be_fitted_is_listed_and_has_no_predictions():
    rows = table((300, 300)).query("shop == 'n' or kind != 'c'")
    with pytest.warns(StreamcoreWarning, match=r"no fit for 1 of 2 groups \(shop=s\).*'kind=c'"):
        found = fit(rows, "y", ["x", "kind"], by="shop", bounds={"kind=c": (0, 1)})
    assert [one["group"] for one in found.unfitted] == [{"shop": "s"}] and found.rows == 300
    assert np.isnan(found.predict(rows, unseen="missing")).tolist() == (rows.shop == "s").tolist()


def test_a_group_that_lacks_the_reference_level_is_measured_against_its_own_first_and_says_so():
    rows = table((300, 300)).query("shop == 'n' or kind != 'a'")
    with pytest.warns(StreamcoreWarning, match=r"1 of 2 groups \(shop=s\) lack a reference level"):
        found = fit(rows, formula="y ~ x * kind", by="shop", p=2)
    assert found[1].coefficients == pytest.approx(
        fit(rows.query("shop == 's'"), formula="y ~ x * kind", p=2).coefficients
    )
    with pytest.raises(InputError, match="in the group shop=s, has 'a', which the model never saw"):
        found.predict({"shop": "s", "kind": "a", "x": 1})


@quiet
@pytest.mark.parametrize("route", ["file", "pickle"])
@pytest.mark.parametrize("formula", ["y ~ x + log(z)", "y ~ x * kind"])
def test_a_saved_model_predicts_and_scores_each_row_by_its_own_group(route, formula):
    rows = table()[:-1]
    rows.loc[:4, "shop"] = None
    model = fit(rows, formula=formula, by=["shop", "week"], p=2, out="m.json")
    again = (
        streamcore.load_model("m.json") if route == "file" else pickle.loads(pickle.dumps(model))
    )
    assert again.to_dict() == model.to_dict() and (again.rows, again.skipped_rows) == (
        len(rows) - 5,
        5,
    )
    total, predictions = sum(one.loss for one in model), again.predict(rows)
    assert np.isnan(predictions[:5]).all() and np.nansum(
        (rows.y - predictions) ** 2
    ) == pytest.approx(total)
    scores = streamcore.score(again, rows)
    assert (scores.loss, scores.skipped_rows) == (pytest.approx(total), 5)
    with pytest.raises(InputError, match="'week' .* has '2'"):
        again.predict(rows.assign(week=2))


def test_groups_that_do_not_fit_in_memory_give_the_same_fits(monkeypatch):
    rows = table((40, 300, 310, 6000, *[20] * 200)).assign(
        g=lambda own: own.shop + own.week.astype(str)
    )
    rows.to_parquet("rows.parquet", row_group_size=500)
    (
        store := Store.create("s", size=100, leaf_rows=500, carry=["g"], columns=["x", "z", "y"])
    ).append("rows.parquet")
    expected = fit(rows, "y", ["x", "z"], by="g")
    monkeypatch.setattr(plan, "HELD_BYTES", 100_000)
    found = fit(store, "y", by="g")
    assert [(one.group, one.rows, one.exact) for one in found] == [
        (one.group, one.rows, True) for one in expected
    ]
    assert [one.loss for one in found] == pytest.approx([one.loss for one in expected], rel=1e-9)
    assert streamcore.score(found, store).loss == pytest.approx(sum(one.loss for one in found))


@quiet
@pytest.mark.parametrize("seed", range(6))
def test_hard_groups_are_right_or_are_not_called_exact(seed):
    rng = np.random.default_rng(seed)
    parts = []
    for g in range(12):
        count = int(rng.choice([3, 8, 60, 700]))
        x = rng.integers(0, rng.choice([2, 5, 1000]), (count, 2)) * rng.choice(
            [1e-6, 1, 1e5]
        ) + rng.choice([0, 1e6])
        noise = rng.choice([0, 1e-7, 1]) * rng.standard_cauchy(count).round(rng.choice([0, 9]))
        y = (x - x[0]) @ rng.integers(-2, 3, 2) + noise
        parts.append(
            pd.DataFrame(
                {"g": g, "a": x[:, 0], "b": x[:, 1], "y": y, "w": rng.choice([1, 1e4], count)}
            )
        )
    found = fit(pd.concat(parts), "y", ["a", "b"], quantile=[0.02, 0.5], by="g", weights="w")
    for one in found:
        own = parts[int(one.group["g"])]
        alone = fit(own, "y", ["a", "b"], quantile=one.quantile, weights="w")
        assert one.exact >= alone.exact and one.rank == alone.rank
        noise = 1e-13 * own.w @ (own.y.abs() + own.a.abs() + own.b.abs())
        assert not one.exact or one.loss <= alone.loss * (1 + 2e-9) + noise


def test_groups_follow_a_declared_order():
    rows = table((30, 30)).assign(shop=lambda own: pd.Categorical(own.shop, ["s", "n"]))
    assert [one.group for one in fit(rows, "y", [], by="shop")] == [{"shop": "s"}, {"shop": "n"}]


def test_more_fits_than_a_limit_on_memory_holds_are_refused():
    rows = {"g": np.arange(120_000) // 3, "y": np.arange(120_000.0)}
    with pytest.raises(InputError, match="The 200,000 fits need about 500 MB.*fewer groups"):
        fit(rows, formula="y ~ 1", by="g", quantile="0.1:0.9:0.2", memory="400MB")
