"""Affine changes of coordinates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamcore.linalg.rows import Floats, times_transpose


@dataclass(frozen=True, eq=False)
class Basis:
    """The affine map ``x -> matrix (x - center) + offset``, from d columns to r coordinates.

    `center` is (d,), `matrix` (r, d) and `offset` (r,).
    """

    center: Floats
    matrix: Floats
    offset: Floats

    @property
    def rank(self) -> int:
        """The number of coordinates."""
        return len(self.offset)

    def __call__(self, rows: Floats) -> Floats:
        """Map (n, d) rows to (r, n) coordinates: a *column* each, which is fastest in NumPy."""
        folded = self._folded_offset
        columns = times_transpose(self._fortran, rows - self.center if folded is None else rows)
        columns += (self.offset if folded is None else folded)[:, None]
        return columns

    def then(self, change: Floats) -> "Basis":
        """Follow this map by a linear one, of shape (s, r)."""
        return Basis(self.center, change @ self.matrix, change @ self.offset)

    @cached_property
    def _fortran(self) -> Floats:
        return np.asfortranarray(self.matrix)

    @cached_property
    def _folded_offset(self) -> Floats | None:
        """The offset that saves subtracting the centre, where that cancels few digits."""
        cancelled = np.abs(self.matrix) @ np.abs(self.center)
        if cancelled.max(initial=0) > 1e3 * np.abs(self.offset).max(initial=0):
            return None
        return self.offset - self.matrix @ self.center


def inverse_of(gram: Floats) -> Floats:
    """Return the inverse of an (r, r) Gram matrix, on the directions that it has."""
    root = inverse_root(gram)
    return root.T @ root


def inverse_root(gram: Floats) -> Floats:
    """Return W, (rank, r), such that ``W gram W' = I`` for an (r, r) Gram matrix."""
    values, vectors = np.linalg.eigh(gram)
    live = values > 1e-13 * values[-1]
    return (vectors[:, live] / np.sqrt(values[live])).T
