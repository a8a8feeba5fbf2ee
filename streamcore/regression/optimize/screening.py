"""Solve a long quantile program on the few rows that lie near its optimum.

A few Newton steps on a smoothed cost come close. The rows far from that point are summed into
one, as by Portnoy and Koenker (1997), and the interior point method solves what is left. The
answer counts only if its multipliers prove it for every row, so a poor screen costs time alone.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.systematic import subsample, uniform_sequence
from streamcore.regression.loss import Loss
from streamcore.regression.optimize.interior import TOLERANCE, interior_point
from streamcore.regression.optimize.minimise import minimise
from streamcore.regression.optimize.program import LossRows, Optimum, Program, summed_row
from streamcore.regression.optimize.smoothing import Approximation, approximate

_KEPT_PER_RANK, _FEWEST = 40, 400
_ROUNDS, _MOST_GROWTH = 10, 24
# Rows that hold the fit are solved in fewer steps. Others can take hundreds.
_MOST_STEPS = 80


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
    return is_plain and program.size > 0 and len(data.target) > 3 * kept_count(program)


def screen(program: Program) -> Optimum | None:
    """Return the proved optimum of a program that `can_screen`, or None if the screen fails."""
    near = approximate(program, kept_count(program) // 2)
    return _solve_near(program, near, kept_count(program)) if near else None


def kept_count(program: Program) -> int:
    """Return how many rows a screen keeps at first."""
    return max(_KEPT_PER_RANK * program.size, _FEWEST, len(program.terms[0].target) // 100)


def _solve_near(program: Program, near: Approximation, count: int) -> Optimum | None:
    """Solve near a point, and again near each answer, until no other row changes its side.

    Kept rows may not hold the fit in every direction. Where that is feared or found, a weighted
    sample of the other rows joins them, so that the fit stops not far beyond its optimum.
    """
    data, point, is_sampled = program.terms[0], near.point, near.stretch is not None
    residuals, lengths = data.residuals(point), data.lengths + 1e-100
    winsorise = partial(np.clip, a_min=-program.outlier, a_max=program.outlier)
    is_kept, has_moved = np.zeros(len(residuals), bool), True
    for _ in range(_ROUNDS):
        if has_moved:
            psi, rest = data.loss.derivative(residuals), _others(program, point)
            scaled = np.abs(residuals) / lengths
            threshold = np.partition(scaled, count)[count]
            is_kept |= scaled <= threshold
            size = sum(terms.loss.value(winsorise(terms.target)).sum() for terms in rest.terms)
            size += float(psi @ winsorise(residuals))
            goal = max(4 * TOLERANCE * size, program.resolution)
        factors = is_kept.astype(float)
        if is_sampled:
            drawn, times = _sample(data, psi * ~is_kept, scaled + threshold + 1e-100, count)
            factors[drawn] = times
        kept = np.flatnonzero(factors)
        rows, merged = _merge_equal_rows(data, kept, residuals[kept], factors[kept])
        if len(rows.target) > max(_MOST_GROWTH * count, len(residuals) // 20):
            return None
        duals = psi * (1 - factors)
        summed = summed_row(data.matrix.rmatvec(duals), size, data.lift)
        small = replace(rest, terms=(rows, summed, *rest.terms))
        found = interior_point(small, iterations=_MOST_STEPS)
        solution = point + found.point
        after = data.residuals(solution)
        wrong = np.flatnonzero((after * psi < 1e-6 * residuals * psi) & ~is_kept)
        if not len(wrong) and found.objective - found.lower <= goal:
            duals *= found.duals[1] / summed.loss.above
            shares = (
                np.take(data.loss.above, kept) * factors[kept] / np.take(rows.loss.above, merged)
            )
            duals[kept] += found.duals[0][merged] * shares
            every = (duals, *found.duals[2:])
            if (gap := program.gap(solution, every)) <= goal:
                objective = program.objective(solution)
                return Optimum(solution, objective, objective - gap, every, found.iterations)
        if not len(wrong) and is_sampled == (found.lower == -np.inf):
            return None
        # The rows that were crossed first are the likeliest to hold the fit.
        order = np.argsort(residuals[wrong] / (residuals[wrong] - after[wrong]), kind="stable")
        is_kept[wrong[order[: count * max(len(kept) // len(rows.target), 1)]]] = True
        is_sampled = found.lower == -np.inf or len(wrong) > (0 if is_sampled else count // 4)
        gain = data.loss.value(residuals) - data.loss.value(after)
        gain = gain.sum() + rest.objective(0 * point) - rest.objective(found.point)
        if has_moved := bool(gain > 0):
            point, residuals = solution, after
    return None


def _others(program: Program, point: Floats) -> Program:
    return replace(program, terms=program.terms[1:]).shift(point)


def _sample(data: LossRows, psi: Floats, distances: Floats, size: int) -> tuple[Index, Floats]:
    """Draw rows by their scores, half of them wherever they lie and half mostly near the fit."""
    anywhere = np.abs(psi) * data.lengths**2
    nearby = (data.loss.above + data.loss.below) * (psi != 0) * data.lengths**2
    nearby *= (distances.min() / distances) ** 1.5
    return subsample(anywhere / (anywhere.sum() or 1) + nearby / (nearby.sum() or 1), size)


def _merge_equal_rows(
    data: LossRows, index: Index, residuals: Floats, factors: Floats
) -> tuple[LossRows, Index]:
    """Return some rows with their weights times factors, and the place of each among them.

    Rows are taken to be equal if they agree in a residual and one projection. The proof for all
    rows would show a mistake.
    """
    matrix, loss = data.matrix.take(index), data.loss.take(index).times(factors)
    if 4 * len(np.unique(residuals)) > 3 * len(residuals):
        return LossRows(matrix, data.lift, residuals, loss), np.arange(len(index))
    keys = residuals + 1j * matrix.matvec(uniform_sequence(matrix.shape[1]))
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    above, below = (np.bincount(places, side).astype(float) for side in (loss.above, loss.below))
    return LossRows(matrix.take(first), data.lift, residuals[first], Loss(1, above, below)), places
