"""Solve a long piecewise linear program on the few rows that lie near its optimum.

Each round keeps the rows nearest to the present point, and a weighted sample of the others. The
rest are summed into one row, as by Portnoy and Koenker (1997). The sample stops a step from going
far past the optimum, and the error shrinks with each step until only kept rows change their sides.
The answer counts only if its multipliers prove it for every row, so a poor screen costs time alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.systematic import uniform_sequence
from streamcore.regression.optimize.interior import interior_point
from streamcore.regression.optimize.program import LossRows, Program, summed_row
from streamcore.regression.optimize.simplex import Vertex, simplex, suits_simplex

# The rows that are kept for being near, for each unknown and at the fewest. As many are sampled.
# Tuned on Gaussian rows and on the flights.
_NEAR_PER_UNKNOWN, _FEWEST = 24, 250
_ROUNDS = 20
# The most Newton steps before the first round, and the rows for each unknown that their density
# is read from. A step costs a tenth of a round, and gains about as much.
_NEWTON_STEPS, _DENSITY_PER_UNKNOWN = 6, 120
# They begin if so many times the near rows have yet to cross the fit, and end at so many.
_FAR, _NEAR = 1.2, 0.15
# Rows that hold the fit take the interior point method fewer steps. Others can take hundreds.
_MOST_STEPS = 80


def can_screen(program: Program) -> bool:
    """Tell whether a program's first terms are piecewise linear, and most of its many rows."""
    others = sum(len(block.target) for block in (*program.terms[1:], *program.constraints))
    is_long = len(program.terms[0].target) > 4 * near_count(program) > 2 * others
    return program.terms[0].loss.p == 1 and program.size > 0 and is_long


def near_count(program: Program) -> int:
    """Return how many rows a screen keeps at first for being near."""
    return max(_NEAR_PER_UNKNOWN * program.size, _FEWEST, len(program.terms[0].target) // 80)


@dataclass(frozen=True, eq=False)
class _Point:
    """A point z, with the (m,) residuals and psi of a program's first terms, and their score.

    `rest` has the other terms and the constraints, with their origin at z.
    """

    data: LossRows
    jumps: Floats
    rest: Program
    z: Floats
    residuals: Floats
    psi: Floats

    @classmethod
    def origin(cls, program: Program) -> "_Point":
        data, rest = program.terms[0], replace(program, terms=program.terms[1:])
        jumps, psi = (
            np.asarray(data.loss.above + data.loss.below),
            data.loss.derivative(data.target),
        )
        return cls(data, jumps, rest, np.zeros(program.size), data.target, psi)

    @cached_property
    def score(self) -> Floats:
        return self.data.matrix.rmatvec(self.psi)

    def after(self, step: Floats) -> tuple["_Point", float, Index]:
        """Return the point after a step, the fall of the objective, and the rows that cross."""
        residuals = self.residuals - self.data.fitted(step)
        crossed = np.flatnonzero((residuals > 0) != (self.residuals > 0))
        gain = self.score @ self.data.lift @ step + self.rest.decrease(step)
        gain -= self.jumps[crossed] @ np.abs(residuals[crossed])
        psi = self.psi.copy()
        psi[crossed] = self.data.loss.take(crossed).derivative(residuals[crossed])
        moved = _Point(self.data, self.jumps, self.rest.shift(step), self.z + step, residuals, psi)
        return moved, float(gain), crossed


def screen(program: Program, offsets: list[Floats] | None) -> Vertex | None:
    """Minimise a program from a feasible origin, or return None if the screen fails.

    Given the `offsets` by which its targets were perturbed, the kept rows go to the simplex method.
    """
    data, here, count = program.terms[0], _newton_start(program), near_count(program)
    importance, is_held = here.jumps * data.lengths**2, np.zeros(len(data.target), bool)
    inverse_lengths = 1 / (data.lengths + 1e-100)
    for turn in range(_ROUNDS):
        psi, residuals, rest = here.psi, here.residuals, here.rest
        keys = uniform_sequence(len(psi) + turn + 1)[turn + 1 :]
        distances = np.abs(residuals) * inverse_lengths
        probability = _probability(distances, importance, np.abs(psi) / here.jumps, count)
        probability[is_held] = 1
        kept = np.flatnonzero(keys < probability)
        if len(kept) > max(0.75 * len(psi), 8 * near_count(program)):
            return None
        factors = 1 / np.minimum(probability[kept], 1)
        rows = LossRows(
            data.matrix.take(kept), data.lift, residuals[kept], data.loss.take(kept).times(factors)
        )
        most = float(psi @ np.clip(residuals, -program.outlier, program.outlier))
        most += abs(rest.objective(0 * here.z))
        others = here.score - rows.matrix.rmatvec(psi[kept] * factors)
        summed = summed_row(others, 2 * most, data.lift)
        own = offsets and [offsets[0][kept], np.zeros(1), *offsets[1:]]
        if not (found := _solve_kept(replace(rest, terms=(rows, summed, *rest.terms)), own)):
            return None

        there, gain, crossed = here.after(found.point)
        wrong = crossed[probability[crossed] < 1]
        share = (found.duals[1] / summed.loss.above).item()
        if not len(wrong) and share > 1 - 1e-6:
            duals = psi * share
            duals[kept] = duals[kept] * (1 - factors) + found.duals[0]
            return replace(found, point=there.z, duals=(duals, *found.duals[2:]))
        if len(wrong) <= count // 2:
            is_held[wrong] = True
        if gain > 0:
            here = there
        else:
            # The rows that were crossed first are the likeliest to hold the fit.
            shares = residuals[wrong] / (residuals[wrong] - there.residuals[wrong])
            is_held[wrong[np.argsort(shares, kind="stable")[:count]]] = True
            count = count * 3 // 2
    return None


def _newton_start(program: Program) -> _Point:
    """Return a feasible point near the optimum.

    Many rows add up to a nearly smooth loss, whose curvature is the density of their residuals.
    """
    here, inverse = _Point.origin(program), None
    data, some = here.data, slice(None, None, len(here.psi) // 100)
    # Each row that crosses the fit takes about this much off the length of the gradient.
    of_one_row = np.sort(here.jumps[some] * data.lengths[some])[25] / np.sqrt(program.size)
    for _ in range(_NEWTON_STEPS):
        descent = here.score @ data.lift + here.rest.smooth_descent(0 * here.z)
        for terms in here.rest.terms:
            descent += terms.transpose_times(terms.loss.derivative(terms.target))
        enough = _FAR if inverse is None else _NEAR
        if np.linalg.norm(descent) <= enough * near_count(program) * of_one_row:
            break
        inverse = _inverse_curvature(data, here.jumps) if inverse is None else inverse
        there, gain, _ = here.after(step := inverse @ descent)
        if not (gain > 0 and here.rest.feasible(step)):
            break
        here = there
    return here


def _inverse_curvature(data: LossRows, jumps: Floats) -> Floats:
    """Return the (size, size) inverse of the curvature that the nearest rows show."""
    size, lengths = data.lift.shape[1], data.lengths + 1e-100
    distances = np.abs(data.target) / lengths
    place = min(_DENSITY_PER_UNKNOWN * size, len(distances) // 3)
    near = np.argpartition(distances, place)[: place + 1]
    gram = data.lift_gram(data.matrix.take(near).gram(jumps[near] / lengths[near]))
    gram += (1e-4 * gram.trace() / size + 1e-100) * np.eye(size)
    return 2 * distances[near[-1]] * np.linalg.inv(gram)


def screens_by_simplex(program: Program) -> bool:
    """Tell whether the rows that a screen keeps suit the simplex method."""
    return suits_simplex(program, 2 * near_count(program))


def _probability(distances: Floats, importance: Floats, sides: Floats, count: int) -> Floats:
    """Give 1 to the `count` nearest rows, and share as much again among the others.

    Most of that goes to rows that are not far, and some to any row by its score, so that a thin
    tail has its share.
    """
    every = max(count // 100, 1)
    place = min(count, len(distances) - 1) // every
    radius = np.partition(distances[::every], place)[place] + 1e-300
    is_near = distances <= radius
    nearby = radius / (distances + radius)
    nearby *= np.sqrt(nearby)
    nearby *= importance
    anywhere = importance * sides
    nearby *= 0.9 * count / (nearby.sum() + 1e-300)
    nearby += anywhere * (0.3 * count / (anywhere.sum() + 1e-300))
    nearby += is_near
    return nearby


def _solve_kept(program: Program, offsets: list[Floats] | None) -> Vertex | None:
    if offsets:
        return simplex(program, offsets)
    found = interior_point(program, iterations=_MOST_STEPS)
    if not program.feasible(found.point):
        return None
    edges = np.empty((0, program.size))
    return Vertex(found.point, found.duals, 0 * found.point, edges, found.iterations)
