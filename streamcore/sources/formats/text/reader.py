"""A delimited text file, or standard input, as a reader."""

from collections import deque
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import pyarrow as pa

from streamcore.errors import InputError
from streamcore.filesystem import files
from streamcore.sources import arrow
from streamcore.sources.blocks import Block
from streamcore.sources.formats.text import lines, times
from streamcore.sources.formats.text.cells import clean_cells, kind_of_cells, missing_words
from streamcore.sources.formats.text.decoding import as_utf8, decompress
from streamcore.sources.formats.text.footer import without_footer
from streamcore.sources.formats.text.layout import Layout
from streamcore.sources.formats.text.notices import Notices
from streamcore.sources.formats.text.parsing import Parser
from streamcore.sources.formats.text.splitting import Splitter
from streamcore.sources.formats.text.top import Top
from streamcore.sources.limits import SEARCHED_BYTES
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.reader import FileReader, Reader, clip
from streamcore.sources.schema import Kind
from streamcore.sources.times import field_of

_TYPES = {
    "number": pa.float64(),
    "boolean": pa.bool_(),
    "text": pa.string(),
    None: pa.null(),
}
# How far a column is followed while it is empty, and how many of its cells then decide its kind.
_JUDGED_CELLS = 1000
# So many cells show whether times have offsets, or are durations or times of day.
_JUDGED_TIMES = 20


class _TextReader(Reader):
    """The top of the text decides its layout, and what each column holds."""

    typed = False
    _layout: Layout
    _notices: Notices
    _totals: list[set[str | int]]

    def _set_columns(self, later: Mapping[int, list[str]]) -> None:
        """`later` has the first cells of the columns that are empty at the top."""
        layout, order, fields = self._layout, self._options.date_order, []
        missing = missing_words(self._options.missing)
        for place, (name, kind) in enumerate(zip(layout.names, layout.kinds, strict=True)):
            cells = later.get(place) or layout.samples.get(name, [])
            if place in later:
                heading = layout.headings[0][place : place + 1] if layout.headings else []
                kind = kind_of_cells(later[place], [*missing, *heading], order)
            if name and kind == "time":
                dates = [cell for cell in cells[:_JUDGED_TIMES] if times.is_time(cell, order)]
                fields.append(field_of(name, times.parse(arrow.from_texts(dates), order or "mdy")))
            elif name:
                fields.append(pa.field(name, _TYPES[kind]))
        self.fields, self.positional = pa.schema(fields), not layout.has_header

    def first_texts(self, name: str) -> Collection[str]:
        """Return the distinct cells of the sample."""
        return set(self._layout.samples[name]).difference(missing_words(self._options.missing))

    def _decode(self, file: Any, magic: bytes, counts_lines: bool = True) -> Iterator[bytes]:
        options, name = self._options, self.name
        text = as_utf8(decompress(file, magic, name), options, name, counts_lines)
        return lines.without_last(text, options.skip_footer, name) if options.skip_footer else text

    def _body(self) -> Iterator[bytes]:
        """Yield the text under the header."""
        raise NotImplementedError

    def _chunks(self) -> Iterator[lines.Lines]:
        layout, name, notices = self._layout, self.name, self._notices
        body = self._body()
        if layout.backslashes:
            body = lines.with_doubled_quotes(body, layout.delimiter)
        chunks = lines.split_lines(body, layout.delimiter, layout.line, name)
        return without_footer(chunks, layout, self._options, name, notices)

    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Parse from the top. Numbers are floats, since decimals may first appear anywhere."""
        again = self._chunks if self.repeatable else None
        parser = Parser(self._layout, self._options, columns, self.name, again, self._notices)
        return clip(parser.tables(self._chunks(), self._totals), 0, start, stop)

    def held_bytes(self) -> int:
        """A few copies of a chunk, and the next, which shows whether it is the last."""
        return 76 << 20


class TextFileReader(FileReader, _TextReader):
    """One file."""

    def __init__(self, location: str, magic: bytes, options: ReadOptions) -> None:
        super().__init__(location)
        self._magic, self._options, self._notices = magic, options, Notices()
        self._totals = []
        self._read_layout()
        self._set_columns(self._later_cells())

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the layout, whose samples may be as large as a small file."""
        return {name: value for name, value in vars(self).items() if name != "_layout"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1.0 took every line under the header for a row."""
        vars(self).update(state)
        if "_notices" not in state:
            self._notices, self._options = Notices(), replace(self._options, skip_footer=0)
            self._totals = []

    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Parse from the top. A copy on a worker first finds the layout again."""
        if "_layout" not in vars(self):
            self._read_layout()
        return super().scan(columns, start, stop, step)

    def _read_layout(self) -> None:
        with closing(self._pieces()) as pieces:
            self._layout = Top(pieces, self._options, self.name, self._notices).find_layout()

    def _later_cells(self) -> dict[int, list[str]]:
        """Read on for the first cells of the columns that are empty in the sample."""
        layout, options = self._layout, self._options
        empty = [j for j, kind in enumerate(layout.kinds) if layout.names[j] and not kind]
        if not empty:
            return {}
        splitter = Splitter(layout, options, empty, (), self.name, self._notices)
        found: dict[int, list[str]] = {place: [] for place in empty}
        missing, size = missing_words(options.missing), 0
        # A scan reports what is wrong with the file, once it gets there.
        with suppress(InputError):
            for chunk in self._chunks():
                for place, column in splitter.split(chunk).columns.items():
                    cells = clean_cells(column, missing).drop_null()[:_JUDGED_CELLS].to_pylist()
                    found[place] += cells[: _JUDGED_CELLS - len(found[place])]
                if all(found.values()) or (size := size + len(chunk.text)) > SEARCHED_BYTES:
                    break
        return found

    def _pieces(self) -> Any:
        with files.open_file(self.path) as file:
            try:
                yield from self._decode(file, self._magic, counts_lines=False)
            except InputError:
                # A second reading meets the same fault, and knows its line.
                file.seek(0)
                deque(self._decode(file, self._magic), maxlen=0)
                raise

    def _body(self) -> Iterator[bytes]:
        return lines.without_first(self._pieces(), self._layout.line - 1)


class TextStreamReader(_TextReader):
    """An open file that is read once."""

    repeatable = False

    def __init__(self, file: Any, magic: bytes, name: str, options: ReadOptions) -> None:
        self.name, self._options, self._notices = name, options, Notices()
        top = Top(self._decode(file, magic), options, name, self._notices)
        self._layout, self._totals = top.find_layout(), []
        self._set_columns({})
        # What was read for the layout may be long, and is given again in pieces of the usual size.
        held = [top.held[at : at + (8 << 20)] for at in range(0, len(top.held), 8 << 20)]
        self._rest = lines.without_first(chain(held, top.rest), self._layout.line - top.line)

    def _body(self) -> Iterator[bytes]:
        return self._rest
