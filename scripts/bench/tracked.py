"""A tracked fit beside an untracked one, night after night, on real drift."""

import time
import warnings
from itertools import pairwise
from statistics import median
from typing import Any, NamedTuple

import streamcore
from bench import tables
from bench.harness import Bench
from bench.page import table

_QUANTILES = (0.1, 0.5, 0.9)
# With --only, tracking starts this many nights before the first that is shown.
_LEAD_IN = 5
_TEXT = """\
The delays are appended to a store day by day, and fitted exactly at 0.1, 0.5 and 0.9 with their
formula. Times are medians of calls in one process. The tracked fit runs every night. The untracked
fit of the same store runs every tenth night, and whenever the tracked one takes longer than it last
did. A night's ratio is to the latest untracked time, which is of as many rows or fewer.

{table}"""


class _Night(NamedTuple):
    append: float
    tracked: float
    untracked: float
    read_old_rows: bool
    is_exact: bool


def run(bench: Bench) -> str:
    """Return the section."""
    edges = bench.pick((*range(20, 200, 20), 201), (10, 13))
    spans = {f"{first} to {stop - 1}": range(first, stop) for first, stop in pairwise(edges)}
    spans = {name: spans[name] for name in bench.chosen(spans)}
    days = [day for span in spans.values() for day in span]
    with warnings.catch_warnings(action="ignore", category=streamcore.StreamcoreWarning):
        nights = _nights(bench, days, max(days[0] - _LEAD_IN, 1) if bench.only else 1)
    rows = []
    for name, span in spans.items():
        *times, read_old_rows, are_exact = zip(*map(nights.get, span), strict=True)
        ratios = [ours / other for _, ours, other in zip(*times, strict=True)]
        rows.append(
            [
                name + ", not exact" * (not all(are_exact)),
                *(f"{median(seconds):.3g} s" for seconds in times),
                f"{median(ratios):.2f}",
                f"{max(ratios):.2f}, on day {span[ratios.index(max(ratios))]}",
                f"{sum(read_old_rows)} of {len(span)}",
            ]
        )
    head = ["days", "append", "tracked", "untracked", "median ratio", "highest", "read old rows"]
    return _TEXT.format(table=table(head, rows))


def _nights(bench: Bench, shown: list[int], start: int) -> dict[int, _Night]:
    """Run the nights from `start` on. Earlier days are appended in one call, a batch each."""
    paths = tables.write_delays(bench.scratch / "days", bench.pick(30, 3), shown[-1])
    store = streamcore.Store.create(bench.scratch / "s", exclude=tables.UNUSED_BY_DELAY_FORMULA)
    question = {"formula": tables.DELAY_FORMULA, "quantile": _QUANTILES, "exact": True}
    nights, untracked = {}, 0.0
    for day in range(start, shown[-1] + 1):
        append, _ = _timed(store.append, *paths[0 if day == start else day - 1 : day])
        tracked, ours = _timed(streamcore.fit, store, track=True, **question)
        if day in shown and (day % 10 == 0 or tracked > untracked):
            untracked, other = _timed(streamcore.fit, store, **question)
            for one, same in zip(ours, other, strict=True):
                if one.exact and same.exact and abs(one.loss / same.loss - 1) > 2e-9:
                    raise RuntimeError(f"On day {day} the losses are {one.loss} and {same.loss}.")
        read_old_rows, is_exact = any(fit.passes for fit in ours), all(fit.exact for fit in ours)
        nights[day] = _Night(append, tracked, untracked, read_old_rows, is_exact)
    return nights


def _timed(function: Any, *arguments: Any, **named: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(*arguments, **named)
    return time.perf_counter() - began, result
