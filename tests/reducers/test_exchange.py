"""Each imbalance against its definition, and the exchanges against the imbalance."""

import numpy as np
import pytest

from streamcore.linalg.lewis import lewis_form
from streamcore.linalg.moments import moments
from streamcore.linalg.orthonormal import orthonormal_basis
from streamcore.reducers.barriers import Barriers
from streamcore.reducers.distributions import Distributions, WeightedRows
from streamcore.reducers.exchange import Exchange
from streamcore.reducers.fourth_moments import FourthMoments
from streamcore.reducers.strata import Pool, stratify

RNG, EVERY = np.random.default_rng(0), np.arange(600)
ROWS = np.c_[RNG.standard_t(4, (600, 3)), RNG.random(600) < 0.3]
FORM = lewis_form(ROWS, np.ones(600), 1, orthonormal_basis(moments(ROWS)))
MASS = FORM.mass / FORM.mass.sum() * 60
STRATA = stratify(MASS, 60, 8)
IMBALANCES = {
    "fourth moments": lambda excess: FourthMoments(FORM, EVERY, excess, 30.0),
    "distributions": lambda excess: Distributions(
        WeightedRows.of(FORM, np.ones(600)), Pool(EVERY, MASS), excess, 12, 5.0
    ),
}


def excess_of(chosen):
    return np.bincount(chosen, STRATA.mass, 600) - MASS


@pytest.mark.parametrize("make", IMBALANCES.values(), ids=IMBALANCES)
def test_scores_are_the_kernel_times_the_excess(make):
    excess, more = excess_of(STRATA.candidates[:, 0]), RNG.standard_normal(600)
    imbalance = make(excess)
    imbalance.add(EVERY, more)
    expected = imbalance.kernel(EVERY) @ (excess + more)
    np.testing.assert_allclose(imbalance.scores(EVERY), expected, atol=1e-4 * abs(expected).max())


@pytest.mark.parametrize("reach", [1, 6])
@pytest.mark.parametrize("make", IMBALANCES.values(), ids=IMBALANCES)
def test_every_batch_lowers_the_imbalance_and_keeps_the_rows_distinct(make, reach):
    imbalance = make(excess_of(STRATA.candidates[:, 0]))
    exchange, kernel = Exchange(STRATA, [imbalance], reach, 16), imbalance.kernel(EVERY)
    values = [excess_of(exchange.chosen) @ kernel @ excess_of(exchange.chosen)]
    for _ in range(3):
        for made in exchange.sweep(4):
            values.append(excess_of(exchange.chosen) @ kernel @ excess_of(exchange.chosen))
            assert (values[-1] < values[-2]) == bool(made)
            assert len(set(exchange.chosen)) == 60
    assert values[-1] < 0.5 * values[0]


def test_the_barriers_score_a_row_by_the_slope_of_their_potential():
    gram = FORM.gram_of(STRATA.candidates[:, 0], STRATA.mass * FORM.mass.sum() / 60)
    barriers, inverse = Barriers(FORM, EVERY, gram, 1.0, 1.0), np.linalg.inv(FORM.gram)
    edge = 1.5 * barriers.error

    def potential(change):
        values = np.linalg.eigvals(inverse @ (gram + change)).real - 1
        return (1 / (edge - values) + 1 / (values + edge)).sum() * edge**3 / 2

    steps = [1e-6 * np.outer(u, u) for u in FORM.directions(EVERY[:5]).toarray()]
    slopes = [(potential(step) - potential(-step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(2 * barriers.scores(EVERY[:5]), slopes, rtol=1e-4)
