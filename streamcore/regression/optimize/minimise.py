"""Find a feasible start for a program, and hand it to the method that suits its power."""

from dataclasses import replace

import numpy as np

from streamcore.linalg.model_matrix import DenseMatrix
from streamcore.linalg.rows import Floats
from streamcore.regression.optimize.interior import TOLERANCE, interior_point
from streamcore.regression.optimize.merging import merge_equal_rows
from streamcore.regression.optimize.newton import newton
from streamcore.regression.optimize.program import AffineRows, Optimum, Program, summed_row
from streamcore.regression.optimize.screening import can_screen, screen, screens_by_simplex
from streamcore.regression.optimize.simplex import (
    middle_of_optima,
    perturbations,
    perturbed,
    simplex,
    suits_simplex,
)

# Under this power so many residuals end near zero that Newton's method needs a barrier.
_NEWTON_POWER = 1.5
# Between that and 2 it usually needs under ten steps, but ties or outliers can make it crawl.
_NEWTON_TRIAL = 15


def minimise(program: Program, start: Floats, tolerance: float = TOLERANCE) -> Optimum:
    """Minimise a program from a start, which need not meet its constraints.

    If no point is found that does, the result misses them too, and has no lower bound.
    """
    if not program.feasible(start):
        start = start + _nearest_feasible(program.shift(start))
        if not program.feasible(start):
            blocks = (*program.terms, *program.constraints)
            duals = tuple(np.zeros(len(block.target)) for block in blocks)
            return Optimum(start, program.objective(start), -np.inf, duals, 0)
    # Working in the step from the start keeps small residuals of large targets accurate.
    here = program.shift(start)
    merged = merge_equal_rows(here)
    optimum = _descend(merged.program if merged else here, tolerance)
    optimum = merged.spread(optimum) if merged else optimum
    constant = program.linear_cost(start)
    return replace(
        optimum,
        point=start + optimum.point,
        objective=optimum.objective + constant,
        lower=optimum.lower + constant,
    )


def minimise_bounded(program: Program, most: float) -> Optimum:
    """Minimise a program whose linear part is trusted to gain no more than `most`.

    That part is written as one more row, whose far kink keeps the program bounded. Only the point
    and the multipliers of the result are those of the program that was given.
    """
    assert program.linear is not None
    if not program.linear.any():
        return minimise(replace(program, linear=None), np.zeros(program.size))
    row, count = summed_row(-program.linear, most, np.eye(program.size)), len(program.terms)
    bounded = replace(program, terms=(*program.terms, row), linear=None)
    optimum = minimise(bounded, np.zeros(program.size))
    return replace(optimum, duals=optimum.duals[:count] + optimum.duals[count + 1 :])


def _descend(program: Program, tolerance: float) -> Optimum:
    data = program.terms[0]
    if data.loss.p == 1 and not _is_perfect(program):
        vertex, is_proved = _minimise_piecewise_linear(program, tolerance)
        if vertex and is_proved:
            return vertex
        optimum = interior_point(program, tolerance)
        is_closer = (
            vertex and not optimum.objective - optimum.lower <= vertex.objective - vertex.lower
        )
        return vertex if vertex and is_closer else optimum
    if data.loss.p >= 2:
        return newton(program, tolerance)
    if data.loss.p >= _NEWTON_POWER:
        optimum = newton(program, tolerance, _NEWTON_TRIAL)
        gap = optimum.objective - optimum.lower
        if gap <= max(tolerance * abs(optimum.objective), program.resolution):
            return optimum
    return interior_point(program, tolerance)


def _is_perfect(program: Program) -> bool:
    """Tell whether the origin leaves only rounding. The first row nearly always shows otherwise."""
    data = program.terms[0]
    if program.linear is not None or not len(data.target):
        return False
    first = float(data.loss.take(np.arange(1)).value(data.target[:1])[0])
    return first <= program.resolution >= program.objective(np.zeros(program.size))


def _minimise_piecewise_linear(program: Program, tolerance: float) -> tuple[Optimum | None, bool]:
    """Return any point that the screen or the simplex method finds, and whether it is proved.

    From a far start the perturbation may be too large, so there is a second try.
    """
    is_screened, z, here, found = can_screen(program), np.zeros(program.size), program, None
    by_simplex = screens_by_simplex(program) if is_screened else suits_simplex(program)
    for _ in range(2 if by_simplex else is_screened):
        offsets = perturbations(here) if by_simplex else None
        moved = perturbed(here, offsets) if offsets else here
        vertex = screen(moved, offsets) if is_screened else simplex(moved, offsets or [])
        if vertex is None:
            break
        step = middle_of_optima(here, vertex.point + vertex.correction, vertex.flat_edges)
        z, here, origin = z + step, here.shift(step), 0 * z
        if not program.feasible(z):
            break
        gap = here.gap(origin, vertex.duals, z)
        objective = here.objective(origin) + program.linear_cost(z)
        found = Optimum(z, objective, objective - gap, vertex.duals, vertex.pivots)
        if gap <= max(4 * tolerance * here.winsorised(origin), program.resolution):
            return found, True
    return found, False


def _nearest_feasible(program: Program) -> Floats:
    identity = np.eye(program.size)
    distance = AffineRows(DenseMatrix.of_columns(identity), identity, np.zeros(program.size))
    return interior_point(Program(program.size, (), program.constraints, (distance,))).point
