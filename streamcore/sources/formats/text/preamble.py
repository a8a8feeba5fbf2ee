"""Find where a table starts under any number of comments, titles and settings.

This goes by the shape of each line, before the separator is known. `layout` then judges the few
lines that are left above the rows by the kinds of the columns.
"""

import re
from dataclasses import dataclass

from streamcore.sources.formats.text.cells import MISSING, kind_of_cell
from streamcore.sources.formats.text.separators import DELIMITERS, QUOTED, mask_quotes

# Beyond these, the lines are themselves the table: one column of text, or two columns.
_MOST_TITLES, _MOST_PAIRS = 100_000, 2000
# So many numbers under a pair of words are a table, and not a list of settings.
_TABLE_PAIRS = 20
# `layout` finds so many titles by itself, if the table is longer than they are.
_FEW_TITLES = 8
_JUDGED_CELLS, _JUDGED_CHARACTERS = 50, 10_000


@dataclass(frozen=True)
class _Shape:
    """A line that is cut at its most frequent separator. `spaced` if a space follows each one."""

    place: int
    delimiter: str
    width: int
    spaced: bool
    filled: int
    values: int
    is_prose: bool
    is_pair: bool

    def is_like(self, other: "_Shape") -> bool:
        return (self.delimiter, self.width) == (other.delimiter, other.width)


def count_preamble(text: str, delimiter: str | None, is_whole: bool) -> int | None:
    """Count the lines that are plainly above the table. None if it takes more text to tell."""
    lines = text.split("\n")
    shapes: list[_Shape] = []
    pairs, run = 0, 0
    for place, line in enumerate(lines):
        if not line.strip(f' "{DELIMITERS}') or line.lstrip(' \t"').startswith("#"):
            continue
        masked = mask_quotes(line)
        shape = _shape(place, masked, delimiter)
        above = shapes[-1] if shapes else None
        shapes.append(shape)
        if above and _starts_table(above, shape):
            return _under_settings(lines, above, delimiter) or _start(lines, shapes, above)
        # A cell that runs over several lines hides their shapes.
        if re.search(rf'(?:^|[{DELIMITERS}]) *"(?:[^"]|"")*+$', masked.replace(QUOTED, "")):
            first = next((one for one in shapes if one.filled > 1), shape)
            return _start(lines, shapes, first)
        pairs += shape.is_pair
        follows = above and above.is_pair and shape.is_pair and (run or not above.values)
        run = run + 1 if follows and shape.values else 0
        if run == _TABLE_PAIRS or pairs > _MOST_PAIRS or len(shapes) > _MOST_TITLES:
            break
    else:
        if not is_whole:
            return None
    if not shapes:
        return 0
    return _start(lines, shapes, next((s for s in shapes if not s.is_prose), shapes[0]))


def _shape(place: int, masked: str, delimiter: str | None) -> _Shape:
    if delimiter in (None, " "):
        delimiter = "\n" if delimiter else max(DELIMITERS, key=masked.count)
    line = masked[:_JUDGED_CHARACTERS]
    cells = [cell for cell in line.split(delimiter)[:_JUDGED_CELLS] if cell.strip(' "')]
    width = masked.count(delimiter) + 1
    spaced = width > 1 and masked.count(f"{delimiter} ") == width - 1
    kinds = [_is_value(cell.strip()) for cell in cells]
    if width == 1 and not any(kinds):
        words = line.split()[:_JUDGED_CELLS]
        values = sum(word == QUOTED or kind_of_cell(word) != "text" for word in words)
        is_prose = len(words) < 2 or 2 * values <= len(words)
        return _Shape(place, "", 1, False, 1, 0 if is_prose else values, is_prose, False)
    sentence = spaced and any(len(cell.split()) > 2 for cell in cells)
    is_prose = (len(cells) < 2 and not any(kinds)) or (sentence and 2 * sum(kinds) <= len(cells))
    is_pair = len(cells) == 2 and not kinds[0] and not is_prose
    delimiter = delimiter if width > 1 else ""
    return _Shape(place, delimiter, width, spaced, len(cells), sum(kinds), is_prose, is_pair)


def _is_value(cell: str) -> bool:
    """Tell whether a cell is a gap or a typed value. A lone y or t is more often a name."""
    is_letter = len(cell) == 1 and cell.isalpha()
    return not is_letter and (cell in MISSING or kind_of_cell(cell) != "text")


def _under_settings(lines: list[str], top: _Shape, delimiter: str | None) -> int | None:
    """Return the header's place if `top` only names one row of settings, with a gap under it."""
    names, values, gap, *rest = [*lines[top.place : top.place + 6], "", ""]
    if top.values or gap.strip(f' "{DELIMITERS}') or len(rest) < 5 or rest[0] == names:
        return None
    settings, header, *rows = (
        _shape(0, mask_quotes(one), delimiter) for one in (values, *rest[:3])
    )
    is_table = all(row.values and row.is_like(header) for row in rows)
    is_header = header.filled > 1 and not header.values
    return top.place + 3 if settings.values and is_header and is_table else None


def _starts_table(line: _Shape, under: _Shape) -> bool:
    """Tell whether two lines look like a table's. R's header has one cell fewer than its rows."""
    if line.is_prose or line.is_pair or line.delimiter != under.delimiter:
        return False
    return abs(under.width - line.width) <= 1 and (line.width > 1 or not under.is_prose)


def _start(lines: list[str], shapes: list[_Shape], found: _Shape) -> int:
    """Go up from a line of the table to its first, and keep a line above that may be the header."""
    first = found
    for shape in shapes[: shapes.index(found)]:
        alike = shape.is_like(found) and shape.spaced == found.spaced
        is_setting = shape.is_pair and shape.values and not found.values
        full = shape.filled > 1 and shape.filled >= found.filled - 1 and not is_setting
        # Only a header shows that pairs above it are settings, and not rows with gaps.
        if found.width == 1 or (alike and full) or (shape.is_pair and found.values):
            first = shape
            break
    above = [place for place in range(first.place) if lines[place].strip(f' "{DELIMITERS}')]
    under = next((shape for shape in shapes if shape.place > first.place), first)
    is_header = first.filled > 1 and not first.values and under.values
    # Settings under one another would look to `layout` like a header and its rows.
    has_settings = is_header and any(one.values for one in shapes if one.place < first.place)
    if len(above) <= _FEW_TITLES and len(above) + 2 < len(lines) - first.place and not has_settings:
        return 0
    if not above or is_header:
        return first.place if above else 0
    # Rows may start with a hash sign too, as colours and ranks do.
    last = _shape(0, mask_quotes(lines[above[-1]]), first.delimiter or None)
    is_row = last.values and last.is_like(first) and re.match(r'"?#[^\s#]', lines[above[-1]])
    return 0 if is_row else above[-1]
