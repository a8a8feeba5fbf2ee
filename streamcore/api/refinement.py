"""Fit again where rounding is what keeps a fit from being exact, and measure the answer itself."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from streamcore.api.exact import find_optima
from streamcore.api.fitting import Fitter
from streamcore.api.reading import hold_dataset, question_of, read_dataset
from streamcore.design.labels import Label
from streamcore.design.substitution import Combination
from streamcore.linalg.aggregation import LeafRows, Sum
from streamcore.linalg.rows import Floats
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Solution
from streamcore.regression.refinement import Restatement
from streamcore.regression.rounding import EPSILON


def refine(fitter: Fitter, solutions: Sequence[Solution], may_read: bool) -> list[Solution]:
    """Return solutions whose gaps count rounding, each as near to the tolerance as it can be."""
    solutions = [fitter.allow_for_rounding(one, place) for place, one in enumerate(solutions)]
    count, dataset, tol = len(fitter.problems), fitter.dataset, fitter.options.tol
    places = [j for j, one in enumerate(solutions) if _is_limited_by_rounding(one, tol)]
    if not places:
        return solutions
    first = [False] * fitter.coordinates.intercept
    numbers = np.array([*first, *(label.level is None for label in fitter.features)], bool)
    restatement = Restatement(fitter.coordinates, numbers)

    def improve(own: list[int], restatement: Restatement) -> None:
        if dataset.held or dataset.is_whole or (may_read and fitter.passes_left >= 2):
            found = _fit_again(fitter, restatement, own, [solutions[j] for j in own])
            for place, new in zip(own, found, strict=True):
                if new.gap <= max(solutions[place].gap, tol) or len(own) > 1:
                    solutions[place] = new

    for target, group in groupby(places, lambda place: place // count):
        if fitter.options.non_crossing:
            improve(list(range(target * count, (target + 1) * count)), restatement)
            continue
        improve(own := list(group), restatement)
        for place in own:
            # A fit may be far from the origin that it shared, or that may have been poor.
            if solutions[place].gap > tol:
                improve([place], restatement)
            # With the slopes rounded, the other coefficients can still make the best of them.
            if (one := solutions[place]).gap > tol:
                unit = _length(fitter, fitter.problems[place % count].loss, one)
                if (rest := restatement.fixing_coarse(one.coefficients, unit)).fixed:
                    improve([place], rest)
    return solutions


def _length(fitter: Fitter, loss: Loss, solution: Solution) -> float:
    """Return the length of a fit's residuals, in the coordinates."""
    return fitter.sizes.typical_residual(loss, solution.objective) * fitter.sizes.weight**0.5


def _is_limited_by_rounding(solution: Solution, tol: float) -> bool:
    """Least squares can be within the tolerance, and its loss still be off by more."""
    is_off = solution.gap > tol or solution.rounding > max(tol, 1e-10)
    return is_off and solution.is_measured and solution.rounding > min(solution.gap / 100, tol)


def _fit_again(
    fitter: Fitter, restatement: Restatement, places: list[int], before: list[Solution]
) -> list[Solution]:
    """Correct some fits of one target, starting from the first."""
    labels, asked, count = fitter.features, fitter.options, len(fitter.problems)
    target, origin = asked.targets[places[0] // count], before[0].coefficients
    first = int(fitter.coordinates.intercept)
    substitutes = {target: _combination(labels, -origin, target)}
    for column in restatement.replaced:
        multiples = restatement.change[:, column] * (column not in restatement.zeroed)
        substitutes[labels[column - first].column] = _combination(labels, multiples)
    problems = [fitter.problems[place % count] for place in places]
    restated = [restatement.problem(problem, origin) for problem in problems]
    again = _restated_fitter(replace(fitter, problems=restated), target, substitutes)
    found = [again.allow_for_rounding(one, j) for j, one in enumerate(find_optima(again).found)]
    betas = [
        restatement.coefficients(problem, origin, one, _length(fitter, problem.loss, one))
        for problem, one in zip(problems, found, strict=True)
    ]
    residuals = [_combination(labels, -beta, target) for beta in betas]
    measure = Sum(partial(_losses, residuals, [problem.loss for problem in problems]))
    losses = fitter.dataset.select(()).aggregate(measure).tolist()
    done = [
        replace(old, coefficients=beta, loss=loss, penalty=problem.penalty(beta), moved=0.0)
        for old, beta, loss, problem in zip(before, betas, losses, problems, strict=True)
    ]
    objectives = np.array([one.objective for one in done])
    lowers = np.array(
        [one.objective * (1 - one.gap) for one in (before if restatement.fixed else found)]
    )
    if asked.non_crossing:
        objectives, lowers = (np.full(len(done), each.sum()) for each in (objectives, lowers))
    with np.errstate(invalid="ignore", divide="ignore"):
        gaps = np.clip(np.nan_to_num(1 - lowers / objectives, nan=1), 0, 1) + 16 * EPSILON
    for place, problem, one, gap in zip(places, problems, done, gaps.tolist(), strict=True):
        is_perfect = fitter.is_perfect(one, problem.loss, target)
        gap = 0.0 if is_perfect else min(gap, 1.0)
        j = places.index(place)
        done[j] = replace(one, gap=gap, rounding=max(gap - found[j].gap + found[j].rounding, 0))
    return done


def _restated_fitter(fitter: Fitter, target: str, substitutes: dict[str, Combination]) -> Fitter:
    """Return the fitter of one target, on rows with new values."""
    quantiles = fitter.options.quantiles and [problem.loss.quantile for problem in fitter.problems]
    asked = replace(
        fitter.options,
        targets=target,
        quantiles=quantiles,
        standard_errors=False,
        cluster=None,
        max_passes=max(fitter.options.max_passes - 1, 1),
    )
    dataset = fitter.dataset
    is_held, p = dataset.held or dataset.is_whole, fitter.problems[0].loss.p
    # The other targets stay among the columns, so that the same rows are complete.
    others = [name for name in fitter.options.targets if name != target]
    question = question_of(None if is_held else dataset.passes, asked, fitter.columns, p)
    row_map = replace(dataset.row_map, substitutes=substitutes, needed=tuple(others))
    dataset = (hold_dataset if is_held else read_dataset)(
        replace(dataset, row_map=row_map), question
    )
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
