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
# Correlated columns reach that together by chance, so a minority must agree more closely.
_EXACT = 1e-4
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

    Trailing zeros are no evidence, nor are the stray digits of a float32, nor is a column that
    repeats the one before.
    """
    error = np.abs(sums / values - 1)
    mantissa = np.abs(values) / 10 ** np.floor(np.log10(np.abs(values)))
    written = sum(np.abs(mantissa - mantissa.round(k)) > 6e-7 for k in range(9))
    counts = (error <= _ROUNDING) & (np.diff(values, prepend=0) != 0)
    return error <= _ROUNDING, np.sum(np.fmin(written, -np.log10(error) - 1), -1, where=counts)


def _is_chance(tally: Floats, others: Floats) -> np.ndarray:
    """Tell in which columns some rows may equal the sum of the others without being totals."""
    rows, sums, squares = tally[0, 0], *tally[:, 1:]
    if rows > 1:
        # Each category may have one value, as doses of 25, 50 and 75 do.
        return np.isclose(rows * squares, sums**2, 1e-9, 0)
    # A value equals the sum of the others if it recurs among zeros, or ends 1, 2, 4, 8.
    ratios = squares / others[1, 1:]
    return np.isclose(ratios, 1, 0.01) | np.isclose(ratios, 3, 0.01)


def exact_digits(tally: Floats, others: Floats) -> float:
    """Return the digits in which some rows sum the others, in however few of the columns."""
    sums = tally[0, 1:]
    is_exact = (np.abs(others[0, 1:] / sums - 1) <= _EXACT) & ~_is_chance(tally, others)
    # Where signed values cancel, any ordinary row may equal the sum of the others.
    is_exact &= tally[1, 1:] > others[1, 1:]
    is_few = others[0, 0] > max(2, tally[0, 0] / 0.75)
    return float(_agreement(sums[is_exact], others[0, 1:][is_exact])[1] * is_few)


def likeliest_total(values: Floats, whole: Floats) -> list[int]:
    """Return the row, if there is one, that is half of the whole sums in the most digits."""
    near = np.flatnonzero((np.abs(values / whole[0, 1:, None] - 0.5) < _ROUNDING).any(axis=0))
    rows = values[:, near].T
    return near[np.argsort(-_agreement(rows, whole[0, 1:] - rows)[1])[:1]].tolist()


def _in_proportion(codes: np.ndarray, column: Floats) -> bool:
    """Tell whether the categories are fixed multiples of one another, as doses of 1:2:3 are."""
    sums, squares = np.bincount(codes, column), np.bincount(codes, column**2)
    relative_variances = np.bincount(codes) * squares / sums**2 - 1
    return bool(np.fmax.reduce(relative_variances) < 1.001 * np.fmin.reduce(relative_variances))


@np.errstate(all="ignore")
def summing_categories(codes: np.ndarray, values: Floats) -> set[int]:
    """Return the codes that recur on rows that sum all others, as World does in each year.

    The rows may end within a year, so they are also cut at both ends of the code's last run.
    """
    counts, found = np.bincount(codes), set()
    for code in {int(np.abs(np.bincount(codes, column)).argmax()) for column in values}:
        if 1 < counts[code] < len(codes) / 2:
            own = codes == code
            for end in (len(own), *np.flatnonzero(np.diff(own))[-2:] + 1):
                tally = tally_of(values[:, np.flatnonzero(own[:end])])
                others = tally_of(values[:, :end]) - tally
                if tally[0, 0] > 1 and exact_digits(tally, others) >= UNLABELLED:
                    free = [True, *(not _in_proportion(codes[:end], x[:end]) for x in values)]
                    if exact_digits(tally[:, free], others[:, free]) >= UNLABELLED:
                        found.add(code)
    return found


def is_mean(tally: Floats, others: Floats) -> bool:
    """Tell whether one row has the means of the others, in most of the columns that vary."""
    means, squares = others[:, 1:] / others[0, 0]
    varies = (variances := squares - means**2) > 1e-12 * squares
    is_near = varies & (np.abs(tally[0, 1:] - means) < 0.03 * np.sqrt(variances))
    return bool(tally[0, 0] == 1 and 2 * is_near.sum() > varies.sum())


def _adds_up(group: Group, others: Floats) -> bool:
    """Tell whether a group's sums are a multiple of those of the other rows, beyond chance."""
    sums = group.tally[0, 1:]
    # A category with half of many rows also has half of the sums.
    is_possible = (group.count >= _MULTIPLES) & (group.count <= 0.75 * _MULTIPLES * others[0, 0])
    agrees, digits = _agreement(sums, _MULTIPLES[is_possible, None] * others[0, 1:])
    filled = np.count_nonzero(sums)
    if group.needed == LABELLED:
        digits += LABELLED * (filled > 0) * (agrees.sum(axis=1) == filled)
    elif group.count == 1 and exact_digits(group.tally, others) >= UNLABELLED + 1:
        # The other columns may be rates or means.
        return True
    else:
        digits *= 2 * (agrees & ~_is_chance(group.tally, others)).sum(axis=1) >= filled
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
