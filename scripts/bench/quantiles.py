"""Exact quantile regression in memory, beside its peers in R and Python."""

import os
import signal
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from math import nan
from pathlib import Path

import numpy as np

from bench import tables
from bench.harness import Bench, Timing
from bench.page import plot, table

_HERE = Path(__file__).parent
_RIVALS = (
    *(f"pyqreg2 {method}" for method in ("preproc", "ipm")),
    *(f"pinball {method}" for method in ("pfn", "fn")),
    *(f"quantreg {method}" for method in ("pfn", "pfnb", "fn")),
    "statsmodels",
    *(f"pyfixest {method}" for method in ("pfn", "fn")),
    "scikit-learn",
    "conquer",
)
_MANY_RIVALS = ("pyqreg2 preproc", "pinball pfn", "quantreg pfnb", "quantreg ppro")
_BLAS_SETTINGS = {"OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"}
_TOLERANCE = 1e-9
_TEXT = """\
The median fit of a table in memory, timed inside each process after its imports. Every answer's
loss is worked out again on all rows, and one that is more than 1e-9 above the best says by how
much, and does not count as exact. That shows that conquer, which smooths the loss, does not reach
the optimum. The limit is {limit} s; a rival whose time on a smaller table already implies passing
it is not run. statsmodels and pyfixest always work out standard errors, and are given their
cheapest kind. scikit-learn uses HiGHS's interior point. pyqreg2 and pinball (`pinball-qr`) are
timed in their solvers alone. If `OPENBLAS_CORETYPE` or `OPENBLAS_L2_SIZE` is set, each contestant
also runs without them, and its better time counts.

{table}
{plot}
{verdict}"""

Result = tuple[Timing, float] | str


def run(bench: Bench) -> str:
    """Return the section on the median."""
    limit, sizes = bench.pick((20, [10**4, 10**5, 10**6, 5 * 10**6]), (3, [10**4, 10**5]))
    cases = _students(sizes)
    cases |= {"diamonds 53,940": tables.diamonds, "flights 327,346": tables.flights}
    found = _tournament(bench, cases, _RIVALS, limit, (0.5,))
    curves: dict[str, dict[float, float]] = defaultdict(dict)
    for case, rows in zip(cases, sizes, strict=False):
        for name, (timing, _) in _finished(found.get(case, {})).items():
            curves[name][rows] = timing.seconds
    lost = [case for case, results in found.items() if _lead(results) < 1]
    panels = {"seconds for an exact median fit": curves}
    return _TEXT.format(
        limit=limit,
        table=_table(found, ("quantreg pfn", "conquer")),
        plot="" if bench.only else plot(bench.out, "quantiles", "rows", panels),
        verdict=f"An exact rival is faster on: {'; '.join(lost)}." if lost else "",
    )


def many(bench: Bench) -> str:
    """Return the section on 99 quantiles."""
    limit, sizes = bench.pick((60, [50_000, 10**6]), (9, [10_000]))
    found = _tournament(
        bench, _students(sizes), _MANY_RIVALS, limit, tuple(np.arange(1, 100) / 100)
    )
    lead = f"The 99 quantiles from 0.01 to 0.99, timed as the median is, with a limit of {limit} s."
    return f"{lead}\n\n{_table(found, ())}"


def _students(sizes: list[int]) -> dict[str, Callable[[], np.ndarray]]:
    return {f"Student {rows:,}": partial(tables.student, rows) for rows in sizes}


def _tournament(
    bench: Bench,
    cases: dict[str, Callable[[], np.ndarray]],
    rivals: tuple[str, ...],
    limit: int,
    quantiles: tuple[float, ...],
) -> dict[str, dict[str, Result]]:
    """Return the result of each contestant on each table."""
    names = ["streamcore", *bench.chosen(rivals)]
    rates, found = dict.fromkeys(names, (0, 0.0)), {}
    # The time for many quantiles grows more slowly than the rows.
    patience = limit if len(quantiles) == 1 else 2 * limit
    unset = {key: value for key, value in os.environ.items() if key not in _BLAS_SETTINGS}
    for case in bench.chosen(cases):
        (values := cases[case]()).tofile(bench.scratch / "rows")
        results = found[case] = {}
        for name in names:
            rows, seconds = rates[name]
            if rows and len(values) >= rows and seconds * len(values) / rows > patience:
                results[name] = "not run"
                continue
            contest = partial(_contest, name, bench, values, limit, quantiles)
            result = contest(unset)
            if isinstance(result, tuple) and _BLAS_SETTINGS & os.environ.keys():
                other = contest(os.environ)
                if isinstance(other, tuple) and other[0].seconds < result[0].seconds:
                    result = other
            if case.startswith("Student") and isinstance(result, tuple):
                rates[name] = len(values), result[0].seconds
            elif result == f"over {limit} s":
                rates[name] = len(values), limit * 1.01
            results[name] = result
    return found


def _table(found: dict[str, dict[str, Result]], compared: tuple[str, ...]) -> str:
    """Tabulate the times, then the fastest exact rival's and some others' over ours."""
    names, columns = list(next(iter(found.values()))), []
    compared = tuple(name for name in compared if name in names)
    for results in found.values():
        best = min((loss for _, loss in _finished(results).values()), default=nan)
        ratios = [_lead(results), *(_ratio(results, name) for name in compared)]
        cells = [_cell(result, best) for result in results.values()]
        columns.append(cells + ["" if np.isnan(ratio) else f"{ratio:.2f}" for ratio in ratios])
    labels = [f"**{name} / streamcore**" for name in ("fastest exact rival", *compared)]
    return table(["", *found], zip([*names, *labels], *columns, strict=True))


def _finished(results: dict[str, Result]) -> dict[str, tuple[Timing, float]]:
    return {name: result for name, result in results.items() if isinstance(result, tuple)}


def _lead(results: dict[str, Result]) -> float:
    """Return the least time of a rival that reaches the best loss, over ours."""
    losses = {name: loss for name, (_, loss) in _finished(results).items()}
    exact = [name for name in losses if losses[name] <= min(losses.values()) * (1 + _TOLERANCE)]
    return min((_ratio(results, name) for name in exact if name != "streamcore"), default=nan)


def _ratio(results: dict[str, Result], name: str) -> float:
    theirs, ours = results[name], results["streamcore"]
    if isinstance(theirs, str) or isinstance(ours, str):
        return nan
    return theirs[0].seconds / ours[0].seconds


def _contest(
    name: str,
    bench: Bench,
    values: np.ndarray,
    limit: int,
    quantiles: tuple[float, ...],
    environment: Mapping[str, str],
) -> Result:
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
            env=environment,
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


def _cell(result: Result, best: float) -> str:
    if isinstance(result, str):
        return result
    excess = result[1] / best - 1
    return str(result[0]) + (f", loss +{excess:.0e}" if excess > _TOLERANCE else "")
