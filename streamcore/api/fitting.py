"""The ways to answer a regression: from the coreset, from a sample, or from all rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

from streamcore.api.dataset import Dataset
from streamcore.api.fit_options import FitOptions
from streamcore.design.labels import Label
from streamcore.errors import InputError
from streamcore.execution.shared_passes import solve_together
from streamcore.linalg.model_matrix import ALL, ModelMatrix
from streamcore.linalg.moments import Moments, moments
from streamcore.linalg.rows import Floats
from streamcore.regression.coordinates import coordinates_of
from streamcore.regression.exact.aggregation import MultiPassSolver
from streamcore.regression.exact.descent import Budget, Descent
from streamcore.regression.formulation import Sample
from streamcore.regression.memory import Need
from streamcore.regression.problem import Problem, Solution
from streamcore.regression.solve import least_squares, sample_of, solve_many, total_losses
from streamcore.regression.two_stage import two_stage

if TYPE_CHECKING:
    from streamcore.regression.inference.sandwich import Uncertainty

T = TypeVar("T")

#: For each target, one solution for each problem.
Solutions = list[list[Solution]]

#: The summary for an exact fit of more encoded columns than this leaves out their R factor.
FACTOR_WIDTH = 300
# Text is solved by levels from this many columns on, for up to so many rows for each pair of them.
# With more rows the passes are quicker, and need no temporary file. Tuned on the flights.
_LEVELS_WIDTH, _ROWS_PER_PAIR = 50, 100


@dataclass(frozen=True, eq=False)
class Fitter:
    """Some problems, each to be solved for every target."""

    dataset: Dataset
    features: Sequence[Label]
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

    def from_all_rows(self) -> Solutions:
        """Descend to the optimum. All fits share their passes."""
        options, problems = self.options, self.problems
        if self._suits_levels(self.rows, self.dataset.count) and (proved := self._by_levels(None)):
            return proved
        count = len(problems) * len(options.targets)
        budget = Budget(
            tolerance=options.tol, passes=options.max_passes, rows=self.dataset.count, fits=count
        )
        joined = len(problems) if options.non_crossing else 1
        need = Need.of_passes(self.rows, budget.band(self.rows), joined)
        need.require()
        order = sorted(range(len(problems)), key=lambda j: problems[j].loss.quantile or 0)
        groups = [order] if options.non_crossing else [[j] for j in order]
        starts = [
            partial(Descent, sample, target, [problems[j] for j in group], budget)
            for target, sample in enumerate(self._samples)
            for group in groups
        ]
        found = iter(
            [solution for group in self._solve_together(starts, need) for solution in group]
        )
        by_place = [{j: next(found) for j in order} for _ in options.targets]
        return [[solutions[j] for j in range(len(problems))] for solutions in by_place]

    def uncertainties(self, solutions: Solutions) -> list["Uncertainty"]:
        """Work out the standard errors of every fit, in order."""
        from streamcore.regression.inference.sandwich import Sandwich, band_size

        cluster, rows = self.options.cluster, self.dataset.count
        if rows <= self._samples[0].coordinates.rank:
            raise InputError("Standard errors need more rows than coefficients.")
        fits = len(self.problems) * len(solutions)
        start = partial(Sandwich, rows=rows, clustered=bool(cluster), fits=fits)
        starts = [
            partial(start, sample, target, problem.loss, fit.coefficients)
            for target, sample in enumerate(self._samples)
            for problem, fit in zip(self.problems, solutions[target], strict=True)
        ]
        band = band_size(self._samples[0].matrix, rows, fits)
        return self._solve_together(starts, Need.of_passes(self.rows, band), cluster, seed=1)

    def tie_probability(self, target: str) -> float:
        """Estimate the probability that two rows have the same value of a target."""
        from streamcore.regression.inference.sandwich import tie_probability

        values = self.rows.split(len(self.features))[1][self.options.targets.index(target)]
        return tie_probability(values, self.dataset.weights)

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
    def _samples(self) -> list[Sample]:
        """The pilot sample, for each target, in the coordinates of all rows."""
        coordinates = coordinates_of(self._moments(), self.problems[0].intercept)
        features, targets = self.rows.split(len(self.features))
        return [sample_of(coordinates, features, y, self.dataset.weights) for y in targets]

    def _moments(self) -> Moments:
        return self.dataset.select(self.features).measure_moments()

    def _suits_levels(self, rows: ModelMatrix, count: int) -> bool:
        width = len(self.features)
        is_plain = rows.is_coded and not self.options.restrictions and self.problems[0].loss.p != 2
        return is_plain and width >= _LEVELS_WIDTH and count <= _ROWS_PER_PAIR * width**2

    def _by_levels(self, sample: tuple[Any, Floats] | None) -> Solutions | None:
        """Fit some coded rows with their weights, or else all rows. Return only proved fits."""
        from streamcore.api.levels import collection, read_rows, rows_of
        from streamcore.regression.effects.as_columns import solve_as_columns

        dataset, width = self.dataset.select(self._labels), len(self.features)
        layout, measure = dataset.pilot.coded(slice(0)).split(width)[0], self._moments
        with collection(dataset) as rows:
            if sample:
                rows.add(0, rows_of(sample[0], width, sample[1]))
                measure = partial(moments, sample[0].split(width)[0], sample[1])
            else:
                read_rows(dataset, width, rows)
            targets, tol = len(self.options.targets), self.options.tol
            found = solve_as_columns(rows, layout, targets, self.problems, tol, measure)
        return found if all(one.gap <= tol for fits in found for one in fits) else None

    def _fit_rows(self, rows: ModelMatrix, weights: Floats) -> Solutions:
        if self._suits_levels(rows, len(weights)) and (proved := self._by_levels((rows, weights))):
            return proved
        features, targets = rows.split(len(self.features))
        jointly = self.options.non_crossing
        Need.of_rows(rows, len(self.problems) if jointly else 1).require()
        return [solve_many(features, y, weights, self.problems, jointly) for y in targets]

    def _solve_together(
        self,
        starts: Sequence[Callable[[], MultiPassSolver[T]]],
        need: Need,
        cluster: str | None = None,
        seed: int = 0,
    ) -> list[T]:
        dataset, coordinates = (
            self.dataset.select(self._labels, cluster),
            self._samples[0].coordinates,
        )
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
