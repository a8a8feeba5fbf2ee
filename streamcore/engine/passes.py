"""Solve every task from its first summaries, and make passes until all are proved."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from streamcore.design.rows import Rows
from streamcore.engine.descent import Descent
from streamcore.engine.forecast import Steering
from streamcore.engine.plan import FitPlan
from streamcore.engine.question import Answer, Model, Task
from streamcore.engine.summary import Summary
from streamcore.linalg.aggregation import Aggregation, Together
from streamcore.linalg.threads import parallel_map

#: Makes one pass over all rows, in the columns of the question.
AggregateRows = Callable[[Aggregation[Rows, Any, Any]], Any]


@dataclass(frozen=True, eq=False)
class Solver:
    """Solves a plan's tasks for a model, in at most so many further `passes`."""

    plan: FitPlan
    model: Model
    aggregate: AggregateRows
    passes: int

    def solve(
        self,
        tasks: Sequence[Task],
        first: Callable[[Task], Sequence[Summary]],
        starts: Mapping[Task, Answer],
    ) -> list[Descent]:
        """Return the descents that ended from the `first` summaries of some tasks.

        Where memory cannot hold the samples of all, they take turns in sets that share passes.
        """
        sets = self.plan.question.together(tasks)
        at_once = max(self.plan.tasks_at_once(self.model.coordinates.rank) // len(sets[0]), 1)

        def begin(own: Sequence[Task]) -> Descent:
            start = [starts[task] for task in own] if starts else []
            tolerance = self.plan.question.tolerance
            return Descent(self.model, own, list(map(first, own)), tolerance, start=start)

        descents: list[Descent] = []
        for place in range(0, len(sets), at_once):
            descents += (some := parallel_map(begin, sets[place : place + at_once]))
            self.descend(some)
        return descents

    def descend(self, descents: Sequence[Descent]) -> None:
        """Make the passes that some descents still need."""
        for number in range(1, self.passes + 1):
            if not (active := [one for one in descents if not one.has_ended]):
                break
            self._pass(active, number)

    def _pass(self, descents: Sequence[Descent], number: int) -> None:
        model, forecasts = self.model, [one for own in descents for one in own.forecasts]
        room = self.plan.room(
            model.count, model.count, model.coordinates.rank, len(forecasts), True
        )
        splitter = Steering(model, forecasts).splitter(room, number)
        crossings = [own.crossings() for own in descents]
        summaries, *nearest = self.aggregate(Together([splitter, *map(Together, crossings)]))
        by_task = {one.task: [own] for one, own in zip(forecasts, summaries, strict=True)}
        del summaries

        def take(place: int) -> None:
            own = [by_task.pop(task) for task in descents[place].tasks]
            descents[place].take(own, nearest[place], is_last=number == self.passes)

        parallel_map(take, range(len(descents)))
