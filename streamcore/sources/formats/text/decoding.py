"""Turn a file's bytes into UTF-8 with line feeds, whatever its compression."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import pyarrow as pa
import webencodings

from streamcore.errors import InputError
from streamcore.sources.formats.text.lines import count_lines, with_line_feeds
from streamcore.sources.formats.text.unzipping import open_only_member
from streamcore.sources.limits import MAX_LINE
from streamcore.sources.read_options import ReadOptions

ZIP = b"PK\x03\x04"

_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    b"BZh91AY": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
_BROKEN = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_FIRST_BYTES, _MOST_BYTES = 1 << 18, 1 << 23
# A spreadsheet may save a million empty rows under its table.
_MOST_EMPTY_LINES, _WINDOW_BYTES = 2_000_000, 1 << 16
_EMPTY_LINES = re.compile(rb'(?:[\s,;|"]++|#[# ].*+|#[^,;|\t\n]*+$)*+', re.MULTILINE)


def decompress(file: Any, magic: bytes, name: str) -> Iterator[bytes]:
    """Yield a file's content in pieces that start small. `magic` is its first bytes."""
    size = _FIRST_BYTES
    try:
        with ExitStack() as stack:
            if magic.startswith(ZIP):
                archive = stack.enter_context(zipfile.ZipFile(file))
                file = open_only_member(archive, name)
            elif unpacker := next(
                (u for mark, u in _UNPACKERS.items() if magic.startswith(mark)), None
            ):
                file = unpacker(file)
            while piece := file.read(size):
                yield piece
                size = min(4 * size, _MOST_BYTES)
    except _BROKEN as error:
        raise InputError(
            f"{name} cannot be read to its end. It may be cut off, damaged or still being "
            f"written: {error}"
        ) from error


def as_utf8(
    pieces: Iterator[bytes], options: ReadOptions, name: str, counts_lines: bool = True
) -> Iterator[bytes]:
    """Recode text, and refuse bytes that are no text and empty lines that have no end.

    A refusal names the right line only if it `counts_lines`, which slows a read by a few percent.
    """
    line, empty_lines, empty_bytes, nul = 1, 0, 0, b""
    is_strict = options.decoding_errors == "strict"
    try:
        for piece in with_line_feeds(filter(None, _recode(pieces, options))):
            # NULs may pad the end of a file.
            if is_strict and b"\0" in (nul + piece).rstrip(b"\0"):
                raise _not_text(name, line, nul + piece, len(piece), options)
            for start in range(0, len(piece) * is_strict, _WINDOW_BYTES):
                end = min(start + _WINDOW_BYTES, len(piece))
                if (first := piece.find(b"\n", start, end)) < 0:
                    continue
                if _EMPTY_LINES.fullmatch(piece, first, end):
                    empty_lines += piece.count(b"\n", start, end)
                    empty_bytes += end - start
                else:
                    empty_lines = empty_bytes = 0
                if empty_lines > _MOST_EMPTY_LINES or empty_bytes > MAX_LINE:
                    line += piece.count(b"\n", 0, end) - 1
                    raise InputError(
                        f"Line {line:,} of {name} is in a run of empty lines or comments over the "
                        f"limit of {_MOST_EMPTY_LINES:,} lines or {MAX_LINE >> 20} MB. Remove them."
                    )
            line += count_lines(piece) if counts_lines else 0
            nul = b"\0" * piece.endswith(b"\0")
            yield piece
    except UnicodeDecodeError as error:
        raise _not_text(name, line, error.object, error.start, options) from error
    except UnicodeError as error:
        raise InputError(f"{name} is not {options.encoding}: {error}. Check --encoding.") from error


def _recode(pieces: Iterator[bytes], options: ReadOptions) -> Iterator[bytes]:
    """Decode by the byte order mark, or else by the option, or else as UTF-8."""
    codec, errors = codecs.lookup(options.encoding or "utf-8"), options.decoding_errors
    if codec.name.startswith("utf-32") or (options.encoding and errors != "strict"):
        # UTF-32's mark starts as that of UTF-16 does. In a released store, the option came first.
        texts = codecs.iterdecode(pieces, codec.name, errors)
        yield from (text.lstrip("\ufeff").encode() for text in texts)
        return
    decoder = webencodings.IncrementalDecoder(webencodings.Encoding(codec.name, codec), errors)
    is_between_letters = False
    for piece in pieces:
        # Decoding would only copy such a piece, twice.
        yield piece if is_between_letters and piece.isascii() else decoder.decode(piece).encode()
        is_utf8 = decoder.encoding is not None and decoder.encoding.name == "utf-8"
        is_between_letters = is_utf8 and piece[-1:].isascii()
    yield decoder.decode(b"", final=True).encode()


def _not_text(name: str, line: int, piece: bytes, at: int, options: ReadOptions) -> InputError:
    """Report the byte at a place in a piece or, if the piece has one, its first NUL."""
    problem = (
        f"since the byte {piece[at : at + 1].hex()} is not {options.encoding or 'UTF-8'}. Give the "
        "file's encoding, such as --encoding cp1252 (Western Europe) or cp1250 (Central)."
    )
    if b"\0" in piece:
        at = piece.index(b"\0")
        problem = (
            "since it has a NUL. Remove any NULs that pad cells. If the file is in a wide "
            "encoding, give --encoding utf-16-le, utf-16-be or utf-32."
        )
    line += max(piece.count(end, 0, at) for end in b"\n\r")
    return InputError(f"Line {line:,} of {name} is not text, {problem}")
