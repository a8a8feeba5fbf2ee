import numpy as np
import pytest

from streamcore.linalg.model_matrix import DenseMatrix
from streamcore.regression.loss import Loss
from streamcore.regression.optimize import short
from streamcore.regression.optimize.program import LossRows, Program
from tests.regression.references import full_design, noisy
from tests.tables import highs_loss


def program_of(features, target, weights, tau):
    rows = DenseMatrix(full_design(features))
    return Program(5, (LossRows(rows, np.eye(5), target, Loss.of_quantile(tau).times(weights)),))


@pytest.mark.parametrize("tau", [0.03, 0.5, 0.8])
def test_the_optimum_is_that_of_highs(tau):
    data = noisy(600, seed=int(100 * tau))
    found = short.solve_if_short(program_of(*data, tau), 1e-12)
    best = highs_loss(*data[:2], tau, data[2])
    assert found.lower == pytest.approx(best, rel=1e-10) == found.objective


def test_what_it_cannot_prove_is_left_to_the_general_method(monkeypatch):
    monkeypatch.setattr(Program, "gap", lambda *_: np.inf)
    assert short.solve_if_short(program_of(*noisy(600), 0.5), 1e-12) is None
