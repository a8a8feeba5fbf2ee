import numpy as np
import pytest

from streamcore.linalg.model_matrix import DenseMatrix
from streamcore.linalg.moments import moments
from streamcore.linalg.threads import thread_budget
from streamcore.regression import quantiles
from streamcore.regression.coordinates import coordinates_of
from streamcore.regression.loss import Loss
from streamcore.regression.optimize.smoothing import Approximation
from streamcore.regression.quantiles import QuantileSolver, Tangents
from streamcore.regression.solve import sample_of
from tests.regression.references import noisy
from tests.tables import highs_loss

FEATURES, TARGET, WEIGHTS = noisy(40_000, 2)
COORDINATES = coordinates_of(moments(FEATURES, WEIGHTS), True)
SAMPLE = sample_of(COORDINATES, DenseMatrix(FEATURES), TARGET, WEIGHTS)


@pytest.fixture
def lengths(monkeypatch):
    """The rows of each program that is solved."""
    seen, minimise = [], QuantileSolver._minimise
    monkeypatch.setattr(
        QuantileSolver,
        "_minimise",
        lambda s, program, last: (
            seen.append(len(program.terms[0].target)) or minimise(s, program, last)
        ),
    )
    return seen


def test_quantiles_in_any_order_agree_with_highs_on_any_number_of_threads():
    taus = [0.9, 0.02, 0.5, 0.91]
    found = QuantileSolver(SAMPLE).solve_all(list(map(Loss.of_quantile, taus)))
    with thread_budget(3):
        again = QuantileSolver(SAMPLE).solve_all(list(map(Loss.of_quantile, taus)))
    for tau, fit, twin in zip(taus, found, again, strict=True):
        best = highs_loss(FEATURES, TARGET, tau, WEIGHTS)
        assert fit.loss * SAMPLE.scale == pytest.approx(best, rel=1e-10) and fit.gap < 1e-11
        assert (fit.point == twin.point).all()


def test_a_quantile_that_starts_from_its_neighbour_needs_a_far_shorter_band(lengths):
    QuantileSolver(SAMPLE).solve_all([Loss.of_quantile(0.4 + j / 200) for j in range(8)])
    assert len(lengths) == 8 and np.median(lengths) < lengths[0] / 3 < len(TARGET) / 20


@pytest.mark.parametrize("width", [1.3, 0.02])
def test_a_chain_that_shares_a_band_has_the_losses_of_single_fits(monkeypatch, width):
    monkeypatch.setattr(quantiles, "_SHARED_FROM", 0)
    monkeypatch.setattr(quantiles, "_SHARED_WIDTH", width)
    held, check = [], QuantileSolver._keep_sides
    monkeypatch.setattr(
        QuantileSolver, "_keep_sides", lambda *a: held.append(check(*a)) or held[-1]
    )
    solver, losses = QuantileSolver(SAMPLE), [Loss.of_quantile(j / 100) for j in range(60, 70)]
    for loss, fit in zip(losses, solver.solve_all(losses), strict=True):
        assert fit.loss == pytest.approx(solver.solve_all([loss])[0].loss, rel=1e-11)
    assert len(held) == 2 and np.all(held) == (width > 1)


@pytest.mark.parametrize("miss", [0.02, 5])
def test_a_poor_start_costs_only_time(lengths, miss):
    solver, loss = QuantileSolver(SAMPLE), Loss.of_quantile(0.5)
    (best,) = solver.solve_all([loss])
    start = best.point + miss * SAMPLE.spread * np.sqrt(WEIGHTS.sum()) * np.array([0.3, 1, -1])
    found = solver.solve(loss, Approximation(start, None), 0.01)
    assert len(lengths) > 2 and found.loss == pytest.approx(best.loss, rel=1e-11)


def test_tangents_stand_for_rows_that_keep_their_side():
    loss = Loss.of_quantile(0.7)
    (best,) = QuantileSolver(SAMPLE).solve_all([loss])
    residuals = SAMPLE.target - SAMPLE.matrix.matvec(best.point)
    is_far = np.abs(residuals) > 0.2 * SAMPLE.spread
    scores, near = loss.derivative(residuals) * WEIGHTS * is_far, np.flatnonzero(~is_far)
    tangents = Tangents(SAMPLE.matrix.rmatvec(scores), scores @ SAMPLE.target)
    solver = QuantileSolver(SAMPLE.take(near, np.ones(len(near))))
    found = solver.solve(loss, Approximation(1.01 * best.point, None), tangents=tangents)
    assert found.loss == pytest.approx(best.loss, rel=1e-11)
    np.testing.assert_allclose(found.point, best.point, rtol=1e-7)


def test_too_many_ties_are_left_to_the_passes(monkeypatch):
    monkeypatch.setattr(quantiles, "_INTERIOR_CELLS", 100_000)
    tied = sample_of(COORDINATES, DenseMatrix(FEATURES), np.maximum(TARGET - 8, 0), WEIGHTS)
    assert QuantileSolver(tied).solve_all([Loss()]) == [None]
