from dataclasses import replace

import numpy as np
import pytest

from streamcore.linalg.model_matrix import (
    DenseMatrix,
)
from streamcore.regression.loss import Loss
from streamcore.regression.optimize import minimise as minimising
from streamcore.regression.optimize import screening
from streamcore.regression.optimize.program import LossRows, Program
from tests.tables import highs_loss, pinball


def table(kind, seed, count=2500):
    rng = np.random.default_rng(seed)
    features, noise = rng.standard_t(3, (count, 3)), rng.standard_t(2, count)
    if kind == "rare":
        features[:, 2] = np.arange(count) < 3
    if kind == "tied":
        features, noise = features.round(), noise.round()
    return features, features.sum(axis=1) + noise


def program_of(features, target, quantile):
    columns = np.linalg.qr(np.column_stack([np.ones(len(target)), features]))[0].T.copy()
    ones = np.ones(len(target))
    return Program(
        4,
        (
            LossRows(
                DenseMatrix.of_columns(columns),
                np.eye(4),
                target,
                Loss.of_quantile(quantile).times(ones),
            ),
        ),
    )


def minimise(program, start=0):
    return minimising.minimise(program, start + np.zeros(program.size))


@pytest.fixture
def sizes(monkeypatch):
    """The rows of each program that a screen gives to the simplex method. None goes to another."""
    seen, solve = [], screening.simplex

    def spy(program, offsets):
        seen.append(len(program.terms[0].target))
        return solve(program, offsets)

    monkeypatch.setattr(screening, "simplex", spy)
    monkeypatch.setattr(minimising, "interior_point", None)
    return seen


@pytest.mark.parametrize("kind", ["plain", "rare", "tied"])
@pytest.mark.parametrize("quantile", [0.03, 0.5, 0.8])
def test_the_optimum_is_that_of_highs_and_is_proved_for_every_row(kind, quantile):
    features, target = table(kind, int(100 * quantile))
    program = program_of(features, target, quantile)
    found, best = minimise(program), highs_loss(features, target, quantile)
    assert program.objective(found.point) == pytest.approx(best, rel=1e-9)
    assert program.gap(found.point, found.duals) <= 1e-10 * best


def test_most_rows_never_reach_the_solver(sizes):
    features, target = table("plain", 0, 20_000)
    minimise(program_of(features, target - features.sum(axis=1), 0.5))
    assert max(sizes) < 1000


@pytest.mark.parametrize("miss", [3, 1000])
def test_a_far_start_costs_only_time(sizes, miss):
    features, target = table("plain", 1)
    program = program_of(features, target, 0.5)
    near = minimise(program).point + miss * np.array([4, -3, 2, 5])
    sizes.clear()
    found = minimise(program, near)
    assert 0 < max(sizes) < len(target)
    assert found.objective == pytest.approx(highs_loss(features, target, 0.5), rel=1e-9)


def test_tied_rows_need_no_solve_of_all_rows(sizes):
    rng = np.random.default_rng(0)
    features = rng.integers(3, size=(20_000, 3)).astype(float)
    target = rng.poisson(1 + features.sum(axis=1)).astype(float)
    # A column that does not count keeps the tied rows from being equal.
    features[:, 2], target = rng.standard_normal(20_000), target - features[:, 2]
    found = minimise(program_of(features, target, 0.7))
    assert found.objective == pytest.approx(highs_loss(features, target, 0.7), rel=1e-9)
    assert max(sizes) < 2000


@pytest.mark.parametrize("quantile", [0.01, 0.9, 0.995])
def test_rare_and_noisy_categories_need_no_solve_of_all_rows(sizes, quantile):
    rng = np.random.default_rng(0)
    group = rng.choice(4, 30_000, p=[0.9, 0.09, 0.009, 0.001])
    target = rng.lognormal(size=30_000) * 30.0**group
    found = minimise(program_of(np.eye(4)[group][:, 1:], target, quantile))
    cells = [target[group == level] for level in range(4)]
    best = sum(
        pinball(c - np.quantile(c, quantile, method="inverted_cdf"), quantile) for c in cells
    )
    assert found.objective == pytest.approx(best, rel=1e-9)


def test_residuals_that_tie_away_from_zero_are_solved():
    rng = np.random.default_rng(0)
    features, target = rng.choice([-1.0, 1.0], (2500, 3)), rng.choice([-1.0, 1.0], 2500)
    columns, ones = np.vstack([np.ones(2500), features.T]) / 50, np.ones(2500)
    found = minimise(
        Program(
            4, (LossRows(DenseMatrix.of_columns(columns), np.eye(4), target, Loss().times(ones)),)
        )
    )
    assert found.objective == pytest.approx(2 * highs_loss(features, target), rel=1e-9)


def test_an_answer_without_a_proof_is_not_taken(monkeypatch):
    features, target = table("plain", 2)
    solve = screening.simplex

    def with_wrong_multipliers(program, offsets):
        found = solve(program, offsets)
        return replace(
            found, point=1.01 * found.point, duals=(0 * found.duals[0], *found.duals[1:])
        )

    monkeypatch.setattr(screening, "simplex", with_wrong_multipliers)
    found = minimise(program_of(features, target - features.sum(axis=1), 0.5))
    assert found.lower == pytest.approx(highs_loss(features, target), rel=1e-9)
