"""Turn a file's bytes into UTF-8 with line feeds, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from typing import Any

import pyarrow as pa

from streamcore.errors import InputError
from streamcore.sources.formats.text.notices import Notices
from streamcore.sources.formats.text.unzipping import open_only_member

ZIP = b"PK\x03\x04"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    b"BZh91AY": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
_BROKEN = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_FIRST_BYTES, _MOST_BYTES = 1 << 18, 1 << 23


def _as_1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("streamcore-1252", _as_1252)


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


def as_utf8(pieces: Iterator[bytes], encoding: str | None, name: str) -> Iterator[bytes]:
    """Recode what is marked, or plainly, UTF-16 or UTF-32, or is said to be in `encoding`."""
    first = next(pieces, b"")
    encoding = encoding or next((kind for mark, kind in _MARKS if first.startswith(mark)), None)
    even, odd = (first[start:2000:2].count(0) for start in (0, 1))
    if encoding is None and max(even, odd) > max(len(first[:2000]) / 4, 10 * min(even, odd)):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    recoded: Iterator[bytes] = chain([first], pieces)
    if encoding is not None:
        recoded = _recode(recoded, encoding, name)
    first = next(recoded, b"").removeprefix(codecs.BOM_UTF8)
    if b"\0" in first[:4096]:
        raise InputError(f"{name} is not text, nor in any binary format that streamcore knows.")
    yield first
    yield from recoded


def valid_utf8(lines: bytes, name: str, notices: Notices) -> bytes:
    """Read any bytes that are not UTF-8 as Windows-1252, and say so once."""
    if lines.isascii():
        return lines
    try:
        lines.decode()
    except UnicodeDecodeError:
        notices.warn(
            "encoding",
            f"{name} is not UTF-8, and is read as Windows-1252. If it is not, use --encoding.",
        )
        return lines.decode(errors="streamcore-1252").encode()
    return lines


def _recode(pieces: Iterator[bytes], encoding: str, name: str) -> Iterator[bytes]:
    try:
        for text in codecs.iterdecode(pieces, encoding):
            yield text.encode()
    except UnicodeError as error:
        raise InputError(
            f"{name} is not whole {encoding} text. Check --encoding: {error}"
        ) from error
