"""Run a function on every leaf, on Dask, in bounded windows. Nothing here knows mathematics."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import Any, Protocol, TypeVar

from streamcore.linalg.blas import single_threaded
from streamcore.sources.leaf import RawLeaf
from streamcore.sources.source import Source

T = TypeVar("T")
U = TypeVar("U")

_LEAVES_PER_WORKER = 16


class Executor(Protocol):
    """A place where tasks run. Results come back in order, so they never depend on it."""

    remote: bool
    #: How many merges this process may run at once.
    mergers: int

    def map_leaves(
        self,
        function: Callable[[RawLeaf], T],
        spans: Iterable[Source],
        arrived: Callable[[T], U],
        window: int | None = None,
    ) -> Iterator[list[U]]:
        """Yield the results a window at a time, each passed through `arrived` in this process.

        `window` limits how many results each worker may hold, for when they are large.
        """


class Threads:
    """Dask's threaded scheduler. NumPy, Arrow and the codecs release the GIL."""

    remote = False

    def __init__(self, workers: int, mergers: int = 1) -> None:
        self.workers, self.mergers = workers, mergers

    def map_leaves(
        self,
        function: Callable[[RawLeaf], T],
        spans: Iterable[Source],
        arrived: Callable[[T], U],
        window: int | None = None,
    ) -> Iterator[list[U]]:
        """Run windows of tasks, each of which takes the next leaf that is due."""
        spans = iter(spans)
        first = list(islice(spans, 2))
        if len(first) == 1 and first[0].is_single:
            # Starting threads would cost a small table more than its leaf does.
            with single_threaded():
                results = [arrived(function(raw)) for raw in first[0]]
            yield results
            return
        queue = _Queue(chain(first, spans))
        size = (window or _LEAVES_PER_WORKER) * self.workers
        task = partial(queue.work, lambda raw: arrived(function(raw)))
        try:
            while not queue.closed:
                with single_threaded():
                    outcomes = sorted(filter(None, self._run(task, size)), key=lambda o: o[0])
                for _, result in outcomes:
                    if isinstance(result, Exception):
                        raise result
                yield [result for _, result in outcomes]
        finally:
            queue.closed = True

    def _run(self, task: Callable[[], Any], count: int) -> Sequence[Any]:
        from concurrent.futures import ThreadPoolExecutor

        from dask.threaded import get

        graph = {("leaf", number): (task,) for number in range(count)}
        # A pool of our own, so that no task outlives a failure and writes to a closed store.
        with ThreadPoolExecutor(self.workers, "streamcore") as pool:
            return get(graph, list(graph), pool=pool)


class _Queue:
    """Hands out leaves in order. A single leaf is read by its taker, a longer span in turns."""

    def __init__(self, spans: Iterable[Source]) -> None:
        self.closed = False
        self._lock = threading.Lock()
        self._due = self._leaves(spans)
        self._taken = 0

    def work(self, function: Callable[[RawLeaf], Any]) -> tuple[int, Any] | None:
        """Return the next leaf's place and its result or error. The earliest error is reported."""
        place = 0
        try:
            with self._lock:
                place, self._taken = self._taken, self._taken + 1
                due = None if self.closed else next(self._due, None)
            if due is None:
                self.closed = True
                return None
            (raw,) = due
            return place, function(raw)
        except Exception as error:
            self.closed = True
            return place, error

    @staticmethod
    def _leaves(spans: Iterable[Source]) -> Iterator[Iterable[RawLeaf]]:
        for span in spans:
            if not span.is_single:
                yield from ([raw] for raw in span)
            elif span.rows:
                yield span
