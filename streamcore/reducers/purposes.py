"""What a coreset can be built for besides regression. These reducers hold no d x d matrix."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamcore.errors import InputError
from streamcore.linalg.points import Points
from streamcore.linalg.rows import Floats
from streamcore.reducers import k_median, low_rank
from streamcore.reducers.contract import EXACT, Request, Selection

REGRESSION = "regression"

# Beyond this size, or its inverse, sums of squares could overflow or vanish.
_EXTREME = 1e100


def least_size(k: int) -> int:
    """Return the fewest rows that may stand for a table, for k components or centres."""
    return 4 * (k + 3)


@dataclass(frozen=True)
class Purpose:
    """A reducer of points, the default rows for each of k, and the methods that it takes."""

    reduce: Callable[[str, Points, Floats, Request], Selection]
    rows_per_k: int
    methods: tuple[str, ...]

    def select(self, method: str, points: Points, weights: Floats, request: Request) -> Selection:
        """Reduce weighted points to at most `request.size` of them."""
        if len(weights) <= request.size:
            return Selection(np.arange(len(weights)), weights, EXACT)
        largest = max(points.matrix.max(), -points.matrix.min())
        if largest and not 1 / _EXTREME < largest < _EXTREME:
            points = Points(points.matrix / largest, points.origin)
        return self.reduce(method, points, weights, request)

    def default_size(self, k: int) -> int:
        """Return at least 2,000 rows."""
        return max(2_000, self.rows_per_k * k)

    def check_size(self, k: int, size: int) -> None:
        """Refuse a size that leaves too few rows for each of k."""
        if size < (fewest := least_size(k)):
            raise InputError(
                f"A size of {size:,} is too small for k = {k}. Use a size of at least {fewest:,}; "
                f"{self.default_size(k):,} is a good choice."
            )


PURPOSES = {
    "low-rank": Purpose(
        low_rank.reduce, 200, ("lewis-bss", "lewis-sample", "well-conditioned", "uniform")
    ),
    "k-median": Purpose(k_median.reduce, 400, ("sensitivity",)),
}
