"""R's notation means what it means in R, or is refused. The expected values are those of R 4."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamcore
from streamcore import InputError
from streamcore.design.formula.notation import parse_formula


@pytest.mark.parametrize(
    ("right", "intercept", "terms"),
    [
        ("a - (b + 1)", False, ["a"]),
        ("a + b - (b - 1)", True, ["a"]),
        ("a - (b - (0))", False, ["a"]),
        ("a + -1", False, ["a"]),
        ("a %in% b:(c + d)", True, ["a:b:c:d"]),
        ("a:b %in% c * d", True, ["d", "a:b:c", "a:b:c:d"]),
        ("(a + b) %in% c", True, ["a:c", "b:c"]),
    ],
)
def test_terms_are_those_of_r(right, intercept, terms):
    found = parse_formula(f"y ~ {right}")
    assert (found.intercept, [":".join(map(str, t)) for t in found.terms]) == (intercept, terms)


ROWS = pd.DataFrame(
    {
        "y": np.arange(20.0, 80),
        "age": np.arange(20, 80),
        "g": pd.Categorical(["10", "5", None] * 20, ["5", "10"]),
        "t": pd.date_range("2024-01-01", periods=60, freq="h"),
    }
)


@pytest.mark.parametrize(
    ("where", "ages"),
    [
        ("10 * age %/% 10 == 30", range(30, 40)),
        ("10 * age // 10 == 30", [30]),
        ("2 * age %% 30 == 2", [31, 61]),
        ("-age %% 50 == 1", [49]),
        ("age + age %in% c(30, 40) == 31", [30, 31]),
        ("!g %in% c('5', '10') & age < 27", [22, 25]),
        ("g not in ('5') & age < 27", [20, 23, 26]),
    ],
)
def test_operators_between_percent_signs_are_those_of_r(where, ages):
    assert streamcore.coreset(ROWS, columns=["y"], where=where).rows["y"].to_pylist() == list(ages)


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("age + -age", "minus sign"),
        ("-age * t", "minus sign"),
        ("(1) * age", "no term before"),
        ("age:t + age:g", "Add the term age"),
        ("relevel(g, ref=5)", "in quotes"),
        ("C(g, contr.treatment(2))", "in quotes"),
        ("as.numeric(g)", "Write number"),
        ("as.numeric(t)", "Write number"),
    ],
)
def test_what_r_reads_otherwise_is_refused(right, words):
    with pytest.raises(InputError, match=words):
        streamcore.fit(ROWS, formula=f"y ~ {right}", p=2)


SPLINES = {
    2: [1.2435436663, 8.7190256154, 1.7689341712],
    3: [2.2314835884, 7.1735834847, 3.9030686401, 2.6799887636],
    4: [1.9175364815, 1.9884064087, 7.2348636383, 5.0985595915, 2.1330964389],
}


@pytest.mark.parametrize("df", SPLINES)
def test_a_natural_spline_has_rs_coefficients_whatever_the_rounding(df):
    x, y = np.array([1.3, 2.1, 2.2, 3.9, 4.4, 5.7, 7.1, 8.8]), [2.0, 1, 4, 3, 7, 5, 9, 4]
    for scale in np.random.default_rng(0).uniform(0.5, 2, 10):
        fit = streamcore.fit({"x": scale * x, "y": y}, formula=f"y ~ ns(x, {df})", p=2)
        assert list(fit.coefficients.values()) == pytest.approx(SPLINES[df], rel=1e-8)


def test_a_saved_model_predicts_from_the_basis_that_it_stores():
    model = streamcore.fit(ROWS, formula="y ~ 0 + ns(age, 3)", p=2, out="model.json")
    body = json.loads(Path("model.json").read_text())
    state = body["formula_state"]["state"]["ns(age, 3)"]
    state["basis"] = [-value for value in state["basis"]]
    Path("model.json").write_text(json.dumps(body))
    assert streamcore.load_model("model.json").predict(ROWS) == pytest.approx(-model.predict(ROWS))
