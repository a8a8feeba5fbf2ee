"""Values in Zarr agree with what xarray and cftime read back."""

import pickle
from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import streamcore
from streamcore import InputError
from streamcore.sources import arrow
from streamcore.sources.formats.zarr.xarray_encoding import Decoding
from streamcore.sources.opening import open_location
from streamcore.sources.read_options import ReadOptions

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::xarray.SerializationWarning"
)

formats = pytest.mark.parametrize("zarr_format", [2, 3])
DAY = np.timedelta64(1, "D")


def write(values, attributes=None, encoding=None, path="a.zarr", **options):
    data = xr.Dataset(
        {"v": ("row", values, attributes), "y": ("row", np.arange(len(values)) + 1.0)}
    )
    data.to_zarr(path, mode="w", encoding={"v": encoding or {}}, **options)
    return path


def read(path, name="v"):
    reader = open_location(str(Path(path).absolute()), ReadOptions())
    column = reader.read([name], 0, reader.rows)[name]
    assert column.type == reader.fields.field(name).type
    return column


def numbers(path, name="v"):
    """The values that a fit sees."""
    return arrow.to_floats(read(path, name))


@formats
@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize(
    "encoding",
    [
        {},
        {"units": "minutes", "dtype": "int32", "_FillValue": -1},
        {"units": "hours", "dtype": "float64"},
        {"units": "hours", "dtype": "int16", "scale_factor": 0.25, "_FillValue": -1},
    ],
    ids=str,
)
def test_durations_keep_their_length_and_their_gaps(zarr_format, unit, encoding):
    values = np.array([360, "NaT", 90, -45], "m8[m]").astype(f"m8[{unit}]")
    path = write(values, None, encoding, zarr_format=zarr_format)
    np.testing.assert_array_equal(read(path).to_numpy(), values)


@pytest.mark.parametrize("units", ["days", "seconds", "days since the last visit", "mm since 2000"])
def test_a_number_with_units_is_still_that_number(units):
    assert read(write([3, 4], {"units": units})).to_pylist() == [3, 4]


def test_the_gap_in_an_older_duration_is_no_number():
    assert read(write([3, -(2**63)], {"units": "hours"})).to_pylist() == [3, None]


@formats
@pytest.mark.parametrize(
    "values",
    [
        np.array(
            ["2020-01-01T00:00:00.000000001", "NaT", "2031-05-05T01:02:03.123456789"], "M8[ns]"
        ),
        np.array(["2020-01-01T00:00:00.000000007", "2020-01-03T00:00:00.000000007"], "M8[ns]"),
        np.array(["0900-01-01T00:00:01", "NaT", "9000-01-01"], "M8[s]"),
        np.array([1, "NaT", 2**60 + 1], "m8[ns]"),
    ],
)
def test_times_keep_every_digit(zarr_format, values):
    np.testing.assert_array_equal(read(write(values, zarr_format=zarr_format)).to_numpy(), values)


@pytest.mark.parametrize(
    "calendar",
    [
        *("standard", "Gregorian", "proleptic_gregorian", "julian"),
        *("noleap", "365_day", "all_leap", "366_day", "360_day"),
    ],
)
def test_every_calendar_agrees_with_cftime(calendar):
    counts = np.array([0, 1.5, 59, 800_000.25])
    for units in [
        "days since 0001-01-01",
        "Hours since 1-1-1 00:00:0.0",
        "days since -4712-03-01",
        "d since 1582-10-04",
        "day since 1582-10-15T12:00:00Z",
        "min since 1900-03-01 06:30",
        "seconds since 1992-10-8 15:15:42.5 -06:00",
        "msec since 2024-02-28 23:00:00+05:30",
    ]:
        dates = cftime.num2date(counts, units, calendar.lower())
        if dates[0].calendar in ("noleap", "all_leap", "360_day"):
            start = cftime.datetime(1970, 1, 1, calendar=calendar)
            expected = [(date - start).total_seconds() / 86400 for date in dates]
        else:
            expected = [date.toordinal(fractional=True) - 2_440_587.5 for date in dates]
        found = numbers(write(counts, {"units": units, "calendar": calendar}))
        np.testing.assert_allclose(found, expected, rtol=0, atol=2e-9, err_msg=units)


@pytest.mark.parametrize(
    "origin",
    [
        *("2000", "2000-03", "20000304", "20000304T0506", "2000/3/4", "2000-03-04 05:06:07 UTC"),
        *("2000-03-04 05:06:07 -6:00", "2000-03-04T05:06:07+0530", "2000-03-04 05:06:07+01"),
    ],
)
def test_every_spelling_of_an_origin_agrees_with_xarray(origin):
    path = write([0, 5], {"units": f"hours since {origin}"})
    np.testing.assert_array_equal(read(path).to_numpy(), xr.open_zarr(path).v.values)


def test_a_calendar_without_real_dates_has_one_axis_and_does_not_mix_with_real_ones():
    days = {"units": "days since 2000-01-01", "calendar": "360_day"}
    months = {"units": "months since 2001-01-01", "calendar": "360_day"}
    write([390, 420], days, path="in/a.zarr"), write([1, 2], months, path="in/b.zarr")
    assert numbers("in/a.zarr").tolist() == numbers("in/b.zarr").tolist() == [11190, 11220]
    write([1, 2], {"units": days["units"]}, path="in/c.zarr")
    with pytest.raises(InputError, match="holds dates.*calendar '360_day'"):
        streamcore.coreset("in")


@pytest.mark.parametrize(
    ("value", "attributes", "words"),
    [
        (1, {"units": "months since 2000-01-01"}, "no fixed length"),
        (1, {"units": "days since 1582-10-10"}, "has no '1582-10-10'"),
        (1, {"units": "days since 2001-02-29", "calendar": "noleap"}, "has no"),
        (1, {"units": "days since 2000-01-01", "calendar": "lunar"}, "not known"),
        (1, {"units": "days since spring 2000"}, "not of the form"),
        (1e30, {"units": "days since 2000-01-01"}, "out of range"),
        (1, {"scale_factor": "large"}, "large"),
    ],
)
def test_values_that_cannot_be_decoded_are_refused_unless_left_out(value, attributes, words):
    path = write([value, 2], attributes)
    with pytest.raises(InputError, match=f"a.zarr/v .*{words}.*--exclude"):
        streamcore.coreset(path)
    assert streamcore.coreset(path, exclude="v").columns == ["y"]


@formats
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "i1", "_Unsigned": "true", "_FillValue": -1},
        {"dtype": "i2", "_Unsigned": "true", "_FillValue": -1, "scale_factor": 0.004},
        {"dtype": "u2", "_Unsigned": "false", "_FillValue": 999, "add_offset": 220.0},
        {
            "dtype": "i2",
            "scale_factor": np.float32(0.1),
            "add_offset": np.float32(3),
            "_FillValue": 9,
        },
        {"dtype": "f4", "_FillValue": 9.96921e36},
        {"dtype": "i4", "missing_value": -999},
        {"dtype": "f8", "_FillValue": -np.inf},
    ],
    ids=str,
)
def test_packed_and_masked_numbers_are_xarrays(zarr_format, encoding):
    path = write([10.0, np.nan, 200.0, 250.0], None, encoding, zarr_format=zarr_format)
    np.testing.assert_array_equal(numbers(path), xr.open_zarr(path).v.values)
    np.testing.assert_allclose(numbers(path), [10, np.nan, 200, 250], 1e-3)


@formats
@pytest.mark.parametrize(
    ("values", "attributes", "encoding"),
    [
        (np.array([1, -1, 3, -2]), {"missing_value": [-1, -2]}, {}),
        (np.array([-56, 3], "i1"), {"_Unsigned": "true"}, {}),
        (np.array([2, 4], "i2"), {"scale_factor": [0.5]}, {}),
        (np.array([1.0, 2.0], "f4"), {"missing_value": "none"}, {}),
        (np.array(["a", "NA", "b"]), {"missing_value": "NA"}, {}),
        (np.array(["a", "NA", "?"], object), {"missing_value": ["NA", "?"]}, {}),
        (np.array([True, False]), {}, {}),
    ],
    ids=str,
)
def test_marks_of_any_type_are_xarrays(zarr_format, values, attributes, encoding):
    path = write(values, attributes, encoding, zarr_format=zarr_format)
    expected = [None if pd.isna(one) else one for one in xr.open_zarr(path).v.values.tolist()]
    assert read(path).to_pylist() == expected


@formats
@pytest.mark.parametrize("values", [np.array(["a", "NA"]), np.array([b"a", b"NA"])])
def test_the_fill_value_of_text_is_missing(zarr_format, values):
    path = write(values, None, {"_FillValue": values[1].item()}, zarr_format=zarr_format)
    assert read(path).to_pylist() == ["a", None]


@formats
def test_a_boolean_may_be_missing(zarr_format):
    values, attributes = np.array([1, -1, 0], "i1"), {"dtype": "bool", "missing_value": -1}
    path = write(values, attributes, zarr_format=zarr_format)
    assert read(path).to_pylist() == [True, None, False]


def test_bytes_are_read_in_their_encoding():
    values = np.array(["café".encode("latin-1"), b"b"])
    assert read(write(values, {"_Encoding": "latin-1"})).to_pylist() == ["café", "b"]
    with pytest.raises(InputError, match="not UTF-8"):
        read(write(values))


def test_long_integers_keep_every_digit_beside_a_fill_value():
    values = [10**18 + 1, -1, 10**18 + 2]
    path = write(np.array(values), {"missing_value": -1})
    assert read(path).to_pylist() == [values[0], None, values[2]]


@pytest.mark.parametrize(
    ("labels", "encoding", "is_used"),
    [
        (np.array([5, 6]), {}, False),
        (np.array([0.5, 1.5]), {"dtype": "i2", "scale_factor": 0.5}, True),
        (np.array([1.0, 2.0]), {"dtype": "i2", "_FillValue": -1}, True),
        (np.array([6, 12], "m8[h]").astype("m8[s]"), {}, True),
        (xr.date_range("2000", periods=2, calendar="noleap").values, {}, True),
    ],
)
def test_a_coordinate_is_a_column_if_it_is_a_time_or_a_measure(labels, encoding, is_used):
    xr.Dataset({"y": ("t", [1.0, 2.0])}, {"t": labels}).to_zarr("a.zarr", encoding={"t": encoding})
    assert ("t" in streamcore.coreset("a.zarr").columns) == is_used


@formats
@pytest.mark.parametrize(
    "dtype", ["M8[Y]", "M8[M]", "M8[W]", "M8[D]", "M8[h]", ">M8[s]", "M8[10s]", "m8[D]", "m8[m]"]
)
def test_numpys_times_of_any_unit_are_days(zarr_format, dtype):
    values = np.array([3, -(2**63), 40]).astype(dtype)
    zarr.create_group("a.zarr", zarr_format=zarr_format).create_array("v", data=values)
    since = values - np.datetime64(0, "D") if values.dtype.kind == "M" else values
    np.testing.assert_allclose(numbers("a.zarr"), since / DAY, 1e-15)


def test_a_decoding_that_the_release_pickled_still_works():
    old = object.__new__(Decoding)
    vars(old).update(dtype=np.dtype("M8[us]"), fills=(-1, -(2**63)), scale=1.0, offset=0.0)
    vars(old).update(tick=86_400e6, origin=np.datetime64("2000-01-01", "us"))
    found = pickle.loads(pickle.dumps(old))(np.array([2, -1], "i4"))
    np.testing.assert_array_equal(found, np.array(["2000-01-03", "NaT"], "M8[us]"))
