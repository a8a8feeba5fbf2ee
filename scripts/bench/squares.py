"""Least squares and PCA from Zarr, beside Dask and scikit-learn."""

import json

import numpy as np
import zarr

from bench import tables
from bench.harness import Bench, python
from bench.page import table

_START = "import json, numpy as np\n"
_DASK = "import dask.array as da; a = da.from_zarr('t.zarr')\n"
_SQUARES = {
    "streamcore": "import streamcore\n"
    "found = list(streamcore.fit('t.zarr', 'x20', p=2).coefficients.values())",
    "Dask `lstsq`": _DASK + "x = a.map_blocks(lambda b: np.c_[np.ones(len(b)), b[:, :-1]])\n"
    "found = da.linalg.lstsq(x, a[:, -1])[0].compute()",
}
_COMPONENTS = {
    "streamcore": "import streamcore; found = streamcore.low_rank('t.zarr', 5, p=2).components",
    "Dask `svd`": _DASK + "found = da.linalg.svd(a - a.mean(0).compute(), False)[2][:5].compute()",
    "`IncrementalPCA`": "import zarr; from sklearn.decomposition import IncrementalPCA\n"
    "a, model = zarr.open('t.zarr'), IncrementalPCA(5, copy=False)\n"
    "for i in range(0, a.shape[0], a.chunks[0]): model.partial_fit(a[i : i + a.chunks[0]])\n"
    "found = model.components_",
}


def run(bench: Bench) -> str:
    """Return the section."""
    count, rows = bench.pick(5_000_000, 500_000), []
    tables.write_zarr(bench.scratch / "t.zarr", count)
    values = zarr.open(bench.scratch / "t.zarr")[:]
    scatter = np.cov(values.T)

    def squares(beta: np.ndarray) -> float:
        return float(np.sum((values[:, -1] - beta[0] - values[:, :-1] @ beta[1:]) ** 2))

    def left_over(axes: np.ndarray) -> float:
        return float(np.trace(scatter) - np.trace(axes @ scatter @ axes.T))

    for job, codes, loss in (
        ("least squares", _SQUARES, squares),
        ("PCA, k = 5", _COMPONENTS, left_over),
    ):
        end = "\nprint(json.dumps(np.asarray(found).tolist()))"
        timings = bench.time(*(python(_START + code + end) for code in codes.values()), repeats=2)
        losses = [loss(np.array(json.loads(timing.output))) for timing in timings]
        for name, timing, found in zip(codes, timings, losses, strict=True):
            ratio, excess = timing.seconds / timings[0].seconds, found / min(losses) - 1
            rows.append(
                [
                    job,
                    name,
                    timing,
                    f"{ratio:.2f}",
                    timing.megabytes,
                    f"{excess:.0e}" if excess > 1e-12 else "none",
                ]
            )
    head = ["job", "by", "time", "over streamcore", "memory", "excess loss"]
    return f"Whole processes, on {count:,} Student rows in Zarr.\n\n{table(head, rows)}"
