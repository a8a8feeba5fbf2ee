"""Build a coreset without a store."""

from collections.abc import Iterable
from typing import Any

from streamcore.execution.runtime import Progress, Runtime
from streamcore.fitting.building import build_coreset
from streamcore.models.coreset import Coreset
from streamcore.options import names
from streamcore.sources.opening import open_source
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.schema import WEIGHT
from streamcore.tree.settings import Settings


def coreset(
    data: Any,
    p: float = 1,
    size: int | None = None,
    leaf_rows: int | None = None,
    *,
    eps: float | None = None,
    method: str | None = None,
    for_: str = "regression",
    k: int | None = None,
    scale: str | None = None,
    columns: Iterable[str] | None = None,
    exclude: Iterable[str] = (),
    categorical: Iterable[str] = (),
    numeric: Iterable[str] = (),
    carry: Iterable[str] = (),
    where: str | None = None,
    weights: Any = None,
    seed: int = 0,
    workers: int | None = None,
    memory: int | str | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
    **reading: Any,
) -> Coreset:
    """Summarise a table in one pass, in memory that does not grow with its length.

    Parameters
    ----------
    data
        A path, folder or glob; a NumPy, Zarr, Dask or sparse array; an Arrow, pandas or Polars
        table; or an iterator of batches. A bare array has columns ``x0``, ``x1`` and so on.
    p
        The norm to preserve, from 1 to 20. Use 1 for median and quantile regression.
    size
        The most rows to keep: by default 200 for each encoded column, and at least 2,000. A table
        of over 110 columns gets fewer.
    leaf_rows
        The rows in a leaf of the tree: by default a round number that fills under 100 MB, unless
        the table is very wide.
    eps
        A distortion to aim at, in place of `size`. The certificate says what was reached.
    method
        ``lewis-bss`` (the default), ``lifted-bss``, ``lewis-sample``, ``well-conditioned``
        or ``uniform``.
    for_, k
        ``"low-rank"`` for wide or sparse tables, or ``"k-median"``, with the largest k that will
        be asked for. The default also serves low rank and column selection.
    scale
        With those two, the scale that will be asked for: ``"standard"`` or ``"robust"``.
    columns, exclude
        The columns to use, or to leave out.
    categorical, numeric
        Numeric columns to treat as categories, and text columns to read as numbers.
    carry
        Columns, such as identifiers, to leave out of the summary and keep for `fit` to absorb or
        cluster by.
    where
        Use only the rows that meet this condition, such as ``"year >= 2020"``.
    weights
        The name of a column of row weights, or one weight for each row.
    seed
        The seed of the sampling methods.
    workers, memory
        Limits on threads and on memory, such as ``"1GB"``.
    scheduler
        The address of a Dask scheduler. By default an active client, if there is one.
    progress
        Called with a label, the rows read so far, and their total or None.
    **reading
        How to read files; see docs/sources.md.

    Examples
    --------
    >>> import numpy as np, streamcore
    >>> data = np.random.default_rng(0).standard_normal((20_000, 3))
    >>> core = streamcore.coreset(data, p=1, size=500)
    >>> len(core)
    500
    >>> estimate = core.weights @ np.abs(data[core.index, 0])
    >>> bool(abs(estimate / np.abs(data[:, 0]).sum() - 1) < 0.02)
    True
    """
    name, vector = split_weights(weights)
    settings = Settings(
        p=p,
        size=size,
        eps=eps,
        method=method or "",
        columns=None if columns is None else names(columns),
        exclude=names(exclude),
        categorical=names(categorical),
        numeric=names(numeric),
        carry=names(carry),
        where=where,
        weights=name,
        leaf_rows=leaf_rows,
        seed=seed,
        for_=reading.pop("for", for_),
        k=k,
        scale=scale,
    )
    runtime = Runtime.of(workers=workers, memory=memory, progress=progress, scheduler=scheduler)
    return build_coreset(open_source(data, ReadOptions.of(reading), vector), settings, runtime)


def split_weights(weights: Any) -> tuple[str | None, Any]:
    """Return the column that holds the weights, and the vector to make it from, if any."""
    return (weights, None) if isinstance(weights, str | None) else (WEIGHT, weights)
