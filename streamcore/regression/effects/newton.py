"""Newton's method of `optimize.newton`, on rows in blocks, for a power of 2 or more."""

from functools import partial

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.regression.effects.blocks import Block
from streamcore.regression.effects.normal import NormalEquations, gram_of
from streamcore.regression.effects.problem import Answer, EffectsProblem
from streamcore.regression.optimize.newton import curvature_floor

_STEPS = 300
# High powers need long steps: a full one shrinks a dominant residual by only 1/(p-1).
_LENGTHS = 2.0 ** np.arange(4, -4, -1)


def newton(problem: EffectsProblem, z: Floats, objective: float, tolerance: float) -> Answer:
    """Minimise to a relative gap, from z and its objective."""
    design, loss = problem.design, problem.loss
    weight = float(design.weighted.gram.diagonal.sum())
    for taken in range(1, _STEPS + 1):
        floor = curvature_floor(loss.p, (objective / weight) ** (1 / loss.p))
        curvatures = partial(_curvatures, problem, z, floor)
        descent = design.blocks.rmatvec(partial(_scores, problem, z))
        equations = design.weighted
        if loss.p != 2:
            equations = NormalEquations(gram_of(design.blocks, curvatures), design.free)
        step = equations.solve(descent, 1e-4 if loss.p == 2 else 1e-10) / (2 if loss.p == 2 else 1)
        if descent @ step > tolerance * objective and taken < _STEPS:
            length, value = _line_search(problem, z, step, objective)
            if value < objective:
                z, objective = z + length * step, value
                continue
        break

    def duals(block: Block) -> Floats:
        return _scores(problem, z, block) - curvatures(block) * block.matvec(step)

    with np.errstate(over="ignore", invalid="ignore"):
        # The objective may be too flat to show that the full step is the most accurate.
        return min((problem.prove(z + step, duals), problem.prove(z, duals)), key=_rounded_gap)


def _rounded_gap(answer: Answer) -> float:
    return max(answer.gap / answer.objective, 1e-14) if 0 < answer.objective < np.inf else np.inf


def _scores(problem: EffectsProblem, z: Floats, block: Block) -> Floats:
    return block.rows.weights * problem.loss.derivative(problem.residuals(block, z))


def _curvatures(problem: EffectsProblem, z: Floats, floor: float, block: Block) -> Floats:
    return block.rows.weights * problem.loss.curvature(problem.residuals(block, z), floor)


def _line_search(
    problem: EffectsProblem, z: Floats, step: Floats, start: float
) -> tuple[float, float]:
    """Return the best power of two by which to scale the step, and the objective there."""

    def measure(lengths: Floats, block: Block) -> list[float]:
        residuals, moves = problem.residuals(block, z), block.matvec(step)
        with np.errstate(over="ignore"):
            return [problem.loss.total(residuals - t * moves, block.rows.weights) for t in lengths]

    for turn in range(8):
        lengths = _LENGTHS / 2.0 ** (turn * len(_LENGTHS))
        values = np.sum(list(problem.design.blocks.sweep(partial(measure, lengths))), axis=0)
        if values.min() < start:
            break
    return float(lengths[values.argmin()]), float(values.min())
