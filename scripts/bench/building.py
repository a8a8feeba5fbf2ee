"""A build beside a bare read of the same file."""

import shutil
from functools import partial

from bench import tables
from bench.harness import Bench, command, python
from bench.page import table

_READS = {
    "zarr": "import dask.array as da; da.from_zarr('t.zarr').sum().compute()",
    "parquet": "import pyarrow.parquet as pq\n"
    "for _ in pq.ParquetFile('t.parquet', pre_buffer=False).iter_batches(): pass",
    "csv": "from pyarrow import csv\nfor _ in csv.open_csv('t.csv'): pass",
}
_TEXT = """\
Whole processes, on Student rows with each format's default compression, from the page cache. The
bare reads are Dask's `from_zarr(...).sum()`, Arrow's `iter_batches` on all cores, and Arrow's
`open_csv`.

{table}
From Zarr, one worker takes {alone}, which is {speedup:.2f} times as long as all of them.
"""


def run(bench: Bench) -> str:
    """Return the section."""
    many, few = bench.pick((40_000_000, 5_000_000), (2_000_000, 500_000))
    fresh, rows = partial(shutil.rmtree, bench.scratch / "s", ignore_errors=True), []
    writers = {"zarr": tables.write_zarr, "parquet": tables.write_parquet, "csv": tables.write_csv}
    for kind, write in writers.items():
        path, count = bench.scratch / f"t.{kind}", few if kind == "csv" else many
        write(path, count)
        size = sum(file.stat().st_size for file in (path, *path.rglob("*")))
        line = f"build {path.name} --store s"
        read, build = bench.time(python(_READS[kind]), command(line), repeats=2, before=fresh)
        if kind == "zarr":
            (alone,) = bench.time(command(f"{line} --workers 1"), repeats=1, before=fresh)
            speedup = alone.seconds / build.seconds
        ratio = f"{build.seconds / read.seconds:.2f}"
        rows.append(
            [kind, f"{count:,}", f"{size / 1e9:.1f} GB", read, build, ratio, build.megabytes]
        )
        (shutil.rmtree if path.is_dir() else type(path).unlink)(path)
    head = ["format", "rows", "size", "bare read", "build", "build / read", "memory of the build"]
    return _TEXT.format(table=table(head, rows), alone=alone, speedup=speedup)
