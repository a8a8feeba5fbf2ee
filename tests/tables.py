"""Tables, files and independent answers that many tests share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import zarr
from scipy import sparse
from scipy.optimize import linprog

IGNORE_WARNINGS = "ignore::streamcore.errors.StreamcoreWarning"


def matrix(rows=3000, columns=4, seed=0):
    """Heavy-tailed features, and in the last column a noisy linear target."""
    rng = np.random.default_rng(seed)
    features = rng.standard_t(4, (rows, columns - 1))
    return np.column_stack([features, features @ np.arange(1, columns) + rng.standard_t(3, rows)])


def as_table(values):
    return pa.table({f"x{j}": column for j, column in enumerate(values.T)})


def sales(rows=3000, seed=0, shops=("north", "south", "west")):
    """A table with a column of each kind."""
    rng = np.random.default_rng(seed)
    shop, area = rng.integers(len(shops), size=rows), rng.uniform(20, 200, rows).round(2)
    rooms, garden = rng.integers(1, 7, rows), rng.random(rows) < 0.3
    price = 50 + 2 * area + 5 * rooms + 20 * garden + 10 * shop + rng.standard_t(3, rows)
    return pa.table(
        {
            "area": area,
            "rooms": rooms.astype(np.int32),
            "garden": garden,
            "shop": np.array(shops)[shop],
            "price": price.round(3),
        }
    )


def parquet(path, table, **options):
    Path(path).parent.mkdir(exist_ok=True)
    pq.write_table(as_table(table) if isinstance(table, np.ndarray) else table, path, **options)
    return path


def zarr_array(path, values, chunks=(500, 100), **options):
    zarr.create_array(path, data=values, chunks=chunks, overwrite=True, **options)
    return path


def contents(folder):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def pinball(residuals, tau, weights=1.0):
    return float(np.sum(weights * residuals * (tau - (residuals < 0))))


def highs_loss(features, target, tau=0.5, weights=None):
    """The least quantile loss with an intercept, from the dual linear programme."""
    weights = np.ones(len(target)) if weights is None else weights
    design = sparse.hstack(
        [sparse.csr_array(np.ones((len(target), 1))), sparse.csr_array(features)]
    ).T
    bounds = np.column_stack([(tau - 1) * weights, tau * weights])
    return -linprog(-target, A_eq=design, b_eq=np.zeros(design.shape[0]), bounds=bounds).fun


def panel(rows=2000, levels=(40,), seed=0, noise=1.0):
    """Two numbers whose slopes are 1 and 2, and text columns f0, f1... that have effects."""
    rng = np.random.default_rng(seed)
    codes = [(count * rng.random(rows) ** 1.5).astype(int) for count in levels]
    effects = sum(rng.normal(size=n)[own] for n, own in zip(levels, codes, strict=True))
    a, b = rng.normal(size=(2, rows)) + effects / 2
    texts = {f"f{j}": [f"L{code:04d}" for code in own] for j, own in enumerate(codes)}
    y = a + 2 * b + effects + noise * rng.standard_t(4, rows)
    return pd.DataFrame({"a": a, "b": b, **texts, "y": y})


def with_dummies(frame, target="y"):
    """The features as a sparse array, with a dummy for every level."""
    parts = [
        sparse.csr_array(column.to_numpy(float)[:, None])
        if pd.api.types.is_numeric_dtype(column)
        else sparse.csr_array((np.ones(len(frame)), (range(len(frame)), pd.factorize(column)[0])))
        for _, column in frame.drop(columns=target).items()
    ]
    return sparse.hstack(parts, "csr")
