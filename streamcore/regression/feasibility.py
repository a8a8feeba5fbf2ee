"""What linear constraints allow, worked out on the coefficients alone in rational arithmetic.

A solver sees constraints in the units of the columns and the target, and meets them to a tolerance
in those units. Here a constraint is met if it is missed by no more than the rounding of its own
terms, and a bound only if it is not missed at all.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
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
    """The inequality ``entries . gamma >= floor``, a sum of the rows `sources`.

    `terms` has, for each entry, the size of what was added up to give it.
    """

    entries: Sparse
    floor: Fraction
    terms: Floats
    sources: frozenset[int]

    def dense(self) -> Floats:
        vector = np.zeros(len(self.terms))
        vector[list(self.entries)] = [float(x) for x in self.entries.values()]
        return vector

    def eliminating(self, column: int, other: "_Row") -> "_Row":
        """Add the multiple of another row that cancels one entry."""
        multiple = -self.entries[column] / other.entries[column]
        terms = self.terms + float(multiple) * other.terms
        entries = _plus(self.entries, multiple, other.entries)
        entries = {j: x for j, x in entries.items() if abs(x) > float(_CANCELLED) * terms[j]}
        terms[[j not in entries for j in range(len(terms))]] = 0
        floor = self.floor + multiple * other.floor
        return _Row(entries, floor, terms, self.sources | other.sources)


def implied_constraints(
    constraints: Constraints, to_beta: Floats, scales: Floats
) -> tuple[Floats, Floats]:
    """Return the rows and floors of constraints on gamma that a solver would otherwise overlook.

    Take ``b + a >= 1`` and ``b - a <= 0``, where the column of a is 1e20 times as long as that of
    b. In the units of the fit both bear on b alone, and their sum ``2 a >= 1`` is lost. Sums whose
    largest entries cancel are found by Fourier-Motzkin elimination of those entries, with
    Chernikov's rule.

    The (d,) `scales` are the lengths of the columns, and ``beta = to_beta @ gamma``.
    """
    rows, found, steps, sums = [], [], 0, 0
    for number, (own, floor) in enumerate(_inequalities(constraints)):
        entries: Sparse = {}
        for j, x in own.items():
            entries = _plus(entries, x, _sparse(to_beta[j]))
        terms = np.abs([float(x) for x in own.values()]) @ np.abs(to_beta[list(own)])
        rows += [_Row(entries, floor, terms, frozenset([number]))] * bool(entries)
    # For each row: the signs of its large entries, and the largest entry that went into it.
    state = {row: _signs_and_size(row, scales) for row in rows}
    while state:
        signs = np.array([own for own, _ in state.values()])
        pairs = np.where(signs.any(axis=0), (signs > 0).sum(axis=0) * (signs < 0).sum(axis=0), 1e9)
        column, steps = int(pairs.argmin()), steps + 1
        if (sums := sums + pairs[column]) > _MOST_SUMS:
            break
        above, below = ([r for r in state if state[r][0][column] == sign] for sign in (1, -1))
        for first, second in product(above, below):
            if len(first.sources | second.sources) > steps + 1:
                continue
            if (row := first.eliminating(column, second)).entries:
                multiple = float(-first.entries[column] / second.entries[column])
                before = max(state[first][1], multiple * state[second][1])
                own_signs, size = _signs_and_size(row, scales)
                found += [row] * (size < _FAINT * before)
                state[row] = own_signs, size if size < _FAINT * before else max(size, before)
        for row in above + below:
            del state[row]
    matrix = np.array([row.dense() for row in found]).reshape(-1, len(scales))
    return matrix, np.array([float(row.floor) for row in found])


def _signs_and_size(row: _Row, scales: Floats) -> tuple[Floats, float]:
    scaled = row.dense() / scales
    size = float(np.abs(scaled).max())
    return np.sign(scaled) * (np.abs(scaled) >= _FAINT * size), size
