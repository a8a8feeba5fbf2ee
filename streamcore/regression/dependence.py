"""Tell a column that others give, row by row, from one that only its moments say they do."""

from dataclasses import dataclass

import numpy as np

from streamcore.linalg.compensated import compensated_dot
from streamcore.linalg.rows import Floats

# Values that agree to 15 written digits, as R and Excel save them, are taken to be equal.
_WRITTEN = 6e-15
# No rounding is allowed for in whole numbers, or where columns cancel this much among themselves,
# since a real difference could then hide in it.
_ILL_CONDITIONED, _NO_ROUNDING = 1e6, 1e-20
# Moments show a difference of 1 in a single row, among whole numbers up to this size.
_SMALL_WHOLE = 1e8


@dataclass(frozen=True, eq=False)
class Dependence:
    """The last of k columns as a sum of the others, whose multiples are the sums of some `steps`.

    A row may miss by a `share` of its terms, and of those of a `typical` row.
    """

    steps: Floats
    share: float
    typical: float
    #: Whether the moments of all rows could miss a row that breaks it.
    can_hide_rows: bool

    @classmethod
    def of(cls, columns: Floats) -> "Dependence":
        """Fit some (k, m) columns."""
        members, scales = columns[:-1], np.abs(columns[:-1]).max(axis=1) + 1e-300
        inverse, steps = np.linalg.pinv(members.T / scales, 1e-15), np.empty((0, len(members)))
        for _ in range(3):
            steps = np.vstack([steps, inverse @ _remainders(steps, columns) / scales])
        largest = np.abs(columns).max()
        is_whole = bool(largest < 2**53 and (columns == np.round(columns)).all())
        share = _NO_ROUNDING if is_whole or _is_ill_conditioned(members) else _WRITTEN
        terms = _terms(steps, columns)
        # The rows in which a rare column is zero show nothing of the size of its rounding.
        present = terms[columns[-1] != 0] if columns[-1].any() else terms
        typical = float(np.mean(terms) if is_whole else np.quantile(present, 0.75, method="lower"))
        return cls(steps, share, typical, is_whole and largest > _SMALL_WHOLE)

    def breaks(self, columns: Floats) -> int:
        """Count the rows of some (k, m) columns that do not meet it."""
        allowed = self.share * (_terms(self.steps, columns) + self.typical)
        return int(np.count_nonzero(np.abs(_remainders(self.steps, columns)) > allowed))


def is_nearly_singular(columns: Floats, condition: float) -> bool:
    """Tell whether some (k, m) columns, centred and scaled, have more than a condition number."""
    centred = columns - columns.mean(axis=1)[:, None]
    centred /= np.abs(centred).max(axis=1)[:, None] + 1e-300
    return not np.linalg.cond(centred.T) <= condition


def _is_ill_conditioned(members: Floats) -> bool:
    varying = members[np.ptp(members, axis=1) > 0]
    return len(varying) > 1 and is_nearly_singular(varying, _ILL_CONDITIONED)


def _remainders(steps: Floats, columns: Floats) -> Floats:
    terms = (pair for step in steps for pair in zip(-step, columns[:-1], strict=True))
    return compensated_dot([(1, columns[-1]), *terms], columns.shape[1])


def _terms(steps: Floats, columns: Floats) -> Floats:
    return np.abs(steps.sum(axis=0)) @ np.abs(columns[:-1]) + np.abs(columns[-1])
