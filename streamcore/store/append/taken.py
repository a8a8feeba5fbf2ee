"""The rows that a store has taken from each file, by its path, its first row and its stamp."""

import os
from bisect import insort
from collections import defaultdict
from collections.abc import Iterable

from streamcore.filesystem.files import size_in_stamp
from streamcore.sources.reader import Reader
from streamcore.store.append.fingerprints import IngestedRange
from streamcore.store.format.records import Batch


class TakenRows:
    """An index of the origins of some batches."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self._ranges: dict[str, list[IngestedRange]] = {}
        self._by_head: dict[str, list[str]] = defaultdict(list)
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
            if batch.node and origin.stop and size_in_stamp(origin.stamp):
                self._by_stamp[_written(origin.stamp)].append(IngestedRange(batch, number))

    def __bool__(self) -> bool:
        return bool(self._ranges)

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


def _written(stamp: str | None) -> str:
    """Return a stamp without its time of change, which a rename sets."""
    return ":".join((stamp or "").split(":")[:2])
