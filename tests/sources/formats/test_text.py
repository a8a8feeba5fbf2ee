"""Every ordinary way to save a table as text gives the rows of the clean file."""

import bz2
import csv
import datetime
import gzip
import io
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import streamcore
from streamcore import InputError
from streamcore.sources.formats.text import decoding, lines
from tests.tables import IGNORE_WARNINGS

pytestmark = pytest.mark.filterwarnings(IGNORE_WARNINGS)

NAMES = ["café", "price", "rooms", "garden", "sold"]
ROWS = [
    [
        ["Zürich", "north, upper", 'the "old" town', "two\nlines"][n % 4],
        None if n == 7 else round((-1) ** n * 37.25 * n**2, 2),
        n * 700,
        n % 3 == 0,
        datetime.datetime(2024, 1 + n // 28, 1 + n % 28, n % 24, 30),
    ]
    for n in range(60)
]
CLEAN = [dict(zip(NAMES, row, strict=True)) for row in ROWS if row[1] is not None]


@pytest.fixture(autouse=True, params=["one chunk", "many chunks"])
def chunking(request, monkeypatch):
    if request.param == "many chunks":
        monkeypatch.setattr(decoding, "_FIRST_BYTES", 2001)
        monkeypatch.setattr(decoding, "_MOST_BYTES", 97)


def text(delimiter=",", number=str, truth=str, date=str, gap="", pad="", tail=(), **dialect):
    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, **{"lineterminator": "\n"} | dialect)
    writer.writerow([pad + name + pad for name in NAMES] + list(tail))
    for place, price, rooms, garden, sold in ROWS:
        cells = [
            place,
            gap if price is None else number(price),
            number(rooms),
            truth(garden),
            date(sold),
        ]
        writer.writerow([pad + cell + pad for cell in cells] + list(tail))
    return out.getvalue()


def german(value):
    return f"{value:,}".translate({44: 46, 46: 44})


def zipped(data):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/table.csv", data)
        archive.writestr("__MACOSX/._table.csv", "")
    return out.getvalue()


def read(content, **options):
    Path("a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return streamcore.coreset("a.csv", **options).rows.to_pylist()


def strftime(pattern):
    return lambda moment: moment.strftime(pattern)


FORMS = {
    "clean": text(),
    "semicolons": text(";"),
    "tabs": text("\t"),
    "pipes": text("|"),
    "declared delimiter": "sep=;\n" + text(";"),
    "decimal commas": text(";", lambda value: str(value).replace(".", ",")),
    "quoted decimal commas": text(",", lambda value: str(value).replace(".", ",")),
    "thousands": text(number="{:,}".format),
    "German thousands": text(";", german),
    "spaced thousands": text(";", lambda value: german(value).replace(".", "\u202f")),
    "Swiss thousands": text(";", lambda value: f"{value:,}".replace(",", "'")),
    "money": text(number=lambda value: f"(${-value:,})" if value < 0 else f"${value:,}"),
    "real minus": text(number=lambda value: f"{value:+}".replace("-", "\u2212")),
    "utf-8 mark": text().encode("utf-8-sig"),
    "utf-16": text("\t").encode("utf-16"),
    "split accents": text().replace("é", "e\u0301").replace("ü", "u\u0308"),
    "crlf": text().replace("\n", "\r\n"),
    "cr": text().replace("\n", "\r"),
    "doubled cr": text(lineterminator="\r\r\n"),
    "no last line end": text()[:-1],
    "gzip": gzip.compress(text().encode()),
    "bzip2": bz2.compress(text().encode()),
    "zstd": pa.compress(text().encode(), "zstd", asbytes=True),
    "zip": zipped(text().encode("utf-16")),
    "title": "House sales\n" + text(),
    "padded title": "House sales,,,,\nExported:,2024-03-01,,,\n,,,,\n" + text(),
    "title with commas": "Sales by town, price, rooms, garden, date\n\n" + text(),
    "comments": "# made by hand\n" + text() + "# the end\n",
    "empty rows": "\n" + text().replace("00\nZ", "00\n,,,,\n\n  \nZ") + ",,,,\n\n",
    "trailing separators": text(tail=["", ""]),
    "separators after the rows only": text(tail=[""]).replace("sold,", "sold"),
    "separators after some rows": text().replace("00\nZ", "00,\nZ"),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "padded": text(pad="  "),
    "space before quotes": text("\t", quoting=csv.QUOTE_ALL).replace("\t", ", "),
    "row labels": "".join(
        f"{n or ''},{line}\1"
        for n, line in enumerate(text(lineterminator="\r\n").split("\r\n")[:-1])
    ).replace("\1", "\n"),
    **{f"gap {gap}": text(gap=gap) for gap in ("NA", "null", "#N/A", "-", "?", "None", " ")},
    "yes and no": text(truth=lambda value: "Yes" if value else "no"),
    "t and f": text(truth=lambda value: "FT"[value]),
    "iso dates": text(date=datetime.datetime.isoformat),
    "day first": text(date=strftime("%d/%m/%Y %H:%M")),
    "month first": text(date=strftime("%m/%d/%y %I:%M:%S %p")),
    "dotted dates": text(";", date=strftime("%d.%m.%Y %H:%M")),
    "slashed iso": text(date=strftime("%Y/%m/%d %H:%M:%S.000")),
    "month names": text(date=strftime("%B %d, %Y %H:%M")),
    "short months": text(date=strftime("%d-%b-%y %H:%M")),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_gives_the_clean_rows(form):
    assert read(FORMS[form]) == CLEAN


@pytest.mark.parametrize("form", ["clean", "gzip", "zip", "utf-16", "title"])
def test_an_open_file_is_read_like_a_path(form):
    content = FORMS[form]
    file = io.BytesIO(content) if isinstance(content, bytes) else io.StringIO(content)
    assert streamcore.coreset(file).rows.to_pylist() == CLEAN


def test_a_file_without_a_header_keeps_its_first_row():
    body = text().split("\n", 1)[1]
    assert [list(row.values()) for row in read(body)] == [list(row.values()) for row in CLEAN]
    assert read(body, names=NAMES) == CLEAN


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x\n1,5\n2,25\n3,5\n", [{"x": 1.5}, {"x": 2.25}, {"x": 3.5}]),
        ("0,1,2\n5.5,6,7\n", [{"0": 5.5, "1": 6, "2": 7}]),
        ("a  b\n1   2.5\n3 4\n", [{"a": 1, "b": 2.5}, {"a": 3, "b": 4}]),
        ('"a","b"\n"r1",1,2\n"r2",3,4\n', [{"a": 1, "b": 2}, {"a": 3, "b": 4}]),
        ('size,n\n5" pipe,1\n"a,b",2\n', [{"size": '5" pipe', "n": 1}, {"size": "a,b", "n": 2}]),
        ("share,sex\n12.3%,F\n7%,F\n", [{"share": 0.123, "sex": "F"}, {"share": 0.07, "sex": "F"}]),
        ("k,n\nNone,1\nsome,2\n", [{"k": "None", "n": 1}, {"k": "some", "n": 2}]),
        (",b\n1.5,2\n", [{"x0": 1.5, "b": 2}]),
        ("x,NA\ny,3\nx,5\n", [{"x0": "y", "x1": 3}, {"x0": "x", "x1": 5}]),
        ("m\n2024-02\nMar 2024\n", [{"m": datetime.datetime(2024, month, 1)} for month in (2, 3)]),
        ("at\n9:05\n1:30 pm\n", [{"at": datetime.time(9, 5)}, {"at": datetime.time(13, 30)}]),
    ],
)
def test_small_oddities(content, expected):
    assert read(content) == expected


@pytest.mark.parametrize(
    ("content", "words", "option", "first"),
    [
        ('a,b\n"1,234",1\n"5,678",2\n', "--decimal", {"decimal": "."}, 1234),
        ("a;b\n1.234;1\n5.678;2\n", "--decimal", {"decimal": ","}, 1234),
        (
            "a,b\n01/02/2024,1\n",
            "--date-order",
            {"date_order": "mdy"},
            datetime.datetime(2024, 1, 2),
        ),
        ("a,2020,2021\n1,2,3\n4,5,6\n7,8,9\n", "--header", {"header": True}, 1),
        ("a,b\n1,1\n2,2\n3b,3\n", "--categorical", {"categorical": "a"}, "1"),
        ("a,b\n1,1\n2,2\nunknown,3\n", "--missing", {"missing": "unknown"}, 1),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(content, words, option, first):
    with pytest.raises(InputError, match=words):
        read(content)
    assert read(content, **option)[0]["a"] == first


@pytest.mark.parametrize("late", ["2.5", "2,5"])
def test_decimals_may_first_appear_after_many_rows(late):
    rows = read("a;b\n" + "1;2\n" * 1500 + f"{late};3\n")
    assert rows[-1] == {"a": 2.5, "b": 3}


@pytest.mark.parametrize("row", [0, 1, 3, 57])
def test_a_stray_word_is_named_with_its_line(row):
    content = "Sales\n\n" + text(
        number=lambda value: "oops" if value is ROWS[row][1] else str(value)
    )
    line = content[: content.index("oops")].count("\n") + 1 - (row % 4 == 3)
    with pytest.raises(InputError, match=f"Line {line} of a.csv, column 'price', has 'oops'"):
        read(content)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (text()[:-30], "Line 75 of a.csv has [23] cells"),
        (text() + 'x,"1\n', "Line 77 .* never closed"),
        (text().replace("2024-02-03", "2024-02-30"), "'sold', has '2024-02-30"),
        (gzip.compress(text().encode())[:-20], "cut off"),
        (bytes(range(256)) * 9, "not text"),
        ("a,b\n1,2,5\n2,3,5\n", "Line 2 of a.csv has 3 cells"),
        ('x,n\n1,a\n2,"b\n3,c\n5,"e\n6,f\n', "Line 3 .* never closed"),
        ("a\nn.d.\nn.d.\nn.d.\n1.5\n2.5\n", "has 'n.d.'"),
        ("a,b\n24-01-15,1\n24-02-20,2\n", "ymd"),
        ("a,b\n", "no rows"),
        ("\n\n", "empty"),
        ("id,y\n" + "".join(f"u{n},1\n" for n in range(900)), "identifier.*--exclude 'id'"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_bad_file_is_refused_with_its_cause(content, words):
    with pytest.raises(InputError, match=words):
        read(content)


def test_a_line_without_an_end_is_refused_at_the_limit(monkeypatch):
    monkeypatch.setattr(lines, "MAX_LINE", 5000)
    with pytest.raises(InputError, match="longer than the limit"):
        read("a,b\n" + "1,2\n" * 900 + '3,"' + "4\n" * 300_000)


@pytest.mark.parametrize("line", [2, 700])
def test_another_code_page_is_refused_with_its_line_and_can_be_named(line):
    content = ("city,n\r\n" + "Oslo,1\r\n" * (line - 2) + "Łódź,1\r\n").encode("cp1250")
    with pytest.raises(InputError, match=f"Line {line} of a.csv .* --encoding cp1252"):
        read(content)
    assert read(content, encoding="cp1250")[-1]["city"] == "Łódź"


@pytest.mark.parametrize(
    "encoding", ["cp1252", "latin-1", "cp850", "cp037", "utf-16-be", "utf-16", "utf-32", "utf_7"]
)
def test_any_encoding_of_python_can_be_named(encoding):
    assert read(text().encode(encoding), encoding=encoding) == CLEAN


def test_a_byte_order_mark_comes_before_the_option():
    assert read(text().encode("utf-8-sig"), encoding="cp1252") == CLEAN


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32"])
def test_the_refusal_of_a_wide_encoding_names_it(encoding):
    with pytest.raises(InputError, match=f"Line 1 .* --encoding .*{encoding}"):
        read(text().encode(encoding))


@pytest.mark.parametrize("line", [2, 900])
def test_a_nul_is_refused_with_its_line_unless_it_pads_the_end(line):
    rows = "city,n\n" + "Oslo,1\n" * (line - 2)
    with pytest.raises(InputError, match=f"Line {line} of a.csv .* NUL"):
        read(rows + "Leeds\0,2\nYork,3\n")
    assert len(read(rows + "York,3\n" + "\0" * 300)) == line - 1


def test_a_date_is_a_feature_in_days():
    days = np.datetime64("2024-01-01") + np.arange(40)
    Path("a.csv").write_text("day,y\n" + "".join(f"{day},{3 * n}\n" for n, day in enumerate(days)))
    assert streamcore.fit("a.csv", "y").coefficients["day"] == pytest.approx(3)


def test_row_labels_that_pandas_saved_twice_are_left_out():
    Path("a.csv").write_text(",Unnamed: 0.1,Unnamed: 0,x,y\n0,0,0,1.5,2\n1,1,1,2.5,7\n")
    assert streamcore.coreset("a.csv").rows.to_pydict() == {"x": [1.5, 2.5], "y": [2, 7]}


def test_yes_and_no_in_a_typed_table_join_the_booleans_of_a_text_file():
    Path("a.csv").write_text("member,y\nyes,1\nno,2\n")
    store = streamcore.Store.create("s")
    store.append("a.csv")
    store.append({"member": ["No", "yes"], "y": [3, 4]})
    assert store.coreset().rows["member"].to_pylist() == [True, False, False, True]
    with pytest.raises(streamcore.InputError, match="'member' of the table has 'maybe'"):
        store.append({"member": ["maybe"], "y": [5]})
