"""Let one long calculation use the cores that have no leaf to work on."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")

_budget = ContextVar("thread_budget", default=1)


@contextmanager
def thread_budget(threads: int) -> Iterator[None]:
    """Allow `parallel_map` this many threads, when it is called from the present one."""
    token = _budget.set(threads)
    try:
        yield
    finally:
        _budget.reset(token)


def threads_allowed() -> int:
    """Return the present budget."""
    return _budget.get()


@contextmanager
def meanwhile(function: Callable[[], U], threads: int) -> Iterator[Callable[[], U]]:
    """Start a call on another thread if there may be two, and yield what returns its result."""
    if threads < 2:
        yield function
        return
    with ThreadPoolExecutor(1, "streamcore") as pool:
        yield pool.submit(function).result


def parallel_map(function: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """Return the results in order, so that they do not depend on the number of threads."""
    return list(ordered_map(function, items, ahead=None))


def ordered_map(
    function: Callable[[T], U], items: Iterable[T], ahead: int | None = 2
) -> Iterator[U]:
    """Yield the results in order, with at most `ahead` of them waiting for each thread."""
    items = list(items)
    threads = min(_budget.get(), len(items))
    if threads < 2:
        yield from map(function, items)
        return

    def call(item: T) -> U:
        _budget.set(1)  # So that the threads do not multiply.
        return function(item)

    with ThreadPoolExecutor(threads, "streamcore") as pool:
        waiting = deque[Future[U]]()
        try:
            for item in items:
                waiting.append(pool.submit(copy_context().run, call, item))
                if ahead and len(waiting) > ahead * threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
