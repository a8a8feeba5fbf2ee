"""How often an exact fit reads its rows, by their source and order."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pyarrow as pa
from pyarrow import csv
from scipy.special import ndtri

import streamcore
from bench.harness import Bench
from bench.page import table
from bench.tables import CHUNK

_ORDERS = ("shuffled", "sorted by the target", "sorted by a feature", "drifting")
_SLOPES = np.random.default_rng(1).standard_normal(20)
_TEXT = """\
Rows read over rows, for the median of 20 Gaussian features and noise. The Dask array and the stream
make chunks of {chunk:,} rows as they are read. In the drifting table the intercept and one slope
rise by three times the noise.

{table}"""


def run(bench: Bench) -> str:
    """Return the section."""
    few, many = bench.pick((5_000_000, 160_000_000), (500_000, 2_000_000))
    kinds = [("CSV", few), ("stream", few), ("Dask", few), ("Dask", many)]
    cases = {f"{kind}, {count:,} rows": (kind, count) for kind, count in kinds}
    rows, orders = [], bench.chosen(_ORDERS)
    for case in bench.chosen(cases):
        rows.append([case])
        kind, count = cases[case]
        for order in orders:
            fit = streamcore.fit(_source(bench, kind, order, count), "x20", quantile=0.5)
            rows[-1].append(f"{fit.rows_read / count:.2f}" + ", not exact" * (not fit.exact))
            print(order, rows[-1], flush=True)
    return _TEXT.format(chunk=CHUNK, table=table(["source", *orders], rows))


def _source(bench: Bench, kind: str, order: str, count: int) -> Any:
    make, chunks = partial(_chunk, order, count), count // CHUNK
    if kind == "Dask":
        return da.map_blocks(make, chunks=((CHUNK,) * chunks, (21,)), meta=np.empty((0, 0)))
    stream = (make((number, 0)) for number in range(chunks))
    if kind == "stream":
        return stream
    names = [f"x{j}" for j in range(21)]
    schema = pa.schema(dict.fromkeys(names, pa.float64()))
    with csv.CSVWriter(path := bench.scratch / "t.csv", schema) as writer:
        for rows in stream:
            writer.write_table(pa.table(list(rows.round(6).T), names))
    return path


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
