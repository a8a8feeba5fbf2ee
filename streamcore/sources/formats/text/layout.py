"""Work out from the top of a file how its table is laid out."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise

from streamcore.errors import InputError, listing
from streamcore.sources.formats.text import header, numbers
from streamcore.sources.formats.text.cells import kind_of_cell, kind_of_cells, missing_words
from streamcore.sources.formats.text.labels import is_note, is_summary
from streamcore.sources.formats.text.lines import (
    Record,
    count_filled,
    records,
    with_doubled_quotes,
)
from streamcore.sources.formats.text.notices import Notices, excerpt
from streamcore.sources.formats.text.separators import DELIMITERS, find_delimiter, mask_quotes
from streamcore.sources.limits import MAX_WIDE_WIDTH
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.reader import NoRowsError
from streamcore.sources.schema import Kind

_SAMPLE_CELLS, _FEWEST_ROWS, _MOST_ROWS, _JUDGED_ROWS = 60_000, 8, 5000, 100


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
    first_line
        The number of the header's line, or else of the first row's.
    headings
        The cells of the header, and of any rows of units under it.
    backslashes
        True if a quote inside a cell may follow a backslash, as in R's tables.
    titles
        The cells of the few lines just above the header, which joined files repeat.
    """

    delimiter: str
    line: int
    names: list[str]
    width: int
    needed: int
    has_header: bool
    samples: dict[str, list[str]]
    kinds: list[Kind | None]
    first_line: int = 1
    headings: tuple[list[str], ...] = ()
    backslashes: bool = False
    titles: tuple[list[str], ...] = ()


def detect(text: str, first: int, options: ReadOptions, name: str, notices: Notices) -> Layout:
    """Read the first lines of a table. `first` is the number of the first."""
    masked = mask_quotes(text)
    if (widest := max(map(masked[: masked.find("\n")].count, DELIMITERS))) > MAX_WIDE_WIDTH:
        raise InputError(f"{name} has {widest:,} columns, and the limit is {MAX_WIDE_WIDTH:,}.")
    delimiter = options.delimiter or find_delimiter(masked)
    if backslashes := delimiter in " \t" and bool(re.match(r'(?:#.*\n)*+"', text)):
        text = b"".join(with_doubled_quotes(iter([text.encode()]), delimiter)).decode()
    most = min(max(_SAMPLE_CELLS // (widest + 1), _FEWEST_ROWS), _MOST_ROWS)
    rows = list(islice(records(text, delimiter, first), most))
    if not rows:
        raise NoRowsError(f"{name} is empty.")
    if options.skip_footer is None:
        rows = _without_notes(rows)
    missing = missing_words(options.missing)

    body = [cells for _, cells in rows[len(rows) // 2 :]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    filled = max(count_filled(cells) for cells in body if len(cells) == width)
    kinds = _kinds(header.columns_of(body[:_JUDGED_ROWS], filled), options)
    titles = 0
    # R's one name over row labels and numbers is no title.
    if options.skip_rows is None and not re.match(r'"[^"\n]*"\n"[^"\n]*" [^" \n]+\n', text):
        titles = header.count_titles(rows, filled, kinds, missing, options.skip_footer != 0)
    (start, top), data = rows[titles], [cells for _, cells in rows[titles + 1 :]]
    labelled = len(top) == width - 1 == filled - 1 and _has_row_labels(text, data, delimiter)
    has_header = options.header
    if has_header is None:
        aligned = [""] * labelled + top
        has_header = header.is_header((start, aligned), data, kinds, missing, name)
    # One name over pairs of numbers is a single column with decimal commas.
    paired = (has_header, titles, delimiter, width, options.delimiter) == (False, 1, ",", 2, None)
    if paired and all(numbers.is_number(",".join(cells)) for cells in body):
        return detect(text, first, replace(options, delimiter=";"), name, notices)

    line, headings = start, []
    if has_header:
        line += 1 + sum(cell.count("\n") for cell in top)
        units = header.count_units(data, kinds, missing)
        keeps_rows = options.skip_footer == 0 or "none" in (options.totals or ())
        under = data[units + 1 :]
        if under and not keeps_rows and header.numbers_columns(data[units], under, kinds):
            line = rows[titles + 1 + units][0] + 1
            notices.warn(
                "column numbers",
                f"Passed over line {line - 1:,} of {name}, which numbers the columns: "
                f"{excerpt(data[units])}. To read it as a row, give --totals none.",
            )
            units += 1 + header.count_units(under, kinds, missing)
        headings = [top, *data[:units]]
        data = [cells for cells in data if cells not in headings] or data
        top = [""] * labelled + top
    else:
        data = [top, *data]
    fewest = max(filled, count_filled(top))
    if options.names is None:
        names = _distinct(header.column_names(top * has_header, data, fewest), name, notices)
    elif not fewest <= len(names := list(options.names)) <= max(width, fewest):
        raise InputError(f"--names gives {len(names)} names, and {name} has {fewest} columns.")
    if not any(names):
        raise InputError(f"Line {start:,} of {name} names no column. Give --header no.")
    columns = header.columns_of(data, len(names))
    return Layout(
        delimiter,
        line,
        names,
        max(width, len(names)),
        len(names),
        has_header or options.names is not None,
        {name: column for name, column in zip(names, columns, strict=True) if name},
        _kinds(columns, options),
        start,
        tuple(headings),
        backslashes,
        tuple(cells for _, cells in rows[:titles] if not cells[0].startswith("#")),
    )


def _kinds(columns: list[list[str]], options: ReadOptions) -> list[Kind | None]:
    missing = missing_words(options.missing)
    kinds = [kind_of_cells(column, missing, options.date_order) for column in columns]
    for place, column in enumerate(columns if options.skip_footer != 0 else ()):
        # One label of a total would make text of a column of yes and no.
        if kinds[place] == "text" and len(words := set(column)) < _FEWEST_ROWS:
            others = [cell for cell in words if not is_summary(cell)]
            if kind_of_cells(others, missing) == "boolean":
                kinds[place] = "boolean"
    return kinds


def _without_notes(rows: list[Record]) -> list[Record]:
    """Leave out of the sample the last lines that are prose, which may outnumber the rows."""
    end = len(rows)
    while end and _is_prose(rows[end - 1][1]):
        end -= 1
    wide = sum(sum(map(bool, cells)) > 1 for _, cells in rows[:end])
    return rows[:end] if wide > 1 else rows


def _is_prose(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    if len(filled) == 1:
        return kind_of_cell(filled[0]) == "text" and (len(cells) == 1 or " " in filled[0])
    return is_note(filled[0]) and all(kind_of_cell(cell) == "text" for cell in filled)


def _has_row_labels(text: str, data: Sequence[list[str]], delimiter: str) -> bool:
    """Tell whether the first cells are R's row names, over which it writes no name."""
    if not data:
        return False
    if f'\n"{data[0][0]}"{delimiter}' in text:
        return True
    # Without quotes, the extra cell may also be half of a decimal, or of a date and time.
    kinds = [kind_of_cell(cell) for cell in data[0]]
    if delimiter not in " \t" or text.startswith('"') or ("time", "time") in pairwise(kinds):
        return False
    labels = [cells[0] for cells in data]
    counted = all(map(str.isdigit, labels))
    named = delimiter == "\t" or len(data[0]) > 2
    named = named and all(kind_of_cell(label) == "text" for label in labels)
    return len(set(labels)) == len(labels) > 1 and (counted or named)


def _distinct(names: list[str], name: str, notices: Notices) -> list[str]:
    distinct = header.without_repeats(names)
    if renamed := {new: old for old, new in zip(names, distinct, strict=True) if old != new}:
        notices.warn(
            "names",
            f"{name} names the column {listing(dict.fromkeys(renamed.values()))} more than once. "
            f"The repeats are read as {listing(renamed)}. For other names, give --names.",
        )
    return distinct
