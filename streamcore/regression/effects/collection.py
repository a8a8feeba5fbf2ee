"""Gather rows as a pass reads them, until their levels are all known and they can be sorted."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from streamcore.linalg.rows import Index
from streamcore.regression.effects.blocks import Blocks, Rows
from streamcore.regression.effects.scratch import Scratch

# The most cells that are sorted at once.
_PART_CELLS = 2_000_000


class Collection:
    """Rows in a scratch. `counts` has, for each factor, the rows of each code so far."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch, self._lock = scratch, threading.Lock()
        self._keys: list[tuple[str, int, int]] = []
        self.counts: list[Index] = []

    @property
    def held(self) -> float:
        """The most bytes of rows that are ever in memory."""
        return self._scratch.limit

    def add(self, number: int, rows: Rows) -> None:
        """Keep the rows of one leaf. Any thread may call this, in any order."""
        count = len(rows.weights)
        step = _PART_CELLS // (len(rows.numbers) + len(rows.codes) + len(rows.targets)) + 1
        own = list(map(np.bincount, rows.codes))
        for start in range(0, count, step):
            key = ("part", number, start)
            self._scratch.put(key, [a[..., start : start + step].copy() for a in rows.arrays()])
            with self._lock:
                self._keys.append(key)
        with self._lock:
            self.counts = list(map(_add, self.counts, own)) if self.counts else own

    def sort(
        self,
        order: Sequence[int],
        recodings: Sequence[Index],
        sizes: Sequence[int],
        groups: Index | None = None,
    ) -> Blocks:
        """Return the blocks of the factors in this `order`, with new codes and so many levels.

        Every new code of the first must have rows. `groups` gives the clusters new codes.
        """

        def parts() -> Iterator[Rows]:
            for key in sorted(self._keys):
                rows = Rows(*self._scratch.pop(key))
                codes = [new.take(rows.codes[j]) for j, new in zip(order, recodings, strict=True)]
                own = rows.groups if groups is None else groups.take(rows.groups).astype(np.int32)
                yield replace(rows, codes=np.array(codes, np.int32), groups=own)

        counts = self.counts[order[0]]
        first = np.bincount(recodings[0][np.flatnonzero(counts)], counts[counts > 0])
        return Blocks(parts(), first.astype(np.intp), sizes[1:], self._scratch)


def _add(first: Index, second: Index) -> Index:
    shorter, longer = sorted((first, second), key=len)
    return longer + np.pad(shorter, (0, len(longer) - len(shorter)))
