import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from streamcore.estimators import KMedian, LpRegressor, QuantileRegressor, RobustPCA
from tests.tables import matrix, pinball

ESTIMATORS = [QuantileRegressor(), LpRegressor(), LpRegressor(3), RobustPCA(), KMedian(3)]


@estimator_checks.parametrize_with_checks(ESTIMATORS)
def test_scikit_learns_checks_pass(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
def test_feature_names_are_kept_and_checked(estimator):
    estimator_checks.check_dataframe_column_names_consistency("", estimator)
    if hasattr(estimator, "transform"):
        estimator_checks.check_transformer_get_feature_names_out_pandas("", estimator)


def test_the_quantile_regressor_has_scikit_learns_parameters_and_defaults():
    def parameters(kind):
        return [(p.name, p.default, p.kind) for p in inspect.signature(kind).parameters.values()]

    assert parameters(QuantileRegressor) == parameters(linear_model.QuantileRegressor)


@pytest.mark.parametrize("rows", [200, 2600])
@pytest.mark.parametrize(
    "options", [{}, {"alpha": 0, "quantile": 0.1}, {"alpha": 0.05, "fit_intercept": False}]
)
def test_the_quantile_regressor_reaches_scikit_learns_objective(rows, options):
    values, weights = matrix(rows), np.random.default_rng(0).integers(4, size=rows)
    features, target = values[:, :3], values[:, 3]

    def objective(kind, data):
        model = kind(**options).fit(data, target, sample_weight=weights)
        loss = pinball(target - model.predict(data), model.quantile, weights) / weights.sum()
        return loss + model.alpha * np.abs(model.coef_).sum()

    best = objective(linear_model.QuantileRegressor, features)
    for data in (features, sparse.csc_matrix(features)):
        assert objective(QuantileRegressor, data) == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize(
    "make",
    [
        lambda: QuantileRegressor(alpha=0.01),
        lambda: LpRegressor(1.5),
        RobustPCA,
        lambda: KMedian(2),
    ],
)
def test_partial_fits_come_near_one_fit_and_survive_pickling(make):
    values, model = matrix(9000), make()
    for part in np.array_split(values, 18):
        model = pickle.loads(pickle.dumps(model.partial_fit(part[:, :3], part[:, 3])))
    whole = make().fit(values[:, :3], values[:, 3])
    expected = whole.score(values[:, :3], values[:, 3])
    assert model.score(values[:, :3], values[:, 3]) == pytest.approx(expected, rel=0.01)


def test_they_work_in_a_pipeline_and_a_grid_search():
    frame = pd.DataFrame(matrix(300), columns=list("abcy"))
    steps = StandardScaler(), RobustPCA(3), QuantileRegressor()
    grid = {"quantileregressor__alpha": [0, 10], "robustpca__n_components": [1, 3]}
    search = GridSearchCV(make_pipeline(*steps).set_output(transform="pandas"), grid, cv=2)
    search.fit(frame[list("abc")], frame["y"])
    assert list(search.best_params_.values()) == [0, 3]
    assert list(search.best_estimator_[-1].feature_names_in_) == [f"robustpca{j}" for j in range(3)]
    assert (
        GridSearchCV(KMedian(), {"n_clusters": [1, 4]}, cv=2).fit(frame).best_params_["n_clusters"]
        == 4
    )
