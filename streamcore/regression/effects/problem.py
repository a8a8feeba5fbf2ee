"""One loss on one target of a design: its start, and the proof of how good a fit is.

The notation is that of `optimize.program`. Multipliers d prove a bound if ``X' d = 0``. Those of
a solver miss that by a little, so they are first projected onto it by least squares, and then
scaled into the range in which the loss's conjugate is finite.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamcore.linalg.rows import Floats, Index
from streamcore.regression.effects.blocks import Block, Sums
from streamcore.regression.effects.design import EffectsDesign
from streamcore.regression.formulation import OUTLIER, ROUNDING, lower_median
from streamcore.regression.loss import Loss

#: Gives a block's (n,) multipliers.
Duals = Callable[[Block], Floats]

_SAMPLE = 50_000
# What is left of ``X' d`` must be this small a part of its summands.
_BALANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Costs:
    """The objective at some z, the same winsorised, and the mean size of a residual."""

    objective: float
    winsorised: float
    typical: float


@dataclass(frozen=True, eq=False)
class Answer:
    """Unknowns z whose objective is at most `gap` above the optimum, and their multipliers."""

    z: Floats
    objective: float
    gap: float
    duals: Duals


@dataclass(frozen=True, eq=False)
class EffectsProblem:
    """A `loss` on ``(targets[target] - shift) / scale``.

    `spread` is the typical size of that target.
    """

    design: EffectsDesign
    target: int
    loss: Loss
    shift: float
    scale: float
    spread: float

    @classmethod
    def of(cls, design: EffectsDesign, target: int, loss: Loss) -> "EffectsProblem":
        """Centre the target, and divide it by a power of two so that high powers stay in range."""
        blocks = design.blocks
        sample = sample_rows(design, lambda block: block.rows.targets[target])
        shift = lower_median(sample)
        largest = max(blocks.sweep(lambda block: np.abs(block.rows.targets[target] - shift).max()))
        scale = float(2.0 ** np.floor(np.log2(largest or 1.0)))
        sizes = np.abs(sample[sample != shift] - shift)
        spread = lower_median(sizes) / scale if sizes.size else 1.0
        return cls(design, target, loss, shift, scale, spread)

    @property
    def outlier(self) -> float:
        """The size to which a residual is clipped when the gap is compared with the objective."""
        return OUTLIER * self.spread

    def values(self, block: Block) -> Floats:
        """Return a block's (n,) scaled target."""
        return (block.rows.targets[self.target] - self.shift) * (1 / self.scale)

    def residuals(self, block: Block, z: Floats) -> Floats:
        """Return a block's (n,) residuals."""
        return self.values(block) - block.matvec(z)

    def winsorised(self, block: Block, residuals: Floats) -> float:
        """Return a block's loss, with the residuals of outliers clipped."""
        return self.loss.total(np.clip(residuals, -self.outlier, self.outlier), block.rows.weights)

    def costs(self, z: Floats) -> Costs:
        """Measure a fit on all rows."""

        def measure(block: Block) -> list[float]:
            residuals = self.residuals(block, z)
            loss = self.loss.total(residuals, block.rows.weights)
            return [loss, self.winsorised(block, residuals), np.abs(residuals).sum()]

        objective, winsorised, sizes = np.sum(list(self.design.blocks.sweep(measure)), axis=0)
        return Costs(objective, winsorised, sizes / self.design.blocks.count)

    @cached_property
    def resolution(self) -> float:
        """The winsorised objective that the rounding of the centred target would give."""
        return self._rounding(self.outlier, 0.0)

    def is_rounding(self, objective: float) -> bool:
        """Tell whether residuals are within a few dozen roundings of zero, as in a perfect fit."""
        if (
            objective
            > self.design.weighted.gram.diagonal.sum() * (1e-3 * self.spread) ** self.loss.p
        ):
            return False
        return objective <= self._rounding(np.inf, abs(self.shift) / self.scale) * 32**self.loss.p

    def start(self) -> tuple[Floats, Costs]:
        """Return the better of the least-squares fits to the target and to its winsorised form."""
        starts = [self._least_squares(self.values)]
        if self.loss.p != 2 and self.outlier < 2:
            limit = self.outlier
            starts.append(self._least_squares(lambda b: np.clip(self.values(b), -limit, limit)))
        return min(((z, self.costs(z)) for z in starts), key=lambda pair: pair[1].objective)

    def point_near(self, effects: Sequence[Floats], places: Index, slopes: Floats) -> Floats:
        """Return the z whose fitted values are nearest to those of some effects and slopes.

        There are effects for each absorbed factor, and a slope for these `places` in R.
        """
        design, k = self.design, len(self.design.change)
        rest = np.zeros(design.fits.shape[1] - design.blocks.levels)
        rest[k : k + sum(map(len, effects[1:]))] = np.concatenate([[], *effects[1:]])
        rest[places] = slopes
        numbers = np.linalg.lstsq(design.change, rest[:k])[0]
        found = np.append(effects[0] - self.shift, rest) + (design.change @ numbers) @ design.fits
        first, rest = np.split(found, [design.blocks.levels])
        z = np.concatenate([first, numbers, rest[k:]]) / self.scale
        # That z may use unknowns that are held at 0.
        return design.weighted.solve(design.blocks.rmatvec(lambda b: b.rows.weights * b.matvec(z)))

    def prove(self, z: Floats, duals: Duals) -> Answer:
        """Bound how far z is above the optimum, given multipliers that are nearly feasible."""
        design, loss, left = self.design, self.loss, np.zeros(self.design.blocks.size)
        correction, found = design.weighted.solve(design.blocks.rmatvec(duals), 1e-8), []

        def measure(block: Block) -> tuple[Sums, list[float]]:
            weights, residuals = block.rows.weights, self.residuals(block, z)
            psi = duals(block) / weights - block.matvec(correction)
            costs, tangents = loss.value(residuals), psi * residuals
            terms = (costs, costs - tangents + loss.conjugate(psi), tangents, np.abs(psi))
            reach = max(psi.max() / loss.above, -psi.min() / loss.below) if loss.p == 1 else 1.0
            return block.rmatvec(weights * psi), [*(float(weights @ t) for t in terms), reach]

        for sums, own in design.blocks.sweep(measure):
            sums.add_to(left)
            found.append(own)
        objective, gap, tangents, size, _ = np.sum(found, axis=0).tolist()
        gap += (1 - 1 / max(np.max(found, axis=0)[-1], 1.0)) * tangents
        left = left[design.unknowns]
        if not (np.linalg.norm(left / design.entry_sizes) <= _BALANCE * size and gap < np.inf):
            return Answer(z, objective, np.inf, duals)
        gap = max(gap, 0.0) + float(np.abs(left) @ np.abs(z[design.unknowns]))
        return Answer(z, objective, gap, duals)

    def _rounding(self, limit: float, offset: float) -> float:
        least = float(np.minimum(self.loss.above, self.loss.below))

        def cost(block: Block) -> float:
            sizes = np.minimum(np.abs(self.values(block)), limit) + self.spread + offset
            return least * float(block.rows.weights @ (ROUNDING * sizes) ** self.loss.p)

        return sum(self.design.blocks.sweep(cost))

    def _least_squares(self, values: Callable[[Block], Floats]) -> Floats:
        """Fit some values, and then the fit's residuals, which takes out the error of solving."""
        blocks, solve = self.design.blocks, self.design.weighted.solve
        z = solve(blocks.rmatvec(lambda block: block.rows.weights * values(block)))
        return z + solve(blocks.rmatvec(lambda b: b.rows.weights * (values(b) - b.matvec(z))), 1e-5)


def sample_rows(design: EffectsDesign, values: Callable[[Block], Floats]) -> Floats:
    """Return the values, (n,) or (j, n) for a block, of evenly spaced rows."""
    step = design.blocks.count // _SAMPLE + 1
    return np.concatenate(list(design.blocks.sweep(lambda b: values(b)[..., ::step].copy())), -1)
