"""Running sums of columns, and what it takes for a value to equal one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcore.linalg.rows import Floats
from streamcore.sources import arrow

# A total of unrounded values differs a little from the sum of the rounded ones.
_ROUNDING = 2e-3
_SMALL_COUNT = 20
# SQL's CUBE of three keys counts each row so many times.
_MOST_COPIES = 8
_ZERO = arrow.from_numpy(np.zeros(1))[0]


@dataclass(frozen=True)
class Sums:
    """The number of some rows, and each column's sum and largest size. Both have shape (d,)."""

    rows: int
    sums: Floats
    largest: Floats

    def plus(self, values: Floats) -> "Sums":
        """Add rows, which are the columns of `values`."""
        if not values.size:
            return Sums(self.rows + values.shape[1], self.sums, self.largest)
        largest = np.fmax(np.fmax(values.max(axis=1), -values.min(axis=1)), self.largest)
        return Sums(self.rows + values.shape[1], self.sums + values.sum(axis=1), largest)


def is_rare(row: Floats) -> np.ndarray:
    """Tell which values are not small counts."""
    return (np.abs(row) > _SMALL_COUNT) | (row != np.round(row))


def is_close(row: Floats, expected: Floats) -> np.ndarray:
    """Tell which values are as expected, but for rounding."""
    return np.abs(row - expected) <= _ROUNDING * np.abs(row)


def hidden_total(table: Sums) -> float | None:
    """Return a value of a grand total that is anywhere among the rows, if there seems to be one.

    It is the largest in its columns, and they sum to twice as much, or once more for each level
    of subtotals.
    """
    with np.errstate(all="ignore"):
        ratios = np.abs(table.sums) / table.largest
    columns = int(np.count_nonzero(table.largest))
    # One column alone is close to a multiple by chance.
    tolerance = _ROUNDING if columns > 1 else 1e-9
    for times in range(2, min(_MOST_COPIES, table.rows // 4) + 1):
        equal = (np.abs(ratios - times) <= tolerance * times) & is_rare(table.largest)
        if columns and np.count_nonzero(equal) >= max(min(columns, 2), columns / 2):
            return float(np.copysign(table.largest, table.sums)[equal][0])
    return None


def as_matrix(columns: Sequence[pa.Array | pa.ChunkedArray], rows: int) -> Floats:
    """Return columns of floats with shape (d, rows), and 0 for gaps."""
    parts: list[pa.Array] = []
    for column in columns:
        column = pc.fill_null(column, _ZERO) if column.null_count else column
        parts += column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    if not parts:
        return np.zeros((len(columns), rows))
    return arrow.to_numpy(pa.concat_arrays(parts), np.float64).reshape(len(columns), rows)
