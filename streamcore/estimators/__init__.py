"""scikit-learn estimators. `fit` sees all its rows; `partial_fit` keeps a coreset of them."""

from streamcore.errors import optional

optional("sklearn", "streamcore.estimators", "scikit-learn", "estimators")

from streamcore.estimators.regressors import LpRegressor, QuantileRegressor  # noqa: E402
from streamcore.estimators.unsupervised import KMedian, RobustPCA  # noqa: E402

__all__ = ["KMedian", "LpRegressor", "QuantileRegressor", "RobustPCA"]
