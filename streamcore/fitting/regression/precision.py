"""Count rounding in the gaps of a fit, from the sizes of its columns and its pilot sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from streamcore.design.labels import Label
from streamcore.design.terms import Terms
from streamcore.fitting.dataset import Dataset
from streamcore.linalg.aggregation import LeafRows, Sum
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.orthonormal import column_norms
from streamcore.linalg.rows import Floats, strips
from streamcore.regression.dependence import Dependence, is_nearly_singular
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Solution
from streamcore.regression.rounding import Sizes, allow_for_rounding, are_roundings

# The most numbers of the pilot sample that are written out for a test of its rows.
_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Precision:
    """What double precision can do with the terms of a dataset. `effect` is as in `allow`."""

    dataset: Dataset
    terms: Terms

    def allow(
        self, solution: Solution, loss: Loss, target: str, effect: float | None = None
    ) -> Solution:
        """Count rounding in a gap. A typical absorbed `effect` takes the intercept's place."""
        beta = np.append([] if effect is None else [effect], solution.coefficients)
        whole, spread = replace(solution, coefficients=beta), self._spreads[Label(target)]
        error = self.sizes.error(whole, spread)
        if self.is_perfect(whole, loss, target, error, effect is not None):
            return replace(solution, gap=0.0)
        return allow_for_rounding(solution, loss, self.sizes, error)

    def is_perfect(
        self, fit: Solution, loss: Loss, target: str, error: float = 0, has_effects: bool = False
    ) -> bool:
        """Tell whether residuals, known to within an error, are only the target's rounding.

        One huge or heavy row can make that seem so on average, so the pilot's rows must agree.
        """
        beta, residual = fit.coefficients, self.sizes.typical_residual(loss, fit.objective) + error
        if not self.sizes.is_perfect(beta, residual, self._spreads[Label(target)]):
            return False
        columns = self._columns([*self.terms.labels, Label(target)])
        terms = np.abs(beta) @ np.abs(columns[:-1]) + np.abs(columns[-1])
        residuals = (
            np.full(len(terms), residual) if has_effects else columns[-1] - beta @ columns[:-1]
        )
        return are_roundings(residuals, terms, columns[-1])

    def is_dependent(self, labels: Sequence[Label], may_read: bool, has_effects: bool) -> bool:
        """Tell whether the last of some columns is, in every row, a combination of the others."""
        columns = self._columns(labels)
        if has_effects and not (len(labels) > 1 and is_nearly_singular(columns[1:], 1e8)):
            # The effects make it up, which the pilot cannot show.
            return True
        if len(columns) == 1:
            return not columns.any()
        dependence = Dependence.of(columns)
        if dependence.breaks(columns):
            return False
        if not (dependence.can_hide_rows and (may_read or self.dataset.held)):
            return True
        count = Sum(partial(_breaks, dependence, self.terms.intercept))
        return not self.dataset.select(labels).aggregate(count)

    @cached_property
    def sizes(self) -> Sizes:
        """Those of the columns that the coefficients multiply."""
        every, labels, first = self.dataset.summary, self.terms.labels, int(self.terms.intercept)
        means = dict(zip(every.labels, every.moments.mean.tolist(), strict=True))
        shares = self.dataset.weights / self.dataset.weights.sum()
        return Sizes(
            every.moments.weight,
            np.array([1.0] * first + [means[label] for label in labels]),
            np.array([0.0] * first + [self._spreads[label] for label in labels]),
            1 / float(shares @ shares),
        )

    def _columns(self, labels: Sequence[Label]) -> Floats:
        pilot = self.dataset.select(labels).pilot
        some = slice(None, None, pilot.shape[0] * len(labels) // _CELLS + 1)
        return _with_constant(pilot, some, self.terms.intercept)

    @cached_property
    def _spreads(self) -> dict[Label, float]:
        """The standard deviation of each encoded column, from the pilot if the moments lack it."""
        labels, found = self.dataset.summary.labels, self.dataset.summary.moments
        if found.has_factor:
            spreads = column_norms(found.factor) / np.sqrt(found.weight)
        else:
            spreads = np.sqrt(np.abs(found.mean * (1 - found.mean)))
            numbers = np.flatnonzero([label.level is None for label in labels])
            rows = self.dataset.select([labels[j] for j in numbers]).pilot.toarray()
            shares = self.dataset.weights / self.dataset.weights.sum()
            spreads[numbers] = column_norms((rows - found.mean[numbers]) * np.sqrt(shares)[:, None])
        return dict(zip(labels, spreads.tolist(), strict=True))


def _with_constant(matrix: ModelMatrix, rows: slice, intercept: bool) -> Floats:
    columns = matrix.toarray(rows).T
    return np.vstack([np.ones((int(intercept), columns.shape[1])), columns])


def _breaks(dependence: Dependence, intercept: bool, leaf: LeafRows[Any]) -> Floats:
    each = (_with_constant(leaf.matrix, run, intercept) for run in strips(*leaf.matrix.shape))
    return np.array(sum(map(dependence.breaks, each)), float)
