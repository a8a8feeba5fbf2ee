"""A value keeps its type, through files, folders, stores and models."""

import datetime
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from pyarrow import orc

import streamcore
from streamcore import InputError, Store
from tests.tables import IGNORE_WARNINGS

pytestmark = pytest.mark.filterwarnings(IGNORE_WARNINGS)


def count(source, where, **options):
    return streamcore.fit(source, formula="y ~ 1", where=where, p=2, **options).rows


def saved(model):
    model.save("model.json")
    return streamcore.load_model("model.json")


def written(rows, form):
    if form == "memory":
        return rows
    if form == "jsonl":
        rows.to_json(form, orient="records", lines=True)
    else:
        getattr(rows, f"to_{form}")(form, index=False)
    return form


CODES = pd.DataFrame({"code": ["250.0", "250.00", "250", "V45"] * 25, "x": np.arange(100.0) % 7})
CODES["y"] = CODES["x"] + [1, 5, 9, 3] * 25


@pytest.mark.parametrize("form", ["memory", "parquet", "csv", "jsonl"])
def test_codes_that_differ_by_zeros_stay_apart(form):
    source, options = written(CODES, form), {"categorical": "code"} if form == "csv" else {}
    for asked in (
        {"target": "y"},
        {"formula": "y ~ x + C(code, '250.00')"},
        {"formula": "y ~ x + lower(code)"},
        {"formula": "y ~ x", "by": "code"},
        {"formula": "y ~ x | code"},
    ):
        model = saved(streamcore.fit(source, p=2, **asked, **options))
        assert np.ravel(model.predict(source)) == pytest.approx(CODES["y"])
        assert streamcore.score(model, source).fits[0]["loss"] == pytest.approx(0, abs=1e-12)
        with pytest.raises(InputError, match="'250.000', which the model never saw"):
            model.predict({"code": "250.000", "x": 1.0})
    assert count(source, "code == '250.00'", **options) == 25
    assert count(source, "endswith(code, '.0')", **options) == 25


def test_rival_spellings_under_rows_of_numbers_are_refused():
    codes = ["250"] * 20_000 + ["250.0", "250.00"]
    pd.DataFrame({"code": codes, "y": 1.0}).to_csv("rows.csv", index=False)
    with pytest.raises(InputError, match="both '250.0' and '250.00'"):
        streamcore.fit("rows.csv", "y", categorical="code")


@pytest.mark.parametrize("form", ["memory", "parquet", "csv", "jsonl"])
def test_long_integers_keep_every_digit(form):
    ids = 1_500_000_000_000_000_000 + np.arange(60)
    rows = pd.DataFrame({"id": ids, "other": ids + ids % 2, "y": 3.0 * (ids % 3)})
    source = written(rows, form)
    assert count(source, "id == other") == 30
    assert count(source, f"id in ({ids[1]}, {ids[2]}) or id - 1 >= {ids[-2]}") == 3
    assert count(source, "id * 2654435761 % 7 == 3") == sum(
        int(j) * 2654435761 % 7 == 3 for j in ids
    )
    model = saved(streamcore.fit(source, formula="y ~ I(id % 3)", p=2))
    assert model.predict(source).ravel() == pytest.approx(rows["y"])
    assert f"C(id)={ids[1]}" in streamcore.fit(source, formula="y ~ C(id)", p=2).coefficients
    store = Store.create("s", columns=["y"], where="id % 4 == 1", keep_rows=True)
    assert store.append(source).rows == streamcore.fit(store, "y", exact=True).rows == 15


def test_digits_that_were_never_saved_are_not_made_up():
    with pytest.raises(InputError, match="last digits are not known"):
        count({"id": [1.5e18, 2.0], "y": [1.0, 2]}, "id == 1500000000000000001")
    assert count({"fill": [1e20, 2.0], "y": [1.0, 2]}, "fill != 1e20") == 1


# The clocks go back in these hours.
HOURS = pd.DataFrame(
    {"t": pd.date_range("2024-10-30", periods=240, freq="h", tz="America/New_York")}
)
HOURS["y"] = 1.0 * HOURS["t"].dt.hour


@pytest.mark.parametrize("form", ["memory", "parquet", "csv"])
def test_times_keep_their_zone_or_their_own_offsets(form):
    source = written(HOURS, form)
    model = saved(streamcore.fit(source, formula="y ~ hour(t)", p=2))
    for rows in (source, HOURS):
        assert model.predict(rows).ravel() == pytest.approx(HOURS["y"])
    assert count(source, "date(t) == '2024-11-03'") == 25
    assert (
        count(source, "t >= '2024-11-08 20:00'") == count(source, "t >= '2024-11-09 01:00Z'") == 3
    )
    assert count(source, "t in ('2024-10-30 08:00', '2024-11-08 08:00')") == 2
    for keep_rows in (False, True):
        store = Store.create(f"s{keep_rows}", keep_rows=keep_rows)
        store.append(source if form != "memory" or keep_rows else written(HOURS, "parquet"))
        assert count(store, "hour(t) == y") == 240


def test_a_model_of_offsets_refuses_times_that_are_only_known_in_utc():
    model = streamcore.fit(written(HOURS, "csv"), formula="y ~ hour(t)", p=2)
    with pytest.raises(InputError, match="known only in UTC"):
        model.predict(HOURS.assign(t=HOURS["t"].dt.tz_convert("UTC")))


TIMES = {
    "zoned": HOURS["t"][:20],
    "local": HOURS["t"][:20].dt.tz_localize(None),
    "clock": HOURS["t"][:20].dt.time,
    "duration": HOURS["t"][:20] - HOURS["t"][0],
}


@pytest.mark.parametrize("form", ["parquet", "csv"])
@pytest.mark.parametrize(("first", "second"), [(a, b) for a in TIMES for b in TIMES if a != b])
def test_times_of_unlike_types_are_never_joined_or_compared(first, second, form):
    Path("both").mkdir()
    paths = [f"both/{name}.{form}" for name in "ab"]
    for path, name in zip(paths, (first, second), strict=True):
        rows = pd.DataFrame({"t": TIMES[name], "y": np.arange(20.0) ** len(name)})
        getattr(rows, f"to_{form}")(path, index=False)
    store = Store.create("s")
    store.append(paths[0])
    for work in (
        lambda: streamcore.fit("both", "y"),
        lambda: store.append(paths[1]),
        lambda: saved(streamcore.fit(paths[0], "y")).predict(paths[1]),
        lambda: streamcore.score(streamcore.fit(paths[1], "y"), store),
    ):
        with pytest.raises(InputError, match="cannot be joined"):
            work()
    with pytest.raises(InputError, match="cannot be compared"):
        count(pd.DataFrame({"a": TIMES[first], "b": TIMES[second], "y": 1.0}), "y > 0 or a < b")


def test_a_time_moves_by_a_duration_and_a_duration_is_one_level_in_any_unit():
    rows = pd.DataFrame({"t": TIMES["local"], "wait": TIMES["duration"], "y": np.arange(20.0)})
    assert count(rows, "t - wait == '2024-10-30' and wait + t >= t and wait < '05:00'") == 5
    store = Store.create("s", categorical="wait", exclude="t")
    for unit in ("s", "ns"):
        store.append(rows[:2].astype({"wait": f"m8[{unit}]"}).assign(y=len(unit)))
    assert list(streamcore.fit(store, "y").coefficients)[1:] == ["wait=0 days 01:00:00"]


def test_model_calendars_are_not_joined():
    def dataset(calendar, year):
        days = xr.date_range(f"{year}-01-01", periods=30, calendar=calendar, use_cftime=True)
        return xr.Dataset({"y": ("time", np.arange(30.0) + year)}, {"time": days})

    dataset("noleap", 2000).to_zarr("first.zarr", consolidated=False)
    store = Store.create("s")
    assert store.append("first.zarr", dataset("365_day", 2001)).rows == 60
    for work in (store.append, saved(streamcore.fit(store, "y")).predict):
        with pytest.raises(InputError, match="calendar '360_day'.*calendar 'noleap'"):
            work(dataset("360_day", 2002))


@pytest.mark.parametrize("frequency", ["M", "Q-NOV", "W", "h"])
def test_periods_are_their_starts_in_every_format(frequency):
    periods = pd.period_range("2015-01", periods=30, freq=frequency).insert(3, pd.NaT)
    rows = pd.DataFrame({"period": periods, "y": np.arange(31.0) ** 2})
    rows.to_parquet("rows.parquet")
    rows.to_feather("rows.feather")
    expected = streamcore.coreset(rows.assign(period=periods.to_timestamp())).digest
    for source in (rows, pa.table(rows), "rows.parquet", "rows.feather"):
        assert streamcore.coreset(source).digest == expected
    assert count("rows.parquet", f"period > '{periods[20].start_time}'") == 10
    if frequency == "M":
        # Without pandas, Arrow shows periods as integers.
        program = "import streamcore; print(streamcore.coreset('rows.feather').digest)"
        assert expected in subprocess.check_output([sys.executable, "-c", program], text=True)


def test_statas_codes_stay_apart_and_can_be_compared():
    county = np.repeat([1, 2, 3], [10, 20, 30]).astype("int16")
    rows = pd.DataFrame({"county": county, "x": np.arange(60.0) % 7})
    rows["y"] = rows["x"] + 10 * county
    labels = {1: "Washington", 2: "Washington", 3: "Adams"}
    rows.to_stata("a.dta", write_index=False, value_labels={"county": labels})
    for asked in ({"formula": "y ~ x + county"}, {"formula": "y ~ x | county"}, {"target": "y"}):
        model = saved(streamcore.fit("a.dta", p=2, **asked))
        assert model.predict("a.dta").ravel() == pytest.approx(rows["y"])
    conditions = [
        "county != 1",
        "county in (1, 3)",
        "county == 'Adams'",
        "county == 'Washington (2)'",
    ]
    assert [count("a.dta", where) for where in conditions] == [50, 40, 30, 20]
    rows[1:].to_stata(
        "b.dta", write_index=False, value_labels={"county": {1: "Adams", 2: "Bay", 3: "Clay"}}
    )
    with pytest.raises(InputError, match="'Adams' has the code 1, and in earlier rows 3"):
        count("*.dta", "county == 3")


@pytest.mark.parametrize("unit", ["tc", "td", "tw", "tm", "tq", "th", "ty"])
def test_statas_dates_are_dates(unit):
    days = pd.to_datetime(["1959-01-01", "2020-01-01", "2021-01-01", None])
    rows = pd.DataFrame({"day": days, "y": np.arange(4.0)})
    rows.to_stata("a.dta", write_index=False, convert_dates={"day": unit})
    assert count("a.dta", "day <= '2020-01-01'") == 2


@pytest.mark.parametrize(
    ("values", "where", "options", "expected"),
    [
        (["1.1", "1.10", "2.5"], "v != '1.1'", {}, 5),
        (["1.1", "2.5"], "v != '1.10'", {"categorical": "v"}, 3),
        (["007", "7", "8"], "v != '7'", {}, 4),
        (["01", "02"], "v == 1", {}, 1),
        (["1500000000000000001", "1500000000000000002"], "v % 2 == 0", {}, 2),
        (
            ["2024-01-01T23%3A00%3A00-05%3A00", "2024-07-01T23%3A00%3A00-04%3A00"],
            "hour(v) == 23",
            {},
            3,
        ),
    ],
)
def test_the_keys_of_folders_keep_their_values(values, where, options, expected):
    for rows, value in enumerate(values, 1):
        Path(f"runs/v={value}").mkdir(parents=True)
        pd.DataFrame({"y": np.arange(rows) + 10.0 * rows}).to_parquet(f"runs/v={value}/a.parquet")
    assert count("runs", where, **options) == expected


def test_orc_files_may_have_any_year():
    ends = [
        datetime.datetime(9999, 12, 31),
        datetime.datetime(2020, 1, 1),
        None,
        datetime.datetime(1, 1, 1),
    ]
    zoned = pa.array(ends, pa.timestamp("us", "UTC"))
    rows = pa.table({"end": ends, "zoned": zoned, "y": np.arange(4.0)})
    orc.write_table(rows, "rows.orc")
    assert streamcore.coreset("rows.orc").digest == streamcore.coreset(rows).digest
    assert count("rows.orc", "year(end) == 9999") == 1


@pytest.mark.parametrize(
    ("where", "words"),
    [
        ("\"home city\" != 'Oslo' and y >= 0", "`home city`"),
        ("y >= 0 or 'home city' is not null", "depends on no column"),
        ("y >= 0 and lower('Town') in ('oslo')", "depends on no column"),
        ("y >= 0 or 1 < 2 < y", "depends on no column"),
        ("y >= 0 or `home city` != 1", "Put text in quotes"),
        ("y >= 0 or `home city` == true", "such as 'Oslo'"),
        ("y >= 0 or y == '1'", "without quotes"),
    ],
)
def test_a_mistaken_comparison_is_refused_wherever_it_stands(where, words):
    with pytest.raises(InputError, match=words):
        count({"home city": ["Oslo", "Rome"], "y": [1.0, 2]}, where)


@pytest.mark.parametrize("style", ["%d %b %Y %H:%M %z", "%m/%d/%Y %I:%M %p%z"])
def test_offsets_are_kept_in_any_spelling_and_must_be_on_every_time(style):
    HOURS.assign(t=HOURS["t"].dt.strftime(style)).to_csv("a.csv", index=False)
    assert count("a.csv", "hour(t) == y") == 240
    assert streamcore.coreset("a.csv").digest == streamcore.coreset(HOURS).digest
    with Path("a.csv").open("a") as file:
        file.write("2024-11-09 08:00,8\n")
    with pytest.raises(InputError, match="their zone, or none"):
        streamcore.coreset("a.csv")


def test_kept_times_with_offsets_date_their_batches():
    store = Store.create("s", keep_rows=True)
    for name, rows in (("late", HOURS[120:]), ("early", HOURS[:100])):
        rows.to_csv(name, index=False)
        store.append(name)
    assert streamcore.fit(store, "y", [], last=1, date_column="t").rows == 120


@pytest.mark.parametrize("asked", [{"absorb": "t"}, {"by": "t"}, {"categorical": "t"}], ids=str)
def test_times_that_serve_as_levels_are_named_in_one_zone(asked):
    days = pd.date_range("2024-01-01", periods=3, tz="UTC")[np.arange(60) % 3]
    rows = pd.DataFrame({"t": days, "x": np.arange(60.0), "y": np.arange(60.0) + days.day})
    tokyo = rows.assign(t=days.tz_convert("Asia/Tokyo"))
    model = saved(streamcore.fit(rows, "y", p=2, **asked))
    assert model.predict(tokyo).ravel() == pytest.approx(rows["y"])
    with pytest.raises(InputError, match="their zone, or none"):
        model.predict(rows.assign(t=days.tz_localize(None)))


def test_times_that_are_python_objects_keep_their_offsets_and_nanoseconds():
    noons = [pd.Timestamp(f"2024-01-01 12:00{offset}") for offset in ("+01:00", "-05:00")]
    assert count({"t": [*noons, None], "y": [1.0, 2, 3]}, "hour(t) == 12") == 2
    fine = [pd.Timestamp(nanoseconds) for nanoseconds in range(4)]
    assert count({"t": fine, "y": [1.0] * 4}, "t > '1970-01-01 00:00:00.000000001'") == 2
    with pytest.raises(InputError, match="several types"):
        streamcore.fit({"t": [noons[0], fine[0]], "y": [1.0, 2]}, "y")


def test_a_choice_among_times_or_ordered_levels_keeps_their_type():
    rows = pd.DataFrame({"t": TIMES["zoned"], "y": np.arange(20.0)})
    rows["size"] = pd.Categorical(["low", "mid", "high", None] * 5, ["low", "mid", "high"])
    assert count(rows, "pmax(t, '2024-10-30 05:00') == '2024-10-30 05:00'") == 6
    assert count(rows, "hour(ifelse(y < 3, '2024-10-30 19:00', t)) == 19") == 4
    assert count(rows, "ifelse(y < 0, 'low', size) > 'low'") == 10


def test_a_later_stata_file_may_add_labels():
    for count_of_labels, name in ((2, "a.dta"), (4, "b.dta")):
        codes = (np.arange(40) % count_of_labels + 1).astype("int8")
        rows = pd.DataFrame({"r": codes, "y": np.arange(40.0) ** count_of_labels})
        labels = dict(enumerate("NSEW"[:count_of_labels], 1))
        rows.to_stata(name, write_index=False, value_labels={"r": labels})
    assert count("*.dta", "number(r) >= 2") == count("*.dta", "r != 1") == 50
    store = Store.create("s", where="number(r) >= 2")
    store.append("a.dta")
    with pytest.raises(InputError, match="code of the label 'E'"):
        store.append("b.dta")
