"""Dates agree with `strptime`, integers keep their digits, and advice works when it is followed."""

import datetime
import re
import shlex
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamcore
from streamcore import InputError
from streamcore.sources.formats.text import dates, parsing

DAYS = [datetime.datetime(2003 + n % 9, 1 + n % 12, 1 + n % 11) for n in range(60)]


@pytest.fixture(autouse=True)
def today(monkeypatch):
    monkeypatch.setattr(dates, "_today", lambda: datetime.date(2025, 6, 1))


def table(cells):
    return "v;n\n" + "".join(f"{cell};1\n" for cell in cells)


def instants(found):
    return [datetime.datetime.fromisoformat(str(value)) for value in found.column("v")]


@pytest.mark.parametrize("order", ["dmy", "mdy", "ymd"])
@pytest.mark.parametrize("mark", [".", "-", "/", " ", ". "])
@pytest.mark.parametrize("year", ["%y", "%Y"])
def test_a_given_order_applies_with_any_separator(read, order, mark, year):
    form = mark.join({"d": "%d", "m": "%m", "y": year}[part] for part in order)
    found = read(table(day.strftime(form) for day in DAYS), date_order=order)
    assert instants(found) == DAYS and not found.warnings


def test_year_first_applies_around_a_months_name(read_file):
    assert instants(read_file(table(["24-Jan-15"]), date_order="ymd"))[0].year == 2024
    assert instants(read_file(table(["24-Jan-15"])))[0].year == 2015


@pytest.mark.parametrize(
    ("cell", "order", "cure"),
    [("13.02.2024", "mdy", "dmy"), ("02/13/2024", "dmy", "mdy"), ("13-02-2024", "ymd", "dmy")],
)
def test_a_cell_that_contradicts_the_order_is_refused(read, cell, order, cure):
    with pytest.raises(InputError, match=f"'{cell}', .* order {order}.* --date-order {cure}"):
        read(table([cell]), date_order=order)


@pytest.mark.parametrize("mark", "./-")
def test_the_column_shows_the_order_of_its_dates_or_they_are_refused(read_file, small_chunks, mark):
    def dates(*cells):
        return table(cell.replace("/", mark) for cell in ["01/02/2024"] * 200 + [*cells])

    assert instants(read_file(dates("13/01/2024")))[0].month == 2
    assert instants(read_file(dates("01/13/2024")))[0].month == 1
    with pytest.raises(InputError, match="Give --date-order dmy or mdy."):
        read_file(dates())


def test_numbers_between_spaces_are_not_dates_unless_they_look_it(read_file):
    assert read_file(table(["20 45 77", "12 10 11"])).column("v") == ["20 45 77", "12 10 11"]
    assert instants(read_file(table(["13 02 2024"]))) == [datetime.datetime(2024, 2, 13)]


YEAR = [datetime.datetime(2023, 1, 1) + datetime.timedelta(n) for n in range(400)]


@pytest.mark.parametrize(
    ("form", "order"), [("%y/%m/%d", "ymd"), ("%d/%m/%y", "dmy"), ("%d.%m.%y %H:%M", "dmy")]
)
def test_dates_that_may_have_the_year_at_either_end_are_refused(read_file, form, order):
    text = table(day.strftime(form) for day in YEAR)
    with pytest.raises(InputError, match="Give --date-order dmy or ymd."):
        read_file(text)
    assert instants(read_file(text, date_order=order)) == YEAR


@pytest.mark.parametrize(
    ("form", "year"), [("%m/%d/%y", 23), ("%-d/%-m/%y", 23), ("%d.%m.%y", 98), ("%y-%m-%d", 98)]
)
def test_a_column_can_show_where_a_short_year_is(read_file, form, year):
    days = [day.replace(year=2023 if year == 23 else 1998) for day in YEAR[:365]]
    found = read_file(table(day.strftime(form) for day in days))
    assert instants(found) == days and not found.warnings


@pytest.mark.parametrize(("cell", "form"), [("04/25/48", "%m/%d/%y"), ("3-Feb-48", "%d-%b-%y")])
def test_a_short_year_in_the_future_is_refused_until_its_century_is_given(read, cell, form):
    with pytest.raises(InputError, match="1948 or in 2048.* --latest-year 2025 .* 2068"):
        read(table([cell]))
    day = datetime.datetime.strptime(cell, form)
    assert instants(read(table([cell]), latest_year=2048)) == [day]
    assert instants(read(table([cell]), latest_year=2025)) == [day.replace(year=1948)]


@pytest.mark.parametrize("year", [1659, 1880, 2150])
@pytest.mark.parametrize("form", ["%Y-%m", "%b %Y", "%Y %m %d"])
def test_months_are_read_in_any_century(read_file, year, form):
    months = [datetime.datetime(year, month, 1) for month in range(1, 13)]
    assert instants(read_file(table(month.strftime(form) for month in months))) == months


def test_a_full_year_in_the_future_is_not_warned_of(read):
    assert not read(table(["04/25/2048", "3 Feb 2055"])).warnings


@pytest.mark.parametrize("zone", ["", "Z", "+01:00"])
def test_days_seconds_and_nanoseconds_join_in_one_column(small_chunks, zone):
    first = "2024-03-01T00:00Z" if zone else "2024-03-01"
    stamps = [first] * 99 + [f"2024-03-01T07:00:00{zone}"] * 99
    Path("a.csv").write_text(table([*stamps, f"2024-03-01T07:00:00.123456789{zone}"]))
    values = streamcore.coreset("a.csv").rows["v"].cast(pa.timestamp("ns")).to_numpy()
    hour = 6 if zone == "+01:00" else 7
    assert values[0] == np.datetime64("2024-03-01")
    assert values[-1] == np.datetime64(f"2024-03-01T0{hour}:00:00.123456789")


@pytest.mark.parametrize("day", ["", "13/01/1970 ", "12 days "])
def test_a_time_keeps_its_last_digit(read, day):
    [block] = read(table([f"{day}00:00:01.000000007", "", f"{day}00:00:02"])).blocks
    start = 12 * 86_400 * 10**9 * bool(day)
    assert block["v"].cast(pa.int64()).to_pylist() == [start + 10**9 + 7, None, start + 2 * 10**9]


@pytest.mark.filterwarnings("ignore:.*missing")
def test_times_of_day_survive_a_chunk_of_gaps_and_refuse_a_date(small_chunks):
    cells = ["09:30"] * 99 + [""] * 299
    Path("a.csv").write_text(table(cells))
    assert streamcore.coreset("a.csv").rows["v"][0].as_py() == datetime.time(9, 30)
    Path("a.csv").write_text(table([*cells, "2024-03-01"]))
    with pytest.raises(InputError, match="Line 400 "):
        streamcore.coreset("a.csv")


@pytest.mark.parametrize(
    ("start", "kind"),
    [
        (2**53, pa.int64()),
        (-(2**62), pa.int64()),
        (2**63 + 1, pa.uint64()),
        (10**30, pa.decimal128(38, 0)),
    ],
)
@pytest.mark.parametrize("form", ["{}", " {} ", "{:,}", "{}.0"])
def test_long_integers_keep_every_digit(read, start, kind, form):
    values = [None if n == 3 else start + n for n in range(40)]
    found = read(table("NA" if value is None else form.format(value) for value in values))
    assert [value and Decimal(value) for value in values] == found.column("v")
    assert {block["v"].type for block in found.blocks} == {kind}
    assert {block["n"].type for block in found.blocks} == {pa.float64()}


def test_only_a_chunk_of_long_integers_is_not_floats(read_file, small_chunks):
    found = read_file(table([7] * 300 + [2**60 + 1] + [7] * 300 + ["1e300", "0.5"]))
    kinds = [block["v"].type for block in found.blocks]
    assert kinds.count(pa.int64()) == 1 and set(kinds) == {pa.int64(), pa.float64()}
    assert found.column("v")[300] == 2**60 + 1


def test_long_integers_keep_their_digits_above_a_total(read):
    found = read("id,n\n" + "".join(f"{2**60 + n},2\n" for n in range(30)) + "Total,60\n")
    assert found.column("id") == [2**60 + n for n in range(30)]


def cures(cli, path="a.csv"):
    """Return the options of each piece of advice, as a shell would split them."""
    outcome = cli(f"fit {path} --target y --p 2")
    assert outcome.status == 2
    found = re.findall(r"[Gg]ive (--.*?)(?: to | if |\.\s)", outcome.err)
    return outcome.err, list(map(shlex.split, found))


def messy(rows=400):
    a = {5: "no data", 9: "NA", 390: "-", 395: "it's, lost"}
    b = {7: "tbd", 380: "NULL"}
    lines = [
        f'"{a.get(n, n % 13)}",{b.get(n, f"2024-01-{1 + n % 9:02}")},'
        f"{'N/A' if n == 370 else 'pq'[n % 2]},{n % 17}\n"
        for n in range(rows)
    ]
    return "a,b,g,y\n" + "".join(lines)


@pytest.mark.parametrize("chunks", ["one", "many", "more than are searched"])
def test_one_message_names_every_column_with_options_that_work(cli, request, monkeypatch, chunks):
    if chunks != "one":
        request.getfixturevalue("small_chunks")
    text = messy()
    if chunks == "more than are searched":
        monkeypatch.setattr(parsing, "_ADVICE_BYTES", 500)
        text = text.replace('"-"', "1").replace("it's, lost", "NaN")
    Path("a.csv").write_text(text)
    message, (missing, categorical) = cures(cli)
    assert "Line 7 of a.csv, column 'a', has 'no data'" in message
    assert "Line 9, column 'b', has 'tbd'" in message
    terms = cli.json("fit a.csv --target y --p 2", *missing)["fits"][0]["coefficients"]
    assert len(terms) == 4 and {"a", "b"} < terms.keys()
    assert cli("fit a.csv --target y --p 2", *categorical).status == 0


def test_a_column_with_many_bad_cells_is_left_out_in_the_same_advice(cli):
    rows = (
        f"{f'k{n}' if n % 5 == 4 else n},{'tbd' if n == 9 else n % 7},{n % 3}" for n in range(900)
    )
    Path("a.csv").write_text("id,x,y\n" + "\n".join(rows))
    _, advice = cures(cli)
    assert advice[0] == ["--missing", "tbd", "--exclude", "id"]
    assert all(cli("fit a.csv --target y --p 2", *options).status == 0 for options in advice)


@pytest.mark.parametrize("units", [",1,Pa", "SI units"])
def test_the_advice_for_units_that_are_not_found_reads_every_row(cli, units):
    body = "".join(f"{n},{n % 7},{2 * (n % 7) + 1}\n" for n in range(40))
    Path("a.csv").write_text(f",my x,y\n{units}\n{body}")
    [options] = [one for one in cures(cli)[1] if "--names" in one]
    fit = cli.json("fit a.csv --target y --p 2", *options)["fits"][0]
    assert fit["coefficients"]["my x"] == pytest.approx(2)


CELLS = ["", "1", "2,5", "1e999", "9" * 20, "Total", "# a", '"', '"a\nb"', "\\", "1/2/03", "9:30"]
CELLS += ["2024-01-01", "99.99.99", "yes", "kg", "NA", "Note: a", " ", "\0", "\u00e9", "(1)", "5%"]


@pytest.mark.filterwarnings("ignore::streamcore.errors.StreamcoreWarning")
@settings(max_examples=300)
@given(
    st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3), max_size=6),
    st.sampled_from(",;\t "),
    st.sampled_from(["", "a,b\n", "a,b\n1,2\n3,4\n"]),
    st.sampled_from([{}, {"skip_footer": 1}, {"skip_rows": 1}, {"date_order": "ymd"}]),
)
def test_any_text_is_read_or_refused_without_a_traceback(read_file, rows, delimiter, top, options):
    try:
        read_file(top.replace(",", delimiter) + "\n".join(map(delimiter.join, rows)), **options)
    except InputError as error:
        assert "a.csv" in str(error)


@pytest.mark.parametrize(
    ("spelling", "order"), [("%Y%m%d", "ymd"), ("%-d%m%Y", "dmy"), ("%m_%d_%Y", "mdy")]
)
def test_a_given_order_reads_dates_without_separators(read, spelling, order):
    days = [datetime.date(2023, 1, 1) + datetime.timedelta(7 * n) for n in range(40)]
    lines = "".join(f"{day:{spelling}},{31_000_000 + n}\n" for n, day in enumerate(days))
    found = read("day,id\n" + lines, date_order=order)
    assert [str(day)[:10] for day in found.column("day")] == list(map(str, days))
    assert found.column("id") == list(range(31_000_000, 31_000_040))


def test_durations_are_read_as_pandas_and_python_write_them(read):
    found = read('wait,n\n0 days 02:00:00,1\n-1 days +23:00:00.5,2\n,3\n"1 day, 6:00:00",4\n')
    seconds = [wait and wait.total_seconds() for wait in found.column("wait")]
    assert seconds == [7200, -3599.5, None, 108_000]


def test_fiscal_years_are_text_and_months_are_dates(read):
    years = [f"{year}-{year - 1999:02}" for year in range(2001, 2012)]
    assert read("t,y\n" + "".join(f"{year},1\n" for year in years)).column("t") == years
    months = read("t,y\n2001-02,1\n2001-03,1\n2001-04,1\n").column("t")
    assert [month.month for month in months] == [2, 3, 4]
