"""Cut text into chunks of whole records, and split records into cells."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamcore.errors import InputError
from streamcore.sources.limits import MAX_LINE

_QUOTE = ord('"')

Record = tuple[int, list[str]]

# More than is ever held, so that it is `too_long` that refuses a line.
csv.field_size_limit(max(csv.field_size_limit(), 8 * MAX_LINE))


@dataclass(frozen=True)
class Lines:
    """Whole records.

    Attributes
    ----------
    line, count
        The number of the first line, and how many there are.
    regular
        True if quotes only wrap whole cells.
    unterminated
        True if the file ends here without a line feed, as one that was cut off does.
    last_line
        In the last chunk of a table, the number of the file's last line.
    """

    text: bytes
    line: int
    count: int
    regular: bool
    unterminated: bool = False
    last_line: int | None = None


def with_line_feeds(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """End every line with one line feed."""
    held = b""
    for piece in pieces:
        piece = held + piece
        # A carriage return at the end may be half of a pair.
        piece, held = (piece[:-1], b"\r") if piece.endswith(b"\r") else (piece, b"")
        yield piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in piece else piece
    if held:
        yield b"\n"


def without_first(pieces: Iterator[bytes], lines: int) -> Iterator[bytes]:
    """Pass over the first lines."""
    for piece in pieces:
        if lines:
            *passed, piece = piece.split(b"\n", min(lines, len(piece)))
            lines -= len(passed)
        if not lines:
            yield piece


def without_last(pieces: Iterator[bytes], lines: int, name: str) -> Iterator[bytes]:
    """Pass over the last lines, holding little more than them."""
    held: deque[tuple[bytes, int]] = deque()
    ends = line = unended = 0
    for piece in pieces:
        held.append((piece, count_lines(piece)))
        ends, line = ends + held[-1][1], line + held[-1][1]
        unended = 0 if held[-1][1] else unended + len(piece)
        if unended > MAX_LINE:
            raise too_long(name, line + 1)
        while ends - held[0][1] > lines:
            ends -= held[0][1]
            yield held.popleft()[0]
    text = b"".join(piece for piece, _ in held).rstrip(b"\x1a\0")
    kept, *passed = text.removesuffix(b"\n").rsplit(b"\n", min(lines, len(text)))
    if len(passed) == lines:
        yield kept + b"\n"


def with_doubled_quotes(pieces: Iterator[bytes], delimiter: str) -> Iterator[bytes]:
    """Respell the quotes that R writes inside a quoted cell, each after a backslash."""
    edge = re.escape(delimiter.encode()) + rb"\n"
    # A cell that is whole as it stands, such as "C:\", comes first and is left alone.
    cell = re.compile(
        rb'(?<![^%s])"(?:(?:[^"\n]++|"")*+|((?:[^"\\\n]++|\\"?)*+))"(?![^%s])' % (edge, edge)
    )

    def doubled(text: bytes) -> bytes:
        if b"\\" not in text:
            return text
        return cell.sub(lambda m: b'"%s"' % m[1].replace(b'\\"', b'""') if m[1] else m[0], text)

    held = b""
    for piece in pieces:
        held += piece
        end = len(held) if len(held) > 2 * MAX_LINE else held.rfind(b"\n") + 1
        yield doubled(held[:end])
        held = held[end:]
    yield doubled(held)


def split_lines(pieces: Iterator[bytes], delimiter: str, line: int, name: str) -> Iterator[Lines]:
    """Cut at line ends outside quotes. `line` is the number of the first line."""
    held, separator = b"", delimiter.encode()
    for piece in pieces:
        # Most pieces end a record at their last line feed, and are then copied only once.
        cut = piece.rfind(b"\n") + 1 or len(piece)
        held = b"".join([held, memoryview(piece)[:cut]])
        # Pieces are shorter than the limit, so only the first record can be longer.
        if len(held) > MAX_LINE and not _record(separator).match(held, 0, MAX_LINE + 1):
            raise too_long(name, line)
        end, regular = _last_record_end(held, separator, line, name)
        if end:
            text, held = held[:end], held[end:]
            count = count_lines(text)
            yield Lines(text, line, count, regular)
            line += count
        held += piece[cut:]
    if held := held.rstrip(b"\x1a\0"):
        end, regular = _last_record_end(held + b"\n", separator, line, name)
        if end <= len(held):
            raise _unclosed_quote_error(name, line)
        yield Lines(held + b"\n", line, held.count(b"\n") + 1, regular, unterminated=True)


def _unclosed_quote_error(name: str, line: int) -> InputError:
    return InputError(f"Line {line:,} of {name} opens a quote that is never closed.")


def too_long(name: str, line: int) -> InputError:
    """Report a record that does not end."""
    return InputError(
        f"Line {line:,} of {name} is longer than the limit of {MAX_LINE >> 20} MB, or opens a "
        "quote that is never closed."
    )


def records(text: str, delimiter: str, line: int = 1) -> Iterator[Record]:
    """Yield each record's line and its trimmed cells, passing over those that are empty."""
    reader = csv.reader(io.StringIO(text, newline="\n"), delimiter=delimiter, skipinitialspace=True)
    start = line
    for cells in reader:
        trimmed = [cell.strip() for cell in cells]
        if any(trimmed):
            yield start, trimmed
        start = line + reader.line_num


def records_backwards(chunk: Lines, delimiter: str) -> Iterator[Record]:
    """Yield a chunk's records from the last up, splitting no more of them than are asked for."""
    text = chunk.text
    if not chunk.regular:
        yield from reversed(list(records(text.decode(), delimiter, chunk.line)))
        return
    end = start = len(text)
    line, quotes = chunk.line + chunk.count, 0
    while start:
        above = text.rfind(b"\n", 0, start - 1) + 1
        start, line, quotes = above, line - 1, quotes + text.count(b'"', above, start)
        if quotes % 2 == 0:
            yield from records(text[start:end].decode(), delimiter, line)
            end = start


def count_filled(cells: Sequence[str]) -> int:
    """Count the cells up to the last that is not empty."""
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1]), 0)


def _record(delimiter: bytes) -> re.Pattern[bytes]:
    """Match one record, in which a quote counts only at the start of a cell."""
    sep = re.escape(delimiter)
    cell = rb'(?: *+"(?:[^"]++|"")*+"|(?! *"))[^%s\n]*+' % sep
    return re.compile(rb"%s(?:%s%s)*+\n" % (cell, sep, cell))


def count_lines(text: bytes) -> int:
    """Count the line feeds, several times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


def _last_record_end(text: bytes, delimiter: bytes, line: int, name: str) -> tuple[int, bool]:
    end = text.rfind(b"\n") + 1
    if text.find(b'"', 0, end) < 0:
        return end, True
    codes = np.frombuffer(text, np.uint8, end)
    quotes = np.flatnonzero(codes == _QUOTE)
    # Before the first byte comes the last, which is a line feed.
    edges = [_QUOTE, ord("\n"), delimiter[0]]
    if np.isin(codes[quotes[::2] - 1], edges).all():
        closers = quotes[1::2]
        for at in np.flatnonzero(~np.isin(codes[closers + 1], [*edges, ord(" ")])).tolist():
            if b"\n" in text[quotes[2 * at] : closers[at]]:
                raise _unclosed_quote_error(name, line + text.count(b"\n", 0, quotes[2 * at]))
        while (before := int(np.searchsorted(quotes, end))) % 2:
            end = text.rfind(b"\n", 0, quotes[before - 1]) + 1
        return end, True
    match = re.match(rb"(?:%s)*+" % _record(delimiter).pattern, text)
    return match.end() if match else 0, False
