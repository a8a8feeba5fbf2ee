import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamcore.regression import solve as regression
from streamcore.regression.loss import Loss
from streamcore.regression.optimize.minimise import minimise
from streamcore.regression.problem import Problem
from streamcore.regression.solve import solve, solve_many
from tests.regression.references import full_design, highs, noisy, objective, slsqp

LOSSES = [Loss(1), Loss.of_quantile(0.2), Loss(1.01), Loss(1.5), Loss(2), Loss(3), Loss(20)]
every_loss = pytest.mark.parametrize("loss", LOSSES, ids=str)


@pytest.mark.parametrize("quantile", [None, 0.001, 0.1, 0.5, 0.9, 0.999])
@pytest.mark.parametrize("intercept", [True, False])
def test_quantiles_reach_the_optimum_of_highs(quantile, intercept):
    data, problem = (
        noisy(1200),
        Problem(Loss.of_quantile(quantile) if quantile else Loss(1), intercept),
    )
    fit = solve(*data, problem)
    assert fit.loss == pytest.approx(highs(*data, [problem]), rel=1e-10)
    assert fit.loss == pytest.approx(objective(*data, problem, fit.coefficients), rel=1e-12)
    assert fit.gap < 1e-11


@pytest.mark.parametrize("p", [1.01, 1.1, 1.5, 1.9, 3, 8, 20])
def test_powers_reach_the_optimum_of_scipy(p):
    data, problem = noisy(40, 3), Problem(Loss(p))
    fit, reference = solve(*data, problem), slsqp(*data, problem)
    assert reference * (1 - 1e-7) <= fit.loss <= reference * (1 + 1e-11)
    assert fit.gap < 1e-11


@every_loss
def test_redundant_columns_get_zero_and_leave_the_fit_alone(loss):
    features, target, weights = noisy()
    a, b, dummies = features[:, 0], features[:, 1], np.eye(3)[np.arange(200) % 3]
    wide = np.column_stack([a, b, a, a + b, dummies, 0 * a, 0 * a + 7])
    fit = solve(wide, target, weights, Problem(loss))
    plain = solve(wide[:, [0, 1, 4, 5]], target, weights, Problem(loss))
    assert fit.loss == pytest.approx(plain.loss, rel=1e-11)
    assert fit.rank == 5
    assert fit.dependent == ((1, 3), (1, 2, 4), (0, 5, 6, 7), (8,), (0, 9))
    assert not fit.coefficients[[3, 4, 7, 8, 9]].any()


@every_loss
def test_an_exactly_linear_target_takes_no_more_iterations_than_a_noisy_one(loss, monkeypatch):
    optima = []
    monkeypatch.setattr(
        regression,
        "minimise",
        lambda *args: optima.append(minimise(*args)) or optima[-1],
    )
    features, target, weights = noisy(2000)
    beta = np.array([3, 0.1, -2, 5, 0.7])
    fit = solve(features, full_design(features) @ beta, weights, Problem(loss))
    solve(features, target, weights, Problem(loss))
    assert_allclose(fit.coefficients, beta, rtol=1e-12)
    assert fit.loss < 1e-10
    assert fit.gap == 0
    assert optima[0].iterations <= optima[1].iterations


@every_loss
@pytest.mark.parametrize("rows", [1, 2, 4])
@pytest.mark.parametrize("intercept", [True, False])
def test_fewer_rows_than_columns_are_interpolated(loss, rows, intercept):
    features, target, weights = noisy(rows, 6)
    fit = solve(features, target, weights, Problem(loss, intercept))
    assert_allclose(full_design(features, intercept) @ fit.coefficients, target, atol=1e-12)
    assert (fit.rank, fit.gap) == (rows, 0)
    assert not fit.coefficients[rows:].any()


def test_no_features_give_the_quantile_or_the_mean():
    target, empty, ones = np.arange(101.0) ** 2, np.empty((101, 0)), np.ones(101)
    fits = solve_many(empty, target, ones, [Problem(Loss.of_quantile(0.9)), Problem(Loss(2))])
    assert_allclose([fit.coefficients[0] for fit in fits], [8100, target.mean()], rtol=1e-10)


@every_loss
@pytest.mark.parametrize("width", [0, 2])
def test_an_empty_model_has_the_loss_of_the_target(loss, width):
    _, target, weights = noisy()
    fit = solve(np.zeros((200, width)), target, weights, Problem(loss, intercept=False))
    assert fit.loss == pytest.approx(loss.total(target, weights))
    assert fit.rank == 0
    assert fit.gap < 1e-11


@every_loss
def test_shifting_and_scaling_change_the_fit_as_the_algebra_says(loss):
    features, target, weights = noisy()
    features, target = np.round(features * 1024), np.round(target * 1024)
    scales, shifts = np.array([1e-6, 1e6, 1, 1e3]), np.array([0, 0, 1.7e9, 1.7e15])
    plain = solve(features, target, weights, Problem(loss))
    moved = solve(features * scales + shifts, 3 * target + 1e9, weights, Problem(loss))
    assert_allclose(moved.coefficients[1:] * scales, 3 * plain.coefficients[1:], rtol=1e-6)
    level = moved.coefficients[0] + shifts @ moved.coefficients[1:] - 1e9
    assert level == pytest.approx(3 * plain.coefficients[0], rel=1e-5)
    assert moved.loss == pytest.approx(3**loss.p * plain.loss, rel=1e-6)
    assert moved.gap < 1e-11


@every_loss
def test_integer_weights_equal_repeats_and_zero_equals_deletion(loss):
    features, target, _ = noisy()
    times = np.random.default_rng(1).integers(0, 4, 200)
    rows = np.repeat(np.arange(200), times)
    weighted = solve(features, target, times.astype(float), Problem(loss))
    repeated = solve(features[rows], target[rows], np.ones(len(rows)), Problem(loss))
    assert weighted.loss == pytest.approx(repeated.loss, rel=1e-11)
    assert_allclose(weighted.coefficients, repeated.coefficients, atol=1e-6)


@every_loss
def test_weights_may_span_eight_orders(loss):
    features, target, _ = noisy()
    weights = 10 ** np.linspace(-4, 4, 200)
    fit = solve(features, target, weights, Problem(loss))
    assert fit.gap < 1e-11
    if loss.p == 1:
        assert fit.loss == pytest.approx(highs(features, target, weights, [Problem(loss)]), 1e-10)


@every_loss
def test_many_ties_leave_no_gap(loss):
    rng = np.random.default_rng(2)
    features, target = rng.integers(0, 2, (1000, 4)) * 1.0, rng.integers(0, 3, 1000) * 1.0
    data = features, target, np.ones(1000)
    fit = solve(*data, Problem(loss))
    assert fit.gap < 1e-11
    if loss.p == 1:
        assert fit.loss == pytest.approx(highs(*data, [Problem(loss)]), rel=1e-10)


@pytest.mark.parametrize("huge", [1e9, 1e15, 1e30, 1e100])
def test_a_huge_target_does_not_blur_a_median_fit(huge):
    features, target, weights = noisy()
    target[:2] = 1e3, -1e3
    expected = solve(features, target, weights, Problem())
    target[:2] = huge, -huge
    fit = solve(features, target, weights, Problem())
    assert_allclose(fit.coefficients, expected.coefficients, atol=1e-8)
    assert fit.gap < 1e-11


def test_the_median_fit_of_stack_loss_has_the_published_coefficients():
    air = [80, 80, 75, 62, 62, 62, 62, 62, 58, 58, 58, 58, 58, 58, 50, 50, 50, 50, 50, 56, 70]
    water = [27, 27, 25, 24, 22, 23, 24, 24, 23, 18, 18, 17, 18, 19, 18, 18, 19, 19, 20, 20, 20]
    acid = [89, 88, 90, 87, 87, 87, 93, 93, 87, 80, 89, 88, 82, 93, 89, 86, 72, 79, 80, 82, 91]
    loss = [42, 37, 37, 28, 18, 18, 19, 20, 15, 14, 14, 13, 11, 12, 8, 7, 8, 8, 9, 15, 15]
    table = np.column_stack([air, water, acid, loss]).astype(float)
    fit = solve(table[:, :3], table[:, 3], np.ones(21), Problem())
    assert_allclose(fit.coefficients, [-39.68985507, 0.83188406, 0.57391304, -0.06086957], 1e-7)


def test_fitting_does_not_import_scipy():
    code = "import sys, streamcore.regression.solve; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
