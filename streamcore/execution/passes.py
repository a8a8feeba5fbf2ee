"""The pass: read every row again, and chunk, combine and finalise an aggregation.

States are combined from left to right, in the order of the leaves. How that fold is cut into
tasks does not change a bit of the result.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import chain, islice
from typing import Any, TypeVar

from streamcore.design.row_map import RowMap
from streamcore.errors import StreamcoreWarning
from streamcore.execution.graph import PASS, Key
from streamcore.execution.memory import Estimate, cores
from streamcore.execution.runtime import RowCounter, Runtime
from streamcore.linalg.aggregation import Aggregation, LeafRows
from streamcore.sources.leaf import Leaf, RawLeaf
from streamcore.sources.reader import Reader
from streamcore.sources.source import Source

T = TypeVar("T")

# The folds form a chain. Each takes enough tasks' results to keep up with all the threads.
_FOLDED_PER_THREAD = 2


@dataclass(eq=False)
class Passes:
    """Full passes over some sources. `count` is the number made so far."""

    open_sources: Callable[[], list[Source]]
    estimate: Callable[[list[Reader]], Estimate]
    runtime: Runtime
    count: int = 0

    def aggregate(self, row_map: RowMap, aggregation: Aggregation[LeafRows[Any], Any, T]) -> T:
        """Make one pass. Only the state of all rows comes back to this process."""
        return self._run(self.runtime, row_map.carried, row_map, aggregation)

    def visit(self, carried: Sequence[str], function: Callable[[Leaf], T]) -> list[T]:
        """Make one pass in this process, and return a function of each leaf that has rows."""
        if self.runtime.scheduler:
            message = "This fit sorts its rows here, so they are read here, not on the cluster."
            warnings.warn(message, StreamcoreWarning, stacklevel=2)
        workers = 1 if self.runtime.memory else self.runtime.workers or cores()
        local = replace(self.runtime, scheduler=None, workers=workers)
        return self._run(local, carried, function, _Listing())

    def _run(
        self,
        runtime: Runtime,
        carried: Sequence[str],
        row_map: Callable[[Leaf], Any],
        aggregation: Aggregation[Any, Any, T],
    ) -> T:
        chunk, fold = partial(_chunk, row_map, aggregation), partial(_fold, aggregation)
        with runtime.graph(self._readers, self.estimate(self._readers)) as graph:
            if not graph.is_remote and runtime is self.runtime:
                # The reason for not using a cluster is found and given once.
                self.runtime = replace(runtime, scheduler=None, workers=graph.threads)
            self.count += 1
            rows = sum(source.rows or 0 for source in self._sources)
            advance = RowCounter(runtime.progress, f"pass {self.count}", rows).advance
            keys = chain.from_iterable(
                graph.read(PASS, chunk, s, advance) for s in self._renumber_sources(carried)
            )
            total: list[Key] = []
            while some := list(islice(keys, _FOLDED_PER_THREAD * graph.threads)):
                total = [graph.add(PASS, fold, *total, *some)]
            (state,) = graph.result(total[0])
        return aggregation.finalise(state)

    @property
    def _readers(self) -> list[Reader]:
        return [part.reader for source in self._sources for part in source.parts]

    @cached_property
    def _sources(self) -> list[Source]:
        return self.open_sources()

    def _renumber_sources(self, carried: Sequence[str]) -> Iterator[Source]:
        """Number the leaves through all batches, so that each draws its own random numbers."""
        first = 0
        for source in self._sources:
            yield replace(source.carrying(carried), first_leaf=first)
            first += source.leaves or 0


class _Listing(Aggregation[T, list[T], list[T]]):
    def chunk(self, rows: T) -> list[T]:
        return [rows]

    def combine(self, first: list[T], second: list[T]) -> list[T]:
        return first + second


def _chunk(
    row_map: Callable[[Leaf], Any],
    aggregation: Aggregation[Any, Any, Any],
    leaves: Iterable[RawLeaf],
) -> list[Any]:
    """Return the state of each leaf that has usable rows. Those from leaf 0 on are folded."""
    states: list[Any] = []
    from_the_start = False
    for raw in leaves:
        from_the_start |= raw.number == 0
        if len((leaf := raw.check()).values):
            states.append(aggregation.chunk(row_map(leaf)))
        if from_the_start:
            states = _fold(aggregation, states)
    return states


def _fold(aggregation: Aggregation[Any, Any, Any], *runs: list[Any]) -> list[Any]:
    """Combine consecutive states into a list of one, or of none if there are none."""
    states = list(chain(*runs))
    return states and [reduce(aggregation.combine, states)]
