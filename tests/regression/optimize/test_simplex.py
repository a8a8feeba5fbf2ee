import numpy as np
import pytest

from streamcore.regression.loss import Loss
from streamcore.regression.optimize import minimise
from streamcore.regression.problem import Problem
from streamcore.regression.solve import solve
from tests.regression.references import feasible_constraints, highs, noisy, objective


@pytest.fixture
def by_simplex_alone(monkeypatch):
    """Fail if the interior point method is asked for an optimum."""
    interior_point = minimise.interior_point

    def only_to_find_a_start(program, *more):
        assert not program.terms
        return interior_point(program, *more)

    monkeypatch.setattr(minimise, "interior_point", only_to_find_a_start)


@pytest.mark.parametrize("seed", range(40))
def test_the_optimum_is_that_of_highs_with_ties_a_lasso_and_constraints(by_simplex_alone, seed):
    rng = np.random.default_rng(seed)
    features, target, weights = noisy(int(rng.integers(8, 300)), width := 1 + seed % 4, seed)
    if seed % 2:
        features, target, weights = features.round(), (target / 2).round(), np.ceil(weights)
    problem = Problem(
        Loss.of_quantile(rng.choice([0.02, 0.25, 0.5, 0.9])),
        lasso=rng.choice([0, 3]),
        constraints=feasible_constraints(rng, width + 1, seed % 3) if seed % 3 else None,
    )
    found, best = (
        solve(features, target, weights, problem),
        highs(features, target, weights, [problem]),
    )
    assert found.gap < 1e-12
    reached = objective(features, target, weights, problem, found.coefficients)
    assert reached == pytest.approx(best, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_the_median_of_an_even_number_of_values_is_the_mean_of_the_middle_two(seed):
    rng = np.random.default_rng(seed)
    group, target = np.arange(24) % 3, rng.standard_normal(24)
    fit = solve(np.eye(3)[group][:, 1:], target, np.ones(24), Problem(Loss(1)))
    medians = fit.coefficients[0] + np.append(0, fit.coefficients[1:])
    assert medians == pytest.approx([np.median(target[group == level]) for level in range(3)])
