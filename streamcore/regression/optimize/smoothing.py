"""Come near the optimum of a quantile program, by Newton's method on a smoothed loss.

Row i's kink is rounded off over a window of ``bandwidth * length_i`` on either side. The bandwidth
shrinks as the steps do. Lengths start as those of the rows' coordinates, and are stretched along
directions in which few residuals are near zero, such as that of a rare or a noisy category.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats
from streamcore.regression.optimize.program import Program

_STEPS, _SEARCHES = 20, 8
# A step costs less on fewer rows only if there were more than this.
_LONG = 15_000
# So many rows for each unknown show the curvature, unless some directions are rare.
_ENOUGH = 200
# Directions are stretched up to this much, and only once one needs that much more.
_MOST_STRETCH, _CHANGE = 300.0, 3.0


@dataclass(frozen=True, eq=False)
class Approximation:
    """A point, and the (r, r) `stretch` that shows how uncertain it is, or None if evenly so."""

    point: Floats
    stretch: Floats | None

    def lengths(self, matrix: ModelMatrix, plain: Floats) -> Floats:
        """Return the (n,) stretched lengths of rows that have these `plain` ones."""
        return plain if self.stretch is None else _stretched(matrix, self.stretch)


def approximate(program: Program, count: int) -> Approximation | None:
    """Start from the origin, and end with `count` rows in their windows, or where ties fill them.

    The program is piecewise linear, and only its first terms are smoothed.
    """
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        found = _newton(program, count)
        return found if found and np.isfinite(found.point).all() else None
    return None


def _newton(program: Program, count: int) -> Approximation | None:
    (data, *others), point = program.terms, np.zeros(program.size)
    above, below = np.asarray(data.loss.above), np.asarray(data.loss.below)
    centre, half = (above - below) / 2, (above + below) / 2
    inverse_lengths, residuals = 1 / (data.lengths + 1e-100), data.target
    # A window much wider than a tail would pull the fit out of it.
    tail = float(1 - np.abs(centre).sum() / half.sum()) / 2
    share = min(4 * tail * half.sum() / half.min() / len(half), 1 / 4)
    smoothed, set_aside = max(int(share * len(residuals)), count), np.zeros(program.size)
    stretch = None
    for _ in range(_STEPS):
        for tries in (2, 1, 0):
            scaled = residuals * inverse_lengths
            sizes = np.abs(scaled)
            every = smoothed // (_ENOUGH * program.size) + 1
            bandwidth = np.partition(sizes[::every], smoothed // every)[smoothed // every]
            inside = np.flatnonzero(sizes < bandwidth)
            if not bandwidth > 0 or 2 * len(inside) < smoothed:
                return Approximation(point, stretch) if point.any() else None
            weights = half[inside] * inverse_lengths[inside] / bandwidth
            if every > 1 and stretch is None:
                curvature = data.matrix.take(inside[::every]).gram(every * weights[::every])
                if _new_stretch(curvature, None) is None:
                    break
            curvature = data.matrix.take(inside).gram(weights)
            if not tries or (better := _new_stretch(curvature, stretch)) is None:
                break
            stretch, inverse_lengths = better, 1 / _stretched(data.matrix, better)
        scaled /= bandwidth
        before = np.clip(scaled, -1, 1)
        descent = set_aside + data.transpose_times(centre + half * before)
        for terms in others:
            descent += terms.transpose_times(terms.loss.derivative(terms.residuals(point)))
        curvature = data.lift_gram(curvature)
        curvature += 1e-4 * curvature.trace() / program.size * np.eye(program.size)
        step = np.asarray(np.linalg.solve(curvature, descent), float)
        moves, decrease = data.fitted(step), descent @ step
        shifts = moves * inverse_lengths / bandwidth
        if not decrease > 0:
            break
        length = _step_length(scaled, before, shifts, half * moves, decrease)
        point, residuals = point + length * step, residuals - length * moves
        travelled = max(length, 0.5) * np.abs(shifts[inside])
        if not (travelled.mean() < 0.3 and travelled.max() < 2):
            continue
        if smoothed == count:
            break
        if len(residuals) > max(_LONG, 3 * smoothed):
            is_near = np.abs(scaled - length * shifts) < 1
            if len(near := np.flatnonzero(is_near)) > max(smoothed // 2, 2 * count):
                psi = (centre + np.copysign(half, residuals)) * ~is_near
                set_aside = set_aside + data.transpose_times(psi)
                data = replace(data, matrix=data.matrix.take(near))
                centre, half, inverse_lengths, residuals = (
                    vector[near] for vector in (centre, half, inverse_lengths, residuals)
                )
        smoothed = max(smoothed // 4, count)
    return Approximation(point, stretch)


def _step_length(
    scaled: Floats, before: Floats, shifts: Floats, moves: Floats, decrease: float
) -> float:
    """Return about the length, up to 2, at which the smoothed cost stops falling along a step."""
    low, high, length = 0.0, 2.0, 1.0
    for _ in range(_SEARCHES):
        rise = float(moves @ (before - np.clip(scaled - length * shifts, -1, 1))) / decrease
        if 0.5 < rise < 1.5:
            return min(length / rise, 2.0)
        low, high = (length, high) if rise < 1 else (low, length)
        length = (low + high) / 2 if low else high / 4
    return low


def _new_stretch(curvature: Floats, stretch: Floats | None) -> Floats | None:
    """Return a stretch by the inverse of the relative curvature, if it is far more than now.

    A stretch never shrinks, or windows would swing between holding no row and holding all.
    """
    values, vectors = np.linalg.eigh(curvature)
    wanted = values[len(values) * 3 // 4] / np.maximum(values, 1e-300)
    present = np.ones(len(values)) if stretch is None else np.linalg.norm(stretch @ vectors, axis=0)
    growth = np.clip(np.minimum(wanted, _MOST_STRETCH) / present, 1, 2 * _CHANGE)
    if not growth.max() > _CHANGE:
        return None
    change = (vectors * growth) @ vectors.T
    return change if stretch is None else stretch @ change


def _stretched(matrix: ModelMatrix, stretch: Floats) -> Floats:
    return matrix.times(stretch).rough_lengths()
