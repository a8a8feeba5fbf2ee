"""What rounding can add to a gap, and coefficients that are rounded so as to add the least.

A solver proves its gap in its own coordinates. The user gets floats that multiply the original
columns. Each fitted value can differ by the rounding of the terms that it sums, which matters
where those terms are far larger than the residuals.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamcore.linalg.lattice import nearest_point
from streamcore.linalg.rows import Floats
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Solution

EPSILON = float(np.finfo(float).eps)
# The roundings that are allowed for each term of a fitted value. They are taken to add up,
# though errors of either sign mostly cancel. A single row is allowed more, since it has no others
# to cancel with, and a few huge weights can leave only a few rows that count.
_ROUNDINGS, _ROUNDINGS_OF_ONE = 2.0, 20.0
# The roundings of a sum over all rows.
_SUM_ROUNDINGS = 128
# Solvers call a fit perfect only where rounding is far more than this share of it.
_SEEMS_PERFECT = 1e-6
# A perfect fit's residuals are within so many roundings of its terms, and this share of its spread.
_PERFECT_ROUNDINGS, _PERFECT_SHARE = 128.0, 1e-10


@dataclass(frozen=True, eq=False)
class Sizes:
    """The total weight, and the (d,) means and spreads of the columns that beta multiplies.

    `effective_rows` is Kish's effective sample size of the weights.
    """

    weight: float
    means: Floats
    spreads: Floats
    effective_rows: float

    def typical_residual(self, loss: Loss, objective: float) -> float:
        """Return the size of residual that would give an objective, on the loss's lower side."""
        side = float(np.minimum(loss.above, loss.below))
        return float((objective / (side * self.weight)) ** (1 / loss.p))

    def rounding(self, beta: Floats) -> float:
        """Return one rounding of the terms of a typical fitted value."""
        return EPSILON * float(np.abs(beta) @ np.hypot(self.means, self.spreads))

    def error(self, solution: Solution, target_spread: float) -> float:
        """Bound how far a typical fitted value is from the one that the solver worked with."""
        beta = solution.coefficients
        fitted = min(float(np.abs(beta) @ self.spreads), target_spread)
        roundings = max(_ROUNDINGS, _ROUNDINGS_OF_ONE / self.effective_rows**0.5)
        error = roundings * self.rounding(beta) + EPSILON * solution.cancellation * fitted
        return error + solution.moved

    def is_perfect(self, beta: Floats, residual: float, target_spread: float) -> bool:
        """Tell whether residuals of some size are only the rounding of the target's values."""
        of_target = _PERFECT_SHARE * target_spread + 4 * EPSILON * abs(float(beta @ self.means))
        return residual <= min(_PERFECT_ROUNDINGS * self.rounding(beta), of_target)


def are_roundings(residuals: Floats, terms: Floats, target: Floats) -> bool:
    """Tell whether (m,) residuals are each within the rounding of their own or typical terms.

    Where the target is zero, the terms may be nothing but rounding, and so are not typical.
    """
    sizes = np.unique(terms[target != 0] if target.any() else terms)
    typical = sizes[len(sizes) // 2]
    return bool((np.abs(residuals) <= _PERFECT_ROUNDINGS * EPSILON * (terms + typical)).all())


def allow_for_rounding(solution: Solution, loss: Loss, sizes: Sizes, error: float) -> Solution:
    """Add to the gap what an `error` in the fitted values may have hidden."""
    if loss.p > 2 and solution.objective < 1e-290:
        # The objective has underflowed, and no longer shows the size of the residuals.
        return replace(solution, gap=solution.gap or 1.0)
    residual = sizes.typical_residual(loss, solution.objective)
    # Every error might fall on the steep side of a quantile's loss.
    steepness = float(np.maximum(loss.above, loss.below) / np.minimum(loss.above, loss.below))
    share = loss.p * steepness * error / residual if residual else 1.0
    if not solution.gap and share > _SEEMS_PERFECT:
        # The solver stopped at what it took for a perfect fit, and has proved nothing.
        share = 1.0
    share = min(share + EPSILON * (solution.cancellation + _SUM_ROUNDINGS), 1.0)
    # Least squares is flat at its optimum, unless something else holds it there.
    added = (
        (4 * share) ** 2 + EPSILON * _SUM_ROUNDINGS
        if loss.p == 2 and not solution.is_held
        else share
    )
    return replace(solution, gap=min(solution.gap + added, 1.0), rounding=share)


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
