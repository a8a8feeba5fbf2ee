"""JSON Lines, a chunk at a time: by Arrow where each key keeps one type, and by Python where not.

A list of records, or one record over several lines, is read too if it fits the limit on a line.
"""

import json
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from streamcore.errors import InputError, StreamcoreWarning, listing
from streamcore.filesystem import files
from streamcore.relay import call_on_client
from streamcore.sources.blocks import Block
from streamcore.sources.conversion import iso_times
from streamcore.sources.formats.frames import to_table
from streamcore.sources.formats.text.decoding import as_utf8, decompress
from streamcore.sources.levels import LARGEST_EXACT
from streamcore.sources.limits import MAX_LINE, SEARCHED_BYTES
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.reader import FileReader, NoRowsError, Reader, clip
from streamcore.sources.schema import Kind, kind_of

_SAMPLE_BYTES = 1 << 20
_ADVICE = "Save it with one record on each line, as to_json(orient='records', lines=True) does."

#: Whole lines, and the number of the first.
_Chunk = tuple[bytes, int]


class _JsonReader(Reader):
    """The first records decide the columns. A key that a record lacks is missing there."""

    _warned: set[str]

    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Parse from the top."""
        tables = (self._select(self._parse(*chunk), columns) for chunk in self._chunks())
        return clip(tables, 0, start, stop)

    def held_bytes(self) -> int:
        """A few copies of a chunk."""
        return 60 << 20

    def _chunks(self) -> Iterator[_Chunk]:
        raise NotImplementedError

    def _detect(self, chunks: Iterator[_Chunk]) -> list[_Chunk]:
        """Set the columns, and return the chunks that were read to find them."""
        top: list[_Chunk] = []
        while sum(len(text) for text, _ in top) < _SAMPLE_BYTES and (chunk := next(chunks, None)):
            top.append(chunk)
        self.fields, self._warned = pa.schema([]), set()
        sample = self._parse(b"".join(text for text, _ in top), 1)
        if not sample.num_columns:
            raise NoRowsError(f"{self.name} has no records.")
        if sample.num_rows == 1 and all(map(pa.types.is_nested, sample.schema.types)):
            raise InputError(f"{self.name} is JSON, but not a list of records. {_ADVICE}")
        self.fields = pa.schema(map(_with_times, sample.schema, sample.columns))
        return top

    def _parse(self, text: bytes, line: int) -> pa.Table:
        """Times stay text here, since a category must keep its spelling."""
        texts = [(f.name, pa.string()) for f in self.fields if kind_of(f.type) in ("text", "time")]
        reading = arrow_json.ReadOptions(use_threads=False, block_size=len(text) + 1)
        with suppress(pa.ArrowException):
            for _ in range(2):
                parsing = arrow_json.ParseOptions(explicit_schema=pa.schema(texts))
                table = arrow_json.read_json(pa.py_buffer(text), reading, parsing)
                if not (times := [f.name for f in table.schema if pa.types.is_temporal(f.type)]):
                    break
                texts += [(name, pa.string()) for name in times]
            table.validate(full=True)
            if self.fields and not any(map(_may_be_rounded, table.columns)):
                return table
        return to_table(list(self._records(text, line)))

    def _records(self, text: bytes, first: int) -> Iterator[dict[str, Any]]:
        for number, line in enumerate(text.split(b"\n"), first):
            if not line.strip():
                continue
            try:
                record = json.loads(line.decode())
            except (ValueError, RecursionError) as error:
                record = getattr(error, "msg", error)
            if not isinstance(record, dict):
                raise InputError(
                    f"Line {number:,} of {self.name} is not one JSON record. It may be cut off or "
                    f"damaged: {str(record)[:80]}"
                )
            yield record

    def _select(self, table: pa.Table, columns: Mapping[str, Kind]) -> pa.Table:
        present = set(table.column_names)
        if late := present.difference(self.fields.names, self._warned):
            self._warned |= late
            message = f"Ignored {listing(sorted(late))} in {self.name}: its first records lack it."
            call_on_client(warnings.warn, message, StreamcoreWarning)
        values = [table[name] if name in present else pa.nulls(len(table)) for name in columns]
        return pa.Table.from_arrays(values, list(columns))


class JsonFileReader(FileReader, _JsonReader):
    """One file, which may be compressed."""

    def __init__(self, location: str, magic: bytes, options: ReadOptions) -> None:
        super().__init__(location)
        self._magic, self._options = magic, options
        with closing(self._chunks()) as chunks:
            self._detect(chunks)
            self._follow_empty_columns(chunks)

    def _follow_empty_columns(self, chunks: Iterator[_Chunk]) -> None:
        """Give each column that is null at the top the type of its first values."""
        searched = 0
        while searched < SEARCHED_BYTES and any(map(pa.types.is_null, self.fields.types)):
            if not (chunk := next(chunks, None)):
                return
            searched += len(chunk[0])
            table = self._parse(*chunk)
            found = {f.name: _with_times(f, table[f.name]) for f in table.schema}
            self.fields = pa.schema(
                found.get(field.name, field) if pa.types.is_null(field.type) else field
                for field in self.fields
            )

    def _chunks(self) -> Any:
        with files.open_file(self.path) as file:
            yield from _split(file, self._magic, self.name, self._options)


class JsonStreamReader(_JsonReader):
    """An open file that is read once."""

    repeatable = False

    def __init__(self, file: Any, magic: bytes, name: str, options: ReadOptions) -> None:
        self.name, self._options = name, options
        rest = _split(file, magic, name, options)
        self._all = chain(self._detect(rest), rest)

    def _chunks(self) -> Iterator[_Chunk]:
        return self._all


def _split(file: Any, magic: bytes, name: str, options: ReadOptions) -> Iterator[_Chunk]:
    """Cut the content into chunks of whole lines."""
    pieces = as_utf8(decompress(file, magic, name), options.encoding, name)
    held, line = b"", 1
    for piece in pieces:
        held += piece
        if line == 1 and re.match(rb"\s*(\[|\{\s*\n)", held):
            yield _as_lines(chain([held], pieces), name), 1
            return
        end = held.rfind(b"\n") + 1
        if (held.find(b"\n") if end else len(held)) > MAX_LINE:
            raise InputError(f"Line {line:,} of {name} is over the limit of {MAX_LINE >> 20} MB.")
        if end:
            text, held = held[:end], held[end:]
            yield text, line
            line += text.count(b"\n")
    if held.strip():
        yield held, line


def _as_lines(pieces: Iterator[bytes], name: str) -> bytes:
    """Rewrite a whole JSON document with a record on each line."""
    text = b""
    for piece in pieces:
        if len(text := text + piece) > MAX_LINE:
            raise InputError(f"{name} is one JSON document of over {MAX_LINE >> 20} MB. {_ADVICE}")
    try:
        found = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not whole JSON: {error}. {_ADVICE}") from error
    return "\n".join(map(json.dumps, found if isinstance(found, list) else [found])).encode()


def _with_times(field: pa.Field, column: pa.ChunkedArray) -> pa.Field:
    """JSON has no type for times, so text that is all ISO dates counts as such."""
    times = iso_times(column) if pa.types.is_string(field.type) else None
    return field if times is None else field.with_type(times.type)


def _may_be_rounded(column: pa.ChunkedArray) -> bool:
    """Arrow makes floats of integers that are too long for it."""
    if not pa.types.is_floating(column.type):
        return False
    ends = pc.min_max(column)
    return any(abs(end.as_py() or 0) > LARGEST_EXACT for end in ends.values())
