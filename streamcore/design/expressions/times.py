"""Times in expressions, exact to the nanosecond, with their zones and their parts."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamcore.design.expressions.columns import Column, Texts
from streamcore.errors import InputError
from streamcore.linalg.rows import Floats
from streamcore.sources import arrow
from streamcore.sources.declared import DURATION, LOCAL, OFFSETS, TIME_OF_DAY, ZONED, describe_type
from streamcore.sources.times import (
    SECONDS_A_DAY,
    UNKNOWN_OFFSET,
    clock_name,
    duration_name,
    fraction_name,
    from_clocks,
    iso_times,
    on_clocks,
    to_seconds,
    without_offsets,
)
from streamcore.sources.values import Coded

# The seconds, either side of 1970, that have a date. They reach beyond the year 9999.
_LAST_SECOND = 3_000_000.0 * SECONDS_A_DAY
_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d)(?:\.(\d{1,9}))?)?", re.ASCII)
_SPANS = (TIME_OF_DAY, DURATION)


@dataclass(frozen=True, eq=False)
class Times(Column):
    """Its `values` are whole seconds, since 1970 for a date, and its `rest` is nanoseconds.

    Attributes
    ----------
    type
        One of `TIME_TYPES`, or None if its table declared none.
    zone, offsets
        Where its clocks are: in one zone, or ahead of UTC by each row's own seconds.
    takes_zone
        Whether it is what some clock showed, and belongs to the zone of any time that it meets.
    """

    type: str | None = None
    zone: str | None = None
    offsets: Floats | None = None
    takes_zone: bool = False

    @classmethod
    def of_days(cls, days: Floats) -> "Times":
        """Convert floats, which hold a time to about a microsecond."""
        whole = np.floor(days)
        seconds, micros = np.divmod(np.rint((days - whole) * (SECONDS_A_DAY * 1e6)), 1e6)
        return cls("time", whole * SECONDS_A_DAY + seconds, np.nan_to_num(1000 * micros))

    @property
    def holds(self) -> str:
        """What a message says that it holds."""
        return describe_type(self.type) if self.type else "times"

    def numbers(self) -> Floats:
        """Return days."""
        days = np.floor(self.values / SECONDS_A_DAY)
        nanoseconds = (self.values - days * SECONDS_A_DAY) * 1e9 + self.rests
        return days + nanoseconds / (SECONDS_A_DAY * 1e9)

    def as_numbers(self) -> Column:
        """Return days."""
        return Column("number", self.numbers())

    def plus(self, other: "Times", sign: int) -> "Times":
        """Add a duration, or take it away."""
        carried, nanoseconds = np.divmod(self.rests + sign * other.rests, 1e9)
        return replace(self, values=self.values + sign * other.values + carried, rest=nanoseconds)

    def on_clocks(self) -> "Times":
        """Return what its clocks showed."""
        seconds = np.where(np.abs(self.values) < _LAST_SECOND, self.values, np.nan)
        if self.is_legacy:
            seconds = seconds + (self.rests >= 999_500_000)
        if self.type == OFFSETS:
            seconds = seconds + self._known_offsets()
        elif self.zone:
            seconds = _keeping_gaps(partial(on_clocks, zone=self.zone), seconds)
        return Times("time", seconds, self.rest, self.source, type=LOCAL, takes_zone=True)

    def in_zone_of(self, other: "Times") -> "Times":
        """Return the instants at which the clocks of other times showed these."""
        seconds = self.values
        if other.type == OFFSETS:
            seconds = seconds - other._known_offsets()
        elif other.zone:
            seconds = _keeping_gaps(partial(from_clocks, zone=other.zone), seconds)
        rest = np.broadcast_to(self.rests, len(seconds))
        return replace(other, values=seconds, rest=rest, source=self.source)

    def levels(self) -> Coded:
        """Return it as categories. An hour that the clocks showed twice is one level."""
        local = self if self.type in _SPANS else self.on_clocks()
        if self.is_legacy:
            local = replace(local, rest=np.rint(local.rests / 1e6) % 1000 * 1e6)
        seconds, nanoseconds, codes = local.distinct()
        if self.type in _SPANS:
            name = clock_name if self.type == TIME_OF_DAY else duration_name
            return Coded(list(map(name, seconds, nanoseconds)), codes)
        dates = np.datetime_as_string(seconds.astype(np.int64).view("M8[s]")).tolist()
        names = [date + fraction_name(rest) for date, rest in zip(dates, nanoseconds, strict=True)]
        return Coded(names, codes).by_value({})

    def _known_offsets(self) -> Floats:
        offsets = np.full(len(self.values), np.nan) if self.offsets is None else self.offsets
        if (~(offsets > UNKNOWN_OFFSET) & ~self.gaps).any():
            raise InputError(
                f"Some times of {self.source} are known only in UTC, and others came with their "
                "own offsets, so what their clocks showed is not known. Give them their zone."
            )
        return offsets


def as_times(column: Column, like: str | None = None) -> Times:
    """Return times. Text is read as ISO dates, or as 18:30:00 if it is to be `like` a duration."""
    if isinstance(column, Times):
        return column
    if not isinstance(column, Texts):
        example = "'18:30:00'" if like in _SPANS else "'2024-01-31'"
        cure = f"Write a {'time' if like in _SPANS else 'date'} in quotes, as {example}."
        raise column.wrong_kind("a time", f"{cure} For a duration in days, use number().")
    coded, parse = column.values, _span_of if like in _SPANS else _date_of
    present = {text: parse(text) for text in coded.present()}
    table = [present.get(text, (np.nan, 0.0, np.nan)) for text in coded.levels]
    seconds, nanoseconds, offsets = np.array([*table, (np.nan, 0.0, np.nan)])[coded.codes].T
    found = Times("time", seconds, nanoseconds, column.source, is_legacy=column.is_legacy)
    lack_offsets = {bool(np.isnan(offset)) for _, _, offset in present.values()}
    if like in _SPANS or not present:
        return replace(found, type=like if present else None)
    if len(lack_offsets) > 1:
        raise InputError(f"{column.source} has times with an offset from UTC, and times without.")
    if lack_offsets == {True}:
        return replace(found, type=LOCAL, takes_zone=column.is_constant or column.is_legacy)
    return replace(found, type=OFFSETS, offsets=offsets * (not column.is_legacy))


def alike(left: Column, right: Column) -> tuple[Times, Times]:
    """Return two columns as times on one axis. Refuse those that have none in common."""
    first = as_times(left, right.type if isinstance(right, Times) else None)
    second = as_times(right, first.type)
    if first.takes_zone != second.takes_zone:
        clocks, other = (first, second) if first.takes_zone else (second, first)
        if other.type not in _SPANS:
            placed = clocks.in_zone_of(other)
            return (placed, other) if first.takes_zone else (other, placed)
    if first.type and second.type and first.holds != second.holds and not left.is_legacy:
        has_zone = {first.type, second.type} <= {LOCAL, ZONED, OFFSETS}
        raise InputError(
            f"{left.source} holds {first.holds}, and {right.source} holds {second.holds}, so they "
            "cannot be compared." + " Give both a zone, or neither." * has_zone
        )
    return first, second


def date_of(column: Column) -> Times:
    """Return the day that each time's clock showed."""
    seconds = _dated(column).on_clocks().values
    days = np.floor(seconds / SECONDS_A_DAY) * SECONDS_A_DAY
    return Times("time", days, type=LOCAL, takes_zone=True)


def part_of(name: str, column: Column) -> Column:
    """Return one of `PARTS` of each time, as its clock showed it."""
    has_no_date = isinstance(column, Times) and column.type == TIME_OF_DAY
    times = as_times(column) if has_no_date and name in _OF_CLOCK else _dated(column)
    return Column("number", _keeping_gaps(PARTS[name], times.on_clocks().values))


def _dated(column: Column) -> Times:
    if (times := as_times(column)).type in _SPANS:
        raise times.wrong_kind("a date", f"For days, write number({column.source}).")
    return times


def _keeping_gaps(function: Callable[[np.ndarray], np.ndarray], seconds: Floats) -> Floats:
    gaps = np.isnan(seconds)
    return np.where(gaps, np.nan, function(np.where(gaps, 0, seconds).astype(np.int64)))


def _date_of(text: str) -> tuple[float, float, float]:
    """Return the seconds, the nanoseconds, and the offset or NaN."""
    if (time := iso_times(arrow.from_texts([text.strip()]))) is None:
        raise InputError(
            f"{text[:60]!r} is used as a date. Write it as '2024-01-31' or '2024-01-31 18:30:00'."
        )
    seconds, nanoseconds = to_seconds(instant := without_offsets(time))
    return seconds[0], nanoseconds[0], np.nan if instant is time else time[0]["offset"].as_py()


def _span_of(text: str) -> tuple[float, float, float]:
    if not (found := _CLOCK.fullmatch(text.strip())):
        raise InputError(
            f"{text[:60]!r} is used as a time of day or a duration. Write it as '18:30:00'."
        )
    hours, minutes, seconds = (int(part or 0) for part in found.groups()[:3])
    return 3600 * hours + 60 * minutes + seconds, int((found[4] or "").ljust(9, "0")), np.nan


def _whole(seconds: np.ndarray, unit: str) -> np.ndarray:
    """Count whole years, months or days since 1970."""
    return (seconds // SECONDS_A_DAY).view("M8[D]").astype(f"M8[{unit}]")


def _days_into(unit: str, seconds: np.ndarray) -> np.ndarray:
    return (_whole(seconds, "D") - _whole(seconds, unit)).view(np.int64) + 1


def _weekday(seconds: np.ndarray) -> np.ndarray:
    return (seconds // SECONDS_A_DAY + 3) % 7 + 1


def _week(seconds: np.ndarray) -> np.ndarray:
    """An ISO week belongs to the year of its Thursday."""
    return (_days_into("Y", seconds + (4 - _weekday(seconds)) * SECONDS_A_DAY) + 6) // 7


_OF_CLOCK: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "hour": lambda seconds: seconds // 3600 % 24,
    "minute": lambda seconds: seconds // 60 % 60,
    "second": lambda seconds: seconds % 60,
}
#: The parts of a time, as functions of its whole seconds since 1970.
PARTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "year": lambda seconds: _whole(seconds, "Y").view(np.int64) + 1970,
    "quarter": lambda seconds: _whole(seconds, "M").view(np.int64) % 12 // 3 + 1,
    "month": lambda seconds: _whole(seconds, "M").view(np.int64) % 12 + 1,
    "week": _week,
    "day": partial(_days_into, "M"),
    "dayofyear": partial(_days_into, "Y"),
    "weekday": _weekday,
    **_OF_CLOCK,
}
