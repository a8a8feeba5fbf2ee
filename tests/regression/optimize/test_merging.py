import numpy as np
import pytest

from streamcore.linalg.model_matrix import DenseMatrix
from streamcore.regression.loss import Loss
from streamcore.regression.optimize.merging import merge_equal_rows
from streamcore.regression.optimize.minimise import minimise
from streamcore.regression.optimize.program import LossRows, Program
from tests.tables import highs_loss


def counts(loss, rows=5000):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(rows), rng.integers(3, size=(rows, 2))])
    target, weights = rng.poisson(design.sum(axis=1)).astype(float), rng.integers(1, 4, rows)
    terms = LossRows(DenseMatrix(design), np.eye(3), target, loss.times(weights.astype(float)))
    return Program(3, (terms,)), design, target, weights


def test_equal_rows_become_one_and_the_proof_holds_for_all():
    program, design, target, weights = counts(Loss.of_quantile(0.7))
    distinct = np.unique(np.column_stack([design, target]), axis=0)
    assert len(distinct) <= len(merge_equal_rows(program).program.terms[0].target) < 200
    found = minimise(program, np.zeros(3))
    best = highs_loss(np.repeat(design[:, 1:], weights, 0), np.repeat(target, weights), 0.7)
    assert found.objective == pytest.approx(best, rel=1e-10)
    assert found.lower == pytest.approx(best, rel=1e-10)
    assert program.gap(found.point, found.duals) <= 1e-10 * best


def test_merged_least_squares_is_that_of_numpy():
    program, design, target, weights = counts(Loss(2))
    roots = np.sqrt(weights)
    best = np.linalg.lstsq(design * roots[:, None], target * roots)[0]
    np.testing.assert_allclose(minimise(program, np.zeros(3)).point, best, rtol=1e-9, atol=1e-12)


def test_rows_that_share_only_their_target_stay_apart():
    design = np.random.default_rng(0).standard_normal((5000, 3))
    terms = LossRows(DenseMatrix(design), np.eye(3), np.ones(5000), Loss().times(np.ones(5000)))
    assert merge_equal_rows(Program(3, (terms,))) is None
