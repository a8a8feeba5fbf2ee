"""Solve a long quantile program on the few rows that lie near its optimum.

A few Newton steps on a smoothed cost come close. The rows far from that point are summed into
one, as by Portnoy and Koenker (1997), and the interior point method solves what is left. The
answer counts only if its multipliers prove it for every row, so a poor screen costs time alone.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from streamcore.linalg.model_matrix import DenseMatrix
from streamcore.linalg.rows import Floats, Index
from streamcore.regression.loss import Loss
from streamcore.regression.optimize.interior import TOLERANCE
from streamcore.regression.optimize.minimise import minimise
from streamcore.regression.optimize.program import LossRows, Optimum, Program

_KEPT_PER_RANK, _FEWEST = 40, 400
_ROUNDS, _NEWTON_STEPS = 3, 12


def minimise_with_screening(program: Program) -> Optimum:
    """Minimise a program from the origin. Only its first terms are screened."""
    data, point = program.terms[0], np.zeros(program.size)
    count = max(_KEPT_PER_RANK * program.size, _FEWEST, len(data.target) // 40)
    plain = data.loss.p == 1 and not program.constraints and not program.squares
    if plain and len(data.target) > 3 * count:
        near = None
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            near = _smoothed_newton(program, count)
        if near is not None and (optimum := _solve_near(program, near, count)):
            return optimum
    return minimise(program, point)


def _smoothed_newton(program: Program, count: int) -> Floats | None:
    """Run Newton's method on a smoothed quantile loss, with a shrinking bandwidth.

    It ends with half of `count` rows inside the bandwidth. Return None if ties defeat it.
    """
    (data, *others), point = program.terms, np.zeros(program.size)
    centre, half = (data.loss.above - data.loss.below) / 2, (data.loss.above + data.loss.below) / 2
    inverse_lengths, residuals = 1 / data.lengths, data.target
    smoothed = len(residuals) // 4
    for _ in range(_NEWTON_STEPS):
        scaled = residuals * inverse_lengths
        sizes = np.abs(scaled)
        bandwidth = np.partition(sizes, smoothed)[smoothed]
        inside = np.flatnonzero(sizes < bandwidth)
        if not 1e-6 * sizes.mean() < bandwidth < np.inf or 2 * len(inside) < smoothed:
            return None
        scaled /= bandwidth
        curvature = data.matrix.take(inside).gram((half * inverse_lengths)[inside] / bandwidth)
        curvature = data.lift_gram(curvature)
        curvature += 1e-4 * curvature.trace() / program.size * np.eye(program.size)
        before = np.clip(scaled, -1, 1)
        descent = data.transpose_times(centre + half * before)
        for terms in others:
            descent += terms.transpose_times(terms.loss.derivative(terms.residuals(point)))
        step = np.asarray(np.linalg.solve(curvature, descent), float)
        moves = data.fitted(step)
        shifts, weighted_moves, decrease = (
            moves * inverse_lengths / bandwidth,
            half * moves,
            descent @ step,
        )
        if not decrease > 0:
            return None
        # One secant step towards the length at which the smoothed cost stops falling.
        length = min(decrease / (weighted_moves @ (before - np.clip(scaled - shifts, -1, 1))), 2.0)
        point, residuals = point + length * step, residuals - length * moves
        if length * np.abs(shifts[inside]).mean() < 0.3:
            if smoothed == count // 2:
                break
            smoothed = max(smoothed // 4, count // 2)
    return point if np.isfinite(point).all() else None


def _solve_near(program: Program, point: Floats, count: int) -> Optimum | None:
    """Solve near a point, and again with any row that turns out to be on the wrong side."""
    data = program.terms[0]
    residuals = data.residuals(point)
    psi = data.loss.derivative(residuals)
    kept = np.argpartition(np.abs(residuals) / data.lengths, count)[:count]
    winsorise = partial(np.clip, a_min=-program.outlier, a_max=program.outlier)
    sizes = winsorise(residuals)
    rest = replace(program, terms=program.terms[1:]).shift(point)
    size = sum(terms.loss.value(winsorise(terms.target)).sum() for terms in rest.terms)
    goal = max(4 * TOLERANCE * float(size + psi @ sizes), program.resolution)
    for _ in range(_ROUNDS):
        psi[kept] = 0
        terms = (_take_rows(data, kept, residuals), _sum_rows(data, psi, sizes), *rest.terms)
        found = minimise(replace(rest, terms=terms), np.zeros(program.size))
        solution = point + found.point
        wrong = np.flatnonzero(data.residuals(solution) * psi < 0)
        if len(wrong) > count:
            return None
        if not len(wrong):
            duals = psi * (found.duals[1] / terms[1].loss.above)
            duals[kept] = found.duals[0]
            every = (duals, *found.duals[2:])
            gap, objective = program.gap(solution, every), program.objective(solution)
            if not gap <= goal:
                return None
            return Optimum(solution, objective, objective - gap, every, found.iterations)
        kept = np.append(kept, wrong)
    return None


def _take_rows(data: LossRows, index: Index, residuals: Floats) -> LossRows:
    return LossRows(data.matrix.take(index), data.lift, residuals[index], data.loss.take(index))


def _sum_rows(data: LossRows, psi: Floats, residuals: Floats) -> LossRows:
    """Return one row that costs what these do, for as long as none changes its side."""
    score, cost = data.matrix.rmatvec(psi), psi @ residuals
    length = np.array([max(float(np.linalg.norm(score)), 1e-30 * cost, 1e-300)])
    row = DenseMatrix.of_columns(score[:, None] / length)
    return LossRows(row, data.lift, cost / length, Loss().times(length))
