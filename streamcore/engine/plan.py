"""The plan of an exact fit: how its rows are read, and how many of them it may hold.

It follows from the question and from the kind and size of the source, never from a timing, so that
results can be reproduced.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import StrEnum
from math import sqrt

from streamcore.engine.forecast import Room
from streamcore.engine.question import Question

#: The most bytes of rows that a fit holds, with the vectors that its solver has for each.
HELD_BYTES = 256e6
VECTORS = 8
#: Beyond so many encoded columns no fit steers the first read, since its band would hold most rows.
WIDEST = 300
# Up to so many rows and numbers, one program of all rows is quicker than passes over them. Every
# row is a constraint on quantiles that must not cross.
_DIRECT_ROWS, _DIRECT_CELLS, _DIRECT_CROSSING = 60_000, 2_000_000, 12_000
# A band of so many numbers costs about as much to solve as one more stage does.
_CHEAP_BAND = 3_000_000
# Keeping this share of the rows costs as much as one more pass over them: in memory, and in files.
_OF_MEMORY, _OF_FILES = 0.09, 0.12
# Forecasts are cautious, so a band of half the size that one asks for often proves the fit.
_STRETCH = 2.0


class Method(StrEnum):
    """The ways to get the summaries of an exact fit."""

    IN_MEMORY = "in memory"
    PASSES = "passes"
    ONE_READ = "one read"


class Storage(StrEnum):
    """Where rows are, by what it costs to read them again."""

    MEMORY = "memory"
    LOCAL = "local columnar files"
    DEAR = "dear to read"


@dataclass(frozen=True, kw_only=True)
class FitPlan:
    """A `method`, for so many `rows` if that is known.

    Up to `held` of them may be held at once, and up to `direct` are solved as one program.
    """

    method: Method
    storage: Storage
    question: Question
    rows: int | None
    held: int
    direct: int
    largest_sample: int | None = None

    @property
    def first_stage(self) -> int:
        """The rows that the first read holds before it fits any."""
        return self.held // 4 if self.method is Method.PASSES else self.held

    @property
    def measures_all(self) -> bool:
        """Whether the first read takes the moments of all rows, even of independent columns.

        Standard errors can do with those of a large sample, where that saves a cheap pass half
        its time.
        """
        question = self.question
        return not question.losses or (question.wants_errors and self.method is not Method.PASSES)

    def sample(self, rows: float, rank: int, tasks: int) -> int:
        """Size each task's sample so that two or three passes over so many rows do."""
        wanted = max(2.2 * sqrt(rows * rank), rows / 1000, 300 * rank, 2_000)
        if not self.question.has_radius:
            wanted = max(1.5 * wanted, 500 * rank)
        if self.question.wants_errors:
            wanted = max(wanted, 40_000)
        wanted = min(wanted, self.largest_sample or wanted)
        return int(min(wanted, max(self.held / 6 / tasks, self.least_sample(rank))))

    def tasks_at_once(self, rank: int) -> int:
        """Return how many tasks can share a pass."""
        return max(self.held // (2 * self.least_sample(rank)), 4)

    def cheap_band(self, tasks: int) -> float:
        """Return the rows that each task may keep in a stage, before one more stage would pay."""
        return min(_CHEAP_BAND / (len(self.question.columns) + 4), self.held / 2 / tasks)

    def room(self, rows: float, total: float, rank: int, tasks: int, may_prove: bool) -> Room:
        """Share out the room for a split of so many `rows`, in a table of about a `total`."""
        sample, most = self.sample(rows, rank, tasks), self.held // tasks
        band = 0.8 * most * (may_prove and self.question.has_radius)
        if self.method is not Method.ONE_READ:
            is_in_memory = self.storage is Storage.MEMORY or self.method is Method.IN_MEMORY
            share = _OF_MEMORY if is_in_memory else _OF_FILES
            band = min(band, max(min(share * total / sqrt(tasks), most / 2.5), 2 * sample))
        return Room(
            rows=rows,
            sample=sample,
            band=int(band),
            most=most,
            stretch=_STRETCH if self.method is Method.ONE_READ else 1.0,
            wants_errors=self.question.wants_errors,
        )

    @staticmethod
    def least_sample(rank: int) -> int:
        """Return the fewest rows of a sample with which passes still converge."""
        return max(60 * rank, 200)


@dataclass(frozen=True)
class _Forced:
    method: Method | None = None
    held: int | None = None
    direct: int | None = None
    sample: int | None = None


_NOTHING_FORCED = _Forced()
_forced = ContextVar("forced", default=_NOTHING_FORCED)


@contextmanager
def forcing(
    method: Method | None = None,
    *,
    held: int | None = None,
    direct: int | None = None,
    sample: int | None = None,
) -> Iterator[None]:
    """For tests, plan a method, or hold, solve or sample only so many rows, as for a huge table."""
    token = _forced.set(_Forced(method, held, direct, sample))
    try:
        yield
    finally:
        _forced.reset(token)


def plan_fit(
    question: Question, storage: Storage, rows: int | None, room: float, passes: int
) -> FitPlan:
    """Plan a fit of so many `rows`, with `room` bytes for them and at most so many `passes`."""
    forced, cells = _forced.get(), len(question.columns)
    held = max(int(min(room, HELD_BYTES) / (8 * (cells + VECTORS))), 10 * cells)
    held = forced.held or held
    direct = min(_DIRECT_ROWS, max(_DIRECT_CELLS // cells, 100 * cells))
    direct = _DIRECT_CROSSING if question.non_crossing else direct
    if rows is not None and rows <= held:
        method = Method.IN_MEMORY
    elif storage is Storage.DEAR or passes == 1:
        method = Method.ONE_READ
    else:
        method = Method.PASSES
    return FitPlan(
        method=forced.method or method,
        storage=storage,
        question=question,
        rows=rows,
        held=held,
        direct=direct if forced.direct is None else forced.direct,
        largest_sample=forced.sample,
    )
