import numpy as np
import pytest

from streamcore.linalg.lattice import nearest_point


@pytest.mark.parametrize("seed", range(5))
def test_a_skewed_basis_of_the_whole_numbers_finds_the_nearest_of_them(seed):
    rng = np.random.default_rng(seed)
    lower, upper = (
        side(rng.integers(-9, 10, (4, 4)), k) for side, k in ((np.tril, -1), (np.triu, 1))
    )
    basis, nearest = (upper + np.eye(4)) @ (lower + np.eye(4)), rng.integers(-50, 50, 4)
    target = nearest + rng.uniform(-0.2, 0.2, 4)
    assert (basis @ nearest_point(basis, target, 0) == nearest).all()
    assert (basis @ nearest_point(basis, target, np.inf) != nearest).any()
