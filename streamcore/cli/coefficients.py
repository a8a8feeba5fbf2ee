"""Print a regression so that it fits the terminal, however many quantiles and groups it has."""

import shutil
import sys
import textwrap
from collections.abc import Iterator
from itertools import groupby, pairwise

from streamcore.cli.output import say
from streamcore.display import APPROXIMATE, plain
from streamcore.models.fit import Fit
from streamcore.models.presentation import layout
from streamcore.models.presentation.layout import TextTable
from streamcore.models.regression import Regression

# The most lines of a table of groups, and the share of the width that names may take.
_MOST_LINES, _NAMES = 40, 0.55


def show_regression(result: Regression, is_tracked: bool) -> None:
    """Print the coefficients, what is known of their errors, and any tests."""
    width, first = max(shutil.get_terminal_size().columns, 40), result[0]
    is_long = False
    for fits in layout.by_target(result.fits):
        if layout.is_short(fits):
            # A script that reads a few fits from a pipe finds each coefficient on one line.
            table, own = (
                layout.fits_as_columns(fits, is_tracked=is_tracked),
                width if sys.stdout.isatty() else 10**6,
            )
            _print(table, own, 1 + bool(first.approximation_errors))
            for fit in (fit for fit in fits if fit.standard_errors):
                _print(layout.errors_table(fit), width)
        else:
            is_long = True
            _show_rows(fits, width)
    if is_long:
        _print(layout.summary_of(result, is_tracked), width)
    if result.tests:
        _print(layout.tests_table(result.tests[:_MOST_LINES]), width)
    notes = [APPROXIMATE] * bool(first.approximation_errors)
    notes += [layout.brackets_note(first)] * bool(is_long and first.standard_errors)
    notes += ["Approximation errors are in brackets."] * bool(
        is_long and first.approximation_errors
    )
    notes += [f"There are {len(result.tests):,} tests; --json has all."] * (
        len(result.tests) > _MOST_LINES
    )
    for line in textwrap.wrap(" ".join(notes), width, break_on_hyphens=False):
        say(line)


def _show_rows(fits: list[Fit], width: int) -> None:
    groups = [list(own) for _, own in groupby(fits, lambda fit: fit.group)]
    count = max(_MOST_LINES // len(groups[0]) // (1 + bool(fits[0].standard_errors)), 2)
    shown = [fit for own in groups[:count] for fit in own]
    _print(layout.fits_as_rows(shown, with_errors=True), width)
    if shown[0].bands:
        _print(layout.bands_table(shown), width)
    if len(groups) > count:
        say(f"... and {len(groups) - count:,} more groups. --table FILE and --json have all.")
        say()
        _print(layout.spread_of_groups(fits), width)


def _print(table: TextTable, width: int, together: int = 1) -> None:
    """Print a table in as many blocks of columns as the width needs, each with the rows' names."""
    rows = [
        list(map(plain, row))
        for row in (*[table.head] * bool(table.head), *table.body, *table.facts)
    ]
    names = [max(len(row[place]) for row in rows) for place in range(table.labels)]
    room = max(names, default=0)
    while room > 8 and sum(min(own, room) for own in names) > _NAMES * width:
        room -= 1
    rows = [
        [_cut(cell, room if place < table.labels else width // 2) for place, cell in enumerate(row)]
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    if table.title:
        say(_cut(plain(table.title), width))
    # The two ends of an interval stay in one block.
    later = range(table.labels + together, len(widths), together)
    breaks = [j for j in later if rows[0][j] != "to"]
    for columns in _blocks(widths, table.labels, breaks, width):
        if [rows[0][j] for j in columns[table.labels :]] == [layout.PSEUDO_R2]:
            continue  # It is not worth a block of its own.
        for number, row in enumerate(rows):
            if table.facts and number == len(rows) - len(table.facts):
                say()
            cells = (
                row[j].ljust(widths[j]) if j < table.labels else row[j].rjust(widths[j])
                for j in columns
            )
            say("  ".join(cells).rstrip())
        say()


def _blocks(widths: list[int], labels: int, breaks: list[int], width: int) -> Iterator[list[int]]:
    columns = list(range(labels))
    for first, stop in pairwise([labels, *breaks, len(widths)]):
        more = list(range(first, stop))
        if len(columns) > labels and sum(widths[j] + 2 for j in (*columns, *more)) - 2 > width:
            yield columns
            columns = list(range(labels))
        columns += more
    yield columns


def _cut(text: str, most: int) -> str:
    """Keep both ends of a long name: its end often tells it from its neighbours."""
    return text if len(text) <= most else f"{text[: (most - 2) // 2]}..{text[-((most - 1) // 2) :]}"
