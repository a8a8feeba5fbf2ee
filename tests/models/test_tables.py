"""A CSV file passes on no control character, whatever the type of its column."""

import csv
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamcore

CELLS = {
    "a\x1b[2Jb": r"a\x1b[2Jb",
    "\x00\x07\x7f\x85\x9b": r"\x00\x07\x7f\x85\x9b",
    "paid\rowed": r"paid\rowed",
    "\u202egpj.exe\u2066\u200f\u061c\u2028": r"\u202egpj.exe\u2066\u200f\u061c\u2028",
    "=1+1": "'=1+1",
    "two\r\nlines\nand\ta tab": "two\r\nlines\nand\ta tab",
    "Łódź\u00a0می\u200cشود": "Łódź\u00a0می\u200cشود",
    "": "",
    None: "",
}
TEXT = pa.array(list(CELLS))


def kept(column, name="note"):
    model = streamcore.fit({"x": [0, 1, 2], "y": [1, 3, 5]}, "y")
    table = pa.table({name: column, "x": [1.0] * len(column)})
    streamcore.predict(model, table, out="p.csv", keep=[name])
    streamcore.predict(model, table, out="p.parquet", keep=[name])
    with Path("p.csv").open(encoding="utf-8", newline="") as file:
        return [row[0] for row in csv.reader(file)]


@pytest.mark.parametrize(
    "column",
    [
        TEXT,
        TEXT.cast(pa.large_string()),
        TEXT.dictionary_encode(),
        TEXT.cast(pa.binary()),
        TEXT.cast(pa.large_binary()),
        TEXT.cast(pa.binary()).dictionary_encode(),
    ],
    ids=lambda column: str(column.type),
)
def test_controls_are_spelled_out_in_cells_and_in_the_header(column):
    assert kept(column, "no\x1b\u202e\rte") == [r"no\x1b\u202e\rte", *CELLS.values()]


def test_bytes_that_are_no_text_are_spelled_out_and_parquet_keeps_them():
    column = pa.array([b"\xff\x1b", b"ok"], pa.binary(2))
    assert kept(column) == ["note", r"\xff\x1b", "ok"]
    assert pq.read_table("p.parquet")["note"].to_pylist() == column.to_pylist()
