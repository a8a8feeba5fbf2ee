"""Fit one loss to one target, and read back its effects and coefficients."""

from dataclasses import dataclass

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.regression.effects.connection import normalise
from streamcore.regression.effects.interior import interior_point
from streamcore.regression.effects.newton import newton
from streamcore.regression.effects.problem import Answer, Costs, EffectsProblem
from streamcore.regression.effects.screening import minimise_with_screening
from streamcore.regression.optimize.interior import TOLERANCE


@dataclass(frozen=True, eq=False)
class EffectsSolution:
    """A fit in the target's own units.

    `effects` has a vector for each absorbed factor, and `coefficients` a value for each original
    column of R. `gap` is relative, and `answer` is in the problem's units.
    """

    effects: list[Floats]
    coefficients: Floats
    loss: float
    gap: float
    answer: Answer


def solve(problem: EffectsProblem, tolerance: float, near: Floats | None = None) -> EffectsSolution:
    """Find the optimum to a relative gap. Its multipliers last until the design's next fit.

    A start that is `near` it saves steps. If that leads to no proof, the usual start is tried.
    """
    if near is not None:
        found = _solve_from(problem, tolerance, near, problem.costs(near))
        if found.gap <= tolerance:
            return found
    return _solve_from(problem, tolerance, *problem.start())


def _solve_from(
    problem: EffectsProblem, tolerance: float, z: Floats, costs: Costs
) -> EffectsSolution:
    design = problem.design
    if problem.is_rounding(costs.objective):
        answer = Answer(z, costs.objective, 0.0, lambda block: 0 * block.rows.weights)
    elif problem.loss.p < 2:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            found = minimise_with_screening(problem, z, tolerance) if problem.loss.p == 1 else None
            answer = found or interior_point(problem, z, costs, tolerance)
    else:
        answer = newton(problem, z, costs.objective, min(tolerance, TOLERANCE))

    first, rest = np.split(problem.scale * design.original(answer.z), [design.blocks.levels])
    ends = len(design.change) + np.cumsum([0, *design.blocks.sizes[: len(design.factors) - 1]])
    effects = [first + problem.shift, *np.split(rest.copy(), ends)[1:-1]]
    normalise(design.factors, effects)
    gap = 0.0 if problem.is_rounding(answer.objective) else answer.gap / answer.objective
    with np.errstate(over="ignore"):
        loss = float(answer.objective * np.float64(problem.scale) ** problem.loss.p)
    return EffectsSolution(effects, rest + 0.0, loss, float(np.clip(gap, 0, 1)), answer)
