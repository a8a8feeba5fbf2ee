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
from streamcore.regression.coordinates import Coordinates
from streamcore.regression.problem import Constraints, Problem
from streamcore.regression.rounding import round_coefficients

# A column is replaced if its coordinate is this many times smaller than its terms.
_CANCELS = 100.0
# A coefficient is put on its bound, or on the lasso's zero, if that moves the fit by this share of
# a typical residual. And so small a share of it is not worth rounding away.
_SNAP, _NEGLIGIBLE = 1e-10, 1e-13


@dataclass(frozen=True, eq=False)
class Restatement:
    """The new columns of a design with these coordinates. Only `numbers`, (d,), may be replaced."""

    coordinates: Coordinates
    numbers: np.ndarray

    @cached_property
    def redundant(self) -> list[int]:
        """The numeric columns that others span. They become zero."""
        return [group[-1] for group in self.coordinates.dependent if self.numbers[group[-1]]]

    @cached_property
    def change(self) -> Floats:
        """The (d, d) multiples of the old columns in each new one. It has a diagonal of ones."""
        coordinates, change = self.coordinates, np.eye(len(self.numbers))
        directions, kept = coordinates.directions, coordinates.kept
        offsets = np.append([0] * coordinates.intercept, np.abs(coordinates.center))
        sizes = (coordinates.scales + offsets * np.sqrt(coordinates.weight)) @ np.abs(directions)
        for place in np.flatnonzero(self.numbers[kept] & (sizes > _CANCELS)):
            direction = directions[:, place] / directions[kept[place], place]
            change[:, kept[place]] = coordinates.uncentre(direction)
        for column in self.redundant:
            null = change[:, column] - directions @ coordinates.root[:, column]
            change[:, column] = coordinates.uncentre(null)
        return change

    @property
    def replaced(self) -> list[int]:
        """The columns that are no longer what they were."""
        is_new = (self.change != np.eye(len(self.change))).any(axis=0)
        return sorted({*np.flatnonzero(is_new).tolist(), *self.redundant})

    def problem(self, problem: Problem, origin: Floats) -> Problem:
        """Return a problem in the new unknowns."""
        held, slopes = problem.constraints, slice(int(problem.intercept), None)
        if held is not None:
            there = held.matrix @ origin
            held = Constraints(held.matrix @ self.change, held.lower - there, held.upper - there)
        return replace(problem, constraints=held, penalised=(self.change[slopes], origin[slopes]))

    def coefficients(self, problem: Problem, origin: Floats, b: Floats, residual: float) -> Floats:
        """Return the floats whose fit is nearest to that of b, given its typical residual."""
        coordinates = self.coordinates
        exact = [
            Fraction(start) + sum(Fraction(row[j]) * Fraction(b[j]) for j in np.flatnonzero(row))
            for start, row in zip(origin, self.change, strict=True)
        ]
        beta, unit = np.array(exact, dtype=float), residual * np.sqrt(coordinates.weight)
        freedom = np.linalg.norm(coordinates.uncentre(coordinates.directions), axis=1)
        slack = _SNAP * unit * np.maximum(freedom, 1 / coordinates.scales) + np.spacing(abs(beta))
        bounds = problem.touched_bounds(beta, slack)
        beta, free = np.where(np.isnan(bounds), beta, bounds), np.isnan(bounds)
        free &= np.isin(np.arange(len(beta)), coordinates.kept)
        root = coordinates.root @ np.linalg.inv(coordinates.uncentre(np.eye(len(beta))))
        found = []
        for _ in range(4):
            defect = np.array([x - Fraction(y) for x, y in zip(exact, beta, strict=True)], float)
            found.append((np.linalg.norm(root @ defect), beta))
            beta = round_coefficients(beta, defect, root, free, _NEGLIGIBLE * unit)
        return min(found, key=lambda pair: pair[0])[1] + 0.0
