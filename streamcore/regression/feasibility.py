"""What linear constraints allow, worked out on the coefficients alone in rational arithmetic.

A solver sees constraints in the units of the columns and the target, and meets them to a tolerance
in those units. Here a constraint is met if it is missed by no more than the rounding of its own
terms, and a bound only if it is not missed at all.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import product

import numpy as np

from streamcore.errors import InputError
from streamcore.linalg.rows import Floats
from streamcore.regression.problem import Constraints

#: The entries of a vector that are not zero.
Sparse = dict[int, Fraction]

_ROUNDING = Fraction(1, 2**52)
# Terms that cancel to this share of their size are taken to cancel exactly, as 3 * 0.1 - 0.3 does.
_CANCELLED = 4 * _ROUNDING
# An entry under this share of a row's largest is too small for a solver to rely on.
_FAINT = 1e-3
# Elimination can multiply the rows at each step, so it ends after so many sums.
_MOST_SUMS = 1_000


def require_feasible(constraints: Constraints) -> None:
    """Refuse constraints that no coefficients meet."""
    width = constraints.matrix.shape[1]
    nearest_feasible(constraints, np.zeros(width), np.ones(width))


def nearest_feasible(constraints: Constraints, beta: Floats, costs: Floats) -> Floats:
    """Return the coefficients that meet some constraints with the least ``costs . |change|``.

    Raises
    ------
    InputError
        If there are none.
    """
    low, high = constraints.box
    if (low <= high).all():
        beta = np.clip(beta, low, high)
        if constraints.are_bounds:
            return beta
    moved = _DualSimplex(constraints, beta, costs).solve()
    return np.clip(moved, low, high)


class _DualSimplex:
    """The dual simplex method with Bland's rule, on the two parts of each coefficient's change.

    Unknown j is the rise of coefficient j, and unknown ``~j`` its fall. The first `rows` keep those
    from being negative. Each row of the basis has an edge that leaves it, at some cost.
    """

    def __init__(self, constraints: Constraints, beta: Floats, costs: Floats) -> None:
        used = np.flatnonzero(constraints.matrix.any(axis=0)).tolist()
        unknowns = [*used, *(~j for j in used)]
        self.beta, self.point = beta, {j: Fraction(beta[j]) for j in used}
        self.change = dict.fromkeys(unknowns, Fraction(0))
        self.edges = {row: {j: Fraction(1)} for row, j in enumerate(unknowns)}
        self.costs = {row: Fraction(costs[max(j, ~j)]) for row, j in enumerate(unknowns)}
        self.unknowns, self.rows = unknowns, list(_inequalities(constraints))

    def solve(self) -> Floats:
        tolerated: set[int] = set()
        while missed := next((one for one in self._missed() if one[0] not in tolerated), None):
            row, shortfall = missed
            rates = self._rates(row)
            if rising := [edge for edge, (rate, size) in rates.items() if rate > _CANCELLED * size]:
                leaving = min(rising, key=lambda edge: (self.costs[edge] / rates[edge][0], edge))
                self._pivot(row, leaving, shortfall, {edge: x for edge, (x, _) in rates.items()})
                continue
            # The row is a sum of rows of the basis, and so it inherits the rounding of theirs.
            size = self._size(row) + sum(abs(x) * self._size(k) for k, (x, _) in rates.items())
            if shortfall > _CANCELLED * size:
                raise InputError(
                    "The constraints are infeasible: no coefficients meet them all. Remove or "
                    "loosen one."
                )
            tolerated.add(row)
        beta = self.beta.copy()
        beta[list(self.point)] = [float(value) for value in self.point.values()]
        return beta

    def _missed(self) -> Iterator[tuple[int, Fraction]]:
        """Yield the rows that the point misses, each with its shortfall."""
        for row, j in enumerate(self.unknowns):
            if self.change[j] < 0:
                yield row, -self.change[j]
        for row, (entries, floor) in enumerate(self.rows, len(self.unknowns)):
            if row not in self.edges:
                shortfall = floor - sum(x * self.point[j] for j, x in entries.items())
                if shortfall > 0 and (len(entries) < 2 or shortfall > _ROUNDING * self._size(row)):
                    yield row, shortfall

    def _size(self, row: int) -> Fraction:
        if row < len(self.unknowns):
            return Fraction(0)
        entries, _ = self.rows[row - len(self.unknowns)]
        return sum((abs(x * self.point[j]) for j, x in entries.items()), Fraction(0))

    def _rates(self, row: int) -> dict[int, tuple[Fraction, Fraction]]:
        """Return how fast a row's value grows along each edge, and the size of the terms."""
        if row < len(self.unknowns):
            entries = {self.unknowns[row]: Fraction(1)}
        else:
            entries, _ = self.rows[row - len(self.unknowns)]
            entries = entries | {~j: -x for j, x in entries.items()}
        rates = {}
        for name, edge in self.edges.items():
            if terms := [entries[j] * edge[j] for j in entries.keys() & edge.keys()]:
                rates[name] = sum(terms, Fraction(0)), sum(map(abs, terms), Fraction(0))
        return rates

    def _pivot(self, row: int, leaving: int, shortfall: Fraction, rates: Sparse) -> None:
        rate = rates.pop(leaving)
        edge = {j: x / rate for j, x in self.edges.pop(leaving).items()}
        cost = self.costs.pop(leaving) / rate
        for name, own in rates.items():
            self.edges[name] = _plus(self.edges[name], -own, edge)
            self.costs[name] = max(self.costs[name] - own * cost, Fraction(0))
        self.edges[row], self.costs[row] = edge, cost
        for j, x in edge.items():
            self.change[j] += shortfall * x
            self.point[max(j, ~j)] += shortfall * x * (1 if j >= 0 else -1)


def _inequalities(constraints: Constraints) -> Iterator[tuple[Sparse, Fraction]]:
    """Yield each finite side as ``entries . beta >= floor``."""
    for row, low, high in zip(
        constraints.matrix, constraints.lower, constraints.upper, strict=True
    ):
        for entries, floor in ((row, low), (-row, -high)):
            if floor > -np.inf:
                yield _sparse(entries), Fraction(floor)


def _sparse(vector: Floats) -> Sparse:
    return {j: Fraction(vector[j]) for j in np.flatnonzero(vector).tolist()}


def _plus(first: Sparse, multiple: Fraction, second: Sparse) -> Sparse:
    total = first | {j: first.get(j, 0) + multiple * x for j, x in second.items()}
    return {j: x for j, x in total.items() if x}


@dataclass(frozen=True, eq=False)
class _Row:
    """The inequality ``entries . beta >= floor``, for columns with a `center` and `scales`.

    It is a sum of the rows `sources`. `terms` has the size of what was added up to give each entry,
    and `before` is the largest `size` among its parts, back to the last that cancelled.
    """

    entries: Sparse
    floor: Fraction
    terms: Floats
    sources: frozenset[int]
    center: Sparse
    scales: Floats
    before: float = 0.0

    @cached_property
    def centred(self) -> Sparse:
        """The multiples of gamma."""
        return _plus(self.entries, -self.entries.get(0, Fraction(0)), self.center)

    @cached_property
    def dense(self) -> Floats:
        vector = np.zeros(len(self.scales))
        vector[list(self.centred)] = [float(x) for x in self.centred.values()]
        return vector

    @cached_property
    def size(self) -> float:
        """The largest entry, in the units of the fit."""
        return float(np.abs(self.dense / self.scales).max())

    @cached_property
    def signs(self) -> Floats:
        """The sign of each entry: 1 or -1 where it is faint, and 2 or -2 elsewhere."""
        return np.sign(self.dense) * (1 + (np.abs(self.dense / self.scales) >= _FAINT * self.size))

    @property
    def has_cancelled(self) -> bool:
        return 0 < self.size < _FAINT * self.before

    def eliminating(self, column: int, other: "_Row") -> "_Row":
        """Add the multiple of another row that cancels one entry."""
        multiple = -self.centred[column] / other.centred[column]
        terms = self.terms + float(multiple) * other.terms
        entries = _plus(self.entries, multiple, other.entries)
        own, others = (x.size if x.has_cancelled else max(x.size, x.before) for x in (self, other))
        return replace(
            self,
            entries={j: x for j, x in entries.items() if abs(x) > float(_CANCELLED) * terms[j]},
            floor=self.floor + multiple * other.floor,
            terms=terms,
            sources=self.sources | other.sources,
            before=max(own, float(multiple) * others),
        )


def implied_constraints(
    constraints: Constraints, center: Floats, scales: Floats
) -> tuple[Floats, Floats]:
    """Return the rows and floors of constraints on gamma that a solver would otherwise overlook.

    Take ``b + a >= 1`` and ``b - a <= 0``, where the column of a is 1e20 times as long as that of
    b. In the units of the fit both bear on b alone, and their sum ``2 a >= 1`` is lost. Sums whose
    largest entries cancel are found by Fourier-Motzkin elimination of those entries, with
    Chernikov's rule.

    The columns of gamma have the (d,) lengths `scales`, once their (d,) `center` is taken off.
    """
    rows, found, steps, sums, means = [], [], 0, 0, _sparse(center)
    for number, (entries, floor) in enumerate(_inequalities(constraints)):
        terms = np.array([abs(float(entries.get(j, 0))) for j in range(len(scales))])
        rows.append(_Row(entries, floor, terms, frozenset([number]), means, scales))
    while rows := [row for row in rows if row.size]:
        signs = np.array([row.signs for row in rows])
        pairs = (signs > 0).sum(axis=0) * (signs < 0).sum(axis=0)
        # The best column to eliminate has the fewest faint entries, and then gives the fewest sums.
        order = np.lexsort([pairs, (np.abs(signs) == 1).sum(axis=0), np.abs(signs).max(axis=0) < 2])
        column, steps = int(order[0]), steps + 1
        if (sums := sums + pairs[column] + 1) > _MOST_SUMS:
            break
        above, below = ([row for row in rows if side * row.signs[column] > 0] for side in (1, -1))
        new = [
            first.eliminating(column, second)
            for first, second in product(above, below)
            if first.signs[column] - second.signs[column] > 2
            and len(first.sources | second.sources) <= steps + 1
        ]
        found += [row for row in new if row.has_cancelled]
        rows = [row for row in rows if abs(row.signs[column]) < 2] + new
    matrix = np.array([row.dense for row in found]).reshape(-1, len(scales))
    return matrix, np.array([float(row.floor) for row in found])
