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

if TYPE_CHECKING:
    from streamcore.tasks.cluster import cluster
    from streamcore.tasks.coreset import Coreset, coreset
    from streamcore.tasks.fit import fit
    from streamcore.tasks.job.running import run
    from streamcore.tasks.low_rank import low_rank
    from streamcore.tasks.model import load_model
    from streamcore.tasks.predict import predict
    from streamcore.tasks.select_columns import select_columns
    from streamcore.tasks.store import Store
    from streamcore.tasks.verify import verify

__version__ = "0.1.0"

__all__ = [
    "Coreset",
    "DamagedStoreError",
    "InputError",
    "Store",
    "StreamcoreError",
    "StreamcoreWarning",
    "cluster",
    "coreset",
    "fit",
    "load_model",
    "low_rank",
    "predict",
    "run",
    "select_columns",
    "verify",
]

# Each name is imported when it is first used, so that a command pays only for what it needs.
_HOMES = {"Coreset": "coreset", "load_model": "model", "run": "job.running", "Store": "store"}


def __getattr__(name: str) -> Any:
    if name == "estimators":
        return import_module("streamcore.estimators")
    if name not in __all__:
        raise AttributeError(f"module 'streamcore' has no attribute {name!r}")
    return getattr(import_module(f"streamcore.tasks.{_HOMES.get(name, name)}"), name)


def __dir__() -> list[str]:
    return __all__
