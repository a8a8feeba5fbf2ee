"""The ways to answer a regression: what they share, and those that make no descent."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

from streamcore.api.dataset import Dataset
from streamcore.api.regression.fit_options import FitOptions
from streamcore.api.regression.precision import Precision
from streamcore.design.labels import Label
from streamcore.design.matrix import EncodedMatrix
from streamcore.design.terms import Terms
from streamcore.execution.shared_passes import solve_together
from streamcore.linalg.model_matrix import ALL, ModelMatrix
from streamcore.linalg.moments import Moments, moments
from streamcore.linalg.rows import Floats
from streamcore.regression.coordinates import Coordinates, coordinates_of
from streamcore.regression.exact.aggregation import MultiPassSolver
from streamcore.regression.formulation import Sample
from streamcore.regression.memory import Need
from streamcore.regression.problem import Problem, Solution
from streamcore.regression.solve import least_squares, sample_of, solve_many, total_losses
from streamcore.regression.two_stage import two_stage

T = TypeVar("T")

#: For each target, one solution for each problem.
Solutions = list[list[Solution]]

# Text is solved by levels from this many columns on, for up to so many rows for each pair of them.
# With more rows the passes are quicker, and need no temporary file. Tuned on the flights.
_LEVELS_WIDTH, _ROWS_PER_PAIR = 50, 100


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
        return self._suits_levels(self._layout, self.dataset.count)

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

    def _suits_levels(self, rows: ModelMatrix, count: int) -> bool:
        width = len(self.features)
        is_plain = rows.is_coded and not self.options.restrictions and self.problems[0].loss.p != 2
        return is_plain and width >= _LEVELS_WIDTH and count <= _ROWS_PER_PAIR * width**2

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
        if self._suits_levels(rows, len(weights)) and (
            proved := self._by_levels([(rows, weights)], partial(moments, features, weights))
        ):
            return proved
        jointly = self.options.non_crossing
        Need.of_rows(rows, len(self.problems) if jointly else 1).require()
        return [solve_many(features, y, weights, self.problems, jointly) for y in targets]

    def solve_together(
        self,
        starts: Sequence[Callable[[], MultiPassSolver[T]]],
        need: Need,
        cluster: str | None = None,
        seed: int = 0,
    ) -> list[T]:
        """Run solvers side by side, on the passes that they ask for."""
        dataset, coordinates = self.dataset.select(self._labels, cluster), self.coordinates
        threads = dataset.passes.runtime.threads
        return solve_together(
            starts,
            dataset.aggregate,
            coordinates,
            rows=dataset.count,
            threads=threads,
            need=need,
            seed=seed,
        )
