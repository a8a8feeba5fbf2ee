"""A build beside a bare read of the same file."""

import shutil
from functools import partial

from bench import tables
from bench.harness import Bench, command, python
from bench.page import table

_READS = {
    "zarr": {
        "Dask `from_zarr().sum()`": "import dask.array as da\n"
        "da.from_zarr('t.zarr').sum().compute()"
    },
    "parquet": {
        "Arrow `iter_batches`": tables.ARROW_READ,
        "Dask `read_parquet().sum()`": "import dask.dataframe as dd\n"
        "dd.read_parquet('t.parquet').sum().compute()",
    },
    "csv": {"Arrow `open_csv`": "from pyarrow import csv\nfor _ in csv.open_csv('t.csv'): pass"},
}
_TEXT = """\
Whole processes, on Student rows with each format's default compression, from the page cache.
Arrow's readers decode on all cores and do nothing with the values.

{table}
From Zarr, one worker takes {alone}, which is {speedup:.2f} times as long as all of them. A tenth of
the rows takes {tenth}, so ten times the rows is {growth:.1f} times the time.
"""


def run(bench: Bench) -> str:
    """Return the section."""
    many, few = bench.pick((20_000_000, 5_000_000), (2_000_000, 500_000))
    fresh, rows = partial(shutil.rmtree, bench.scratch / "s", ignore_errors=True), []
    writers = {"zarr": tables.write_zarr, "parquet": tables.write_parquet, "csv": tables.write_csv}
    tables.write_zarr(bench.scratch / "tenth.zarr", many // 10)
    for kind, write in writers.items():
        path, count = bench.scratch / f"t.{kind}", few if kind == "csv" else many
        write(path, count)
        size = sum(file.stat().st_size for file in (path, *path.rglob("*")))
        lines = [path.name, *["t.zarr --workers 1", "tenth.zarr"] * (kind == "zarr")]
        builds = (command(f"build {line} --store s") for line in lines)
        reads = map(python, _READS[kind].values())
        timings = bench.time(*reads, *builds, before=fresh)
        build, *others = timings[-len(lines) :]
        if others:
            alone, tenth = others
            speedup, growth = alone.seconds / build.seconds, build.seconds / tenth.seconds
        for reader, read in zip(_READS[kind], timings, strict=False):
            shape = f"{kind}, {count:,} rows, {size / 1e9:.1f} GB"
            ratio = f"{build.seconds / read.seconds:.2f}"
            rows.append([shape, build, build.megabytes, reader, read, ratio])
        (shutil.rmtree if path.is_dir() else type(path).unlink)(path)
    head = ["table", "build", "memory", "bare read", "time", "build / read"]
    return _TEXT.format(
        table=table(head, rows),
        alone=alone,
        speedup=speedup,
        tenth=tenth,
        growth=growth,
    )
