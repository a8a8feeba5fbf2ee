"""The rows that a store has taken from each file, and the files that a new one may repeat."""

import os
import re
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterable

from streamcore.filesystem.files import size_in_stamp
from streamcore.sources.reader import Reader
from streamcore.store.append.fingerprints import IngestedRange
from streamcore.store.format.records import Batch

# A new file is compared with this many files of its name, and on each side of its length.
_NEIGHBOURS = 2
_LARGE = 1.5


class TakenRows:
    """An index of the origins of some batches."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self._ranges: dict[str, list[IngestedRange]] = {}
        self._by_head: dict[str, list[str]] = defaultdict(list)
        self._by_name: dict[str, list[str]] = defaultdict(list)
        self._by_rows: list[tuple[int, str]] = []
        self._by_bytes: list[tuple[int, str]] = []
        self._by_stamp: dict[str, list[IngestedRange]] = defaultdict(list)
        for batch in batches:
            self.add(batch)

    def add(self, batch: Batch) -> None:
        """Take note of a batch."""
        for number, origin in enumerate(batch.origins):
            if not (location := origin.location):
                continue
            taken = self._ranges.setdefault(location, [])
            insort(taken, IngestedRange(batch, number), key=lambda one: one.origin.start)
            if origin.start == 0 and origin.head:
                self._by_head[origin.head].append(location)
            if batch.node and origin.stop:
                self._by_name[_name(location)].append(location)
                insort(self._by_rows, (origin.stop, location))
                if size := size_in_stamp(origin.stamp):
                    insort(self._by_bytes, (size, location))
                    self._by_stamp[_written(origin.stamp)].append(IngestedRange(batch, number))

    def __bool__(self) -> bool:
        return bool(self._ranges)

    def live(self) -> list[str]:
        """Return the files none of whose rows were dropped."""
        return [place for place, taken in self._ranges.items() if all(t.batch.node for t in taken)]

    def is_large(self, reader: Reader) -> bool:
        """Tell whether a file is so much longer than the usual one that it may hold several."""
        lengths, length = self._lengths(reader)
        return bool(lengths) and length > _LARGE * lengths[len(lengths) // 2][0]

    def inside(self, folder: str) -> list[IngestedRange]:
        """Return what was taken from all the files under a folder."""
        inner = (
            place for place in self._ranges if place.startswith((f"{folder}/", folder + os.sep))
        )
        return [one for place in inner for one in self.of(place)]

    def with_stamp(self, reader: Reader) -> list[IngestedRange]:
        """Return the live rows of the files of the same size, and time of writing or tag."""
        return self._by_stamp.get(_written(reader.stamp(0, None)), [])

    def of(self, location: str | None) -> list[IngestedRange]:
        """Return what was taken from one file, in the order of its rows."""
        return self._ranges.get(location or "", [])

    def starting_with(self, heads: Iterable[str]) -> list[list[IngestedRange]]:
        """Return what was taken from each file whose first row has one of these checksums."""
        return [self.of(one) for head in sorted(heads) for one in self._by_head.get(head, ())]

    def resembling(self, reader: Reader) -> list[list[IngestedRange]]:
        """Return what was taken from the last files of its name, and the nearest in length."""
        found = self._by_name.get(_name(reader.location or ""), [])[-_NEIGHBOURS:]
        lengths, length = self._lengths(reader)
        place = bisect_left(lengths, (length, ""))
        found += [one for _, one in lengths[max(0, place - _NEIGHBOURS) : place + _NEIGHBOURS]]
        return list(map(self.of, dict.fromkeys(found)))

    def _lengths(self, reader: Reader) -> tuple[list[tuple[int, str]], int]:
        """Return the sorted lengths of the live files and that of this one, in rows or bytes."""
        if reader.rows is None and self._by_bytes:
            return self._by_bytes, size_in_stamp(reader.stamp(0, None))
        return self._by_rows, reader.rows or 0


def _name(location: str) -> str:
    return re.split(r"[/\\]", location)[-1]


def _written(stamp: str | None) -> str:
    """Return a stamp without its time of change, which a rename sets."""
    return ":".join((stamp or "").split(":")[:2])
