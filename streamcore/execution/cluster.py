"""Run a graph on a ``dask.distributed`` cluster. Results stay on the workers."""

import pickle
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from streamcore.errors import InputError, StreamcoreError, optional
from streamcore.execution.graph import PASS, Advance, Graph, Key, LeafFunction
from streamcore.execution.worker_watch import WorkerWatch
from streamcore.linalg.blas import single_threaded
from streamcore.relay import Call, collect_calls
from streamcore.sources.leaf import RawLeaf
from streamcore.sources.schema import Schema
from streamcore.sources.source import Part, Source

_TASKS_PER_THREAD = 4
_CONNECT_SECONDS = 10
_PROBE_SECONDS = 30


def active_client() -> Any:
    """Return the caller's client, if there is one and the caller is not itself a task.

    Tasks that wait for tasks of their own would take every thread of the cluster, and never end.
    """
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    with suppress(ValueError):
        distributed.get_worker()
        return None
    with suppress(ValueError):
        return distributed.default_client()
    return None


@dataclass(frozen=True, eq=False)
class _Output:
    """A task's value, pickled.

    Dask then knows its size, and its arrays come back aligned. NumPy rounds products of unaligned
    arrays differently, which would change a digest.
    """

    value: bytes

    def __sizeof__(self) -> int:
        return len(self.value)


@dataclass(frozen=True, eq=False)
class _OutputWithCalls(_Output):
    """An output with pickled calls for the client. Dask tells a result's type for free."""

    calls: bytes

    def __sizeof__(self) -> int:
        return len(self.value) + len(self.calls)


@dataclass(frozen=True, eq=False)
class _Failure:
    """A user's mistake. Raised, it would be logged with a traceback on the worker."""

    error: StreamcoreError


class ClusterGraph(Graph):
    """Each task is submitted as it is added, and Dask runs a lost worker's tasks again.

    `scheduler` is a client or an address.
    """

    is_remote = True

    def __init__(self, scheduler: Any) -> None:
        super().__init__()
        self._distributed = optional("distributed", "A cluster", "distributed", "cluster")
        self._owns_client = not isinstance(scheduler, self._distributed.Client)
        self._client = self._connect(scheduler) if self._owns_client else scheduler
        self._futures: dict[Key, Any] = {}
        # Reads have a window of their own, so that a slow merge does not hold them up.
        self._reads: deque[tuple[Any, Call]] = deque()
        self._others: deque[tuple[Any, Call]] = deque()
        self._threads = 0
        self._watch = WorkerWatch(self._client, self._cancel)

    @property
    def has_workers(self) -> bool:
        """Whether any worker is there now."""
        return bool(self._client.nthreads())

    @property
    def threads(self) -> int:
        """The threads of all workers, counted again after each window."""
        self._threads = self._threads or max(sum(self._client.nthreads().values()), 1)
        return self._threads

    def holds_everywhere(self, check: Callable[[], bool]) -> bool:
        """Tell whether there are workers, and a check returns True on each without failing."""
        answers = self._client.run(_probe, check, on_error="return")
        return bool(answers) and all(answer is True for answer in answers.values())

    def wait_for_a_worker(self) -> None:
        """Run an empty task if need be. A cluster that scales itself has no workers until then."""
        if not self.has_workers:
            self.result(self.add(PASS, tuple))
            self._threads = 0

    def read(
        self, name: str, function: LeafFunction, source: Source, advance: Advance
    ) -> Iterator[Key]:
        """Add a task for each span of leaves that can be read apart from the others."""
        if len(source.parts) > 1:
            source = self.counted(source)
        for span in source.spans(remote=True):
            task, done = partial(_read_span, function, span), partial(advance, span.rows or 0)
            yield self._submit(name, task, (), done)

    def add(self, name: str, function: Callable[..., Any], *dependencies: Key) -> Key:
        """Submit a task."""
        return self._submit(name, function, dependencies, tuple)

    def result(self, key: Key) -> Any:
        """Wait for every task, and fetch one result."""
        while self._reads or self._others:
            self._finish_oldest(self._reads or self._others)
        with self._translate_errors():
            return pickle.loads(self._futures.pop(key).result().value)

    def close(self) -> None:
        """Cancel what has not finished, and disconnect if the client is our own."""
        self._watch.stop()
        try:
            self._cancel()
        finally:
            if self._owns_client:
                self._client.close()

    def _cancel(self) -> None:
        windows = (future for future, _ in (*self._reads, *self._others))
        if futures := [*windows, *self._futures.values()]:
            self._client.cancel(futures)

    def counted(self, source: Source) -> Source:
        """Have workers read whole files for their lengths, since a leaf may span several."""
        if source.rows is not None:
            return source
        keys = [
            self.add(PASS, partial(_end_of, part, source.schema, source.leaf_rows))
            for part in source.parts
        ]
        ends = zip(source.parts, self.result(self.add(PASS, _as_tuple, *keys)), strict=True)
        source = replace(source, parts=[replace(part, stop=end) for part, end in ends])
        self.extra_rows += source.rows or 0
        return source

    def _submit(
        self, name: str, function: Callable[..., Any], dependencies: tuple[Key, ...], done: Call
    ) -> Key:
        window = self._others if dependencies else self._reads
        while self._others and self._others[0][0].done():
            self._finish_oldest(self._others)
        while len(window) >= _TASKS_PER_THREAD * self.threads:
            self._finish_oldest(window)
        key, inputs = self._new_key(name), [self._futures.pop(one) for one in dependencies]
        if key[1] % (_TASKS_PER_THREAD * self.threads) == 0:
            self._threads = 0
        # Earlier tasks go first, so a merge frees its inputs before more rows are read.
        submit = partial(self._client.submit, priority=-key[1])
        self._futures[key] = watched = submit(_Task(function), *inputs, key=key)
        if self.relays_writes:
            # The files go to the client alone, and the value to the next task alone.
            relay = f"streamcore-relay-{self._token}"
            self._futures[key] = submit(_without_calls, watched, key=(relay, 2 * key[1]))
            watched = submit(_without_value, watched, key=(relay, 2 * key[1] + 1))
        window.append((watched, done))
        return key

    def _finish_oldest(self, window: deque[tuple[Any, Call]]) -> None:
        """Wait for a task. Fetch nothing, unless it failed or has calls to be made here."""
        future, done = window[0]
        with self._translate_errors():
            is_plain = future.exception() is None and future.type is _Output
            output = None if is_plain else future.result()
        if isinstance(output, _Failure):
            raise output.error
        if isinstance(output, _OutputWithCalls):
            for call in pickle.loads(output.calls):
                call()
        window.popleft()
        done()

    def _connect(self, address: Any) -> Any:
        try:
            return self._distributed.Client(address, set_as_default=False, timeout=_CONNECT_SECONDS)
        except (ValueError, TypeError) as error:
            raise InputError(f"{address!r} is not a scheduler's address: {error}") from error
        except OSError as error:
            raise StreamcoreError(f"Cannot reach the scheduler: {error}") from error

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        try:
            yield
        except (self._distributed.KilledWorker, self._distributed.CancelledError) as error:
            if self._watch.error:
                raise self._watch.error from None
            raise StreamcoreError(f"The cluster gave up on a task: {error}") from error


class _Task:
    """One task's work, in a form that Dask does not look inside."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *inputs: Any) -> _Output | _Failure:
        if failure := next((one for one in inputs if isinstance(one, _Failure)), None):
            return failure
        try:
            with collect_calls() as calls, single_threaded():
                value = self._function(*(pickle.loads(one.value) for one in inputs))
        except StreamcoreError as error:
            return _Failure(error)
        # Protocol 5 would let arrays share the memory of the message.
        data = pickle.dumps(value, protocol=4)
        return _OutputWithCalls(data, pickle.dumps(calls)) if calls else _Output(data)


def _without_value(output: _Output | _Failure) -> _Output | _Failure:
    return output if isinstance(output, _Failure) else replace(output, value=b"")


def _without_calls(output: _Output | _Failure) -> _Output | _Failure:
    return output if isinstance(output, _Failure) else _Output(output.value)


def _read_span(function: LeafFunction, span: Source) -> Any:
    return function(span if span.is_single else _read_ahead(span))


def _read_ahead(span: Source) -> Iterator[RawLeaf]:
    """Decode each leaf of a long span while the one before it is being worked on."""
    read = partial(copy_context().run, next, iter(span), None)
    with ThreadPoolExecutor(1, "streamcore") as pool:
        following = pool.submit(read)
        while leaf := following.result():
            _stop_if_cancelled()
            following = pool.submit(read)
            yield leaf


def _stop_if_cancelled() -> None:
    """End a long task that nobody waits for. Dask cannot interrupt a thread."""
    import distributed

    worker = distributed.get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    if task is not None and task.state == "cancelled":
        # Unlike an error, this is harmless if the task is wanted again meanwhile.
        raise distributed.Reschedule


def _end_of(part: Part, schema: Schema, step: int) -> int:
    """Count with the very scan that reads the rows, so that the two cannot disagree."""
    if part.stop is not None:
        return part.stop
    end = part.start
    for block in part.blocks(schema, step):
        _stop_if_cancelled()
        end += block.num_rows
    return end


def _as_tuple(*values: Any) -> tuple[Any, ...]:
    return values


async def _probe(check: Callable[[], bool]) -> bool:
    """Run a check in a thread, because a worker's event loop must not wait for a disk."""
    import asyncio

    try:
        return await asyncio.wait_for(asyncio.to_thread(check), _PROBE_SECONDS)
    except (OSError, StreamcoreError):
        return False
