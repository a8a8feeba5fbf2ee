"""Rows from an open file, such as standard input, in any format that a file may have."""

import io
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamcore.errors import InputError
from streamcore.sources.formats import detection
from streamcore.sources.formats.json_lines import JsonStreamReader
from streamcore.sources.formats.streams import arrow_stream
from streamcore.sources.formats.text.decoding import decompress
from streamcore.sources.formats.text.reader import TextStreamReader
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.reader import Reader

_PIECE_BYTES = 1 << 20


class _Joined(io.RawIOBase):
    """Pieces of bytes as a file, so that the first can be looked at and given again."""

    def __init__(self, first: bytes, rest: Iterator[bytes]) -> None:
        self._held, self._rest = memoryview(first), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        held = self._held or memoryview(next(self._rest, b""))
        count = min(len(buffer), len(held))
        buffer[:count], self._held = held[:count], held[count:]
        return count


def open_stream(file: Any, name: str, options: ReadOptions) -> Reader:
    """Read a binary or text file from where it stands."""
    if file.isatty():
        raise InputError(f"{name} is a terminal. Pipe a table into it.")
    file = getattr(file, "buffer", file)
    if isinstance(file, io.TextIOBase):
        file = io.BytesIO(file.read().encode())
    top, file = _peek(iter(partial(file.read, _PIECE_BYTES), b""))
    if top.startswith(detection.ARROW_STREAM):
        try:
            return arrow_stream(pa.ipc.open_stream(file), name)
        except pa.ArrowException as error:
            raise InputError(f"{name} is not an Arrow stream: {error}") from error
    if detection.needs_seeking(top):
        return _open_copy(file, name, options)
    top, file = _peek(decompress(file, top, name))
    reader = JsonStreamReader if detection.is_json(top, name) else TextStreamReader
    return reader(file, b"", name, options)


def _peek(pieces: Iterator[bytes]) -> tuple[bytes, io.BufferedReader]:
    """Return the first bytes, and a file that still has them."""
    first = b""
    while len(first) < detection.TOP_BYTES and (piece := next(pieces, b"")):
        first += piece
    return first[: detection.TOP_BYTES], io.BufferedReader(_Joined(first, pieces))


def _open_copy(file: Any, name: str, options: ReadOptions) -> Reader:
    """Copy the stream to a temporary file, which lasts as long as its reader."""
    folder = tempfile.mkdtemp(prefix="streamcore-")
    remove = weakref.finalize(file, shutil.rmtree, folder, ignore_errors=True)
    with Path(folder, name).open("wb") as copy:
        shutil.copyfileobj(file, copy)
    reader = detection.open_by_format(copy.name, options)
    reader.name, reader.location = name, None
    remove.detach()
    weakref.finalize(reader, shutil.rmtree, folder, ignore_errors=True)
    return reader
