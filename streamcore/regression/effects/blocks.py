"""All the rows of a fit, sorted by their largest factor and cut into blocks.

The model matrix is ``[D, R]``. D has the dummies of that *first* factor, and R is a `CodedMatrix`
of the numbers and the other factors. Within a block the first factor's levels are runs of rows,
so products with D are sums over runs, and their repeats.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np
from scipy import sparse

from streamcore.linalg.coded import CodedMatrix
from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.threads import ordered_map
from streamcore.regression.effects.scratch import Arrays, Scratch

T = TypeVar("T")

# `screening` numbers the rows of a block in 19 bits.
_BLOCK_ROWS, _MOST_BLOCK_ROWS, _BLOCK_CELLS = 66_000, 250_000, 2_000_000
# The blocks that are sorted at once.
_RUN = 8
# Many runs of fewer rows than this are added up faster by a sparse product.
_SHORT_RUN, _SPARSE_LEVELS = 12, 200


@dataclass(frozen=True, eq=False)
class Rows:
    """n rows: (k, n) numbers, (m, n) codes, (t, n) targets, and (n,) weights.

    `groups` is (1, n) with each row's cluster, or (0, n).
    """

    numbers: Floats
    codes: np.ndarray
    targets: Floats
    weights: Floats
    groups: np.ndarray

    def arrays(self) -> Arrays:
        """Return the fields in order."""
        return self.numbers, self.codes, self.targets, self.weights, self.groups

    def take(self, index: Index) -> "Rows":
        """Return a copy of some rows."""
        return Rows(*(array.take(index, axis=-1) for array in self.arrays()))

    @classmethod
    def concatenate(cls, parts: Iterable["Rows"]) -> "Rows":
        """Put rows end to end."""
        fields = zip(*(part.arrays() for part in parts), strict=True)
        return cls(*(np.concatenate(same, axis=-1) for same in fields))


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive rows, which have `counts` of each of the first factor's levels from `low` on.

    That factor has `levels` in all. The codes of `rows` are those of the other factors.
    """

    number: int
    rows: Rows
    low: int
    counts: Index
    levels: int
    sizes: tuple[int, ...]

    @cached_property
    def rest(self) -> CodedMatrix:
        """The matrix R."""
        return CodedMatrix(self.rows.numbers, self.rows.codes, self.sizes)

    @property
    def span(self) -> slice:
        """Its levels of the first factor."""
        return slice(self.low, self.low + len(self.counts))

    @cached_property
    def starts(self) -> Index:
        """The first row of each of those levels."""
        return np.cumsum(self.counts) - self.counts

    @property
    def codes(self) -> Index:
        """Each row's level of the first factor."""
        return np.repeat(np.arange(self.low, self.span.stop), self.counts)

    def matvec(self, vectors: Floats) -> Floats:
        """Return ``X z``: (n,) for a (size,) vector, or (j, n) for (j, size) of them."""
        values = self.rest.matvec(vectors[..., self.levels :])
        values += np.repeat(vectors[..., self.span], self.counts, axis=-1)
        return values

    def rmatvec(self, vectors: Floats) -> "Sums":
        """Return its part of ``X' v``, for an (n,) vector or (j, n) of them."""
        return Sums(self.span, self.by_level(vectors), self.rest.rmatvec(vectors))

    def by_level(self, vectors: Floats) -> Floats:
        """Return ``D' v`` for its own levels."""
        if len(self.counts) < max(_SPARSE_LEVELS, len(self.rows.weights) / _SHORT_RUN):
            return np.add.reduceat(vectors, self.starts, axis=-1)
        if vectors.ndim == 1:
            return self._runs @ vectors
        return np.array([self._runs @ line for line in vectors]).reshape(-1, len(self.counts))

    @cached_property
    def _runs(self) -> sparse.csr_array:
        count = len(self.rows.weights)
        ends = np.append(self.starts, count).astype(np.int32)
        return sparse.csr_array((np.ones(count), np.arange(count, dtype=np.int32), ends))

    def take(self, wanted: np.ndarray) -> "Block":
        """Return the rows that are marked. Each level must keep one."""
        counts = np.add.reduceat(wanted, self.starts, dtype=np.intp)
        return replace(self, rows=self.rows.take(np.flatnonzero(wanted)), counts=counts)

    def tocsr(self) -> sparse.csr_array:
        """Return its rows of X."""
        count = self.rest.shape[0]
        first = sparse.csr_array(
            (np.ones(count), self.codes, np.arange(count + 1)), (count, self.levels)
        )
        return sparse.hstack([first, self.rest.tocsr()], "csr")


@dataclass(frozen=True, eq=False)
class Sums:
    """One block's part of ``X' v``: that of a `span` of the first factor, and that of R."""

    span: slice
    first: Floats
    rest: Floats

    def add_to(self, total: Floats) -> None:
        """Add them to those of other blocks."""
        total[..., self.span] += self.first
        total[..., total.shape[-1] - self.rest.shape[-1] :] += self.rest


class Blocks:
    """The blocks of all rows, held in a `Scratch`.

    Attributes
    ----------
    levels, numbers, sizes
        The levels of the first factor, the number of numbers, and the levels of the others.
    """

    def __init__(
        self, parts: Iterable[Rows], counts: Index, sizes: Sequence[int], scratch: Scratch
    ) -> None:
        """Sort rows by their first codes, of which all parts together have these `counts`.

        No count is zero. `sizes` are the levels of the other factors.
        """
        self._scratch, self.levels, self.sizes = scratch, len(counts), tuple(sizes)
        self.count, self.numbers, self._step = int(counts.sum()), 0, 0
        self._runs: list[tuple[int, Index]] = []
        self._keys: set[tuple[object, str, int]] = set()
        self._name = object()
        ends = np.cumsum(counts)
        for start, rows in self._sorted(parts, counts):
            stop = start + len(rows.weights)
            low, high = np.searchsorted(ends, [start, stop - 1], side="right")
            self._add(
                rows, int(low), np.diff(np.minimum(ends[low : high + 1], stop), prepend=start)
            )

    @property
    def size(self) -> int:
        """The number of columns of X."""
        return self.levels + self.numbers + sum(self.sizes)

    def sweep(self, function: Callable[[Block], T]) -> Iterator[T]:
        """Yield a function of each block, in order, whatever the threads."""

        def apply(number: int) -> T:
            rows = Rows(*self.get("rows", number))
            return function(Block(number, rows, *self._runs[number], self.levels, self.sizes))

        return ordered_map(apply, range(len(self._runs)))

    def rmatvec(self, vectors: Callable[[Block], Floats], height: int | None = None) -> Floats:
        """Return ``X' v``, given each block's (n,) part of v, or its (height, n) part."""
        total = np.zeros(self.size if height is None else (height, self.size))
        for sums in self.sweep(lambda block: block.rmatvec(vectors(block))):
            sums.add_to(total)
        return total

    def set_numbers(self, numbers: Callable[[Block], Floats]) -> None:
        """Give every block new (k, n) numbers."""

        def store(block: Block) -> int:
            rows = replace(block.rows, numbers=numbers(block))
            self.put("rows", block, rows.arrays())
            return len(rows.numbers)

        self.numbers = max(self.sweep(store))

    def put(self, name: str, block: Block | int, arrays: Arrays) -> None:
        """Keep some arrays beside a block."""
        self._keys.add(key := self._key(name, block))
        self._scratch.put(key, arrays)

    def get(self, name: str, block: Block | int) -> Arrays:
        """Return the arrays that were put beside a block."""
        return self._scratch.get(self._key(name, block))

    def keep(self, name: str, values: Callable[[Block], Floats]) -> Callable[[Block], Floats]:
        """Work out some values for every block, and return a function that looks them up."""
        list(self.sweep(lambda block: self.put(name, block, [values(block)])))
        return lambda block: self.get(name, block)[0]

    @contextmanager
    def subset(
        self, wanted: Callable[[Block], np.ndarray]
    ) -> Iterator[tuple["Blocks", list[tuple[int, slice]]]]:
        """Yield the marked rows as new blocks, and where in these each old block's rows are."""
        some, places, waiting = copy(self), list[tuple[int, slice]](), list[Block]()
        some._name, some._runs, some._keys, some.count, held = object(), [], set(), 0, 0
        try:
            for part in self.sweep(lambda block: block.take(wanted(block))):
                places.append((len(some._runs), slice(held, held := held + part.rest.shape[0])))
                waiting.append(part)
                if held >= self._step * 0.7 or len(places) == len(self._runs):
                    low, counts = waiting[0].low, np.zeros(part.span.stop - waiting[0].low, np.intp)
                    for one in waiting:
                        counts[one.low - low : one.span.stop - low] += one.counts
                    some._add(Rows.concatenate(one.rows for one in waiting), low, counts)
                    some.count, held, waiting = some.count + held, 0, []
            yield some, places
        finally:
            self._scratch.discard(some._keys)

    def _key(self, name: str, block: Block | int) -> tuple[object, str, int]:
        return self._name, name, block.number if isinstance(block, Block) else block

    def _add(self, rows: Rows, low: int, counts: Index) -> None:
        self.put("rows", len(self._runs), rows.arrays())
        self._runs.append((low, counts))

    def _sorted(self, parts: Iterable[Rows], counts: Index) -> Iterator[tuple[int, Rows]]:
        """Yield each block's start and rows, by a counting sort in runs that fit in memory.

        A level's rows are dealt out by a stride, so that each part of it is like the whole.
        """
        firsts, seen, strides = np.cumsum(counts) - counts, 0 * counts, _strides(counts)
        pieces: dict[int, list[int]] = {}
        for number, rows in enumerate(parts):
            self.numbers, self._step = len(rows.numbers), self._step or self._block_rows(rows)
            levels, order = _sort(rows.codes[0])
            starts = np.flatnonzero(np.diff(levels, prepend=-1))
            lengths, own = np.diff(starts, append=len(levels)), levels[starts]
            places = np.repeat(seen[own] - starts, lengths) + np.arange(len(levels))
            places = places * strides[levels] % counts[levels] + firsts[levels]
            seen[own] += lengths
            runs, by_run = _sort(places // (_RUN * self._step))
            rows, edges = replace(rows, codes=rows.codes[1:]), np.diff(runs, prepend=-1, append=-1)
            for low, high in pairwise(np.flatnonzero(edges)):
                run, index = int(runs[low]), by_run[low:high]
                piece = [places[index], *rows.take(order[index]).arrays()]
                self._scratch.put((run, number), piece)
                pieces.setdefault(run, []).append(number)
        for run in sorted(pieces):
            held = zip(*(self._scratch.pop((run, number)) for number in pieces[run]), strict=True)
            places, *arrays = (np.concatenate(same, axis=-1) for same in held)
            order, first = np.empty(len(places), np.intp), run * _RUN * self._step
            order[places - first] = np.arange(len(places))
            for start in range(0, len(order), self._step):
                yield first + start, Rows(*arrays).take(order[start : start + self._step])

    def _block_rows(self, rows: Rows) -> int:
        """Return equal lengths. A block outweighs its sums by level, as far as memory allows."""
        cells = len(rows.numbers) + len(rows.codes) + len(rows.targets)
        most = max(min(_MOST_BLOCK_ROWS, _BLOCK_CELLS // cells), 1000)
        return -(-self.count // -(-self.count // min(max(_BLOCK_ROWS, sum(self.sizes)), most)))


def _sort(keys: np.ndarray) -> tuple[Index, Index]:
    """Return keys under 2^31 in order, and their stable order. This is far faster than argsort."""
    both = np.sort(keys.astype(np.int64) << 32 | np.arange(len(keys)))
    return both >> 32, both & 0xFFFF_FFFF


def _strides(counts: Index) -> Index:
    """Return a number prime to each count: near its golden section, as far as 64 bits allow."""
    strides = (0.618 * np.minimum(counts, 2**62 // counts)).astype(np.intp) | 1
    while (shared := np.gcd(strides, counts) > 1).any():
        strides[shared] += 2
    return strides
