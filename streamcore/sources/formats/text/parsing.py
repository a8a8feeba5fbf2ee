"""Turn chunks of records into typed columns, without the rows that sum up others."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, compress, takewhile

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
from streamcore.sources.formats.text.labels import find_labels, is_summary
from streamcore.sources.formats.text.layout import Layout
from streamcore.sources.formats.text.lines import Lines
from streamcore.sources.formats.text.notices import Notices
from streamcore.sources.formats.text.splitting import Cells, Splitter
from streamcore.sources.formats.text.totals import Rows, find_suspects, without_totals
from streamcore.sources.levels import LARGEST_EXACT
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.schema import Kind

# How much of a file is searched for other bad cells, so that one message can cure them all.
_ADVICE_BYTES = 64 << 20
# Totals are judged by so many columns of numbers at each end of a row, and so many of short text.
_SUMMED_COLUMNS, _LABEL_COLUMNS, _LONGEST_CATEGORY = 3, 4, 40
_ZERO = arrow.from_numpy(np.zeros(1))[0]


class Parser:
    """One scan of a file. It remembers each column's decimal mark and order of day and month.

    `again` gives the file's chunks from the top, if it can be read twice. Which rows it yields does
    not depend on the `columns` that are asked for.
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
        self._name, self._again, self._notices = name, again, notices
        self._rest: Iterator[Lines] = iter(())
        self._numeric = [column for column, kind in columns.items() if kind == "number"]
        own = {
            name: numbers.evidence(dict.fromkeys(layout.samples[name][:300]))
            for name, kind in zip(layout.names, layout.kinds, strict=True)
            if name and kind == "number"
        }
        shared = {mark for mark, _ in own.values() if mark}
        self._file_mark = options.decimal or (shared.pop() if len(shared) == 1 else None)
        self._marks = {n: options.decimal or own.get(n, (None,))[0] for n in layout.samples}
        for column in self._numeric:
            self._find_mark(column, layout.samples[column])
        # Columns with values too large for a float to hold every digit are split as text.
        self._long: set[str] = set()
        self._dates = {
            column: DateColumn(column, name, options, partial(self._whole_column, column))
            for column, kind in columns.items()
            if kind == "time"
        }

        self._places = {name: place for place, name in enumerate(layout.names)}
        # These are read whether or not they are asked for.
        self._summed = list(dict.fromkeys([*own][:_SUMMED_COLUMNS] + [*own][-_SUMMED_COLUMNS:]))
        self._labelled = sorted({*_label_places(layout), *(self._places[n] for n in self._summed)})
        self._suspects: set[str] = set()
        typed = {self._places[name] for name, kind in columns.items() if kind != "text"}
        wanted = dict.fromkeys([*self._labelled, *(self._places[name] for name in columns)])
        self._splitter = Splitter(layout, options, list(wanted), typed, name, notices)

    def tables(self, chunks: Iterator[Lines], known: list[set[str | int]]) -> Iterator[pa.Table]:
        """Yield the rows of each chunk. `known` keeps the file's totals for later scans."""
        self._rest, options = chunks, self._options
        if options.skip_footer == 0:
            return map(self._table, map(self._split, chunks))
        rows, again = map(self._rows, chunks), self._again and self._all_rows
        if options.totals is None:
            return map(self._table, without_totals(rows, again, known, self._name, self._notices))
        known = [{*options.totals, *options.total_rows}]
        notices = self._notices if options.total_rows else None
        return map(self._table, without_totals(rows, None, known, self._name, notices))

    def _table(self, cells: Cells) -> pa.Table:
        """Return a chunk's rows. Numbers are floats, but for integers that a float would round."""
        values, bad = {}, []
        for name, kind in self._columns.items():
            values[name], row = self._convert(cells, name, kind)
            if row >= 0:
                cell = cells.columns[self._places[name]][row].as_py().strip()
                bad.append(BadCell(cells.line(row), name, cell))
        if bad:
            raise self._error(bad, cells.chunk)
        matrix = _as_matrix([values[name] for name in self._numeric], len(cells))
        largest = np.fmax(matrix.max(axis=1, initial=0), -matrix.min(axis=1, initial=0))
        for name in compress(self._numeric, largest >= LARGEST_EXACT):
            self._long.add(name)
            written = self._clean(cells.as_text(self._places[name]), "number")
            values[name] = numbers.integers(written, self._mark(name)) or values[name]
        return pa.Table.from_arrays(list(values.values()), list(values))

    def _split(self, chunk: Lines) -> Cells:
        numeric = self._numeric + [name for name in self._summed if name not in self._columns]
        if len(marks := set(map(self._mark, numeric))) != 1:
            return self._splitter.split(chunk)
        floats = [self._places[name] for name in numeric if name not in self._long]
        return self._splitter.split(chunk, floats, marks.pop())

    def _clean(self, column: pa.ChunkedArray, kind: Kind) -> pa.Array:
        return clean_cells(column, missing_words(self._options.missing, kind))

    def _convert(self, split: Cells, name: str, kind: Kind) -> tuple[pa.Array, int]:
        """Return a column's values, and the first row that could not be converted, or -1."""
        if (column := split.columns[self._places[name]]).type == pa.float64():
            return column, -1
        cells = self._clean(column, kind)
        if kind == "text":
            return cells, -1
        if kind == "boolean":
            values = booleans(cells)
        elif kind == "time":
            values = self._dates[name].convert(cells)
        else:
            values = self._floats(name, cells)
        if values.null_count == cells.null_count:
            return values, -1
        return values, pc.index(pc.and_(values.is_null(), cells.is_valid()), True).as_py()

    def _floats(self, name: str, cells: pa.Array) -> pa.Array:
        if name in self._numeric and not (self._marks[name] or self._file_mark):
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

    def _chunks(self) -> Iterable[Lines]:
        return self._again() if self._again else ()

    def _whole_column(self, name: str) -> Iterator[pa.Array]:
        for chunk in self._chunks():
            yield clean_cells(self._splitter.split(chunk).columns[self._places[name]], ())

    def _rows(self, chunk: Lines) -> Rows:
        """Split a chunk, and find what the search for totals needs."""
        cells, kinds = self._split(chunk), self._layout.kinds
        summed = {name: self._convert(cells, name, "number") for name in self._summed}
        values = _as_matrix([column for column, _ in summed.values()], len(cells))
        texts = {j: one for j in self._labelled if (one := cells.columns[j]).type == pa.string()}
        keys = list(takewhile(lambda j: j in texts and kinds[j] != "number", range(len(kinds))))
        is_first = chunk.line == self._layout.line
        if is_first and self._options.totals is None:
            self._suspects = find_suspects((texts[j] for j in texts if kinds[j] == "text"), values)
        named = set(self._options.totals or self._suspects) - {"none"}
        labels = find_labels(texts, keys, named, chunk.last_line is not None, is_first)
        for name in summed.keys() & set(self._numeric) - self._long:
            if summed[name][1] < 0:
                cells.columns[self._places[name]] = summed[name][0]
        if 0 in texts and any(row >= 0 for _, row in summed.values()):
            # A comment may happen to have a cell for each column.
            is_row = ~pc.starts_with(texts[0], "# ").to_numpy() | values.any(axis=0)
            cells, values = cells.without(np.flatnonzero(~is_row).tolist()), values[:, is_row]
            labels = {label: own[is_row] for label, own in labels.items() if own[is_row].any()}
        return Rows(cells, values, labels, self._suspects)

    def _all_rows(self) -> Iterator[Rows]:
        # A scan reports what is wrong with the file, once it gets there.
        with suppress(InputError):
            yield from map(self._rows, self._chunks())

    def _error(self, bad: list[BadCell], chunk: Lines) -> InputError:
        readings = {name: self._mark(name) for name in self._numeric}
        readings |= {name: column.orders[0] for name, column in self._dates.items()}
        advice = Advice(self._layout, self._options, self._columns, readings)
        reread = self._again is not None and chunk.line > self._layout.line
        chunks = chain([chunk], self._chunks() if reread else self._rest)
        saw_all, size = False, 0
        with suppress(InputError):
            for one in chunks:
                cells = self._splitter.split(one)
                for name in self._columns:
                    advice.add(name, clean_cells(cells.columns[self._places[name]], ()))
                if (size := size + len(one.text)) > _ADVICE_BYTES:
                    break
            else:
                saw_all = reread or chunk.line == self._layout.line
        for name in self._columns:
            sample = [cell for cell in self._layout.samples[name] if cell in missing_words(None)]
            advice.add(name, arrow.from_texts(sample if self._options.missing is None else []))
        return advice.error(bad, self._name, chunk.last_line, saw_all)


def _label_places(layout: Layout) -> list[int]:
    """Return the columns in which to look for the labels of totals."""
    samples = [layout.samples.get(name, []) for name in layout.names]
    short = [
        place
        for place, (kind, sample) in enumerate(zip(layout.kinds, samples, strict=True))
        if kind in ("text", None) and sum(map(len, sample)) <= _LONGEST_CATEGORY * len(sample)
    ]
    words = ({cell for cell in sample if cell[:1].isalpha()} for sample in samples)
    labelled = [place for place, own in enumerate(words) if any(map(is_summary, own))]
    return [*range(min(2, layout.needed)), *short[:_LABEL_COLUMNS], *labelled]


def _as_matrix(columns: Sequence[pa.Array | pa.ChunkedArray], rows: int) -> Floats:
    """Return columns of floats with shape (d, rows), and 0 for gaps."""
    parts = [pa.nulls(0, pa.float64())]
    for column in columns:
        column = pc.fill_null(column, _ZERO) if column.null_count else column
        parts += column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    return arrow.to_numpy(pa.concat_arrays(parts), np.float64).reshape(len(columns), rows)
