"""What every file format and in-memory table must provide."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

import pyarrow as pa

from streamcore.errors import unknown
from streamcore.sources import files
from streamcore.sources.blocks import Block
from streamcore.sources.schema import Kind


@dataclass(frozen=True)
class ReadOptions:
    """Answers to what a file leaves open. A store remembers them for each batch."""

    allow_absent_chunks: bool = False

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "ReadOptions":
        """Check the user's options. None stands for the default."""
        known = [field.name for field in fields(cls)]
        for name in given.keys() - known:
            raise unknown("option", name, known)
        return cls(**{name: value for name, value in given.items() if value is not None})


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
    typed
        False for text, whose `fields` are a guess and which is parsed as `scan` asks.
    positional
        True if its columns have no names of their own.
    entries
        For a sparse matrix, the mean number of entries in a row.
    portable
        True if, though it has no location, it is small and another process could scan it.
    repeatable
        False if it can be scanned only once.
    """

    name: str
    fields: pa.Schema
    location: str | None = None
    rows: int | None = None
    unit = 1
    typed = True
    positional = False
    entries: float | None = None
    portable = False
    repeatable = True

    @abstractmethod
    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Yield these columns of the rows from `start` to `stop`, best about `step` at a time."""

    def stamp(self, start: int, stop: int | None) -> str | None:
        """Return a cheap token that changes when these rows are written, if there is one."""
        return None

    def held_bytes(self) -> int:
        """Estimate the memory that a scan needs besides the blocks that it yields."""
        return 0


class FileReader(Reader):
    """A reader of a single file."""

    def __init__(self, location: str) -> None:
        self.name, self.location = files.display(location), location
        self.path = location
        self._stamp = files.stamp(location)

    def stamp(self, start: int, stop: int | None) -> str | None:
        """Return the file's size and time of change."""
        return files.stamp(self.path)

    def changed(self) -> bool:
        """Tell whether the file has been written since it was opened."""
        return files.stamp(self.path) != self._stamp


def clip(blocks: Iterable[Block], position: int, start: int, stop: int | None) -> Iterator[Block]:
    """Keep the rows from `start` to `stop` of blocks whose first row is row `position`."""
    for block in blocks:
        first, position = position, position + block.num_rows
        low, high = max(start, first), position if stop is None else min(stop, position)
        if low < high:
            yield block.slice(low - first, high - low)
        if stop is not None and position >= stop:
            return
