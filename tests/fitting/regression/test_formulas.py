"""Formulas on sources and stores, and the models that carry them."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamcore
from streamcore import InputError, Store, StreamcoreWarning, fit
from streamcore.design.formula.formula import Formula
from tests.real_tables import by_quantreg, wages
from tests.tables import IGNORE_WARNINGS, panel

pytestmark = pytest.mark.filterwarnings(IGNORE_WARNINGS)
WAGES = "log(wage) ~ education * region + poly(experience, 2)"
RICH = (
    "log(wage) ~ ns(hours, 4) + center(education):smsa + C(education > 12) * region"
    " + poly(experience, 3)"
)


def store_of(rows, batches=3, **settings):
    store = Store.create("s", size=200, **settings)
    for number in range(batches):
        rows[number::batches].to_parquet(f"{number}.parquet", index=False)
        store.append(f"{number}.parquet")
    return store


def test_coefficients_are_named_for_their_terms_and_levels():
    found = fit(
        wages(), formula="wage ~ region * smsa + education:smsa + poly(hours,2) + I(hours>40)"
    )
    assert list(found.coefficients) == [
        *("(intercept)", "region=northeast", "region=south", "region=west", "smsa=yes"),
        *("poly(hours, 2)[1]", "poly(hours, 2)[2]", "I(hours > 40)"),
        *(f"region:smsa={level}:yes" for level in ("northeast", "south", "west")),
        *("education:smsa=no", "education:smsa=yes"),
    ]


def test_an_interaction_of_text_is_one_column_of_codes():
    formula = fit(wages(), formula="wage ~ region * smsa * parttime", p=2)[0]._terms.formula
    assert isinstance(formula, Formula) and list(formula.features.values()) == ["text"] * 7


def test_levels_with_colons_and_quotes_stay_apart_in_an_interaction():
    rows = pd.DataFrame(
        {"a": ["x:y", "x", '"', "x"] * 3, "b": ["z", "y:z", "z", "z"] * 3, "y": [1.0, 2, 3, 4] * 3}
    )
    fit(rows, formula="y ~ a:b", p=2).save("m.json")
    assert streamcore.load_model("m.json").predict(rows) == pytest.approx(rows["y"])


@pytest.mark.parametrize("route", ["frame", "parquet", "store", "kept rows", "stata"])
def test_levels_follow_a_declared_order_and_codes_their_value(route):
    rng = np.random.default_rng(0)
    grades = pd.Categorical(
        rng.choice(["low", "mid", "high"], 300), ["low", "mid", "high", "unused"]
    )
    data = rows = pd.DataFrame(
        {"grade": grades, "code": rng.choice([2, 10, 33], 300), "y": rng.normal(size=300)}
    )
    if route == "parquet":
        rows.to_parquet(data := "rows.parquet")
    elif route == "stata":
        rows.to_stata(data := "rows.dta", write_index=False)
    elif route != "frame":
        data = store_of(rows, keep_rows=route == "kept rows")
    names = ["(intercept)", "grade=mid", "grade=high", "C(code)=10", "C(code)=33"]
    assert list(fit(data, formula="y ~ grade + C(code)").coefficients) == names
    assert list(fit(data, "y", ["grade"]).coefficients) == ["(intercept)", "grade=low", "grade=mid"]


@pytest.mark.parametrize(
    ("term", "options"),
    [
        ("C(region, Treatment(reference='south'))", {}),
        ("C(region, Treatment('south'))", {}),
        ("C(region, 'south')", {}),
        ("relevel(factor(region), ref='south')", {}),
        ("C(region, levels=['south', 'midwest', 'northeast', 'west'])", {}),
        ("region", {"reference": {"region": "south"}}),
    ],
)
def test_every_spelling_of_a_reference_gives_the_same_model(term, options):
    found = fit(wages(), formula=f"wage ~ {term} * education", p=2, **options).coefficients
    rows = wages().dropna(subset=["wage", "education"]).query("region == 'south'")
    assert [found["education"], found["(intercept)"]] == pytest.approx(
        np.polyfit(rows.education, rows.wage, 1)
    )


def test_invalid_rows_are_counted_apart_from_gaps_and_get_no_prediction():
    rows = pd.DataFrame({"x": [1, 2, 3, 4, 0, -1, np.nan, 5], "y": [1, 2, 3, 5, 1, 1, 1, 0]})
    expected = (
        r"Skipped 4 of 8 rows .* Missing: 'x' in 1. Invalid: 'log\(x\)' in 2, 'log\(y\)' in 1."
    )
    with pytest.warns(StreamcoreWarning, match=expected):
        model = fit(rows, formula="log(y) ~ log(x)", p=2)
    assert (model.rows, model.skipped_rows) == (4, 4)
    assert np.isnan(model.predict(rows)).tolist() == [False] * 4 + [True] * 3 + [False]
    scores = streamcore.score(model, rows)
    assert (scores.rows, scores.skipped_rows, scores.loss) == (4, 4, pytest.approx(model.loss))
    with pytest.raises(InputError, match=r"no usable rows. .*Invalid: 'log\(-y\)'"):
        fit(rows, formula="log(-y) ~ x")


def test_a_formula_that_fills_a_gap_keeps_its_row():
    model = fit(wages(), formula="hours ~ coalesce(education, 0) + is_missing(education)")
    assert model.skipped_rows == 0 and np.isfinite(model.predict(wages())).all()
    assert streamcore.score(model, wages()).loss == pytest.approx(model.loss)


@pytest.mark.parametrize("route", ["file", "pickle"])
def test_a_saved_model_predicts_one_row_as_it_does_all(route):
    rows = wages()
    model = fit(rows, formula=RICH, quantile=[0.25, 0.75])
    model.save("m.json")
    assert json.loads(Path("m.json").read_text())["format"] == 3
    again = (
        streamcore.load_model("m.json") if route == "file" else pickle.loads(pickle.dumps(model))
    )
    every = again.predict(rows.drop(columns="wage"))
    assert again.formula == RICH and again.to_dict() == model.to_dict()
    residuals = np.log(rows[["wage"]].to_numpy()) - every
    assert np.nansum(residuals * ([0.25, 0.75] - (residuals < 0) * 1), 0) == pytest.approx(
        [f.loss for f in model]
    )
    for place in np.flatnonzero(rows.notna().all(axis=1))[:5]:
        assert again.predict(rows.loc[place].to_dict())[0] == pytest.approx(every[place], rel=1e-13)


@pytest.mark.parametrize("terms", ["education:region", "region:smsa", "C(region)"])
def test_a_level_that_the_fit_never_saw_is_never_taken_for_the_reference(terms):
    model = fit(wages(), formula=f"wage ~ {terms}")
    row = {"education": 12, "region": "north", "smsa": "no"}
    with pytest.raises(InputError, match="never saw"):
        model.predict(row)
    assert np.isnan(model.predict(row, unseen="missing")).all()


def test_the_state_and_the_fit_do_not_depend_on_chunks_workers_or_memory(hold_at_most):
    whole = fit(wages(), formula=RICH, quantile=0.5)
    wages().to_parquet("rows.parquet", row_group_size=100)
    hold_at_most(600, 20)
    parts = fit("rows.parquet", formula=RICH, quantile=0.5, exact=True, leaf_rows=200, workers=2)
    assert parts.exact and parts.loss == pytest.approx(whole.loss, rel=1e-9)
    for call, state in whole[0]._terms.formula.state.items():
        other = parts[0]._terms.formula.state[call]
        for key in state if isinstance(state, dict) else ():
            assert other[key] == pytest.approx(state[key], rel=1e-12)


@pytest.mark.parametrize(
    "settings", [{}, {"keep_rows": True}, {"exclude": ["experience", "region"]}]
)
@pytest.mark.parametrize("p", [1, 2])
def test_a_formula_on_a_store_reads_its_sources(settings, p):
    store, expected = store_of(wages(), **settings), by_quantreg(WAGES)
    found = fit(store, formula=WAGES, p=p)
    loss = expected["squares"]["loss"] if p == 2 else 2 * expected["quantiles"][1]["loss"]
    assert (
        found.exact
        and found.rows == expected["rows"]
        and found.loss == pytest.approx(loss, rel=1e-9)
    )
    assert streamcore.score(found, store).loss == pytest.approx(loss, rel=1e-9)


def test_a_formula_of_plain_columns_needs_no_source_and_any_other_says_that_it_does():
    store = store_of(wages().dropna())
    Path("1.parquet").unlink()
    found = fit(store, formula="wage ~ education + region")
    assert found.coefficients == fit(store, "wage", ["education", "region"]).coefficients
    with pytest.raises(InputError, match="1.parquet.*has moved or changed"):
        fit(store, formula="log(wage) ~ education", p=2)


@pytest.mark.parametrize("on_store", [False, True])
def test_a_coreset_is_made_of_the_formulas_own_columns_if_one_is_asked_for(on_store):
    data, options = (store_of(wages()), {"exact": False}) if on_store else (wages(), {"size": 200})
    found = fit(data, formula=WAGES, quantile=0.5, measure=True, **options)
    assert not found.exact and found.approximation_errors
    assert 1 < found.loss / by_quantreg(WAGES)["quantiles"][1]["loss"] < 1.1


def test_a_bar_absorbs_even_a_column_that_a_term_uses():
    rows = panel(levels=(40, 5)).assign(year=lambda own: own["f1"].str[1:].astype(int))
    found = fit(rows, formula="y ~ a + I(b * year) | f0 + year", quantile=0.5)
    expected = fit(
        rows.assign(c=rows.b * rows.year), "y", ["a", "c"], quantile=0.5, absorb=["f0", "year"]
    )
    assert found.loss == pytest.approx(expected.loss, rel=1e-9) and list(found.absorbed) == [
        "f0",
        "year",
    ]
    found.save("m.json")
    assert streamcore.score("m.json", rows).loss == pytest.approx(found.loss)
    assert np.abs(rows.y - streamcore.load_model("m.json").predict(rows)).sum() == pytest.approx(
        2 * found.loss
    )


def test_a_stream_takes_a_formula_whether_or_not_it_learns_from_the_rows():
    def stream():
        return iter([wages()[:1000], wages()[1000:]])

    found = fit(stream(), formula="log(wage) ~ poly(hours, 2, raw=T) + region:smsa", exact=True)
    assert found.loss == pytest.approx(
        fit(wages(), formula="log(wage) ~ poly(hours, 2) + region:smsa").loss
    )
    found, expected = (fit(rows, formula="wage ~ bs(hours, 5)") for rows in (stream(), wages()))
    assert found.coefficients == pytest.approx(expected.coefficients)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("wage", "write the target, a ~"),
        ("wage + hours ~ education", r"cbind\(a, b\)"),
        ("wage ~ education^2", r"I\(education\^2\)"),
        ("wage ~ 2 * education", r"inside I\( \)"),
        ("wage ~ educaton", "Did you mean 'education'"),
        ("wage ~ . - regoin", "Did you mean 'region'"),
        ("wage ~ lgo(hours)", "Unknown function 'lgo'"),
        ("wage ~ log(region)", "region holds text"),
        ("region ~ hours", "region holds text"),
        ("wage ~ wage", "both a target and a feature"),
        ("wage ~ log(poly(hours, 2))", "whole variable of a term"),
        ("wage ~ poly(hours, education)", "not the column 'education'"),
        ("wage ~ poly(smsa == 'yes', 2)", "distinct values, 2"),
        ("wage ~ bs(hours, df=2)", "df must be 3 or more"),
        ("wage ~ bs(hours, knots=[400])", "knots must be distinct, and between"),
        ("wage ~ C(region, ref='sooth')", "Did you mean 'south'"),
        ("wage ~ C(region, Sum)", "the reference must be a level"),
        ("wage ~ education:C(hours)", "use --by"),
        ("wage ~ hours | region:smsa", "only plain columns can be absorbed"),
        ("wage ~ " + "*".join(f"I(hours + {j})" for j in range(30)), "over 5,000 terms"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistaken_formula_is_refused_with_its_cause(formula, words):
    with pytest.raises(InputError, match=words):
        fit(wages(), formula=formula)


def test_a_model_file_cannot_name_a_function_of_its_own():
    fit(wages(), formula="wage ~ log(hours)", out="m.json")
    Path("m.json").write_text(Path("m.json").read_text().replace("log(", "exec("))
    with pytest.raises(InputError, match="Unknown function 'exec'"):
        streamcore.load_model("m.json")
