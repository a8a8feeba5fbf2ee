"""Run several solvers side by side, so that each pass serves them all."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import TypeVar

from streamcore.linalg.aggregation import Aggregate
from streamcore.linalg.threads import parallel_map, thread_budget
from streamcore.memory import reserve_memory, spare_memory
from streamcore.regression.coordinates import Coordinates
from streamcore.regression.exact.aggregation import JointAggregation, LeverageCache, MultiPassSolver
from streamcore.regression.memory import Need

T = TypeVar("T")

# Programs up to this rank are mostly Python, and threads would only fight over the GIL.
_NARROW = 40
# Up to this many rows, root leverages are kept from pass to pass. They are the dearest part of one.
_CACHED_ROWS = 8_000_000


def solve_together(
    starts: Sequence[Callable[[], MultiPassSolver[T]]],
    aggregate: Aggregate,
    coordinates: Coordinates,
    *,
    rows: int,
    threads: int,
    need: Need,
    seed: int = 0,
) -> list[T]:
    """Start each solver, make passes for as long as any asks for one, and return their results.

    Where a limit on memory cannot hold all the solvers, they take turns in groups. That takes more
    passes, and changes no result.
    """
    room = (spare_memory() - need.shared) / 3
    size, results = int(max(min(room / need.each, len(starts)), 1)), []
    is_cached = rows <= _CACHED_ROWS and 8 * rows + size * need.each <= room
    leverages = LeverageCache() if is_cached else None
    held = need.shared + size * need.each + 8 * rows * is_cached
    with (
        reserve_memory(held, need.what, need.advice),
        thread_budget(threads if coordinates.rank > _NARROW else 1),
    ):
        for first in range(0, len(starts), size):
            results += _solve(starts[first : first + size], aggregate, coordinates, seed, leverages)
    return results


def _solve(
    starts: Sequence[Callable[[], MultiPassSolver[T]]],
    aggregate: Aggregate,
    coordinates: Coordinates,
    seed: int,
    leverages: LeverageCache | None,
) -> list[T]:
    numbers = count(1)
    solvers = parallel_map(lambda start: start(), starts)
    while asked := {solver: request for solver in solvers if (request := solver.request())}:
        joint = JointAggregation(
            coordinates, list(asked.values()), (seed, next(numbers)), leverages
        )
        parallel_map(
            lambda pair: pair[0].update(pair[1]), zip(asked, aggregate(joint), strict=True)
        )
    return parallel_map(lambda solver: solver.result(), solvers)
