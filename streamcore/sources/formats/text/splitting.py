"""Split chunks of records into columns: by Arrow where they are clean, with care where not."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from streamcore.errors import InputError
from streamcore.sources import arrow
from streamcore.sources.formats.text.advice import start_under
from streamcore.sources.formats.text.cells import missing_words
from streamcore.sources.formats.text.labels import TOTAL_LABEL, is_summary
from streamcore.sources.formats.text.layout import Layout
from streamcore.sources.formats.text.lines import Lines, Record, records
from streamcore.sources.formats.text.notices import Notices, excerpt
from streamcore.sources.read_options import ReadOptions

_PADDING = ' \t\ufeff"'
_RULE = re.compile(r"[-=+]{3,}")
_HEADER, _UNITS = "repeats the header", "holds units or labels, and no value"


@dataclass(frozen=True, eq=False)
class Cells:
    """Some columns of a chunk, by their places in a row.

    `splitter` finds so many rows in the chunk as `split` says, and those numbered `kept` are here.
    """

    columns: dict[int, pa.ChunkedArray]
    chunk: Lines
    splitter: "Splitter"
    split: int
    kept: Sequence[int]

    def __len__(self) -> int:
        return len(self.kept)

    def line(self, row: int) -> int:
        """Return the number of a row's line."""
        if self.split == self.chunk.count:
            return self.chunk.line + self.kept[row]
        return self._lines[min(self.kept[row], len(self._lines) - 1)]

    def without(self, rows: Sequence[int]) -> "Cells":
        """Leave out some rows."""
        if not rows:
            return self
        index = np.delete(np.arange(len(self)), rows)
        columns = {j: column.take(arrow.from_numpy(index)) for j, column in self.columns.items()}
        return replace(self, columns=columns, kept=np.array(self.kept)[index].tolist())

    def as_text(self, place: int) -> pa.ChunkedArray:
        """Return a column as it is written."""
        if (column := self.columns[place]).type == pa.string():
            return column
        return self.splitter.columns(self.chunk)[place].take(arrow.from_numpy(np.array(self.kept)))

    @cached_property
    def _lines(self) -> list[int]:
        return [line for line, _ in self.splitter.rows(self.chunk)]


class Splitter:
    """Gives the columns at some places, without comments, repeated headers and rows of units.

    `typed` are the places whose cells will have to be numbers, times or Booleans.
    """

    def __init__(
        self,
        layout: Layout,
        options: ReadOptions,
        places: Sequence[int],
        typed: Collection[int],
        name: str,
        notices: Notices,
    ) -> None:
        self._layout, self._options, self._places = layout, options, places
        self._name, self._notices = name, notices
        self._missing = missing_words(options.missing)
        if options.skip_footer != 0:
            typed = [j for j in places if j in typed or layout.kinds[j] not in (None, "text")]
        # A heading must differ from every row: by a word among values, or else by several names.
        self._headings = [
            cells
            for cells in ([*cells, *[""] * layout.needed] for cells in layout.headings)
            if any(cells[j] not in self._missing and not _is_digits(cells[j]) for j in typed)
            or (
                options.skip_footer != 0
                and sum(not _is_digits(cells[j] or "0") for j in places) > 1
            )
        ]

    def split(self, chunk: Lines, floats: Collection[int] = (), mark: str = ".") -> Cells:
        """Return a chunk's cells. Those at the places `floats` are converted, if all are plain."""
        columns = self.columns(chunk, floats, mark)
        count = len(columns[self._places[0]])
        cells = Cells(columns, chunk, self, count, range(count))
        for heading in self._headings:
            if rows := self._rows_like(heading, cells):
                is_header = heading[: len(self._layout.headings[0])] == self._layout.headings[0]
                self._report(cells.line(rows[0]), heading, _HEADER if is_header else _UNITS)
                cells = cells.without(rows)
        return cells

    def columns(
        self, chunk: Lines, floats: Collection[int] = (), mark: str = "."
    ) -> dict[int, pa.ChunkedArray]:
        """Do as `split`, and keep any headings among the rows."""
        table = None
        attempts = [floats, ()] if floats else [()]
        for numeric in attempts if chunk.regular and self._layout.delimiter != " " else ():
            with suppress(pa.ArrowInvalid):
                table = self._by_arrow(chunk.text, numeric, mark)
                break
        is_untidy = table is None or self._is_untidy(table, chunk)
        if is_untidy or self._layout.needed == 1:
            self._report_empty_row(chunk)
        if table is None or is_untidy:
            rows = [[cells[j] for j in self._places] for _, cells in self.rows(chunk)]
            texts = zip(*rows, strict=True) if rows else [()] * len(self._places)
            columns = [pa.chunked_array([arrow.from_texts(column)]) for column in texts]
        else:
            columns = table.columns
        return dict(zip(self._places, columns, strict=True))

    def rows(self, chunk: Lines) -> Iterator[Record]:
        """Yield the records that have a cell for each column, and refuse any that should have."""
        layout = self._layout
        for line, cells in records(chunk.text.decode(), layout.delimiter, chunk.line):
            if len(cells) >= layout.needed and not any(cells[layout.needed :]):
                yield line, cells[: layout.needed]
            elif cells in layout.headings:
                self._report(line, cells, _HEADER if cells == layout.headings[0] else _UNITS)
            elif cells in layout.titles or _RULE.fullmatch("".join(cells)):
                self._report(line, cells, "is a title or a rule")
            elif self._is_short_total(line, cells, chunk):
                self._report(line, cells, "is a total of other rows")
            elif not cells[0].startswith("#"):
                raise self._width_error(line, cells, chunk)

    def _is_short_total(self, line: int, cells: list[str], chunk: Lines) -> bool:
        """Tell whether a record is a subtotal with few cells. `footer` judges the last line."""
        is_last = chunk.last_line is not None and line == chunk.line + chunk.count - 1
        is_short = len(cells) < self._layout.needed and self._options.skip_footer != 0
        return is_short and not is_last and bool(TOTAL_LABEL.fullmatch(cells[0]))

    def _width_error(self, line: int, cells: list[str], chunk: Lines) -> InputError:
        layout = self._layout
        start = f" {start_under(line, layout)}" if line == layout.line else ""
        if start or (len(cells) > layout.needed and not is_summary(cells[0])):
            start += f" If it is the header, give --skip-rows {line - 1}."
        if chunk.last_line is None:
            end = " If the table ends above it, count the lines from it on in --skip-footer."
        else:
            end = f" If the table ends above it, give --skip-footer {chunk.last_line - line + 1}."
        return InputError(
            f"Line {line:,} of {self._name} has {len(cells)} cell{'s' * (len(cells) > 1)}, and the "
            f"table has {layout.needed} columns: {excerpt(cells)}. It may be cut off, lack quotes, "
            f"or be no row. Correct it, or check --delimiter.{start}{end * (line > layout.line)}"
        )

    def _by_arrow(self, text: bytes, floats: Collection[int], mark: str) -> pa.Table:
        width = self._layout.width
        spare = [str(place) for place in range(self._layout.needed, width)]
        types = dict.fromkeys([*map(str, self._places), *spare], pa.string())
        types |= dict.fromkeys(map(str, floats), pa.float64())
        table = arrow_csv.read_csv(
            pa.py_buffer(text or b"\n"),
            arrow_csv.ReadOptions(
                column_names=list(map(str, range(width))),
                block_size=max(1 << 20, 400 * width),
            ),
            arrow_csv.ParseOptions(
                delimiter=self._layout.delimiter, newlines_in_values=b'"' in text
            ),
            arrow_csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=self._missing,
                decimal_point=mark,
            ),
        )
        if any(pc.max(pc.binary_length(table[key])).as_py() for key in spare):
            raise pa.ArrowInvalid("A row has a cell beyond the last column.")
        return table.select(range(len(self._places)))

    def _is_untidy(self, table: pa.Table, chunk: Lines) -> bool:
        """Tell whether Arrow may have taken a row of separators for a row."""
        first = table.column(0)
        if pa.types.is_string(first.type):
            blank = pc.any(pc.equal(pc.utf8_trim_whitespace(first), "")).as_py()
        else:
            blank = first.null_count
        empty = rb'\n[ \t"%s]++\n' % re.escape(self._layout.delimiter.encode())
        return bool(blank and re.search(empty, b"\n" + chunk.text))

    def _report_empty_row(self, chunk: Lines) -> None:
        """Other readers count such a row, so predictions would not line up with theirs."""
        sep = self._layout.delimiter.encode()
        text = chunk.text if chunk.last_line is None else chunk.text.rstrip(b' \t\n"' + sep)
        # With one column, a gap is a blank line.
        mark = re.escape(sep) if self._layout.needed > 1 else b""
        empty = re.search(rb'(?m)^[ "]*+%s[ "%s]*+\n' % (mark, re.escape(sep)), text)
        if empty:
            line = chunk.line + text.count(b"\n", 0, empty.start())
            self._notices.warn(
                "empty",
                f"Passed over line {line:,} of {self._name}, and any like it, which has only "
                "empty cells. It is not counted as a row, and gets no prediction.",
            )

    def _rows_like(self, heading: list[str], cells: Cells) -> list[int]:
        converted = [j for j, column in cells.columns.items() if column.type == pa.float64()]
        if any(heading[j] not in self._missing and not _is_digits(heading[j]) for j in converted):
            return []
        rows = None
        for place in sorted(cells.columns.keys() - converted, key=lambda j: not heading[j]):
            column = cells.columns[place] if rows is None else cells.columns[place].take(rows)
            if not len(column):
                # Arrow 24 crashes on the search of a column that has no chunk.
                return []
            # Each of the files that were joined may start with a byte order mark.
            same = pc.equal(pc.utf8_trim(column, _PADDING), heading[place].strip(_PADDING))
            rows = pc.indices_nonzero(same) if rows is None else rows.filter(same)
            if not len(rows):
                break
        return [] if rows is None else rows.to_pylist()

    def _report(self, line: int, cells: list[str], what: str) -> None:
        self._notices.warn(
            what,
            f"Passed over line {line:,} of {self._name}, and any like it, which {what}: "
            f"{excerpt(cells)}.",
        )


def _is_digits(cell: str) -> bool:
    return cell.replace(".", "").isdigit()
