"""What a formula learns in passes equals what NumPy and SciPy make of the whole column."""

from functools import reduce

import numpy as np
import pytest
from scipy.interpolate import BSpline

from streamcore.design.formula.statistics import Quantiles, Recurrence, Statistic
from streamcore.linalg import histogram
from streamcore.linalg.histogram import Histogram
from streamcore.linalg.quadrature import polynomials
from streamcore.linalg.splines import (
    evaluate_pieces,
    natural_basis,
    spline_pieces,
    straightened_pieces,
)
from tests.tables import pinball


def learnt(statistic, values, weights, leaves):
    parts, passes = (
        list(zip(np.array_split(values, leaves), np.array_split(weights, leaves), strict=True)),
        0,
    )
    while isinstance(statistic, Statistic):
        statistic, passes = (
            statistic.finalise(reduce(statistic.combine, map(statistic.chunk, parts))),
            passes + 1,
        )
    return statistic, passes


@pytest.mark.parametrize("kind", ["smooth", "sorted", "tied", "spiked"])
@pytest.mark.parametrize("leaves", [1, 7])
def test_quantiles_are_exact_though_the_values_do_not_fit(kind, leaves):
    rng, shares = np.random.default_rng(0), [0, 0.2, 0.5, 2 / 3, 1]
    values = rng.standard_cauchy(2 * histogram.MOST_BINS + 1)
    values = {
        "sorted": np.sort(values),
        "tied": values.round(),
        "spiked": np.maximum(values, 0),
    }.get(kind, values)
    found, passes = learnt(Quantiles(shares), values, np.ones(len(values)), leaves)
    assert found == pytest.approx(np.quantile(values, shares), rel=1e-13)
    assert passes == (1 if kind == "tied" else 2) or kind == "spiked"


def test_frequencies_give_the_quantiles_of_the_long_column():
    rng = np.random.default_rng(0)
    values, counts = rng.normal(size=50), rng.integers(1, 9, 50)
    found, _ = learnt(Quantiles([0.3, 0.9]), values, counts.astype(float), 3)
    assert found == pytest.approx(np.quantile(np.repeat(values, counts), [0.3, 0.9]), rel=1e-13)


@pytest.mark.parametrize("leaves", [1, 400])
def test_polynomials_of_years_are_orthonormal_to_a_high_degree(leaves):
    years = np.random.default_rng(0).integers(1990, 2025, 80_000).astype(float)
    (a, b), _ = learnt(Recurrence(9), years, np.ones(len(years)), leaves)
    basis = np.array([np.full(len(years), len(years) ** -0.5), *polynomials(years, a, b)])
    assert basis @ basis.T == pytest.approx(np.eye(9), abs=1e-10)


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_b_splines_are_scipys_inside_the_boundary_and_beyond(degree):
    knots, values = [0, 0.01, 1, 1, 5, 9][: 6 if degree > 1 else 3], np.linspace(-1, 10, 221)
    padded = np.r_[[knots[0]] * degree, knots, [knots[-1]] * degree]
    expected = BSpline(padded, np.eye(len(padded) - degree - 1), degree)(values).T
    assert evaluate_pieces(values, *spline_pieces(knots, degree)) == pytest.approx(
        expected, rel=1e-9, abs=1e-9
    )


def test_natural_splines_go_straight_on_beyond_the_boundary():
    values = np.r_[np.linspace(-3, 0.001, 50), np.linspace(8.999, 30, 50)]
    breaks, pieces = straightened_pieces([0, 1, 5, 9], 0)
    found = evaluate_pieces(values, breaks, pieces @ natural_basis([0, 1, 5, 9], 0))
    for side in np.hsplit(found, 2):
        assert np.abs(np.diff(side, 2)).max() < 1e-8 < np.abs(np.diff(side)).max()


@pytest.mark.parametrize("tau", [0.01, 0.5])
@pytest.mark.parametrize("digits", [0, 9])
def test_a_joined_histogram_has_the_least_loss_of_a_constant_to_six_digits(tau, digits):
    rng = np.random.default_rng(0)
    values, weights = rng.lognormal(3, 1, 900_000).round(digits), rng.uniform(1, 2, 900_000)
    parts = map(Histogram.of, np.array_split(values, 4), np.array_split(weights, 4))
    best = np.quantile(values, tau, weights=weights, method="inverted_cdf")
    found = reduce(Histogram.__add__, parts).least_loss(tau, 1 - tau)
    assert found == pytest.approx(pinball(values - best, tau, weights), rel=1e-6)
