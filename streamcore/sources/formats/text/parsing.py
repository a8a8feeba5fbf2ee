"""Turn chunks of records into typed columns, without the rows that sum up others."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcore.errors import InputError
from streamcore.linalg.rows import Floats
from streamcore.sources import arrow
from streamcore.sources.formats.text import numbers
from streamcore.sources.formats.text.advice import Advice, BadCell
from streamcore.sources.formats.text.cells import booleans, clean_cells, missing_words
from streamcore.sources.formats.text.dates import DateColumn
from streamcore.sources.formats.text.label_search import label_places
from streamcore.sources.formats.text.labels import label_of
from streamcore.sources.formats.text.layout import Layout
from streamcore.sources.formats.text.lines import Lines
from streamcore.sources.formats.text.notices import Notices
from streamcore.sources.formats.text.splitting import Cells, Splitter
from streamcore.sources.formats.text.sums import as_matrix
from streamcore.sources.formats.text.totals import Totals
from streamcore.sources.levels import LARGEST_EXACT
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.schema import Kind

# How much of a file is searched for other bad cells, so that one message can cure them all.
_ADVICE_BYTES = 64 << 20


class Parser:
    """One scan of a file. It remembers each column's decimal mark and order of day and month.

    `again` gives the file's chunks from the top, if it can be read twice.
    """

    def __init__(
        self,
        layout: Layout,
        options: ReadOptions,
        columns: Mapping[str, Kind],
        name: str,
        again: Callable[[], Iterable[Lines]] | None,
        notices: Notices,
    ) -> None:
        self._layout, self._options, self._columns = layout, options, columns
        self._name, self._again = name, again
        self._rest: Iterator[Lines] = iter(())
        self._numeric = [column for column, kind in columns.items() if kind == "number"]
        own = {
            name: numbers.evidence(dict.fromkeys(layout.samples[name][:300]))
            for name, kind in zip(layout.names, layout.kinds, strict=True)
            if name and kind == "number"
        }
        shared = {mark for mark, _ in own.values() if mark}
        self._file_mark = options.decimal or (shared.pop() if len(shared) == 1 else None)
        self._marks = {n: options.decimal or own.get(n, (None,))[0] for n in self._numeric}
        for column in self._numeric:
            self._find_mark(column, layout.samples[column])
        # Columns with values too large for a float to hold every digit are split as text.
        self._long: set[str] = set()
        self._dates = {
            column: DateColumn(
                column, name, options.date_order, partial(self._whole_column, column), notices
            )
            for column, kind in columns.items()
            if kind == "time"
        }

        places = {name: place for place, name in enumerate(layout.names)}
        self._places = {name: places[name] for name in columns}
        typed = {self._places[name] for name, kind in columns.items() if kind != "text"}
        self._totals, self._labelled = None, []
        if options.skip_footer != 0:
            keeps_last = options.skip_footer is not None
            plain = {j for j, kind in enumerate(layout.kinds) if kind not in (None, "text")}
            plain = plain.difference(self._places.values()) | typed
            self._totals = Totals(len(self._numeric), plain, keeps_last, name, notices)
            self._labelled = sorted({*label_places(layout), *self._places.values()} - typed)
        wanted = list(dict.fromkeys([*self._places.values(), *self._labelled]))
        if len(wanted) == 1 < layout.needed and not typed:
            # It takes two cells to tell a repeated header from a row of text.
            wanted.append(int(not wanted[0]))
        self._splitter = Splitter(layout, options, wanted, typed, name, notices)

    def tables(self, chunks: Iterator[Lines]) -> Iterator[pa.Table]:
        """Yield the rows of each chunk."""
        self._rest = chunks
        return map(self.table, chunks)

    def table(self, chunk: Lines) -> pa.Table:
        """Return a chunk's rows. Numbers are floats, but for integers that a float would round."""
        cells = self._split(chunk)
        values, failed = {}, {}
        for name in self._columns:
            values[name], bad = self._convert(cells.columns[self._places[name]], name)
            if bad is not None:
                failed[name] = bad
        matrix = as_matrix([values[name] for name in self._numeric], len(cells))
        passed = self._rows_to_pass(cells, failed, matrix)
        if bad_cells := self._bad_cells(cells, failed, passed):
            raise self._error(bad_cells, chunk)
        kept = np.delete(np.arange(len(cells)), passed) if passed else None
        table = pa.Table.from_arrays(list(values.values()), list(values))
        if kept is not None:
            table, matrix = table.take(arrow.from_numpy(kept)), matrix[:, kept]
        for name in self._long_columns(matrix):
            table = self._with_integers(table, name, cells, passed)
        if chunk.last_line is not None:
            for column in self._dates.values():
                column.finish()
            if self._totals:
                self._totals.finish(chunk.last_line)
        return table

    def _split(self, chunk: Lines) -> Cells:
        marks = {self._mark(name) for name in self._numeric}
        if len(marks) != 1:
            return self._splitter.split(chunk)
        floats = [self._places[name] for name in self._numeric if name not in self._long]
        return self._splitter.split(chunk, floats, marks.pop())

    def _clean(self, column: pa.ChunkedArray, name: str) -> pa.Array:
        return clean_cells(column, missing_words(self._options.missing, self._columns[name]))

    def _convert(self, column: pa.ChunkedArray, name: str) -> tuple[pa.Array, pa.Array | None]:
        """Return a column's values and, if there are any, the rows that could not be converted."""
        if column.type == pa.float64():
            return column, None
        kind, cells = self._columns[name], self._clean(column, name)
        if kind == "text":
            return cells, None
        if kind == "boolean":
            values = booleans(cells)
        elif kind == "time":
            values = self._dates[name].convert(cells)
        else:
            values = self._floats(name, cells)
        if values.null_count == cells.null_count:
            return values, None
        return values, pc.indices_nonzero(pc.and_(values.is_null(), cells.is_valid()))

    def _floats(self, name: str, cells: pa.Array) -> pa.Array:
        if not (self._marks[name] or self._file_mark):
            marked = cells.filter(pc.match_substring_regex(cells, "[.,]"))
            self._find_mark(name, marked[:2000].to_pylist())
        if self._mark(name) == ".":
            with suppress(pa.ArrowInvalid):
                cells[:64].cast(pa.float64())
                return cells.cast(pa.float64())
        return numbers.parse(cells, self._mark(name))

    def _mark(self, name: str) -> str:
        return self._marks[name] or self._file_mark or "."

    def _find_mark(self, name: str, cells: list[str]) -> None:
        """Settle a column's decimal mark, unless the file or the user has."""
        if self._marks[name] or self._file_mark:
            return
        self._marks[name], unsure = numbers.evidence(cells)
        if unsure and not self._marks[name] and ("," in unsure or self._layout.delimiter == ";"):
            raise InputError(
                f"Column {name!r} of {self._name} has {unsure!r}, which may have decimals or "
                "thousands. Give the decimal mark with --decimal . or --decimal ,"
            )

    def _whole_column(self, name: str) -> Iterator[pa.Array]:
        for chunk in self._again() if self._again else ():
            yield clean_cells(self._splitter.split(chunk).columns[self._places[name]], ())

    def _rows_to_pass(
        self, cells: Cells, failed: Mapping[str, pa.Array], matrix: Floats
    ) -> list[int]:
        """Return the totals, and the comments that happen to have a cell for each column."""
        if not self._totals:
            return []
        places = sorted({*self._labelled, *(self._places[name] for name in failed)})
        passed = self._totals.find(cells, {j: cells.columns[j] for j in places}, matrix)
        if failed and 0 in cells.columns and cells.columns[0].type == pa.string():
            hashed = pc.indices_nonzero(pc.starts_with(cells.columns[0], "# ")).to_pylist()
            passed += [row for row in hashed if row not in passed and not matrix[:, row].any()]
        return passed

    def _bad_cells(
        self, cells: Cells, failed: Mapping[str, pa.Array], passed: list[int]
    ) -> list[BadCell]:
        found = []
        for name, rows in failed.items():
            for row in np.setdiff1d(arrow.to_numpy(rows, np.int64), passed)[:1].tolist():
                cell = self._clean(cells.columns[self._places[name]][row : row + 1], name)[0]
                found.append(BadCell(cells.line(row), name, cell.as_py()))
        return found

    def _error(self, bad: list[BadCell], chunk: Lines) -> InputError:
        readings = {name: self._mark(name) for name in self._numeric}
        readings |= {name: column.order or "dmy" for name, column in self._dates.items()}
        advice = Advice(self._layout, self._options, self._columns, readings)
        reread = self._again is not None and chunk.line > self._layout.line
        chunks = chain([chunk], self._again() if self._again and reread else self._rest)
        saw_all, size = False, 0
        with suppress(InputError):
            for one in chunks:
                cells = self._splitter.split(one)
                for name, place in self._places.items():
                    advice.add(name, self._without_labels(cells.columns[place], name))
                if (size := size + len(one.text)) > _ADVICE_BYTES:
                    break
            else:
                saw_all = reread or chunk.line == self._layout.line
        for name in self._columns:
            sample = [cell for cell in self._layout.samples[name] if cell in missing_words(None)]
            advice.add(name, arrow.from_texts(sample if self._options.missing is None else []))
        return advice.error(bad, self._name, chunk.last_line, saw_all)

    def _without_labels(self, column: pa.ChunkedArray, name: str) -> pa.Array:
        """Return a column's distinct cells, less the labels of totals, which need no cure."""
        cells = pc.unique(clean_cells(column, ()))
        if not self._totals or self._columns[name] == "text":
            return cells
        words = cells.filter(pc.match_substring_regex(cells, r"^\PN*$"))[:1000].to_pylist()
        labels = [word for word in words if label_of(word)]
        return cells.filter(pc.invert(pc.is_in(cells, arrow.from_texts(labels))))

    def _long_columns(self, matrix: Floats) -> list[str]:
        if not matrix.size or -LARGEST_EXACT < matrix.min() <= matrix.max() < LARGEST_EXACT:
            return []
        is_long = (np.abs(matrix) >= LARGEST_EXACT).any(axis=1)
        return [self._numeric[j] for j in np.flatnonzero(is_long)]

    def _with_integers(
        self, table: pa.Table, name: str, cells: Cells, passed: list[int]
    ) -> pa.Table:
        """Replace a column of floats by the integers that its cells spell, if they all do."""
        self._long.add(name)
        column = cells.columns[self._places[name]]
        if column.type == pa.float64():
            column = cells.as_text.columns[self._places[name]]
        if passed:
            column = column.take(arrow.from_numpy(np.delete(np.arange(len(column)), passed)))
        if (exact := numbers.integers(self._clean(column, name), self._mark(name))) is None:
            return table
        return table.set_column(table.schema.get_field_index(name), name, exact)
