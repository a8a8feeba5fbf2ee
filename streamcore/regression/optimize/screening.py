"""Solve a long piecewise linear program on the few rows that lie near its optimum.

Each round keeps the rows nearest to the present point, and a weighted sample of the others. The
rest are summed into one row, as by Portnoy and Koenker (1997). The sample stops a step from going
far past the optimum, and the error shrinks with each step until only kept rows change their sides.
The answer counts only if its multipliers prove it for every row, so a poor screen costs time alone.
"""

from dataclasses import replace

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.linalg.systematic import uniform_sequence
from streamcore.regression.optimize.interior import interior_point
from streamcore.regression.optimize.program import LossRows, Program, summed_row
from streamcore.regression.optimize.simplex import Vertex, simplex, suits_simplex

# The rows that are kept for being near, for each unknown and at the fewest. As many are sampled.
# Tuned on Gaussian rows and on the flights.
_NEAR_PER_UNKNOWN, _FEWEST = 24, 250
_ROUNDS = 20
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


def screen(program: Program, offsets: list[Floats] | None) -> Vertex | None:
    """Minimise a program from a feasible origin, or return None if the screen fails.

    Given the `offsets` by which its targets were perturbed, the kept rows go to the simplex method.
    """
    data, point, count = program.terms[0], np.zeros(program.size), near_count(program)
    residuals, inverse_lengths = data.target, 1 / (data.lengths + 1e-100)
    jumps = np.asarray(data.loss.above + data.loss.below)
    importance, is_held = jumps * data.lengths**2, np.zeros(len(residuals), bool)
    for turn in range(_ROUNDS):
        psi, distances = data.loss.derivative(residuals), np.abs(residuals) * inverse_lengths
        keys = uniform_sequence(len(psi) + turn + 1)[turn + 1 :]
        probability = _probability(distances, importance, np.abs(psi) / jumps, count)
        probability[is_held] = 1
        kept = np.flatnonzero(keys < probability)
        if len(kept) > max(0.75 * len(psi), 8 * near_count(program)):
            return None
        factors = 1 / np.minimum(probability[kept], 1)
        rows = LossRows(
            data.matrix.take(kept), data.lift, residuals[kept], data.loss.take(kept).times(factors)
        )
        duals, rest = psi.copy(), replace(program, terms=program.terms[1:]).shift(point)
        duals[kept] *= 1 - factors
        most = float(psi @ np.clip(residuals, -program.outlier, program.outlier))
        most += abs(rest.objective(0 * point))
        summed = summed_row(data.matrix.rmatvec(duals), 2 * most, data.lift)
        own = offsets and [offsets[0][kept], np.zeros(1), *offsets[1:]]
        if not (found := _solve_kept(replace(rest, terms=(rows, summed, *rest.terms)), own)):
            return None

        moves = data.fitted(found.point)
        after = residuals - moves
        crossed = np.flatnonzero((after > 0) != (residuals > 0))
        wrong = crossed[probability[crossed] < 1]
        share = (found.duals[1] / summed.loss.above).item()
        if not len(wrong) and share > 1 - 1e-6:
            duals *= share
            duals[kept] += found.duals[0]
            return replace(found, point=point + found.point, duals=(duals, *found.duals[2:]))
        if len(wrong) <= count // 2:
            is_held[wrong] = True
        gain = psi @ moves - jumps[crossed] @ np.abs(after[crossed]) + rest.decrease(found.point)
        if gain > 0:
            point, residuals = point + found.point, after
        else:
            # The rows that were crossed first are the likeliest to hold the fit.
            first = np.argsort(residuals[wrong] / moves[wrong], kind="stable")[:count]
            is_held[wrong[first]], count = True, count * 3 // 2
    return None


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
