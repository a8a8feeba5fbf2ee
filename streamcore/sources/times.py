"""The types of times, as Arrow holds them: zones, offsets, durations and calendars."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa

from streamcore.sources import arrow
from streamcore.sources.declared import DURATION, LOCAL, OFFSETS, TIME_OF_DAY, ZONED
from streamcore.sources.schema import OFFSET_FIELDS, kind_of

_INSTANTS = (pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in (None, "UTC"))
# The types that Arrow reads ISO 8601 as, the simplest first.
_ISO_TYPES = (pa.date32(), *_INSTANTS)
_OFFSET = r"(?P<hours>[+-]\d\d):?(?P<minutes>\d\d)?$"
_TYPE = b"streamcore.type"
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
SECONDS_A_DAY = 86_400
#: The offset of a time that is only known in UTC. A time without any zone has a null.
UNKNOWN_OFFSET = -(2**31)


def with_offsets(instants: pa.Array, seconds: pa.Array) -> pa.Array:
    """Join timestamps in UTC to the int32 seconds by which each one's own clock was ahead."""
    return pa.StructArray.from_arrays([instants, seconds], OFFSET_FIELDS, mask=instants.is_null())


def has_offsets(kind: pa.DataType) -> bool:
    """Tell whether values of a type come from `with_offsets`."""
    return pa.types.is_struct(kind) and kind_of(kind) == "time"


def offsets_name(name: str) -> str:
    """Name the column that holds the offsets of another one's times, in a block."""
    return f"{name}\0offset"


def field_of(name: str, sample: pa.Array | pa.ChunkedArray) -> pa.Field:
    """Describe a column whose first values are these. With offsets, its zone is the first one."""
    if not has_offsets(sample.type):
        return pa.field(name, sample.type)
    instants, offsets = sample.drop_null().flatten()
    seconds = next((one.as_py() for one in offsets.drop_null()), 0)
    hours, minutes = divmod(abs(seconds) // 60, 60)
    zone = f"{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}" if seconds else "UTC"
    return typed(pa.field(name, pa.timestamp(instants.type.unit, zone)), OFFSETS)


def typed(field: pa.Field, name: str) -> pa.Field:
    """Give a field one of `Declared.types` that its Arrow type does not show."""
    return field.with_metadata({**(field.metadata or {}), _TYPE: name.encode()})


def time_type(field: pa.Field) -> str | None:
    """Return a field's entry in `Declared.types`, if it holds times."""
    kind = field.type
    if own := (field.metadata or {}).get(_TYPE):
        return str(own.decode())
    if has_offsets(kind):
        return OFFSETS
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return ZONED if getattr(kind, "tz", None) else LOCAL
    return (
        TIME_OF_DAY if pa.types.is_time(kind) else DURATION if pa.types.is_duration(kind) else None
    )


def iso_times(texts: pa.Array | pa.ChunkedArray) -> pa.Array | None:
    """Return the times if every text is in one form of ISO 8601. Any offsets are kept."""
    import pyarrow.compute as pc

    for kind in _ISO_TYPES:
        with suppress(pa.ArrowInvalid):
            # A failing cast tries every cell, so a few are tried first.
            texts[:16].cast(kind)
            times = arrow.whole(texts.cast(kind))
            if not getattr(kind, "tz", None):
                return times
            ends, codes = arrow.to_codes(pc.utf8_slice_codeunits(texts, -6))
            table = np.array([*map(_offset_of, ends), 0], np.int32)
            return with_offsets(times, arrow.from_numpy(table[codes]))
    return None


def _offset_of(ending: str) -> int:
    found = re.search(_OFFSET, ending)
    if not found:
        return 0
    seconds = 3600 * abs(int(found["hours"])) + 60 * int(found["minutes"] or 0)
    return -seconds if found["hours"][0] == "-" else seconds


def lacks_offsets(column: pa.ChunkedArray) -> bool:
    """Tell whether some times have no offset, among others that have theirs."""
    return has_offsets(column.type) and column.flatten()[1].null_count > column.null_count


def without_offsets(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Return only the instants of times that have offsets, and any other column as it is."""
    return column.flatten()[0] if has_offsets(column.type) else column


def offsets_of(column: pa.ChunkedArray, first: str | None) -> pa.Array | pa.ChunkedArray:
    """Return the offsets of some times, for a table whose `first` row had that offset.

    Times that are only known in UTC have unknown ones, unless the table too started in UTC.
    """
    if has_offsets(column.type):
        return column.flatten()[1]
    zone = getattr(column.type, "tz", None)
    if zone is None or (zone == "UTC" and first != "UTC"):
        return arrow.from_numpy(np.full(len(column), UNKNOWN_OFFSET, np.int32))
    seconds = np.nan_to_num(to_seconds(column)[0])
    return arrow.from_numpy((on_clocks(seconds, zone) - seconds).astype(np.int32))


def to_seconds(column: pa.Array | pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    """Return times exactly, as floats: whole seconds, NaN for a gap, and further nanoseconds."""
    ticks, kind = arrow.to_ticks(column), column.type
    if pa.types.is_date32(kind):
        seconds, nanoseconds = ticks * float(SECONDS_A_DAY), np.zeros(len(ticks))
    else:
        per_second = _PER_SECOND[getattr(kind, "unit", "ms")]
        whole = ticks // per_second
        seconds, nanoseconds = (
            whole.astype(float),
            (ticks - whole * per_second) * (1e9 / per_second),
        )
    if column.null_count:
        seconds[arrow.nulls(column)] = np.nan
    return seconds, nanoseconds


def on_clocks(seconds: np.ndarray, zone: str) -> np.ndarray:
    """Return what the clocks of a zone showed at some instants. Both are seconds since 1970."""
    if zone == "UTC":
        return seconds
    import pyarrow.compute as pc

    instants = arrow.from_numpy(seconds.astype(np.int64)).view(pa.timestamp("s", zone))
    return arrow.to_ticks(pc.local_timestamp(instants))


def from_clocks(seconds: np.ndarray, zone: str) -> np.ndarray:
    """Reverse `on_clocks`. A time that the clocks showed twice is the earlier one."""
    import pyarrow.compute as pc

    local = arrow.from_numpy(seconds.astype(np.int64)).view(pa.timestamp("s"))
    return arrow.to_ticks(
        pc.assume_timezone(local, zone, ambiguous="earliest", nonexistent="latest")
    )


def duration_name(seconds: float, nanoseconds: float) -> str:
    """Spell a duration as pandas does.

    >>> duration_name(93_600, 0), duration_name(-1, 5e8)
    ('1 days 02:00:00', '-1 days +23:59:59.5')
    """
    days, rest = divmod(int(seconds), SECONDS_A_DAY)
    return f"{days} days {'+' * (days < 0)}{clock_name(rest, nanoseconds)}"


def clock_name(seconds: float, nanoseconds: float) -> str:
    """Spell a time of day."""
    minutes, second = divmod(int(seconds), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{second:02}{fraction_name(nanoseconds)}"


def fraction_name(nanoseconds: float) -> str:
    """Spell what follows the whole seconds of a time."""
    return f".{int(nanoseconds):09}".rstrip("0").rstrip(".")
