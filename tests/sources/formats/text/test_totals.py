"""A row is passed over if its sums prove it a total, and refused if only its label suggests it."""

import io
import pickle
import re
import shlex
import warnings
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pytest

import streamcore
from streamcore import InputError, StreamcoreWarning
from streamcore.filesystem import files
from streamcore.relay import collect_calls
from streamcore.sources.opening import open_location
from streamcore.sources.read_options import ReadOptions


def named_in(refusal):
    """Return the labels that a refusal tells the user to give."""
    return shlex.split(re.search(r"--totals (.*?)\. If", str(refusal.value))[1])[0].split(",")


@pytest.fixture(params=["one chunk", "many chunks"])
def read_twice(request, read_file):
    if request.param == "many chunks":
        request.getfixturevalue("small_chunks")
    return read_file


@pytest.mark.parametrize(
    "label", ["Total", "GRAND TOTAL", "Sum", "All", "Summe", "Totaal", "All towns", "", "Jumlah"]
)
@pytest.mark.parametrize("columns", [None, ["price"]])
def test_a_last_row_of_sums_is_passed_over(read, sales, label, columns):
    found = read(f"{sales.text}{label},{sales.sums(sales.rows)}\n", columns)
    assert found.column("price") == [row[2] for row in sales.rows]
    assert found.warns("Passed over line 82", "--skip-footer 0")


@pytest.mark.parametrize("last", ["Total,{},47.5", "Total,{},"])
def test_a_labelled_total_need_not_be_the_sum_of_every_column(read, sales, last):
    found = read(sales.text + last.format(sum(row[1] for row in sales.rows)))
    assert found.rows == sales.rows and found.warns("line 82")


@pytest.mark.parametrize("label", ["Total", "All towns", "England", ""])
@pytest.mark.parametrize("place", [0, 1, 37, 80])
@pytest.mark.parametrize("columns", [None, ["price"], ["town"]])
def test_a_grand_total_is_passed_over_wherever_it_stands(read_twice, sales, label, place, columns):
    above, under = sales.lines(sales.rows[:place]), sales.lines(sales.rows[place:])
    found = read_twice(f"{sales.header}{above}{label},{sales.sums(sales.rows)}\n{under}", columns)
    wanted = [sales.header[:-1].split(",").index(name) for name in found.names]
    assert found.rows == [tuple(row[j] for j in wanted) for row in sales.rows]
    assert found.warns(f"line {place + 2} ")


def test_a_total_on_top_may_share_its_year_with_the_rows(read_twice):
    counts = [1000 + 37 * n for n in range(200)]
    lines = "".join(f"t{n},2020,{count}\n" for n, count in enumerate(counts))
    assert read_twice(f"area,year,n\nEngland,2020,{sum(counts) + 1}\n{lines}").column("n") == counts


def test_a_total_of_signed_values_needs_no_label(read_twice):
    values = np.random.default_rng(1).normal(size=(200, 3)).round(5)
    lines = "".join(",".join(map(str, row)) + "\n" for row in [*values, values.sum(axis=0)])
    assert read_twice("a,b,c\n" + lines).rows == list(map(tuple, values))


@pytest.mark.parametrize("last", ["Total,,9000", "Grand Total,20,40", "Mean,25,47", "All,7,33.5"])
def test_a_last_row_with_only_the_label_is_refused_and_each_cure_works(read, sales, last):
    text = f"{sales.text}{last}\n"
    with pytest.raises(InputError, match="Line 82 .* --totals none, or --skip-footer 0") as refusal:
        read(text)
    passed, kept = read(text, totals=named_in(refusal)), read(text, totals="none")
    assert passed.rows == sales.rows and not passed.warnings
    assert kept.rows == read(text, skip_footer=0).rows and len(kept.rows) == 81


@pytest.mark.parametrize("place", [0, 2, 37])
def test_a_brand_called_total_is_refused_until_it_is_settled(read, sales, place):
    rows = [*sales.rows[:place], ("Total", 70, 335.5), *sales.rows[place:]]
    text = sales.header + sales.lines(rows) + "Source: us\n"
    with pytest.raises(InputError, match=f"Line {place + 2} .*'Total'"):
        read(text)
    assert read(text, totals="none").rows == rows


def test_a_brand_that_recurs_stays_beside_a_real_total(read_twice, sales):
    rows = [("Total" if n % 4 == 3 else row[0], *row[1:]) for n, row in enumerate(sales.rows)]
    found = read_twice(f"{sales.header}{sales.lines(rows)}Total,{sales.sums(rows)}\n")
    assert found.rows == rows and found.warns("line 82 ")


def test_statistics_under_a_total_are_refused_with_every_label(read, sales):
    text = f"{sales.text}\nTotal,{sales.sums(sales.rows)}\nMin,1,5\nMax,49,90\n\nSource: us"
    with pytest.raises(InputError, match="Line 84 ") as refusal:
        read(text)
    assert read(text, totals=named_in(refusal)).rows == sales.rows


def test_empty_rows_under_a_total_do_not_hide_it(read, sales):
    found = read(f"{sales.text}Jumlah,{sales.sums(sales.rows)}\n" + ",,\n" * 900)
    assert found.rows == sales.rows and found.warns("line 82")


@pytest.mark.parametrize("key", ["2024-03-{:02}", "19{:02}", "yes"])
@pytest.mark.parametrize("columns", [None, ["n"]])
def test_a_label_may_stand_among_dates_numbers_or_booleans(read, key, columns):
    rows = [f"{n},{key.format(n)}\n" for n in range(1, 29)]
    found = read("n,key\n" + "".join([*rows[:9], "45,Total\n", *rows[9:]]) + "406,Total\n", columns)
    assert found.column("n") == list(range(1, 29)) and found.warns("lines 11, 31")


@pytest.mark.parametrize("label", ["Subtotal", "Total", "{} Total", "Summe {}", ""])
@pytest.mark.parametrize("columns", [None, ["units", "price"]])
def test_subtotals_are_passed_over(read, sales, label, columns):
    groups = [sales.rows[at : at + 20] for at in range(0, 80, 20)]
    body = "".join(
        f"{sales.lines(rows)}{label.format(rows[0][0])},{sales.sums(rows)}\n" for rows in groups
    )
    found = read(f"{sales.header}{body}Total,{sales.sums(sales.rows)}\n", columns)
    assert found.column("price") == [row[2] for row in sales.rows]
    assert found.warns("lines 22, 43, 64, 85, 86")


def test_a_total_of_subtotals_in_mid_file_is_passed_over(read, sales):
    rows, body = sales.rows, ""
    for at in range(0, 80, 10):
        body += f"{sales.lines(rows[at : at + 10])}Total,{sales.sums(rows[at : at + 10])}\n"
        body += f"Total of two,{sales.sums(rows[at - 10 : at + 10])}\n" * (at % 20 == 10)
    assert read(sales.header + body).rows == rows


def test_a_subtotal_may_have_fewer_cells(read, sales):
    found = read(sales.header + sales.body + "Subtotal,12\n" + sales.body)
    assert found.rows == 2 * sales.rows and found.warns("line 82")


@pytest.mark.parametrize("label", ["Total", "All", "Total Recall", ""])
def test_a_category_with_such_a_name_is_read_in_silence(read, sales, label):
    rows = [(label if n % 4 == 3 else row[0], *row[1:]) for n, row in enumerate(sales.rows)]
    found = read(sales.header + sales.lines(rows))
    assert [row[1:] for row in found.rows] == [row[1:] for row in rows] and not found.warnings


def grouped(sales, label, above):
    body = ""
    for rows in (sales.rows[at : at + 20] for at in range(0, 80, 20)):
        total = f"{label.format(rows[0][0])},{sales.sums(rows)}\n"
        body += total + sales.lines(rows) if above else sales.lines(rows) + total
    return body


@pytest.mark.parametrize("label", ["Total", "{} Total", ""])
@pytest.mark.parametrize("grand", [None, "Total", "England"])
@pytest.mark.parametrize("above", [False, True])
def test_subtotals_go_with_a_grand_total_on_top(read_twice, sales, label, grand, above):
    top = f"{grand},{sales.sums(sales.rows)}\n" if grand else ""
    assert read_twice(sales.header + top + grouped(sales, label, above)).rows == sales.rows


def test_a_subtotal_of_one_group_is_proved_by_the_rows_beside_it(read_twice, sales):
    first, rest = sales.rows[:20], sales.rows[20:]
    for total in (sales.sums(first), sales.sums(rest)):
        text = f"{sales.header}{sales.lines(first)}Subtotal,{total}\n{sales.lines(rest)}"
        assert read_twice(text).rows == sales.rows


def test_totals_that_are_sorted_before_their_rows_are_passed_over(read_twice, sales):
    pairs = [sales.rows[at : at + 2] for at in range(0, 80, 2)]
    totals = "".join(f"Total,{sales.sums(pair)}\n" for pair in pairs)
    assert read_twice(sales.header + totals + sales.body).rows == sales.rows


def test_subtotals_of_rows_that_were_left_out_are_refused(read_file, sales):
    lines = grouped(sales, "{} Total", False).splitlines(keepends=True)
    text = sales.header + "".join(line for n, line in enumerate(lines) if n % 21)
    with pytest.raises(InputError, match="Line 21 ") as refusal:
        read_file(text)
    assert len(read_file(text, totals=named_in(refusal)).rows) == 76


def test_subtotals_with_names_of_their_own_are_refused_under_a_grand_total(read_file, sales):
    text = f"{sales.header}England,{sales.sums(sales.rows)}\n{grouped(sales, '{}shire', True)}"
    with pytest.raises(InputError, match="Line 2 .*'England'"):
        read_file(text)
    labels = ["England", "Leedsshire", "Yorkshire", "Bathshire", "Hullshire"]
    assert read_file(text, totals=labels).rows == sales.rows


@pytest.mark.parametrize("label", ["Total", "England"])
def test_a_long_stream_with_a_total_on_top_is_refused_with_its_cure(small_chunks, sales, label):
    text = f"{sales.header}{label},{sales.sums(sales.rows)}\n{sales.body}".encode()
    with pytest.raises(InputError, match="Line 2 .* too late") as refusal:
        streamcore.coreset(io.BytesIO(text))
    rows = streamcore.coreset(io.BytesIO(text), totals=named_in(refusal)).rows
    assert rows["price"].to_pylist() == [row[2] for row in sales.rows]


def test_a_file_is_read_once_unless_a_row_may_be_a_total(small_chunks, sales, monkeypatch):
    opened, real = [], files.open_file
    monkeypatch.setattr(files, "open_file", lambda path: opened.append(path) or real(path))
    rows = [("All" if n % 4 == 3 else row[0], *row[1:]) for n, row in enumerate(sales.rows)]
    for top, reads in (("", 2), (f"Total,{sales.sums(rows)}\n", 3)):
        Path("a.csv").write_text(sales.header + top + sales.lines(rows))
        reader = open_location("a.csv", ReadOptions())
        opened.clear()
        with warnings.catch_warnings(action="ignore"):
            for _ in range(2):
                assert sum(map(len, reader.scan({"price": "number"}, 0, None, 100))) == 80
        assert len(opened) == reads


@pytest.mark.parametrize(
    "columns",
    [
        [[1, 2, 3]],
        [[1, 2, 3], [10, 20, 30]],
        [[0] * 9, [0] * 9],
        [[7.25] * 9, [31.5] * 9],
        [[1, 1, 2, 3, 5, 8, 13]],
        [[2**n for n in range(24)], [3 * 2**n for n in range(24)]],
        [[1.5**n for n in range(40)], list(range(40))],
        [[0] * 20 + [1234.567] * 2],
        [[500_000, 300_000, 200_000, 1_000_000]],
        [[0.25, 0.125, 0.125, 0.5]],
    ],
)
def test_sums_that_agree_by_their_nature_prove_nothing(read_file, columns):
    rows = [(f"r{n}", *row) for n, row in enumerate(zip(*columns, strict=True))]
    header = ",".join("kab"[: len(rows[0])])
    found = read_file("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    assert found.rows == rows and not found.warnings


@pytest.mark.parametrize("label", ["Total", "All", "", "Oslo"])
def test_random_tables_lose_no_row(read_file, label):
    rng = np.random.default_rng(2)
    for _ in range(40):
        count, width, levels = 12 * rng.integers(1, 9), rng.integers(1, 4), rng.integers(2, 5)
        values = rng.integers(0, rng.choice([2, 10, 1000]), (count, width))
        names = [[label, "a", "b", "c"][n % levels] for n in range(count)]
        lines = (
            f"{n},2024,{','.join(map(str, row))}" for n, row in zip(names, values, strict=True)
        )
        found = read_file("\n".join([",".join("kyabc"[: width + 2]), *lines]))
        assert len(found.rows) == count and not found.warnings


def test_all_among_numbers_may_be_a_category():
    sizes = ["1", "2", "All", "3"] * 10
    Path("a.csv").write_text("size,y\n" + "".join(f"{s},{n}.5\n" for n, s in enumerate(sizes, 99)))
    with pytest.raises(InputError, match="'All'.* --categorical size"):
        streamcore.coreset("a.csv")
    assert streamcore.coreset("a.csv", categorical="size").rows["size"].to_pylist() == sizes


def test_small_counts_that_add_up_by_chance_are_rows(read):
    assert not read("a,b\n" + "0,0\n" * 30 + "1,1\n" + "0,0\n" * 30 + "1,1\n").warnings
    assert not read("t,n\n" + "".join(f"all of {n} in total,{n % 9}\n" for n in range(99))).warnings
    assert not read("song,n,a\nx,1,7\ny,2,9\nAll of Me,3,4\nz,4,1\n").warnings


def test_with_no_footer_every_line_is_a_row(read, sales):
    found = read(f"{sales.text}Subtotal,1,2\nTotal,{sales.sums(sales.rows)}\n", skip_footer=0)
    assert len(found.rows) == 82 and not found.warnings
    with pytest.raises(InputError, match="Line 82 .* 'Total'"):
        read(f"{sales.text},Total,2\n", skip_footer=0)


def test_a_total_above_the_lines_of_a_footer_is_still_passed_over(read, sales):
    found = read(f"{sales.text}Total,{sales.sums(sales.rows)}\nBye\n", skip_footer=1)
    assert found.rows == sales.rows and found.warns("line 82")


def test_an_exact_fit_warns_once_and_agrees_with_least_squares(sales):
    Path("a.csv").write_text(f"{sales.text}Total,{sales.sums(sales.rows)}\n")
    with pytest.warns(StreamcoreWarning, match="total") as caught:
        fit = streamcore.fit("a.csv", "price", features=["units"], p=2, exact=True, measure=True)
    slope = np.polyfit([row[1] for row in sales.rows], [row[2] for row in sales.rows], 1)[0]
    assert fit.coefficients["units"] == pytest.approx(slope) and len(caught) == 1


def test_copies_on_workers_warn_once_between_them_on_the_client(sales):
    Path("a.csv").write_text(f"{sales.text}Total,{sales.sums(sales.rows)}\n")
    reader = open_location("a.csv", ReadOptions())
    with collect_calls() as calls:
        for _ in range(2):
            list(pickle.loads(pickle.dumps(reader)).scan({"price": "number"}, 0, None, 100))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for call in pickle.loads(pickle.dumps(calls)):
            call()
    assert (len(calls), len(caught)) == (2, 1)


def test_a_reader_that_the_release_pickled_keeps_its_total(sales):
    Path("a.csv").write_text(f"{sales.text}Total,{sales.sums(sales.rows)}\n")
    reader = open_location("a.csv", ReadOptions())
    del reader._notices
    blocks = pickle.loads(pickle.dumps(reader)).scan({"price": "number"}, 0, None, 100)
    assert sum(block.num_rows for block in blocks) == 81


@pytest.mark.parametrize(
    "label", ["Subtotal gastrectomy", "a discount on the subtotal, see mail", "6 row", "***"]
)
def test_rows_that_only_read_like_totals_or_notes_are_rows(read, sales, label):
    rows = [*sales.rows[:50], *((label, *row[1:]) for row in sales.rows[50:])]
    found = read(sales.header + sales.lines((f'"{row[0]}"', *row[1:]) for row in rows))
    assert found.rows == rows and not found.warnings


def test_a_category_named_subtotal_is_refused_until_it_is_settled(read, sales):
    rows = [("Subtotal" if n % 4 == 3 else row[0], *row[1:]) for n, row in enumerate(sales.rows)]
    with pytest.raises(InputError, match="Line 5 "):
        read(sales.header + sales.lines(rows))
    assert read(sales.header + sales.lines(rows), totals="none").rows == rows


@pytest.mark.parametrize("grouping", ["ROLLUP", "CUBE"])
@pytest.mark.parametrize("order", ["ALL", "ALL NULLS FIRST", "hash(town, half)"])
def test_the_totals_of_sql_are_passed_over_in_any_order(read_file, sales, grouping, order):
    table = pa.table(
        dict(zip(["town", "units", "price"], zip(*sales.rows, strict=True), strict=True))
    )
    query = "SELECT town, half, sum(units)::int AS units, sum(price) AS price FROM t GROUP BY"
    keyed = duckdb.from_arrow(table).project("*, 'h' || units % 5 AS half")
    keyed.query("t", f"{query} {grouping}(town, half) ORDER BY {order}").write_csv("sql.csv")
    found = read_file(Path("sql.csv").read_text())
    assert sum(found.column("units")) == sum(row[1] for row in sales.rows)
    assert None not in found.column("town") + found.column("half")


@pytest.mark.parametrize("titles", [["All Cats"] * 6, [f"All Cats {n}" for n in range(6)]])
def test_a_run_of_like_rows_is_not_a_run_of_totals(read, titles):
    rows = [(title, 121_000 + n, 2014) for n, title in enumerate(["Dog", "Hen", *titles, "Owl"])]
    found = read("title,id,year\n" + "".join("{},{},{}\n".format(*row) for row in rows))
    assert found.rows == rows and not found.warnings
