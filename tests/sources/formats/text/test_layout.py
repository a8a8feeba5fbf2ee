"""The table is found under any preamble, with its separator, its names and its kinds."""

import datetime
import io

import pandas as pd
import pytest

from streamcore import InputError
from streamcore.sources.formats.text import decoding, lines, top

PREAMBLES = {
    "comments": "# remark {}",
    "comments like rows": "#sensor,{},0.5",
    "titles": "Annual report part {}",
    "short titles": "Part {}",
    "padded titles": "Annual report part {},,",
    "sentences": "This is remark {}, which has commas, as prose does",
    "settings": "setting{},0.25",
}


@pytest.mark.parametrize("form", PREAMBLES)
@pytest.mark.parametrize("count", [12, 75, 1500])
def test_a_preamble_of_any_length_is_passed_over(read, sales, form, count):
    text = "".join(PREAMBLES[form].format(n) + "\n" for n in range(count)) + sales.text
    found = read(text)
    assert (found.names, found.rows) == (["town", "units", "price"], sales.rows)
    assert found.warns(f"lines 1 to {count:,} ", f"--skip-rows {count}")
    assert not read(text, skip_rows=count).warnings


@pytest.mark.parametrize(
    ("table", "names", "rows"),
    [
        ("k;y\na;1,5\nb;2\n", ["k", "y"], [("a", 1.5), ("b", 2)]),
        ("# u,v\n1,2\n3,4\n", ["u", "v"], [(1, 2), (3, 4)]),
        ("1,2,7\n3,4,9\n", ["x0", "x1", "x2"], [(1, 2, 7), (3, 4, 9)]),
        ("y\n1.5\n2\n", ["y"], [(1.5,), (2,)]),
        ("u v\n1 2\n3 4\n", ["u", "v"], [(1, 2), (3, 4)]),
        ("u,v\na,b\nc,d\n", ["u", "v"], [("a", "b"), ("c", "d")]),
    ],
)
def test_any_small_table_is_found_under_many_comments(read, table, names, rows):
    found = read("# made by hand\n" * 300 + table)
    assert (found.names, found.rows) == (names, rows)


@pytest.mark.parametrize("empty", ["\n", ",,\r\n", " \n", "# a remark\n", "#remark\n"])
@pytest.mark.parametrize("place", [0, 1, 40, 81])
def test_empty_lines_and_comments_have_a_limit(read, sales, monkeypatch, empty, place):
    monkeypatch.setattr(decoding, "_MOST_EMPTY_LINES", 1000)
    monkeypatch.setattr(decoding, "_WINDOW_BYTES", 64)
    rows = sales.text.splitlines(keepends=True)
    assert read("".join([*rows[:place], empty * 900, *rows[place:]])).rows == sales.rows
    with pytest.raises(InputError, match="empty lines or comments .* limit of 1,000 lines"):
        read("".join([*rows[:place], empty * 1200, *rows[place:]]))


@pytest.mark.parametrize(
    "text",
    [
        "".join(f"#{n:06x},{n % 7},2.5\n" for n in range(99)) + "red,1,2\nblue,2,3\n",
        "name,a,b\n" + "some long name,,\n" * 99 + "z,1,2\n" * 2,
        "name of city, state, n\n" + "New York City, NY, 5\n" * 99 + "Rome, IT, 4\n" * 2,
        "remark\n" + "it was fine\n" * 101,
    ],
    ids=["colours", "gaps", "spaced", "one column"],
)
def test_rows_that_look_like_a_preamble_are_rows(read_file, text):
    found = read_file(text)
    assert len(found.rows) == 101 and not found.warnings


def test_a_line_keeps_its_number_under_a_long_preamble(read, sales):
    with pytest.raises(InputError, match="Line 582 .* 'oops'"):
        read("# remark\n" * 500 + sales.text + "York,oops,1\n" + sales.body)


@pytest.mark.parametrize(
    "units", [",pieces,GBP", ",,[GBP]", ",m,", "---,---,---", "name,-,\u00a3", ",n,GBP\n,Smp,Avg"]
)
def test_a_row_of_units_is_passed_over(read, sales, units):
    found = read(f"{sales.header}{units}\n{sales.body}")
    assert (found.names, found.rows) == (["town", "units", "price"], sales.rows)
    assert found.warns("line 2", "units")


def test_units_under_a_header_with_row_labels_are_not_the_names(read):
    found = read(",mass,wet\n,kg,flag\n" + "".join(f"{n},{n}.5,yes\n" for n in range(30)))
    assert found.names == ["mass", "wet"] and found.rows[0] == (0.5, True)


def test_a_first_row_with_a_stray_word_is_no_row_of_units(read, sales):
    with pytest.raises(InputError, match="Line 2 .* 'oops'"):
        read(f"{sales.header}Leeds,oops,what\n{sales.body}")


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("columns", [None, ["town"], ["price"]])
def test_the_headers_of_joined_files_are_passed_over(read, sales, mark, columns):
    found = read(3 * (mark + sales.text), columns)
    assert len(found.rows) == 240 and found.warns("line 82", "repeats the header")


def test_the_titles_of_joined_files_are_passed_over(read, sales):
    assert read(2 * ("Sales by town\n" + sales.text)).rows == 2 * sales.rows


def test_a_comment_with_a_cell_for_each_column_is_no_row(read, sales):
    assert read(f"{sales.text}# checked, by hand, today\n{sales.body}").rows == 2 * sales.rows


def test_a_table_that_psql_printed_is_read(read):
    assert read(" a | b\n---+---\n 1 | 2\n 3 | 4\n 5 | 9\n(3 rows)\n").column("b") == [2, 4, 9]


def test_a_table_with_spaces_may_have_a_title_or_a_comment(read):
    assert read("Yields\nx g\n1 a\n2 b\n3 c\n4 a\n").column("x") == [1, 2, 3, 4]
    assert read('# R\n"x" "g"\n1 "a \\"b\\" c"\n2 "d"\n').column("g") == ['a "b" c', "d"]


def test_a_repeated_header_leaves_booleans_as_they_are(read):
    assert read(2 * "ok,n\nyes,1\nno,2\n").rows == 2 * [(True, 1), (False, 2)]


def test_with_no_footer_a_header_among_text_stays_the_row_that_the_release_read(read):
    assert len(read(2 * "u,v\na,b\n").rows) == 2
    assert len(read(2 * "u,v\na,b\n", skip_footer=0).rows) == 3


def test_joined_files_whose_columns_differ_in_order_are_refused(read, sales):
    with pytest.raises(InputError, match="Line 82 .* another order"):
        read(sales.text + "town,price,units\n" + sales.body)


@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("delimiter", [" ", "\t"])
@pytest.mark.parametrize("place", range(3))
def test_the_tables_of_r_are_read(read, labels, delimiter, place):
    words = ["a,b,c", "d; e|f", 'say "hi" now', '5"', None, "g,h"] * 9
    rows = [[n / 2, None if n == 4 else n % 5] for n in range(len(words))]
    for row, word in zip(rows, words, strict=True):
        row.insert(place, word)

    def cell(value):
        quoted = '"{}"'.format(str(value).replace('"', '\\"'))
        return "NA" if value is None else quoted if isinstance(value, str) else str(value)

    table = [["u", "v", "w"], *([str(n + 1)] * labels + row for n, row in enumerate(rows))]
    found = read("".join(delimiter.join(map(cell, row)) + "\n" for row in table))
    assert (found.names, found.rows) == (["u", "v", "w"], list(map(tuple, rows)))
    assert not found.warnings


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("x g\n1 2.5 a\n2 NA b\n", [(2.5, "a"), (None, "b")]),
        ("x\tg\nMazda RX4\t2.5\ta\nFiat\t3\tb\n", [(2.5, "a"), (3, "b")]),
        ("x g\n2.5 a\n3 b\n", [(2.5, "a"), (3, "b")]),
        ('"x" "g"\n2,5 "a"\n3,25 "C:\\"\n', [(2.5, "a"), (3.25, "C:\\")]),
        ('"x"\n"1" 2.5\n"2" 3\n', [(2.5,), (3,)]),
        ('x,"g;h;i"\n2.5,"a;b;c"\n3,"d;e;f"\n', [(2.5, "a;b;c"), (3, "d;e;f")]),
        ("x m y\n13 2 2024\n14 2 2024\n", [(13, 2, 2024), (14, 2, 2024)]),
        ("x\n12 USD\n13 USD\n", [("12 USD",), ("13 USD",)]),
        (",x,g\n0,a,b\n1,c,d\n", [("a", "b"), ("c", "d")]),
    ],
)
def test_the_separator_and_the_row_labels_are_found(read_file, text, rows):
    found = read_file(text)
    assert found.names[0] == "x" and found.rows == rows


def test_a_date_and_its_time_are_not_taken_for_a_row_label_and_a_value(read_file):
    with pytest.raises(InputError, match="has 3 cells"):
        read_file("n at\n1 2024-01-01 10:00:00\n2 2024-01-02 11:00:00\n")


def test_a_first_row_of_years_with_steps_is_not_silently_data(read_file):
    with pytest.raises(InputError, match="--header yes"):
        read_file("item,1940,1945,1950\nfood,22,44,59\nrent,10,15,29\nfuel,3,5,9\n")


@pytest.mark.parametrize(
    "title", ["", "Harvest,,,\n", "Harvest\n\n", ",Harvest,,\nUnit:,tonnes,,\n", "Area,Crop,,\n"]
)
@pytest.mark.parametrize(
    "names",
    [
        "Area,2001,2002,2003",
        ",2020,2010,1995",
        "Area,0,5,10",
        "Area,18,25,40",
        "Area,2001.0,2002.0,2004.0",
    ],
)
def test_names_that_are_numbers_are_refused_under_any_title(read, title, names):
    rows = [(f"Area {n}", 10.5 + n, 70.25 - n, 3.5 * n + 1) for n in range(30)]
    text = f"{title}{names}\n" + "".join("{},{},{},{}\n".format(*row) for row in rows)
    with pytest.raises(InputError, match=f"Line {title.count(chr(10)) + 1} .* --header yes"):
        read(text)
    found = read(text, header=True)
    assert found.names[-3:] == names.split(",")[1:]
    assert [row[-3:] for row in found.rows] == [row[1:] for row in rows]


@pytest.mark.parametrize("above", ["Harvest,tonnes,", "Area,Harvest,Harvest"])
def test_years_under_a_full_row_of_words_are_refused_and_either_may_be_the_header(read, above):
    text = f"{above}\nArea,2001,2002\n" + "".join(f"a{n},{1990 + n},{3 * n}\n" for n in range(30))
    with pytest.raises(InputError, match="Line 2 .* --header yes .* --skip-rows 0"):
        read(text)
    assert read(text, header=True).column("2002") == list(range(0, 90, 3))
    assert len(read(text, skip_rows=0).rows) == 31


def test_one_year_above_other_numbers_may_be_a_name(read_file):
    with pytest.raises(InputError, match="--header yes"):
        read_file("Area,2023\nLeeds,4.5\nYork,7\n")
    assert len(read_file("Leeds,2023\nYork,1999\nBath,2004\n").rows) == 3


def test_repeated_names_are_numbered_as_pandas_numbers_them(read):
    text = "a,b,a,a.1,a\n1,2,3,4,5\n"
    found = read(text)
    assert found.names == list(pd.read_csv(io.StringIO(text)).columns)
    assert found.rows == [(1, 2, 3, 4, 5)] and found.warns("'a' more than once", "'a.2'")


def test_a_column_that_starts_empty_takes_its_kind_from_further_down(read_file):
    found = read_file("n,a,b,c,d\n" + "1,,,,\n" * 6000 + "2,x,2024-05-06,2.5,\n")
    assert found.rows[-1] == (2, "x", datetime.date(2024, 5, 6), 2.5, None)


@pytest.mark.parametrize("cell", ["{}", '"{}"', '"a\n{}"'])
@pytest.mark.parametrize("row", [0, 1, 30])
def test_a_line_is_read_up_to_the_limit_and_refused_beyond(read_file, monkeypatch, cell, row):
    limit = 3 << 20
    for module in (lines, top):
        monkeypatch.setattr(module, "MAX_LINE", limit)

    def text(length):
        rows = ["y,note", *["1,a"] * 40]
        rows[row] = rows[row][:2] + cell.format("z" * (length - len(cell)))
        return "\n".join(rows) + "\n"

    assert read_file(text(limit), ["y"]).rows == [(1,)] * 40
    with pytest.raises(InputError, match=f"Line {row + 1} .* longer than the limit"):
        read_file(text(limit + 3), ["y"])


@pytest.mark.parametrize(
    "settings",
    [
        "Station,Oslo\nLat,59.9\nLon,10.7\n",
        "lat,lon,elevation,zone\n52.5,13.4,38,GMT\n\n",
        "Report,,\nCreated,2024-01-01,\nRows,80,\n,,\n",
    ],
)
def test_a_few_settings_are_not_the_table(read, sales, settings):
    found = read(f"{settings}town,t,y\n{sales.body}")
    assert found.rows == sales.rows and found.warns(f"--skip-rows {settings.count(chr(10))}")


@pytest.mark.parametrize("numbers", ["(1),(2),(3)", ",(1),(2)", "1,2,3"])
def test_a_row_of_column_numbers_is_passed_over(read, sales, numbers):
    text = f"{sales.header}{numbers}\n{sales.body}"
    found = read(text)
    assert found.rows == sales.rows and found.warns("line 2 ", "numbers the columns")
    assert len(read(text, totals="none").rows) == 81


@pytest.mark.parametrize("key", ["7", "A7"])
def test_one_two_three_is_a_row_where_each_column_has_numbers(read, key):
    found = read(f"a,b,c\n1,2,3\n4,9,1\n{key},5,8\n{key}1,6,2\n{key}2,1,7\n{key}3,3,3\n")
    assert len(found.rows) == 6 and not found.warnings
