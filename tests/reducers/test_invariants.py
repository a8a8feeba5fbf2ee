"""What holds for every reducer, on every kind of table."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcore.reducers.contract import EXACT
from streamcore.reducers.purposes import PURPOSES
from streamcore.reducers.registry import METHODS

REDUCERS = [*METHODS, *PURPOSES]
CASES = [
    (method, p)
    for method in REDUCERS
    for p in {"lifted-bss": (2, 4), "k-median": (1,)}.get(method, (1, 2, 3.5, 20))
]


def table(kind, count=2000, seed=0):
    rng = np.random.default_rng(seed)
    rows, weights = rng.standard_normal((count, 3)), np.ones(count)
    match kind:
        case "heavy tails":
            rows = rng.standard_cauchy((count, 3))
        case "unequal scales":
            rows *= [1e-6, 1, 1e6]
        case "extreme scales":
            rows *= [1e-170, 1, 1e170]
        case "far from zero":
            rows += [1.7e9, 0, -1e7]
        case "constant and zero columns":
            rows[:, 0], rows[:, 2] = 0.1, 0
        case "dependent columns":
            rows = np.c_[rows[:, :2], rows[:, 0], rows[:, 0] + rows[:, 1]]
        case "all dummies":
            rows = np.c_[np.eye(3)[rng.integers(3, size=count)], rows[:, 0]]
        case "one distinct row":
            rows[:] = rows[0]
        case "few distinct rows":
            rows = rows[rng.integers(5, size=count)]
        case "one outlier":
            rows[count // 2] *= 1e6
        case "wild weights":
            weights = 10 ** rng.uniform(-8, 8, count)
        case "huge weights":
            weights *= 1e30
    return rows, weights


KINDS = [
    "plain",
    "heavy tails",
    "unequal scales",
    "extreme scales",
    "far from zero",
    "constant and zero columns",
    "dependent columns",
    "all dummies",
    "one distinct row",
    "few distinct rows",
    "one outlier",
    "wild weights",
    "huge weights",
]


def assert_is_a_selection(chosen, count, size):
    assert 0 < len(chosen.index) == len(chosen.weights) <= size
    assert (np.diff(chosen.index) > 0).all()
    assert 0 <= chosen.index[0] <= chosen.index[-1] < count
    assert (chosen.weights > 0).all() and np.isfinite(chosen.weights).all()


@pytest.mark.parametrize(("method", "p"), CASES)
@pytest.mark.parametrize("kind", KINDS)
def test_result_is_a_weighted_subset_within_its_bounds(reduce, cost_ratios, method, p, kind):
    rows, weights = table(kind)
    chosen = reduce(rows, p, 200, method, weights)
    assert_is_a_selection(chosen, len(rows), 200)
    low, high = cost_ratios(rows, chosen, p, weights)
    assert chosen.bounds.lower <= low and high <= chosen.bounds.upper


@pytest.mark.parametrize("final", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_default_reducer_is_accurate_on_every_kind(reduce, distortion, kind, final):
    rows, weights = table(kind)
    chosen = reduce(rows, 1, 300, weights=weights, final=final)
    assert distortion(rows, chosen, 1, weights) < 0.06
    assert chosen.bounds.spectral < 0.02


@pytest.mark.parametrize("purpose", PURPOSES)
@pytest.mark.parametrize("width", [3, 40])
@pytest.mark.parametrize("kind", KINDS)
def test_reducers_of_points_keep_the_cost_of_planes_and_centres(reduce, purpose, width, kind):
    rng, (rows, weights) = np.random.default_rng(0), table(kind)
    if width > 3:
        others = np.hstack([table(kind, seed=seed)[0] for seed in range(1, 13)])
        rows = np.hstack([rows, others / 10])
    chosen = reduce(rows, 1, 300, purpose, weights)
    assert_is_a_selection(chosen, len(rows), 300)
    rows = (rows - rows[0]) / (np.ptp(rows, axis=0).max() or 1)
    for a, b, c in rows[rng.choice(len(rows), (30, 3))]:
        plane = np.linalg.qr(np.column_stack([b - a, c - a]))[0]
        costs = np.linalg.norm(rows - a - (rows - a) @ plane @ plane.T, axis=1)
        if purpose == "k-median":
            costs = np.linalg.norm(rows[:, None] - [a, b], axis=2).min(axis=1)
        wanted = pytest.approx(weights @ costs, rel=0.08, abs=1e-12 * weights.sum())
        assert chosen.weights @ costs[chosen.index] == wanted


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    case=st.sampled_from([*CASES, ("lewis-bss", 1.3), ("lewis-bss", 8), ("lifted-bss", 6)]),
    kind=st.sampled_from(KINDS),
    size=st.integers(20, 150),
    surplus=st.integers(1, 600),
    final=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_proved_bounds_are_never_broken(
    reduce, cost_ratios, case, kind, size, surplus, final, seed
):
    method, p = case
    rows, weights = table(kind, size + surplus, seed)
    chosen = reduce(rows, p, size, method, weights, final, seed)
    assert_is_a_selection(chosen, len(rows), size)
    low, high = cost_ratios(rows, chosen, p, weights)
    assert chosen.bounds.lower <= low and high <= chosen.bounds.upper


@pytest.mark.parametrize("method", REDUCERS)
def test_rows_that_fit_come_back_whole(reduce, method):
    rows, weights = table("wild weights", 50)
    chosen = reduce(rows, 4, 50, method, weights)
    assert chosen.index.tolist() == list(range(50))
    assert (chosen.weights == weights).all() and chosen.bounds == EXACT


@pytest.mark.parametrize("method", REDUCERS)
def test_a_second_run_gives_the_same_bits(reduce, method):
    rows, _ = table("heavy tails")
    first, second = (reduce(rows.copy(), 4, 200, method) for _ in range(2))
    assert first.index.tobytes() == second.index.tobytes()
    assert first.weights.tobytes() == second.weights.tobytes()


@pytest.mark.parametrize("method", METHODS)
def test_only_the_samplers_depend_on_the_seed(reduce, method):
    rows, _ = table("plain")
    first, second = (reduce(rows, 4, 200, method, seed=seed) for seed in (1, 2))
    assert np.array_equal(first.index, second.index) == method.endswith("bss")


@pytest.mark.parametrize("method", ["lewis-sample", "uniform"])
def test_samplers_are_unbiased(reduce, method):
    rows, _ = table("plain", 200)
    weights = np.linspace(1, 5, 200)
    draws = [reduce(rows, 1, 40, method, weights, seed=seed) for seed in range(200)]
    costs = [chosen.weights @ np.abs(rows[chosen.index, 0]) for chosen in draws]
    assert np.mean(costs) == pytest.approx(weights @ np.abs(rows[:, 0]), rel=0.03)
