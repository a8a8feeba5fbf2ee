"""Wide tables, and peaks beside the limit that --memory sets."""

import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bench import tables
from bench.harness import Bench, command, python
from bench.page import table

_LIMITS = (400, 700, 1500)
_REFUSAL = "and the limit is"


def wide(bench: Bench) -> str:
    """Return the section on 201 columns."""
    count = bench.pick(1_000_000, 200_000)
    tables.write_zarr(bench.scratch / "t.zarr", count, features=200, chunk=50_000)
    read, build = bench.time(
        python("import dask.array as da; da.from_zarr('t.zarr').sum().compute()"),
        command("build t.zarr --store s"),
        before=partial(shutil.rmtree, bench.scratch / "s", ignore_errors=True),
    )
    share = _bytes(bench.scratch / "s") / _bytes(bench.scratch / "t.zarr")
    head = ["build", "memory", "Dask `from_zarr().sum()`", "build / read", "store / source"]
    row = [build, build.megabytes, read, f"{build.seconds / read.seconds:.2f}", f"{share:.1%}"]
    return f"Whole processes, on {count:,} Student rows of 201 columns in Zarr.\n\n" + table(
        head, [row]
    )


def limits(bench: Bench) -> str:
    """Return the section on the most levels and columns."""
    folder, (count, levels, width) = (
        bench.scratch,
        bench.pick((10**6, 1999, 4998), (10**5, 300, 300)),
    )
    frame = tables.panel(count, levels, 3)
    frame.assign(unit="u" + frame.unit.astype(str)).to_parquet(folder / "t.parquet")
    tables.write_zarr(folder / "t.zarr", 6 * width, width, 2 * width)
    jobs = {
        f"build, {count:,} rows with text of {levels:,} levels": "build t.parquet --store s",
        "its median on the coreset": "fit s --target y",
        "its exact median": "fit s --target y --exact",
        "its least squares": "fit s --target y --p 2",
        f"build, {6 * width:,} rows of {width + 1:,} numbers": "build t.zarr --store w",
        "their least squares": f"fit w --target x{width} --p 2",
    }
    timings = bench.time(*map(command, jobs.values()), repeats=1)
    rows = [[job, timing, timing.megabytes] for job, timing in zip(jobs, timings, strict=True)]
    return "Whole processes.\n\n" + table(["job", "time", "memory"], rows)


def grid(bench: Bench) -> str:
    """Return the section on --memory."""
    rows, worst = [], 0.0
    for title, line in _cases(bench):
        timings = bench.time(
            *(command(f"{line} --memory {limit}MB") for limit in _LIMITS),
            repeats=1,
            before=partial(shutil.rmtree, bench.scratch / "s", ignore_errors=True),
            refusal=_REFUSAL,
        )
        shares = [timing.peak / 1e6 / limit for timing, limit in zip(timings, _LIMITS, strict=True)]
        notes = [", refused" * (_REFUSAL in timing.output) for timing in timings]
        rows.append([title, *(f"{s:.2f}{note}" for s, note in zip(shares, notes, strict=True))])
        worst = max(worst, *shares)
        print(rows[-1], flush=True)
    return (
        "Each cell is a process's peak over the limit that it was given.\n\n"
        + table(["job", *(f"{limit:,} MB" for limit in _LIMITS)], rows)
        + f"\nThe highest is {worst:.2f}.\n"
    )


def _cases(bench: Bench) -> Iterator[tuple[str, str]]:
    """Write each table, and yield the titles and commands of the jobs on it."""
    folder, cells = bench.scratch, bench.pick(60_000_000, 6_000_000)
    for features in (20, 100, 500):
        tables.write_zarr(folder / "t.zarr", cells // features, features, 1_000_000 // features)
        yield f"build, {features + 1} columns, Zarr", "build t.zarr --store s"
        yield "exact median of the same", f"fit t.zarr --target x{features} --exact"
    frame = tables.panel(cells // 600, 10, 300)
    frame.to_parquet(folder / "t.parquet")
    frame.to_csv(folder / "t.csv", index=False, float_format="%.5g")
    yield "build, 302 columns, Parquet", "build t.parquet --store s"
    yield "build, 302 columns, CSV", "build t.csv --store s"
    for levels in (50, 300, 1000):
        frame = tables.panel(cells // 30, levels, 3)
        frame = frame.assign(unit="u" + frame.unit.astype(str))
        frame.to_parquet(folder / "t.parquet")
        yield f"build, {levels:,} levels, Parquet", "build t.parquet --store s"
        yield "exact median of the same", "fit t.parquet --target y --exact"
    yield "the same with standard errors", "fit t.parquet --target y --exact --standard-errors"
    frame.to_csv(
        folder / "t.csv.gz", index=False, compression={"method": "gzip", "compresslevel": 1}
    )
    yield "least squares of the same, CSV in gzip", "fit t.csv.gz --target y --p 2"
    for levels in (cells // 3000, cells // 200):
        tables.panel(cells // 20, levels).to_parquet(folder / "t.parquet")
        yield f"{levels:,} absorbed levels", "fit t.parquet --target y --absorb unit --cluster unit"
    tables.write_zarr(folder / "t.zarr", cells // 200, 5)
    for count in (99, 999):
        quantiles = ",".join(str(j / (count + 1)) for j in range(1, count + 1))
        yield f"{count} exact quantiles", f"fit t.zarr --target x5 --exact --quantile {quantiles}"
    line = "fit t.zarr --target x5 --non-crossing --quantile"
    yield "999 quantiles that must not cross", f"{line} {quantiles} --no-exact"
    yield (
        "19 that must not cross, exact",
        f"{line} {','.join(quantiles.split(',')[49::50])} --exact",
    )


def _bytes(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
