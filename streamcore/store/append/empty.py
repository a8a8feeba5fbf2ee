"""Files that have no rows. They add nothing, but one that had rows has changed."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import pyarrow as pa

from streamcore.errors import InputError
from streamcore.filesystem import files
from streamcore.sources.blocks import Block
from streamcore.sources.opening import OpenedSource, is_path, open_each, open_location, open_source
from streamcore.sources.partitions import KeyTypes
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.reader import NoRowsError, Reader
from streamcore.sources.schema import Kind
from streamcore.store.format.rereading import open_to_append
from streamcore.store.format.snapshot import Snapshot


class EmptyReader(Reader):
    """Stands for a source with no rows, whose columns, if it has any, say nothing of the others."""

    rows = 0
    fields = pa.schema([])

    def __init__(self, name: str, location: str | None) -> None:
        self.name, self.location = name, location

    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Yield nothing."""
        return iter(())

    def stamp(self, start: int, stop: int | None) -> str:
        """Return a token that no rows ever had."""
        return "empty"


def open_file(
    location: str, options: ReadOptions, asked: str, keys: KeyTypes, head: Snapshot | None = None
) -> Reader:
    """Do as `open_location`, and return an `EmptyReader` if there are no rows.

    A file that a store's version `head` has is read as it was then.
    """
    try:
        opener = partial(open_location, location, asked=asked, types=keys)
        return _or_empty(
            open_to_append(head, location, options, opener) if head else opener(options)
        )
    except NoRowsError:
        return EmptyReader(files.display(location), location)


def open_any(data: Any, options: ReadOptions, head: Snapshot | None = None) -> OpenedSource:
    """Do as `open_source`, with an `EmptyReader` for each file that has no rows."""
    if is_path(data):
        location = files.resolve(data)
        readers = open_each(
            location, lambda one, keys: open_file(one, options, location, keys, head)
        )
        return OpenedSource(files.display(location), readers)
    try:
        opened = open_source(data, options)
    except NoRowsError:
        return OpenedSource("the stream", [EmptyReader("the stream", None)])
    return OpenedSource(opened.name, list(map(_or_empty, opened.readers)))


def with_rows(opened: OpenedSource) -> OpenedSource:
    """Leave out a source's empty files."""
    return OpenedSource(opened.name, [r for r in opened.readers if not isinstance(r, EmptyReader)])


def _or_empty(reader: Reader) -> Reader:
    is_empty = reader.rows == 0
    # A text file gives a column no type if it has seen no value in it.
    fields = () if reader.typed else reader.fields
    untyped = [field.name for field in fields if pa.types.is_null(field.type)]
    if reader.rows is None and reader.location and untyped:
        with suppress(InputError):
            blocks = reader.scan({untyped[0]: "text"}, 0, 1, 1)
            is_empty = not any(block.num_rows for block in blocks)
    return EmptyReader(reader.name, reader.location) if is_empty else reader
