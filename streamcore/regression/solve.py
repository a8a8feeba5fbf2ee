"""Quantile, lp and least-squares regression on weighted rows.

Arguments are trusted: values are finite, no weight is negative and at least one is positive.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from math import ceil
from typing import Any

import numpy as np

from streamcore.linalg.aggregation import Aggregate, LeafRows, Sum
from streamcore.linalg.model_matrix import DenseMatrix, ModelMatrix, as_matrix
from streamcore.linalg.moments import Moments, moments
from streamcore.linalg.rows import LONG_STRIP, Floats, strips
from streamcore.linalg.threads import parallel_map, thread_budget, threads_allowed
from streamcore.regression.coordinates import Coordinates, coordinates_of, design_factor
from streamcore.regression.crossing import join_programs, non_crossing_constraints
from streamcore.regression.formulation import (
    ROUNDING,
    Formulation,
    Sample,
    constraint_tolerance,
    formulate,
    lower_median,
    spaced,
)
from streamcore.regression.loss import Loss, weighted_quantiles
from streamcore.regression.optimize.minimise import minimise
from streamcore.regression.optimize.program import Optimum, Program
from streamcore.regression.problem import Problem, Solution

# The most quantiles in a chain, and the rows from which threads gain more than they wait.
_CHAIN, _THREADS_FROM = 25, 15_000


def solve(features: Floats, target: Floats, weights: Floats, problem: Problem) -> Solution:
    """Fit one regression of an (n,) target on (n, features) rows with (n,) weights.

    Raises
    ------
    InputError
        If the constraints are infeasible.

    Examples
    --------
    >>> x = np.arange(5.0)[:, None]
    >>> fit = solve(x, np.array([1.0, 3.0, 5.0, 70.0, 9.0]), np.ones(5), Problem(Loss(p=1)))
    >>> fit.coefficients.round(6).tolist(), round(fit.loss, 6)
    ([1.0, 2.0], 63.0)
    """
    return solve_many(features, target, weights, [problem])[0]


def solve_many(
    features: ModelMatrix | Floats,
    target: Floats,
    weights: Floats,
    problems: Sequence[Problem],
    non_crossing: bool = False,
) -> list[Solution]:
    """Fit several regressions on the same rows, and return them in the order given.

    They have the same power, and all or none have an intercept. With `non_crossing` they are
    quantiles, and no quantile's fit exceeds a higher one's at any row of positive weight. The sum
    of the objectives is then minimised, and each solution reports the gap of that sum.
    """
    features = as_matrix(features)
    if len(live := np.flatnonzero(weights > 0)) < len(weights):
        features, target, weights = features.take(live), target[live], weights[live]
    joint = moments(features.with_column(target), weights)
    if problems[0].loss.is_quadratic:
        return [least_squares(joint, problem) for problem in problems]
    coordinates = coordinates_of(_of_features(joint), problems[0].intercept)
    return solve_all(sample_of(coordinates, features, target, weights), problems, non_crossing)


def solve_all(sample: Sample, problems: Sequence[Problem], non_crossing: bool) -> list[Solution]:
    """Do as `solve_many` does, for rows that are already in a design's coordinates.

    Quantiles are fitted in chains of neighbours, which do not depend on the threads. Each starts
    from the last, as in Chernozhukov, Fernandez-Val and Melly (2022).
    """
    if non_crossing and len(problems) > 1:
        return _solve_jointly(sample, problems)
    order = sorted(range(len(problems)), key=lambda index: problems[index].loss.tau)
    chains = np.array_split(order, min(2 * ceil(len(order) / 2 / _CHAIN), len(order)))
    with thread_budget(threads_allowed() if len(sample.target) > _THREADS_FROM else 1):
        found = parallel_map(lambda own: _solve_chain(sample, [problems[j] for j in own]), chains)
    solutions = dict(zip(order, chain(*found), strict=True))
    return [solutions[index] for index in range(len(problems))]


def _solve_chain(sample: Sample, problems: Sequence[Problem]) -> list[Solution]:
    solutions = [solve_sample(sample, problems[0])]
    for problem in problems[1:]:
        near = solutions[-1].coefficients.copy()
        if problem.intercept:
            residuals = sample.target - sample.matrix.matvec(sample.point(near))
            level = weighted_quantiles(residuals, sample.weights, [problem.loss.tau])[0]
            near[0] += level * sample.scale
        solutions.append(solve_sample(sample, problem, near))
    return solutions


def least_squares(moments: Moments, problem: Problem) -> Solution:
    """Fit p = 2, whatever the problem's loss, from the moments of ``[features..., target]``.

    The R factor stands in for the rows: it has the same sum of squares at any coefficients.
    """
    coordinates = coordinates_of(_of_features(moments), problem.intercept)
    factor = design_factor(moments, problem.intercept)
    rows = DenseMatrix(factor[:, :-1] @ coordinates.directions)
    shift = float(moments.mean[-1]) if problem.intercept else 0.0
    sample = Sample.of(coordinates, rows, factor[:, -1], np.ones(len(factor)), shift)
    # A row of the factor is as large as all the real rows together.
    sample = replace(sample, spread=coordinates.weight**-0.5)
    return solve_sample(sample, replace(problem, loss=Loss(p=2)))


def _of_features(joint: Moments) -> Moments:
    return Moments(joint.weight, joint.mean[:-1], joint.factor[:, :-1])


def sample_of(
    coordinates: Coordinates, features: ModelMatrix, target: Floats, weights: Floats
) -> Sample:
    """Put rows of positive weight into a design's coordinates."""
    return sample_in(coordinates, coordinates.transform(features), target, weights)


def sample_in(
    coordinates: Coordinates, matrix: ModelMatrix, target: Floats, weights: Floats
) -> Sample:
    """Do as `sample_of` does, for rows that already have the coordinates."""
    # The mean would follow one huge target, and round away all the others.
    shift = lower_median(spaced(target)) if coordinates.intercept else 0.0
    return Sample.of(coordinates, matrix, target - shift, weights, shift)


def solve_sample(sample: Sample, problem: Problem, near: Floats | None = None) -> Solution:
    """Fit one problem to rows in a design's coordinates, from any coefficients that are `near`."""
    form = formulate(sample, problem, near)
    optimum = minimise(form.program, form.start)
    is_loss = problem.loss.p == 1 and not (problem.lasso or problem.ridge or form.flat.size)
    loss = sample.scale * optimum.objective if is_loss else None
    return read_solution(form, optimum.point, _relative_gap(form.program, optimum), loss)


def _solve_jointly(sample: Sample, problems: Sequence[Problem]) -> list[Solution]:
    order = sorted(range(len(problems)), key=lambda index: problems[index].loss.tau)
    forms = [formulate(sample, problems[index]) for index in order]
    program, picks = join_programs([form.program for form in forms])
    lifts = [terms.lift for terms in program.terms[: len(forms)]]
    crossing = non_crossing_constraints(
        lifts, [sample.matrix.toarray().T] * (len(forms) - 1), constraint_tolerance(sample)
    )
    program = replace(program, constraints=(*program.constraints, *crossing))
    optimum = minimise(program, np.concatenate([form.start for form in forms]))
    gap = _relative_gap(program, optimum)
    solutions = {
        index: read_solution(form, pick @ optimum.point, gap)
        for index, form, pick in zip(order, forms, picks, strict=True)
    }
    return [solutions[index] for index in range(len(problems))]


def _relative_gap(program: Program, optimum: Optimum) -> float:
    if program.is_rounding(optimum.objective):
        return 0.0
    return float(np.clip(1 - optimum.lower / optimum.objective, 0, 1))


def read_solution(form: Formulation, z: Floats, gap: float, loss: float | None = None) -> Solution:
    """Return the fit at z. Unless its loss is given, it is the loss on the sample."""
    sample, problem = form.sample, form.problem
    solved, (z, is_inside) = z, form.least_flat(z)
    (beta, moved), gap = form.read(z), gap if is_inside else 1.0
    if form.flat.size:
        # The solver may have gone far along directions that are flat only up to rounding.
        drift = np.linalg.norm(form.program.terms[0].lift @ (z - solved))
        drift += ROUNDING * np.linalg.norm(z - solved)
        moved += float(drift * sample.scale / np.sqrt(sample.coordinates.weight))
    if loss is None:
        with np.errstate(over="ignore"):
            loss = problem.loss.total(
                sample.scale * form.program.terms[0].residuals(z), sample.weights
            )
    is_held = bool(problem.lasso or problem.constraints)
    found = Solution.in_coordinates(sample.coordinates, beta, loss, gap)
    found = replace(found, penalty=problem.penalty(beta), moved=moved, is_held=is_held)
    return _with_penalty_of_rounding(found, form, z) if found.penalty else found


def _with_penalty_of_rounding(found: Solution, form: Formulation, z: Floats) -> Solution:
    """Add to the gap what the rounded coefficients pay above the penalty at z, which it is for."""
    penalties = replace(form.program, terms=form.program.terms[1:]).objective(z)
    with np.errstate(over="ignore", invalid="ignore"):
        paid = penalties * np.float64(form.sample.scale) ** form.problem.loss.p
        share = float((found.penalty - paid) / found.objective)
    if not share > 0 or (not found.gap and form.program.is_rounding(form.program.objective(z))):
        return found
    return replace(found, gap=min(found.gap + share, 1.0))


def total_losses(
    solutions: Sequence[Sequence[Solution]], problems: Sequence[Problem], aggregate: Aggregate
) -> Floats:
    """Measure on all rows ``[features..., targets...]`` the loss of each target's solutions."""
    beta = np.array([one.coefficients for fits in solutions for one in fits]).T
    offset, slopes = (beta[0], beta[1:]) if problems[0].intercept else (np.zeros(()), beta)
    picks = np.repeat(np.eye(len(solutions)), len(problems), axis=1)
    losses = [problem.loss for problem in problems] * len(solutions)
    return aggregate(Sum(partial(_leaf_losses, np.vstack([-slopes, picks]).T, offset, losses)))


def _leaf_losses(
    vectors: Floats, offset: Floats, losses: list[Loss], leaf: LeafRows[Any]
) -> Floats:
    """Return the (k,) losses of the residuals ``X v - offset``, for (k, d) `vectors`."""
    totals = np.zeros(len(losses))
    for strip in strips(len(leaf.weights), max(leaf.matrix.cells, len(losses)), LONG_STRIP):
        residuals = leaf.matrix.take(strip).matvec(vectors) - offset[..., None]
        weights = leaf.weights[strip]
        totals += [loss.total(r, weights) for loss, r in zip(losses, residuals, strict=True)]
    return totals
