"""Notes under a table are passed over with a warning, and a row that was cut off is refused."""

import re

import pytest

from streamcore import InputError
from streamcore.sources.formats.text import lines
from streamcore.sources.formats.text.reader import TextStreamReader
from streamcore.sources.read_options import ReadOptions

NOTES = [
    "Source: our survey",
    "(80 rows)",
    "80 rows selected.",
    "\nConfidential",
    "Figures are provisional",
    "Figures are provisional,,",
    ",,\nSource:,National Statistics,\nExported:,2024-03-01,",
    "\nNotes\n1. Prices are in pounds, with tax, before discounts, rounded\n2. See page 4",
    '"Prices, as paid\nat the till",,\n\u00a9 2024',
    "-----\nTotal,1,2\n* estimate",
    "Total,2000",
    "Count:,80,",
]


@pytest.mark.parametrize("notes", NOTES)
@pytest.mark.parametrize("ending", ["\n", "\r\n\r\n"])
def test_notes_are_passed_over_and_the_option_that_is_named_settles_them(
    read, sales, notes, ending
):
    text = sales.text + notes + ending
    found = read(text)
    assert found.rows == sales.rows and found.warns("under the table")
    first = 82 + notes.startswith(("\n", ",,"))
    assert re.search(f"lines? {first} ", found.warnings[0])
    told = read(text, skip_footer=int(re.search(r"--skip-footer (\d+)", found.warnings[0])[1]))
    assert told.rows == sales.rows and not told.warnings


def test_notes_may_outnumber_the_rows(read_file):
    found = read_file("a;b\n1;2\n3;5\n" + "".join(f"Remark {n} on the data\n" for n in range(9)))
    assert found.rows == [(1, 2), (3, 5)] and found.warns("lines 4 to 12")


@pytest.mark.parametrize("row", ["New Town on Sea,12,3.5", "Leeds,12,3.5", "Bath: East,12,3.5"])
def test_a_file_cut_before_its_last_cell_is_refused(read, sales, row):
    for end in range(1, row.rindex(",") + 1):
        with pytest.raises(InputError, match="Line 82 .* cut off.* --skip-footer 1"):
            read(sales.text + row[:end])


@pytest.mark.parametrize("last", ["Leeds,12\n", "Lee\n", "\nDover,12\n", "Source: us\nLeeds,1"])
def test_a_short_row_is_no_note(read, sales, last):
    with pytest.raises(InputError, match="cut off"):
        read(sales.text + last)


def test_last_rows_with_gaps_are_rows(read, sales):
    found = read(sales.text + "Dover,,\nLeeds,NA,\n")
    assert found.rows[80:] == [("Dover", None, None), ("Leeds", None, None)] and not found.warnings


@pytest.mark.parametrize("last", ["Bath: East,,3.5", "Note 10,1,2", "(other),1,2", "*,1,2"])
def test_a_last_row_with_a_value_is_a_row_however_it_starts(read, sales, last):
    found = read(f"{sales.text}{last}\n")
    assert len(found.rows) == 81 and not found.warnings


def test_rows_that_start_as_notes_do_are_rows(read):
    found = read("subject,n\n" + "".join(f"Re: item {n},{n % 7}\n" for n in range(50)))
    assert len(found.rows) == 50 and not found.warnings


@pytest.mark.parametrize("count", [1, 3, 79])
@pytest.mark.parametrize("ending", ["", "\n"])
def test_skip_footer_passes_over_exactly_so_many_lines(read, sales, count, ending):
    found = read(sales.text[:-1] + ending, skip_footer=count)
    assert found.rows == sales.rows[:-count] and not found.warnings


def test_skip_footer_passes_over_what_cannot_be_parsed(read, sales):
    assert read(sales.text + '\n"never closed\nx', skip_footer=3).rows == sales.rows
    with pytest.raises(InputError, match="is empty"):
        read(sales.text, skip_footer=10**30)


def test_a_second_table_is_refused_with_the_lines_to_skip(read, sales):
    text = sales.text + "\nyear,staff\n2023,4\n2024,5\n"
    with pytest.raises(InputError, match="Line 83 .* --skip-footer 3"):
        read(text)
    assert read(text, skip_footer=3).rows == sales.rows


@pytest.mark.parametrize("skip_footer", [None, 5])
def test_only_the_last_lines_are_held_back(small_chunks, skip_footer):
    class Endless:
        given = 0

        def read(self, size):
            self.given += 1
            return b"1,2\n" * 30

    file = Endless()
    reader = TextStreamReader(file, b"", "a pipe", ReadOptions(skip_footer=skip_footer))
    blocks = reader.scan({"x0": "number"}, 0, 3000, 100)
    assert sum(block.num_rows for block in blocks) == 3000
    assert file.given <= 100 + 3


def test_records_from_the_end_are_those_from_the_top():
    text = b'a,"b\n""c""\n"\n\n,\nd,e\n"f\ng",h\n'
    [chunk] = lines.split_lines(iter([text]), ",", 7, "a")
    assert list(lines.records_backwards(chunk, ",")) == [
        (13, ["f\ng", "h"]),
        (12, ["d", "e"]),
        (7, ["a", 'b\n"c"']),
    ]
