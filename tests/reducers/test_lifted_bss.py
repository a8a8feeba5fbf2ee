import numpy as np
import pytest


@pytest.mark.parametrize(("p", "width"), [(2, 6), (4, 4), (6, 3), (10, 2), (20, 1)])
def test_the_proof_is_tight(reduce, cost_ratios, p, width):
    rows = np.random.default_rng(0).standard_normal((8000, width))
    chosen = reduce(rows, p, 1500, "lifted-bss")
    low, high = cost_ratios(rows, chosen, p)
    assert 0.97 < chosen.bounds.lower <= low and high <= chosen.bounds.upper < 1.03


def test_the_proof_is_tight_when_the_monomials_are_dependent(reduce):
    rng = np.random.default_rng(0)
    rows = np.c_[np.eye(4)[rng.integers(4, size=5000)], rng.standard_normal(5000)]
    assert reduce(rows, 4, 400, "lifted-bss").bounds.distortion < 0.01


@pytest.mark.parametrize("p", [4, 8])
def test_the_proof_holds_on_a_grid_of_all_directions(reduce, p):
    rows = np.random.default_rng(0).standard_normal((1000, 1))
    chosen = reduce(rows, p, 24, "lifted-bss")
    angles = np.linspace(0, np.pi, 2000)
    costs = (np.cos(angles) + rows * np.sin(angles)) ** p
    ratios = chosen.weights @ costs[chosen.index] / costs.sum(axis=0)
    assert chosen.bounds.lower <= ratios.min() and ratios.max() <= chosen.bounds.upper
