"""Solve a long quantile program on the few rows that lie near its optimum.

A few Newton steps on a smoothed cost come close. The rows far from that point are summed into
one, as by Portnoy and Koenker (1997), and the interior point method solves what is left. The
answer counts only if its multipliers prove it for every row, so a poor screen costs time alone.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from streamcore.linalg.rows import Floats, Index
from streamcore.regression.optimize.interior import TOLERANCE, interior_point
from streamcore.regression.optimize.minimise import minimise
from streamcore.regression.optimize.program import LossRows, Optimum, Program, summed_row
from streamcore.regression.optimize.smoothing import Approximation, approximate

_KEPT_PER_RANK, _FEWEST = 40, 400
_ROUNDS = 4
#: Rows that hold the fit are solved in fewer iterations. Others can take hundreds.
BAND_ITERATIONS = 70


def minimise_with_screening(program: Program, start: Floats | None = None) -> Optimum:
    """Minimise a program, by default from the origin. Only its first terms are screened."""
    start = np.zeros(program.size) if start is None else start
    if can_screen(program) and (optimum := screen(program.shift(start))):
        return replace(optimum, point=start + optimum.point)
    return minimise(program, start)


def minimise_bounded(program: Program, most: float) -> Optimum:
    """Minimise a program whose linear part is trusted to gain no more than `most`.

    That part is written as one more row, whose far kink keeps the program bounded. Only the point
    and the multipliers of the result are those of the program that was given.
    """
    assert program.linear is not None
    row, count = summed_row(-program.linear, most, np.eye(program.size)), len(program.terms)
    optimum = minimise_with_screening(replace(program, terms=(*program.terms, row), linear=None))
    return replace(optimum, duals=optimum.duals[:count] + optimum.duals[count + 1 :])


def can_screen(program: Program) -> bool:
    """Tell whether a program is piecewise linear, has no constraint, and is long enough."""
    data = program.terms[0]
    is_plain = data.loss.p == 1 and not program.constraints and not program.squares
    return is_plain and len(data.target) > 3 * kept_count(program)


def screen(program: Program) -> Optimum | None:
    """Return the proved optimum of a program that `can_screen`, or None if the screen fails."""
    near = approximate(program, kept_count(program) // 2)
    return _solve_near(program, near, kept_count(program)) if near else None


def kept_count(program: Program) -> int:
    """Return how many rows a screen keeps at first."""
    return max(_KEPT_PER_RANK * program.size, _FEWEST, len(program.terms[0].target) // 100)


def _solve_near(program: Program, near: Approximation, count: int) -> Optimum | None:
    """Solve near a point, and again with any row that turns out to be on the wrong side."""
    data, point = program.terms[0], near.point
    residuals, lengths = data.residuals(point), near.lengths(data.matrix, data.lengths + 1e-100)
    psi, scaled = data.loss.derivative(residuals), np.abs(residuals) / lengths
    # Rows of rare categories are kept, wherever they lie. They alone hold the fit there.
    scaled[data.lengths > np.partition(data.lengths, -count // 4)[-count // 4]] = 0
    kept = np.flatnonzero(scaled <= np.partition(scaled, count)[count])
    winsorise = partial(np.clip, a_min=-program.outlier, a_max=program.outlier)
    sizes = winsorise(residuals)
    rest = replace(program, terms=program.terms[1:]).shift(point)
    size = sum(terms.loss.value(winsorise(terms.target)).sum() for terms in rest.terms)
    goal = max(4 * TOLERANCE * float(size + psi @ sizes), program.resolution)
    for _ in range(_ROUNDS):
        if 2 * len(kept) > len(residuals):
            return None
        psi[kept] = 0
        summed = summed_row(data.matrix.rmatvec(psi), float(psi @ sizes), data.lift)
        terms = (_take_rows(data, kept, residuals), summed, *rest.terms)
        found = interior_point(replace(rest, terms=terms), iterations=BAND_ITERATIONS)
        solution = point + found.point
        wrong = np.flatnonzero(data.residuals(solution) * psi < 0)
        if not len(wrong):
            duals = psi * (found.duals[1] / summed.loss.above)
            duals[kept] = found.duals[0]
            every = (duals, *found.duals[2:])
            gap, objective = program.gap(solution, every), program.objective(solution)
            if gap <= goal:
                return Optimum(solution, objective, objective - gap, every, found.iterations)
        if not 0 < len(wrong) <= len(kept):
            # The rows that were kept did not hold the fit, so which others crossed says little.
            count = min(4 * len(kept), len(scaled) - 1)
            wrong = np.flatnonzero(scaled <= np.partition(scaled, count)[count])
        kept = np.union1d(kept, wrong)
    return None


def _take_rows(data: LossRows, index: Index, residuals: Floats) -> LossRows:
    return LossRows(data.matrix.take(index), data.lift, residuals[index], data.loss.take(index))
