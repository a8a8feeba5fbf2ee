"""Descend from a pilot sample's fit to the optimum on all rows, and prove the gap that is left.

Each pass gives the present fit's loss and gradient on all rows, and a `band`: a sample of the
rows whose psi is likely to change. From these, `surrogate` estimates the full program for the
next step, and bounds it from below. The error falls by about ``sqrt(rank / band)`` a pass, and
for a quantile to zero once the band holds every row that changes sign. docs/architecture.md
gives the whole argument.

This departs from Portnoy and Koenker's preprocessing in sampling the band instead of cutting
it off. A band can then be of any size, so that memory need not grow with the rows or the ties,
and no density has to be estimated. The same steps serve every p.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import sqrt

import numpy as np

from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats
from streamcore.regression.crossing import join_programs, non_crossing_constraints
from streamcore.regression.exact.active_constraints import ActiveConstraints
from streamcore.regression.exact.aggregation import PassRequest, PassResult
from streamcore.regression.exact.band import BandAggregation
from streamcore.regression.exact.pilot import Pilot, fit_pilot
from streamcore.regression.exact.strip import Strip
from streamcore.regression.exact.surrogate import BandedFit, Step, Surrogate
from streamcore.regression.formulation import (
    Sample,
    complete_rank,
    constraint_tolerance,
    formulate,
    lower_median,
)
from streamcore.regression.optimize.program import LinearConstraints, Optimum, Program, lower_bound
from streamcore.regression.optimize.screening import minimise_bounded, minimise_with_screening
from streamcore.regression.problem import Problem, Solution
from streamcore.regression.quantiles import Tangents
from streamcore.regression.solve import read_solution

_ROUNDING = float(np.finfo(float).eps)

# The most numbers in the bands of all fits together, and of any one.
_ALL_CELLS, _BAND_CELLS = 12_000_000, 3_000_000
_ACTIVE_PER_RANK = 40
# The passes in a row that may bring nothing. Each failure among them doubles the band.
_PATIENCE = 4


@dataclass(frozen=True, kw_only=True)
class Budget:
    """When to stop, the rows in all, and how many fits share the memory for bands."""

    tolerance: float
    passes: int
    rows: int
    fits: int = 1

    def band(self, rows: ModelMatrix, failures: int = 0) -> int:
        """Size a band of such rows so that three passes do, and a short table needs one or two."""
        rank = rows.shape[1]
        wanted = max(4.2 * sqrt(self.rows * rank), self.rows / 300, 700 * rank, 2000) * 2**failures
        cells = min(_BAND_CELLS, _ALL_CELLS / self.fits)
        return int(min(wanted, max(cells / (rows.cells + 6), 60 * rank), self.rows))


@dataclass(frozen=True, eq=False)
class _Iterate:
    """A point z whose losses on all rows are known. The optimum is within `gap` of its objective.

    `objective_scale` is the winsorised objective, which the gap is compared with.
    """

    z: Floats
    losses: list[float]
    objective: float
    objective_scale: float
    gap: float


class Descent:
    """The `MultiPassSolver` of one target's fit, or of its quantiles if they must not cross."""

    def __init__(
        self,
        sample: Sample,
        target: int,
        problems: Sequence[Problem],
        budget: Budget,
        tangents: Sequence[tuple[Tangents, Floats]] = (),
    ) -> None:
        """Fit the pilot sample, to have a point for the first pass.

        If the pass that drew it also summed `tangents`, each fit has those less the sample's part
        of them, and the sample's psi.
        """
        self._active = [sample.matrix.toarray().T] * (len(problems) - 1) if problems[1:] else []
        self._sample = sample = complete_rank(sample, budget.rows)
        self._coordinates, self._target, self._budget = sample.coordinates, target, budget
        self._forms = [formulate(sample, problem) for problem in problems]
        self._losses = [problem.loss for problem in problems]
        self._program, self._picks = join_programs([form.program for form in self._forms])
        self._lifts = [terms.lift for terms in self._program.terms[: len(problems)]]
        self._passes = self._failures = self._idle = 0
        # The highest proved lower bound on the optimum.
        self._lower = 0.0
        # The best feasible point, and the last one of any kind.
        self._best: _Iterate | None = None
        self._last: _Iterate | None = None
        self._z, self._pilots = self._start(tangents)
        self._pilots_at_best = self._pilots

    def request(self) -> PassRequest | None:
        """Ask for the bands at z, unless it is done, has stalled, or has used its passes."""
        is_over = self._passes == self._budget.passes or self._idle >= _PATIENCE
        if is_over or (self._best and self._is_done(self._best)):
            return None
        size = _ACTIVE_PER_RANK * self._coordinates.rank
        self._bands = list(map(self._band, self._lifts, self._pilots))
        self._crossings = [
            ActiveConstraints((high - low) @ self._z, size) for low, high in pairwise(self._lifts)
        ]
        return PassRequest(self._bands, self._crossings)

    def update(self, found: PassResult) -> None:
        """Take a pass, and count it as idle if it improves neither the gap nor the objective."""
        before = self._best
        self._judge(found)
        if before and (best := self._best):
            gain = before.objective - best.objective
            gap, old = (min(one.gap, one.objective) for one in (best, before))
            is_idle = gap > 0.7 * old and gain <= max(self._goal(best), 1e-6 * gap)
            self._idle = self._idle + 1 if is_idle else 0
        self._idle += self._best is None and self._passes > 3 * _PATIENCE

    def _judge(self, found: PassResult) -> None:
        """Judge z by its loss on all rows, and go on from it or back to the best point."""
        self._passes += 1
        each = zip(found.bands, self._lifts, self._losses, strict=True)
        fits = [BandedFit(band, totals, lift, loss) for (band, totals), lift, loss in each]
        rest, best = self._rest(found.others), self._best
        self._last = here = self._iterate(fits, rest)
        if best and here.objective > best.objective * (1 + 1e-12) + self._goal(best):
            # The sample misled. Go back, and take a larger and wider one.
            self._failures += 1
            self._pilots_at_best = [replace(p, noise=8 * p.noise) for p in self._pilots_at_best]
            self._z, self._pilots = best.z, self._pilots_at_best
            return
        if rest.feasible(np.zeros(len(self._z))):
            self._best, self._pilots_at_best = here, self._pilots
            if self._is_done(here):
                return
        if all(len(fit.band) for fit in fits):
            self._step(here, Surrogate(fits, rest, here.objective_scale))
        else:
            self._failures += 1

    def result(self) -> list[Solution]:
        """Return the best fits. If no point was measured and feasible, return one with no proof."""
        if self._last is None:
            each = zip(self._forms, self._picks, strict=True)
            found = [read_solution(form, pick @ self._z, 1.0) for form, pick in each]
            return [replace(one, is_measured=False) for one in found]
        best, gap = self._best or replace(self._last, gap=np.inf), 0.0
        if not self._is_rounding(best):
            gap = float(np.clip(best.gap / best.objective, 0, 1))
        solutions = []
        for form, pick, loss in zip(self._forms, self._picks, best.losses, strict=True):
            with np.errstate(over="ignore"):
                total = float(loss * np.float64(self._sample.scale) ** form.problem.loss.p)
            solutions.append(read_solution(form, pick @ best.z, gap, max(total, 0.0)))
        return solutions

    def _step(self, here: _Iterate, surrogate: Surrogate) -> None:
        """Raise the lower bound, and move z to the minimum of the estimate."""
        step, goal = surrogate.minimise_estimate(), self._goal(here)
        gap = surrogate.gap_bound(step)
        if gap > goal and (self._passes == self._budget.passes or step.decrease < goal):
            gap = min(gap, surrogate.gap_bound(surrogate.minimise_bound()))
        self._lower = max(self._lower, lower_bound(here.objective, gap))
        if best := self._best:
            self._best = replace(best, gap=min(self._gap(best), gap if best is here else np.inf))
        if len(surrogate.fits) == 1 and self._is_within_margin(surrogate.fits[0], step):
            predicted = _predict(here, surrogate, step)
            # After a steep fall, the prediction is mostly the rounding of what it fell from.
            if predicted.objective > here.objective / 100:
                self._best = predicted
        if not (self._best and self._is_done(self._best)):
            self._z = self._z + step.dz
            self._pilots = self._pilots_after(surrogate, step)

    def _start(self, tangents: Sequence[tuple[Tangents, Floats]]) -> tuple[Floats, list[Pilot]]:
        program = replace(self._program, constraints=self._constraints())
        start = np.concatenate([form.start for form in self._forms])
        optimum = minimise_with_screening(program, start)
        sample, weight, z = self._sample, self._coordinates.weight, optimum.point
        befores = [0 * sample.weights] * len(self._forms)
        if self._reduces_variance(program, optimum, [psi for _, psi in tangents]):
            scores = (
                own.score @ lift for (own, _), lift in zip(tangents, self._lifts, strict=True)
            )
            corrected = replace(program.shift(z), linear=-np.sum(list(scores), axis=0))
            optimum = minimise_bounded(corrected, optimum.objective)
            befores = [np.pad(psi, (0, len(sample.weights) - len(psi))) for _, psi in tangents]
            z = z + optimum.point
        usual = weight / self._budget.rows
        counts = sample.weights / usual
        rows, pilots = Strip(sample.matrix, np.full(len(counts), usual), weight), []
        for number, terms in enumerate(program.terms[: len(self._forms)]):
            psi = optimum.duals[number] / sample.weights
            pilots.append(
                self._pilot(number, z, rows, counts, terms.residuals(z), psi, befores[number])
            )
        return z, pilots

    def _reduces_variance(self, program: Program, optimum: Optimum, psis: Sequence[Floats]) -> bool:
        """Tell whether tangents are near enough to the sample's own to correct it."""
        change = own = 0.0
        for terms, duals, psi in zip(program.terms, optimum.duals, psis, strict=False):
            some = slice(len(psi))
            jumps = duals[some] - self._sample.weights[some] * psi
            change += float(np.linalg.norm(jumps * terms.lengths[some]))
            own += float(np.linalg.norm(duals * terms.lengths))
        return change < 0.7 * own

    def _pilots_after(self, surrogate: Surrogate, step: Step) -> list[Pilot]:
        """Each band is the pilot sample of the next."""
        pilots = []
        for number, fit in enumerate(surrogate.fits):
            band = fit.band
            rows = Strip(band.matrix, band.weights, self._coordinates.weight)
            residuals = band.residuals - band.matrix.matvec(fit.lift @ step.dz)
            psi = band.psi + (step.duals[number] - band.weights * band.psi) / band.sampling_weights
            counts = 1 / band.probability
            pilots.append(self._pilot(number, self._z, rows, counts, residuals, psi, band.psi))
        return pilots

    def _pilot(
        self,
        number: int,
        z: Floats,
        rows: Strip,
        counts: Floats,
        residuals: Floats,
        wanted: Floats,
        before: Floats,
    ) -> Pilot:
        """Choose how small a residual is a tie, from the rounding of the fit, and fit the pilot."""
        weights, sizes = rows.weights * counts, np.abs(residuals)
        sizes = np.minimum(sizes, max(self._program.outlier, 100 * lower_median(sizes)))
        fitted = self._largest_fitted(self._lifts[number] @ z)
        shift = abs(self._sample.shift) / self._sample.scale
        tie = 1e-10 * weights @ sizes / weights.sum() + 16 * _ROUNDING * (fitted + shift) + 1e-300
        loss, total = self._losses[number], self._budget.rows
        return fit_pilot(loss, float(tie), rows, counts, residuals, wanted, before, total)

    def _band(self, lift: Floats, pilot: Pilot) -> BandAggregation:
        point, outlier = lift @ self._z, np.inf
        if pilot.subgradient.loss.p == 1 and not self._failures:
            fitted = np.abs(pilot.rows.matrix.matvec(point)).max()
            typical = lower_median(np.abs(pilot.residuals))
            outlier = max(self._program.outlier, 100 * typical, fitted)
        band = BandAggregation(
            target=self._target,
            shift=self._sample.shift,
            scale=self._sample.scale,
            point=point,
            subgradient=pilot.subgradient,
            outlier=outlier,
            size=self._budget.band(self._sample.matrix, self._failures),
        )
        if self._budget.rows <= band.size:
            return band
        return band.with_rates(pilot.rows, pilot.residuals, pilot.counts, pilot.noise)

    def _constraints(self) -> tuple[LinearConstraints, ...]:
        tolerance = constraint_tolerance(self._sample)
        crossing = non_crossing_constraints(self._lifts, self._active, tolerance)
        return (*self._program.constraints, *crossing)

    def _rest(self, found: Sequence[Floats]) -> Program:
        """Return the penalties and constraints in the step from z, with the new active ones."""
        self._active = [
            np.hstack([replace(crossing, size=4 * crossing.size).choose(old), new])
            for crossing, old, new in zip(self._crossings, self._active, found, strict=True)
        ]
        return replace(
            self._program,
            terms=self._program.terms[len(self._forms) :],
            constraints=self._constraints(),
            outlier=max(band.outlier for band in self._bands),
        ).shift(self._z)

    def _iterate(self, fits: Sequence[BandedFit], rest: Program) -> _Iterate:
        penalty = rest.objective(np.zeros(len(self._z)))
        losses = [fit.totals.loss for fit in fits]
        scale = sum(fit.totals.winsorised_loss for fit in fits) + penalty
        here = _Iterate(self._z, losses, sum(losses) + penalty, scale, np.inf)
        return replace(here, gap=self._gap(here))

    def _is_within_margin(self, fit: BandedFit, step: Step) -> bool:
        """Tell whether a step leaves the loss of each row outside the band on its tangent."""
        if fit.loss.p > 1:
            return len(fit.band) == self._budget.rows
        length = self._largest_fitted(fit.lift @ step.dz)
        return bool(length + 1e-9 * self._sample.spread < fit.totals.margin)

    def _largest_fitted(self, point: Floats) -> float:
        """Bound ``|a . point|`` over the root leverage, by the Cauchy-Schwarz inequality."""
        coordinates = self._coordinates
        return float(np.linalg.norm(point)) * sqrt(coordinates.rank / coordinates.weight)

    def _gap(self, iterate: _Iterate) -> float:
        return min(
            iterate.gap, iterate.objective - self._lower + 64 * _ROUNDING * iterate.objective
        )

    def _goal(self, iterate: _Iterate) -> float:
        """Coordinates that cancel can prove no more than their rounding."""
        tolerance = max(self._budget.tolerance / 2, _ROUNDING * self._coordinates.cancellation)
        return max(tolerance * iterate.objective_scale, 4 * self._program.resolution)

    def _is_done(self, iterate: _Iterate) -> bool:
        return iterate.gap <= self._goal(iterate) or self._is_rounding(iterate)

    def _is_rounding(self, iterate: _Iterate) -> bool:
        """Tell whether the fit is perfect. Its coefficients may be far larger than the start's."""
        loss, noise = self._losses[0], np.float64(4 * _ROUNDING * self._largest_fitted(iterate.z))
        rounding = np.minimum(loss.above, loss.below) * self._coordinates.weight * noise**loss.p
        resolution = max(self._program.resolution, float(rounding))
        return replace(self._program, resolution=resolution).is_rounding(iterate.objective)


def _predict(here: _Iterate, surrogate: Surrogate, step: Step) -> _Iterate:
    """Return the iterate after a step within the margin. The bound is exact there."""
    origin, bound, rest = np.zeros(len(here.z)), surrogate.bound, surrogate.rest
    change = bound.objective(step.dz) - bound.objective(origin)
    penalty = rest.objective(step.dz) - rest.objective(origin)
    objective = here.objective + change
    gap = min(bound.gap(step.dz, step.duals) + surrogate.slack, objective)
    losses = [here.losses[0] + change - penalty]
    return _Iterate(here.z + step.dz, losses, objective, here.objective_scale + change, gap)
