"""Tall matrices, visited in strips that fit in cache."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Index = NDArray[np.intp]

_STRIP_CELLS = 80_000


class Rows(Protocol):
    """A tall matrix that may be built on demand. A C-ordered NumPy array is one."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and columns."""

    def __getitem__(self, which: slice | Index, /) -> Floats:
        """Return some rows as a dense, C-ordered matrix, which the caller must not change."""


def strips(count: int, width: int, cells: int = _STRIP_CELLS) -> Iterator[slice]:
    """Cut `count` rows into runs of about the size of a core's cache."""
    step = max(512, cells // max(width, 1) // 512 * 512)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def squared_norms(columns: Floats) -> Floats:
    """Return the squared length of each column."""
    return np.einsum("ij,ij->j", columns, columns)


def gram(columns: Floats, weights: Floats) -> Floats:
    """Return the sum of ``w c c'`` over the columns, for weights that are not negative."""
    scaled = columns * np.sqrt(weights)
    return scaled @ scaled.T
