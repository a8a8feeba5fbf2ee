"""Tall matrices, visited in strips that fit in cache.

OpenBLAS multiplies small matrices two or three times as fast, for each row, as long thin ones.
So a thin product is made as a stack of small ones, in one NumPy call that releases the GIL once.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats = NDArray[np.float64]
Index = NDArray[np.intp]

STRIP = 80_000
#: With shorter strips threads wait on each other's calls, and with longer ones on their cache.
LONG_STRIP = 200_000
# A tile is 65 lines of the cache, and a strip an odd number of tiles. Vectors that lay a power of
# two apart would all compete for the same few lines.
_TILE = 520
#: Up to this width, products are fastest on tiles, with each column in one piece.
THIN = 40


def strips(count: int, width: int, cells: int = STRIP, tile: int = _TILE) -> Iterator[slice]:
    """Cut `count` rows of `width` columns into strips of about the size of a core's cache."""
    step = (cells // max(width, 1) // tile | 1) * tile
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def interleave(columns: Sequence[Floats], rows: Floats) -> None:
    """Copy d vectors into the columns of a C-ordered (n, d) array, by way of a strip in cache."""
    runs = list(strips(len(rows), len(columns), LONG_STRIP))
    buffer = empty_aligned(len(columns), runs[0].stop if runs else 0)
    for run in runs:
        staged = buffer[:, : run.stop - run.start]
        for line, column in zip(staged, columns, strict=True):
            line[:] = column[run]
        rows[run] = staged.T


def squared_norms(columns: Floats) -> Floats:
    """Return the (n,) squared lengths of the columns of a (d, n) array."""
    return np.einsum("ij,ij->j", columns, columns)


def gram(columns: Floats, weights: Floats) -> Floats:
    """Return the (d, d) ``sum w c c'`` over (d, n) columns, for weights that are not negative."""
    if len(columns) > THIN or len(weights) < 2 * _TILE:
        scaled = columns * np.sqrt(weights)
        return scaled @ scaled.T
    total = crossprod(np.multiply(columns, weights, out=empty_aligned(*columns.shape)).T, columns.T)
    return (total + total.T) / 2


def crossprod(left: Floats, right: Floats) -> Floats:
    """Return the (j, k) product ``left' right`` of an (n, j) and an (n, k) array."""
    whole = _tiled_rows(left)
    total = left[whole:].T @ right[whole:]
    if whole:
        total += (_tiles(left[:whole]).swapaxes(1, 2) @ _tiles(right[:whole])).sum(axis=0)
    return total


def inner_products(rows: Floats) -> Floats:
    """Return the (d, d) product ``rows' rows`` of an (n, d) array."""
    if not _tiled_rows(rows) or rows.shape[1] < 2:
        return rows.T @ rows
    # Given the same matrix twice, NumPy calls the symmetric product, which has no fast path.
    total = np.empty((rows.shape[1],) * 2)
    total[:, 1:] = crossprod(rows, rows[:, 1:])
    total[0, 0], total[1:, 0] = rows[:, 0] @ rows[:, 0], total[0, 1:]
    return total


def times_transpose(matrix: Floats, rows: Floats) -> Floats:
    """Return the (k, n) product ``matrix rows'`` of a (k, d) and an (n, d) array.

    It is fastest with `matrix` in Fortran order.
    """
    whole, columns = _tiled_rows(rows), empty_aligned(len(matrix), len(rows), rows.dtype)
    if whole and len(matrix):
        tiles = _tiles(columns[:, :whole].T).swapaxes(1, 2)
        np.matmul(matrix, _tiles(rows[:whole]).swapaxes(1, 2), out=tiles)
    np.matmul(matrix, rows[whole:].T, out=columns[:, whole:])
    return columns


def pairwise_products(rows: np.ndarray) -> np.ndarray:
    """Return the (m, m) inner products of (m, d) rows, in single precision."""
    rows = rows.astype(np.float32)
    # Given the same matrix twice, NumPy calls the symmetric product, and is slow to mirror it.
    return rows @ rows.copy().T


def empty_aligned(height: int, length: int, dtype: DTypeLike = float) -> Floats:
    """Return an unset matrix that begins on a line of the cache, so that no load spans two."""
    cells = np.empty(height * length + 15, np.promote_types(dtype, "f4"))
    start = -cells.ctypes.data % 64 // cells.itemsize
    return cells[start : start + height * length].reshape(height, length)


def _tiled_rows(rows: Floats) -> int:
    return len(rows) // _TILE * _TILE if 0 < rows.shape[1] <= THIN else 0


def _tiles(rows: Floats) -> Floats:
    """Splitting an axis never copies."""
    return rows.reshape(len(rows) // _TILE, _TILE, rows.shape[1])
