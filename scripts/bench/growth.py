"""What ten times as much costs."""

import json
import shutil
from functools import partial

import psutil

from bench import tables
from bench.harness import Bench, command
from bench.page import table

_MEDIAN = "--target x20 --quantile 0.5 --exact --json"


def run(bench: Bench) -> str:
    """Return the section on rows, columns, size and batches."""
    count, folder = bench.pick(1_000_000, 100_000), bench.scratch
    tables.write_zarr(folder / "base.zarr", count)
    tables.write_zarr(folder / "long.zarr", 10 * count)
    tables.write_zarr(folder / "wide.zarr", count, features=209, chunk=25_000)
    for number in range(10):
        tables.write_zarr(
            folder / f"{number}.zarr", count // 10, chunk=count // 10, seed=number + 1
        )
    builds = {
        f"{count:,} rows, 21 columns, size 4,200, one batch": "base.zarr",
        "ten times the rows": "long.zarr",
        "ten times the columns, at their default size": "wide.zarr",
        "ten times the size": "base.zarr --size 42000",
        "ten times the batches, of the same rows in all": " ".join(f"{n}.zarr" for n in range(10)),
    }
    commands = (command(f"build {sources} --store s") for sources in builds.values())
    timings = bench.time(*commands, repeats=1, before=partial(shutil.rmtree, folder / "s", True))
    rows = [
        [name, timing, f"{timing.seconds / timings[0].seconds:.1f}", timing.megabytes]
        for name, timing in zip(builds, timings, strict=True)
    ]
    head = ["table", "time", "over the first", "memory"]
    return f"Whole builds from Zarr.\n\n{table(head, rows)}"


def beyond_memory(bench: Bench) -> str:
    """Return the section on a table that the machine cannot hold."""
    most, folder, rows, found = bench.pick(160_000_000, 4_000_000), bench.scratch, [], []
    if (free := shutil.disk_usage(folder).free) < 200 * most:
        return f"Not run: it needs {200 * most / 1e9:.0f} GB of disk, and has {free / 1e9:.0f}."
    for count in (most // 10, most):
        tables.write_zarr(folder / "t.zarr", count)
        lines = "build t.zarr --store s", f"fit s {_MEDIAN}"
        build, fit = bench.time(*map(command, lines), repeats=1)
        result = json.loads(fit.output)["fits"][0]
        rows.append(
            [
                f"{count:,}",
                build,
                build.megabytes,
                fit,
                fit.megabytes,
                result["passes"],
                f"{result['gap']:.0e}",
            ]
        )
        found.append((build, fit))
        for name in ("s", "t.zarr"):
            shutil.rmtree(folder / name)
    steps = list(zip(*found, strict=True))
    rows.append(
        [
            "ratio",
            *(f"{r:.2f}" for a, b in steps for r in (b.seconds / a.seconds, b.peak / a.peak)),
            "",
            "",
        ]
    )
    head = ["rows", "build", "memory", "exact median fit", "memory", "passes", "gap"]
    size, memory = most * 21 * 8 / 2**30, psutil.virtual_memory().total / 2**30
    return (
        f"Student rows in Zarr. The larger table is {size:.0f} GiB; memory is {memory:.0f}. "
        f"So each pass reads it from\nthe disk, and the smaller one from the page cache.\n\n"
        + table(head, rows)
    )
