"""Fit again where rounding is what keeps a fit from being exact, and measure the answer itself."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np

from streamcore.design.labels import Label
from streamcore.design.substitution import Combination
from streamcore.fitting.regression.exact import find_optima
from streamcore.fitting.regression.fitting import Fitter
from streamcore.fitting.regression.planning import plan_of
from streamcore.fitting.regression.reading import hold_dataset, read_dataset
from streamcore.linalg.aggregation import LeafRows, Sum
from streamcore.linalg.rows import Floats
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Problem, Solution
from streamcore.regression.refinement import Restatement
from streamcore.regression.rounding import EPSILON

# Each round from a better origin gains about 15 digits.
_ROUNDS = 4


def refine(fitter: Fitter, solutions: Sequence[Solution], may_read: bool) -> list[Solution]:
    """Return solutions whose gaps count rounding, each as near to the tolerance as it can be."""
    solutions = [fitter.allow_for_rounding(one, place) for place, one in enumerate(solutions)]
    count, tol = len(fitter.problems), fitter.options.tol
    places = [j for j, one in enumerate(solutions) if _is_limited_by_rounding(one, tol)]
    refinement = _Refinement(fitter, solutions, may_read)
    for target, group in groupby(places, lambda place: place // count):
        if fitter.options.non_crossing:
            refinement.correct(list(range(target * count, (target + 1) * count)))
            continue
        refinement.correct(own := list(group))
        for place in own:
            for _ in range(_ROUNDS - 1):
                if solutions[place].gap > tol and place in refinement.far_from_origin:
                    refinement.correct([place])
            if solutions[place].gap > tol:
                refinement.correct_fine_coefficients(place)
    return solutions


@dataclass(eq=False)
class _Refinement:
    """Improves some `solutions` in place, for as long as the rows may be read."""

    fitter: Fitter
    solutions: list[Solution]
    may_read: bool
    #: The lower bound on each objective that a restated problem has proved.
    lowers: dict[int, float] = field(default_factory=dict)
    #: The fits whose correction was itself too large to be accurate.
    far_from_origin: set[int] = field(default_factory=set)

    def correct(self, places: list[int]) -> None:
        """Restate some fits of one target as corrections to the first, and solve those."""
        if not (found := self._solve(self._restatement, places)):
            return
        for place, (_, step) in zip(places, found, strict=True):
            # A gap of 0 says only that the correction's own residuals are lost in its rounding.
            unproved = min(step.gap + step.rounding, 1) if step.gap else 1
            self.lowers[place] = max(self.lowers.get(place, 0), step.objective * (1 - unproved))
            self.far_from_origin.discard(place)
            if unproved > self.fitter.options.tol / 2:
                self.far_from_origin.add(place)
        self._keep(places, found)

    def correct_fine_coefficients(self, place: int) -> None:
        """With its coarse slopes as they were rounded, let a fit's others make the best of them."""
        one = self.solutions[place]
        rest = self._restatement.fixing_coarse(one.coefficients, self._length(place, one))
        if place in self.lowers and rest.fixed and (found := self._solve(rest, [place])):
            self._keep([place], found)

    @cached_property
    def _restatement(self) -> Restatement:
        coordinates, labels = self.fitter.coordinates, self.fitter.features
        numbers = [False] * coordinates.intercept + [label.level is None for label in labels]
        return Restatement(coordinates, np.array(numbers, bool))

    def _solve(
        self, restatement: Restatement, places: list[int]
    ) -> list[tuple[Solution, Solution]]:
        """Return each fit with its measured loss, and the solution of its restated problem."""
        fitter, dataset, labels = self.fitter, self.fitter.dataset, self.fitter.features
        if not (dataset.held or dataset.is_whole or (self.may_read and fitter.passes_left >= 2)):
            return []
        target, origin = self._target(places[0]), self.solutions[places[0]].coefficients
        substitutes = {target: _combination(labels, -origin, target)}
        for column in restatement.replaced:
            multiples = restatement.change[:, column] * (column not in restatement.zeroed)
            substitutes[labels[column - len(origin)].column] = _combination(labels, multiples)
        problems = list(map(self._problem, places))
        restated = [restatement.problem(problem, origin) for problem in problems]
        again = _restated_fitter(replace(fitter, problems=restated), target, substitutes)
        steps = [
            again.allow_for_rounding(one, j) for j, one in enumerate(find_optima(again).solutions)
        ]
        betas = [
            restatement.coefficients(problem, origin, step, self._length(place, step))
            for place, problem, step in zip(places, problems, steps, strict=True)
        ]
        residuals = [_combination(labels, -beta, target) for beta in betas]
        measure = Sum(partial(_losses, residuals, [problem.loss for problem in problems]))
        losses = dataset.select(()).aggregate(measure).tolist()
        fits = [
            replace(self.solutions[place], coefficients=b, loss=loss, penalty=problem.penalty(b))
            for place, b, loss, problem in zip(places, betas, losses, problems, strict=True)
        ]
        return list(zip(fits, steps, strict=True))

    def _keep(self, places: list[int], found: list[tuple[Solution, Solution]]) -> None:
        """Give measured fits their gaps, and keep those that are no worse than before."""
        is_joint, tol = self.fitter.options.non_crossing, self.fitter.options.tol
        for place, (fit, step) in zip(places, found, strict=True):
            lower = sum(self.lowers[j] for j in places) if is_joint else self.lowers[place]
            objective = sum(one.objective for one, _ in found) if is_joint else fit.objective
            gap = max(1 - lower / objective, 0) + 16 * EPSILON if 0 < objective < np.inf else 1.0
            if self.fitter.precision.is_perfect(
                fit, self._problem(place).loss, self._target(place)
            ):
                gap = 0.0
            if is_joint or min(gap, 1) <= max(self.solutions[place].gap, tol):
                rounding = max(gap - step.gap + step.rounding, 0)
                self.solutions[place] = replace(fit, gap=min(gap, 1.0), rounding=rounding)

    def _length(self, place: int, solution: Solution) -> float:
        """Return the length of a solution's residuals, in the coordinates."""
        sizes, loss = self.fitter.precision.sizes, self._problem(place).loss
        return sizes.typical_residual(loss, solution.objective) * sizes.weight**0.5

    def _problem(self, place: int) -> Problem:
        return self.fitter.problems[place % len(self.fitter.problems)]

    def _target(self, place: int) -> str:
        return self.fitter.options.targets[place // len(self.fitter.problems)]


def _is_limited_by_rounding(solution: Solution, tol: float) -> bool:
    """Least squares can be within the tolerance, and its loss still be off by more."""
    is_off = solution.gap > tol or solution.rounding > max(tol, 1e-10)
    return is_off and solution.is_measured and solution.rounding > min(solution.gap / 100, tol)


def _restated_fitter(fitter: Fitter, target: str, substitutes: dict[str, Combination]) -> Fitter:
    """Return the fitter of one target, on rows with new values."""
    quantiles = fitter.options.quantiles and [problem.loss.quantile for problem in fitter.problems]
    asked = replace(
        fitter.options.without_inference(),
        targets=target,
        quantiles=quantiles,
        max_passes=max(fitter.options.max_passes - 1, 1),
    )
    dataset = fitter.dataset
    is_held, p = dataset.held or dataset.is_whole, fitter.problems[0].loss.p
    # The other targets stay among the columns, so that the same rows are complete.
    others = [name for name in fitter.options.targets if name != target]
    plan = plan_of(None if is_held else dataset.passes, asked, fitter.columns, p)
    row_map = replace(dataset.row_map, substitutes=substitutes, needed=tuple(others))
    dataset = replace(dataset, row_map=row_map)
    terms = fitter.known_terms
    if is_held:
        dataset = hold_dataset(dataset, plan, terms)
    else:
        dataset = read_dataset(dataset, plan, fitter.plan.budget, asked, terms)
    return replace(fitter, dataset=dataset, options=asked)


def _combination(labels: Sequence[Label], beta: Floats, target: str | None = None) -> Combination:
    """Return the fitted values of some coefficients, plus any target."""
    first = len(beta) - len(labels)
    multiples = dict(zip(labels, beta[first:].tolist(), strict=True))
    return Combination(
        float(beta[:first].sum()), multiples | ({Label(target): 1} if target else {})
    )


def _losses(residuals: list[Combination], losses: list[Loss], leaf: LeafRows[Any]) -> Floats:
    each = zip(residuals, losses, strict=True)
    with np.errstate(over="ignore"):
        return np.array([loss.total(own(leaf.matrix.values), leaf.weights) for own, loss in each])
