"""Safeguarded Newton's method, for a program whose first block of terms has a power above 1.

In the notation of `program`, each step replaces that block by its quadratic model, with derivatives
psi and curvatures h, and solves what is left exactly: by least squares, or by the interior point
method when there are lasso terms or constraints (Lee, Sun and Saunders, "Proximal Newton-type
methods for minimizing composite functions", 2014). A line search makes the objective fall.

The model's multipliers ``d = psi - h a . step`` are dual feasible whatever h is, so every step
also gives a lower bound, and h may be kept away from zero and infinity without harming it.
"""

from dataclasses import replace

import numpy as np

from streamcore.linalg.model_matrix import DenseMatrix
from streamcore.linalg.rows import Floats
from streamcore.regression.optimize.interior import TOLERANCE, interior_point
from streamcore.regression.optimize.normal import weighted_root
from streamcore.regression.optimize.program import (
    AffineRows,
    LossRows,
    Optimum,
    Program,
    lower_bound,
)

# Curvatures stay within this factor of the curvature at the typical residual.
_CURVATURE_RANGE = 1e13


def newton(program: Program, tolerance: float = TOLERANCE, steps: int = 300) -> Optimum:
    """Minimise a program to a relative gap, from an origin that meets its constraints."""
    z = np.zeros(program.size)
    objective, lower, taken = program.objective(z), -np.inf, 0
    duals = tuple(np.zeros(len(block.target)) for block in (*program.terms, *program.constraints))
    while taken < steps:
        if program.linear is None and objective <= program.resolution:
            return Optimum(z, objective, max(lower, 0.0), duals, taken)
        taken += 1
        here = program.shift(z)
        step, proposed = _model_step(here, tolerance * abs(objective))
        with np.errstate(over="ignore", invalid="ignore"):
            full = program.objective(z + step)
            is_near = full <= 2 * abs(objective)
            bound = lower_bound(full, here.gap(step, proposed)) if is_near else -np.inf
            length, value = _line_search(program, z, step, objective, full)
        if bound > lower:
            lower, duals = bound, proposed
        goal = max(tolerance * abs(objective), program.resolution)
        if full - lower <= goal:
            # The objective is too flat here to show that the full step is the most accurate.
            return Optimum(z + step, full, lower, duals, taken)
        if value >= objective:
            break
        z, objective = z + length * step, value
    return Optimum(z, objective, lower, duals, taken)


def _model_step(program: Program, accuracy: float) -> tuple[Floats, tuple[Floats, ...]]:
    """Minimise the quadratic model at the origin, and return the step and its multipliers."""
    smooth = program.terms[0]
    psi, curvatures = _derivatives(smooth)
    root = weighted_root(smooth, curvatures / 2)
    target = np.linalg.lstsq(root.T, smooth.matrix.rmatvec(psi) / 2, rcond=1e-15)[0].astype(float)
    model = replace(
        program,
        terms=program.terms[1:],
        squares=(AffineRows(DenseMatrix(root), smooth.lift, target), *program.squares),
        # Even a model that is all but zero must be solved, for its multipliers.
        linear=np.zeros(program.size) if program.linear is None else program.linear,
        resolution=accuracy / 100,
        outlier=np.inf,
    )
    optimum = interior_point(model, TOLERANCE / 10)
    return optimum.point, (psi - curvatures * smooth.fitted(optimum.point), *optimum.duals)


def _derivatives(terms: LossRows) -> tuple[Floats, Floats]:
    """Return psi at the origin's (n,) residuals, and the curvatures kept within range."""
    loss, residuals = terms.loss, terms.target
    p, psi = loss.p, loss.derivative(residuals)
    weight = np.where(residuals > 0, loss.above, loss.below).sum()
    typical = (psi @ residuals / (p * weight)) ** (1 / p) or 1.0
    return psi, loss.curvature(residuals, curvature_floor(p, typical))


def curvature_floor(p: float, typical: float) -> float:
    """Return the size that a smaller residual is taken to have, to keep its curvature in range."""
    return _CURVATURE_RANGE ** (-1 / max(abs(p - 2), 1)) * typical


def _line_search(
    program: Program, z: Floats, step: Floats, start: float, full: float
) -> tuple[float, float]:
    """Return the best power of two by which to scale the step, and the objective there.

    High powers need long steps: a full one shrinks a dominant residual by only 1/(p-1).
    """
    for factor in (2.0, 0.5):
        length, best = 1.0, full
        for _ in range(60):
            point = z + factor * length * step
            if factor > 1 and any(
                constraints.violation(point) > 0 for constraints in program.constraints
            ):
                break
            trial = program.objective(point)
            if not (trial < best or (factor < 1 and not best < start)):
                break
            length, best = factor * length, trial
        if length != 1:
            break
    return length, best
