"""Run a graph on Dask's threaded scheduler. NumPy, Arrow and the codecs release the GIL."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

from streamcore.execution.graph import MERGE, PASS, Advance, Graph, Key, LeafFunction
from streamcore.linalg.blas import single_threaded
from streamcore.linalg.threads import thread_budget
from streamcore.memory import Allowance
from streamcore.sources.leaf import RawLeaf
from streamcore.sources.source import Source

# At the end of a window threads wait for its last leaf, which costs about 3% at this length.
_LEAVES_PER_THREAD = 16
# A pass over so many leaves takes less than the tenth of a second that Dask takes to import.
_SHORT_PASS = 8


@dataclass(frozen=True, eq=False)
class _Task:
    key: Key
    function: Callable[..., Any]
    dependencies: tuple[Key, ...]


class _Result:
    """A task's value. Taking it frees it, though the graph of a window still holds this box."""

    def __init__(self, value: Any) -> None:
        self._value = [value]

    def take(self) -> Any:
        return self._value.pop()


class ThreadGraph(Graph):
    """Tasks wait until a window of leaves is full, and then run as one Dask graph.

    At most `merges` merges run at once, each on up to `merge_threads` threads of its own.
    """

    def __init__(
        self,
        threads: int,
        *,
        merges: int = 1,
        merge_threads: int = 1,
        allowance: Allowance | None = None,
    ) -> None:
        super().__init__()
        self._allowance = allowance or Allowance(None)
        self._threads, self._merge_threads = threads, merge_threads
        self._merging = threading.Semaphore(merges)
        self._waiting: list[_Task] = []
        self._results: dict[Key, _Result] = {}
        self._errors: dict[int, Exception] = {}
        self._closed = False
        # A pool of our own, so that no task outlives a failure and writes to a closed store.
        self._pool = ThreadPoolExecutor(threads, "streamcore")

    @property
    def threads(self) -> int:
        """How many tasks can run at once."""
        return self._threads

    def read(
        self, name: str, function: LeafFunction, source: Source, advance: Advance
    ) -> Iterator[Key]:
        """Add a task for each leaf. Leaves that cannot be read apart share one scan.

        A pass, whose leaves take less time to use than to decode, may give a task several.
        """
        if name == PASS and self._threads > 1 and (spans := source.parallel_spans()):
            for span in spans:
                yield self.add(name, partial(_apply, function, partial(_leaves_of, span), advance))
            return
        for span in source.spans():
            if span.is_single:
                yield self.add(name, partial(_apply, function, partial(_leaves_of, span), advance))
                continue
            scan = _SharedScan(span)
            for place in count() if span.leaves is None else range(span.leaves):
                self._make_room()
                if scan.has_ended(place):
                    break
                yield self.add(name, partial(_apply, function, partial(scan.take, place), advance))

    def add(self, name: str, function: Callable[..., Any], *dependencies: Key) -> Key:
        """Put a task in the window."""
        if not dependencies:
            self._make_room()
        if name == MERGE:
            function = partial(self._merge, function)
        self._waiting.append(_Task(self._new_key(name), function, dependencies))
        return self._waiting[-1].key

    def result(self, key: Key) -> Any:
        """Run the last window."""
        tasks, self._waiting = self._waiting, []
        self._run(tasks)
        return self._results.pop(key).take()

    def close(self) -> None:
        """Wait for the tasks that have begun."""
        self._closed = True
        self._pool.shutdown()

    def _make_room(self) -> None:
        """Run the window if it is full.

        What depends on its last leaves is left for the next, where it runs beside more reading.
        """
        leaves = [task.key for task in self._waiting if not task.dependencies]
        if len(leaves) < _LEAVES_PER_THREAD * self._threads:
            return
        late, now, later = set(leaves[-self._threads :]), list[_Task](), list[_Task]()
        for task in self._waiting:
            if late.isdisjoint(task.dependencies):
                now.append(task)
            else:
                later.append(task)
                late.add(task.key)
        self._waiting = later
        self._run(now)

    def _run(self, tasks: list[_Task]) -> None:
        needed = {key for task in tasks for key in task.dependencies}
        wanted = [task.key for task in tasks if task.key not in needed]
        graph: dict[Key, Any] = {
            key: self._results.pop(key) for key in needed & self._results.keys()
        }
        with single_threaded():
            leaves = [task for task in tasks if not task.dependencies]
            if not graph and self._is_small(leaves):
                each = map if len(leaves) <= 1 else self._pool.map
                graph |= zip((task.key for task in leaves), each(self._call, leaves), strict=True)
                for task in (task for task in tasks if task.dependencies):
                    graph[task.key] = self._call(task, *(graph[key] for key in task.dependencies))
                results = [graph[key] for key in wanted]
            else:
                graph |= {t.key: (partial(self._call, t), *t.dependencies) for t in tasks}
                results = _get_in_order(graph, wanted, self._pool)
        if self._errors:
            raise self._errors[min(self._errors)]
        self._results.update(zip(wanted, results, strict=True))

    def _is_small(self, leaves: list[_Task]) -> bool:
        """Tell whether importing Dask, or starting threads, would cost more than these leaves."""
        is_short_pass = len(leaves) <= _SHORT_PASS and all(
            t.key[0].startswith(PASS) for t in leaves
        )
        return len(leaves) <= 1 or (is_short_pass and "dask" not in sys.modules)

    def _call(self, task: _Task, *inputs: _Result) -> _Result:
        """Run a task, unless an earlier one has failed."""
        place = task.key[1]
        if not self._closed and place < min(self._errors.copy(), default=place + 1):
            try:
                with single_threaded(), self._allowance.in_force():
                    return _Result(task.function(*(one.take() for one in inputs)))
            except Exception as error:
                self._errors[place] = error
        return _Result(None)

    def _merge(self, function: Callable[..., Any], *inputs: Any) -> Any:
        with self._merging, thread_budget(self._merge_threads):
            return function(*inputs)


def _get_in_order(
    graph: dict[Key, Any], wanted: list[Key], pool: ThreadPoolExecutor
) -> list[_Result]:
    """Run a graph so that its leaves start in the order of their rows.

    Dask pops ready tasks off a stack and pushes those that they free. So once the first stack is
    sorted, a merge also runs as soon as its inputs are there.
    """
    from dask import threaded
    from dask.callbacks import Callback

    def sort_ready(_: object, state: dict[str, Any]) -> None:
        state["ready"].sort(key=lambda key: -key[1])

    callbacks = [*Callback.active, (None, sort_ready, None, None, None)]
    return list(threaded.get(graph, wanted, pool=pool, callbacks=callbacks))


def _leaves_of(span: Source) -> Iterable[RawLeaf]:
    """The scan of a single leaf ends, and frees its buffers, before that leaf is used."""
    return list(span) if span.is_single else span


def _apply(function: LeafFunction, read: Callable[[], Iterable[RawLeaf]], advance: Advance) -> Any:
    def leaves() -> Iterator[RawLeaf]:
        for leaf in read():
            yield leaf
            rows = leaf.rows
            # Its memory is freed before the next is read.
            del leaf
            advance(rows)

    return function(leaves())


class _SharedScan:
    """One scan of a source, from which threads take leaves by their places."""

    def __init__(self, source: Source) -> None:
        self._leaves, self._lock = iter(source), threading.Lock()
        self._read: dict[int, RawLeaf | Exception] = {}
        self._count, self._ended = 0, False

    def has_ended(self, place: int) -> bool:
        """Tell whether it is already known that there is no leaf at this place."""
        return self._ended and place >= self._count

    def take(self, place: int) -> list[RawLeaf]:
        """Read up to a leaf, and return it. Beyond the last, return none."""
        with self._lock:
            while self._count <= place and not self._ended:
                try:
                    self._read[self._count] = next(self._leaves)
                except StopIteration:
                    self._ended = True
                    break
                except Exception as error:
                    self._read[self._count], self._ended = error, True
                self._count += 1
        found = self._read.pop(place, None)
        if isinstance(found, Exception):
            raise found
        return [] if found is None else [found]
