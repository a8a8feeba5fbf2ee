"""The sums that prove rows to be totals of other rows.

Rows with one label are totals if together they add up to the other rows, once for each level of
totals. That holds wherever they stand, so a file of any length needs only a few sums for a label.
Subtotals of only some groups are proved one by one, by the rows just above or under them.

A tally has shape (2, 1 + d): the number of some rows and the sums of their d columns, and then the
same of their squares.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from streamcore.linalg.rows import Floats

# A total of unrounded values differs a little from the sum of the rounded ones.
_ROUNDING = 2e-3
# SQL's CUBE of three keys counts each row seven more times.
_MULTIPLES = np.arange(1, 8)
_JUDGED_SUBTOTALS = 1000
#: The digits of agreement that prove a total with a word for one, and any other total.
LABELLED, UNLABELLED = 3, 4


@dataclass
class Group:
    """The rows that have one label, or a single row. So many digits are `needed` for a proof.

    `line` gives the first one's line. `rows` has the values of the first thousand, and `above` the
    count and the sums of all unlabelled rows above each.
    """

    name: str
    line: Callable[[], int]
    needed: int
    tally: Floats
    rows: list[Floats] = field(default_factory=list)
    above: list[Floats] = field(default_factory=list)

    @property
    def count(self) -> int:
        """The number of its rows."""
        return int(self.tally[0, 0])

    def add(
        self, values: Floats, own: np.ndarray, labelled: Collection[np.ndarray], before: Floats
    ) -> None:
        """Take its `own` rows of a chunk. `before` sums the unlabelled rows of earlier chunks."""
        self.tally = self.tally + tally_of(values[:, own])
        if len(kept := np.flatnonzero(own)[: _JUDGED_SUBTOTALS + 1 - len(self.rows)]):
            others = np.insert(values, 0, 1, axis=0) * ~np.any([*labelled], axis=0)
            self.rows += list(values[:, kept].T)
            self.above += list(before + np.cumsum(others, axis=1)[:, kept].T)

    def share_of_subtotals(self, unlabelled: Floats) -> float:
        """Return the share of its rows that sum a run beside them, or 0 if that may be chance."""
        rows, above = np.array(self.rows)[:_JUDGED_SUBTOTALS], np.array(self.above)
        between = np.diff(above, axis=0, prepend=0, append=[unlabelled])
        runs = np.array([one[: len(rows)] for one in (between, between[1:], above)])
        agrees, digits = _agreement(rows, runs[..., 1:])
        is_whole, is_long = (agrees | (rows == 0)).all(axis=2), runs[..., 0] > 1
        # One row may share its year with its neighbour, and small counts add up by chance.
        matches = (is_whole | (is_long & (digits >= 1))).any(axis=0)
        evidence = (is_long * (digits + (is_whole & agrees.any(axis=2)))).max(axis=0).sum()
        return float(matches.mean() * (evidence >= self.needed))


#: Groups by their labels, and single rows by their numbers.
Groups = dict[str | int, Group]


def tally_of(values: Floats) -> Floats:
    """Return the tally of some rows, which are the columns of `values`."""
    sums = [values.sum(axis=1), np.einsum("ij,ij->i", values, values)]
    return np.insert(sums, 0, values.shape[1], axis=1)


def count(groups: Groups) -> int:
    """Count the rows of some groups."""
    return sum(group.count for group in groups.values())


def _agreement(values: Floats, sums: Floats) -> tuple[np.ndarray, Floats]:
    """Return which values equal their sums, and the digits after the first that agree in each row.

    Trailing zeros are no evidence, and nor is a column that repeats the one before.
    """
    error = np.abs(sums / values - 1)
    mantissa = np.abs(values) / 10 ** np.floor(np.log10(np.abs(values)))
    written = sum(np.abs(mantissa - mantissa.round(k)) > 1e-10 for k in range(9))
    counts = (error <= _ROUNDING) & (np.diff(values, prepend=0) != 0)
    return error <= _ROUNDING, np.sum(np.fmin(written, -np.log10(error) - 1), -1, where=counts)


def _adds_up(group: Group, others: Floats) -> bool:
    """Tell whether a group's sums are a multiple of those of the other rows, beyond chance."""
    sums, squares = group.tally[:, 1:]
    # A category with half of many rows also has half of the sums.
    is_possible = (group.count >= _MULTIPLES) & (group.count <= 0.75 * _MULTIPLES * others[0, 0])
    agrees, digits = _agreement(sums, _MULTIPLES[is_possible, None] * others[0, 1:])
    filled = np.count_nonzero(sums)
    if group.needed == LABELLED:
        digits += LABELLED * (filled > 0) * (agrees.sum(axis=1) == filled)
    else:
        # A value equals the sum of the others if it recurs among zeros, or ends 1, 2, 4, 8.
        is_chance = np.isclose(squares / others[1, 1:], [[1], [3]], 0.01).any(axis=0)
        digits *= 2 * (agrees & ~(is_chance & (group.count == 1))).sum(axis=1) >= filled
    return bool((digits >= group.needed).any())


def find_totals(groups: Groups, whole: Floats) -> Groups:
    """Return the most groups of which each adds up to the rows that are in none of them."""

    def size(label: str | int) -> float:
        return float(np.nansum(groups[label].tally[1, 1:] / whole[1, 1:]) / groups[label].count)

    # Totals are larger than other rows, so the largest groups are tried together.
    alone = [[label] for label in sorted(groups, key=size, reverse=True)]
    for labels in [*reversed(list(accumulate(alone))), *alone[1:]]:
        others = whole - sum(groups[label].tally for label in labels)
        if all(_adds_up(groups[label], others) for label in labels):
            return {label: groups[label] for label in labels}
    return {}


def has_subtotals(row: Floats, whole: Floats) -> bool:
    """Tell whether the other rows add up to a multiple of one row, as with subtotals among them."""
    times = _MULTIPLES[(_MULTIPLES > 1) & (whole[0, 0] > 4 * _MULTIPLES), None]
    agrees, digits = _agreement(row[0, 1:], (whole - row)[0, 1:] / times)
    is_most = 2 * agrees.sum(axis=1) > np.count_nonzero(row[0, 1:])
    return bool((is_most & (digits > UNLABELLED + 1)).any())


def outweighs(group: Group, others: Floats, share: float) -> float:
    """Return the part of the columns in which a group is large, with this share of others' sums."""
    ratios = np.abs(group.tally / others)
    is_heavy = (ratios[1, 1:] > 2 * ratios[0, 0]) & (ratios[:, 1:] >= share).all(axis=0)
    return float(is_heavy.sum() / np.count_nonzero(group.tally[0, 1:]))
