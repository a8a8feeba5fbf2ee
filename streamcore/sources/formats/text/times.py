"""Dates, times of day, and both together, in their usual spellings."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_NAME = rf"(?P<month>{'|'.join(_NAMES)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_DAY, _YEAR = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d{2})"
_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d{2})(?::(?P<second>\d{2})(?:[.,](?P<part>\d{1,9}))?)?"
    r"[ \x{202f}]?(?P<half>[ap]\.?m\.?)? ?(?:z|utc|gmt)?"
    r"(?:(?P<zone>[+-]\d{2}):?(?P<zoneminute>\d{2})?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_EITHER = rf"(?P<first>\d{{1,2}})(?P<mark>[/-]|\. ?| )(?P<other>\d{{1,2}})(?:[/-]|\. ?| ){_YEAR}"
_DATES = (
    r"(?P<year>\d{4})(?:[-/ ]|\. ?)(?P<month>\d{1,2})(?:[-/ ]|\. ?)(?P<day>\d{1,2})",
    _EITHER,
    rf"{_WEEKDAY}(?P<first>\d{{1,2}})(?:st|nd|rd|th)?\.?[ /-]?{_NAME}[ ,/-]*{_YEAR}",
    rf"{_WEEKDAY}{_NAME}[ -]{_DAY}[ ,-]+{_YEAR}",
    r"(?P<year>(?:19|20)\d{2})-(?P<month>0[1-9]|1[0-2])",
    rf"{_NAME}[ -](?P<year>\d{{4}})",
    rf"(?P<year>\d{{4}})[ /.-]{_NAME}[ /-]?{_DAY}",
)
_PATTERNS = [*(rf"^{date}(?:(?:t|,? +){_CLOCK})?$" for date in _DATES), rf"^{_CLOCK}$"]
_ANY = [re.compile(pattern.replace(r"\x{202f}", "\u202f"), re.ASCII) for pattern in _PATTERNS]
_MICROS = {"hour": 3_600_000_000, "minute": 60_000_000, "second": 1_000_000}
_DIGITS = re.compile(_EITHER + r"(?!\d)", re.ASCII)
# Three numbers between spaces or mixed marks are as often a code or a telephone number.
_LOOSE = re.compile(r"\d+(?: \d+[ ./-]|[./-]\d+ |\.\d+[/-]|[/-]\d+\.)\d+(?!\d*:)", re.ASCII)
_SPACED = re.compile(r"(?:[0-3]?\d [0-3]?\d (?:19|20)\d\d|(?:19|20)\d\d [01]?\d [0-3]?\d)\b")
# A spreadsheet drops a leading zero.
_COMPACT = {
    "ymd": r"((?:19|20)\d\d)_?(0[1-9]|1[0-2])_?([0-2]\d|3[01])",
    "dmy": r"([0-2]?\d|3[01])_?(0[1-9]|1[0-2])_?((?:19|20)\d\d)",
    "mdy": r"(0?[1-9]|1[0-2])_?([0-2]\d|3[01])_?((?:19|20)\d\d)",
}
# As pandas and Python write it.
_DURATION = r"^(?P<days>-?\d{1,6}) days?,? \+?(?P<clock>\d\d?:\d\d:\d\d(?:\.\d{1,9})?)$"


def are_compact(cells: Iterable[str], order: str) -> bool:
    """Tell whether all cells are dates such as 20240131 or 31_01_2024, in a given order."""
    return all(re.fullmatch(_COMPACT[order], cell, re.ASCII) for cell in cells)


def with_separators(cells: pa.Array, order: str) -> pa.Array:
    """Put dashes in the cells that are compact dates."""
    return pc.replace_substring_regex(cells, f"^{_COMPACT[order]}$", r"\1-\2-\3")


def is_time(cell: str, order: str | None = None) -> bool:
    """Tell whether a cell has the shape of a date or a time. A given order admits more shapes."""
    if not any(pattern.match(cell.lower()) for pattern in _ANY):
        return bool(re.match(_DURATION, cell, re.ASCII))
    return bool(order or not _LOOSE.match(cell) or _SPACED.match(cell))


def parts_of(cell: str) -> tuple[str, str, str, str] | None:
    """Return the three numbers and the separator of a date whose order is open.

    >>> parts_of("1.02.24 10:30"), parts_of("2024-02-01")
    (('1', '02', '24', '.'), None)
    """
    match = _DIGITS.match(cell)
    return (match["first"], match["other"], match["year"], match["mark"][0]) if match else None


def order_of(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """Return "dmy" or "mdy" if some cell shows which, and a cell that reads both ways.

    >>> order_of(["01/02/2024", "13/02/2024"]), order_of(["2024-02-01"])
    (('dmy', '01/02/2024'), (None, None))
    """
    unsure = None
    for cell in cells:
        if parts := parts_of(cell):
            first, other, last = map(int, parts[:3])
            if re.match(r"\d\d-\d\d-\d\d(?!\d)", cell) and other <= 12 and last <= 31:
                # The year may be first, as in ISO dates.
                unsure = cell
            elif (first > 12) != (other > 12):
                return "dmy" if first > 12 else "mdy", unsure
            unsure = unsure or (cell if first != other else None)
    return None, unsure


def parse_iso(cells: pa.Array) -> pa.Array | None:
    """Return what Arrow makes of cells that are all in one form of ISO 8601, or else None."""
    for kind in (pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC")):
        with suppress(pa.ArrowInvalid):
            # A failing cast tries every cell, so a few are tried first.
            cells[:16].cast(kind)
            return cells.cast(kind)
    return None


def parse(cells: pa.Array, order: str) -> pa.Array:
    """Return instants, in UTC if they have a zone, times of day or durations. Others are null."""
    if (values := parse_iso(cells)) is not None:
        return values
    if pc.any(pc.match_substring_regex(cells.drop_null()[:1], _DURATION)).as_py():
        parts = pc.extract_regex(cells, _DURATION)
        days = pc.multiply(pc.struct_field(parts, "days").cast(pa.int64()), 24 * _MICROS["hour"])
        clock = parse(pc.struct_field(parts, "clock"), order).cast(pa.int64())
        return pc.add(days, clock).cast(pa.duration("us"))
    lowered = pc.utf8_lower(cells)
    micros, known = np.zeros(len(cells), np.int64), np.zeros(len(cells), bool)
    for pattern in _PATTERNS:
        dated = bool(known.any())
        # A column has dates or times of day, not both.
        if known.sum() == len(cells) - cells.null_count or (pattern == _PATTERNS[-1] and dated):
            break
        found = pc.extract_regex(lowered, pattern)
        rows = np.flatnonzero(found.is_valid().to_numpy(zero_copy_only=False))
        micros[rows], known[rows] = _micros(found.take(rows), order)
        if pattern == _PATTERNS[-1] and known.any():
            return pa.array(micros % (24 * _MICROS["hour"]), pa.time64("us"), mask=~known)
    return pa.array(micros, pa.timestamp("us"), mask=~known)


def _micros(found: pa.StructArray, order: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each match in microseconds, and whether the calendar and the clock have it."""
    text = {field.name: found.field(field.name) for field in found.type}
    if "other" in text:
        places = {"dmy": ("day", "month", "year"), "mdy": ("month", "day", "year")}
        written = text["first"], text["other"], text["year"]
        text |= zip(places.get(order, ("year", "month", "day")), written, strict=True)
    elif "first" in text:
        # Around a month's name, as in 24-Jan-15, only a short last number can be the day.
        swap = pc.and_(pc.equal(pc.utf8_length(text["year"]), 2), order == "ymd")
        text["day"] = pc.if_else(swap, text["year"], text["first"])
        text["year"] = pc.if_else(swap, text["first"], text["year"])

    def number(cells: pa.Array) -> np.ndarray:
        digits = pc.utf8_lpad(pc.utf8_ltrim(cells, "+-"), 1, "0")
        return digits.cast(pa.int64()).to_numpy()

    hour, minute, second, zone, zone_minute = (
        number(text[name]) for name in ("hour", "minute", "second", "zone", "zoneminute")
    )
    am, pm, west = (
        pc.starts_with(text[name], start).to_numpy(zero_copy_only=False)
        for name, start in (("half", "a"), ("half", "p"), ("zone", "-"))
    )
    real = (hour <= np.where(am | pm, 12, 24)) & (minute < 60) & (second <= 60)
    hour = np.where(am | pm, hour % 12 + 12 * pm, hour)
    minute = minute - np.where(west, -1, 1) * (60 * zone + zone_minute)
    micros = hour * _MICROS["hour"] + minute * _MICROS["minute"] + second * _MICROS["second"]
    micros = micros + number(pc.utf8_rpad(text["part"], 9, "0")) // 1000
    if "year" not in text:
        return micros, real
    named = pc.index_in(text["month"], pa.array(_NAMES))
    month = number(pc.coalesce(pc.add(named, 1).cast(pa.string()), text["month"]))
    year, day = number(text["year"]), number(text["day"]) if "day" in text else np.ones_like(month)
    year = year + (pc.utf8_length(text["year"]).to_numpy() <= 2) * np.where(year < 69, 2000, 1900)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    real &= (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    return micros + dates.astype("datetime64[us]").astype(np.int64), real
