"""Estimate the memory of a fit by levels. It grows with the levels, and with their pairs."""

from collections.abc import Sequence

from streamcore.linalg.threads import threads_allowed
from streamcore.memory import require_memory
from streamcore.regression.effects.collection import Collection
from streamcore.regression.effects.normal import BORDER_CELLS, MOST_DIRECT

# The bytes of its sparse and dense solvers, once loaded.
_SCIPY = 40e6


def check_memory(rows: Collection, sizes: Sequence[int], cells: int, errors: int = 0) -> None:
    """Refuse factors of these `sizes`, the first one first, if they would pass the limit.

    A row has so many `cells` besides, and `errors` coefficients need standard errors.
    """
    count, levels, others = int(rows.counts[0].sum()), sum(sizes), sum(sizes[1:])
    pairs = sum(min(count, a * b) for j, a in enumerate(sizes) for b in sizes[:j])
    by_level = 250 + 8 * (6 * cells + 5 * errors)
    square = 32 * (min(others, MOST_DIRECT) + cells) ** 2
    square += (
        32
        * min(others * (others - max(sizes[1:], default=0) + cells), BORDER_CELLS)
        * (others > MOST_DIRECT)
    )
    by_pair = 40 if others <= MOST_DIRECT else 120
    sorting = min(count * 8 * (4 * cells + 50), 110e6) * threads_allowed()
    require_memory(
        _SCIPY + rows.held + sorting + levels * by_level + pairs * by_pair + square,
        f"The effects of {levels:,} levels need",
        "use fewer columns",
    )
