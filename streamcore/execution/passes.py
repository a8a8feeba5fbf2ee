"""The pass: read every row again, and chunk, combine and finalise an aggregation.

States are combined from left to right, in the order of the leaves. How that fold is cut into
tasks does not change a bit of the result.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial, reduce
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np

from streamcore.design.row_map import RowMap
from streamcore.errors import StreamcoreWarning
from streamcore.execution.graph import PASS, Advance, Graph, Key
from streamcore.execution.memory import Estimate, cores
from streamcore.execution.runtime import RowCounter, Runtime
from streamcore.execution.stages import Stages
from streamcore.linalg.aggregation import Aggregation, LeafRows, Listing
from streamcore.sources.leaf import Leaf, RawLeaf
from streamcore.sources.reader import Reader
from streamcore.sources.source import Source

T = TypeVar("T")

# The folds form a chain. Each takes enough tasks' results to keep up with all the threads.
_FOLDED_PER_THREAD = 2
# glibc adapts to no block of over 32 MiB.
_KEPT_BYTES = 31 << 20


@dataclass(eq=False)
class Passes:
    """Full passes over some sources.

    `count` is the number made so far, and `rows_read` the rows that they and any summary decoded.
    """

    open_sources: Callable[[], list[Source]]
    estimate: Callable[[list[Reader]], Estimate]
    runtime: Runtime
    count: int = 0
    rows_read: int = 0
    #: The other columns of each pass that has compared all rows with their expected checksums.
    _confirmed: list[set[str]] = field(default_factory=list, init=False)

    def aggregate(self, row_map: RowMap, aggregation: Aggregation[LeafRows[Any], Any, T]) -> T:
        """Make one pass. Only the state of all rows comes back to this process."""
        with self._pass(self.runtime, row_map, row_map.carried) as (_, sources, run):
            return run(sources, _OnRows(row_map, aggregation))

    def aggregate_leaves(self, row_map: RowMap, aggregation: Aggregation[Leaf, Any, T]) -> T | None:
        """Make one pass for an aggregation of the checked leaves that have rows, if any has."""
        with self._pass(self.runtime, row_map, row_map.carried) as (_, sources, run):
            return run(sources, _OnRows(_same, aggregation))

    @contextmanager
    def in_stages(self, row_map: RowMap) -> Iterator[tuple[Stages, Callable[..., Any]]]:
        """Begin a pass. Yield its stages, and a function that aggregates so many more rows.

        Its aggregation takes every checked leaf, even one with no usable row.
        """
        with self._pass(self.runtime, row_map, row_map.carried) as (graph, sources, run):
            stages = Stages(sources, graph)
            yield stages, lambda aggregation, rows: run(stages.take(rows), aggregation)

    def expect(self, open_sources: Callable[[], list[Source]]) -> None:
        """Read these from now on: the same rows, with what the first pass saw of them."""
        self.open_sources, self._confirmed = open_sources, []
        self.__dict__.pop("sources", None)

    @property
    def rows(self) -> int | None:
        """The rows of the sources, if that is known without reading them."""
        rows = [source.rows for source in self.sources]
        return None if None in rows else sum(filter(None, rows))

    @property
    def readers(self) -> list[Reader]:
        """The reader of every part."""
        return [part.reader for source in self.sources for part in source.parts]

    def visit(
        self, row_map: RowMap, carried: Sequence[str], function: Callable[[Leaf], T]
    ) -> list[T]:
        """Make one pass in this process, and return a function of each leaf that has rows."""
        if self.runtime.scheduler:
            message = "This fit sorts its rows here, so they are read here, not on the cluster."
            warnings.warn(message, StreamcoreWarning, stacklevel=2)
        workers = 1 if self.runtime.memory else self.runtime.workers or cores()
        local = replace(self.runtime, scheduler=None, workers=workers)
        with self._pass(local, row_map, carried) as (_, sources, run):
            return run(sources, _OnRows(function, Listing()))

    @contextmanager
    def _pass(
        self, runtime: Runtime, row_map: RowMap, carried: Sequence[str]
    ) -> Iterator[tuple[Graph, list[Source], Callable[..., Any]]]:
        """Yield a graph, the sources, and a function that aggregates some of their leaves."""
        with runtime.graph(self.readers, self.estimate(self.readers)) as graph:
            if not graph.is_remote and runtime is self.runtime:
                # The reason for not using a cluster is found and given once.
                self.runtime = replace(runtime, scheduler=None, workers=graph.threads)
            if not runtime.memory:
                _keep_freed_vectors()
            self.count += 1
            total = self.rows
            counter = RowCounter(runtime.progress, f"pass {self.count}", total)
            sources = list(map(row_map.prepare, self._renumber(carried)))
            others = {name for source in sources for name in source.schema.others}
            if any(others <= earlier for earlier in self._confirmed):
                sources = [replace(source, is_confirmed=True) for source in sources]
            yield graph, sources, partial(_run, graph, counter.advance)
            if counter.done == total:
                self._confirmed.append(others)
            unread = sum(source.unread_rows for source in sources)
            self.rows_read += counter.done + graph.extra_rows - unread

    @cached_property
    def sources(self) -> list[Source]:
        """The sources, which are opened once."""
        return self.open_sources()

    def _renumber(self, carried: Sequence[str]) -> Iterator[Source]:
        """Number the leaves through all batches, so that each draws its own random numbers."""
        first = 0
        for source in self.sources:
            yield replace(source.carrying(carried), first_leaf=first, is_summed=False)
            first += source.leaves or 0


@dataclass(frozen=True, eq=False)
class _OnRows(Aggregation[Leaf, Any, Any]):
    """An aggregation of what a map makes of each leaf. One with no usable row has no state."""

    row_map: Callable[[Leaf], Any]
    inner: Aggregation[Any, Any, Any]

    def chunk(self, leaf: Leaf) -> Any:
        return self.inner.chunk(self.row_map(leaf)) if len(leaf.values) else None

    def combine(self, first: Any, second: Any) -> Any:
        if first is None or second is None:
            return second if first is None else first
        return self.inner.combine(first, second)

    def finalise(self, state: Any) -> Any:
        return self.inner.finalise(state)


@cache
def _keep_freed_vectors() -> None:
    """Free one large block that was never touched, as any program that uses NumPy may do.

    glibc then keeps twice as much freed memory for reuse. Otherwise it hands back each leaf's
    vectors, and to fault them in again takes longer than to compute them.
    """
    np.empty(_KEPT_BYTES, np.uint8)


def _same(leaf: Leaf) -> Leaf:
    return leaf


def _run(
    graph: Graph, advance: Advance, sources: list[Source], aggregation: Aggregation[Leaf, Any, T]
) -> T | None:
    """Aggregate the leaves of some sources, if they have any."""
    fold = partial(_fold, aggregation)
    chunk = partial(_chunk, aggregation, sources[0].first_leaf if sources else 0)
    keys = chain.from_iterable(graph.read(PASS, chunk, source, advance) for source in sources)
    total: list[Key] = []
    while some := list(islice(keys, _FOLDED_PER_THREAD * graph.threads)):
        total = [graph.add(PASS, fold, *total, *some)]
    states = graph.result(total[0]) if total else []
    return aggregation.finalise(states.pop()) if states else None


def _chunk(
    aggregation: Aggregation[Leaf, Any, Any], first: int, leaves: Iterable[RawLeaf]
) -> list[Any]:
    """Return the state of each leaf. Those from the `first` of all on are folded."""
    states: list[Any] = []
    from_the_start = False
    for raw in leaves:
        from_the_start |= raw.number == first
        states.append(aggregation.chunk(raw.check()))
        del raw
        if from_the_start:
            states = _fold(aggregation, states)
    return states


def _fold(aggregation: Aggregation[Any, Any, Any], *runs: list[Any]) -> list[Any]:
    """Combine consecutive states into a list of one, or of none if there are none."""
    states = list(chain(*runs))
    return states and [reduce(aggregation.combine, states)]
