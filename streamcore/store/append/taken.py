"""The rows that a store has taken from each file, and the files that a new one may repeat."""

import re
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterable

from streamcore.sources.reader import Reader
from streamcore.store.append.fingerprints import IngestedRange
from streamcore.store.format.records import Batch

# A new file is compared with this many files of its name, and on each side of its length.
_NEIGHBOURS = 2


class TakenRows:
    """An index of the origins of some batches."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self._ranges: dict[str, list[IngestedRange]] = {}
        self._by_head: dict[str, list[str]] = defaultdict(list)
        self._by_name: dict[str, list[str]] = defaultdict(list)
        self._by_rows: list[tuple[int, str]] = []
        self._by_bytes: list[tuple[int, str]] = []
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
                if size := _bytes(origin.stamp):
                    insort(self._by_bytes, (size, location))

    def __bool__(self) -> bool:
        return bool(self._ranges)

    def of(self, location: str | None) -> list[IngestedRange]:
        """Return what was taken from one file, in the order of its rows."""
        return self._ranges.get(location or "", [])

    def starting_with(self, heads: Iterable[str]) -> list[list[IngestedRange]]:
        """Return what was taken from each file whose first row has one of these checksums."""
        return [self.of(one) for head in sorted(heads) for one in self._by_head.get(head, ())]

    def resembling(self, reader: Reader) -> list[list[IngestedRange]]:
        """Return what was taken from the last files of its name, and the nearest in length."""
        found = self._by_name.get(_name(reader.location or ""), [])[-_NEIGHBOURS:]
        lengths, length = self._by_rows, reader.rows
        if length is None and self._by_bytes:
            lengths, length = self._by_bytes, _bytes(reader.stamp(0, None))
        place = bisect_left(lengths, (length or 0, ""))
        found += [one for _, one in lengths[max(0, place - _NEIGHBOURS) : place + _NEIGHBOURS]]
        return list(map(self.of, dict.fromkeys(found)))


def _name(location: str) -> str:
    return re.split(r"[/\\]", location)[-1]


def _bytes(stamp: str | None) -> int:
    """The stamp of a single file starts with its size."""
    size = re.match(r"(\d+):", stamp or "")
    return int(size[1]) if size else 0
