"""Find the optimum on all rows, by the method of the plan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain

from streamcore.engine.descent import Descent
from streamcore.engine.passes import Solver
from streamcore.engine.question import Task
from streamcore.engine.reading import Reading
from streamcore.fitting.regression.fitting import Fitter
from streamcore.fitting.regression.plan import FitMethod, need_of
from streamcore.linalg.threads import thread_budget
from streamcore.regression.formulation import NearRows
from streamcore.regression.problem import Solution
from streamcore.regression.rounding import EPSILON

# Rows that are held cost no read, so they may take this many passes.
_PASSES_IN_MEMORY = 100


@dataclass(frozen=True, eq=False)
class Optima:
    """The solution of each task in turn. `near` may give a sample of the rows around each."""

    fitter: Fitter
    solutions: Sequence[Solution]
    near: Callable[[int], NearRows] | None = None

    @classmethod
    def of(cls, fitter: Fitter, descents: Sequence[Descent]) -> "Optima":
        """Collect the solutions of all tasks."""
        tasks = fitter.engine_plan.question.tasks
        owners = {task: one for one in descents for task in one.tasks}
        found = _solutions(descents)
        solutions = [found[task] for task in tasks]
        return cls(fitter, solutions, lambda place: owners[tasks[place]].near(tasks[place]))


def find_optima(fitter: Fitter) -> Optima:
    """Solve every fit. One that the passes allowed cannot prove has the best that they found."""
    dataset, plan = fitter.dataset, fitter.plan
    if plan.method is FitMethod.MOMENTS:
        plan.need.require()
        return Optima(fitter, list(chain(*fitter.from_moments())))
    if plan.method is FitMethod.BY_LEVELS and (by_levels := fitter.from_levels()):
        return Optima(fitter, list(chain(*by_levels)))
    need_of(FitMethod.PASSES, fitter.options, plan.facts).require()
    reading = dataset.summary if isinstance(dataset.summary, Reading) else None
    with thread_budget(dataset.passes.runtime.threads):
        if dataset.is_whole:
            return Optima(fitter, list(chain(*fitter.from_all_rows())))
        if not fitter.coordinates.rank:
            return Optima(fitter, fitter.measured(fitter.from_coreset()))
        first = reading.summaries_of if reading else lambda _: [fitter.pilot]
        starts = reading.answers if reading else {}
        solver, question = solver_of(fitter), fitter.engine_plan.question
        sets, step = question.together(question.tasks), plan.fits_at_once
        if len(sets) <= step:
            return Optima.of(fitter, solver.solve(question.tasks, first, starts))
        found: dict[Task, Solution] = {}
        for place in range(0, len(sets), step):
            # Only the solutions outlast a turn, so that its bands make room for the next.
            tasks = list(chain(*sets[place : place + step]))
            found |= _solutions(solver.solve(tasks, first, starts))
        return Optima(fitter, [found[task] for task in question.tasks])


def _solutions(descents: Sequence[Descent]) -> dict[Task, Solution]:
    each = (zip(one.tasks, one.solutions(), strict=True) for one in descents)
    return dict(chain(*each))


def solver_of(fitter: Fitter) -> Solver:
    """Return what makes a fitter's passes."""
    options, dataset, plan = fitter.options, fitter.dataset, fitter.engine_plan
    passes = max(options.max_passes, _PASSES_IN_MEMORY) if dataset.held else fitter.passes_left
    if EPSILON * fitter.coordinates.cancellation > options.tol:
        # These coordinates can prove nothing, and need only give refinement a start.
        passes = min(passes, 2)
    return Solver(plan, fitter.model, fitter.aggregate_rows, passes)
