"""What rounding can add to a gap, and coefficients that are rounded so as to add the least.

A solver proves its gap in its own coordinates. The user gets floats that multiply the original
columns. Each fitted value can differ by the rounding of the terms that it sums, which matters
where those terms are far larger than the residuals.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamcore.linalg.compensated import compensated_dot
from streamcore.linalg.lattice import nearest_point
from streamcore.linalg.rows import Floats
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Solution

EPSILON = float(np.finfo(float).eps)
# The roundings that are allowed for each term of a fitted value. They are taken to add up,
# though errors of either sign mostly cancel.
_ROUNDINGS = 2.0
# The roundings of a sum over all rows.
_SUM_ROUNDINGS = 128
# A perfect fit's residuals are within so many roundings of its terms, and this share of its spread.
_PERFECT_ROUNDINGS, _PERFECT_SHARE = 128.0, 1e-10
# Columns that agree to 15 written digits, as R and Excel save them, are dependent.
_WRITTEN = 2e-15
# Columns that cancel this much among themselves can hide a real difference in their rounding.
_ILL_CONDITIONED = 1e6


@dataclass(frozen=True, eq=False)
class Sizes:
    """The total weight, and the (d,) means and spreads of the columns that beta multiplies."""

    weight: float
    means: Floats
    spreads: Floats

    def typical_residual(self, loss: Loss, objective: float) -> float:
        """Return the size of residual that would give an objective, on the loss's lower side."""
        side = float(np.minimum(loss.above, loss.below))
        return float((objective / (side * self.weight)) ** (1 / loss.p))

    def rounding(self, beta: Floats) -> float:
        """Return one rounding of the terms of a typical fitted value."""
        return EPSILON * float(np.abs(beta) @ np.hypot(self.means, self.spreads))

    def is_perfect(self, beta: Floats, residual: float, target_spread: float) -> bool:
        """Tell whether residuals of some size are only the rounding of the target's values."""
        of_target = _PERFECT_SHARE * target_spread + 4 * EPSILON * abs(float(beta @ self.means))
        return residual <= min(_PERFECT_ROUNDINGS * self.rounding(beta), of_target)


def allow_for_rounding(
    solution: Solution, loss: Loss, sizes: Sizes, target_spread: float
) -> Solution:
    """Add to the gap what rounding may have hidden. A perfect fit has a gap of 0."""
    beta, residual = solution.coefficients, sizes.typical_residual(loss, solution.objective)
    if loss.p > 2 and solution.objective < 1e-290:
        return solution
    fitted = min(float(np.abs(beta) @ sizes.spreads), target_spread)
    error = _ROUNDINGS * sizes.rounding(beta) + EPSILON * solution.cancellation * fitted
    error += solution.moved
    if sizes.is_perfect(beta, residual + error, target_spread):
        return replace(solution, gap=0.0)
    # Every error might fall on the steep side of a quantile's loss.
    steepness = float(np.maximum(loss.above, loss.below) / np.minimum(loss.above, loss.below))
    share = loss.p * steepness * error / residual if residual else 1.0
    share = min(share + EPSILON * (solution.cancellation + _SUM_ROUNDINGS), 1.0)
    # Least squares is flat at its optimum, unless something else holds it there.
    added = (
        (4 * share) ** 2 + EPSILON * _SUM_ROUNDINGS
        if loss.p == 2 and not solution.is_held
        else share
    )
    return replace(solution, gap=min(solution.gap + added, 1.0), rounding=share)


def is_dependent(columns: Floats) -> bool:
    """Tell whether the last of some (k, m) columns is, to rounding, a sum of the others."""
    *others, last = columns = columns / np.maximum(np.abs(columns).max(axis=1), 1e-300)[:, None]
    if not others:
        return not last.any()
    count, members = len(last), np.array(others)
    inverse, steps, left = np.linalg.pinv(members.T, 1e-15), list[Floats](), last
    for _ in range(3):
        steps.append(inverse @ left)
        terms = (pair for step in steps for pair in zip(-step, members, strict=True))
        left = compensated_dot([(1, last), *terms], count)
    terms_size = np.linalg.norm(np.abs(np.sum(steps, axis=0)) @ np.abs(members) + np.abs(last))
    varying = members[np.ptp(members, axis=1) > 0]
    if len(varying) > 1:
        centred = varying - varying.mean(axis=1)[:, None]
        if np.linalg.cond(centred.T / np.linalg.norm(centred, axis=1)) > _ILL_CONDITIONED:
            return bool(np.linalg.norm(left) <= 1e-3 * EPSILON * np.linalg.norm(last))
    return bool(np.linalg.norm(left) <= _WRITTEN * terms_size)


def round_coefficients(
    beta: Floats, defect: Floats, root: Floats, free: np.ndarray, negligible: float
) -> Floats:
    """Return floats whose fit is nearest to that of ``beta + defect``, changing only the `free`.

    `root` is (r, d), and maps coefficients to coordinates, in which a length may be `negligible`.
    Floats near beta form a lattice. Where columns nearly cancel, a change of one coefficient by
    many of its steps can be made up by others, and that reaches far finer than one step does.
    """
    steps, moved = np.spacing(np.abs(beta)), beta.copy()
    is_coarse = free & (steps * np.linalg.norm(root, axis=0) > negligible)
    is_fine, wanted = free & ~is_coarse, root @ defect
    basis, triangle = np.linalg.qr(root[:, is_fine])
    if is_coarse.any():
        lattice = root[:, is_coarse] * steps[is_coarse]
        counts = nearest_point(lattice - basis @ (basis.T @ lattice), wanted, negligible)
        moved[is_coarse] += counts * steps[is_coarse]
    moved[is_fine] += np.linalg.solve(triangle, basis.T @ (wanted - root @ (moved - beta)))
    return moved
