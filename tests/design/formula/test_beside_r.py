"""Formulas give the model that R, or formulaic, gives."""

import formulaic
import numpy as np
import pytest

import streamcore
from tests.real_tables import CLASSICS, FORMULAS, by_quantreg, classic, wages
from tests.tables import IGNORE_WARNINGS

pytestmark = pytest.mark.filterwarnings(IGNORE_WARNINGS)
TAUS = [0.25, 0.5, 0.9]


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_formula_has_the_rows_the_rank_and_the_losses_of_rs(formula):
    expected = by_quantreg(formula)
    squares = streamcore.fit(wages(), formula=formula, p=2)
    assert (squares.rows, squares.rank) == (expected["rows"], expected["rank"])
    assert squares.rows + squares.skipped_rows == len(wages())
    assert squares.loss == pytest.approx(expected["squares"]["loss"], rel=1e-9)
    fits = streamcore.fit(wages(), formula=formula, quantile=TAUS)
    for fit, own in zip(fits, expected["quantiles"], strict=True):
        assert fit.exact and fit.loss == pytest.approx(own["loss"], rel=1e-9)
        assert fit.pseudo_r2 == pytest.approx(1 - own["loss"] / own["null"], abs=1e-9)


@pytest.mark.parametrize(
    "formula",
    [
        f
        for f in FORMULAS
        if any(word in f for word in ("poly", "bs(", "ns(", "scale", "relevel", "* smsa *"))
    ],
)
def test_bases_and_contrasts_give_rs_own_coefficients(formula):
    fit = streamcore.fit(wages(), formula=formula, p=2)
    found = {
        k: v for k, v in fit.coefficients.items() if k not in [own[-1] for own in fit.dependent]
    }
    expected = by_quantreg(formula)["squares"]["coefficients"]
    assert list(found.values()) == pytest.approx(expected, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("name", CLASSICS)
def test_classic_tables_have_quantregs_coefficients_where_those_are_unique(name):
    fits = streamcore.fit(classic(name), formula=CLASSICS[name][1], quantile=TAUS)
    pairs = list(zip(fits, by_quantreg(name)["quantiles"], strict=True))
    assert any(own["is_unique"] for _, own in pairs)
    for fit, own in pairs:
        assert fit.loss == pytest.approx(own["loss"], rel=1e-9)
        if own["is_unique"]:
            assert list(fit.coefficients.values()) == pytest.approx(own["coefficients"], abs=1e-8)


@pytest.mark.parametrize(
    "terms",
    [
        "education * region + poly(experience, 2)",
        "0 + region:smsa + region:education",
        "region:smsa + smsa:parttime",
        "C(education) + C(region, contr.treatment(base='south'))",
        "center(experience):region - 1",
        "scale(hours) * smsa + np.log(hours) + {experience ** 2}",
        "bs(experience, df=5) + bs(hours, knots=[38, 42], degree=1)",
        "(education + smsa + parttime) ** 2",
        "Q('education') + `hours`:`region`",
    ],
)
def test_a_formula_spans_what_formulaic_makes_of_it(terms):
    rows = wages().dropna().reset_index(drop=True)
    matrix = formulaic.model_matrix(terms, rows).to_numpy(float)
    rng = np.random.default_rng(0)
    rows["y"] = (
        matrix / np.linalg.norm(matrix, axis=0).clip(1e-9) @ rng.normal(size=matrix.shape[1])
    )
    fit = streamcore.fit(rows, formula=f"y ~ {terms}", p=2)
    assert fit.rank == len(fit.coefficients) == np.linalg.matrix_rank(matrix)
    assert fit.predict(rows) == pytest.approx(rows["y"].to_numpy(), abs=1e-10)
