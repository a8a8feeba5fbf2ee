"""Exact fits as users ask for them, each beside a bare read of its table."""

import json
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import streamcore
from bench import tables
from bench.harness import Bench, command, in_process, python
from bench.page import table

_NUMBERS, _DELAYS = "--target x20", f"--formula '{tables.DELAY_FORMULA}'"
_FROM_FILES = {
    "Parquet, median": ("t.parquet", f"{_NUMBERS} --quantile 0.5"),
    "Parquet, lasso": ("t.parquet", f"{_NUMBERS} --quantile 0.5 --lasso 5000"),
    "Parquet, p = 1.5": ("t.parquet", f"{_NUMBERS} --p 1.5"),
    "delays, three quantiles": ("days", f"{_DELAYS} --quantile 0.1,0.5,0.9"),
    "delays, standard errors": ("days", f"{_DELAYS} --quantile 0.5 --standard-errors"),
    "small CSV": ("t.csv", "--target y"),
}
_IN_MEMORY = {
    "shops, plain": {"target": "y", "quantile": 0.5},
    "shops, uneven weights": {"target": "y", "quantile": 0.5, "weights": "weight"},
    "shops, mostly zero": {"target": "excess", "quantile": [0.5, 0.75]},
}
_READS = {
    "t.parquet": tables.ARROW_READ,
    "days": "import glob, pyarrow.parquet as pq\n"
    "for path in glob.glob('days/*'): pq.ParquetFile(path).read()",
    "t.csv": "from pyarrow import csv\ncsv.read_csv('t.csv')",
}
_FILES_TEXT = """\
Whole processes, from the page cache. Arrow decodes every column on all cores, and does nothing with
the values. *Parquet* is {count:,} Student rows. The *delays* are the flights with their weather,
{copies} noisy copies in a Parquet file a day, and a formula of 36 coefficients with a spline, text
and gaps. The *small CSV* has 2,000 rows. *Compiling* is the extra time of a first run, with an
empty cache of kernels.

{table}
"""
_MEMORY_TEXT = """\
Calls in one process, on a pandas frame of {count:,} rows with three numbers and 30 shops. The bare
read sums the columns of a plain median. The logarithms of the uneven weights have a standard
deviation of 3. The other target is 70% zeros, and is fitted at 0.5 and 0.75.

{table}"""


def run(bench: Bench) -> str:
    """Return the section."""
    jobs, text = bench.chosen([*_FROM_FILES, *_IN_MEMORY]), ""
    count, copies, shops = bench.pick((20_000_000, 30, 3_000_000), (1_000_000, 2, 50_000))
    if rows := list(_from_files(bench, jobs, count, copies)):
        head = ["job", "time", "Arrow's read", "fit / read", "memory", "reads", "compiling"]
        text += _FILES_TEXT.format(count=count, copies=copies, table=table(head, rows))
    if rows := list(_in_memory(bench, jobs, shops)):
        head = ["job", "time", "bare read", "fit / read", "reads"]
        text += _MEMORY_TEXT.format(count=shops, table=table(head, rows))
    return text


def _from_files(bench: Bench, jobs: list[str], count: int, copies: int) -> Iterator[list[object]]:
    writers = {
        "t.parquet": partial(tables.write_parquet, rows=count),
        "days": partial(tables.write_delays, copies=copies),
        "t.csv": lambda path: tables.shops(2000, 5).to_csv(path, index=False),
    }
    for number, job in enumerate(job for job in jobs if job in _FROM_FILES):
        source, options = _FROM_FILES[job]
        if not (bench.scratch / source).exists():
            writers[source](bench.scratch / source)
        cache = f"NUMBA_CACHE_DIR={bench.scratch / f'kernels-{number}'}"
        line = ["env", cache, *command(f"fit {source} {options} --json")]
        (first,) = bench.time(line, repeats=1)
        fit, read = bench.time(line, python(_READS[source]), repeats=5 if first.seconds < 15 else 1)
        ratio, extra = fit.seconds / read.seconds, first.seconds - fit.seconds
        reads = _reads(json.loads(fit.output))
        yield [job, fit, read, f"{ratio:.2f}", fit.megabytes, reads, f"{extra:.1f} s"]


def _in_memory(bench: Bench, jobs: list[str], count: int) -> Iterator[list[object]]:
    if not (jobs := [job for job in jobs if job in _IN_MEMORY]):
        return
    frame = tables.shops(count, 30)
    frame["weight"] = np.exp(3 * np.random.default_rng(1).standard_normal(count))
    frame["excess"] = np.maximum(frame.y - np.quantile(frame.y, 0.7), 0)
    for job in jobs:
        call = partial(streamcore.fit, frame, features=["a", "b", "c", "shop"], **_IN_MEMORY[job])
        reads = _reads(call().to_dict())
        fit, read = in_process(call, partial(_sum_columns, frame), repeats=bench.pick(3, 1))
        yield [job, fit, read, f"{fit.seconds / read.seconds:.0f}", reads]


def _sum_columns(frame: pd.DataFrame) -> list[float]:
    return [frame[name].to_numpy().sum() for name in "abcy"] + [frame.shop.array.codes.sum()]


def _reads(result: dict) -> str:
    is_exact = all(fit["exact"] for fit in result["fits"])
    reads = result["rows_read"] / (result["rows"] + result["skipped_rows"])
    return f"{reads:.2f}" + ", not exact" * (not is_exact)
