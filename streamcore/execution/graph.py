"""A Dask graph that runs while it is being built, a bounded window of tasks at a time.

A whole tree over 100,000 leaves would take longer to build than many reads do, and a stream's
length is not known beforehand. Builds and passes add the same tasks wherever they are to run.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import Any, Self
from uuid import uuid4

from streamcore.sources.leaf import RawLeaf
from streamcore.sources.source import Source

#: The names that Dask's dashboard shows.
LEAF, MERGE, PASS = "streamcore-leaf", "streamcore-merge", "streamcore-pass"

#: A task's name with the graph's token, and its place in the order of adding.
Key = tuple[str, int]
#: Called with each number of rows that have been read.
Advance = Callable[[int], None]
LeafFunction = Callable[[Iterable[RawLeaf]], Any]


class Graph(ABC):
    """Tasks that form a tree: each key is given to one later task, or to `result`.

    Adding a task may wait for earlier ones. If several fail, the error is that of the earliest.
    Leaving the `with` block gives up whatever has not run.
    """

    #: Whether tasks run in other processes, and so are pickled.
    is_remote = False
    #: Whether their writes to a store must go by way of this process.
    relays_writes = False
    #: The rows that were decoded only to count them.
    extra_rows = 0

    def __init__(self) -> None:
        self._token, self._places = uuid4().hex, count()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @property
    @abstractmethod
    def threads(self) -> int:
        """How many tasks can run at once."""

    @abstractmethod
    def read(
        self, name: str, function: LeafFunction, source: Source, advance: Advance
    ) -> Iterator[Key]:
        """Add tasks that call `function` on consecutive leaves, and yield their keys in order.

        A task may get one leaf or several. Where the source's length is unknown it may get none.
        """

    def counted(self, source: Source) -> Source:
        """Return a source with its length, where this graph must know that to cut it."""
        return source

    @abstractmethod
    def add(self, name: str, function: Callable[..., Any], *dependencies: Key) -> Key:
        """Add a task that calls `function` on the results of others."""

    @abstractmethod
    def result(self, key: Key) -> Any:
        """Finish every task so far, and bring one result into this process."""

    @abstractmethod
    def close(self) -> None:
        """Stop, and let go of every result."""

    def _new_key(self, name: str) -> Key:
        return f"{name}-{self._token}", next(self._places)
