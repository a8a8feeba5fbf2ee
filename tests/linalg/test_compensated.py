from fractions import Fraction

import numpy as np

from streamcore.linalg.compensated import compensated_dot


def test_a_sum_that_cancels_fourteen_digits_keeps_all_the_rest():
    rng = np.random.default_rng(0)
    factors, vectors = rng.standard_normal(5), 1e14 * rng.standard_normal((5, 200))
    vectors[-1] = (rng.standard_normal(200) - factors[:-1] @ vectors[:-1]) / factors[-1]
    exact = [
        sum(Fraction(f) * Fraction(v) for f, v in zip(factors, row, strict=True))
        for row in vectors.T
    ]
    found = compensated_dot(zip(factors, vectors, strict=True), 200)
    np.testing.assert_allclose(found, np.array(exact, float), rtol=0, atol=1e-15)
    assert np.abs(factors @ vectors - found).max() > 1e-3
