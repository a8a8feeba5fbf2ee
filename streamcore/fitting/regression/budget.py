"""Share out a limit on memory before the first row is read.

What a fit cannot do without is its *least* memory. Longer leaves, further workers and held rows
only make it quicker, and each gets a fixed share of the *surplus* over the least. Each is charged
its whole share, however little of it the next longer leaf or the next worker would leave unused.
So the room for what only the rows can show, such as levels, never falls as the limit rises.
"""

import math
from dataclasses import dataclass

from streamcore.fitting.regression.facts import SourceFacts
from streamcore.memory import BASE, KERNELS, Allowance
from streamcore.tree.memory import GRAPH

#: Rows are held this many times over while they are split and solved.
COPIES = 4
# Of those, so many stay between one solve and the next.
_LASTING_COPIES = 1.5
# The fewest bytes of rows, with their copies, with which 20 million rows of 21 columns converge.
_FEWEST_BYTES = 24e6
# The share of the surplus that is spent, if the rows may bring levels and if they may not.
_SPENT_WITH_LEVELS, _SPENT = 0.6, 0.9


@dataclass(frozen=True, kw_only=True)
class Budget:
    """The bytes of a fit.

    Attributes
    ----------
    least
        The lowest `limit` under which it can start.
    fixed, kernels
        The interpreter, any coreset and any compiled kernels; and those kernels alone.
    rows
        The room for held rows, bands and samples, with their copies.
    reading
        The room for all `workers`, whose leaves have `leaf_rows`.
    """

    limit: int | None
    least: float
    fixed: float
    kernels: float
    rows: float
    reading: float
    leaf_rows: int
    workers: int

    @property
    def solving(self) -> float:
        """The part of the room for rows that a solve may fill."""
        return self.rows * (1 - _LASTING_COPIES / COPIES)

    def allowance(self, has_kernels: bool = True) -> Allowance:
        """Return the limit on the work that only the rows can size."""
        unloaded = 0 if has_kernels else self.kernels
        return Allowance(self.limit, self.fixed - unloaded + self.rows - self.solving)


def share_out(
    limit: int | None,
    source: SourceFacts | None,
    workers: int,
    *,
    kept: float,
    has_kernels: bool,
    solver: float,
    most_rows: float,
    table: float,
    has_levels: bool,
) -> Budget:
    """Return the budget of a fit that may have so many `workers`.

    It has `kept` bytes beside the interpreter's, and its `solver` needs so many. It has no use for
    more than `most_rows` bytes of rows, and its whole `table` would take so many. Only the number
    of workers depends on `workers`, so that no result does.
    """
    lengths = source.leaf_lengths if source else (0,)
    sizes = [source.worker_bytes(length) if source else 0.0 for length in lengths]
    fewest, fixed = min(_FEWEST_BYTES, most_rows, table), BASE + kept + KERNELS * has_kernels
    least = fixed + GRAPH * bool(source) + sizes[-1] + fewest + solver
    spent = max((limit or math.inf) - least, 0) * (_SPENT_WITH_LEVELS if has_levels else _SPENT)
    rows = min(fewest + spent / 2, most_rows)
    place = next(j for j, size in enumerate(sizes) if size <= sizes[-1] + spent / 5)
    reading = min(sizes[-1] + spent - (rows - fewest), workers * sizes[0])
    return Budget(
        limit=limit,
        least=least,
        fixed=fixed,
        kernels=KERNELS * has_kernels,
        rows=rows,
        reading=reading,
        leaf_rows=lengths[place],
        workers=max(min(int(reading / sizes[place] + 1e-9), workers), 1) if sizes[place] else 1,
    )
