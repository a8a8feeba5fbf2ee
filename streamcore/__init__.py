"""Robust regression on tables larger than memory, through deterministic coresets.

>>> import numpy as np, streamcore
>>> x = np.random.default_rng(0).standard_normal(50_000)
>>> fit = streamcore.fit({"x": x, "y": 1 + 2 * x}, target="y", quantile=0.5)
>>> {name: round(value, 6) for name, value in fit.coefficients.items()}
{'(intercept)': 1.0, 'x': 2.0}
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from streamcore.errors import DamagedStoreError, InputError, StreamcoreError, StreamcoreWarning
from streamcore.pickling import serve_old_names

if TYPE_CHECKING:
    from streamcore.api.coreset import coreset
    from streamcore.api.fit import explain, fit
    from streamcore.api.predict import predict
    from streamcore.api.score import score
    from streamcore.api.store import Store
    from streamcore.api.unsupervised.cluster import cluster
    from streamcore.api.unsupervised.low_rank import low_rank
    from streamcore.api.unsupervised.select_columns import select_columns
    from streamcore.api.verify import verify
    from streamcore.jobs.running import run
    from streamcore.models.coreset import Coreset
    from streamcore.models.loading import load_model

__version__ = "0.3.0"

serve_old_names()

__all__ = [
    "Coreset",
    "DamagedStoreError",
    "InputError",
    "Store",
    "StreamcoreError",
    "StreamcoreWarning",
    "cluster",
    "coreset",
    "explain",
    "fit",
    "load_model",
    "low_rank",
    "predict",
    "run",
    "score",
    "select_columns",
    "verify",
]

# Each name is imported when it is first used, so that a command pays only for what it needs.
_HOMES = {
    "Coreset": "models.coreset",
    "Store": "api.store",
    "cluster": "api.unsupervised.cluster",
    "explain": "api.fit",
    "load_model": "models.loading",
    "low_rank": "api.unsupervised.low_rank",
    "run": "jobs.running",
    "select_columns": "api.unsupervised.select_columns",
}


def __getattr__(name: str) -> Any:
    if name == "estimators":
        return import_module("streamcore.estimators")
    if name not in __all__:
        raise AttributeError(f"module 'streamcore' has no attribute {name!r}")
    return getattr(import_module("streamcore." + _HOMES.get(name, f"api.{name}")), name)


def __dir__() -> list[str]:
    return __all__
