"""After `fit` a pickle holds no training row. After `partial_fit` it can go on learning."""

import copy
import pickle
from pathlib import Path

import joblib
import numpy as np
import pytest
from sklearn.base import clone

import streamcore
from streamcore import InputError
from streamcore.estimators import KMedian, LpRegressor, QuantileRegressor, RobustPCA

ROWS = np.random.default_rng(0).standard_normal((1200, 4))
X, Y = ROWS[:, :3], ROWS[:, 3]


@pytest.fixture(
    params=[
        QuantileRegressor(alpha=0),
        LpRegressor(p=2),
        RobustPCA(1),
        RobustPCA(1, loss="entrywise"),
        RobustPCA(1, loss="sparse"),
        KMedian(2),
    ],
    ids=repr,
)
def estimator(request):
    return clone(request.param)


def outputs(estimator):
    return (getattr(estimator, "transform", None) or estimator.predict)(X[:20])


def cells_in(data):
    """Count the training cells in some bytes. A column's median is one of its cells."""
    return sum(cell.tobytes() in data for cell in ROWS.ravel())


def test_a_pickle_after_fit_predicts_holds_no_row_and_says_why_it_cannot_go_on(estimator):
    estimator.partial_fit(X, Y).fit(X, Y)
    joblib.dump(copy.deepcopy(estimator), "m.joblib")
    for data in (pickle.dumps(estimator), Path("m.joblib").read_bytes()):
        assert cells_in(data) <= 3 and len(data) < 4000 + 8 * len(X) * hasattr(estimator, "labels_")
    for loaded in (joblib.load("m.joblib"), pickle.loads(pickle.dumps(joblib.load("m.joblib")))):
        np.testing.assert_allclose(outputs(loaded), outputs(estimator), 1e-12)
        with pytest.raises(InputError, match="pickled after fit.*partial_fit from its first rows"):
            loaded.partial_fit(X, Y)
    assert np.isfinite(outputs(loaded.fit(X[:600], Y[:600]).partial_fit(X[600:], Y[600:]))).all()


def test_copies_and_pickles_after_partial_fit_go_on_as_the_original_does(estimator):
    first = clone(estimator).partial_fit(X[:600], Y[:600])
    estimator.fit(X[:600], Y[:600])
    pickle.dumps(estimator)
    others = [copy.deepcopy(estimator), pickle.loads(pickle.dumps(first))]
    expected = outputs(estimator.partial_fit(X[600:], Y[600:]))
    for other in others:
        np.testing.assert_allclose(outputs(other.partial_fit(X[600:], Y[600:])), expected, 1e-9)


def test_a_fit_that_fails_leaves_no_row_in_a_pickle():
    estimator = QuantileRegressor(quantile=2)
    with pytest.raises(InputError, match="quantile"):
        estimator.fit(X, Y)
    assert len(pickle.dumps(estimator)) < 1000


@pytest.mark.parametrize(
    "ask",
    [
        lambda: streamcore.fit(ROWS, "x3", standard_errors=True),
        lambda: streamcore.fit(ROWS, "x3", size=100),
        lambda: streamcore.low_rank(ROWS, 1),
        lambda: streamcore.low_rank(ROWS, 1, loss="sparse"),
        lambda: streamcore.select_columns(ROWS, 1),
        lambda: streamcore.cluster(ROWS, 2),
    ],
)
def test_results_and_model_files_hold_no_row(ask):
    (model := ask()).save("m.json")
    text = Path("m.json").read_text()
    assert cells_in(pickle.dumps(model)) <= 4
    assert sum(repr(cell) in text for cell in ROWS.ravel().tolist()) <= 4
