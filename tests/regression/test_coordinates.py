import numpy as np
import pytest

from streamcore.linalg.model_matrix import DenseMatrix
from streamcore.linalg.moments import moments
from streamcore.regression.coordinates import coordinates_of

RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(3, 300))
DUMMIES = np.eye(3)[RNG.integers(3, size=300)].T
TIME = 1.7e9 + 1e4 * A


@pytest.mark.parametrize(
    ("columns", "intercept", "rank", "dependent"),
    [
        ([A, B], True, 3, ()),
        ([A, B, A], True, 3, ((1, 3),)),
        ([A, A, A], False, 1, ((0, 1), (0, 2))),
        ([A, *DUMMIES], True, 4, ((0, 2, 3, 4),)),
        ([A, *DUMMIES], False, 4, ()),
        ([A, C, B, A + B], True, 4, ((1, 3, 4),)),
        ([A, 0 * A, B], True, 3, ((2,),)),
        ([A, 0 * A + 0.1], True, 2, ((0, 2),)),
        ([A, 0 * A + 0.1], False, 2, ()),
        ([1e-6 * A, 1e6 * A, B], True, 3, ((1, 2),)),
        ([TIME, TIME], True, 2, ((1, 2),)),
        ([TIME, TIME + 60], True, 2, ((0, 1, 2),)),
        ([TIME, TIME + B, B], True, 3, ((1, 2, 3),)),
        ([A, A + 1e-8 * B], True, 3, ()),
    ],
)
def test_rank_and_dependencies_are_found(columns, intercept, rank, dependent):
    design = coordinates_of(moments(np.column_stack(columns)), intercept)
    assert (design.rank, design.dependent) == (rank, dependent)


@pytest.mark.parametrize("intercept", [True, False])
def test_coordinates_are_orthonormal_and_give_the_fitted_values(intercept):
    features = np.column_stack([A + 5, B, A + B, *DUMMIES])
    weights = np.linspace(0.1, 3, 300)
    design = coordinates_of(moments(features, weights), intercept)
    columns = design.transform(DenseMatrix(features)).toarray().T
    np.testing.assert_allclose((columns * weights) @ columns.T, np.eye(design.rank), atol=1e-12)

    gamma = np.arange(1.0, 7 + intercept)
    beta = design.uncentre(gamma)
    fitted = features @ beta[int(intercept) :] + intercept * beta[0]
    np.testing.assert_allclose((design.root @ gamma) @ columns, fitted, atol=1e-11)
