"""JSON Lines, a chunk at a time: by Arrow where each key keeps one type, and by Python where not.

A list of records, or one record over several lines, is read too if it fits the limit on a line.
"""

import json
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing, suppress
from copy import copy
from functools import cached_property
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from streamcore.display import as_list, shell_word
from streamcore.errors import InputError, listing
from streamcore.filesystem import files
from streamcore.sources.blocks import Block
from streamcore.sources.formats.frames import to_table
from streamcore.sources.formats.text.decoding import as_utf8, decompress
from streamcore.sources.levels import LARGEST_EXACT
from streamcore.sources.limits import MAX_LINE
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.reader import FileReader, NoRowsError, Reader, clip
from streamcore.sources.schema import Kind, Schema, kind_of
from streamcore.sources.times import field_of, iso_times

_SAMPLE_BYTES = 1 << 20
_ADVICE = "Save it with one record on each line, as to_json(orient='records', lines=True) does."

#: Whole lines, and the number of the first.
_Chunk = tuple[bytes, int]


class _JsonReader(Reader):
    """A key that a record lacks is missing there. `_top` has the keys of the first records."""

    _top: pa.Schema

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
        """Find the first keys, and return the chunks that were read to find them."""
        top: list[_Chunk] = []
        while sum(len(text) for text, _ in top) < _SAMPLE_BYTES and (chunk := next(chunks, None)):
            top.append(chunk)
        self._top = pa.schema([])
        sample = self._parse(b"".join(text for text, _ in top), 1)
        if not sample.num_columns:
            raise NoRowsError(f"{self.name} has no records.")
        if sample.num_rows == 1 and all(map(pa.types.is_nested, sample.schema.types)):
            raise InputError(f"{self.name} is JSON, but not a list of records. {_ADVICE}")
        self._top = pa.schema(map(_with_times, sample.schema, sample.columns))
        return top

    def _parse(self, text: bytes, line: int) -> pa.Table:
        """Times stay text here, since a category must keep its spelling."""
        texts = [(f.name, pa.string()) for f in self._top if kind_of(f.type) in ("text", "time")]
        reading = arrow_json.ReadOptions(use_threads=False, block_size=len(text) + 1)
        with suppress(pa.ArrowException):
            for _ in range(2):
                parsing = arrow_json.ParseOptions(explicit_schema=pa.schema(texts))
                table = arrow_json.read_json(pa.py_buffer(text), reading, parsing)
                if not (times := [f.name for f in table.schema if pa.types.is_temporal(f.type)]):
                    break
                texts += [(name, pa.string()) for name in times]
            table.validate(full=True)
            if self._top and not any(map(_may_be_rounded, table.columns)):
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
        values = [table[name] if name in present else pa.nulls(len(table)) for name in columns]
        return pa.Table.from_arrays(values, list(columns))


class JsonFileReader(FileReader, _JsonReader):
    """One file, which may be compressed. Every key in it is a column, wherever it first appears."""

    def __init__(self, location: str, magic: bytes, options: ReadOptions) -> None:
        super().__init__(location)
        self._magic, self._options = magic, options
        with closing(self._chunks()) as chunks:
            self._detect(chunks)

    @cached_property
    def fields(self) -> pa.Schema:
        """Search the file. A key that is late, or null at the top, has its first values' type."""
        found = {field.name: field for field in self._top}
        # A scan reports what is wrong with the file, once it gets there.
        with suppress(InputError):
            for text, line in self._chunks():
                if _has_nothing_new(text, found.values()):
                    continue
                for field in (table := self._parse(text, line)).schema:
                    if field.name not in found or pa.types.is_null(found[field.name].type):
                        found[field.name] = _with_times(field, table[field.name])
        return pa.schema(found.values())

    @property
    def coded_fields(self) -> list[pa.Field]:
        """JSON has none, which spares the search for keys."""
        return []

    def match(self, schema: Schema, codes: Collection[str], where: str) -> dict[str, str]:
        """Spare the search for keys if the first records have all of a table's columns."""
        reader = self
        if schema.read.keys() <= {f.name for f in self._top if not pa.types.is_null(f.type)}:
            reader = copy(self)
            reader.fields = self._top
        return Reader.match(reader, schema, codes, where)

    def _chunks(self) -> Any:
        with files.open_file(self.path) as file:
            yield from _split(file, self._magic, self.name, self._options)


class JsonStreamReader(_JsonReader):
    """An open file that is read once. Its first records give its columns, unless `names` does."""

    repeatable = False

    def __init__(self, file: Any, magic: bytes, name: str, options: ReadOptions) -> None:
        self.name, self._options = name, options
        rest = _split(file, magic, name, options)
        self._all, self.fields = chain(self._detect(rest), rest), self._top
        if options.names:
            found = {field.name: field for field in self.fields}
            self.fields = pa.schema(found.get(key, (key, pa.null())) for key in options.names)

    def _select(self, table: pa.Table, columns: Mapping[str, Kind]) -> pa.Table:
        known = self.fields.names
        late = [key for key in table.column_names if key not in known]
        if late and not self._options.names:
            raise InputError(
                f"{self.name} has the key {listing(late)}, which its first records lack, and it "
                "can be read only once. Save it as a file, or list the keys to read: --names "
                f"{shell_word(as_list([*known, *late]))}"
            )
        return super()._select(table, columns)

    def _chunks(self) -> Iterator[_Chunk]:
        return self._all


def _split(file: Any, magic: bytes, name: str, options: ReadOptions) -> Iterator[_Chunk]:
    """Cut the content into chunks of whole lines."""
    pieces = as_utf8(decompress(file, magic, name), options, name)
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


def _has_nothing_new(text: bytes, fields: Collection[pa.Field]) -> bool:
    """Tell, far more quickly than by parsing, that every key in some records has a known type."""
    keys = [json.dumps(f.name) for f in fields if not pa.types.is_null(f.type)]
    empty = [json.dumps(f.name) for f in fields if pa.types.is_null(f.type)]
    known = [rf"{re.escape(key)}\s*:" for key in keys]
    known += [rf"{re.escape(key)}\s*:\s*null" for key in empty]
    pattern = "|".join([r'[^"]', r'"(?:[^"\\]|\\.)*"\s*[,}\]]', *known])
    with suppress(pa.ArrowInvalid):
        return pc.match_substring_regex(pa.scalar(text), f"^(?:{pattern})*$").as_py()
    return False


def _with_times(field: pa.Field, column: pa.ChunkedArray) -> pa.Field:
    """JSON has no type for times, so text that is all ISO dates counts as such."""
    times = iso_times(column) if pa.types.is_string(field.type) else None
    return field if times is None else field_of(field.name, times)


def _may_be_rounded(column: pa.ChunkedArray) -> bool:
    """Arrow makes floats of integers that are too long for it."""
    if not pa.types.is_floating(column.type):
        return False
    ends = pc.min_max(column)
    return any(abs(end.as_py() or 0) > LARGEST_EXACT for end in ends.values())
