"""Quantile and lp regression."""

import math
import warnings
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning

from streamcore import options as check
from streamcore.api.fit import fit
from streamcore.estimators.base import CoresetEstimator, fill_masks, row_weights
from streamcore.linalg.rows import Floats
from streamcore.models.coreset import Coreset
from streamcore.tree.settings import Settings

_SOLVERS = ("highs-ds", "highs-ipm", "highs", "interior-point", "revised simplex")


class _Linear(RegressorMixin, CoresetEstimator):
    fit_intercept: bool

    def predict(self, X: Any) -> Floats:
        """Return ``X @ coef_ + intercept_``."""
        return self._by_row(lambda rows: rows @ self.coef_ + self.intercept_, X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R squared, as in scikit-learn, over the rows that have no masked value."""
        (X, y, sample_weight), masked = fill_masks(X, y, sample_weight)
        if len(masked):
            sample_weight = row_weights(sample_weight, len(y), masked)
        return float(super().score(X, y, sample_weight))

    def _fit_linear(self, core: Coreset, **problem: Any) -> None:
        exact, intercept = self._summary.batches == 1, bool(self.fit_intercept)
        found = fit(core, core.columns[-1], exact=exact, intercept=intercept, **problem).fits[0]
        beta = np.array(list(found.coefficients.values()))
        self.intercept_, self.coef_ = float(beta[0]) if intercept else 0.0, beta[int(intercept) :]
        self.n_iter_ = 1 + found.passes
        if exact and not found.exact:
            message = f"The fit is proved only to within {found.gap:.2g} of the optimum."
            warnings.warn(message, ConvergenceWarning, stacklevel=4)


class QuantileRegressor(_Linear):
    """scikit-learn's ``QuantileRegressor``, for millions of rows.

    It minimises the mean quantile loss plus ``alpha * sum |coef|``. `fit` reaches the optimum;
    after more calls of `partial_fit` the result is that of a coreset.

    Parameters
    ----------
    quantile, alpha, fit_intercept
        As in scikit-learn. The default `alpha` is a strong penalty: give 0 for none.
    solver, solver_options
        Accepted as in scikit-learn, and not used.

    Attributes
    ----------
    coef_, intercept_, n_features_in_, feature_names_in_
        As in scikit-learn.
    n_iter_
        How often the rows were read.

    Examples
    --------
    >>> QuantileRegressor(alpha=0).fit([[0], [1], [2], [3], [4]], [1, 3, 5, 70, 9]).coef_.round(6)
    array([2.])
    """

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "highs",
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.solver_options = solver_options

    def _settings(self, rows: Any) -> Settings:
        check.choice("solver", self.solver, _SOLVERS)
        return Settings()

    def _solve(self, core: Coreset, rows: Any, weights: Floats) -> None:
        alpha = check.number("alpha", self.alpha, 0, math.inf)
        quantile = check.number("quantile", self.quantile, 0, 1, strict=True)
        self._fit_linear(core, quantile=quantile, lasso=alpha * core._root.node.moments.weight)


class LpRegressor(_Linear):
    """Minimise ``sum w |r|^p + ridge * sum coef^2 + lasso * sum |coef|``, for p from 1 to 20.

    Its methods and attributes are those of `QuantileRegressor`.

    Examples
    --------
    >>> LpRegressor(p=20).fit([[0], [0], [0], [1]], [0, 0, 4, 5]).intercept_ > 1.9
    True
    """

    def __init__(
        self, p: float = 1.0, *, ridge: float = 0.0, lasso: float = 0.0, fit_intercept: bool = True
    ) -> None:
        self.p = p
        self.ridge = ridge
        self.lasso = lasso
        self.fit_intercept = fit_intercept

    def _settings(self, rows: Any) -> Settings:
        return Settings(p=self.p)

    def _solve(self, core: Coreset, rows: Any, weights: Floats) -> None:
        self._fit_linear(core, p=self.p, ridge=self.ridge, lasso=self.lasso)
