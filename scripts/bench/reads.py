"""How often an exact fit reads its rows, by their order."""

from functools import partial

import dask.array as da
import numpy as np
from scipy.special import ndtri

import streamcore
from bench.harness import Bench
from bench.page import table
from bench.tables import CHUNK

_ORDERS = ("shuffled", "sorted by the target", "sorted by a feature", "drifting")
_SLOPES = np.random.default_rng(1).standard_normal(20)
_TEXT = """\
Rows read over rows, for the median of 20 Gaussian features and noise, in chunks of {chunk:,} rows
that are made as they are read. In the drifting table the intercept and one slope rise by three
times the noise.

{table}"""


def run(bench: Bench) -> str:
    """Return the section."""
    rows = []
    for count in bench.pick((5_000_000, 160_000_000), (2_000_000,)):
        rows.append([f"{count:,}"])
        for order in _ORDERS:
            chunks = (CHUNK,) * (count // CHUNK), (21,)
            data = da.map_blocks(
                partial(_chunk, order, count), chunks=chunks, meta=np.empty((0, 0))
            )
            fit = streamcore.fit(data, "x20", quantile=0.5)
            rows[-1].append(f"{fit.rows_read / count:.2f}" + ", not exact" * (not fit.exact))
            print(order, rows[-1], flush=True)
    return _TEXT.format(chunk=CHUNK, table=table(["rows", *_ORDERS], rows))


def _chunk(order: str, count: int, block_id: tuple[int, int] = (0, 0)) -> np.ndarray:
    """Sorted rows are drawn given their sorted column, which is a grid of normal quantiles."""
    generator = np.random.default_rng(block_id[0])
    rows = generator.standard_normal((CHUNK, 21), np.float32).astype(float)
    ranks = (block_id[0] * CHUNK + np.arange(CHUNK) + 0.5) / count
    if order == "sorted by a feature":
        rows[:, 0] = ndtri(ranks)
    elif order == "sorted by the target":
        unit = np.append(_SLOPES, 1) / np.hypot(np.linalg.norm(_SLOPES), 1)
        rows += np.outer(ndtri(ranks) - rows @ unit, unit)
    elif order == "drifting":
        rows[:, 20] += 3 * ranks * (1 + rows[:, 0])
    rows[:, 20] += rows[:, :20] @ _SLOPES
    return rows
