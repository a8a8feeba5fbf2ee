"""The ways to answer a regression: what they share, and those that make no descent."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, TypeVar, cast

import numpy as np

from streamcore.design.labels import Label
from streamcore.design.matrix import EncodedMatrix
from streamcore.design.rows import Rows
from streamcore.design.terms import Terms
from streamcore.engine.plan import FitPlan
from streamcore.engine.question import Coding, Model
from streamcore.engine.reading import Reading
from streamcore.engine.summary import Kept, Summary
from streamcore.fitting.dataset import Dataset
from streamcore.fitting.regression.fit_options import FitOptions
from streamcore.fitting.regression.plan import (
    FitMethod,
    RegressionPlan,
    levels_obstacle,
    plan_regression,
)
from streamcore.fitting.regression.planning import facts_of, plan_of, with_summary
from streamcore.fitting.regression.precision import Precision
from streamcore.linalg.aggregation import Aggregation, Histograms, Mapped, Together
from streamcore.linalg.histogram import Histogram
from streamcore.linalg.model_matrix import ALL, ModelMatrix
from streamcore.linalg.moments import Moments, moments
from streamcore.linalg.rows import Floats
from streamcore.memory import OverMemoryError
from streamcore.regression.coordinates import Coordinates, coordinates_of
from streamcore.regression.formulation import Sample
from streamcore.regression.memory import Need
from streamcore.regression.problem import Problem, Solution
from streamcore.regression.solve import (
    least_squares,
    sample_of,
    solve_all,
    solve_many,
    total_losses,
)
from streamcore.regression.two_stage import two_stage

T = TypeVar("T")

#: For each target, one solution for each problem.
Solutions = list[list[Solution]]


@dataclass(frozen=True, eq=False)
class Fitter:
    """Some problems, each to be solved for every target. An `earlier` plan led to the dataset."""

    dataset: Dataset
    terms: Terms
    problems: Sequence[Problem]
    options: FitOptions
    earlier: RegressionPlan | None = None

    @cached_property
    def plan(self) -> RegressionPlan:
        """The plan of the rest of the fit, now that the dataset has shown its levels and rows."""
        dataset, earlier = self.dataset, self.earlier
        if earlier:
            # A new coreset has taken the place of the rows that the budget was made for.
            facts = replace(earlier.facts, budget=earlier.budget if earlier.exact else None)
        else:
            facts = facts_of(dataset.plan, dataset.passes, self.options, self.columns)
        handed_on = dict.fromkeys((FitMethod.TRACKED, FitMethod.GROUPS), "")
        facts = with_summary(replace(facts, ruled_out=handed_on), dataset, self.features)
        return plan_regression(self.options, facts)

    def from_moments(self) -> Solutions:
        """Fit least squares on all rows, with no pass."""
        each = (
            self.dataset.select([*self.features, Label(name)]).moments
            for name in self.options.targets
        )
        return [[least_squares(joint, self.problems[0])] for joint in each]

    def from_coreset(self) -> Solutions:
        """Fit the coreset's rows."""
        return self._fit_rows(self.rows, self.dataset.weights)

    def from_all_rows(self) -> Solutions:
        """Fit a pilot sample that holds every row."""
        jointly = self.options.non_crossing
        return [solve_all(sample, self.problems, jointly) for sample in self.samples]

    def from_two_samples(self) -> tuple[Solutions, ModelMatrix, Floats]:
        """Fit by two-stage sampling, and return the last sample's rows and weights too."""
        weights, aggregate = self.dataset.weights, self.dataset.select(self._labels).aggregate
        width, seed = len(self.features), self.options.seed
        last = two_stage(self.rows, weights, width, self.problems, self._fit_rows, aggregate, seed)
        return self._fit_rows(*last), *last

    def from_levels(self) -> Solutions | None:
        """Fit all rows by levels, if there is room for that and it proves every fit."""
        dataset, plan = self.dataset.select(self._labels), self.plan
        held = [(rows.encode(dataset.labels).matrix, rows.weights) for rows in dataset.held]
        has_kernels = bool(plan.facts.read and plan.facts.read.has_summaries)
        with suppress(OverMemoryError), plan.budget.allowance(has_kernels).in_force():
            return self._by_levels(((rows.coded(), w) for rows, w in held) if held else None)
        return None

    @property
    def passes_left(self) -> int:
        """How often the rows may still be read."""
        return max(self.options.max_passes - self.dataset.passes.count, 0)

    @property
    def columns(self) -> list[str]:
        """The table's columns that are features, even one that has only its reference level."""
        return list(self.terms.encoding.kinds)

    @cached_property
    def features(self) -> list[Label]:
        """The encoded features."""
        return self.terms.labels

    @cached_property
    def engine_plan(self) -> FitPlan:
        """The engine's part of the plan."""
        plan = self.plan
        if plan.facts.read or plan.facts.source:
            return plan.engine
        return plan_of(self.dataset.passes, self.options, self.columns, self.problems[0].loss.p)

    @cached_property
    def model(self) -> Model:
        """The terms and the coordinates, as the engine takes them."""
        coding = Coding(self.terms.encoding.labels(), self.features)
        return Model(coding, self.problems[0], self.coordinates, self.dataset.count)

    def known_terms(self, labels: Sequence[Label]) -> tuple[Sequence[Label], Problem] | None:
        """Give a further read of the same rows its terms, once it has seen all their levels."""
        if self.plan.method is FitMethod.BY_LEVELS:
            return None
        if set(self.features).issubset(labels):
            return self.features, self.problems[0]
        seen = set(labels).intersection(self.features)
        return [x for x in self.features if x in seen], Problem(
            intercept=self.problems[0].intercept
        )

    @cached_property
    def pilot(self) -> Summary:
        """The pilot sample. Its rows are taken to have had the mean weight, or else their own."""
        dataset = self.dataset
        if isinstance(dataset.summary, Reading):
            return Summary([dataset.summary.sample])
        weights = dataset.weights
        probability = np.minimum(dataset.summary.moments.weight / dataset.count / weights, 1)
        values = dataset.pilot.values.select([*self.columns, *self.options.targets])
        return Summary([Kept.of(Rows(values, weights * probability), probability)])

    def aggregate_rows(
        self, aggregation: Aggregation[Rows, Any, T], cluster: str | None = None
    ) -> T:
        """Go over all rows, in the columns of the fit. Take any `histograms` that it lacks."""
        asked, dataset = self.options, self.dataset.select((), cluster)
        aggregate = partial(dataset.aggregate_rows, [*self.columns, *asked.targets])
        has_pseudo_r2 = asked.standard_errors and self.problems[0].loss.is_piecewise_linear
        if self.histograms or dataset.held or asked.track or not has_pseudo_r2:
            return aggregate(aggregation)
        of_targets = partial(Rows.encode, labels=list(map(Label, asked.targets)))
        found, histograms = aggregate(Together([aggregation, Mapped(of_targets, Histograms())]))
        self.histograms.extend(histograms)
        return cast(T, found)

    @cached_property
    def histograms(self) -> list[Histogram]:
        """The histogram of each target, once a read for a fit with errors has taken them."""
        summary = self.dataset.summary
        return list(summary.tally.histograms) if isinstance(summary, Reading) else []

    @cached_property
    def precision(self) -> Precision:
        """What rounding does to fits of these rows."""
        return Precision(self.dataset, self.terms)

    def allow_for_rounding(
        self, solution: Solution, place: int, effect: float | None = None
    ) -> Solution:
        """Count rounding in the gap of the fit at this place among all."""
        target, problem = divmod(place, len(self.problems))
        loss, name = self.problems[problem].loss, self.options.targets[target]
        return self.precision.allow(solution, loss, name, effect)

    def measure(self, solutions: Solutions) -> list[float]:
        """Return the loss of every fit on all rows, in order, from one pass."""
        aggregate = self.dataset.select(self._labels).aggregate
        return total_losses(solutions, self.problems, aggregate).tolist()

    def measured(self, solutions: Solutions) -> list[Solution]:
        """Give fits their losses on all rows."""
        each = zip(chain(*solutions), self.measure(solutions), strict=True)
        return [replace(one, loss=loss) for one, loss in each]

    @property
    def _labels(self) -> list[Label]:
        return [*self.features, *map(Label, self.options.targets)]

    @cached_property
    def rows(self) -> ModelMatrix:
        """The pilot sample's ``[features..., targets...]``."""
        return self.dataset.select(self._labels).pilot.take(ALL)

    @cached_property
    def coordinates(self) -> Coordinates:
        """Those of the features in all rows."""
        return coordinates_of(self._moments(), self.problems[0].intercept)

    @cached_property
    def samples(self) -> list[Sample]:
        """The pilot sample, for each target, in the coordinates of all rows."""
        features, targets = self.rows.split(len(self.features))
        return [sample_of(self.coordinates, features, y, self.dataset.weights) for y in targets]

    @property
    def _layout(self) -> EncodedMatrix:
        return self.dataset.select(self._labels).layout

    def _moments(self) -> Moments:
        return self.dataset.select(self.features).measure_moments()

    def _by_levels(
        self,
        parts: Iterable[tuple[Any, Floats]] | None,
        measure: Callable[[], Moments] | None = None,
    ) -> Solutions | None:
        """Fit some coded rows with their weights, or else read all. Return only proved fits."""
        from streamcore.fitting.regression.levels import collection, read_rows, rows_of
        from streamcore.regression.effects.as_columns import solve_as_columns

        dataset, width = self.dataset.select(self._labels), len(self.features)
        layout, measure = self._layout.coded().split(width)[0], measure or self._moments
        with collection(dataset) as rows:
            for number, (matrix, weights) in enumerate(parts or ()):
                rows.add(number, rows_of(matrix, width, weights))
            if parts is None:
                read_rows(dataset, width, rows)
            targets, tol = len(self.options.targets), self.options.tol
            found = solve_as_columns(rows, layout, targets, self.problems, tol, measure)
        return found if all(one.gap <= tol for fits in found for one in fits) else None

    def _fit_rows(self, rows: ModelMatrix, weights: Floats) -> Solutions:
        features, targets = rows.split(len(self.features))
        asked, shape = self.options, self.plan.facts.shape
        assert shape
        if not levels_obstacle(
            asked, self.problems[0].loss, replace(shape, rows=len(weights))
        ) and (proved := self._by_levels([(rows, weights)], partial(moments, features, weights))):
            return proved
        Need.of_rows(*rows.shape, rows.cells, asked.joined_fits).require()
        return [
            solve_many(features, y, weights, self.problems, asked.non_crossing) for y in targets
        ]
