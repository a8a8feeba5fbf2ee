"""Programs built by hand, as a solver that reads its rows in passes builds them."""

import numpy as np
import pytest

from streamcore.linalg.model_matrix import DenseMatrix
from streamcore.linalg.moments import moments
from streamcore.regression.coordinates import coordinates_of
from streamcore.regression.loss import Loss
from streamcore.regression.optimize.minimise import minimise
from streamcore.regression.optimize.program import LossRows, Program
from streamcore.regression.problem import Problem
from streamcore.regression.solve import solve
from tests.regression.references import full_design, noisy

TAU = 0.8


def terms(columns, target, weights, power=1.0):
    loss = Loss(power, TAU, 1 - TAU).times(weights)
    return LossRows(DenseMatrix.of_columns(columns), np.eye(len(columns)), target, loss)


@pytest.fixture(scope="module")
def table():
    features, target, weights = noisy(30_000, 5)
    fit = solve(features, target, weights, Problem(Loss.of_quantile(TAU)))
    columns = coordinates_of(moments(features, weights), True).basis(features)
    residuals = target - full_design(features) @ (fit.coefficients + 0.003)
    return columns, residuals, weights, fit.loss


def with_linear_part(columns, residuals, weights, width):
    band = np.abs(residuals) < width
    slopes = np.where(band, 0, weights * (TAU - (residuals < 0)))
    kept = terms(columns[:, band], residuals[band], weights[band])
    return Program(len(columns), (kept,), linear=-columns @ slopes), slopes @ residuals


def test_a_band_and_a_linear_part_bound_the_whole_optimum(table):
    program, constant = with_linear_part(*table[:3], width=0.2)
    optimum = minimise(program, np.zeros(program.size))
    assert optimum.lower + constant == pytest.approx(table[3], rel=1e-11)
    np.testing.assert_allclose(
        program.terms[0].transpose_times(optimum.duals[0]), program.linear, atol=1e-10
    )


def test_a_band_and_two_summed_rows_bound_the_whole_optimum(table):
    columns, residuals, weights, loss = table
    band = np.abs(residuals) < 0.2
    sums = np.array([residuals >= 0.2, residuals <= -0.2]) * weights
    blocks = (
        terms(columns[:, band], residuals[band], weights[band]),
        terms(columns @ sums.T, sums @ residuals, np.ones(2)),
    )
    assert minimise(Program(6, blocks), np.zeros(6)).lower == pytest.approx(loss, rel=1e-11)


def test_a_band_too_narrow_to_hold_the_optimum_gives_no_bound(table):
    program, _ = with_linear_part(*table[:3], width=0.002)
    assert minimise(program, np.zeros(program.size)).lower == -np.inf


@pytest.mark.parametrize("power", [1, 1.01, 1.5, 3, 20])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_the_bound_of_an_early_stop_is_below_the_optimum(table, power, tolerance):
    columns, residuals, weights = (part[..., :500] for part in table[:3])
    program = Program(6, (terms(columns, residuals, weights, power),))
    rough, exact = minimise(program, np.zeros(6), tolerance), minimise(program, np.zeros(6))
    assert rough.objective * (1 - 2 * tolerance) <= rough.lower <= exact.objective * (1 + 1e-14)
