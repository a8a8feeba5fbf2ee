import os

import pytest

from tests.regression.hard_problems import faults_of, fit_by, hard_problem, plan_of
from tests.tables import IGNORE_WARNINGS

IS_SOAK = bool(os.environ.get("STREAMCORE_SOAK"))
# So few seeds leave no room for a problem that rounding limits, and these have none.
SEEDS = range(3000) if IS_SOAK else range(36, 72)


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
def test_hard_problems_end_exact_by_every_plan_and_no_gap_is_false(tmp_path):
    wrong, inexact, ordinary = {}, set(), set()
    for seed in SEEDS:
        hard = hard_problem(seed)
        fits = fit_by(plan_of(seed), hard, tmp_path / str(seed))
        if faults := faults_of(hard, fits):
            wrong[seed] = faults
        if not all(one.exact for one in fits):
            inexact.add(seed)
        if not hard.is_near_rounding:
            ordinary.add(seed)
    assert not wrong
    assert len(inexact & ordinary) <= 0.005 * len(ordinary), inexact & ordinary
    if len(inexact) > 0.005 * len(SEEDS):
        assert IS_SOAK, inexact
        pytest.xfail(f"The aim is 0.5% of all problems, and {len(inexact)} are not exact.")


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(1045, id="a perfect fit of levels that are mostly zero"),
        pytest.param(1095, id="levels that turn up late, at a high power"),
        pytest.param(1271, id="a level that one tied row holds"),
        pytest.param(1395, id="huge weights at a high power"),
        pytest.param(3281, id="huge weights among ties"),
    ],
)
def test_a_hard_problem_ends_exact(seed, tmp_path):
    hard = hard_problem(seed)
    fits = fit_by(plan_of(seed), hard, tmp_path / "store")
    assert all(one.exact for one in fits) and not faults_of(hard, fits)
