"""How a run uses the machine. None of it changes a result."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, TypeAlias, TypeVar

import pyarrow as pa

from streamcore import options
from streamcore.errors import InputError, StreamcoreWarning
from streamcore.execution.cluster import ClusterGraph, active_client
from streamcore.execution.graph import Graph
from streamcore.execution.memory import Estimate, cores, merges_within, workers_within
from streamcore.execution.threads import ThreadGraph
from streamcore.filesystem import files
from streamcore.memory import Allowance, OverMemoryError, held_memory
from streamcore.sources.partitions import folder_of
from streamcore.sources.reader import Reader

T = TypeVar("T")

#: Called with what is being read, the rows done so far, and the rows in all if that is known.
Progress: TypeAlias = Callable[[str, int, int | None], None]

#: The options of `Runtime.of`.
RUNNING = ("workers", "memory", "progress", "scheduler")
# Workers are asked for one file in each of this many folders, which stand for the others.
_PROBED_FOLDERS = 32


@dataclass(frozen=True, kw_only=True)
class Runtime:
    """Limits on a run, and where it reports progress."""

    workers: int | None = None
    memory: int | None = None
    progress: Progress | None = None
    scheduler: Any = None

    @classmethod
    def of(
        cls,
        *,
        workers: int | None = None,
        memory: int | str | None = None,
        progress: Progress | None = None,
        scheduler: Any = None,
    ) -> "Runtime":
        """Check the user's options."""
        if scheduler is not None and workers is not None:
            raise InputError("Give workers or scheduler, not both: a cluster has its own workers.")
        if progress is not None and not callable(progress):
            raise InputError(f"progress must be a function, not {progress!r}.")
        return cls(
            workers=None if workers is None else options.count("workers", workers),
            memory=None if memory is None else options.byte_count("memory", memory),
            progress=progress,
            scheduler=scheduler,
        )

    @property
    def threads(self) -> int:
        """The threads for one merge or solve. A limit on memory allows for only one."""
        return 1 if self.memory else self.workers or cores()

    @property
    def cluster(self) -> Any:
        """The scheduler that was given, or else any active client; None for threads."""
        return self.scheduler or (None if self.workers else active_client())

    def within_memory(self, readers: list[Reader], work: Callable[["Runtime"], T]) -> T:
        """Do some work. If its rows turn out to need more memory, do it again with one worker.

        A stream cannot be read again, so under a limit it has one from the start.
        """
        if not self.memory or self.cluster is not None or self.workers == 1:
            return work(self)
        if all(reader.repeatable for reader in readers):
            with suppress(OverMemoryError):
                return work(self)
        return work(replace(self, workers=1))

    @contextmanager
    def graph(
        self,
        readers: list[Reader],
        estimate: Estimate,
        write_check: Callable[[], Callable[[], bool]] | None = None,
    ) -> Iterator[Graph]:
        """Yield an empty graph: on the cluster if its workers can read these, or else on threads.

        If tasks are to write, `write_check` returns a test of whether a worker can.
        """
        if self.cluster is not None:
            reason = "Streams and rows in memory are read here, not on the cluster."
            if all(reader.location or reader.portable for reader in readers):
                with ClusterGraph(self.cluster) as remote:
                    if not (reason := _prepare(remote, readers, write_check)):
                        yield remote
                        return
            if self.scheduler:
                warnings.warn(reason, StreamcoreWarning, stacklevel=2)
        estimate = replace(estimate, fixed=estimate.fixed + held_memory())
        workers = workers_within(self.memory, self.workers, estimate)
        merges = merges_within(self.memory, workers, estimate)
        allowance = Allowance(self.memory, estimate.peak(workers, merges))
        with ThreadGraph(
            workers, merges=merges, merge_threads=self.threads, allowance=allowance
        ) as local:
            yield local
        # What Arrow has freed is otherwise of no use to NumPy, in the work that follows.
        pa.default_memory_pool().release_unused()


class RowCounter:
    """Reports the rows that have been read. Any thread may advance it."""

    def __init__(self, progress: Progress | None, name: str, total: int | None) -> None:
        self._progress, self._name, self._total = progress, name, total
        self._lock, self.done = threading.Lock(), 0
        self.advance(0)

    def advance(self, rows: int) -> None:
        """Count some more rows."""
        with self._lock:
            self.done += rows
            if self._progress:
                self._progress(self._name, self.done, self._total)

    def finish(self, total: int) -> None:
        """Count the rows that were read without a report, as one whole file on a cluster is."""
        if total > self.done:
            self.advance(total - self.done)


def _prepare(
    graph: ClusterGraph, readers: list[Reader], write_check: Callable[[], Callable[[], bool]] | None
) -> str:
    """Find out what the workers can reach. Return why they cannot be used, or nothing."""
    paths = {folder_of(path): path for reader in readers if (path := reader.file_to_probe())}
    stamps = {path: files.stamp(path) for path in islice(paths.values(), _PROBED_FOLDERS)}
    if stamps and not graph.holds_everywhere(partial(_have_stamps, stamps)):
        if not graph.has_workers:
            return "The cluster has no workers, so these files are read here."
        return "Not every worker sees these files, so they are read here, not on the cluster."
    if write_check is None:
        return ""
    graph.wait_for_a_worker()
    if not graph.holds_everywhere(write_check()):
        if any(reader.rows is None for reader in readers):
            # A task would have to hold all that a whole file adds to the store.
            return (
                "Workers cannot write the store, so these files are read here, not on the cluster."
            )
        graph.relays_writes = True
    return ""


def _have_stamps(stamps: dict[str, str | None]) -> bool:
    return all(files.stamp(location) == stamp for location, stamp in stamps.items())
