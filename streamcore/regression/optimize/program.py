"""The convex program that every regression becomes, and its dual bound.

Each row i has coordinates a, a target y and a residual ``r = y - a . z``. The program is::

    minimise    sum f(r)  +  |q - Q z|^2  +  c . z                                  (1)
    subject to  r <= 0 or r = 0 for the rows that are constraints

where f is a `Loss`. Rows of data and lasso penalties are such terms, a ridge penalty is the
square, and rows whose residuals have a known sign add up to the linear part.

Give each row a multiplier d. They are *dual feasible* if::

    sum d a + 2 Q'(q - Q z) = c                                                     (2)

and the objective at z is then above the optimum by at most the duality gap::

    sum f(r) + f*(d) - d r                                                          (3)

with f* the convex conjugate (Boyd and Vandenberghe, "Convex Optimization", 2004, sections 3.3
and 5.5). No summand is negative, so the gap keeps its digits however large the objective is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from streamcore.linalg.model_matrix import DenseMatrix, ModelMatrix
from streamcore.linalg.rows import Floats
from streamcore.regression.loss import Loss

# Equation (2) holds when what is left of its sum is this small a part of its summands.
_BALANCE = 1e-12
# Where outliers pull a fit, a residual is clipped only beyond this many times their pull.
_PULLS = 100.0
# A point may miss a constraint by this share of its distance from the origin.
_DRIFT = 1e-12


def lower_bound(objective: float, gap: float) -> float:
    """Return ``objective - gap``, less the gap's own error.

    Without that, a point far above the optimum would give a bound that is only its rounding.
    """
    return objective - gap * (1 + 1e-9)


def _pulled_residual(loss: Loss, residuals: Floats) -> float:
    """Return the size of residual whose derivative is the mean one, for a power above 1.

    Outliers pull such a fit with them, until the other rows have residuals of about this size.
    """
    sizes, power = np.abs(residuals), loss.p - 1
    weights, largest = np.broadcast_to(loss.above + loss.below, sizes.shape), sizes.max()
    return float(largest * np.average((sizes / largest) ** power, weights=weights) ** (1 / power))


def is_identity(lift: Floats) -> bool:
    """Tell whether a lift changes nothing. A wide fit then saves the products with it."""
    is_diagonal = len(lift) == lift.shape[1] == np.count_nonzero(lift)
    return bool(is_diagonal and (lift.diagonal() == 1).all())


@dataclass(frozen=True, eq=False)
class AffineRows:
    """Rows whose fitted values are ``matrix @ lift @ z``.

    `matrix` is (n, r), `lift` (r, size) and `target` (n,). The lift lets several fits, or a fit
    with more unknowns, share one matrix.
    """

    matrix: ModelMatrix
    lift: Floats
    target: Floats

    def fitted(self, z: Floats) -> Floats:
        """Return the (n,) values ``a . z``."""
        return self.matrix.matvec(self.lift @ z)

    def residuals(self, z: Floats) -> Floats:
        """Return the (n,) values ``y - a . z``, which the caller must not change."""
        return self.target - self.fitted(z) if z.any() else self.target

    def transpose_times(self, duals: Floats) -> Floats:
        """Return the (size,) vector ``sum d a``, for (n,) multipliers."""
        return self.matrix.rmatvec(duals) @ self.lift

    def shift(self, z: Floats) -> Self:
        """Move the origin to z."""
        return replace(self, target=self.residuals(z))

    @cached_property
    def lengths(self) -> Floats:
        """A bound on the length of each row's coordinates."""
        lengths = self.matrix.lengths
        if is_identity(self.lift):
            return lengths
        return lengths * (np.linalg.norm(self.lift, 2) if self.lift.size else 0.0)

    def columns(self) -> Floats:
        """Write the rows out, as a (size, n) array."""
        return self.lift.T @ self.matrix.toarray().T

    def lift_gram(self, gram: Floats) -> Floats:
        """Turn an (r, r) Gram matrix of the rows into the (size, size) one of their lift."""
        return gram if is_identity(self.lift) else self.lift.T @ gram @ self.lift


@dataclass(frozen=True, eq=False)
class LossRows(AffineRows):
    """Rows that cost f(r). Each side of the loss is (n,), and holds the rows' weights."""

    loss: Loss

    def admissible(self, duals: Floats) -> Floats:
        """Return the nearest multipliers at which f* is finite."""
        return self.loss.admissible(duals)

    def gap(self, residuals: Floats, duals: Floats) -> float:
        """Return these rows' part of (3), for admissible multipliers."""
        gaps = self.loss.value(residuals) - duals * residuals
        return float((gaps + self.loss.conjugate(duals)).sum())


def summed_row(score: Floats, cost: float, lift: Floats) -> LossRows:
    """Return one row that costs ``cost - score . lift z``, for as long as that is positive."""
    length = np.array([max(float(np.linalg.norm(score)), 1e-30 * cost, 1e-300)])
    row = DenseMatrix.of_columns(score[:, None] / length)
    return LossRows(row, lift, cost / length, Loss().times(length))


@dataclass(frozen=True, eq=False)
class LinearConstraints(AffineRows):
    """Rows of about unit length held to ``r <= 0``, or to ``r = 0`` where `equal`."""

    equal: np.ndarray
    tolerance: float

    def violation(self, z: Floats) -> float:
        """Return the most by which z breaks a constraint."""
        residuals = self.residuals(z)
        return float(np.where(self.equal, np.abs(residuals), residuals).max(initial=0.0))

    def are_met(self, z: Floats) -> bool:
        """Tell whether z meets the constraints, up to rounding."""
        return self.violation(z) <= self.tolerance + _DRIFT * float(np.linalg.norm(z))

    def shift(self, z: Floats) -> Self:
        """Move the origin to z. The tolerance grows, since the new targets have its rounding."""
        tolerance = self.tolerance + _DRIFT * float(np.linalg.norm(z))
        return replace(self, target=self.residuals(z), tolerance=tolerance)

    def admissible(self, duals: Floats) -> Floats:
        """Return the nearest multipliers at which f* is finite."""
        return np.where(self.equal, duals, np.maximum(duals, 0))

    def gap(self, residuals: Floats, duals: Floats) -> float:
        """Return ``-sum d r``."""
        return -float(duals @ residuals)


@dataclass(frozen=True, eq=False)
class Optimum:
    """A point, its objective, and a lower bound on the optimum (-inf if none was found).

    `duals` has the multipliers that prove the bound: those of each block of terms, then those
    of each block of constraints.
    """

    point: Floats
    objective: float
    lower: float
    duals: tuple[Floats, ...]
    iterations: int


@dataclass(frozen=True, eq=False)
class Program:
    """A program in `size` unknowns, which its rows must determine. Solvers start from z = 0.

    Attributes
    ----------
    squares
        The rows of Q and q.
    linear
        The vector c.
    resolution
        The rounding error of the objective. A smaller gap is not sought.
    outlier
        A residual beyond this counts as this much when the gap is compared with the
        objective. Otherwise one huge target would let any coefficients pass for optimal.
        Above a power of 1 the limit rises with the pull of the outliers.
    """

    size: int
    terms: tuple[LossRows, ...]
    constraints: tuple[LinearConstraints, ...] = ()
    squares: tuple[AffineRows, ...] = ()
    linear: Floats | None = None
    resolution: float = 0.0
    outlier: float = np.inf

    def objective(self, z: Floats) -> float:
        """Return the objective, whether or not z meets the constraints."""
        costs = sum(float(terms.loss.value(terms.residuals(z)).sum()) for terms in self.terms)
        costs += sum(float(np.sum(block.residuals(z) ** 2)) for block in self.squares)
        return costs + self.linear_cost(z)

    def linear_cost(self, z: Floats) -> float:
        """Return ``c . z``."""
        return 0.0 if self.linear is None else float(self.linear @ z)

    def decrease(self, z: Floats) -> float:
        """Return how far the objective falls from the origin to z, without its own rounding."""
        total = -self.linear_cost(z)
        for terms in self.terms:
            loss, before, moves = terms.loss, terms.target, terms.fitted(z)
            if loss.p == 1:
                crossed = np.flatnonzero((before > moves) != (before > 0))
                jumps = np.take(loss.above, crossed) + np.take(loss.below, crossed)
                total += float(loss.derivative(before) @ moves)
                total -= float(jumps @ np.abs(before[crossed] - moves[crossed]))
            else:
                total += (loss.value(before) - loss.value(before - moves)).sum()
        for block in self.squares:
            moves = block.fitted(z)
            total += float(moves @ (2 * block.target - moves))
        return float(total)

    def winsorised(self, z: Floats) -> float:
        """Return the objective with outliers clipped and no linear part, to compare a gap with."""
        size = sum(float(np.sum(block.residuals(z) ** 2)) for block in self.squares)
        for terms in self.terms:
            residuals, limit = terms.residuals(z), self.outlier
            if terms.loss.p > 1 and (np.abs(residuals) > limit).any():
                limit = max(limit, _PULLS * _pulled_residual(terms.loss, residuals))
            size += terms.loss.value(np.clip(residuals, -limit, limit)).sum()
        return size

    def is_rounding(self, objective: float) -> bool:
        """Tell whether residuals are within a few dozen roundings of zero, as in a perfect fit."""
        return objective <= self.resolution * 32 ** self.terms[0].loss.p

    def smooth_descent(self, z: Floats) -> Floats:
        """Return ``2 Q'(q - Q z) - c``, which is minus the gradient of the smooth part."""
        linear = np.zeros(self.size) if self.linear is None else -self.linear
        return sum((2 * rows.transpose_times(rows.residuals(z)) for rows in self.squares), linear)

    def smooth_gradient_scale(self, z: Floats) -> float:
        """Bound the size of the summands of `smooth_descent`."""
        scale = 0.0 if self.linear is None else float(np.linalg.norm(self.linear))
        for block in self.squares:
            scale += 2 * float(block.lengths @ (np.abs(block.target) + np.abs(block.fitted(z))))
        return scale

    def feasible(self, z: Floats) -> bool:
        """Tell whether z meets all constraints."""
        return all(constraints.are_met(z) for constraints in self.constraints)

    def shift(self, z: Floats) -> "Program":
        """Move the origin to z. The objective falls by the constant ``c . z``."""
        return replace(
            self,
            terms=tuple(block.shift(z) for block in self.terms),
            constraints=tuple(block.shift(z) for block in self.constraints),
            squares=tuple(block.shift(z) for block in self.squares),
        )

    def gap(self, z: Floats, duals: Sequence[Floats], moved: Floats | None = None) -> float:
        """Return (3), which bounds how far z is above the optimum; inf unless (2) holds.

        What rounding leaves of (2) counts over the way that the solver `moved`, by default z.
        """
        blocks: tuple[LossRows | LinearConstraints, ...] = (*self.terms, *self.constraints)
        gap, imbalance, scale = 0.0, self.smooth_descent(z), self.smooth_gradient_scale(z)
        for block, proposed in zip(blocks, duals, strict=True):
            admissible = block.admissible(proposed)
            gap += block.gap(block.residuals(z), admissible)
            imbalance = imbalance + block.transpose_times(admissible)
            scale += float((block.lengths + block.lengths.mean()) @ np.abs(admissible))
        if not (np.linalg.norm(imbalance) <= _BALANCE * scale and np.isfinite(gap)):
            return np.inf
        return max(gap, 0.0) + float(np.abs(imbalance) @ np.abs(z if moved is None else moved))
