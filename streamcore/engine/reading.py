"""What is kept of a table after its first read, or after the first stages of that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from streamcore.design.labels import Label
from streamcore.design.matrix import EncodedMatrix
from streamcore.design.rows import Rows, join_rows
from streamcore.engine.plan import FitPlan
from streamcore.engine.question import Answer, Question, Task
from streamcore.engine.summary import Kept, Summary, draw
from streamcore.engine.tally import Tally
from streamcore.linalg.aggregation import LeafRows
from streamcore.linalg.moments import Moments, merge, moments
from streamcore.linalg.rows import Floats
from streamcore.linalg.threads import parallel_map
from streamcore.reducers.registry import default_size

_OF_MEASURED = 0.003


@dataclass(frozen=True, eq=False)
class Reading:
    """The tally of some rows, and what stands for them.

    Attributes
    ----------
    held
        All the rows, if they fit in memory.
    drawn, summaries
        Samples that serve every task, and each task's summaries of the other rows.
    answers
        The fits that the last summaries were made around.
    """

    plan: FitPlan
    tally: Tally
    held: Sequence[Rows] = ()
    drawn: Sequence[Summary] = ()
    summaries: Mapping[Task, Sequence[Summary]] = field(default_factory=dict)
    answers: Mapping[Task, Answer] = field(default_factory=dict)

    @property
    def question(self) -> Question:
        """That of the plan."""
        return self.plan.question

    @property
    def labels(self) -> tuple[Label, ...]:
        """The encoded columns, the targets last."""
        return self.tally.labels

    @cached_property
    def moments(self) -> Moments:
        """The moments of all rows: exact if all were measured, and otherwise an estimate.

        An estimate serves only where a sample has shown that the columns are far from dependent.
        """
        tally = self.tally
        if not tally.unmeasured:
            return tally.moments
        sample = moments(self.model_matrix(), self.weights)
        # The rows that were measured count for little, but no direction that they have is lost.
        both = merge([sample, tally.moments.weighing(_OF_MEASURED * sample.weight)])
        return both.weighing(tally.weight)

    @property
    def nbytes(self) -> int:
        """The memory of the rows that are held or kept."""
        kept = (*self.drawn, *(one for own in self.summaries.values() for one in own))
        rows = sum(map(len, self.held)) + sum(map(len, kept))
        return 8 * rows * (len(self.question.columns) + 2)

    @property
    def is_whole(self) -> bool:
        """Whether the pilot sample holds every row."""
        return bool(self.held) and self.tally.count <= self.plan.direct

    @property
    def pilot_size(self) -> int:
        """The rows of a pilot sample. Standard errors need more, if they rest on its moments."""
        least = 40_000 if self.question.wants_errors and self.tally.unmeasured else 4_000
        return max(default_size(len(self.labels), len(self.question.columns)), least)

    def summaries_of(self, task: Task | None) -> list[Summary]:
        """Return what stands for all rows in one task."""
        found = [*self.drawn, *(self.summaries.get(task, ()) if task else ())]
        return found or [Summary([self.sample])]

    def with_sample(self, size: int) -> "Reading":
        """Return it with about so many of its held rows drawn, to stand for them."""
        drawn = parallel_map(partial(draw, rate=size / self.tally.count), self.held)
        return replace(self, drawn=[Summary([Kept.join(drawn)])], summaries={})

    @cached_property
    def pilot(self) -> Rows:
        """Weighted rows that stand for all."""
        return join_rows(self.held) if self.is_whole else self.sample.weighted

    @property
    def weights(self) -> Floats:
        """The weights of the pilot sample."""
        return self._encoded.weights

    def model_matrix(self, _: object = None) -> EncodedMatrix:
        """Return the pilot sample, with a column for each label."""
        return self._encoded.matrix

    @cached_property
    def _encoded(self) -> LeafRows[EncodedMatrix]:
        return self.pilot.encode(self.labels)

    @cached_property
    def sample(self) -> Kept:
        """A sample of the rows, even if they are few."""
        if not (self.drawn or self.summaries):
            return self.with_sample(self.pilot_size).sample
        summaries = self.summaries_of(next(iter(self.summaries), None))
        kept = (one for own in summaries for one in own.thinned(4 * self.pilot_size).kept)
        return Kept.join(list(kept)).thinned(self.pilot_size)
