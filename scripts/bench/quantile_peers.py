"""One Python contestant's fits.

Its arguments are its name, a file of rows, their width, a limit, and quantiles, which for most
peers are just 0.5. After a warm-up, each timed fit prints its seconds and its coefficients.
"""

import signal
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

Fit = Callable[[], Any]


def _streamcore(table: np.ndarray) -> Fit:
    import streamcore

    fit = partial(streamcore.fit, table, f"x{table.shape[1] - 1}", quantile=_quantiles())
    return lambda: [value for one in fit() for value in one.coefficients.values()]


def _pyqreg2(table: np.ndarray) -> Fit:
    """Call the solvers themselves, since `fit` also works out standard errors."""
    from pyqreg import QuantReg

    model = QuantReg(table[:, -1].copy(), np.asfortranarray(_design(table)))
    solve = model.fit_ipm
    if sys.argv[1].endswith("preproc"):
        solve = partial(model.fit_preproc_ipm, rng=np.random.default_rng(0))
    return lambda: np.concatenate([solve(tau) for tau in _quantiles()])


def _pinball(table: np.ndarray) -> Fit:
    from pinball.linear.solvers import get_solver

    np.random.seed(0)
    solver, design, target = (
        get_solver(sys.argv[1].split()[-1]),
        _design(table),
        table[:, -1].copy(),
    )
    return lambda: np.concatenate(
        [solver.solve(design, target, q).coefficients for q in _quantiles()]
    )


def _statsmodels(table: np.ndarray) -> Fit:
    from statsmodels.regression.quantile_regression import QuantReg

    design = _design(table)
    return lambda: QuantReg(table[:, -1], design).fit(0.5, vcov="iid").params


def _pyfixest(table: np.ndarray) -> Fit:
    import pandas as pd
    import pyfixest

    names = [f"x{j}" for j in range(table.shape[1])]
    frame, formula = pd.DataFrame(table, columns=names), f"{names[-1]} ~ {' + '.join(names[:-1])}"
    options = {"vcov": "iid", "copy_data": False, "store_data": False, "lean": True, "seed": 0}
    method = sys.argv[1].split()[-1]
    return lambda: pyfixest.quantreg(formula, frame, method=method, **options).coef()[
        ["Intercept", *names[:-1]]
    ]


def _scikit_learn(table: np.ndarray) -> Fit:
    from sklearn.linear_model import QuantileRegressor

    def fit() -> list[float]:
        model = QuantileRegressor(alpha=0, solver="highs-ipm").fit(table[:, :-1], table[:, -1])
        return [model.intercept_, *model.coef_]

    return fit


def _design(table: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(table)), table[:, :-1]])


def _quantiles() -> list[float]:
    return list(map(float, sys.argv[5].split(",")))


def main() -> None:
    """Fit up to nine times. A fit that passes the limit ends the process."""
    name, path, width, limit, _ = sys.argv[1:]
    prepare = globals()["_" + name.split()[0].replace("-", "_")]
    table = np.fromfile(path).reshape(-1, int(width))
    warnings.simplefilter("ignore")
    prepare(np.random.default_rng(0).standard_normal((3000, 3)))()
    fit, total = prepare(table), 0.0
    if name == "streamcore":
        # A larger table may need other kernels, which are compiled once for an installation.
        fit()
    for _ in range(9):
        signal.alarm(int(limit))
        began = time.perf_counter()
        coefficients = list(fit())
        seconds = time.perf_counter() - began
        print(seconds, *coefficients, flush=True)
        if (total := total + seconds) > 4:
            break


if __name__ == "__main__":
    main()
