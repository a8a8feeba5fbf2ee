"""Tell titles, names and units from the first rows, by the kinds of the columns under them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from streamcore.errors import InputError
from streamcore.sources.formats.text import numbers
from streamcore.sources.formats.text.cells import MISSING, fits, kind_of_cell
from streamcore.sources.formats.text.lines import Record, count_filled
from streamcore.sources.schema import Kind

Kinds = Sequence[Kind | None]

# How far above a header a line with few cells is still a title, and not a row with gaps.
_NEAR_LINES = 20
_MOST_UNIT_ROWS = 3
_PLAIN_NUMBER = re.compile(r"[0-9]{1,9}(?:\.[0-9]+)?")
_YEARS = frozenset(range(1600, 2200))
_UNIT = re.compile(
    r"[-=]{3,}|[(\[].*[)\]]|.*[%\u00b0$\u20ac\u00a3].*|[a-z\u00b5]{1,4}\d?/[a-z]{1,4}\^?\d?|in \w+"
    r"|[kcm\u00b5n]?(?:m[23\u00b2\u00b3]?|g|s|l|w|wh|pa|v|hz)|h|min|hpa|ft|lbs?|mph|ppm|deg ?[cf]?"
    r"|usd|eur|gbp|chf|(?:year|month|day|hour|minute|second|unit|met(?:er|re)|dollar|euro)s?",
    re.IGNORECASE,
)


def columns_of(rows: Sequence[list[str]], width: int) -> list[list[str]]:
    """Return the first columns of some rows, with gaps where a row is short."""
    return [[cells[j] if j < len(cells) else "" for cells in rows] for j in range(width)]


def count_titles(
    rows: list[Record], width: int, kinds: Kinds, missing: Sequence[str], units: bool
) -> int:
    """Count the rows above the table: those with few cells, or with a row of names under them.

    With `units`, a row of units under a row is not taken for those names.
    """

    @cache
    def names_all(place: int) -> bool:
        """Tell whether a row is full, with a word in each column of numbers, times or Booleans."""
        found = fits(cells := rows[place][1], kinds, missing)
        return bool(found) and not any(found) and sum(map(bool, cells)) >= width - 1

    @cache
    def series(place: int) -> np.ndarray:
        under = [cells for _, cells in rows[place + 1 : place + _NEAR_LINES]]
        return _series(rows[place][1], under, kinds)

    for place, ((line, cells), (following, under)) in enumerate(pairwise(rows)):
        count, named = sum(map(bool, cells)), names_all(place + 1)
        near = range(place + 1, min(place + _NEAR_LINES, len(rows)))
        headed = count < width - 1 and any(names_all(one) or series(one).any() for one in near)
        sparse = count == 1 < width and bool(cells[0]) and not any(fits(cells, kinds, missing))
        apart = count < width or following > line + 1 + "".join(cells).count("\n") or width == 1
        above = headed or (names_all(place) and series(place + 1)[0])
        lone_word = width == 1 and " " not in cells[0]
        over_units = units and count > 1 and names_all(place) and _has_only_units(under, kinds)
        titled = named and (apart or cells[0].startswith("#"))
        if lone_word or over_units or not (sparse or above or titled):
            return place
    return len(rows) - 1 if len(rows) < 3 * _NEAR_LINES else 0


def is_header(
    top: Record, under: list[list[str]], kinds: Kinds, missing: Sequence[str], name: str
) -> bool:
    """Tell whether the table's first row holds names, or refuse to guess."""
    line, cells = top
    found = fits(cells, kinds, missing)
    if not under:
        return any(kind_of_cell(cell) == "text" for cell in cells if cell)
    if not any(found):
        # pandas and R leave the name of their row numbers empty.
        if not cells[0] and all(cells[1:]) and _counts_up([row[0] for row in under]):
            return True
        # Gaps above every column of numbers are no names.
        return bool(found) or all(kind in (None, "text") for kind in kinds)
    named = cells[not cells[0] :]
    if len(named) > 2 and named == [str(j) for j in range(len(named))]:
        return True
    if sum(found) <= len(found) / 2 and sum(found) < len(found) - 1:
        return True
    if all(found) and not _series(cells, under[:_NEAR_LINES], kinds).any():
        return False
    raise InputError(
        f"Line {line} of {name}, which starts {', '.join(cells[:4])[:60]!r}, may be names or data. "
        f"Say which with --header yes or --header no, or pass over it with --skip-rows {line}."
        + f" If the header is the line above, give --skip-rows {line - 2}."
        * (line > 1)
    )


def _counts_up(cells: list[str]) -> bool:
    start = cells[0] == "1"
    return cells == [str(number) for number in range(start, start + len(cells))]


def _series(cells: list[str], under: list[list[str]], kinds: Kinds) -> np.ndarray:
    """Tell whether a row's numbers, unlike those under it, are a run of years, years or steps."""

    def shapes(row: list[str]) -> list[bool]:
        own = [cell for cell, kind in zip(row, kinds, strict=False) if kind == "number"]
        values = [float(cell) for cell in own if _PLAIN_NUMBER.fullmatch(cell)]
        steps = {round(b - a, 9) for a, b in pairwise(values)}
        are_years = bool(values) and all(value in _YEARS for value in values)
        is_even = len(steps) == 1 and steps != {0}
        is_long = steps == {1} or len(values) > 2
        # Rising counts come by chance, but not in four equal steps, nor above decimals.
        is_whole = "." in "".join(under[0]) and "." not in "".join(own)
        is_scale = (is_even and len(values) > 3) or (is_whole and is_long and min(steps) > 0)
        return [are_years and is_even and is_long, are_years, is_scale]

    if not (under and any(shapes(cells))):
        return np.zeros(3, bool)
    return shapes(cells) & (np.mean([*map(shapes, under)], axis=0) <= (0.5, 0, 0))


def count_units(data: list[list[str]], kinds: Kinds, missing: Sequence[str]) -> int:
    """Count the first rows that describe the columns, as units do, and hold no value."""
    for place, cells in enumerate(data[:_MOST_UNIT_ROWS]):
        found = fits(cells, kinds, missing)
        under = [row for row in data[place + 1 :] if row != cells]
        if not found or any(found) or not under:
            return place
        # A row of data shares its categories, or its words for no value, with other rows.
        filled = [(j, cell) for j, cell in enumerate(cells) if cell not in missing]
        if any(row[j : j + 1] == [cell] for row in under[:200] for j, cell in filled):
            return place
        distinct = {cell for j, cell in filled if j < len(kinds) and kinds[j] != "text"}
        is_bare = all(_UNIT.fullmatch(cell[:60]) for _, cell in filled) and "" in cells
        if len(distinct) < 2 and not is_bare and not _has_only_units(cells, kinds):
            return place
    return min(len(data), _MOST_UNIT_ROWS)


def numbers_columns(cells: list[str], under: list[list[str]], kinds: Kinds) -> bool:
    """Tell whether a row is (1), (2), (3), or is 1, 2, 3 above a column that has no numbers."""
    own = [cell for cell in cells if cell]
    counted = [str(number) for number in range(1, len(own) + 1)]
    if own != counted:
        return len(own) > 1 and own == [f"({number})" for number in counted]
    columns = zip(cells, kinds, columns_of(under, len(cells)), strict=False)
    texts = (column for cell, kind, column in columns if cell and kind == "text")
    return len(own) > 2 and any(not any(map(numbers.is_number, column)) for column in texts)


def _has_only_units(cells: list[str], kinds: Kinds) -> bool:
    words = [cell for cell, kind in zip(cells, kinds, strict=False) if kind == "number"]
    words = [word for word in words if word not in MISSING]
    # A lone letter is as often a name.
    return any(len(word) > 1 or not word.isalpha() for word in words) and all(
        len(word) < 60 and _UNIT.fullmatch(word) for word in words
    )


def column_names(top: list[str], data: list[list[str]], width: int) -> list[str]:
    """Name the columns from their header, if any. Row labels and spare columns get no name."""
    if not top:
        return [f"x{j}" for j in range(width)]
    names = [unicodedata.normalize("NFC", cell) for cell in top[:width]]
    # pandas reads its own row labels back under these names, and saves them again.
    labels = [j for j, name in enumerate(names) if re.fullmatch(r"Unnamed: 0(\.\d+)?", name)]
    names = ["" if j in labels else name for j, name in enumerate(names)]
    names[0] = names[0].removeprefix("# ")
    columns = columns_of(data, len(names))
    used = [any(column) for column in columns]
    # A first column without a name is row labels, unless it holds measurements.
    for j in (0, *labels):
        used[j] = any(numbers.is_number(cell) and not cell.isdigit() for cell in columns[j])
    names = [cell or (f"x{j}" if used[j] else "") for j, cell in enumerate(names)]
    return names[: count_filled(names)]


def without_repeats(names: list[str]) -> list[str]:
    """Number the later uses of a name, as pandas does.

    >>> without_repeats(["a", "a", "", "a.1", "", "a"])
    ['a', 'a.2', '', 'a.1', '', 'a.3']
    """
    taken, uses, distinct = set(names), Counter[str](), []
    for name in names:
        new = name
        while name and uses[name] and new in taken:
            new = f"{name}.{uses[name]}"
            uses[name] += 1
        uses[name] = max(uses[name], 1)
        taken.add(new)
        distinct.append(new)
    return distinct
