"""Numbers with either decimal mark, thousands separators, and the signs of money and shares."""

import re
from collections.abc import Iterable
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

_SPACERS = " '\u00a0\u202f\u2009\u2019"
_MONEY = "[$\u20ac\u00a3\u00a5\u20b9]"
_GAP = "[ \u00a0\u202f]?"


def _pattern(mark: str) -> str:
    """One syntax for Python's and Arrow's regular expressions."""
    separator = f"[{_SPACERS}{',' if mark == '.' else '.'}]"
    whole = (
        rf"(?:[1-9][0-9]{{0,2}}(?:(?:{separator}[0-9]{{3}})+|(?:,[0-9]{{2}})+,[0-9]{{3}})|[0-9]+)"
    )
    digits = rf"(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    amount = rf"(?:{_MONEY}{_GAP})?{digits}(?:{_GAP}(?:%|{_MONEY}))?"
    signed = rf"(?:{_MONEY}{_GAP})?[+\-\u2212]{digits}|[+\-\u2212]?{amount}|{amount}-|\({amount}\)"
    return rf"^(?:{signed}|[+-]?(?i:inf|infinity))$".replace(r"\u2212", "\u2212")


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}
_COMPILED = {mark: re.compile(pattern) for mark, pattern in _PATTERNS.items()}


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either mark."""
    return any(pattern.match(cell) for pattern in _COMPILED.values())


def evidence(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """Return the mark that most of the telling cells need, and a cell that either would fit.

    >>> evidence(["1,234", "7,5"]), evidence(["1,234", "12"]), evidence(["12"])
    ((',', '1,234'), (None, '1,234'), (None, None))
    """
    votes, unsure = {".": 0, ",": 0}, None
    for cell in cells:
        if "." in cell or "," in cell:
            fits = [mark for mark, pattern in _COMPILED.items() if pattern.match(cell)]
            if len(fits) == 1:
                votes[fits[0]] += 1
            elif fits:
                unsure = unsure or cell
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None, unsure


def parse(cells: pa.Array, mark: str) -> pa.Array:
    """Return floats, with null for a cell that is not a number."""
    cells = pc.if_else(pc.match_substring_regex(cells, _PATTERNS[mark]), cells, None)
    negative = pc.match_substring_regex(cells, f"^(?:{_MONEY}{_GAP})?[-\u2212(]|-$")
    bare = pc.replace_substring_regex(cells, f"^[^0-9iI{mark}]+|[^0-9a-zA-Z{mark}]+$", "")
    bare = pc.replace_substring_regex(bare, f"[^0-9a-zA-Z+\\-{mark}]", "")
    # An exponent gives the float nearest to the share, which a division might miss.
    share = pc.and_not(pc.match_substring(cells, "%"), pc.match_substring_regex(cells, "[eE]"))
    bare = pc.if_else(share, pc.binary_join_element_wise(bare, "e-2", ""), bare)
    values = pc.replace_substring(bare, ",", ".").cast(pa.float64())
    values = pc.if_else(
        pc.and_not(pc.match_substring(cells, "%"), share), pc.divide(values, 100), values
    )
    return pc.if_else(negative, pc.negate(values), values)


def integers(cells: pa.Array, mark: str) -> pa.Array | None:
    """Return cells that are known to be numbers as integers, or None if some are not whole.

    >>> integers(pa.array(["9,007,199,254,740,993", None, "+7.0"]), ".").to_pylist()
    [9007199254740993, None, 7]
    """
    with suppress(pa.ArrowInvalid):
        cells[:64].cast(pa.int64())
        return cells.cast(pa.int64())
    spare = f"^\\+|[{_SPACERS}{',' if mark == '.' else '.'}]|[{mark}]0*$"
    for some in (cells[:64], cells):
        digits = pc.replace_substring(pc.replace_substring_regex(some, spare, ""), "\u2212", "-")
        if not pc.all(pc.match_substring_regex(digits, "^-?[0-9]{1,38}$"), min_count=0).as_py():
            return None
    for kind in (pa.int64(), pa.uint64()):
        with suppress(pa.ArrowInvalid):
            return digits.cast(kind)
    return digits.cast(pa.decimal128(38, 0))
