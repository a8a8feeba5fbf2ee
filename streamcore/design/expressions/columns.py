"""The value of an expression for some rows, and how one kind of value is read as another."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore.errors import InputError, listing
from streamcore.linalg.rows import Floats
from streamcore.sources import arrow
from streamcore.sources.conversion import as_codes, iso_times
from streamcore.sources.levels import LARGEST_EXACT
from streamcore.sources.schema import HOLDS, Kind
from streamcore.sources.values import Coded

MILLISECONDS = 86_400_000
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_BOOLEANS = {"false": 0.0, "true": 1.0}
# The days, either side of 1970, that have a date.
_LAST_DAY = 2_900_000


@dataclass(frozen=True, eq=False)
class Column:
    """The values of an expression: `Coded` for text, and otherwise floats with NaN for a gap.

    They are (n,), or (1,) for a constant. Times are days since 1970 in UTC. `source` is what a
    message calls the expression, and `order` and `zone` are those that its table declared.
    A time that `is_clock` is what some clock showed, and takes the zone of any time that it meets.
    """

    kind: Kind
    values: Any
    source: object = ""
    order: Sequence[str] = ()
    zone: str | None = None
    is_clock: bool = False

    @property
    def gaps(self) -> np.ndarray:
        """Mark the rows that have no value."""
        return self.values.codes < 0 if self.kind == "text" else np.isnan(self.values)

    def wrong_kind(self, wanted: str, cure: str = "") -> InputError:
        """Report that something else is needed in its place."""
        return InputError(
            f"{self.source} holds {HOLDS[self.kind]}, where {wanted} is needed. {cure}".strip()
        )

    def numbers(self) -> Floats:
        """Return its floats. Text must be converted in so many words."""
        if self.kind == "text":
            raise self.wrong_kind("a number", f"If it is numbers, write number({self.source}).")
        return self.values

    def truths(self) -> Floats:
        """Return 1 for true and 0 for false."""
        if self.kind != "boolean":
            raise self.wrong_kind("true or false", "Compare it with ==, <, > or in.")
        return self.values

    def parsed(self, other: float) -> Floats:
        """Return the number that each text spells. Any other word gives `other`."""
        if self.kind != "text":
            return self.values
        numbers = [number_of(level) for level in self.values.levels]
        table = [other if number is None else number for number in numbers]
        return np.array([*table, np.nan], float)[self.values.codes]

    def days(self, zone: str | None = None) -> Floats:
        """Return times. Text is read as ISO dates, in a time `zone` unless it has an offset."""
        if self.kind == "time" and self.is_clock and zone:
            ticks, gaps = self.local_ticks()
            local = arrow.from_numpy(ticks).view(pa.timestamp("ms"))
            return np.where(gaps, np.nan, _in_zone(local, zone))
        if self.kind == "time":
            return self.values
        if self.kind != "text":
            cure = "Write a date in quotes, as '2024-01-31'. For a duration in days, use number()."
            raise self.wrong_kind("a date", cure)
        present = self.values.present()
        found = {level: _day_of(level, zone) for level in present}
        if words := [level for level in present if found[level] is None]:
            raise InputError(
                f"{listing(words, 3)} is used as a date. Write it as '2024-01-31' or "
                "'2024-01-31 18:30:00'."
            )
        table = [found.get(level, np.nan) for level in self.values.levels]
        return np.array([*table, np.nan], float)[self.values.codes]

    def local_ticks(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the milliseconds since 1970 on the clocks of its zone, and mark the gaps."""
        days = self.days()
        gaps = ~(np.abs(days) < _LAST_DAY)
        ticks = np.rint(np.where(gaps, 0, days) * MILLISECONDS).astype(np.int64)
        if self.zone:
            import pyarrow.compute as pc

            moments = arrow.from_numpy(ticks).view(pa.timestamp("ms", self.zone))
            ticks = arrow.to_numpy(pc.local_timestamp(moments), np.int64)
        return ticks, gaps

    def levels(self) -> Coded:
        """Return it as categories, named as those of a column of codes are."""
        if self.kind == "text":
            return self.values
        if self.kind == "boolean":
            return Coded(list(_BOOLEANS), np.nan_to_num(self.values, nan=-1).astype(np.int32))
        finite = np.where(np.isfinite(self.values), self.values + 0.0, np.nan)
        distinct, codes = arrow.to_dictionary(arrow.with_nulls(finite))
        if self.kind == "number":
            distinct = arrow.from_numpy(self._as_written(arrow.to_floats(distinct)))
        else:
            ticks = Column("time", arrow.to_floats(distinct), zone=self.zone).local_ticks()[0]
            distinct = arrow.from_numpy(ticks).view(pa.timestamp("ms"))
        names = as_codes(pa.chunked_array([distinct]), str(self.source)).to_pylist()
        return Coded(names, codes).by_value({})

    def too_long(self) -> InputError:
        """Report codes that floats cannot tell apart."""
        return InputError(
            f"{self.source} is read as numbers, and codes this long are then rounded. Read its "
            "column with --categorical."
        )

    def _as_written(self, distinct: Floats) -> Floats:
        """Give a fraction that was stored in single precision its short spelling again."""
        if (np.abs(distinct) >= LARGEST_EXACT).any():
            raise self.too_long()
        singles = distinct.astype(np.float32)
        is_single = (singles == distinct) & (distinct % 1 != 0)
        return np.where(is_single, singles.astype(str).astype(float), distinct)


def text_constant(*texts: str) -> Coded:
    """Return some texts as they were written."""
    return Coded(list(texts), np.arange(len(texts), dtype=np.int32))


def number_of(level: str) -> float | None:
    """Return the value of a level that is a number or a Boolean."""
    return float(level) if _NUMBER.fullmatch(level) else _BOOLEANS.get(level)


def level_key(level: str) -> tuple[bool, float, str]:
    """Sort numbers by their values, and after them words by their code points."""
    number = number_of(level)
    return number is None, number or 0.0, level


def _day_of(text: str, zone: str | None) -> float | None:
    if (time := iso_times(arrow.from_texts([text.strip()]))) is None:
        return None
    is_local = zone and not getattr(time.type, "tz", None)
    return float((_in_zone(time, str(zone)) if is_local else arrow.to_floats(time))[0])


def _in_zone(clocks: pa.Array, zone: str) -> Floats:
    """Return the days since 1970 at which the clocks of a zone showed some times."""
    import pyarrow.compute as pc

    local = clocks.cast(pa.timestamp("us"), safe=False)
    times = pc.assume_timezone(local, zone, ambiguous="earliest", nonexistent="latest")
    return arrow.to_floats(times)
