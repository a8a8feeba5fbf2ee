"""What a column of cells holds, and its values."""

import unicodedata
from collections import Counter
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from streamcore.sources.formats.text import numbers, times
from streamcore.sources.levels import FALSE, TRUE
from streamcore.sources.schema import Kind

MISSING_TEXT = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "NaN", "nan", r"\N")
# These may be real categories, so they are missing only among numbers, times and Booleans.
MISSING = (
    *MISSING_TEXT,
    *("na", "n.a.", "N.A.", "#NA", "Null", "NAN", "-nan", "NaT", "None", "none", "nil"),
    *("missing", "Missing", "-", "--", "\u2013", "\u2014", ".", "..", "?"),
)
_LONGEST_VALUE = 2000


def missing_words(given: Sequence[str] | None, kind: Kind = "number") -> tuple[str, ...]:
    """Return the words for no value in a column of this kind: the user's, or else the usual."""
    if given is not None:
        return ("", *given)
    return MISSING_TEXT if kind == "text" else MISSING


def kind_of_cell(cell: str, date_order: str | None = None) -> Kind:
    """Return what one cell that is not missing looks like."""
    if len(cell) > _LONGEST_VALUE:
        return "text"
    if cell.lower() in TRUE + FALSE:
        return "boolean"
    if numbers.is_number(cell):
        return "number"
    return "time" if times.is_time(cell, date_order) else "text"


def kind_of_cells(
    cells: Sequence[str], missing: Sequence[str], date_order: str | None = None
) -> Kind | None:
    """Return what half of the cells, or most distinct ones, hold. None if all are missing.

    Any other cell is then an error, so that a stray word never makes categories of numbers.
    """
    counts = {cell: count for cell, count in Counter(cells).items() if cell not in missing}
    if not counts:
        return None
    if date_order and times.are_compact(counts, date_order):
        return "time"
    if len(counts) > 2 and times.are_fiscal_years(counts):
        return "text"
    words = {cell.lower() for cell in counts}
    if words <= {*TRUE, *FALSE} and (len(words) > 1 or len(min(words)) > 1):
        # F alone is more often a sex or a grade, and so is a pair such as N and F.
        letters = {word[0] for word in words}
        return "boolean" if letters <= {"t", "f"} or letters <= {"y", "n"} else "text"
    votes: Counter[Kind] = Counter()
    distinct: Counter[Kind] = Counter()
    for cell, count in counts.items():
        votes[kind := kind_of_cell(cell, date_order)] += count
        distinct[kind] += 1
    kinds: tuple[Kind, ...] = ("number", "time")
    if {"true", "false"} <= words and votes["boolean"] > 0.9 * votes.total():
        return "boolean"
    most = (k for k in kinds if 2 * votes[k] >= votes.total() or 2 * distinct[k] > len(counts))
    return next(most, "text")


def fits(cells: Sequence[str], kinds: Sequence[Kind | None], missing: Sequence[str]) -> list[bool]:
    """Tell, for each cell in a column of numbers, times or Booleans, whether it is one of them."""
    typed = [
        (cell, kind) for cell, kind in zip(cells, kinds, strict=False) if kind not in (None, "text")
    ]
    # Any order will do, since the column is known to hold times.
    return [
        kind_of_cell(cell, "dmy") == kind or (kind == "time" and _is_compact_date(cell))
        for cell, kind in typed
        if cell not in missing
    ]


def _is_compact_date(cell: str) -> bool:
    return any(times.are_compact([cell], order) for order in ("ymd", "dmy", "mdy"))


def clean_cells(column: pa.ChunkedArray, missing: Sequence[str]) -> pa.Array:
    """Trim the cells, give accented letters one spelling, and make the missing ones null."""
    cells = pc.utf8_trim_whitespace(column.combine_chunks())
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        coded = cells.dictionary_encode()
        levels = [unicodedata.normalize("NFC", level) for level in coded.dictionary.to_pylist()]
        cells = pa.array(levels, pa.string()).take(coded.indices)
    return pc.if_else(pc.is_in(cells, pa.array(missing, pa.string())), None, cells)


def booleans(cells: pa.Array) -> pa.Array:
    """Return true and false, with null for any other cell."""
    words = pa.array([*TRUE, "1", "1.0", *FALSE, "0", "0.0"])
    return pc.less(pc.index_in(pc.utf8_lower(cells), words), len(words) // 2)
