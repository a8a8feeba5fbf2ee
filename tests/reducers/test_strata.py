import numpy as np
import pytest

from streamcore.linalg.model_matrix import DenseMatrix
from streamcore.reducers.strata import Pool, sort_pool, stratify
from streamcore.reducers.variables import Variables


@pytest.mark.parametrize("count", [1, 7, 150, 200])
@pytest.mark.parametrize("spread", [0, 1, 8])
def test_strata_are_disjoint_runs_that_keep_all_the_mass(count, spread):
    mass = np.random.default_rng(0).lognormal(0, spread, 200)
    strata = stratify(mass, count, 5)
    assert strata.candidates.shape == (count, 5)
    assert (strata.candidates.max(axis=1)[:-1] < strata.candidates.min(axis=1)[1:]).all()
    assert strata.mass.sum() == pytest.approx(mass.sum()) and (strata.mass > 0).all()


def test_rows_are_drawn_in_proportion_to_their_mass():
    drawn = stratify(np.tile([1.0, 2, 7], 5000), 5000, 4).candidates[:, 0] % 3
    np.testing.assert_allclose(np.bincount(drawn) / 5000, [0.1, 0.2, 0.7], atol=0.02)


def test_a_rare_level_of_any_factor_lies_together_in_the_order_of_its_number():
    rng = np.random.default_rng(0)
    first, second = (rng.choice(3, 4000, p=p) for p in ([0.4, 0.3, 0.3], [0.49, 0.49, 0.02]))
    rows = np.c_[np.eye(3)[first][:, 1:], 5 + np.eye(3)[second][:, 1:], rng.random(4000)]
    variables = Variables.of(DenseMatrix(rows), np.ones(4000))
    assert (variables.factors, variables.numbers.tolist()) == (2, [4])
    order = sort_pool(Pool(np.arange(4000), np.ones(4000)), variables).index
    rare = order[: (second == 2).sum()]
    assert (second[rare] == 2).all()
    assert (np.diff(rows[rare[first[rare] == 1], -1]) > 0).all()
