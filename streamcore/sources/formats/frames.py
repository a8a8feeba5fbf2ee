"""Bring tables in memory to Arrow: pandas and xarray objects, dicts of columns, and records."""

from collections.abc import Iterator, Mapping, Sequence, Sized
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore.errors import InputError
from streamcore.sources import arrow
from streamcore.sources.formats.zarr.cf_time import DAY, REAL_CALENDARS
from streamcore.sources.schema import INDEX, MIXED, OPTIONAL, marked
from streamcore.sources.times import iso_times, typed

_FAILURES = (pa.ArrowException, TypeError, ValueError, OverflowError)

_Column = tuple[pa.Field, Any]


def to_table(data: Any) -> pa.Table:
    """Convert a frame, a series, a dict of columns, one record or a list of them."""
    try:
        if is_record(data) or isinstance(data, list | tuple):
            data = _by_column([data] if isinstance(data, Mapping) else data)
        if isinstance(data, Mapping):
            return _table([to_column(str(name), values) for name, values in data.items()])
        if hasattr(type(data), "to_frame"):
            data = data.to_frame()
        return _from_pandas(data) if hasattr(data, "iloc") else pa.table(data)
    except _FAILURES as error:
        raise InputError(f"The table cannot be read: {'. '.join(map(str, error.args))}") from error


def from_xarray(data: Any) -> pa.Table:
    """As in Zarr, the rows' coordinate merely labels them, unless it is a time or a measure."""
    is_dataset = hasattr(data, "data_vars")
    frame = data.to_dataframe() if is_dataset else data.to_pandas()
    frame = frame.to_frame() if frame.ndim == 1 else frame
    is_data = is_dataset and (frame.index.dtype.kind in "Mmf" or hasattr(frame.index, "calendar"))
    labels = [
        (field if is_data else marked(field, OPTIONAL), values)
        for field, values in _named_levels(frame)
        if field.name in data.coords
    ]
    return _table([*_columns(frame), *labels])


def are_row_numbers(index: Any) -> bool:
    """Tell whether a range counts from 0 or 1. pandas makes a range of consecutive years too."""
    return index.start in (0, 1) and index.step == 1


def is_record(data: object) -> bool:
    """Tell whether this is one row by name, and not a dict of columns."""
    return isinstance(data, Mapping) and any(
        isinstance(value, str) or not isinstance(value, Sized) or getattr(value, "ndim", 1) == 0
        for value in data.values()
    )


def to_column(name: str, values: Any) -> _Column:
    """Convert one column. Values of no one type become text, and their field says so."""
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        if str(getattr(values, "dtype", "")) == "category":
            values = getattr(values, "cat", values).as_ordered()
        try:
            values = _to_array(values)
        except _FAILURES:
            cells = [None if _is_gap(value) else str(value) for value in _as_list(values)]
            return marked(pa.field(name, pa.string()), MIXED), pa.array(cells, pa.string())
    return pa.field(name, values.type), values


def _to_array(values: Any) -> Any:
    if (floats := _whole_floats(values)) is not None:
        return arrow.from_numpy(floats)
    if isinstance(values, np.ndarray) and values.dtype.kind == "T":
        values = values.tolist()
    try:
        found = pa.array(values, from_pandas=True)
    except (OverflowError, pa.ArrowInvalid):
        # Integers may be too long for 64 bits.
        with suppress(*_FAILURES):
            return pa.array(_as_list(values), pa.decimal128(38, 0), from_pandas=True)
        raise
    are_objects = getattr(getattr(values, "dtype", None), "kind", "O") == "O"
    return (
        _exact_times(_as_list(values), found)
        if are_objects and pa.types.is_timestamp(found.type)
        else found
    )


def _whole_floats(values: Any) -> Any:
    """Return a view of a vector of float64 that has no NaN. Arrow is slower to look for one."""
    if hasattr(values, "iloc") and isinstance(getattr(values, "dtype", None), np.dtype):
        values = values.to_numpy()
    if type(values) is not np.ndarray or values.dtype != np.float64 or values.ndim != 1:
        return None
    values = np.require(values, requirements=["C", "A"])
    return None if np.isnan(values.min(initial=0)) else values


def _exact_times(cells: list[Any], converted: pa.Array) -> pa.Array:
    """Arrow gives all objects the zone of the first, and drops pandas's nanoseconds."""
    cells = [
        cell if known else None
        for cell, known in zip(cells, converted.is_valid().to_pylist(), strict=True)
    ]
    times = [cell for cell in cells if isinstance(cell, datetime)]
    if len({str(one.tzinfo) for one in times}) < 2 and not any(
        getattr(one, "nanosecond", 0) for one in times
    ):
        return converted
    if (exact := iso_times(pa.array([cell and cell.isoformat() for cell in cells]))) is None:
        raise ValueError("some times have a zone, and some have none")
    return exact


def _as_list(values: Any) -> list[Any]:
    if hasattr(values, "iloc"):
        values = values.astype(object).where(values.notna(), None)
    return values.tolist() if hasattr(values, "tolist") else list(values)


def _is_gap(value: object) -> bool:
    return value is None or (isinstance(value, float) and value != value)


def _by_column(records: Sequence[Any]) -> dict[Any, list[Any]]:
    for number, record in enumerate(records):
        if not isinstance(record, Mapping):
            raise TypeError(f"record {number} is a {type(record).__name__}, and not a dict")
    names = dict.fromkeys(name for record in records for name in record)
    return {name: [_scalar(record.get(name)) for record in records] for name in names}


def _scalar(value: Any) -> Any:
    """Arrow takes no 0-d array, nor NumPy's dates among other objects."""
    if isinstance(value, np.datetime64):
        return value.astype("M8[us]").item()
    return value.tolist() if isinstance(value, np.ndarray) else value


def _table(columns: Sequence[_Column]) -> pa.Table:
    schema = pa.schema(field for field, _ in columns)
    return pa.Table.from_arrays([values for _, values in columns], schema=schema)


def _from_pandas(frame: Any) -> pa.Table:
    """A named index comes last, as in the Parquet file that pandas would write."""
    labels, index = list(_named_levels(frame)), frame.index
    if labels and index.nlevels == 1 and index.is_unique:
        field, values = labels[0]
        counts = type(index).__name__ == "RangeIndex" and are_row_numbers(index)
        only_labels = counts or index.inferred_type == "string"
        labels = [(marked(field, OPTIONAL if only_labels else INDEX), values)]
    return _table([*_columns(frame), *labels])


def _columns(frame: Any) -> list[_Column]:
    columns = frame.rename(columns=str).items()
    return [_from_series(str(name), series) for name, series in columns]


def _named_levels(frame: Any) -> Iterator[_Column]:
    taken = {"None", "__null_dask_index__", *map(str, frame.columns)}
    for level, name in enumerate(map(str, frame.index.names)):
        if name not in taken:
            yield _from_series(name, frame.index.get_level_values(level).to_series())


def _from_series(name: str, series: Any) -> _Column:
    if not (series.dtype == object and len(series) and hasattr(series.iloc[0], "calendar")):
        return to_column(name, _plain(series))
    field, values = to_column(name, _from_cftime(series))
    calendar = series.iloc[0].calendar
    return field if calendar in REAL_CALENDARS else typed(field, calendar), values


def _plain(series: Any) -> Any:
    """Turn pandas's periods, intervals and sparse columns into types that Arrow has."""
    dtype = str(series.dtype)
    levels = str(series.dtype.categories.dtype) if dtype == "category" else ""
    if levels.startswith(("interval", "period")):
        return series.cat.rename_categories(str)
    if dtype.startswith("interval"):
        return series.astype("string")
    if dtype.startswith("period"):
        return series.dt.to_timestamp()
    return series.sparse.to_dense() if dtype.startswith("Sparse") else series


def _from_cftime(series: Any) -> Any:
    """As in Zarr, return real moments, or the days since a model calendar's own 1970."""
    import cftime

    calendar = series.iloc[0].calendar
    if is_real := calendar in REAL_CALENDARS:
        calendar = "proleptic_gregorian"
        series = series.map(lambda time: time.change_calendar(calendar))
    micros = cftime.date2num(series.to_numpy(), "microseconds since 1970-01-01", calendar)
    return micros.astype("M8[us]") if is_real else micros / (DAY / 1000)
