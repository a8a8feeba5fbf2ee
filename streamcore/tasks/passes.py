"""Read every row again, and fold what each leaf gives into one result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from streamcore.linalg.rows import Floats, Rows
from streamcore.sources.design import Design, Label
from streamcore.sources.leaf import Leaf, RawLeaf
from streamcore.sources.source import Source
from streamcore.tree.runtime import Runtime
from streamcore.tree.settings import Plan

T = TypeVar("T")

# A leaf's result may be as large as a band of rows, so few of them wait at once.
_WINDOW = 8


@dataclass(eq=False)
class Passes:
    """Full passes over the rows behind a coreset. `count` is the number made so far."""

    open_sources: Callable[[], list[Source]]
    plan: Plan
    runtime: Runtime
    count: int = 0

    def over_leaves(self, chunk: Callable[[Leaf], T], combine: Callable[[T, T], T]) -> T:
        """Apply `chunk` to each leaf that has usable rows, and `combine` the results in order.

        A cluster is sent `chunk`, so it must not hold anything large.
        """
        readers = [part.reader for source in self._sources for part in source.parts]
        executor = self.runtime.executor(self.plan, readers)
        self.count += 1
        rows = sum(source.rows or 0 for source in self._sources)
        advance = self.runtime.counter(f"pass {self.count}", rows)

        def arrived(outcome: tuple[int, list[T]]) -> list[T]:
            advance(outcome[0])
            return outcome[1]

        spans = (span for source in self._sources for span in source.spans(executor.remote))
        total: list[T] = []
        for window in executor.map_leaves(partial(_checked, chunk), spans, arrived, _WINDOW):
            while window:
                for result in window.pop(0):
                    total = [combine(total[0], result) if total else result]
        return total[0]

    def over_rows(
        self,
        labels: Sequence[Label],
        chunk: Callable[[Rows, Floats], T],
        combine: Callable[[T, T], T],
    ) -> T:
        """Do the same, giving `chunk` these encoded columns of a leaf, and its weights."""
        return self.over_leaves(partial(_encoded, labels, chunk), combine)

    @cached_property
    def _sources(self) -> list[Source]:
        return self.open_sources()


def _checked(chunk: Callable[[Leaf], T], raw: RawLeaf) -> tuple[int, list[T]]:
    leaf = raw.check()
    return leaf.block.num_rows, [chunk(leaf)] if len(leaf.values) else []


def _encoded(labels: Sequence[Label], chunk: Callable[[Rows, Floats], T], leaf: Leaf) -> T:
    weights = np.ones(len(leaf.values)) if leaf.weights is None else leaf.weights
    return chunk(Design(leaf.values, labels), weights)
