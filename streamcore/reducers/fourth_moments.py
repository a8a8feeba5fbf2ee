"""The imbalance in the fourth moments of the unit directions.

The barriers hold second moments, which fix the cost only at p = 2. The next term of
``|u . q|^p`` in spherical harmonics has degree four.
"""

import numpy as np

from streamcore.linalg.lewis import LewisForm
from streamcore.linalg.lift import lift
from streamcore.linalg.rows import Floats, Index, pairwise_products, strips
from streamcore.linalg.threads import ordered_map, parallel_map

#: Beyond this rank there are so many more fourth moments than rows that few could be balanced.
HIGHEST_RANK = 36
# The share of the kernel's part of degree two that is left to the barriers.
_LEFT_OUT = 0.8
# With fewer second moments than this, threads take longer to start than the scores do.
_THREADED = 150


class FourthMoments:
    """An `Imbalance` with the kernel ``t^4 - c t^2``, for the inner product t of two directions.

    `excess` is (m,): the new mass of each row of the pool, less its old one.
    """

    def __init__(self, form: LewisForm, pool: Index, excess: Floats, weight: float) -> None:
        rank = form.basis.rank
        self._points = np.empty((len(pool), rank), np.float32)
        for strip in strips(len(pool), rank):
            self._points[strip] = form.directions(pool[strip]).toarray()
        self._weight, self._square = weight, _LEFT_OUT * 6 / (rank + 4)
        self._second = np.zeros((rank, rank), np.float32)
        self._fourth = np.zeros((rank * (rank + 1) // 2,) * 2, np.float32)
        self.add(rows := np.flatnonzero(excess), excess[rows])

    def scores(self, rows: Index) -> np.ndarray:
        """Take the quadratic forms of the lifted rows."""

        def score(strip: slice) -> np.ndarray:
            points, lifted = self._lift(rows[strip])
            fourth = np.einsum("ij,ij->j", self._fourth @ lifted, lifted)
            return fourth - self._square * np.einsum("ij,ij->j", self._second @ points, points)

        runs = strips(len(rows), len(self._fourth))
        found = parallel_map(score, runs) if len(self._fourth) > _THREADED else map(score, runs)
        return self._weight * np.concatenate(list(found))

    def kernel(self, rows: Index) -> np.ndarray:
        """Return the (m, m) kernel, from the rows' inner products."""
        squares = np.square(pairwise_products(self._points[rows]))
        return self._weight * squares * (squares - self._square)

    def add(self, rows: Index, mass: Floats) -> None:
        """Add to the moments."""

        def moments(strip: slice) -> list[np.ndarray]:
            own = mass[strip].astype(np.float32)
            return [(part * own) @ part.T for part in self._lift(rows[strip])]

        for second, fourth in ordered_map(moments, strips(len(rows), 1, 2_000)):
            self._second += second
            self._fourth += fourth

    def _lift(self, rows: Index) -> tuple[np.ndarray, np.ndarray]:
        points = np.ascontiguousarray(self._points[rows].T)
        return points, lift(points, 2)
