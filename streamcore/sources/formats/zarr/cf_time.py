"""The units, origins and calendars of times, as section 4.4 of the CF conventions defines them."""

import re
from dataclasses import dataclass

#: The nanoseconds in a day.
DAY = 86_400 * 10**9

_SPELLINGS = {
    1: "nanosecond nanosec nsec ns",
    10**3: "microsecond microsec usec us",
    10**6: "millisecond millisec msec ms",
    10**9: "second sec s",
    60 * 10**9: "minute min",
    3600 * 10**9: "hour hr h",
    DAY: "day d",
    7 * DAY: "week",
}
_UNITS = {word: length for length, words in _SPELLINGS.items() for word in words.split()}
_MONTHS = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_LEAP_MONTHS = (31, 29, *_MONTHS[2:])
# The months of the calendars whose years are all alike. Their dates are not real ones.
_IDEALISED = {"noleap": _MONTHS, "all_leap": _LEAP_MONTHS, "360_day": (30,) * 12}
REAL_CALENDARS = ("standard", "proleptic_gregorian", "julian")
_ALIASES = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap", "tai": "standard"}
_ORIGIN = re.compile(
    r"""(?: (?P<year>[+-]?\d{1,7}) (?: [-/](?P<month>\d\d?) (?: [-/](?P<day>\d\d?) )? )?
          | (?P<packed>\d{8}) )
        (?: (?:t|_|\s+) (?P<hour>\d\d?) (?: :?(?P<minute>\d\d?)
            (?: :?(?P<second>\d\d?) (?: \.(?P<fraction>\d*) )? )? )? )?
        \s* (?:z|utc|gmt)?
        (?: (?: \s*(?P<sign>[+-]) | \s+ ) (?P<zone_hours>\d\d??) (?: :?(?P<zone_minutes>\d\d) )? )?
    """,
    re.VERBOSE,
)


@dataclass(frozen=True)
class TimeAxis:
    """A unit and an origin, in nanoseconds. The origin counts from the start of 1970.

    That is the real 1970 in UTC, or that of a `calendar` whose dates are not real ones.
    """

    unit: int
    origin: int
    calendar: str | None


def unit_length(word: str) -> int | None:
    """Return the nanoseconds in a unit of time, or None if it is not one."""
    word = word.strip().lower()
    return _UNITS.get(word) or _UNITS.get(word.removesuffix("s"))


def time_axis(units: str, calendar: str) -> TimeAxis | None:
    """Read units such as ``days since 2000-01-01``. Return None if they are not those of a time.

    Raise ValueError if they are, and cannot be placed.
    """
    calendar = _ALIASES.get(calendar := calendar.strip().lower(), calendar)
    parts = re.fullmatch(r"\s*(\w+)\s+since\s+(.+?)\s*", units.lower())
    if not parts or calendar == "none" or not re.search(r"\d{4}|\d-\d", parts[2]):
        return None
    word, months = parts[1].removesuffix("s"), _IDEALISED.get(calendar)
    unit = unit_length(parts[1])
    if word == "common_year":
        unit = 365 * DAY
    elif word == "month" and calendar == "360_day":
        unit = 30 * DAY
    elif word == "year" and months:
        unit = sum(months) * DAY
    elif word in ("month", "year"):
        raise ValueError(f"in {units!r}, a {word} of the calendar {calendar!r} has no fixed length")
    if unit is None:
        return None
    if not months and calendar not in REAL_CALENDARS:
        raise ValueError(f"the calendar {calendar!r} is not known")
    return TimeAxis(unit, _origin(parts[2], calendar), calendar if months else None)


def _origin(text: str, calendar: str) -> int:
    found = _ORIGIN.fullmatch(text)
    if not found:
        raise ValueError(f"the origin {text!r} is not of the form 2000-01-31 12:00:00")
    if packed := found["packed"]:
        date = int(packed[:4]), int(packed[4:6]), int(packed[6:])
    else:
        date = int(found["year"]), int(found["month"] or 1), int(found["day"] or 1)
    hour, minute, second, zone_hours, zone_minutes = (
        int(found[name] or 0) for name in ("hour", "minute", "second", "zone_hours", "zone_minutes")
    )
    days = _days_since_1970(*date, calendar)
    if days is None or max(hour, zone_hours) > 24 or max(minute, second, zone_minutes) > 60:
        raise ValueError(f"the calendar {calendar!r} has no {text!r}")
    zone = (60 * zone_hours + zone_minutes) * (-1 if found["sign"] == "-" else 1)
    seconds = 3600 * hour + 60 * (minute - zone) + second
    return days * DAY + seconds * 10**9 + int((found["fraction"] or "").ljust(9, "0")[:9])


def _days_since_1970(year: int, month: int, day: int, calendar: str) -> int | None:
    """Return None for a date that the calendar lacks."""
    if months := _IDEALISED.get(calendar):
        start = (year - 1970) * sum(months)
    else:
        # The standard calendar is the Julian until 4 October 1582, and 15 October follows.
        early = calendar == "standard" and (year, month, day) < (1582, 10, 15)
        is_julian = early or calendar == "julian"
        if is_julian and (year == 0 or (early and (year, month, day) > (1582, 10, 4))):
            return None
        # The year before 1 is -1 in the Julian calendar, and 0 in the proleptic Gregorian.
        year += is_julian and year < 0
        start = _new_year(year, is_julian)
        months = _LEAP_MONTHS if _new_year(year + 1, is_julian) - start == 366 else _MONTHS
    if not (1 <= month <= 12 and 1 <= day <= months[month - 1]):
        return None
    return start + sum(months[: month - 1]) + day - 1


def _new_year(year: int, is_julian: bool) -> int:
    """Return the days from the Gregorian 1 January 1970 to a year's first day."""
    past = year - 1
    skipped = 2 if is_julian else past // 100 - past // 400
    return 365 * past + past // 4 - skipped - 719_162
