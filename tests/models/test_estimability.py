import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamcore
from streamcore.errors import InputError
from streamcore.regression.effects import normal

pytestmark = pytest.mark.filterwarnings("ignore::streamcore.errors.StreamcoreWarning")


def is_in_row_space(fitted, new):
    """Tell, by a singular value decomposition, which new rows the fitted ones span."""
    _, sizes, basis = np.linalg.svd(np.asarray(fitted, float), full_matrices=False)
    basis, new = basis[sizes > 1e-9 * sizes[0]], np.asarray(new, float)
    return np.abs(new - new @ basis.T @ basis).max(axis=1) < 1e-7


def assert_predicts_only(model, new, expected):
    """Check a model, its file and its pickle, in predictions and in scores."""
    assert 0 < expected.sum() < len(expected)
    model.save("model.json")
    for one in (model, streamcore.load_model("model.json"), pickle.loads(pickle.dumps(model))):
        found = one.predict(new, unseen="missing").reshape(len(new), -1)
        assert (np.isfinite(found) == expected[:, None]).all()
        assert np.array_equal(one.predict(new[expected]).reshape(-1), found[expected].reshape(-1))
        with pytest.raises(InputError, match="--unseen missing"):
            one.predict(new)
    scores = streamcore.score(model, new.assign(y=0.0))
    assert (scores.rows, scores.unseen_rows) == (expected.sum(), (~expected).sum())


def shops(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"shop": rng.choice(list("AB"), rows), "kind": rng.choice(list("pqr"), rows)}
    )
    frame = frame.assign(x=rng.uniform(5, 10, rows), z=rng.normal(size=rows))
    return frame.assign(y=10 * frame.x + rng.normal(size=rows))


@pytest.mark.parametrize("formula", ["y ~ x:kind", "y ~ x + x:kind", "y ~ x * kind"])
@pytest.mark.parametrize("absent", ["p", "r"])
@pytest.mark.parametrize("cause", ["gaps", "weight", "filter", "group", "group with errors"])
def test_a_level_with_no_fitted_row_has_no_prediction(formula, absent, cause):
    frame, new = shops(), shops(40, 1).assign(shop="B")
    is_absent = (frame.kind == absent) & ((frame.shop == "B") | ("group" not in cause))
    frame, options = {
        "gaps": (frame.assign(y=frame.y.mask(is_absent)), {}),
        "weight": (frame.assign(w=1.0 * ~is_absent), {"weights": "w"}),
        "filter": (frame, {"where": f"kind != '{absent}'"}),
        "group": (frame[~is_absent], {"by": "shop"}),
        "group with errors": (frame[~is_absent], {"by": "shop", "standard_errors": True}),
    }[cause]
    model = streamcore.fit(frame, formula=formula, quantile=[0.3, 0.6], **options)
    assert_predicts_only(model, new, (new.kind != absent).to_numpy())


def test_an_empty_cell_and_the_slope_of_a_single_row_have_no_prediction():
    frame, new = shops(), shops(40, 1)
    model = streamcore.fit(frame.query("shop != 'A' or kind != 'p'"), formula="y ~ shop * kind")
    assert_predicts_only(model, new, ((new.shop != "A") | (new.kind != "p")).to_numpy())
    single = frame.query("kind == 'q'")[:1]
    model = streamcore.fit(pd.concat([frame.query("kind != 'q'"), single]), formula="y ~ x * kind")
    assert_predicts_only(model, pd.concat([new, single]), np.append(new.kind != "q", True))


@pytest.mark.parametrize(
    "options",
    [
        {"p": 2},
        {"p": 1.5},
        {"quantile": 0.5},
        {"size": 200},
        {"by": "shop"},
        {"by": "shop", "p": 3},
        {"absorb": "shop"},
        {"absorb": ["shop", "kind"], "p": 2},
        {"bounds": {"z": (0, None)}},
        {"track": True},
    ],
)
@pytest.mark.parametrize("held", [None, 300])
def test_a_row_must_keep_constant_and_dependent_columns_so(options, held, hold_at_most):
    def extend(frame):
        return frame.assign(time=1.7e9, total=frame.x + 1e3 * frame.z - 4)

    if held:
        hold_at_most(held, 5)
    data, new = extend(shops(2000)), extend(shops(30, 1))
    new.loc[:4, "time"] += 1
    new.loc[5:9, "total"] += 0.1
    if "track" in options:
        data.to_parquet("t.parquet")
        (data := streamcore.Store.create("s", leaf_rows=250)).append("t.parquet")
    else:
        options = options | {"leaf_rows": 250}
    model = streamcore.fit(data, "y", ["x", "z", "time", "total"], **options)
    assert_predicts_only(model, new, np.arange(30) >= 10)


def test_the_refusal_names_the_column_and_both_values():
    frame = shops().assign(year=lambda own: np.where(own.shop == "A", 2020, 2020 + (own.z > 0)))
    model = streamcore.fit(frame, "y", ["x", "year"], by="shop")
    assert np.isfinite(model.predict({"shop": "B", "x": 1, "year": 2022})).all()
    with pytest.raises(InputError, match="shop=A.*'year = 2022', where every fitted row has 2020"):
        model.predict({"shop": "A", "x": 1, "year": 2022})


def test_a_penalty_or_an_equality_determines_what_the_rows_do_not():
    frame, new = shops().assign(twice=lambda own: 2 * own.x), shops(5, 1).assign(twice=0.0)
    for options in ({"ridge": 1}, {"lasso": 1}, {"constraints": "x = twice"}):
        assert np.isfinite(streamcore.fit(frame, "y", **options).predict(new)).all()
    with pytest.raises(InputError, match="'twice = 0', which breaks a linear dependence"):
        streamcore.fit(frame, "y", constraints="z = 0").predict(new)
    gaps = frame.assign(y=frame.y.mask(frame.kind == "q"))
    with pytest.raises(InputError, match="x:kind=q"):
        streamcore.fit(gaps, formula="y ~ x:kind", ridge=1).predict({"x": 1, "kind": "q"})


def levels(design, rows, rng):
    """Return the absorbed columns and the features of a design that has null vectors."""
    a, b = rng.integers(12, size=rows), rng.integers(4, size=rows)
    return {
        "components": ({"a": a, "b": b + 4 * (a % 3)}, {}),
        "nested": ({"a": a, "b": a // 4}, {}),
        "age, period and cohort": ({"a": a, "b": b, "c": a - b}, {}),
        "a later pair": ({"c": rng.integers(20, size=rows), "a": a, "b": b + 4 * (a % 3)}, {}),
        "absorbed number": ({"a": a, "b": b}, {"size": a**2 + 3.0 * b}),
        "absorbed text": ({"a": a, "b": b}, {"zone": np.array(list("nsw"))[a % 3]}),
    }[design]


@pytest.mark.parametrize(
    "design",
    [
        "components",
        "nested",
        "age, period and cohort",
        "a later pair",
        "absorbed number",
        "absorbed text",
    ],
)
@pytest.mark.parametrize("most_direct", [3000, 1])
def test_effects_are_added_up_only_where_the_rows_determine_the_sum(
    design, most_direct, monkeypatch
):
    monkeypatch.setattr(normal, "MOST_DIRECT", most_direct)
    rng = np.random.default_rng(0)
    absorbed, features = levels(design, 900, rng)
    frame = pd.DataFrame({**absorbed, **features, "x": rng.normal(size=900)})
    new = pd.concat([frame[:50], frame.apply(rng.permutation)[:200]], ignore_index=True)
    every = pd.get_dummies(pd.concat([frame, new]).astype(dict.fromkeys(absorbed, str)))
    model = streamcore.fit(frame.assign(y=rng.normal(size=900)), "y", absorb=list(absorbed), p=2)
    assert_predicts_only(model, new, is_in_row_space(every[:900], every[900:]))


@pytest.mark.parametrize("options", [{"quantile": 0.5}, {"p": 2}, {"absorb": "town", "p": 2}])
def test_every_fitted_row_of_nested_text_with_uneven_weights_has_a_prediction(options):
    rng = np.random.default_rng(0)
    town = rng.integers(80, size=4000)
    frame = shops(4000).assign(
        town=town.astype(str), region=(town // 7).astype(str), area=1e6 + town / 3
    )
    model = streamcore.fit(frame, "y", weights=np.exp(rng.normal(0, 4, 4000)), **options)
    new = pd.concat([frame, frame.query("region != '0'")[:5].assign(region="0")])
    assert_predicts_only(model, new, np.arange(4005) < 4000)


def test_a_file_whose_relations_do_not_suit_its_terms_is_refused():
    streamcore.fit(shops().assign(one=1.0), "y", out="model.json")
    body = json.loads(Path("model.json").read_text())
    body["fits"][0]["relations"][0]["columns"][-1] = 99
    Path("model.json").write_text(json.dumps(body))
    with pytest.raises(InputError, match="model.json"):
        streamcore.load_model("model.json")
