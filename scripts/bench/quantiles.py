"""Exact median regression in memory, beside R, statsmodels, pyfixest and scikit-learn."""

import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

import streamcore
from bench import tables
from bench.harness import Bench, Timing, in_process
from bench.page import plot, table

_HERE = Path(__file__).parent
_NAMES = (
    "streamcore",
    *(f"quantreg {method}" for method in ("pfn", "pfnb", "fn")),
    "statsmodels",
    *(f"pyfixest {method}" for method in ("pfn", "fn")),
    "scikit-learn",
)
_TEXT = """\
The median fit of a table in memory, timed inside each process after its imports. streamcore's time
includes its first summary of the rows. Every answer's loss is worked out again on all rows, and
one that is more than 1e-9 above the best says by how much. The limit is {limit} s; a rival whose
time on a smaller table already implies passing it is not run. statsmodels and pyfixest always work
out standard errors, and are given their cheapest kind. scikit-learn uses HiGHS's interior point.

{table}
{plot}
{verdict}

Nine quantiles of the largest table take {nine}, which is {ratio:.2f} times the {one} of one.
"""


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
        rivals = [timing.seconds for name, (timing, _) in done.items() if name != _NAMES[0]]
        leads.append(min(rivals, default=float("nan")) / done[_NAMES[0]][0].seconds)
        columns.append([*(_cell(results[name], best) for name in _NAMES), f"{leads[-1]:.2f}"])

    fit = partial(streamcore.fit, tables.student(sizes[-1]), "x20", exact=True)
    one, nine = in_process(partial(fit, quantile=0.5), partial(fit, quantile=np.arange(1, 10) / 10))
    lost = [case for case, lead in zip(cases, leads, strict=True) if lead < 1]
    return _TEXT.format(
        limit=limit,
        table=table(
            ["", *cases], zip([*_NAMES, "**fastest rival / streamcore**"], *columns, strict=True)
        ),
        plot=plot(bench.out, "quantiles", "rows", {"seconds for an exact median fit": curves}),
        verdict=f"streamcore loses on: {'; '.join(lost)}." if lost else "streamcore loses no case.",
        one=one,
        nine=nine,
        ratio=nine.seconds / one.seconds,
    )


def _contest(name: str, bench: Bench, values: np.ndarray, limit: int) -> tuple[Timing, float] | str:
    """Return a contestant's times and loss, or why it has none."""
    in_r = name.startswith("quantreg")
    program = (
        ["Rscript", _HERE / "quantreg.R"] if in_r else [sys.executable, _HERE / "quantile_peers.py"]
    )
    arguments = [name, bench.scratch / "rows", values.shape[1], limit]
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
    residuals = values[:, -1] - lines[-1, 1] - values[:, :-1] @ lines[-1, 2:]
    return Timing(lines[:, 0].tolist()), float(np.abs(residuals).sum())


def _cell(result: tuple[Timing, float] | str, best: float) -> str:
    if isinstance(result, str):
        return result
    excess = result[1] / best - 1
    return str(result[0]) + (f", loss +{excess:.0e}" if excess > 1e-9 else "")
