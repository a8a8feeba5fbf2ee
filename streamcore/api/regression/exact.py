"""Find the optimum on all rows, by the cheapest way that proves it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain

from streamcore.api.regression.fitting import Fitter
from streamcore.linalg.model_matrix import ALL
from streamcore.linalg.threads import thread_budget
from streamcore.one_read.programs import Programs
from streamcore.one_read.reading import Reading
from streamcore.one_read.staging import read_again
from streamcore.regression.exact.descent import Budget, Descent
from streamcore.regression.formulation import NearRows
from streamcore.regression.memory import Need
from streamcore.regression.problem import Solution
from streamcore.regression.rounding import EPSILON

# After so many reads that keep a band, the passes that sample one take over.
_BANDED_READS = 3


@dataclass(eq=False)
class Optima:
    """The solution of each target and problem in turn, or None where there is none yet.

    `near` gives the band around each, if bands proved them all.
    """

    fitter: Fitter
    solutions: list[Solution | None] = field(default_factory=list)
    near: Callable[[int], NearRows] | None = None

    @property
    def unproved(self) -> list[int]:
        """The places of the fits that have no solution within the tolerance."""
        tol = self.fitter.options.tol
        return [j for j, one in enumerate(self.solutions) if one is None or one.gap > tol]

    @property
    def found(self) -> list[Solution]:
        """The solutions, once there are all."""
        return [one for one in self.solutions if one]

    def take(self, solutions: Sequence[Solution | None]) -> None:
        """Keep each new solution that has a lower gap."""
        for place, (old, new) in enumerate(zip(self.solutions, solutions, strict=True)):
            if new and (old is None or new.gap < old.gap):
                self.solutions[place] = new


def find_optima(fitter: Fitter) -> Optima:
    """Solve every fit. One that the passes allowed cannot prove has the best that they found."""
    dataset, problems = fitter.dataset, fitter.problems
    optima = Optima(fitter, [None] * (len(problems) * len(fitter.options.targets)))
    reading = dataset.summary if isinstance(dataset.summary, Reading) else None
    has_band = bool(reading and reading.stages and reading.question.keeps_band)
    if problems[0].loss.p == 2:
        return replace(optima, solutions=list(chain(*fitter.from_moments())))
    can_visit = bool(dataset.held or fitter.passes_left)
    if not has_band and can_visit and (by_levels := fitter.from_levels()):
        optima.take(list(chain(*by_levels)))
    with thread_budget(dataset.passes.runtime.threads):
        if reading and reading.question.keeps_band and optima.unproved and fitter.coordinates.rank:
            reading = _from_bands(optima, reading)
    if None in optima.solutions and dataset.is_whole:
        optima.take(list(chain(*fitter.from_coreset())))
    can_visit = bool(has_band and None in optima.solutions and fitter.passes_left)
    if can_visit and (by_levels := fitter.from_levels()):
        optima.take(list(chain(*by_levels)))
    if places := [j for j in optima.unproved if _needs_passes(fitter, optima.solutions[j], j)]:
        with thread_budget(dataset.passes.runtime.threads):
            optima.near = None
            optima.take(_descend(fitter, reading, places))
    return optima


def _needs_passes(fitter: Fitter, solution: Solution | None, place: int) -> bool:
    """Passes cannot help a fit whose gap is that of rounding."""
    return (
        solution is None or solution.gap > 10 * fitter.allow_for_rounding(solution, place).rounding
    )


def _from_bands(optima: Optima, reading: Reading) -> Reading:
    """Prove what one read can, and read again while that is likely to prove the rest."""
    fitter = optima.fitter
    dataset = fitter.dataset.select((), None)
    for turn in range(1, _BANDED_READS + 1):
        programs = Programs(reading, fitter.features, fitter.coordinates)
        optima.take(found := programs.solutions())
        optima.near = None if None in found else programs.near
        if None not in optima.solutions or not reading.stages:
            break
        if turn == _BANDED_READS or not fitter.passes_left:
            break
        del programs
        if not (again := read_again(dataset.passes, dataset.row_map, reading)):
            break
        reading = again
    return reading


def _descend(fitter: Fitter, reading: Reading | None, places: list[int]) -> list[Solution | None]:
    """Make passes that sample a band, for some of the fits. They share those passes."""
    options, problems, dataset = fitter.options, fitter.problems, fitter.dataset
    programs = None
    if reading and reading.stages:
        programs = Programs(reading.as_sample(), fitter.features, fitter.coordinates)
    samples = programs.samples if programs else fitter.samples
    samples = [replace(sample, matrix=sample.matrix.take(ALL)) for sample in samples]
    groups = [[place] for place in places]
    if options.non_crossing:
        order = sorted(range(len(problems)), key=lambda j: problems[j].loss.quantile or 0)
        targets = sorted({place // len(problems) for place in places})
        groups = [[target * len(problems) + j for j in order] for target in targets]
    passes = max(options.max_passes, 100) if dataset.held else fitter.passes_left
    if EPSILON * fitter.coordinates.cancellation > options.tol:
        # These coordinates can prove nothing, and need only give refinement a start.
        passes = min(passes, 2)
    budget = Budget(tolerance=options.tol, passes=passes, rows=dataset.count, fits=len(places))
    need = Need.of_passes(samples[0].matrix, budget.band(samples[0].matrix), len(groups[0]))
    need.require()

    def start(group: list[int]) -> Descent:
        target, own = group[0] // len(problems), [problems[j % len(problems)] for j in group]
        tangents = [programs.tangents(j) for j in group] if programs else []
        return Descent(samples[target], target, own, budget, tangents)

    found = fitter.solve_together([partial(start, group) for group in groups], need)
    solutions = dict(zip(chain(*groups), chain(*found), strict=True))
    return [solutions.get(place) for place in range(len(problems) * len(options.targets))]
