"""Read the top of a file, down past any preamble to the first rows of its table."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from streamcore.errors import InputError
from streamcore.sources.formats.text.layout import Layout, detect
from streamcore.sources.formats.text.lines import split_lines, too_long, without_first
from streamcore.sources.formats.text.notices import Notices, excerpt, line_range
from streamcore.sources.formats.text.preamble import count_preamble
from streamcore.sources.limits import MAX_LINE
from streamcore.sources.read_options import ReadOptions

_SAMPLE_LINES, _SAMPLE_BYTES = 8, 1 << 17
_FILLED = re.compile(rb'[^\s,;|"].*')


class Top:
    """The bytes that have been read and not passed over. `line` is the number of their first line.

    `rest` has the pieces that follow, and `is_whole` tells whether there are none.
    """

    def __init__(
        self, pieces: Iterator[bytes], options: ReadOptions, name: str, notices: Notices
    ) -> None:
        self._options, self._name, self._notices = options, name, notices
        self.rest = without_first(pieces, options.skip_rows or 0)
        self.held, self.line, self.is_whole = b"", (options.skip_rows or 0) + 1, False

    def find_layout(self) -> Layout:
        """Read on until the table's layout is known."""
        options, name = self._options, self._name
        text = self._sample()
        if re.match(r'\s*(\[\s*)?\{\s*"|\s*<[?!a-zA-Z][^\n]*>\s*\n', text):
            raise InputError(f"{name} looks like JSON, XML or HTML. Save it as CSV or Parquet.")
        if declared := re.match(r'"?sep=([^"\n\x80-\U0010ffff])"?\n', text):
            options = replace(options, delimiter=options.delimiter or declared[1])
            self._drop(1)
            text = self._sample()
        first = self.line + len(text) - len(text.lstrip("\n"))
        title = text.lstrip("\n")[:200].partition("\n")[0].strip(' \t,;|"')
        if options.skip_rows is None and self._pass_preamble(options.delimiter):
            text = self._sample(_SAMPLE_BYTES)
        layout = detect(text, self.line, options, name, self._notices)
        if len(self.held) > MAX_LINE:
            self._check_header(layout)
        above = "".join(text.split("\n", layout.first_line - self.line)[:-1])
        if options.skip_rows is None and (self.line > first or above.strip(' \t,;|"')):
            self._notices.warn(
                "preamble",
                f"Passed over {line_range(first, layout.first_line - 1)} of {name}, above the "
                f"table: {excerpt([title])}. To say where the table starts, give --skip-rows "
                f"{layout.first_line - 1}.",
            )
        return layout

    def _read(self) -> None:
        piece = next(self.rest, None)
        self.is_whole = piece is None
        start = self.held.rfind(b"\n") + 1
        self.held += piece or b""
        if len(self.held) - start > MAX_LINE and b"\n" not in self.held[start:][: MAX_LINE + 1]:
            raise too_long(self._name, self.line + self.held.count(b"\n", 0, start))

    def _text(self) -> str:
        """Return the whole lines that are held."""
        held = self.held
        whole = held.rstrip(b"\x1a\0") + b"\n" if self.is_whole else held[: held.rfind(b"\n") + 1]
        return whole.decode()

    def _sample(self, size: int = 0) -> str:
        while not self.is_whole:
            lines, held = (
                len([*islice(_FILLED.finditer(self.held), 2 * _SAMPLE_LINES)]) - 1,
                len(self.held),
            )
            if (lines > _SAMPLE_LINES and held >= size) or (
                held > MAX_LINE and self.held.count(b"\n") > 1
            ):
                break
            self._read()
        return self._text()

    def _drop(self, lines: int) -> None:
        self.held = b"".join(without_first(iter([self.held]), lines))
        self.line += lines

    def _pass_preamble(self, delimiter: str | None) -> bool:
        """Drop the lines that are plainly above the table, and tell whether there were any."""
        start = self.line
        while True:
            is_all = self.is_whole or len(self.held) > MAX_LINE
            if (lines := count_preamble(self._text(), delimiter, is_all)) is not None:
                self._drop(lines)
                return self.line > start
            goal = min(2 * len(self.held), MAX_LINE)
            while not self.is_whole and len(self.held) <= goal:
                self._read()

    def _check_header(self, layout: Layout) -> None:
        """Refuse a header that is too long only because its quotes hold line breaks."""
        pieces = without_first(iter([self.held]), layout.first_line - self.line)
        next(split_lines(pieces, layout.delimiter, layout.first_line, self._name), None)
