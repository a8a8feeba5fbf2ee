"""A job that keeps an exact fit current as daily files arrive."""

import json
import warnings
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import streamcore
from bench import tables
from bench.harness import Bench, command
from bench.page import table

_JOB = """store = "{name}.store"
sources = ["in/*.parquet"]
[build]
{build}
[[fit]]
target = "{target}"
quantile = {quantiles}
exact = true
track = {track}
out = "{name}.json"
"""
_FLIGHT_COLUMNS = ["dep_delay", "distance", "air_time", "hour", "origin", "arr_delay"]
_COMPARED = 5


def run(bench: Bench) -> str:
    """Return the section."""
    days, rows = bench.pick((60, tables.CHUNK), (12, 50_000))
    copies = bench.pick(30, 3)
    return (
        f"`streamcore run` after each of {days} Parquet files of {rows:,} Student rows, with exact "
        f"fits at 0.5 and 0.9. Early and late are the medians of runs 2 to 6 and of the last five. "
        "Each is a whole process, which scores, appends and fits. The state is that of one "
        "quantile.\n\n"
        + table(
            ["job", "early", "late", "ratio", "old rows read", "state over sources"],
            _steady(bench, days, rows),
        )
        + f"\nThe flights day by day, each day repeated {copies} times with noise, and 7 "
        "coefficients. Old rows are over reading all history once a day. The largest deviation is "
        "that of the worst storm, and the limit is 8.\n\n"
        + table(
            [
                "quantile",
                "old rows read",
                "days that read any",
                "state over sources",
                "largest deviation",
            ],
            [_flights(bench, copies, tau) for tau in (0.5, 0.9)],
        )
    )


def _steady(bench: Bench, days: int, rows: int) -> list[list[object]]:
    """The untracked job runs only on the days that are compared, and the day before each run."""
    folder, names = bench.scratch, {"tracked": "true", "untracked": "false"}
    (folder / "in").mkdir()
    for name, track in names.items():
        given = {"build": "", "target": "x20", "quantiles": [0.5, 0.9], "track": track}
        (folder / f"{name}.toml").write_text(_JOB.format(name=name, **given))
    seconds: dict[str, list[float]] = {name: [] for name in names}
    old, history = dict.fromkeys(names, 0), dict.fromkeys(names, 0)
    for day in range(days):
        columns = np.ascontiguousarray(tables.student(rows, seed=day).T)
        block = pa.table({f"x{j}": column for j, column in enumerate(columns)})
        pq.write_table(block, folder / f"in/{day:03d}.parquet")
        for name in names:
            if name == "tracked" or not _COMPARED < day < days - _COMPARED - 1:
                (timing,) = bench.time(command(f"run {name}.toml --json"), repeats=1)
                done = json.loads(timing.output)
                assert done["fits"][f"{name}.json"]["exact"]
                seconds[name].append(timing.seconds)
                old[name] += done["fits"][f"{name}.json"]["rows_read"] - done["appended_rows"]
                history[name] += done["rows"] - done["appended_rows"]
    found = []
    for name, own in seconds.items():
        early, late = median(own[1 : _COMPARED + 1]), median(own[-_COMPARED:])
        state = f"{_state_share(folder, name) / 2:.1%}" if name == "tracked" else ""
        share = f"{old[name] / history[name]:.1%}"
        found.append([name, f"{early:.3g} s", f"{late:.3g} s", f"{late / early:.2f}", share, state])
    return found


def _flights(bench: Bench, copies: int, tau: float) -> list[object]:
    folder, generator = bench.scratch / f"flights-{tau}", np.random.default_rng(0)
    (folder / "in").mkdir(parents=True)
    # The coreset plays no part in these figures, so it is made cheaply.
    build = 'size = 500\nmethod = "uniform"'
    given = {"build": build, "target": "arr_delay", "quantiles": tau, "track": "true"}
    (folder / "job.toml").write_text(_JOB.format(name="job", **given))
    old, history, deviations = [], 0, [0.0]
    for number, day in enumerate(tables.flights_by_day()[: bench.pick(None, 40)]):
        rows = pd.concat([day[_FLIGHT_COLUMNS]] * copies, ignore_index=True)
        rows["dep_delay"] += generator.normal(0, 1, len(rows))
        rows["arr_delay"] += generator.normal(0, 3, len(rows))
        rows.to_parquet(folder / f"in/{number:03d}.parquet")
        with warnings.catch_warnings():
            warnings.simplefilter("error", streamcore.StreamcoreWarning)
            done = streamcore.run(folder / "job.toml")
        assert done.fits["job.json"]["exact"]
        old.append(done.fits["job.json"]["rows_read"] - len(rows))
        history += done.rows
        deviations += [score["deviation"] or 0 for score in done.scores]
    return [
        tau,
        f"{sum(old) / history:.1%}",
        f"{np.count_nonzero(old)} of {len(old)}",
        f"{_state_share(folder, 'job'):.1%}",
        f"{max(deviations):.1f}",
    ]


def _state_share(folder: Path, name: str) -> float:
    """Count every file that tracking has added to a store."""
    store = folder / f"{name}.store"
    files = [*store.glob("objects/*.packed"), *store.glob("tracked/fit-*")]
    sources = sum(path.stat().st_size for path in folder.glob("in/*"))
    return sum(path.stat().st_size for path in files) / sources
