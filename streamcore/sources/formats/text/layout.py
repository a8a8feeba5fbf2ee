"""Work out from the top of a file how its table is laid out."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise

from streamcore.errors import InputError
from streamcore.sources.formats.text import numbers
from streamcore.sources.formats.text.cells import MISSING, kind_of_cell, kind_of_cells
from streamcore.sources.formats.text.lines import records
from streamcore.sources.limits import MAX_WIDE_WIDTH
from streamcore.sources.reader import NoRowsError, ReadOptions
from streamcore.sources.schema import Kind

# On a tie the comma loses, because it may be a decimal mark.
_DELIMITERS = "\t;|,"
_SAMPLE_CELLS, _FEWEST_ROWS, _JUDGED_ROWS = 60_000, 8, 100

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Layout:
    """Where the rows start and what their cells are.

    Attributes
    ----------
    line
        The number of the first line after the header.
    names
        The name of each cell of a row. Empty for row labels and trailing separators.
    width, needed
        How many cells a row usually has, and how many it must have.
    samples
        Some cells of each named column.
    """

    delimiter: str
    line: int
    names: list[str]
    width: int
    needed: int
    has_header: bool
    samples: dict[str, list[str]]
    kinds: list[Kind | None]


def detect(text: str, options: ReadOptions, name: str) -> Layout:
    """Read the first lines of a file."""
    if re.match(r'\s*(\[\s*)?\{\s*"|\s*<[?!a-zA-Z][^\n]*>\s*\n', text):
        raise InputError(f"{name} looks like JSON, XML or HTML. Save it as CSV or Parquet.")
    first = (options.skip_rows or 0) + 1
    text = text.split("\n", first - 1)[-1] if text.count("\n") >= first - 1 else ""
    delimiter = options.delimiter
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text, first = delimiter or declared[1], text[declared.end() :], first + 1
    if (widest := max(map(text[: text.find("\n")].count, _DELIMITERS))) > MAX_WIDE_WIDTH:
        raise InputError(f"{name} has {widest:,} columns, and the limit is {MAX_WIDE_WIDTH:,}.")
    delimiter = delimiter or _delimiter(text)
    most = max(_SAMPLE_CELLS // (widest + 1), _FEWEST_ROWS)
    rows = list(islice(records(text, delimiter, first), min(most, 5000)))
    if not rows:
        raise NoRowsError(f"{name} is empty.")
    missing = MISSING if options.missing is None else ("", *options.missing)

    body = [cells for _, cells in rows[len(rows) // 2 :]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    filled = max(_count_filled(cells) for cells in body if len(cells) == width)
    kinds = [kind_of_cells(column, missing) for column in _columns(body[:_JUDGED_ROWS], filled)]
    titles = 0 if options.skip_rows is not None else _titles(rows, filled, kinds, missing)
    (line, top), rest = rows[titles], rows[titles + 1 :]
    has_header = options.header
    if has_header is None:
        has_header = _is_header(top, [cells for _, cells in rest], kinds, missing, name, line)
    # One name over pairs of numbers is a single column with decimal commas.
    paired = (has_header, titles, delimiter, width, options.delimiter) == (False, 1, ",", 2, None)
    if paired and all(numbers.is_number(",".join(cells)) for cells in body):
        return detect(text, replace(options, delimiter=";"), name)

    data = [cells for _, cells in (rest if has_header else rows[titles:])]
    if has_header:
        line += 1 + sum(cell.count("\n") for cell in top)
        # R writes no name over its row labels.
        quoted = bool(data) and f'\n"{data[0][0]}"{delimiter}' in text
        labelled = quoted and len(top) == width - 1 == filled - 1
        top = [""] * labelled + top
    names = _names(top if has_header else [], data, max(filled, _count_filled(top)), options, name)
    columns = _columns(data, len(names))
    return Layout(
        delimiter,
        line,
        names,
        max(width, len(names)),
        len(names),
        has_header or options.names is not None,
        {name: column for name, column in zip(names, columns, strict=True) if name},
        [kind_of_cells(column, missing) for column in columns],
    )


def _delimiter(text: str) -> str:
    """Choose the one that cuts the most lines into the same number of cells."""
    scores = {}
    for delimiter in _DELIMITERS:
        rows = [cells for _, cells in islice(records(text[:200_000], delimiter), _JUDGED_ROWS)]
        widths = Counter(_count_filled(cells) for cells in rows) | Counter(map(len, rows))
        scores[delimiter] = max((n for width, n in widths.items() if width > 1), default=0)
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if scores[best]:
        return best
    lines = [line.strip() for line in text.split("\n", _JUDGED_ROWS)[1:-1] if line.strip()]
    spaced = (
        kind_of_cell(line) == "text" and numbers.is_number(line.split()[-1]) for line in lines
    )
    return " " if lines and all(spaced) else ","


def _count_filled(cells: Sequence[str]) -> int:
    """Count the cells up to the last that is not empty."""
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1]), 0)


def _columns(rows: Sequence[list[str]], width: int) -> list[list[str]]:
    return [[cells[j] if j < len(cells) else "" for cells in rows] for j in range(width)]


def _fits(cells: list[str], kinds: Sequence[Kind | None], missing: Sequence[str]) -> list[bool]:
    """Tell, for each cell above numbers, times or Booleans, whether it is one of them."""
    typed = [
        (cell, kind) for cell, kind in zip(cells, kinds, strict=False) if kind not in (None, "text")
    ]
    return [kind_of_cell(cell) == kind for cell, kind in typed if cell not in missing]


def _names_all(
    cells: list[str], width: int, kinds: Sequence[Kind | None], missing: Sequence[str]
) -> bool:
    """Tell whether a row is full, with a word above each column of numbers, times or Booleans."""
    fits = _fits(cells, kinds, missing)
    return bool(fits) and not any(fits) and sum(map(bool, cells)) >= width - 1


def _titles(
    rows: list[Row], width: int, kinds: Sequence[Kind | None], missing: Sequence[str]
) -> int:
    """Count the rows above the table: those with few cells, or with a row of names under them."""
    for place, ((line, cells), (following, under)) in enumerate(pairwise(rows[:60])):
        count, named = sum(map(bool, cells)), _names_all(under, width, kinds, missing)
        sparse = count == 1 < width and bool(cells[0]) and not any(_fits(cells, kinds, missing))
        headed = any(
            _names_all(later, width, kinds, missing) for _, later in rows[place + 1 : place + 20]
        )
        sparse &= headed or len(cells) < width or all(kind in (None, "text") for kind in kinds)
        apart = count < width or following > line + 1 + "".join(cells).count("\n") or width == 1
        above = count < width - 1 and headed
        lone_word = width == 1 and " " not in cells[0]
        if lone_word or not (sparse or above or (named and (apart or cells[0].startswith("#")))):
            return place
    return min(len(rows), 60) - 1 if len(rows) < 60 else 0


def _is_header(
    top: list[str],
    under: list[list[str]],
    kinds: Sequence[Kind | None],
    missing: Sequence[str],
    name: str,
    line: int,
) -> bool:
    fits = _fits(top, kinds, missing)
    if not under:
        return any(kind_of_cell(cell) == "text" for cell in top if cell)
    if not any(fits):
        # Gaps above every column of numbers are no names.
        return bool(fits) or all(kind in (None, "text") for kind in kinds)
    named = top[not top[0] :]
    if len(named) > 2 and named == [str(j) for j in range(len(named))]:
        return True
    if sum(fits) <= len(fits) / 2 and sum(fits) < len(fits) - 1:
        return True
    years = [int(cell) for cell in top if re.fullmatch(r"\d{1,4}", cell)]
    counted = len(years) == len(fits) > 1 and all(b - a == 1 for a, b in pairwise(years))
    if all(fits) and not (counted and (years[0] > 1000 or "." in "".join(under[0]))):
        return False
    raise InputError(
        f"Line {line} of {name}, which starts {', '.join(top[:4])[:60]!r}, may be names or data. "
        "Say which with --header yes or --header no, or pass over it with --skip-rows."
    )


def _names(
    top: list[str], data: list[list[str]], width: int, options: ReadOptions, name: str
) -> list[str]:
    if options.names is not None:
        if len(options.names) != width:
            raise InputError(
                f"--names gives {len(options.names)} names, and {name} has {width} columns."
            )
        return list(options.names)
    if not top:
        return [f"x{j}" for j in range(width)]
    names = [unicodedata.normalize("NFC", cell) for cell in top[:width]]
    # pandas reads its own row labels back under these names, and saves them again.
    labels = [j for j, name in enumerate(names) if re.fullmatch(r"Unnamed: 0(\.\d+)?", name)]
    names = ["" if j in labels else name for j, name in enumerate(names)]
    names[0] = names[0].removeprefix("# ")
    columns = _columns(data, len(names))
    used = [any(column) for column in columns]
    # A first column without a name is row labels, unless it holds measurements.
    for j in (0, *labels):
        used[j] = any(numbers.is_number(cell) and not cell.isdigit() for cell in columns[j])
    names = [cell or (f"x{j}" if used[j] else "") for j, cell in enumerate(names)]
    return names[: _count_filled(names)]
