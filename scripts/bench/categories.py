"""Text columns and fixed effects, beside quantreg's sparse method, fixest and pyfixest."""

import json
import shutil
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import streamcore
from bench import tables
from bench.harness import Bench, Timing, command, in_process
from bench.page import table

_RELEASE = "16460e5"
_TEXT = """\
*Flights* are the 327,346 departures from New York. *Many flights* are {copies} noisy copies,
with two numbers and five text columns, which make 152 coefficients. A *panel* has five numbers and
a column of units. Fits of tables in memory are timed inside each process. The time of `sfn` leaves
out making its model matrix, and fixest absorbs the five text columns on all cores.

{peers}
Exact medians of a panel of {rows:,} rows in memory:

{levels}
Whole processes, from Parquet:

{processes}
Least squares of the flights, with `tailnum` and `dest` absorbed and errors clustered by `tailnum`:
the slopes differ from pyfixest's by {slopes:.0e}, and the errors by {errors:.2%}.
"""


def run(bench: Bench) -> str:
    """Return the section."""
    warnings.simplefilter("ignore")
    copies, rows = bench.pick((10, 2_000_000), (1, 200_000))
    flights, many = tables.flights_table(), tables.many_flights(copies)
    slopes, errors = _beside_pyfixest(flights)
    return _TEXT.format(
        copies=copies,
        peers=_beside_r(bench, flights, many),
        rows=rows,
        levels=_by_levels(rows),
        processes=_processes(bench, many),
        slopes=slopes,
        errors=errors,
    )


def _beside_r(bench: Bench, flights: pd.DataFrame, many: pd.DataFrame) -> str:
    numbers, texts, rows = "arr_delay ~ dep_delay + air_time", " + ".join(tables.FLIGHT_TEXTS), []
    absorbing = {"features": ["dep_delay", "air_time"], "absorb": "tailnum", "quantile": 0.5}
    median = {"quantile": 0.5, "exact": True}
    for title, frame, options, peer, formula in (
        ("exact median of many flights", many, median, "sfn", f"{numbers} + {texts}"),
        ("least squares of many flights", many, {"p": 2}, "fixest", f"{numbers} | {texts}"),
        ("flights, `tailnum` absorbed", flights, absorbing, "sfn", f"{numbers} + tailnum"),
    ):
        fit = partial(streamcore.fit, frame, "arr_delay", **options)
        loss, (ours,) = fit().loss, in_process(fit, repeats=3)
        frame.to_csv(bench.scratch / "t.csv", index=False)
        if not (found := _r(peer, bench.scratch / "t.csv", formula)):
            rows.append([title, ours, peer, "absent", "", ""])
            continue
        theirs = Timing([seconds for seconds, _ in found])
        ratio, excess = theirs.seconds / ours.seconds, found[0][1] / loss - 1
        rows.append([title, ours, peer, theirs, f"{ratio:.1f}", f"{excess:+.0e}"])
    return table(
        ["job", "streamcore", "peer", "time", "peer / streamcore", "its excess loss"], rows
    )


def _r(peer: str, path: Path, formula: str) -> list[tuple[float, ...]]:
    if not shutil.which("Rscript"):
        return []
    line = ["Rscript", Path(__file__).with_name("levels.R"), peer, path, formula]
    output = subprocess.run(line, capture_output=True, text=True).stdout
    return [tuple(map(float, line.split())) for line in output.splitlines()]


def _by_levels(count: int) -> str:
    rows = []
    for title, fewest, options in (
        ("coefficients", 20, {"categorical": "unit", "exact": True}),
        ("coefficients", 199, {"categorical": "unit", "exact": True}),
        ("absorbed", count // 1000, {"absorb": "unit"}),
        ("absorbed", count // 100, {"absorb": "unit"}),
    ):
        frames = (tables.panel(count, levels) for levels in (fewest, 10 * fewest))
        fits = (partial(streamcore.fit, frame, "y", quantile=0.5, **options) for frame in frames)
        few, many = in_process(*fits, repeats=3)
        rows.append([title, f"{fewest:,}", few, many, f"{many.seconds / few.seconds:.2f}"])
    return table(["units are", "levels", "time", "with ten times the levels", "ratio"], rows)


def _processes(bench: Bench, many: pd.DataFrame) -> str:
    folder, count = bench.scratch, bench.pick(20_000_000, 1_000_000)
    many.to_parquet(folder / "t.parquet")
    builds = [command("build t.parquet --store s")]
    archive = ["git", "-C", Path(__file__).parents[2], "archive", _RELEASE, "streamcore"]
    if files := subprocess.run(archive, capture_output=True).stdout:
        (folder / "release").mkdir()
        subprocess.run(["tar", "-x", "-C", folder / "release"], input=files, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder / "release"], check=True)
        builds.append(["env", "PYTHONPATH=release", *builds[0]])
    fresh = partial(shutil.rmtree, folder / "s", ignore_errors=True)
    build, *before = bench.time(*builds, before=fresh)
    note = "".join(
        f"0.1.0 takes {t}, {t.seconds / build.seconds:.1f} times as long" for t in before
    )
    rows: list[list[Any]] = [["build of many flights", build, build.megabytes, note]]
    for levels in (count // 100, count // 20):
        tables.panel(count, levels).to_parquet(folder / "t.parquet")
        (fit,) = bench.time(command("fit t.parquet --target y --absorb unit --json"), repeats=1)
        (found,) = json.loads(fit.output)["fits"]
        error = max(abs(slope - 1) for slope in found["coefficients"].values())
        title = f"exact median of a panel of {count:,} rows, {levels:,} units absorbed"
        note = f"gap {found['gap']:.0e}; slopes within {error:.4f} of the true 1"
        rows.append([title, fit, fit.megabytes, note])
    return table(["job", "time", "memory", ""], rows)


def _beside_pyfixest(flights: pd.DataFrame) -> tuple[float, float]:
    import pyfixest

    theirs = pyfixest.feols(
        "arr_delay ~ dep_delay + air_time | tailnum + dest",
        flights,
        vcov={"CRV1": "tailnum"},
        fixef_tol=1e-9,
    )
    options = {"absorb": ["tailnum", "dest"], "cluster": "tailnum"}
    ours = streamcore.fit(
        flights, "arr_delay", ["dep_delay", "air_time"], p=2, **options
    ).to_pandas()
    pairs = ((ours.coefficient, theirs.coef()), (ours.standard_error, theirs.se()))
    slopes, errors = (np.abs(own / other - 1).max() for own, other in pairs)
    return slopes, errors
