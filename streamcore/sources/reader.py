"""What every file format and in-memory table must provide."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pyarrow as pa

from streamcore.display import as_list, shell_word
from streamcore.errors import InputError
from streamcore.filesystem import files
from streamcore.sources import arrow
from streamcore.sources.blocks import Block, as_table, dense
from streamcore.sources.conversion import as_codes, as_text
from streamcore.sources.labelled import labels_of
from streamcore.sources.pandas_types import frequency_of
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.schema import (
    HOLDS,
    Kind,
    Schema,
    can_convert,
    kind_of,
    match_columns,
)
from streamcore.sources.times import time_type

_JUDGED_ROWS = 10_000


class NoRowsError(InputError):
    """A source is empty, or has names and no rows."""


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """What opens a reader again: its location or the object that it read, and any weights."""

    location: str | None = None
    data: Any = None
    options: ReadOptions
    weights: Any = None


class Reader(ABC):
    """One file, array or table. It holds no open file, so it can be sent to a worker.

    Attributes
    ----------
    name
        What messages call it.
    location
        Where it can be opened again, or None if it lives in this process.
    fields
        Its columns.
    rows
        Its length, or None if only reading it all can tell.
    unit
        How many rows must be decoded together to get at any one of them.
    streams_units
        True if it decodes a unit from the top only as far as it is asked, a block at a time.
    typed
        False for text, whose `fields` are a guess and which is parsed as `scan` asks.
    optional
        Columns, such as row labels, that are used only if they are asked for.
    spelled
        Columns that come from its path, and are read as the kind that is asked for.
    positional
        True if its columns have no names of their own.
    entries
        For a sparse matrix, the mean number of entries in a row.
    portable
        True if, though it has no location, it is small and another process could scan it.
    fills_gaps
        True if a unit that was never written is read as a fill value.
    reorders
        True if it is a folder whose rows change places when some of them are rewritten.
    repeatable
        False if it can be scanned only once.
    is_steady
        True if two reads need no checksums to agree: it is in memory, or any write shows in its
        `stamp`.
    """

    name: str
    fields: pa.Schema
    location: str | None = None
    rows: int | None = None
    unit = 1
    streams_units = False
    typed = True
    optional: frozenset[str] = frozenset()
    spelled: Collection[str] = ()
    positional = False
    entries: float | None = None
    portable = False
    fills_gaps = False
    reorders = False
    repeatable = True
    is_steady = False
    _options = ReadOptions()

    @abstractmethod
    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Yield these columns of the rows from `start` to `stop`, best about `step` at a time."""

    def match(self, schema: Schema, codes: Collection[str], where: str) -> dict[str, str]:
        """Return its name for each column of a table, and refuse those of another kind.

        `codes` are the table's text columns that may come as numbers, Booleans or times.
        """
        names = match_columns(schema, self.fields, where)
        types = dict(zip(self.fields.names, self.fields.types, strict=True))
        for name in (name for name in schema.declared.types if schema.read.get(name) == "number"):
            # The times of a model calendar are numbers.
            schema.declared.check_type(name, time_type(self.fields.field(names[name])), where)

        def describe(name: str, own: str, kind: Kind) -> str:
            holds = HOLDS.get(kind_of(types[own]) or "", types[own])
            word = shell_word(as_list([name]))
            cure = f" If both are codes, build or fit with --categorical {word}"
            return (
                f"Column {own!r} of {where} holds {holds}, where the store or the model has "
                f"{HOLDS[kind]}.{cure if kind == 'text' else ''}"
            )

        wrong = [
            describe(name, own, kind)
            for name, kind in (schema.read.items() if self.typed else ())
            if (own := names[name]) not in self.spelled
            if not can_convert(types[own], kind, name in codes)
            if not (is_counted(self.fields.field(own), kind) or self.is_empty(own))
        ]
        if wrong:
            raise InputError(" ".join(wrong[:8]))
        return names

    def is_empty(self, name: str) -> bool:
        """Tell whether a column has no value, in which case its type means nothing."""
        kind = kind_of(self.fields.field(name).type)
        if kind is None or not self.repeatable:
            return False
        blocks = self.scan({name: kind if self.typed else "text"}, 0, None, 1 << 16)
        return all(arrow.is_blank(as_table(dense(block))[0]) for block in blocks)

    def level_order(self, name: str) -> list[str]:
        """Return the levels of a column in the order that its type declares, if it has one."""
        kind = self.fields.field(name).type
        if labels := labels_of(self.fields.field(name)):
            return list(labels.values())
        if not (pa.types.is_dictionary(kind) and kind.ordered and self.repeatable):
            return []
        for block in self.scan({name: "text"}, 0, 1, 1):
            if pa.types.is_dictionary((column := as_table(block)[0]).type) and column.num_chunks:
                levels = pa.chunked_array([column.chunk(0).dictionary.drop_null()])
                return as_text(levels, name).to_pylist()
        return []

    def first_texts(self, name: str) -> Collection[str] | None:
        """Return the distinct texts at the top of a column, or None if it can be read only once."""
        if not self.repeatable:
            return None
        blocks = islice(self.scan({name: "text"}, 0, _JUDGED_ROWS, _JUDGED_ROWS), 1)
        columns = (as_codes(as_table(dense(block))[0], name) for block in blocks)
        return [text for column in columns for text in arrow.to_codes(column)[0]]

    @property
    def coded_fields(self) -> list[pa.Field]:
        """The columns whose stored values may stand for others, as `decoders` says."""
        return [one for one in self.fields if one.metadata or pa.types.is_temporal(one.type)]

    @property
    def folder_keys(self) -> Collection[str]:
        """The columns that come from the names of folders."""
        return ()

    def extremes(self, names: Collection[str]) -> Iterable[tuple[range, dict[str, pa.Array]]]:
        """Give runs of rows and, for those of some columns that it can, their values there.

        One value is that of every row. Two are the least and the greatest, and rows may have gaps.
        """
        return ()

    def stamp(self, start: int, stop: int | None) -> str | None:
        """Return a cheap token that changes when these rows are written, if there is one."""
        return None

    def has_changed(self) -> bool:
        """Tell whether it is a file that has been written since it was opened."""
        return False

    def is_untouched(self, start: int, stop: int, stamp: str | None) -> bool:
        """Tell whether some rows are surely as it has read them before, when they had a stamp."""
        return self.is_steady and self.stamp(start, stop) == stamp and not self.has_changed()

    def held_bytes(self) -> int:
        """Estimate the memory that a scan needs besides the blocks that it yields."""
        return 0

    def file_to_probe(self) -> str | None:
        """Return a file that every worker must see, or else a cluster leaves this to the client."""
        return self.location if self.rows is None else None

    def recipe(self) -> Recipe | None:
        """Return what another process needs to open it again, or None if none could."""
        if self.location:
            return Recipe(location=self.location, options=self._options)
        data = self._data()
        return None if data is None else Recipe(data=data, options=self._options)

    def _data(self) -> Any:
        """The object in memory that it reads, if that can be read again."""
        return None


class FileReader(Reader):
    """A reader of a single file."""

    is_steady = True

    def __init__(self, location: str) -> None:
        self.name, self.location = files.display(location), location
        self.path = location
        self._stamp = files.stamp(location)

    def stamp(self, start: int, stop: int | None) -> str | None:
        """Return the file's size and time of change."""
        return files.stamp(self.path)

    def has_changed(self) -> bool:
        """Tell whether the file has been written since it was opened."""
        return files.stamp(self.path) != self._stamp

    def is_untouched(self, start: int, stop: int, stamp: str | None) -> bool:
        """Go by the stamp that it had when it was opened, so that a store's moved file passes."""
        return not self.has_changed()

    def _data(self) -> None:
        return None


def is_counted(field: pa.Field, kind: Kind) -> bool:
    """Tell whether periods are read as numbers, as in a store or a model of release 0.2.0."""
    return kind == "number" and frequency_of(field) is not None


def common_fields(readers: Sequence[Reader]) -> pa.Schema:
    """Return the first reader's columns. One that is empty there takes its type from another."""
    first = readers[0]
    others = [reader for reader in readers if not reader.fields.equals(first.fields)]
    if not others:
        return first.fields
    found: dict[str, list[tuple[Reader, pa.Field]]] = defaultdict(list)
    for reader in (first, *others):
        for field in reader.fields:
            if not pa.types.is_null(field.type):
                found[field.name].append((reader, field))

    def settle(field: pa.Field) -> pa.Field:
        typed = found[field.name] or [(first, field)]
        if len({kind_of(own.type) for _, own in typed}) == 1:
            return typed[0][1]
        return next((own for reader, own in typed if not reader.is_empty(own.name)), field)

    return pa.schema(map(settle, first.fields))


def clip(blocks: Iterable[Block], position: int, start: int, stop: int | None) -> Iterator[Block]:
    """Keep the rows from `start` to `stop` of blocks whose first row is row `position`."""
    for block in blocks:
        first, position = position, position + block.num_rows
        low, high = max(start, first), position if stop is None else min(stop, position)
        if low < high:
            yield block.slice(low - first, high - low)
        if stop is not None and position >= stop:
            return
