"""The costs that a scheduled job pays again and again."""

import time

import numpy as np

import streamcore
from bench import tables
from bench.harness import Bench, Timing, command, python
from bench.page import table


def run(bench: Bench) -> str:
    """Return the section."""
    large, small = bench.pick((20_000_000, 1_000_000), (2_000_000, 100_000))
    for name, count in (("large", large), ("small", small)):
        tables.write_zarr(bench.scratch / "t.zarr", count)
        bench.time(command(f"build t.zarr --store {name}"), repeats=1)
    tables.write_zarr(bench.scratch / "new.zarr", 100_000, chunk=100_000, seed=7)
    appends = (command(f"append {name} new.zarr") for name in ("large", "small"))

    def take_out() -> None:
        for name in ("large", "small"):
            store = streamcore.Store.open(bench.scratch / name)
            if len(batches := store.info().batches) > 1:
                store.drop(batches[-1].name)

    rows = [
        _row(
            f"append 100,000 rows to {large:,}",
            f"to {small:,}",
            *bench.time(*appends, before=take_out),
        )
    ]
    imports = python("import numpy, scipy.linalg, pyarrow.parquet")
    fit = command("fit large --target x20")
    rows.append(
        _row(
            "`fit` on a store",
            "importing NumPy, SciPy and Parquet",
            *bench.time(fit, imports, repeats=5),
        )
    )
    starts = command("--help"), python("import streamcore"), python("import numpy")
    helped, imported, numpy = bench.time(*starts, repeats=7)
    rows += [
        _row("`--help`", "`import numpy`", helped, numpy),
        _row("`import streamcore`", "`import numpy`", imported, numpy),
    ]
    many, ratio = _many_appends(bench)
    return (
        "Whole processes on Student rows, but for the last line, which is inside one process.\n\n"
        + table(["what", "time", "beside", "time", "ratio"], [*rows, many])
        + f"\n{ratio}\n"
    )


def _row(what: str, beside: str, ours: Timing, other: Timing) -> list[object]:
    return [what, ours, beside, other, f"{ours.seconds / other.seconds:.2f}"]


def _many_appends(bench: Bench) -> tuple[list[object], str]:
    count, seconds = bench.pick(1000, 60), []
    values = tables.student(200 * count, features=4)
    store = streamcore.Store.create(bench.scratch / "many", size=500)
    for number, part in enumerate(np.split(values, count)):
        np.save(path := bench.scratch / f"{number}.npy", part)
        began = time.perf_counter()
        store.append(path)
        seconds.append(time.perf_counter() - began)
    late, early = Timing(seconds[-9:]), Timing(seconds[45:54])
    appended, built = (
        streamcore.verify(c).distortion for c in (store, streamcore.coreset(values, size=500))
    )
    return _row(f"append {count:,}, of 200 x 5 at size 500", "append 50", late, early), (
        f"After those appends the measured distortion is {appended:.2%}, which is "
        f"{appended / built:.2f} times the {built:.2%} of one build of the same rows."
    )
