"""Find the character that separates a file's cells."""

import re
from collections import Counter
from itertools import islice

from streamcore.sources.formats.text import numbers
from streamcore.sources.formats.text.cells import MISSING, kind_of_cell
from streamcore.sources.formats.text.lines import count_filled, records

# On a tie the comma loses, because it may be a decimal mark.
DELIMITERS = "\t;|,"
#: What `mask_quotes` leaves of a quoted cell.
QUOTED = '"q"'
_JUDGED_ROWS, _JUDGED_CHARACTERS = 100, 200_000
# The second form has a backslash before an inner quote, as R writes it.
_QUOTED_CELL = re.compile(
    r'(?<![^\s,;|])"(?:(?:[^"]++|"")*+|(?:[^"\\\n]++|\\"?)*+)"(?![^\s,;|])',
)
_LONG_CELL = re.compile(rf"([^{DELIMITERS}\n]{{1000}})[^{DELIMITERS}\n]++")


def mask_quotes(text: str) -> str:
    """Replace each quoted cell, so that nothing inside it can be taken for a separator.

    >>> mask_quotes('1 "a,b";"c|d",5" pipe')
    '1 "q";"q",5" pipe'
    """
    return _QUOTED_CELL.sub(lambda cell: QUOTED if len(cell[0]) > 2 else '""', text)


def find_delimiter(masked: str) -> str:
    """Choose the one that cuts the most lines into the same number of cells."""
    if masked.count("\n", 0, _JUDGED_CHARACTERS) < 2:
        masked = _LONG_CELL.sub(r"\1", masked)
    lines = [line for line in masked[:_JUDGED_CHARACTERS].split("\n") if line.strip()]
    rows = [line for line in lines if not line.startswith("#")]
    if not (lines := (rows if len(rows) > 1 else lines)[: _JUDGED_ROWS + 1]):
        return ","
    if re.fullmatch(f'(?:{QUOTED}|"")(?: +{QUOTED})+ *', lines[0]):
        return " "
    scores = {}
    for delimiter in DELIMITERS:
        cut = [cells for _, cells in islice(records("\n".join(lines), delimiter), _JUDGED_ROWS)]
        widths = Counter(map(count_filled, cut)) | Counter(map(len, cut))
        scores[delimiter] = max((n for width, n in widths.items() if width > 1), default=0)
    best = max(scores, key=lambda delimiter: scores[delimiter])
    is_rare = 2 * scores[best] < len(lines) and (scores[best] < 2 or best not in lines[0])
    if is_rare and _is_spaced_table(lines):
        return " "
    if scores[best]:
        return best
    rows = [line.strip() for line in lines[1:]]
    spaced = (
        not _is_one_value(row, lines[0]) and numbers.is_number(row.split()[-1]) for row in rows
    )
    return " " if rows and all(spaced) else ","


def _is_one_value(line: str, top: str) -> bool:
    """Tell whether a line is one number or date. 1 2 2024 is three, under three words."""
    kind = kind_of_cell(line)
    is_three = kind == "time" and line.replace(" ", "").isdigit() and len(top.split()) == 3
    return kind != "text" and not is_three


def _is_spaced_table(lines: list[str]) -> bool:
    """Tell whether spaces cut most lines alike, with a column of numbers or of quoted cells."""
    cut = [line.split() for line in lines]
    width = Counter(map(len, cut[1:] or cut)).most_common(1)[0][0]
    rows = [words for words in cut[1:] if len(words) == width]
    if width < 2 or 4 * len(rows) < 3 * (len(cut) - 1) or not rows:
        return False
    if (all if len(cut[0]) == width else any)(_is_one_value(" ".join(w), lines[0]) for w in rows):
        return False
    columns = [
        set(column).difference(MISSING) for column in zip(*rows[len(rows) // 2 :], strict=True)
    ]
    if {QUOTED} in columns:
        return True
    # One word over phrases such as "12 USD" is a single column.
    named = len(cut[0]) > 1 or not any(map(numbers.is_number, cut[1]))
    return named and any(column and all(map(numbers.is_number, column)) for column in columns)
