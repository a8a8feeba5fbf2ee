"""The ways to answer a regression: what they share, and those that make no descent."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from streamcore.api.dataset import Dataset
from streamcore.api.regression.fit_options import FitOptions
from streamcore.api.regression.planning import plan_of
from streamcore.api.regression.precision import Precision
from streamcore.design.labels import Label
from streamcore.design.matrix import EncodedMatrix
from streamcore.design.rows import Rows
from streamcore.design.terms import Terms
from streamcore.engine.plan import FitPlan
from streamcore.engine.question import Coding, Model
from streamcore.engine.reading import Reading
from streamcore.engine.summary import Kept, Summary
from streamcore.linalg.aggregation import Aggregation
from streamcore.linalg.model_matrix import ALL, ModelMatrix
from streamcore.linalg.moments import Moments, moments
from streamcore.linalg.rows import Floats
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

# Text is solved by levels from this many columns on, for up to so many rows for each pair of them.
# With more rows the passes are quicker, and need no temporary file. Tuned on the flights.
_LEVELS_WIDTH, _PER_COLUMN, _ROWS_PER_PAIR = 65, 4, 100


@dataclass(frozen=True, eq=False)
class Fitter:
    """Some problems, each to be solved for every target."""

    dataset: Dataset
    terms: Terms
    problems: Sequence[Problem]
    options: FitOptions

    def from_moments(self) -> Solutions:
        """Fit least squares on all rows, with no pass."""
        Need.of_moments(len(self.features)).require()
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
        Need.of_rows(self.rows, len(self.problems) if jointly else 1).require()
        return [solve_all(sample, self.problems, jointly) for sample in self.samples]

    def from_two_samples(self) -> tuple[Solutions, ModelMatrix, Floats]:
        """Fit by two-stage sampling, and return the last sample's rows and weights too."""
        weights, aggregate = self.dataset.weights, self.dataset.select(self._labels).aggregate
        width, seed = len(self.features), self.options.seed
        last = two_stage(self.rows, weights, width, self.problems, self._fit_rows, aggregate, seed)
        return self._fit_rows(*last), *last

    def from_levels(self) -> Solutions | None:
        """Fit all rows by levels, if they suit that, and it proves every fit."""
        dataset = self.dataset.select(self._labels)
        if not self.suits_levels:
            return None
        held = [(rows.encode(dataset.labels).matrix, rows.weights) for rows in dataset.held]
        return self._by_levels(((rows.coded(), w) for rows, w in held) if held else None)

    @property
    def suits_levels(self) -> bool:
        """Whether all rows are best fitted by levels."""
        return self._suits_levels(self.dataset.count)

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
    def plan(self) -> FitPlan:
        """That of the read which made the dataset, or else a new one."""
        if isinstance(self.dataset.summary, Reading):
            return self.dataset.summary.plan
        return plan_of(self.dataset.passes, self.options, self.columns, self.problems[0].loss.p)

    @cached_property
    def model(self) -> Model:
        """The terms and the coordinates, as the engine takes them."""
        coding = Coding(self.terms.encoding.labels(), self.features)
        return Model(coding, self.problems[0], self.coordinates, self.dataset.count)

    def known_terms(self, labels: Sequence[Label]) -> tuple[Sequence[Label], Problem] | None:
        """Give a further read of the same rows its terms, once it has seen all their levels."""
        if self.suits_levels:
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
        """Go over all rows, in the columns of the fit."""
        columns = [*self.columns, *self.options.targets]
        return self.dataset.select((), cluster).aggregate_rows(columns, aggregation)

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

    def _suits_levels(self, count: int) -> bool:
        is_smooth = self.problems[0].loss.is_quadratic
        return (
            not is_smooth
            and self._layout.is_coded
            and suits_levels(self.features, count, self.options)
        )

    def _by_levels(
        self,
        parts: Iterable[tuple[Any, Floats]] | None,
        measure: Callable[[], Moments] | None = None,
    ) -> Solutions | None:
        """Fit some coded rows with their weights, or else read all. Return only proved fits."""
        from streamcore.api.regression.levels import collection, read_rows, rows_of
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
        if self._suits_levels(len(weights)) and (
            proved := self._by_levels([(rows, weights)], partial(moments, features, weights))
        ):
            return proved
        jointly = self.options.non_crossing
        Need.of_rows(rows, len(self.problems) if jointly else 1).require()
        return [solve_many(features, y, weights, self.problems, jointly) for y in targets]


def suits_levels(labels: Sequence[Label], count: int, asked: FitOptions) -> bool:
    """Tell whether so many rows of these encoded features are best fitted by levels."""
    width, columns = len(labels), len({label.column for label in labels})
    is_plain = not asked.restrictions and asked.p != 2 and width > _PER_COLUMN * columns
    return is_plain and width >= _LEVELS_WIDTH and count <= _ROWS_PER_PAIR * width**2
