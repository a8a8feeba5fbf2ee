import numpy as np
import pytest
from scipy import optimize

import streamcore
from streamcore.design.constraints import constraints_on
from streamcore.errors import InputError
from streamcore.regression.feasibility import nearest_feasible, require_feasible
from streamcore.regression.problem import Constraints
from tests.regression.hard_constraints import StrictJudge, constrained_problem
from tests.regression.hard_problems import faults_of, fit_by
from tests.tables import IGNORE_WARNINGS, highs_loss

NAMES = ["a", "b", "c"]


@pytest.mark.parametrize(
    "text",
    [
        "a = 0.1, b = 0.2, a + b = 0.3",
        "0.1*a + 0.3*b = 0.4, a + 3*b = 4, a = b",
        "a + b >= 1, a + 1.000000001*b <= 0",
        "1e-200*a >= 1, 1e200*b + a <= 0",
        "3*a >= 1, 3*a <= 1",
        "a - a <= 0",
    ],
)
def test_constraints_that_can_be_met_to_rounding_are_accepted(text):
    require_feasible(constraints_on(NAMES, None, [text]))


@pytest.mark.parametrize(
    "text",
    [
        "a >= 1e-30, a <= 0",
        "a = 0.1, b = 0.2, a + b = 0.300000000001",
        "0.1*a + 0.3*b >= 1, a + 3*b <= 0",
        "a >= b + 1e-40, b >= c, c >= a",
        "a - a >= 1",
    ],
)
def test_constraints_that_cannot_be_met_are_refused_however_narrowly(text):
    with pytest.raises(InputError, match="infeasible"):
        require_feasible(constraints_on(NAMES, None, [text]))


@pytest.mark.parametrize("seed", range(20))
def test_the_nearest_feasible_point_costs_what_highs_finds(seed):
    rng = np.random.default_rng(seed)
    matrix, beta, costs = rng.standard_normal((9, 6)), rng.standard_normal(6), rng.random(6)
    lower = matrix @ rng.standard_normal(6)
    upper = lower + rng.choice([0, 1, np.inf], 9)
    found = nearest_feasible(Constraints(matrix, lower, upper), beta, costs)
    both = np.hstack([matrix, -matrix])
    held = optimize.LinearConstraint(both, lower - matrix @ beta, upper - matrix @ beta)
    best = optimize.milp(np.tile(costs, 2), constraints=held).fun
    assert costs @ np.abs(found - beta) == pytest.approx(best, rel=1e-7)
    assert (np.maximum(lower - matrix @ found, matrix @ found - upper) < 1e-13).all()


@pytest.mark.parametrize("text", ["b + a = 1, b - a = 0", "b + a >= 1, b - a <= 0"])
def test_a_limit_that_constraints_imply_holds_in_columns_of_very_different_units(text):
    a, b, noise = np.random.default_rng(0).standard_normal((3, 500))
    table = {"a": 1e3 * a, "b": 1e-20 * b, "y": noise}
    fit = streamcore.fit(table, "y", quantile=0.5, constraints=text)
    assert fit.exact and [fit.coefficients[x] for x in "ab"] == pytest.approx([0.5, 0.5], 1e-11)
    assert fit.loss == pytest.approx(highs_loss(np.empty((500, 0)), noise - 500 * a), rel=1e-9)


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize("seed", range(60))
def test_constraints_in_any_units_are_met_to_rounding_or_refused(seed):
    hard = constrained_problem(seed)
    plan = "passes" if hard.rows > 500 else "at once"
    if "infeasible" in hard.kinds:
        with pytest.raises(InputError, match="infeasible"):
            fit_by(plan, hard, None)
    else:
        fits = fit_by(plan, hard, None)
        assert fits[0].exact and not faults_of(hard, fits, StrictJudge)
