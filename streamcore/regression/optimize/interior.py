"""The Frisch-Newton interior point method, for programs whose powers are under 2.

In the notation of `program`, split each residual into u, v > 0, and give its multiplier d the
slacks s and t. With psi the size of the derivative of f on either side, the central path is::

    y - a . z = u - v                    r_primal     (1)
    sum d a + 2 Q'(q - Q z) = c          r_dual       (2)
    s = psi_u - d,   t = psi_v + d       r_s, r_t     (3)
    u s = mu,        v t = mu            r_us, r_vt   (4)

and the optimum is at mu = 0. The names on the right are what an iterate leaves of each equation.
Each iteration takes a Newton step on them, with mu chosen by an affine step that aims at 0.
Eliminating the per-row unknowns leaves normal equations in z alone::

    h_u = s + (p - 1) psi_u,   q_u = u / h_u,   and the same for v
    (sum theta a a' + 2 Q'Q) dz = ...,   theta = 1 / (q_u + q_v)                    (5)

Portnoy and Koenker, "The Gaussian hare and the Laplacian tortoise", 1997; Mehrotra, "On the
implementation of a primal-dual interior point method", 1992. Departures:

- f may be a power above 1. The barrier then keeps Newton's method away from r = 0, where the
  curvature is infinite.
- A constraint is a term with an exact penalty on its wrong side. That is a relaxation, so its
  lower bound holds, and it is exact once the penalty is above the multiplier.
- The method stops on the gap that `Program.gap` proves, not on mu.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.regression.loss import Loss
from streamcore.regression.optimize.central_path import (
    Centring,
    Iterate,
    RowEquations,
    Sides,
    step_lengths,
)
from streamcore.regression.optimize.normal import inverse_factor
from streamcore.regression.optimize.program import LossRows, Optimum, Program

TOLERANCE = 1e-12
_PATIENCE = 6
_REFINEMENTS = 8
# A row lighter than this share of the gradient would start with a slack that overflows.
_LEAST_WEIGHT = 1e-25
_PENALTIES = (1e2, 1e5, 1e8, 1e11)


def interior_point(
    program: Program, tolerance: float = TOLERANCE, iterations: int = 300
) -> Optimum:
    """Minimise a program to a relative gap.

    The point is infeasible if the constraints cannot be met. The lower bound is -inf if a linear
    part makes the program unbounded.
    """
    if not program.terms and not program.constraints:
        return _least_squares(program)
    gradient_scale = _gradient_scale(program)
    for penalty in _PENALTIES:
        # An unbounded program overflows; the iteration notices and ends.
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            problem = _PenalisedProgram.of(program, gradient_scale, penalty * gradient_scale)
            optimum = _follow_path(problem, tolerance, iterations)
        if program.feasible(optimum.point):
            break
    return optimum


@dataclass(frozen=True, eq=False)
class _PenalisedProgram:
    """A program's terms and penalised constraints, laid end to end as n rows."""

    program: Program
    blocks: tuple[LossRows, ...]
    spans: tuple[slice, ...]
    target: Floats
    sides: Sides
    first_duals: Floats
    gradient_scale: float
    penalty: float

    @classmethod
    def of(cls, program: Program, gradient_scale: float, penalty: float) -> "_PenalisedProgram":
        blocks = [_not_negligible(terms, _LEAST_WEIGHT * gradient_scale) for terms in program.terms]
        duals = [np.zeros(len(terms.target)) for terms in blocks]
        for constraints in program.constraints:
            above = np.full(len(constraints.target), penalty)
            loss = Loss(1, above, above * constraints.equal)
            blocks.append(LossRows(constraints.matrix, constraints.lift, constraints.target, loss))
            duals.append(np.where(constraints.equal, 0.0, 0.1 * gradient_scale / len(above)))
        ends = np.cumsum([0, *map(len, duals)]).tolist()
        spans = tuple(map(slice, ends, ends[1:]))
        sides = Sides(
            np.concatenate([block.loss.above for block in blocks]),
            np.concatenate([block.loss.below for block in blocks]),
            [(span, b.loss.p) for b, span in zip(blocks, spans, strict=True) if b.loss.p > 1],
        )
        return cls(
            program,
            tuple(blocks),
            spans,
            np.concatenate([block.target for block in blocks]),
            sides,
            np.concatenate(duals),
            gradient_scale,
            penalty,
        )

    def __iter__(self) -> Iterator[tuple[LossRows, slice]]:
        return zip(self.blocks, self.spans, strict=True)

    def fitted(self, z: Floats) -> Floats:
        return np.concatenate([block.fitted(z) for block in self.blocks])

    def transpose_times(self, duals: Floats) -> Floats:
        return np.sum([block.transpose_times(duals[span]) for block, span in self], axis=0)

    def start(self) -> Iterate:
        """Return z = 0, with each product ``u s`` and ``v t`` at least the mean cost."""
        z, d = np.zeros(self.program.size), self.first_duals
        violation = sum(constraints.violation(z) for constraints in self.program.constraints)
        cost = self.program.objective(z) + violation * self.gradient_scale
        mu = (cost or 1.0) / len(d)
        return Iterate.start(z, self.target, d, self.sides, mu, np.abs(self.target).mean() or 1.0)


def _not_negligible(terms: LossRows, least: float) -> LossRows:
    """Raise linear costs to some least slope. The gap is still that of the true ones."""
    loss = terms.loss
    if loss.p > 1 or np.min(loss.above, initial=least) >= least:
        return terms
    return replace(
        terms, loss=Loss(1, np.maximum(loss.above, least), np.maximum(loss.below, least))
    )


class _NewtonSystem:
    """Equations (1) to (4) linearised at an iterate, reduced to (5) and factored."""

    def __init__(self, problem: _PenalisedProgram, point: Iterate, residuals: Floats) -> None:
        self.problem = problem
        z, u, v, d, _, _ = point
        self.rows = RowEquations(point, problem.sides)
        self.theta = self.rows.theta
        for span in problem.spans[len(problem.program.terms) :]:
            # Uncapped, an equality would turn the rounding of its residual into a huge multiplier.
            rounding = 1e-12 * (np.linalg.norm(z) + np.abs(problem.target[span]))
            self.theta[span] = 1 / (1 / self.theta[span] + rounding / problem.penalty)
        self.r_primal = residuals - u + v
        self.r_dual = problem.transpose_times(d) + problem.program.smooth_descent(z)
        weighted = [(block, self.theta[span]) for block, span in problem]
        squares = [(block, np.full(len(block.target), 2.0)) for block in problem.program.squares]
        self.inverse = inverse_factor([*weighted, *squares], len(z))

    def step(
        self, r_us: Floats, r_vt: Floats, dual_share: float = 1.0, refine: bool = False
    ) -> Iterate:
        """Return the step that changes ``u s`` and ``v t`` by these amounts.

        It removes `dual_share` of the residual of (2).
        """
        problem, (du, dv) = self.problem, self.rows.begin(r_us, r_vt)
        dd = self.theta * (self.r_primal - du + dv)
        dz = np.zeros(problem.program.size)
        previous = np.inf
        for turn in range(_REFINEMENTS if refine else 1):
            left = dual_share * self.r_dual + problem.transpose_times(dd)
            for block in problem.program.squares:
                left -= 2 * block.transpose_times(block.fitted(dz))
            error = float(np.linalg.norm(left))
            if turn and not 1e-17 * problem.gradient_scale < error < previous:
                break
            previous = error if turn else np.inf
            change = self.inverse @ (left @ self.inverse)
            dz += change
            dd -= self.theta * problem.fitted(change)
        return self.rows.finish(dz, du, dv, dd)


def _follow_path(problem: _PenalisedProgram, tolerance: float, iterations: int) -> Optimum:
    program, point = problem.program, problem.start()
    best, best_gap, idle, iteration = point, np.inf, 0, 0
    for iteration in range(iterations + 1):
        residuals = problem.target - problem.fitted(point.z)
        size = program.winsorised(point.z)
        if program.linear is None and size <= program.resolution and program.feasible(point.z):
            duals = tuple(np.zeros(len(block.target)) for block in problem.blocks)
            return Optimum(point.z, program.objective(point.z), 0.0, duals, iteration)
        goal = max(tolerance * size, program.resolution)
        products = point.complementarity
        if products < 1e4 * goal:
            gap = program.gap(point.z, [point.d[span] for span in problem.spans])
            if not program.feasible(point.z):
                gap = np.inf
            if gap < best_gap:
                best, best_gap = point, gap
            idle += products < goal
            if best_gap <= goal or idle > _PATIENCE:
                break
        following = _advance(problem, point, residuals, goal)
        if following is None:
            break
        point = following

    if best_gap == np.inf:
        best, best_gap = point, program.gap(point.z, [point.d[span] for span in problem.spans])
    objective = program.objective(best.z)
    duals = tuple(block.admissible(best.d[span]) for block, span in problem)
    return Optimum(best.z, objective, objective - best_gap, duals, iteration)


def _advance(
    problem: _PenalisedProgram, point: Iterate, residuals: Floats, goal: float
) -> Iterate | None:
    """Take one predictor-corrector step, or return None if the numbers have broken down."""
    try:
        system = _NewtonSystem(problem, point, residuals)
    except np.linalg.LinAlgError:
        return None
    r_us, r_vt = -point.u * point.s, -point.v * point.t
    affine = system.step(r_us, r_vt)
    together = bool(problem.sides.curved or problem.program.squares)
    primal, dual = step_lengths(point.falls(affine), 1.0, together)
    products, after = point.complementarity, point.moved(affine, primal, dual).complementarity
    aim = Centring.of(products, after, max(primal, dual), goal, len(residuals))
    r_us += aim.mu - aim.trust * affine.u * affine.s
    r_vt += aim.mu - aim.trust * affine.v * affine.t
    # Meeting (2) faster than mu falls would push z far along any unconstrained ray.
    dual_share = 1 - aim.sigma if problem.program.constraints else 1.0
    step = system.step(r_us, r_vt, dual_share, refine=products < 1e8 * goal)
    moved = point.moved(step, *step_lengths(point.falls(step), aim.share, together))
    return moved if 0 < moved.complementarity < np.inf and np.isfinite(moved.z).all() else None


def _gradient_scale(program: Program) -> float:
    """Estimate the size of the objective's gradient, which a constraint's multiplier must match."""
    z = np.zeros(program.size)
    violation = max((constraints.violation(z) for constraints in program.constraints), default=0.0)
    gradient_scale = program.smooth_gradient_scale(z)
    gradient_scale += (
        2 * violation * sum(float(block.lengths @ block.lengths) for block in program.squares)
    )
    for terms in program.terms:
        sizes = np.abs(terms.target) + violation * terms.lengths
        psi = np.maximum(terms.loss.above, terms.loss.below) * sizes ** (terms.loss.p - 1)
        gradient_scale += float(terms.lengths @ psi)
    return gradient_scale or 1.0


def _least_squares(program: Program) -> Optimum:
    """Solve a program without terms or constraints, with one round of refinement."""
    weighted = [(block, np.full(len(block.target), 2.0)) for block in program.squares]
    inverse, z = inverse_factor(weighted, program.size), np.zeros(program.size)
    for _ in range(2):
        z = z + inverse @ (program.smooth_descent(z) @ inverse)
    objective = program.objective(z)
    return Optimum(z, objective, objective - program.gap(z, ()), (), 0)
