"""One pass in stages, so that what the first rows show can steer the work on later ones.

Leaves that can be read apart come in a fixed scattered order, so that each stage spans a sorted or
drifting table. Others come in their own order, from one scan. Neither depends on the workers.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import islice

from streamcore.execution.graph import Graph
from streamcore.linalg.systematic import golden_ratio_order
from streamcore.sources.leaf import RawLeaf
from streamcore.sources.source import Source


class Stages:
    """The leaves of some sources that a graph has yet to read.

    `rows` is their number at the start, if that is known without reading them.
    """

    def __init__(self, sources: Sequence[Source], graph: Graph) -> None:
        counts = [source.rows for source in sources]
        self.rows = None if None in counts else sum(filter(None, counts))
        self.leaf_rows = sources[0].leaf_rows
        spans = [source.short_spans() for source in sources]
        self._is_scattered = None not in spans
        if self._is_scattered:
            leaves = [span for own in spans for span in own or ()]
            order = golden_ratio_order(len(leaves)).argsort()
            self._queue = deque(leaves[place] for place in order)
        elif graph.is_remote:
            self._queue = deque(map(graph.counted, sources))
        else:
            self._queue = deque(s if s.is_separable else _Scan.of(s) for s in sources)

    @property
    def has_ended(self) -> bool:
        """Whether every leaf has been taken. Those that were taken must have been read."""
        while self._queue and not self._queue[0].has_leaves():
            self._queue.popleft()
        return not self._queue

    def take(self, rows: int) -> list[Source]:
        """Return the next leaves: as many as have so many rows, or as are left."""
        taken = []
        while rows > 0 and not self.has_ended:
            head, tail = self._queue.popleft(), None
            if not self._is_scattered:
                head, tail = head.cut(-(-rows // self.leaf_rows))
            taken.append(head)
            rows -= rows if head.rows is None else head.rows
            self._queue.extendleft([tail] if tail else [])
        return sorted(taken, key=lambda leaf: leaf.first_leaf) if self._is_scattered else taken


class _Leaves:
    """A scan that can look one leaf ahead."""

    def __init__(self, source: Source) -> None:
        self._scan, self._ahead = iter(source), list[RawLeaf]()

    def __iter__(self) -> Iterator[RawLeaf]:
        return self

    def __next__(self) -> RawLeaf:
        return self._ahead.pop() if self._ahead else next(self._scan)

    def has_more(self) -> bool:
        self._ahead = list(islice(self, 1))
        return bool(self._ahead)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Scan(Source):
    """The next `count` leaves of a scan that is under way, or all. `left` are their rows."""

    scan: _Leaves
    left: int | None
    count: int | None = None

    @classmethod
    def of(cls, source: Source) -> "_Scan":
        own = {field.name: getattr(source, field.name) for field in fields(Source)}
        return cls(**own, scan=_Leaves(source), left=source.rows)

    @property
    def rows(self) -> int | None:
        return self.left

    @property
    def leaves(self) -> int | None:
        return self.count

    @property
    def is_single(self) -> bool:
        return self.count == 1

    def has_leaves(self) -> bool:
        return self.scan.has_more() if self.left is None else self.left > 0

    def cut(self, leaves: int) -> tuple[Source, Source | None]:
        if self.left is None:
            return self._with(None, leaves), self
        rows = min(leaves * self.leaf_rows, self.left)
        return self._with(rows, -(-rows // self.leaf_rows)), self._with(self.left - rows, None)

    def spans(self, remote: bool = False) -> Iterator[Source]:
        yield self

    def parallel_spans(self) -> None:
        return None

    def __iter__(self) -> Iterator[RawLeaf]:
        return islice(self.scan, self.count)

    def _with(self, left: int | None, count: int | None) -> "_Scan":
        return _Scan(
            self.parts, self.schema, self.leaf_rows, scan=self.scan, left=left, count=count
        )
