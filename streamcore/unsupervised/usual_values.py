"""What is usual in each column taken alone, which the sparse loss starts from.

The spread of a column is its MAD. That says nothing of a *tied* column, which is mostly one value
or is often zero, as dummies, counts and refunds are. Its other values are real unless something
shows them to be errors, since a flag would erase them:

- A value lies beyond a wide gap above the others, as -9999 does among amounts of rain, and it is
  rare among them or looks like a code. Fees of 5 and of 100 are both real.
- There is only one other value, it is far away, and it looks like a code: it is an error in an
  ordinary column too, or beside a usual value that is not zero it is huge or has the other sign.
- No column varies but in a few cells, and none is zero. Those cells are then the sparse part.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.linalg.spread import median_deviations
from streamcore.unsupervised.cells import CUTOFF

# From this share of zeros on, a column's MAD is mostly about them.
_MANY_ZEROS = 0.25
# The ratio of neighbouring deviations that is a gap. Lognormal amounts almost never have one.
_GAP = 10.0
# A code is at least this far from the usual value. It is huge at this many times that value.
_HUGE = 100.0
# The shares of a table's cells, and of any one column's, that can be the errors of a constant one.
_FEW_IN_TABLE, _FEW_IN_COLUMN = 0.1, 0.35
# Values beyond a gap are real from this share of the cells that differ, and this number of cells.
_REAL_SHARE, _REAL_CELLS = 0.05, 5
_NINES = 10.0 ** np.arange(3, 16) - 1


@dataclass(frozen=True, eq=False)
class UsualValues:
    """The (d,) medians and spreads, and marks on the columns that are tied, and never flagged.

    With a spread of 0, every value but the median is an error, unless the column is trusted.
    """

    medians: Floats
    spreads: Floats
    is_tied: np.ndarray
    is_trusted: np.ndarray

    @classmethod
    def of(cls, rows: Floats, weights: Floats, is_trusted: np.ndarray) -> "UsualValues":
        """Describe (n, d) rows with gaps, in their own units."""
        center, mads, spreads = median_deviations(rows, weights)
        deviations, known = np.abs(rows - center), weights @ (rows == rows)
        is_tied = (mads == 0) | (weights @ (rows == 0) >= _MANY_ZEROS * known)
        others = weights @ (deviations > 0)
        is_sparse = others.sum() < _FEW_IN_TABLE * known.sum()
        if is_sparse and center.all() and (others <= _FEW_IN_COLUMN * known).all():
            return cls(center, np.zeros(len(center)), is_tied, is_trusted)
        far = np.unique(rows[(deviations > _GAP * CUTOFF * mads) & ~is_tied])
        for j in np.flatnonzero(is_tied & ~is_trusted):
            values = np.unique(rows[deviations[:, j] > 0, j])
            spreads[j] = _tied_spread(values, center[j], spreads[j] * (mads[j] == 0), far)
            # Errors of many sizes are about as frequent here as in an ordinary column.
            fewest = max(_REAL_CELLS, 2 * len(far) // max(int(np.sum(~is_tied)), 1))
            spreads[j] = _widened(spreads[j], rows[:, j], weights, center[j], far, fewest)
        # A column of zeros gives no scale for the rare values that the sample may have missed.
        return cls(center, spreads, is_tied, is_trusted | ((others == 0) & (center == 0)))

    def divided(self, scales: Floats | None) -> "UsualValues":
        """Describe the same rows in some scales."""
        if scales is None:
            return self
        return replace(self, medians=self.medians / scales, spreads=self.spreads / scales)

    def without_far_cells(self, rows: Floats) -> Floats:
        """Return rows with NaN for each cell that is far out in its own column."""
        is_near = np.abs(rows - self.medians) <= CUTOFF * self.spreads
        return np.where(is_near | self.is_trusted, rows, np.nan)


def _tied_spread(values: Floats, usual: float, typical: float, far: Floats) -> float:
    """Return the largest real deviation among the distinct `values` that differ from the usual.

    `typical` is their weighted median deviation, if known, and `far` has other columns' errors.
    """
    if not len(values):
        return max(_HUGE, abs(usual)) / CUTOFF * bool(usual)
    sizes = np.sort(np.abs(values - usual))
    if len(values) == 1 and sizes[0] > _HUGE:
        ratio = values[0] / usual if usual else 1
        if values[0] in far or not 0 <= ratio <= _HUGE:
            return 0.0
    # A code may outnumber the real values that differ, but is only one of them.
    return _before_gap(sizes[sizes >= min(typical or np.inf, sizes[(len(sizes) - 1) // 2])])


def _widened(
    spread: float, column: Floats, weights: Floats, usual: float, far: Floats, fewest: int
) -> float:
    """Widen a tied column's spread to the values beyond it that are frequent and are no codes.

    A code is all nines, or is among the `far` values of other columns, or is huge and negative
    where the nearer values are not, or is a million times as far as they are.
    """
    sizes = np.abs(column - usual)
    is_code = np.isin(np.abs(column), _NINES) | np.isin(column, far) | (sizes > _HUGE**3 * spread)
    if not (column[sizes <= spread] < 0).any():
        is_code |= column < -_HUGE * spread
    beyond = np.flatnonzero((sizes > spread) & ~is_code)
    beyond = beyond[np.argsort(-sizes[beyond])]
    needed = np.searchsorted(np.cumsum(weights[beyond]), _REAL_SHARE * (weights @ (sizes > 0)))
    last = max(int(needed), fewest - 1)
    return _before_gap(sizes[beyond[last::-1]]) if last < len(beyond) else spread


def _before_gap(sizes: Floats) -> float:
    """Return the last of some ascending sizes before their first gap."""
    return float(sizes[np.argmax(np.append(sizes[1:] > _GAP * sizes[:-1], True))])
