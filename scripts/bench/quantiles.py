"""Exact quantile regression in memory, beside its peers in R and Python."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np

from bench import tables
from bench.harness import Bench, Timing
from bench.page import plot, table

_HERE = Path(__file__).parent
_NAMES = (
    "streamcore",
    *(f"quantreg {method}" for method in ("pfn", "pfnb", "fn")),
    "statsmodels",
    *(f"pyfixest {method}" for method in ("pfn", "fn")),
    "scikit-learn",
    "conquer",
)
_MANY_NAMES = ("streamcore", "quantreg pfnb", "quantreg ppro")
_TEXT = """\
The median fit of a table in memory, timed inside each process after its imports. Every answer's
loss is worked out again on all rows, and one that is more than 1e-9 above the best says by how
much. That shows that conquer, which smooths the loss, does not reach the optimum. The limit is
{limit} s; a rival whose time on a smaller table already implies passing it is not run. statsmodels
and pyfixest always work out standard errors, and are given their cheapest kind. scikit-learn uses
HiGHS's interior point.

{table}
{plot}
{verdict}

The 99 quantiles from 0.01 to 0.99 of Student rows, with a limit of {many_limit} s:

{many}"""


def run(bench: Bench) -> str:
    """Return the section."""
    limit, sizes = bench.pick((20, [10**4, 10**5, 10**6, 5 * 10**6]), (3, [10**4, 10**5]))
    cases = {f"Student {rows:,}": lambda rows=rows: tables.student(rows) for rows in sizes}
    cases |= {"diamonds 53,940": tables.diamonds, "flights 327,346": tables.flights}
    curves: dict[str, dict[float, float]] = {name: {} for name in _NAMES}
    rates, columns, leads = dict.fromkeys(_NAMES, (0, 0.0)), [], []
    for case, make in cases.items():
        values = make()
        values.tofile(bench.scratch / "rows")
        results = {}
        for name in _NAMES:
            rows, seconds = rates[name]
            hopeless = rows and len(values) >= rows and seconds * len(values) / rows > limit
            results[name] = "not run" if hopeless else _contest(name, bench, values, limit)
            if case.startswith("Student") and isinstance(results[name], tuple):
                curves[name][len(values)] = results[name][0].seconds
                rates[name] = len(values), results[name][0].seconds
            elif results[name] == f"over {limit} s":
                rates[name] = len(values), limit * 1.01
        done = {name: found for name, found in results.items() if isinstance(found, tuple)}
        best = min(loss for _, loss in done.values())
        rivals = [timing.seconds for name, (timing, _) in done.items() if name in _NAMES[1:-1]]
        leads.append(min(rivals, default=float("nan")) / done[_NAMES[0]][0].seconds)
        ratios = [f"{leads[-1]:.2f}", *(_ratio(results, n) for n in ("quantreg pfn", "conquer"))]
        columns.append([*(_cell(results[name], best) for name in _NAMES), *ratios])

    ratios = [f"**{name} / streamcore**" for name in ("fastest exact rival", "pfn", "conquer")]
    lost = [case for case, lead in zip(cases, leads, strict=True) if lead < 1]
    return _TEXT.format(
        limit=limit,
        table=table(["", *cases], zip([*_NAMES, *ratios], *columns, strict=True)),
        plot=plot(bench.out, "quantiles", "rows", {"seconds for an exact median fit": curves}),
        verdict=f"An exact rival is faster on: {'; '.join(lost)}." if lost else "",
        many_limit=3 * limit,
        many=_many_quantiles(bench, 3 * limit),
    )


def _many_quantiles(bench: Bench, limit: int) -> str:
    rows, quantiles, rates = [], tuple(np.arange(1, 100) / 100), dict.fromkeys(_MANY_NAMES, 0.0)
    for count in bench.pick([50_000, 10**6], [10_000]):
        (values := tables.student(count)).tofile(bench.scratch / "rows")
        results = {
            name: "not run"
            if rate * count > 2 * limit
            else _contest(name, bench, values, limit, quantiles)
            for name, rate in rates.items()
        }
        done = {name: found for name, found in results.items() if isinstance(found, tuple)}
        rates |= {name: timing.seconds / count for name, (timing, _) in done.items()}
        cells = (_cell(one, min(loss for _, loss in done.values())) for one in results.values())
        rows.append([f"{count:,}", *cells, _ratio(results, "quantreg pfnb")])
    return table(["rows", *_MANY_NAMES, "pfnb / streamcore"], rows)


def _ratio(results: dict[str, tuple[Timing, float] | str], name: str) -> str:
    theirs, ours = results[name], results["streamcore"]
    if isinstance(theirs, str) or isinstance(ours, str):
        return ""
    return f"{theirs[0].seconds / ours[0].seconds:.2f}"


def _contest(
    name: str, bench: Bench, values: np.ndarray, limit: int, quantiles: tuple[float, ...] = (0.5,)
) -> tuple[Timing, float] | str:
    """Return a contestant's times and loss, or why it has none."""
    in_r = name.startswith(("quantreg", "conquer"))
    program = (
        ["Rscript", _HERE / "quantreg.R"] if in_r else [sys.executable, _HERE / "quantile_peers.py"]
    )
    arguments = [
        name,
        bench.scratch / "rows",
        values.shape[1],
        limit,
        ",".join(map(str, quantiles)),
    ]
    os.sync()
    try:
        done = subprocess.run(
            list(map(str, [*program, *arguments])),
            capture_output=True,
            text=True,
            timeout=2 * limit + 20,
        )
    except FileNotFoundError:
        return "absent"
    except subprocess.TimeoutExpired:
        return f"over {limit} s"
    if done.returncode == -signal.SIGALRM:
        return f"over {limit} s"
    if done.returncode:
        return "absent" if "No module" in done.stderr or "no package" in done.stderr else "failed"
    lines = np.array([line.split() for line in done.stdout.splitlines()], dtype=float)
    if not np.isfinite(lines).all():
        return "failed"
    loss = 0.0
    for tau, beta in zip(quantiles, lines[-1, 1:].reshape(len(quantiles), -1), strict=True):
        residuals = values[:, -1] - beta[0] - values[:, :-1] @ beta[1:]
        loss += float(residuals @ (tau - (residuals < 0)))
    return Timing(lines[:, 0].tolist()), loss


def _cell(result: tuple[Timing, float] | str, best: float) -> str:
    if isinstance(result, str):
        return result
    excess = result[1] / best - 1
    return str(result[0]) + (f", loss +{excess:.0e}" if excess > 1e-9 else "")
