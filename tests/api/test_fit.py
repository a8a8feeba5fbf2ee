import numpy as np
import pyarrow as pa
import pytest
from scipy.optimize import minimize

import streamcore
from streamcore import InputError, Store, StreamcoreWarning
from streamcore.api.demo import flights
from tests.tables import IGNORE_WARNINGS, highs_loss, matrix, pinball, sales


def beta(result):
    return np.array(list(result.coefficients.values()))


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
def test_the_median_of_a_coreset_of_flights_is_near_the_published_optimum():
    result = streamcore.fit(flights(), "arr_delay", quantile=0.5, measure=True, exact=False)
    assert 1 <= result.loss / 1764545.92171 <= 1.004  # from R's quantreg 5.94
    assert (result.rank, result.passes, result.exact, result.gap) == (23, 1, False, None)


def test_several_quantiles_are_each_near_their_optimum():
    values = matrix(8000)
    result = streamcore.fit(values, "x3", quantile=[0.1, 0.5, 0.9], size=800, measure=True)
    for one, predicted in zip(result.fits, result.predict(values).T, strict=True):
        assert one.loss == pytest.approx(pinball(values[:, 3] - predicted, one.quantile))
        assert 1 <= one.loss / highs_loss(values[:, :3], values[:, 3], one.quantile) < 1.02


def test_another_p_is_near_its_optimum_and_is_the_stores_default():
    values = matrix(8000, 3)
    store = Store.create("s", p=3, size=500)
    store.append(values)

    def loss(b):
        return np.mean(np.abs(values[:, 2] - b[0] - values[:, :2] @ b[1:]) ** 3)

    result = streamcore.fit("s", "x2")
    assert result.p == 3
    assert loss(beta(result)) / minimize(loss, np.zeros(3)).fun < 1.005
    with pytest.warns(StreamcoreWarning, match="built for p = 3"):
        streamcore.fit("s", "x2", quantile=0.5)


def test_least_squares_is_exact_for_any_target_and_features():
    values, store = matrix(6000, 5), Store.create("s", size=40, leaf_rows=900)
    store.append(values[:2500], values[2500:])
    result = streamcore.fit(store, "x1", ["x4", "x0"], p=2)
    design = np.column_stack([np.ones(6000), values[:, [4, 0]]])
    expected, (loss,), *_ = np.linalg.lstsq(design, values[:, 1])
    np.testing.assert_allclose(beta(result), expected, rtol=1e-10)
    assert (result.loss, result.exact, result.passes) == (pytest.approx(loss), True, 0)


@pytest.mark.parametrize("p", [1, 2])
def test_dependent_columns_are_named_and_cost_no_loss(p):
    rng = np.random.default_rng(0)
    a, b, noise = rng.standard_normal((3, 1500))
    left = rng.random(1500) < 0.5
    plain = {"a": a, "b": b, "left": left, "y": a + b + left + noise}
    extra = {"copy": a, "sum": a + b, "right": ~left, "same": np.full(1500, 7), "zero": 0 * a}
    with pytest.warns(StreamcoreWarning, match="rank 4"):
        result = streamcore.fit(plain | extra, "y", p=p)
    assert result.loss == pytest.approx(streamcore.fit(plain, "y", p=p).loss, rel=1e-9)
    assert result.dependent == [
        ["a", "copy"],
        ["a", "b", "sum"],
        ["(intercept)", "left", "right"],
        ["(intercept)", "same"],
        ["zero"],
    ]


def test_an_exactly_linear_target_has_no_loss():
    values = matrix(20_000)
    values[:, 3] = 5 + values[:, :3] @ [1, -2, 3]
    result = streamcore.fit(values, "x3", size=200, leaf_rows=3000, measure=True)
    assert result.loss < 1e-8
    np.testing.assert_allclose(beta(result), [5, 1, -2, 3])


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize("rows", [1, 3])
def test_fewer_rows_than_columns_are_fitted_perfectly(rows, p):
    values = matrix(rows, 6)
    result = streamcore.fit(values, "x5", p=p)
    assert result.rank == rows
    np.testing.assert_allclose(result.predict(values[:, :5]), values[:, 5], atol=1e-8)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_shifting_and_scaling_change_the_fit_only_as_the_algebra_says(p):
    values = matrix(6000)
    scale, shift = np.array([1e-6, 1e6, 60, 1]), np.array([0, 0, 1.7e9, 0])
    plain = streamcore.fit(values, "x3", p=p, size=200, leaf_rows=2000)
    moved = streamcore.fit(values * scale + shift, "x3", p=p, size=200, leaf_rows=2000)
    np.testing.assert_allclose(beta(moved)[1:] * scale[:3], beta(plain)[1:], rtol=1e-5)
    assert moved.loss == pytest.approx(plain.loss, rel=1e-5)


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_integer_weights_are_repeats_and_zero_is_deletion(p):
    table = sales(400, shops=("a", "b", "gone"))
    times = np.random.default_rng(0).integers(0, 4, 400) * (table["shop"].to_numpy() != "gone")
    repeated = streamcore.fit(table.take(np.repeat(np.arange(400), times)), "price", p=p)
    named = streamcore.fit(table.append_column("w", pa.array(times)), "price", p=p, weights="w")
    for weighted in (named, streamcore.fit(table, "price", p=p, weights=times)):
        assert weighted.coefficients == pytest.approx(repeated.coefficients, rel=1e-6)
        assert weighted.loss == pytest.approx(repeated.loss, rel=1e-9)


def test_a_handful_of_rows_among_a_million_keep_their_coefficient():
    rng = np.random.default_rng(0)
    x, rare = rng.standard_normal(1_000_000), np.arange(1_000_000) % 200_003 == 77
    kind = pa.DictionaryArray.from_arrays(rare.astype(np.int8), ["common", "rare"])
    table = {"x": x, "kind": kind, "y": x + 50 * rare + 0.1 * rng.standard_normal(len(x))}
    result = streamcore.fit(table, "y", leaf_rows=100_000, size=300)
    assert result.coefficients["kind=rare"] == pytest.approx(50, abs=0.3)


def test_gaps_in_columns_that_the_fit_does_not_use_skip_no_rows():
    table = sales(500).append_column("unused", pa.nulls(500, pa.float64()))
    assert streamcore.fit(table, "price", ["area"]).exact


def test_predictions_keep_their_rows_and_refuse_an_unseen_level():
    result = streamcore.fit(sales(), "price", ["area", "shop"], p=2)
    c = result.coefficients
    predicted = result.predict({"shop": ["west", None, "north"], "area": [10, 20, 30]})
    expected = c["(intercept)"] + np.array(
        [10 * c["area"] + c["shop=west"], np.nan, 30 * c["area"]]
    )
    np.testing.assert_allclose(predicted, expected)
    with pytest.raises(InputError, match="'moon', which the model never saw"):
        result.predict({"shop": ["moon"], "area": [10]})


def test_a_store_refuses_options_that_it_cannot_honour():
    core = streamcore.coreset(matrix(100))
    with pytest.raises(InputError, match="'weights' can be set only for a plain source"):
        streamcore.fit(core, "x3", weights="x0")
    with pytest.raises(InputError, match="Did you mean 'workers'"):
        streamcore.fit(core, "x3", worker=2)
