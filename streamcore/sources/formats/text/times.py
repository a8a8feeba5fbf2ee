"""Dates, times of day, and both together, in their usual spellings."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcore.sources import arrow
from streamcore.sources.times import iso_times, with_offsets

ORDERS = ("dmy", "mdy", "ymd")
_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_NAME = rf"(?P<month>{'|'.join(_NAMES)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_DAY, _YEAR = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d{2})"
_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d{2})(?::(?P<second>\d{2})(?:[.,](?P<part>\d{1,9}))?)?"
    r"[ \x{202f}]?(?P<half>[ap]\.?m\.?)? ?(?P<utc>z|utc|gmt)?"
    r"(?:(?P<zone>[+-]\d{2}):?(?P<zoneminute>\d{2})?)?"
)
# Where nothing else shows that digits are a date, its year must be a likely one.
_LIKELY_YEAR = r"(?:1[5-9]|2[0-2])\d\d"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_EITHER = rf"(?P<first>\d{{1,2}})(?P<mark>[/-]|\. ?| )(?P<other>\d{{1,2}})(?:[/-]|\. ?| ){_YEAR}"
_DATES = (
    r"(?P<year>\d{4})(?:[-/ ]|\. ?)(?P<month>\d{1,2})(?:[-/ ]|\. ?)(?P<day>\d{1,2})",
    _EITHER,
    rf"{_WEEKDAY}(?P<first>\d{{1,2}})(?:st|nd|rd|th)?\.?[ /-]?{_NAME}[ ,/-]*{_YEAR}",
    rf"{_WEEKDAY}{_NAME}[ -]{_DAY}[ ,-]+{_YEAR}",
    r"(?P<year>[12]\d{3})-(?P<month>0[1-9]|1[0-2])",
    rf"{_NAME}[ -](?P<year>\d{{4}})",
    rf"(?P<year>\d{{4}})[ /.-]{_NAME}[ /-]?{_DAY}",
)
_PATTERNS = [*(rf"^{date}(?:(?:t|,? +){_CLOCK})?$" for date in _DATES), rf"^{_CLOCK}$"]
_ANY = [re.compile(pattern.replace(r"\x{202f}", "\u202f"), re.ASCII) for pattern in _PATTERNS]
#: The last year that two digits stand for unless the user says, as in `strptime`.
LATEST_YEAR = 2068
_MICROS = {"hour": 3_600_000_000, "minute": 60_000_000, "second": 1_000_000}
_DIGITS = re.compile(_EITHER + r"(?!\d)", re.ASCII)
# Three numbers between spaces or mixed marks are as often a code or a telephone number.
_LOOSE = re.compile(r"\d+(?: \d+[ ./-]|[./-]\d+ |\.\d+[/-]|[/-]\d+\.)\d+(?!\d*:)", re.ASCII)
_SPACED = re.compile(rf"(?:[0-3]?\d [0-3]?\d {_LIKELY_YEAR}|{_LIKELY_YEAR} [01]?\d [0-3]?\d)\b")
# A spreadsheet drops a leading zero.
_COMPACT = {
    "ymd": rf"({_LIKELY_YEAR})_?(0[1-9]|1[0-2])_?([0-2]\d|3[01])",
    "dmy": rf"([0-2]?\d|3[01])_?(0[1-9]|1[0-2])_?({_LIKELY_YEAR})",
    "mdy": rf"(0?[1-9]|1[0-2])_?([0-2]\d|3[01])_?({_LIKELY_YEAR})",
}
# As pandas and Python write it.
_DURATION = r"^(?P<days>-?\d{1,6}) days?,? \+?(?P<clock>\d\d?:\d\d:\d\d(?:\.\d{1,9})?)$"


def are_compact(cells: Iterable[str], order: str) -> bool:
    """Tell whether all cells are dates such as 20240131 or 31_01_2024, in a given order."""
    return all(re.fullmatch(_COMPACT[order], cell, re.ASCII) for cell in cells)


def are_fiscal_years(cells: Iterable[str]) -> bool:
    """Tell whether all cells are such as 2001-02, which ends in the next year."""
    spans = (re.fullmatch(r"(\d{4})-(\d\d)", cell) for cell in cells)
    return all(span and (int(span[1]) + 1) % 100 == int(span[2]) for span in spans)


def with_separators(cells: pa.Array, order: str) -> pa.Array:
    """Put dashes in the cells that are compact dates."""
    return pc.replace_substring_regex(cells, f"^{_COMPACT[order]}$", r"\1-\2-\3")


def is_time(cell: str, order: str | None = None) -> bool:
    """Tell whether a cell has the shape of a date or a time. A given order admits more shapes."""
    if not any(pattern.match(cell.lower()) for pattern in _ANY):
        return bool(re.match(_DURATION, cell, re.ASCII))
    return bool(order or not _LOOSE.match(cell) or _SPACED.match(cell))


def readings_of(cell: str) -> dict[str, tuple[int, int, int]]:
    """Return the year, month and day under each order that fits a date whose order is open.

    >>> readings_of("13.02.24 10:30"), readings_of("2024-02-01")
    ({'dmy': (24, 2, 13), 'ymd': (13, 2, 24)}, {})
    """
    if not (match := _DIGITS.match(cell)):
        return {}
    written, readings = match.group("first", "other", "year"), {}
    for order in ORDERS:
        year, month, day = (written[order.index(part)] for part in "ymd")
        if len(year) > 1 and 1 <= int(month) <= 12 and 1 <= int(day) <= 31:
            readings[order] = int(year), int(month), int(day)
    return readings


def parse(cells: pa.Array, order: str, latest_year: int = LATEST_YEAR) -> pa.Array:
    """Return dates and times with any offsets, times of day or durations. Others are null.

    The unit is the microsecond, unless some cell has finer digits.
    """
    if (values := iso_times(cells)) is not None:
        return values
    if pc.any(pc.match_substring_regex(cells.drop_null()[:1], _DURATION)).as_py():
        parts = pc.extract_regex(cells, _DURATION)
        days = pc.multiply(pc.struct_field(parts, "days").cast(pa.int64()), 24 * 3600)
        clock = parse(pc.struct_field(parts, "clock"), order)
        since_midnight = clock.cast(pa.int64()).cast(pa.duration(clock.type.unit))
        return pc.add_checked(days.cast(pa.duration("s")), since_midnight)
    lowered = pc.utf8_lower(cells)
    (micros, nanos), known = np.zeros((2, len(cells)), np.int64), np.zeros(len(cells), bool)
    kind, offsets = pa.timestamp, np.full(len(cells), np.nan)
    for pattern in _PATTERNS:
        dated = bool(known.any())
        # A column has dates or times of day, not both.
        if known.sum() == len(cells) - cells.null_count or (pattern == _PATTERNS[-1] and dated):
            break
        found = pc.extract_regex(lowered, pattern)
        rows = np.flatnonzero(found.is_valid().to_numpy(zero_copy_only=False))
        ticks = _ticks(found.take(rows), order, latest_year)
        micros[rows], nanos[rows], offsets[rows], known[rows] = ticks
        if pattern == _PATTERNS[-1] and known.any():
            kind, micros = pa.time64, micros % (24 * _MICROS["hour"])
    # Nanoseconds reach only from 1678 to 2262.
    is_fine = nanos.any() and np.abs(micros).max() < 2**63 // 1000
    counts, unit = (1000 * micros + nanos, "ns") if is_fine else (micros, "us")
    if kind is pa.time64 or np.isnan(offsets[known]).all():
        return pa.array(counts, kind(unit), mask=~known)
    instants = pa.array(counts, pa.timestamp(unit, "UTC"), mask=~known)
    return with_offsets(instants, arrow.with_nulls(offsets).cast(pa.int32()))


def _ticks(found: pa.StructArray, order: str, latest_year: int) -> tuple[np.ndarray, ...]:
    """Return each match's microseconds, further nanoseconds and offset, and whether it exists."""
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
    ahead = np.where(west, -1, 1) * (60 * zone + zone_minute)
    has_zone = pc.utf8_length(text["zone"]).to_numpy() + pc.utf8_length(text["utc"]).to_numpy()
    minute, offsets = minute - ahead, np.where(has_zone, 60 * ahead, np.nan)
    micros = hour * _MICROS["hour"] + minute * _MICROS["minute"] + second * _MICROS["second"]
    part, nanos = np.divmod(number(pc.utf8_rpad(text["part"], 9, "0")), 1000)
    if "year" not in text:
        return micros + part, nanos, offsets, real
    named = pc.index_in(text["month"], pa.array(_NAMES))
    month = number(pc.coalesce(pc.add(named, 1).cast(pa.string()), text["month"]))
    year, day = number(text["year"]), number(text["day"]) if "day" in text else np.ones_like(month)
    is_short = pc.utf8_length(text["year"]).to_numpy() <= 2
    year = np.where(is_short, latest_year - (latest_year - year) % 100, year)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    real &= (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    return micros + part + dates.astype("datetime64[us]").astype(np.int64), nanos, offsets, real
