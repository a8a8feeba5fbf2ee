"""Fit text features that have many levels, by absorbing the largest and reading it back as dummies.

The dense methods pay the cube of the coefficients at every step. Here the largest text column
costs none of that, and the band has rows near the fit in every level.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from streamcore.linalg.coded_columns import CodedColumns
from streamcore.linalg.moments import Moments
from streamcore.linalg.rows import Floats
from streamcore.regression.coordinates import coordinates_of
from streamcore.regression.effects.collection import Collection
from streamcore.regression.effects.design import design_of
from streamcore.regression.effects.memory import check_memory
from streamcore.regression.effects.problem import EffectsProblem
from streamcore.regression.effects.solve import solve
from streamcore.regression.problem import Problem, Solution


def solve_as_columns(
    rows: Collection,
    layout: CodedColumns,
    targets: int,
    problems: Sequence[Problem],
    tolerance: float,
    moments: Callable[[], Moments],
) -> list[list[Solution]]:
    """Return each target's solution of each problem. These have no penalty or constraint.

    The rows have the factors of `layout`, whose columns are the features. The `moments` of those
    are asked for only if some are dependent, to say which.
    """
    sizes, intercept = layout.rows.sizes, problems[0].intercept
    largest = int(np.argmax(sizes))
    order = [largest, *(j for j in range(len(sizes)) if j != largest)]
    present, span = np.flatnonzero(rows.counts[largest]), layout.rows.spans[largest]
    recodings = [np.searchsorted(present, np.arange(sizes[largest]))]
    recodings += [np.arange(sizes[j]) for j in order[1:]]
    check_memory(rows, [sizes[j] for j in order], layout.cells)
    blocks = rows.sort(order, recodings, [sizes[j] for j in order])
    rest = np.delete(np.arange(layout.rows.shape[1]), span)
    dummies = np.flatnonzero(np.isin(rest, layout.columns) & (rest >= blocks.numbers))
    design = design_of(blocks, 1, dummies)
    width = len(layout.columns) + intercept
    coordinates = coordinates_of(moments(), intercept) if design.rank < width else None

    def read(effects: Floats, coefficients: Floats) -> Floats:
        every = np.zeros(layout.rows.shape[1])
        every[rest], every[span.start + present] = coefficients, effects
        level = every[span.stop - 1]
        every[span] -= level
        if not intercept:
            # One text column has a dummy for every level, and so holds the constant.
            each = zip(layout.rows.spans, rows.counts, strict=True)
            every[next(own for own, counts in each if len(counts) < len(every[own]))] += level
        beta = np.append([level] * intercept, every[layout.columns])
        if coordinates is None:
            return beta
        z = coordinates.root @ coordinates.centre(beta)
        return coordinates.uncentre(coordinates.directions @ z) + 0.0

    def fit(target: int, problem: Problem) -> Solution:
        found = solve(EffectsProblem.of(design, target, problem.loss), tolerance)
        beta = read(found.effects[0], found.coefficients)
        if coordinates is None:
            return Solution(beta, found.loss, 0.0, found.gap, width, (), design.cancellation)
        solution = Solution.in_coordinates(coordinates, beta, found.loss, found.gap)
        return replace(solution, cancellation=design.cancellation)

    return [[fit(target, problem) for problem in problems] for target in range(targets)]
