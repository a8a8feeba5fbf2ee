import numpy as np
import pytest

from streamcore.linalg.splines import evaluate_pieces, spline_pieces


@pytest.mark.parametrize("odd", [3.0, 3.5, np.nan, 1e18])
def test_a_rows_value_does_not_depend_on_whether_the_others_are_integers(odd):
    hours = np.random.default_rng(0).integers(-3, 24, 5000).astype(float)
    hours[4000] = odd
    pieces = spline_pieces([0, 9, 13, 23], 3)
    expected = np.hstack([evaluate_pieces(run, *pieces) for run in np.split(hours, 50)])
    np.testing.assert_array_equal(evaluate_pieces(hours, *pieces), expected)
