"""A row that sums up others is never fitted silently, and a real row is never dropped silently."""

import pickle
import warnings
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pytest

import streamcore
from streamcore import InputError, StreamcoreWarning
from streamcore.relay import collect_calls
from streamcore.sources.opening import open_location
from streamcore.sources.read_options import ReadOptions


@pytest.mark.parametrize(
    "label", ["Total", "GRAND TOTAL", "Sum", "All", "Summe", "Totaal", "All towns", "", "Jumlah"]
)
@pytest.mark.parametrize("columns", [None, ["price"]])
def test_a_last_row_of_sums_is_passed_over(read, sales, label, columns):
    found = read(f"{sales.text}{label},{sales.sums(sales.rows)}\n", columns)
    assert found.column("price") == [row[2] for row in sales.rows]
    assert found.warns("Passed over line 82", "--skip-footer 0")


@pytest.mark.parametrize(
    "last", ["Total,,9000", "Grand Total,20,40", "Total,{},47.5", "Mean,{mean}", "All,{mean}"]
)
def test_a_labelled_summary_need_not_be_the_sum_of_every_column(read, sales, last):
    mean = ",".join(f"{np.mean([row[j] for row in sales.rows]):.2f}" for j in (1, 2))
    found = read(sales.text + last.format(sum(row[1] for row in sales.rows), mean=mean))
    assert found.rows == sales.rows and found.warns("line 82")


def test_summaries_under_a_total_go_with_it(read, sales):
    found = read(f"{sales.text}\nTotal,{sales.sums(sales.rows)}\nMin,1,5\nMax,49,90\n\nSource: us")
    assert found.rows == sales.rows
    assert "lines 83, 84, 85" in found.warnings[1] and "line 87" in found.warnings[0]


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


@pytest.mark.parametrize("label", ["Total", "All", "Max"])
def test_a_real_last_row_with_such_a_label_is_kept_with_a_warning(read, sales, label):
    found = read(f"{sales.text}{label},7,33.5\n")
    assert found.rows == [*sales.rows, (label, 7, 33.5)]
    assert found.warns("Line 82", "read as a row", "--skip-footer 1")


@pytest.mark.parametrize("label", ["Total", "All", "Total Recall", ""])
def test_a_category_with_such_a_name_is_read_in_silence(read, sales, label):
    rows = [(label if n % 4 == 3 else row[0], *row[1:]) for n, row in enumerate(sales.rows)]
    found = read(sales.header + sales.lines(rows))
    assert [row[1:] for row in found.rows] == [row[1:] for row in rows] and not found.warnings


def test_a_total_above_its_rows_is_warned_of_and_a_firm_of_that_name_is_not(read, sales):
    assert read(f"{sales.header}Total,{sales.sums(sales.rows)}\n{sales.body}").warns("Line 2")
    assert not read(f"{sales.header}Total,7,33.5\n{sales.body}").warnings


@pytest.mark.parametrize("label", ["Total", "{} Total"])
def test_subtotals_above_their_rows_are_warned_of(read, sales, label):
    groups = [sales.rows[at : at + 20] for at in range(0, 80, 20)]
    body = "".join(
        f"{label.format(rows[0][0])},{sales.sums(rows)}\n{sales.lines(rows)}" for rows in groups
    )
    assert read(sales.header + body).warns("may be a total")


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


def test_a_footer_that_stops_short_of_a_total_is_warned_of(read, sales):
    found = read(f"{sales.text}Total,{sales.sums(sales.rows)}\nBye\n", skip_footer=1)
    assert len(found.rows) == 81 and found.warns("--skip-footer 2")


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


def test_a_category_named_subtotal_is_kept_with_a_warning(read, sales):
    rows = [("Subtotal" if n % 4 == 3 else row[0], *row[1:]) for n, row in enumerate(sales.rows)]
    found = read(sales.header + sales.lines(rows))
    assert found.rows == rows and found.warns("Line 5", "read as a row")


@pytest.mark.parametrize("grouping", ["ROLLUP", "CUBE"])
@pytest.mark.parametrize("order", ["ALL", "ALL NULLS FIRST", "hash(town, half)"])
def test_the_totals_of_sql_are_never_silent(read_file, sales, grouping, order):
    table = pa.table(
        dict(zip(["town", "units", "price"], zip(*sales.rows, strict=True), strict=True))
    )
    query = "SELECT town, half, sum(units)::int AS units, sum(price) AS price FROM t GROUP BY"
    keyed = duckdb.from_arrow(table).project("*, 'h' || units % 5 AS half")
    keyed.query("t", f"{query} {grouping}(town, half) ORDER BY {order}").write_csv("sql.csv")
    found = read_file(Path("sql.csv").read_text())
    if (grouping, order) == ("ROLLUP", "ALL"):
        assert sum(found.column("units")) == sum(row[1] for row in sales.rows)
    assert "total" in found.warnings[0]


@pytest.mark.parametrize("place", [0, 37])
def test_a_grand_total_with_a_name_of_its_own_is_warned_of(read, sales, place):
    above, under = sales.lines(sales.rows[:place]), sales.lines(sales.rows[place:])
    found = read(f"{sales.header}{above}England,{sales.sums(sales.rows)}\n{under}")
    assert found.warns(f"value {sum(row[1] for row in sales.rows)} may be a total")


@pytest.mark.parametrize("titles", [["All Cats"] * 6, [f"All Cats {n}" for n in range(6)]])
def test_a_run_of_like_rows_is_not_a_run_of_totals(read, titles):
    rows = [(title, 121_000 + n, 2014) for n, title in enumerate(["Dog", "Hen", *titles, "Owl"])]
    found = read("title,id,year\n" + "".join("{},{},{}\n".format(*row) for row in rows))
    assert found.rows == rows and not found.warnings
