"""Undo what xarray does to the values that it writes to Zarr, after the CF conventions."""

import base64
import binascii
import struct
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcore.sources.formats.zarr import cf_time

_NOT_A_TIME = -(2**63)
_ARROW_UNITS = ("s", "ms", "us", "ns")


def dimensions(array: Any) -> tuple[str | None, ...]:
    """Return the names of an array's dimensions, or nothing if xarray did not write it."""
    return tuple(
        array.attrs.get("_ARRAY_DIMENSIONS")
        or getattr(array.metadata, "dimension_names", None)
        or ()
    )


def is_coordinate(array: Any) -> bool:
    """Tell whether an array holds the labels of one of xarray's dimensions."""
    return dimensions(array) == (array.basename,)


@dataclass(frozen=True)
class Decoding:
    """The steps from stored values to real ones of type `dtype`, in order.

    Integers are read again as the type `signedness`. Those among `fills` are missing. The others
    are scaled and offset. For a time or a duration they then count steps of `tick` units of
    `dtype`, from `origin` if there is one. In a `calendar` without real dates they count steps of
    `tick` nanoseconds from the nanosecond `calendar_origin`, and become days.
    """

    dtype: np.dtype[Any]
    fills: tuple[Any, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    tick: float = 0.0
    origin: np.datetime64 | None = None
    signedness: np.dtype[Any] | None = None
    calendar_origin: int | None = None
    text_encoding: str = "utf-8"
    calendar: str | None = None

    @classmethod
    def of(cls, array: Any) -> "Decoding | None":
        """Read an array's attributes. Return None if its values need nothing.

        Raise ValueError or TypeError if the attributes cannot be applied.
        """
        kind = array.dtype.kind
        if kind in "Mm":
            dtype = _arrow_time_type(array.dtype)
            return None if dtype == array.dtype else cls(dtype)
        if kind in "OTUS":
            fills, encoding = _text_fills(array), array.attrs.get("_Encoding")
            wanted = fills or (encoding and kind in "OS")
            return cls(np.dtype("T"), fills, text_encoding=encoding or "utf-8") if wanted else None
        return cls._of_numbers(array) if kind in "biuf" else None

    @classmethod
    def _of_numbers(cls, array: Any) -> "Decoding | None":
        attributes, stored = dict(array.attrs), array.dtype.newbyteorder("=")
        kind = {("i", "true"): "u", ("u", "false"): "i"}.get(
            (stored.kind, str(attributes.get("_Unsigned")).lower())
        )
        dtype = np.dtype(f"{kind}{stored.itemsize}") if kind else stored
        is_boolean = dtype.kind == "b" or attributes.get("dtype") == "bool"
        # False is Zarr's own default fill value, and is no mark of a missing value.
        marks = (_number(mark, dtype, bool(kind)) for mark in _marks(array, is_boolean))
        scale, offset = (
            float(np.asarray(default if (given := attributes.get(name)) is None else given).item())
            for name, default in (("scale_factor", 1), ("add_offset", 0))
        )
        fills = tuple(mark for mark in marks if mark is not None)
        plain = cls(dtype, fills, scale, offset, signedness=dtype if kind else None)
        if is_boolean:
            return replace(plain, dtype=np.dtype(bool)) if fills or dtype.kind != "b" else None

        units, gap = str(attributes.get("units", "")), _number(_NOT_A_TIME, dtype, False)
        times = plain if gap is None else replace(plain, fills=(*fills, gap))
        if axis := cf_time.time_axis(units, str(attributes.get("calendar") or "standard")):
            return times._on_axis(axis)
        length = cf_time.unit_length(units)
        if length and (written := str(attributes.get("dtype"))).startswith("timedelta64"):
            # Floats count in nanoseconds only if they must, since those span just 292 years.
            if length == 1 or (dtype.kind == "f" and written == "timedelta64[ns]"):
                return replace(times, dtype=np.dtype("m8[ns]"), tick=length)
            if dtype.kind != "f" and not plain._is_packed and length >= 10**9:
                return replace(times, dtype=np.dtype("m8[s]"), tick=length // 10**9)
            return replace(times, dtype=np.dtype("m8[us]"), tick=length // 1000)
        if length and dtype == np.int64 and not is_coordinate(array):
            # Older versions of xarray wrote a duration as a plain number, and NaT as -2**63.
            plain = times
        if plain._is_packed or (plain.fills and dtype.kind == "f"):
            return replace(plain, dtype=np.dtype(float))
        return plain if plain.fills or kind else None

    def _on_axis(self, axis: cf_time.TimeAxis) -> "Decoding":
        if axis.calendar:
            days = replace(self, dtype=np.dtype(float), tick=axis.unit, calendar=axis.calendar)
            return replace(days, calendar_origin=axis.origin)
        if (axis.unit == 1 or axis.origin % 1000) and abs(axis.origin) < 2**63:
            origin: np.datetime64 = np.datetime64(axis.origin, "ns")
            return replace(self, dtype=origin.dtype, tick=axis.unit, origin=origin)
        if abs(axis.origin // 1000) >= 2**63:
            raise ValueError("the origin of its times is too far from the present")
        origin = np.datetime64(axis.origin // 1000, "us")
        return replace(self, dtype=origin.dtype, tick=axis.unit / 1000, origin=origin)

    @property
    def masks(self) -> bool:
        """Whether it returns masked arrays, because its type has no value for a missing one."""
        return bool(self.fills) and self.dtype.kind in "biu"

    @property
    def _is_packed(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def __call__(self, stored: NDArray[Any]) -> NDArray[Any]:
        """Return the real values. A missing one is NaN, NaT, empty text, or else masked.

        Raise ValueError if one is out of range, or is not text in its encoding.
        """
        if stored.dtype.kind in "Mm":
            return stored.astype(self.dtype)
        if self.dtype.kind == "T":
            return self._texts(stored)
        if self.signedness is not None:
            stored = stored.astype(self.signedness)
        missing = np.zeros(stored.shape, bool)
        for fill in self.fills:
            missing |= stored == (stored.dtype.type(fill) if stored.dtype.kind == "f" else fill)
        if self.dtype.kind in "biu":
            values = stored.astype(self.dtype, copy=False)
            return np.ma.MaskedArray(values, missing) if self.masks else values
        values = stored.astype(float) * self.scale + self.offset
        values[missing] = np.nan
        if self.dtype.kind in "Mm":
            return self._times(stored, values)
        if self.calendar_origin is not None:
            return _calendar_days(values, int(self.tick), self.calendar_origin)
        return values

    def _times(self, stored: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
        """`values` are the real counts as floats, which would lose the digits of long integers."""
        known = ~np.isnan(values)
        origin = 0 if self.origin is None else int(self.origin.astype(np.int64))
        steps: NDArray[Any] = np.round(np.where(known, values, 0) * self.tick)
        if (wild := ~(np.maximum(abs(steps), abs(steps + origin)) < 2.0**63)).any():
            raise ValueError(f"{values[wild][0]:g} is out of range for a time")
        if stored.dtype.kind != "f" and not self._is_packed and self.tick >= 1:
            steps = stored.astype(np.int64) * int(self.tick)
        return np.where(known, steps.astype(np.int64) + origin, _NOT_A_TIME).view(self.dtype)

    def _texts(self, stored: NDArray[Any]) -> NDArray[Any]:
        texts = [
            ""
            if one is None or one in self.fills
            else one.decode(self.text_encoding)
            if isinstance(one, bytes)
            else one
            for one in stored.ravel().tolist()
        ]
        return np.array(texts, self.dtype).reshape(stored.shape)


def _calendar_days(counts: NDArray[Any], unit: int, origin: int) -> NDArray[Any]:
    """Add whole days and the microseconds left apart, so that any unit gives the same float."""
    per_day, (first_day, first_rest) = cf_time.DAY // 1000, divmod(origin, cf_time.DAY)
    with np.errstate(invalid="ignore"):
        days, rest = np.divmod(np.round(counts * (unit / 1000)), per_day)
        carried, rest = np.divmod(rest + first_rest // 1000, per_day)
    return np.where(np.isinf(counts), counts, first_day + days + carried + rest / per_day)


def _arrow_time_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the nearest type of times or durations that Arrow has."""
    unit, _ = np.datetime_data(dtype)
    if unit == "generic":
        raise ValueError("its times have no unit")
    if unit not in _ARROW_UNITS and (dtype.kind, unit) != ("M", "D"):
        unit = "ns" if unit in ("ps", "fs", "as") else "s"
    return np.dtype(f"{dtype.kind}8[{unit}]")


def _marks(array: Any, skip_zero: bool = False) -> list[Any]:
    """Return every mark of a missing value. In format 2, xarray uses Zarr's fill value as one."""
    marks: list[Any] = []
    for name in ("_FillValue", "missing_value"):
        given = array.attrs.get(name)
        marks += given if isinstance(given, list | tuple) else [given]
    is_xarrays = array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs
    if is_xarrays and (array.metadata.fill_value or not skip_zero):
        marks.append(array.metadata.fill_value)
    return [mark for mark in marks if mark is not None]


def _number(mark: Any, dtype: np.dtype[Any], wraps: bool) -> Any:
    """Return a mark as a value of `dtype`, or None if no stored value could equal it.

    If it `wraps`, a mark may be given with either sign.
    """
    if isinstance(mark, str):
        mark = _parse(mark)
    if mark is None or mark != mark:
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return float(mark) if np.isinf(dtype.type(mark)) == np.isinf(float(mark)) else None
    if not float(mark).is_integer():
        return None
    if dtype.kind == "b":
        return bool(mark) if mark in (0, 1) else None
    span, low, mark = 1 << 8 * dtype.itemsize, int(np.iinfo(dtype).min), int(mark)
    if wraps and -span // 2 <= mark < span:
        return (mark - low) % span + low
    return mark if low <= mark < low + span else None


def _parse(text: str) -> int | float | None:
    """In format 3, xarray writes a float's fill value as the base64 of its eight bytes."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    with suppress(binascii.Error, struct.error, ValueError):
        return float(struct.unpack("<d", base64.b64decode(text, validate=True))[0])
    return None


def _text_fills(array: Any) -> tuple[str | bytes, ...]:
    """Return each mark as text and as bytes. Format 3 has the base64 of a fill value of bytes."""
    marks = [mark for mark in _marks(array) if isinstance(mark, str | bytes) and mark]
    if array.dtype.kind in "OS" and (written := array.attrs.get("_FillValue")) in marks:
        with suppress(binascii.Error, ValueError):
            marks.append(base64.b64decode(written, validate=True))
    return (*marks, *(mark.encode() for mark in marks if isinstance(mark, str)))
