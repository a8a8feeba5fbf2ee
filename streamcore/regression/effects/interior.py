"""The interior point method of `optimize.interior`, on rows in blocks.

Each row's u, v, d, s and t stay in the scratch beside it. An iteration is three sweeps: one takes
the last step and adds up the normal equations, one measures the affine step, and one works out the
corrected step. The corrector's right-hand side is linear in mu and in the second-order terms, so
the second sweep can add up its parts before mu is chosen.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.regression.effects.blocks import Block, Sums
from streamcore.regression.effects.normal import Gram, GramPart, NormalEquations
from streamcore.regression.effects.problem import Answer, Costs, EffectsProblem
from streamcore.regression.optimize.central_path import (
    Centring,
    Iterate,
    RowEquations,
    Sides,
    step_lengths,
)
from streamcore.regression.optimize.interior import TOLERANCE

_ITERATIONS = 300
_PATIENCE = 4
_NO_Z = np.empty(0)


@dataclass(frozen=True, eq=False)
class Outside:
    """Rows that are left out of a path: the (size,) sum of their scores, and their loss."""

    score: Floats
    loss: float


def interior_point(problem: EffectsProblem, z: Floats, costs: Costs, tolerance: float) -> Answer:
    """Minimise a loss whose power is under 2 to a relative gap, from z and its costs."""
    path = Path(problem, z, costs)

    def prove(z: Floats) -> Answer:
        return problem.prove(z, lambda block: path.duals_of(block.number))

    return best_proved(path, tolerance, prove) or prove(path.z)


def best_proved(
    path: "Path", tolerance: float, prove: Callable[[Floats], Answer | None]
) -> Answer | None:
    """Follow a path until a proof is good enough or gets no better, or `prove` gives None."""
    best, idle = None, 0
    # Where the steps may lose their accuracy, an early iterate can have the best proof.
    early = 1e-3 * (len(path.problem.design.weighted.large_factors) > 1)
    for _ in range(_ITERATIONS):
        path.linearise()
        goal = max(min(tolerance, TOLERANCE) * path.size, path.problem.resolution)
        if path.products < max(goal, early * path.size):
            if (found := prove(path.z)) is None:
                return None
            is_better = best is None or found.gap < best.gap
            best, idle = (
                found if is_better else best,
                idle + (path.products < goal or not is_better),
            )
            enough = max(min(tolerance, 100 * TOLERANCE) * path.size, goal)
            if (best and best.gap <= enough) or idle > _PATIENCE:
                break
        if not path.choose_step(goal):
            break
    return best if best and best.gap < np.inf else None


class Path:
    """The present iterate. `products` is its complementarity, and `size` its winsorised loss."""

    def __init__(
        self, problem: EffectsProblem, z: Floats, costs: Costs, outside: Outside | None = None
    ) -> None:
        self.problem, self._blocks, self._costs = problem, problem.design.blocks, costs
        self._outside, self._curved = outside, problem.loss.p > 1
        self.z, self.products, self.size = z, np.inf, np.inf
        # The step that is stored and not yet taken: that of z, and its two lengths.
        self._step: tuple[Floats, float, float] | None = None

    def duals_of(self, number: int) -> Floats:
        """Return a block's multipliers."""
        return self._blocks.get("point", number)[2]

    def linearise(self) -> None:
        """Take the stored step, and add up the normal equations and their affine right side."""
        if self._step:
            self.z = self.z + self._step[1] * self._step[0]
        outside = self._outside or Outside(np.zeros(self._blocks.size), 0.0)
        self._sums, self.products, self.size = outside.score.copy(), 0.0, outside.loss

        def parts() -> Iterator[GramPart]:
            for part, sums, products, size in self._blocks.sweep(self._linearise):
                sums.add_to(self._sums)
                self.products, self.size = self.products + products, self.size + size
                yield part

        self._gram = Gram.of(self._blocks, parts())

    def choose_step(self, goal: float) -> bool:
        """Store a predictor-corrector step. Return False if the numbers have broken down."""
        # If the rows outside outweigh those of the path, it runs off without end.
        if not 0 < self.products < np.inf or (self._outside and self._has_run_off()):
            return False
        equations = NormalEquations(
            self._gram, self.problem.design.free, uneven=self.products < self.size / 100
        )
        del self._gram
        accuracy = float(np.clip(1e-2 * self.products / self.size, 1e-13, 1e-4))
        try:
            affine = equations.solve(self._sums, max(accuracy, 1e-6))
        except np.linalg.LinAlgError:
            return False
        falls, changes, parts = np.zeros(2), np.zeros(3), np.zeros((2, self._blocks.size))
        for own_falls, own_changes, sums in self._blocks.sweep(partial(self._predict, affine)):
            falls, changes = np.maximum(falls, own_falls), changes + own_changes
            sums.add_to(parts)
        primal, dual = step_lengths(falls, 1.0, self._curved)
        after = self.products + float(changes @ [primal, dual, primal * dual])
        aim = Centring.of(self.products, after, max(primal, dual), goal, self._blocks.count)
        dz = equations.solve(self._sums + aim.mu * parts[0] + aim.trust * parts[1], accuracy)
        falls = np.max(list(self._blocks.sweep(partial(self._correct, dz, aim))), axis=0)
        self._step = (dz, *step_lengths(falls, aim.share, self._curved))
        return bool(np.isfinite(falls).all() and np.isfinite(dz).all())

    def _has_run_off(self) -> bool:
        assert self._outside
        return self.size > 2 * (self._outside.loss + self._costs.winsorised)

    def _linearise(self, block: Block) -> tuple[GramPart, Sums, float, float]:
        residuals, costs = self.problem.residuals(block, self.z), self._costs
        if self._step:
            du, dv, dd, *rest = self._blocks.get("step", block)
            step = Iterate(_NO_Z, du, dv, dd, *(rest or (-dd, dd)))
            point = self._load(block)[0].moved(step, *self._step[1:])
        else:
            sides, mu = self._sides(block), costs.objective / self._blocks.count
            # A band is centred on the fit, so its multipliers start in the middle of their range.
            d = (sides.above - sides.below) / 2 * bool(self._outside)
            point = Iterate.start(_NO_Z, residuals, d, sides, mu or 1e-30, costs.typical)
        r_primal = residuals - point.u + point.v
        self._blocks.put("point", block, [*point[1:], r_primal])
        rows = self._equations(block, point)
        du, dv = rows.begin(-point.u * point.s, -point.v * point.t)
        sums = block.rmatvec(point.d + rows.theta * (r_primal - du + dv))
        size = self.problem.winsorised(block, residuals)
        return GramPart.of(block, rows.theta), sums, point.complementarity, size

    def _predict(self, dz: Floats, block: Block) -> tuple[Floats, Floats, Sums]:
        """Measure the affine step, and store its second-order terms."""
        point, r_primal = self._load(block)
        rows = self._equations(block, point)
        step = _step_of(rows, block, r_primal, dz, -point.u * point.s, -point.v * point.t)
        second_u, second_v = step.u * step.s, step.v * step.t
        self._blocks.put("step", block, [second_u, second_v])
        changes = [
            step.u @ point.s + step.v @ point.t,
            point.u @ step.s + point.v @ step.t,
            second_u.sum() + second_v.sum(),
        ]
        parts = np.array([1 / rows.h_v - 1 / rows.h_u, second_u / rows.h_u - second_v / rows.h_v])
        parts *= rows.theta
        return point.falls(step), np.array(changes), block.rmatvec(parts)

    def _correct(self, dz: Floats, aim: Centring, block: Block) -> Floats:
        """Store the corrected step, and return how far it would take the rows down."""
        point, r_primal = self._load(block)
        second_u, second_v = self._blocks.get("step", block)
        r_us = aim.mu - point.u * point.s - aim.trust * second_u
        r_vt = aim.mu - point.v * point.t - aim.trust * second_v
        step = _step_of(self._equations(block, point), block, r_primal, dz, r_us, r_vt)
        self._blocks.put("step", block, step[1:] if self._curved else step[1:4])
        return point.falls(step)

    def _load(self, block: Block) -> tuple[Iterate, Floats]:
        *point, r_primal = self._blocks.get("point", block)
        return Iterate(_NO_Z, *point), r_primal

    def _equations(self, block: Block, point: Iterate) -> RowEquations:
        return RowEquations(point, self._sides(block) if self._curved else None)

    def _sides(self, block: Block) -> Sides:
        loss, weights = self.problem.loss, block.rows.weights
        curved = [(slice(None), loss.p)] * self._curved
        return Sides(loss.above * weights, loss.below * weights, curved)


def _step_of(
    rows: RowEquations, block: Block, r_primal: Floats, dz: Floats, r_us: Floats, r_vt: Floats
) -> Iterate:
    du, dv = rows.begin(r_us, r_vt)
    return rows.finish(_NO_Z, du, dv, rows.theta * (r_primal - du + dv - block.matvec(dz)))
