"""Compare rows one by one, to find the copies that checksums of whole pieces miss.

A leaf's node holds original rows with their numbers. So it is a sample of the file that it came
from, and serves when that file has gone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from streamcore.linalg.rows import Index
from streamcore.sources.source import Part
from streamcore.sources.values import Values
from streamcore.store.backends.base import Backend
from streamcore.store.format.records import Detail
from streamcore.store.format.snapshot import load_node
from streamcore.tree.forest import Stored
from streamcore.tree.settings import Plan

Hashes = NDArray[np.uint64]

# The share of a sample that a near copy holds. Readings that are zero all night stay under it.
_MOST = 0.8
# So many different rows do not agree by chance.
_MANY = 8


@dataclass(frozen=True, eq=False)
class Sample:
    """The hashes of some rows of a file, and their ascending positions in it."""

    positions: Index
    hashes: Hashes

    @classmethod
    def of(cls, samples: Sequence["Sample"]) -> "Sample":
        """Join the samples of consecutive ranges."""
        return cls(
            np.concatenate([np.empty(0, np.int64), *(one.positions for one in samples)]),
            np.concatenate([np.empty(0, np.uint64), *(one.hashes for one in samples)]),
        )

    def __len__(self) -> int:
        return len(self.positions)

    def span(self, count: int | None = None) -> int:
        """Return how many of the file's rows hold the first `count` of these, or all."""
        return int(self.positions[:count][-1]) + 1 if len(self) else 0

    def is_mostly_in(self, rows: Hashes) -> bool:
        """Tell whether a file that starts with these rows repeats most of what it overlaps.

        The rows may be in their places, or all shifted alike, or if none recurs, in any order.
        """
        hashes, same = self._compare(rows)
        agreed, missed = len(np.unique(hashes[same])), int(np.count_nonzero(~same))
        if agreed >= 2 and (missed <= 1 or agreed >= _MOST * (agreed + missed)):
            return True
        if self.starts_like(rows, 0.5):
            return True
        values, places, counts = np.unique(rows, return_index=True, return_counts=True)
        _, ours, theirs = np.intersect1d(self.hashes, values[counts == 1], return_indices=True)
        if len(ours) < _MANY:
            return False
        if len(values) >= 0.99 * len(rows) and len(hashes) >= _MANY:
            found = np.isin(hashes, values)
            if found.mean() >= _MOST:
                return True
        shifts, votes = np.unique(
            self.positions[ours] - places[counts == 1][theirs], return_counts=True
        )
        _, same = self._compare(rows, int(shifts[votes.argmax()]))
        return bool(votes.max() >= _MANY and same.mean() >= _MOST)

    def starts_like(self, rows: Hashes, share: float = 0) -> bool:
        """Tell whether many different rows agree from the top, over some share of the overlap."""
        hashes, same = self._compare(rows)
        run = len(same) if same.all() else int(same.argmin())
        return run >= share * len(same) and is_varied(hashes[:run])

    def _compare(self, rows: Hashes, shift: int = 0) -> tuple[Hashes, NDArray[np.bool_]]:
        """Return the hashes that some rows overlap, and which of them agree."""
        places = self.positions - shift
        inside = (places >= 0) & (places < len(rows))
        return self.hashes[inside], self.hashes[inside] == rows[places[inside]]


def leaf_samples(backend: Backend, plan: Plan, detail: Detail, part: int) -> Iterator[Sample]:
    """Yield, a leaf at a time, the rows of one origin that the leaves' nodes have kept."""
    for number, leaf in enumerate(detail.leaves):
        first = number * plan.leaf_rows
        for piece in leaf.pieces:
            size = piece.stop - piece.start
            if piece.part == part:
                node = load_node(backend, Stored(leaf.node))
                inside = np.flatnonzero((node.index >= first) & (node.index < first + size))
                inside = inside[np.argsort(node.index[inside])]
                hashes = _hashes(Values.of(node.table, plan.schema.kinds).take(inside), plan)
                yield Sample(node.index[inside] - first + piece.start, hashes)
            first += size


def first_rows(part: Part, plan: Plan, count: int) -> Hashes:
    """Return the hashes of up to `count` rows from the start of a part."""
    stop = part.start + count if part.stop is None else min(part.start + count, part.stop)
    blocks = _scan(replace(part, stop=stop), plan, count)
    return np.concatenate([np.empty(0, np.uint64), *blocks])


def is_varied(rows: Hashes) -> bool:
    """Tell whether there are too many different rows for another file to have them by chance."""
    return len(np.unique(rows)) >= _MANY


def mostly_among(samples: Sequence[Hashes], part: Part, plan: Plan) -> list[bool]:
    """Tell for each set of rows whether a part has most of them, anywhere, and each just once.

    A large table of a few codes has every row of a small one by chance, but many times over.
    """
    wanted = np.unique(np.concatenate([np.empty(0, np.uint64), *samples]))
    counts = np.zeros(len(wanted), np.int64)
    for rows in _scan(part, plan) if len(wanted) else ():
        places = np.minimum(np.searchsorted(wanted, rows), len(wanted) - 1)
        counts += np.bincount(places[wanted[places] == rows], minlength=len(wanted))
    return [
        is_varied(one) and (counts[np.searchsorted(wanted, one)] == 1).mean() >= _MOST
        for one in samples
    ]


@dataclass(frozen=True)
class Comparison:
    """How many first rows two parts share, whether those vary, and whether each ends there."""

    shared: int
    is_varied: bool
    first_ends: bool
    second_ends: bool


def compare(first: Part, second: Part, plan: Plan) -> Comparison:
    """Read two parts side by side, until they differ or one ends."""
    scans, none = (_scan(first, plan), _scan(second, plan)), np.empty(0, np.uint64)
    held, shared, seen = [none, none], 0, set[int]()
    while True:
        held = [rows if len(rows) else next(s, none) for rows, s in zip(held, scans, strict=True)]
        size = min(map(len, held))
        unlike = np.flatnonzero(held[0][:size] != held[1][:size])
        same = int(unlike[0]) if len(unlike) else size
        shared += same
        if same and len(seen) < 2:
            seen |= {int(held[0][:same].min()), int(held[0][:same].max())}
        if not size or len(unlike):
            return Comparison(shared, len(seen) > 1, not len(held[0]), not len(held[1]))
        held = [rows[size:] for rows in held]


def _scan(part: Part, plan: Plan, step: int | None = None) -> Iterator[Hashes]:
    for block in part.blocks(plan.schema, min(step or plan.leaf_rows, plan.leaf_rows)):
        if block.num_rows:
            yield _hashes(Values.of(block, plan.schema.read), plan)


def _hashes(values: Values, plan: Plan) -> Hashes:
    """Hash each row, without its weight, as the sum of a hash of each cell and its column."""
    width = len(plan.schema.kinds) - len(plan.schema.texts)
    numbers = values.numbers[:, :width]
    if values.is_sparse:
        cells = _mix(numbers.data.astype(np.float64).view(np.uint64), numbers.indices)
        sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(cells, dtype=np.uint64)])
        total = np.diff(sums[numbers.indptr])
    else:
        total = np.zeros(len(values), np.uint64)
        for column in range(width):
            total += _mix((numbers[:, column] + 0.0).view(np.uint64), np.array([column]))
    texts = values.by_value(plan.schema.aliases).texts
    for column, name in enumerate(plan.schema.texts, width):
        total += _mix(texts[name].hashes(), np.array([column]))
    return total


def _mix(bits: Hashes, columns: NDArray[np.integer]) -> Hashes:
    """Scramble cells by a multiplier for each column. Zero stays zero, as in a sparse row."""
    odd = (2 * columns.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (bits ^ (bits >> np.uint64(32))) * odd
    return (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
