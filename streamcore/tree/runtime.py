"""How a run uses the machine. None of it changes a result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from streamcore import options
from streamcore.sources.reader import Reader
from streamcore.tree.executor import Executor, Threads
from streamcore.tree.memory import Estimate, cores, workers_within
from streamcore.tree.settings import Plan

#: Called with what is being read, the rows done so far, and the rows in all if that is known.
Progress: TypeAlias = Callable[[str, int, int | None], None]


@dataclass(frozen=True)
class Runtime:
    """Limits on a run, and where it reports progress."""

    workers: int | None = None
    memory: int | None = None
    progress: Progress | None = None

    @classmethod
    def of(
        cls, workers: int | None, memory: int | str | None, progress: Progress | None
    ) -> "Runtime":
        """Check the user's options."""
        return cls(
            None if workers is None else options.count("workers", workers),
            None if memory is None else options.byte_count("memory", memory),
            progress,
        )

    @property
    def threads(self) -> int:
        """The threads for work that holds no leaf."""
        return self.workers or cores()

    def executor(self, plan: Plan, readers: list[Reader]) -> Executor:
        """Return an executor that can read these within the limits."""
        return Threads(workers_within(self.memory, self.workers, Estimate.of(plan, readers)))

    def counter(self, name: str, total: int | None) -> Callable[[int], None]:
        """Return a function to call, from any thread, with each number of rows finished."""
        finished: list[int] = []

        def advance(rows: int) -> None:
            if self.progress:
                finished.append(rows)
                self.progress(name, sum(finished), total)

        advance(0)
        return advance
