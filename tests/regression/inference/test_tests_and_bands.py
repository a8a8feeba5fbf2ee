"""Covariances across quantiles, p-values, Wald tests, the bootstrap and frequency weights."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import streamcore
from streamcore import InputError, StreamcoreWarning, fit
from streamcore.models import regression
from tests.tables import IGNORE_WARNINGS, pinball

TAUS = [0.25, 0.5, 0.75]


def table(rows=2000, seed=0, widening=0.0, shared=0.0):
    rng = np.random.default_rng(seed)
    x, z, firm = rng.uniform(0, 2, rows), rng.normal(size=rows), rng.integers(0, rows // 10, rows)
    noise = rng.normal(size=rows) * (1 + widening * x) + shared * rng.normal(size=rows)[firm]
    return pd.DataFrame(
        {"x": x, "z": z, "g": rng.choice(list("abc"), rows), "firm": firm, "y": 1 + x + noise}
    )


def correlations(covariance):
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))


@pytest.mark.parametrize("cluster", [None, "firm"])
def test_least_squares_has_the_covariance_tests_and_prediction_errors_of_statsmodels(cluster):
    rows, tests = table(widening=1, shared=1), ["g", "x = 2*z + 1, g=b = g=c"]
    found = fit(rows, formula="y ~ g + x + z", p=2, cluster=cluster, test=tests)
    options = (
        {"cov_type": "cluster", "cov_kwds": {"groups": rows.firm}}
        if cluster
        else {"cov_type": "HC2"}
    )
    expected = smf.ols("y ~ g + x + z", rows).fit(use_t=True, **options)
    assert found.covariance() == pytest.approx(expected.cov_params().to_numpy(), rel=1e-8)
    assert list(found.p_values.values()) == pytest.approx(expected.pvalues.tolist(), abs=1e-3)
    assert found.pseudo_r2 == pytest.approx(expected.rsquared)
    for test, text in zip(
        found.tests, ["g[T.b] = 0, g[T.c] = 0", "x = 2*z + 1, g[T.b] = g[T.c]"], strict=True
    ):
        other = expected.f_test(text)
        assert (test["statistic"], test["df"]) == (pytest.approx(float(other.fvalue)), 2)
        assert test["p_value"] == pytest.approx(float(other.pvalue), abs=1e-3)
    errors = found.predict(rows[:9], standard_errors=True)[1]
    assert errors == pytest.approx(expected.get_prediction(rows[:9]).se_mean)


def test_the_covariance_across_quantiles_is_the_one_that_theory_gives():
    rows = table(40_000)
    found = fit(rows, "y", ["x", "z"], quantile=TAUS, standard_errors=True)
    design, taus = np.column_stack([np.ones(len(rows)), rows.x, rows.z]), np.array(TAUS)
    densities = stats.norm.pdf(stats.norm.ppf(taus))
    shares = (np.minimum.outer(taus, taus) - np.outer(taus, taus)) / np.outer(densities, densities)
    expected, covariance = np.kron(shares, np.linalg.inv(design.T @ design)), found.covariance()
    assert covariance.diagonal() == pytest.approx(expected.diagonal(), rel=0.15)
    assert correlations(covariance) == pytest.approx(correlations(expected), abs=0.05)
    assert np.sqrt(covariance.diagonal()) == pytest.approx(
        found.tidy()["standard_error"].to_numpy()
    )
    assert found[1].covariance() == pytest.approx(covariance[3:6, 3:6])


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize(
    "options", [{"cluster": "firm"}, {"absorb": "g"}, {"absorb": "g", "cluster": "firm"}], ids=str
)
def test_clusters_and_effects_give_the_same_covariance_where_rows_are_independent(options):
    rows = table(20_000)
    expected = fit(rows, "y", ["x", "g"], quantile=[0.3, 0.7], standard_errors=True).covariance()
    found = fit(
        rows,
        "y",
        ["x", "g"][: 2 - ("absorb" in options)],
        quantile=[0.3, 0.7],
        standard_errors=True,
        **options,
    )
    own = np.flatnonzero(found.tidy()["term"] == "x")
    assert found.covariance()[np.ix_(own, own)] == pytest.approx(expected[1::4, 1::4], rel=0.15)


def test_targets_have_no_stated_covariance_and_groups_none_at_all():
    rows = table().assign(v=lambda own: own.y + own.z)
    assert np.isnan(fit(rows, ["y", "v"], ["x"], standard_errors=True).covariance()[:2, 2:]).all()
    grouped = fit(rows, "y", ["x"], by="g", standard_errors=True)
    assert not grouped.covariance()[:2, 2:].any()
    assert grouped.covariance()[2:4, 2:4] == pytest.approx(grouped[1].covariance())


def test_the_test_of_equal_slopes_holds_its_level_and_finds_a_slope_that_rises():
    def p_value(seed, widening=0.0, test="equal slopes"):
        return fit(table(600, seed, widening), "y", ["x", "z"], quantile=TAUS, test=test).tests[0][
            "p_value"
        ]

    assert stats.kstest([p_value(seed) for seed in range(80)], "uniform").pvalue > 0.02
    assert p_value(0, 2) < 1e-3 and p_value(0, 2, "equal slopes of x") < 1e-3 < p_value(
        0, 2, "equal slopes of z"
    )


def test_a_test_of_one_coefficient_is_its_p_value_and_a_term_may_be_spelled_any_way():
    found = fit(
        table(), formula="y ~ poly(x, 2) * g + z + I(firm > 50)", quantile=0.5, test="z = 0"
    )
    assert found.tests[0]["p_value"] == pytest.approx(found.p_values["z"])
    first, second, both, boolean = found.test(
        ["poly(x, 2):g", "C(g) : poly(x,2)", "g + z", "I(firm>50)"]
    )
    assert (first["df"], first["statistic"]) == (4, second["statistic"]) and (
        both["df"],
        boolean["df"],
    ) == (3, 1)
    assert found.test("z = 0, 2*z = 0")[0]["df"] == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"test": "gg"}, "Unknown term 'gg'"),
        ({"test": "x = w"}, "Unknown coefficient 'w'"),
        ({"test": "x >= 0"}, "only ="),
        ({"test": "x = 0, x = 1"}, "contradicts"),
        ({"test": "equal slopes"}, "two or more"),
        ({"test": "x", "lasso": 1}, "cannot go with lasso"),
        ({"bootstrap": 100, "exact": False}, "need --exact"),
        ({"bootstrap": 1}, "20 or more"),
        ({"weights_kind": "frequency"}, "needs weights"),
        (
            {
                "weights_kind": "frequency",
                "weights": "x",
                "features": ["z"],
                "standard_errors": True,
            },
            "whole numbers",
        ),
    ],
    ids=str,
)
def test_inference_that_makes_no_sense_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        fit(table(), "y", **options)


def test_a_test_with_more_restrictions_than_clusters_has_no_answer():
    rows = table().assign(half=lambda own: own.firm % 2)
    with pytest.warns(StreamcoreWarning, match="more restrictions than the rows or clusters"):
        found = fit(rows, "y", ["x", "z", "g"], p=2, cluster="half", test="x + z + g")
    assert found.tests[0]["p_value"] is None


@pytest.mark.parametrize("cluster", [None, "firm"])
def test_the_bootstrap_draws_what_multipliers_for_each_row_or_cluster_would(cluster):
    rows = table(3000, widening=1, shared=1)
    found = fit(rows, "y", ["x"], quantile=TAUS, bootstrap=20_000, cluster=cluster)
    plain = fit(rows, "y", ["x"], quantile=TAUS, standard_errors=True)
    design, rng = np.column_stack([np.ones(len(rows)), rows.x]), np.random.default_rng(0)
    multipliers = rng.normal(size=(len(rows), 4000))[rows.firm if cluster else rows.index]
    draws = []
    for one in plain:
        # The plain covariance is ``tau (1 - tau) B X'X B``, which gives the inverse curvature B.
        root = np.linalg.cholesky(design.T @ design)
        values, vectors = np.linalg.eigh(
            root.T @ one.covariance() @ root / (one.quantile * (1 - one.quantile))
        )
        bread = np.linalg.solve(
            root.T, np.linalg.solve(root.T, vectors * np.sqrt(values) @ vectors.T).T
        )
        draws.append(
            (bread @ design.T * (one.quantile - (rows.y < one.predict(rows)).to_numpy()))[1]
            @ multipliers
        )
    deviations = np.std(draws, axis=1)
    assert [one.bootstrap_errors["x"] for one in found] == pytest.approx(deviations, rel=0.04)
    critical = np.quantile(np.abs(draws / deviations[:, None]).max(axis=0), 0.95)
    for one in found:
        (low, high), (_, end) = one.bands["x"], one.intervals["x"]
        assert (high - low) / 2 / one.standard_errors["x"] == pytest.approx(
            critical, rel=0.05
        ) and high > end


def test_the_bootstrap_is_seeded_takes_one_pass_and_ignores_the_order_of_rows(hold_at_most):
    rows, options = table(6000), {"quantile": TAUS, "bootstrap": 200, "exact": True}
    first, again, other = (fit(rows, "y", ["x", "g"], seed=seed, **options) for seed in (1, 1, 2))
    assert first.to_dict() == again.to_dict() and first[0].bands != other[0].bands
    hold_at_most(2000, 3)
    plain = fit(rows[::-1], "y", ["x", "g"], leaf_rows=500, quantile=TAUS, exact=True)
    backwards = fit(rows[::-1], "y", ["x", "g"], seed=1, leaf_rows=500, **options)
    assert backwards[0].passes <= plain[0].passes + 1
    assert backwards[0].bootstrap_errors == pytest.approx(first[0].bootstrap_errors, rel=0.02)


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize(
    "loss", [{"p": 2}, {"p": 1.5}, {"quantile": [0.33, 0.71], "bootstrap": 100}], ids=str
)
@pytest.mark.parametrize("options", [{}, {"cluster": "firm"}, {"absorb": "g"}], ids=str)
def test_a_collapsed_table_gets_the_errors_of_the_long_one(loss, options):
    short = table(400, widening=1).assign(count=np.random.default_rng(0).integers(1, 30, 400))
    long, given = (
        short.loc[short.index.repeat(short["count"])],
        {"formula": "y ~ x + poly(z, 2)", **loss, **options},
    )
    found = fit(short, weights="count", weights_kind="frequency", standard_errors=True, **given)
    for one, other in zip(found, fit(long, standard_errors=True, **given), strict=True):
        assert one.coefficients == pytest.approx(other.coefficients, rel=1e-4)
        assert one.withheld == other.withheld and len(one.withheld) <= 1
        for key, rel in (
            ("standard_errors", 1e-6 if one.p == 2 else 0.03),
            ("bootstrap_errors", 0.05),
        ):
            own, expected = (
                np.array([*(getattr(f, key) or {}).values()], float) for f in (one, other)
            )
            assert own == pytest.approx(expected, rel=rel, nan_ok=True)


@pytest.mark.parametrize("route", ["one read", "store", "absorb"])
def test_the_pseudo_r_squared_of_a_table_that_does_not_fit_costs_no_read(route, hold_at_most):
    rows, options = (
        table(20_000),
        {"quantile": 0.3, "exact": True, "absorb": ["g"] * (route == "absorb")},
    )
    hold_at_most(4000, 2)
    if route == "store":
        rows.to_parquet("rows.parquet")
        (data := streamcore.Store.create("s", size=100, leaf_rows=1000)).append("rows.parquet")
    else:
        data, options = rows, options | {"leaf_rows": 1000}
    found = fit(data, "y", ["x"], standard_errors=True, **options)
    constant = np.quantile(rows.y, 0.3, method="inverted_cdf")
    assert found.pseudo_r2 == pytest.approx(
        1 - found.loss / pinball(rows.y - constant, 0.3), rel=1e-9
    )
    assert found.passes <= fit(data, "y", ["x"], **options).passes


def test_a_saved_model_keeps_as_much_of_its_covariance_as_is_small(monkeypatch):
    rows = table()
    found = fit(
        rows, "y", ["x", "g"], quantile=TAUS, cluster="firm", test="equal slopes", out="m.json"
    )
    again = streamcore.load_model("m.json")
    assert (
        again.covariance() == pytest.approx(found.covariance())
        and again.test("equal slopes") == found.tests
    )
    streamcore.predict("m.json", rows[:5], out="p.csv", standard_errors=True)
    errors = found.predict(rows[:5], standard_errors=True)[1]
    assert pd.read_csv("p.csv").filter(like="_se").to_numpy() == pytest.approx(errors)
    monkeypatch.setattr(regression, "_SAVED_CELLS", 50)
    smaller = pickle.loads(pickle.dumps(found))
    assert np.isnan(smaller.covariance()[0, -1]) and smaller.tests == found.tests
    assert smaller.predict(rows[:5], standard_errors=True)[1] == pytest.approx(errors)
    monkeypatch.setattr(regression, "_SAVED_CELLS", 5)
    with pytest.raises(InputError, match="too large"):
        pickle.loads(pickle.dumps(found)).covariance()
