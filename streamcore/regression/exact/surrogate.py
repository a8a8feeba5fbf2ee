"""Two small programs from one pass: an estimate of the full one, and a lower bound on it.

Both are in the step from the point of the pass. Write ``t_i(z)`` for the tangent of row i's loss
``f_i``, and note that a pass gives the sum of all tangents exactly. With K the band::

    estimate  =  sum_all t_i  +  sum_K (f_i - t_i) / probability_i                  (1)
    bound     =  sum_all t_i  +  sum_K (f_i - t_i)                                  (2)

The estimate is unbiased, and its error shrinks with the step. The bound lies under the full
objective everywhere, since no convex loss is under its tangent. For a quantile whose band holds
every row that changes sign, both are the program of Portnoy and Koenker (1997), and are exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.regression.exact.band import Band, Totals
from streamcore.regression.loss import Loss
from streamcore.regression.optimize.program import LossRows, Program
from streamcore.regression.optimize.screening import minimise_bounded


@dataclass(frozen=True, eq=False)
class BandedFit:
    """One fit's part of a program. `lift` is (r, size), from the step to this fit's own."""

    band: Band
    totals: Totals
    lift: Floats
    loss: Loss

    def terms(self, weights: Floats) -> LossRows:
        """Return the band's rows at these (m,) weights."""
        return LossRows(self.band.matrix, self.lift, self.band.residuals, self.loss.times(weights))

    def linear(self, weights: Floats) -> Floats:
        """Return the (size,) gradient of all tangents, less the band's at these weights."""
        band = self.band
        surplus = band.matrix.rmatvec((weights - band.weights) * band.psi)
        return (surplus - self.totals.score) @ self.lift


@dataclass(frozen=True, eq=False)
class Step:
    """A (size,) step `dz`, the multipliers that go with it, and the decrease that it promises."""

    dz: Floats
    duals: tuple[Floats, ...]
    decrease: float


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The bands of some fits, and `rest`: their penalties and constraints, in the step.

    `objective_scale` is the winsorised objective, which no step can gain more than.
    """

    fits: Sequence[BandedFit]
    rest: Program
    objective_scale: float

    @cached_property
    def bound(self) -> Program:
        """The program (2), up to a constant."""
        return self._program([fit.band.weights for fit in self.fits])

    def minimise_estimate(self) -> Step:
        """Minimise (1), and carry its multipliers over to (2)."""
        step = self._minimise(self._program([fit.band.sampling_weights for fit in self.fits]))
        duals = list(step.duals)
        for number, fit in enumerate(self.fits):
            band = fit.band
            duals[number] = duals[number] - (band.sampling_weights - band.weights) * band.psi
        return replace(step, duals=tuple(duals))

    def minimise_bound(self) -> Step:
        """Minimise (2)."""
        return self._minimise(self.bound)

    @property
    def slack(self) -> float:
        """By how much (2) is under the full objective at the point of the pass."""
        return sum(fit.totals.slack for fit in self.fits)

    def gap_bound(self, step: Step) -> float:
        """Prove how far the point of the pass is above the optimum; infinite if not known."""
        origin = np.zeros(self.rest.size)
        decrease = self.bound.objective(origin) - self.bound.objective(step.dz)
        return decrease + self.bound.gap(step.dz, step.duals) + self.slack

    def _program(self, weights: Sequence[Floats]) -> Program:
        pairs = list(zip(self.fits, weights, strict=True))
        return replace(
            self.rest,
            terms=(*(fit.terms(w) for fit, w in pairs), *self.rest.terms),
            linear=np.sum([fit.linear(w) for fit, w in pairs], axis=0),
        )

    def _minimise(self, program: Program) -> Step:
        origin, optimum = (
            np.zeros(program.size),
            minimise_bounded(program, 2 * self.objective_scale),
        )
        decrease = program.objective(origin) - program.objective(optimum.point)
        return Step(optimum.point, optimum.duals, decrease)
