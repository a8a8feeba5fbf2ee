"""Restate a regression in well-conditioned columns, as a correction to a first fit.

A column that nearly cancels against earlier ones is replaced by its residual on them, and the
target by the first fit's residual. With both worked out in compensated arithmetic, that is the
same problem in new unknowns b, where ``beta = origin + change @ b``, and no digits are at risk.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.regression.coordinates import Coordinates, independent_columns, nonzero_norms
from streamcore.regression.feasibility import nearest_feasible
from streamcore.regression.problem import Constraints, Problem, Solution
from streamcore.regression.rounding import EPSILON, round_coefficients

# A column is replaced if its coordinate is this many times smaller than its terms.
_CANCELS = 100.0
# A coefficient is put on its bound, or on the lasso's zero, if that costs no more than this share
# of the objective. And so small a share is not worth rounding away.
_SNAP, _NEGLIGIBLE = 1e-10, 1e-13


@dataclass(frozen=True, eq=False)
class Restatement:
    """The new columns of a design with these coordinates. Only `numbers`, (d,), may be replaced.

    If some columns are `fixed`, their coefficients stay as they are, and no others are replaced.
    """

    coordinates: Coordinates
    numbers: np.ndarray
    fixed: tuple[int, ...] = ()

    def fixing_coarse(self, beta: Floats, unit: float) -> "Restatement":
        """Fix the slopes whose floats lie too far apart for residuals of this length."""
        steps = np.spacing(np.abs(beta)) * self.coordinates.scales
        is_coarse = self.numbers & (steps > _SNAP * unit / 100)
        return replace(self, fixed=tuple(np.flatnonzero(is_coarse).tolist()))

    @cached_property
    def zeroed(self) -> list[int]:
        """The columns that become zero: the fixed ones, and the numbers that others span."""
        spanned = [group[-1] for group in self.coordinates.dependent if self.numbers[group[-1]]]
        return [*spanned, *self.fixed]

    @cached_property
    def change(self) -> Floats:
        """The (d, d) multiples of the old columns in each new one."""
        coordinates, change = self.coordinates, np.eye(len(self.numbers))
        if self.fixed:
            change[:, self.zeroed] = 0
            return change
        # Dummies cannot be replaced, so they come first.
        order = coordinates.kept[np.argsort(self.numbers[coordinates.kept], kind="stable")]
        scales, directions = coordinates.scales[order], np.zeros((len(change), len(order)))
        found, inverse = independent_columns(coordinates.root[:, order] / scales, 0.0)
        directions[order, : len(found)] = inverse / scales[:, None]
        offsets = np.append([0] * coordinates.intercept, np.abs(coordinates.center))
        sizes = (coordinates.scales + offsets * np.sqrt(coordinates.weight)) @ np.abs(directions)
        for column, direction, size in zip(order[found], directions.T, sizes, strict=False):
            if self.numbers[column] and size > _CANCELS:
                change[:, column] = coordinates.uncentre(direction / direction[column])
        for *members, column in coordinates.dependent:
            if self.numbers[column]:
                change[:, column] = self._null_vector(members, column)
        return change

    def _null_vector(self, members: list[int], column: int) -> Floats:
        """Return the change that moves no fitted value.

        It must be exactly zero elsewhere, or a long way along it would evade a constraint there.
        """
        coordinates, null = self.coordinates, np.zeros(len(self.numbers))
        scaled = coordinates.root / coordinates.scales
        null[members] = -np.linalg.lstsq(scaled[:, members], scaled[:, column])[0]
        null[column] = 1
        null = coordinates.uncentre(null * coordinates.scales[column] / coordinates.scales)
        return np.where(np.isin(np.arange(len(null)), [*members, column]), null, 0)

    @property
    def replaced(self) -> list[int]:
        """The columns that are no longer what they were."""
        is_new = (self.change != np.eye(len(self.change))).any(axis=0)
        return sorted({*np.flatnonzero(is_new).tolist(), *self.zeroed})

    def problem(self, problem: Problem, origin: Floats) -> Problem:
        """Return a problem in the new unknowns."""
        held, slopes = problem.constraints, slice(int(problem.intercept), None)
        if held is not None:
            there = [_exact_dot(row, origin) for row in held.matrix]
            lower, upper = (
                np.array(list(map(_less, sides, there))) for sides in (held.lower, held.upper)
            )
            # The origin may miss a constraint by rounding. Letting it do so keeps any lower bound.
            held = Constraints(
                held.matrix @ self.change, np.minimum(lower, 0), np.maximum(upper, 0)
            )
        return replace(problem, constraints=held, penalised=(self.change[slopes], origin[slopes]))

    def coefficients(
        self, problem: Problem, origin: Floats, found: Solution, unit: float
    ) -> Floats:
        """Return the floats that do nearly as well as a solution in the new unknowns.

        `unit` is the length of its residuals, in the coordinates.
        """
        coordinates, b = self.coordinates, found.coefficients
        each = zip(origin, self.change, strict=True)
        exact = [Fraction(start) + _exact_dot(row, b) for start, row in each]
        beta = np.array(exact, dtype=float)
        # The length of a move in this metric is about the share of the objective that it can cost.
        metric = coordinates.root @ np.linalg.inv(coordinates.uncentre(np.eye(len(beta))))
        metric /= unit or 1.0
        if found.objective and (problem.lasso or problem.ridge):
            slopes = (problem.lasso + 2 * problem.ridge * np.abs(beta)) / found.objective
            slopes += np.sqrt(problem.ridge / found.objective)
            metric = np.vstack([metric, np.diag(slopes)[int(problem.intercept) :]])
        freedom = unit * np.linalg.norm(coordinates.uncentre(coordinates.directions), axis=1)
        alone = 1 / nonzero_norms(metric)
        if (held := problem.constraints) is not None:
            metric = np.vstack([metric, _SNAP * _in_roundings(held, beta)])
        tries = [
            self._round_within(problem, exact, problem.touched_bounds(beta, _SNAP * slack), metric)
            for slack in (np.maximum(freedom, alone), alone)
        ]
        beta = tries[tries[0][0] > max(_SNAP, tries[1][0])][1]
        return beta if held is None else nearest_feasible(held, beta, 1 / alone) + 0.0

    def _round_within(
        self, problem: Problem, exact: list[Fraction], bounds: Floats, metric: Floats
    ) -> tuple[float, Floats]:
        """Round again, with a coefficient on its bound, for as long as one is rounded past that."""
        while True:
            error, beta = self._round(exact, bounds, metric)
            inside = np.clip(beta, *problem.constraints.box) if problem.constraints else beta
            if not (is_past := np.isnan(bounds) & (np.abs(inside - beta) > 0)).any():
                return error, beta
            bounds = np.where(is_past, inside, bounds)

    def _round(self, exact: list[Fraction], bounds: Floats, metric: Floats) -> tuple[float, Floats]:
        """Put coefficients on any bounds, and return the least error that others leave, and all."""
        beta, found = np.where(np.isnan(bounds), np.array(exact, dtype=float), bounds), []
        free = np.isnan(bounds) & np.isin(np.arange(len(beta)), self.coordinates.kept)
        free[list(self.fixed)] = False
        for _ in range(4):
            defect = np.array([x - Fraction(y) for x, y in zip(exact, beta, strict=True)], float)
            found.append((float(np.linalg.norm(metric @ defect)), beta + 0.0))
            beta = round_coefficients(beta, defect, metric, free, _NEGLIGIBLE)
        return min(found, key=lambda pair: pair[0])


def _exact_dot(row: Floats, vector: Floats) -> Fraction:
    return sum((Fraction(row[j]) * Fraction(vector[j]) for j in np.flatnonzero(row)), Fraction(0))


def _less(side: float, value: Fraction) -> float:
    return float(Fraction(side) - value) if np.isfinite(side) else side


def _in_roundings(constraints: Constraints, beta: Floats) -> Floats:
    """Return the general constraints that beta is on, in units of the rounding of their terms."""
    matrix = constraints.matrix
    values, terms = matrix @ beta, np.abs(matrix) @ np.abs(beta)
    slack = np.minimum(values - constraints.lower, constraints.upper - values)
    is_active = (np.count_nonzero(matrix, axis=1) > 1) & (slack < _SNAP * terms) & (terms > 0)
    return matrix[is_active] / (EPSILON * terms[is_active, None])
