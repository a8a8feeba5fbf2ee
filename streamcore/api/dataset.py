"""What a solver works from: sources, a row map, and a summary of the rows that these give."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from streamcore.design.encoding import Encoding
from streamcore.design.labels import Label
from streamcore.design.matrix import EncodedMatrix
from streamcore.design.row_map import RowMap
from streamcore.execution.passes import Passes
from streamcore.execution.runtime import Runtime
from streamcore.linalg.aggregation import Aggregation, AllMoments, LeafRows
from streamcore.linalg.moments import Moments, moments
from streamcore.linalg.rows import Floats
from streamcore.memory import BASE, Allowance
from streamcore.models.coreset import Coreset
from streamcore.reducers.certificate import is_outdated
from streamcore.reducers.sampling_error import Sample
from streamcore.sources.values import Values
from streamcore.tree.memory import estimate_pass
from streamcore.tree.node import Node
from streamcore.tree.reduction import as_sample
from streamcore.tree.settings import Plan

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Dataset:
    """All the rows of a question, as `row_map` shows them.

    The count, the moments and the pilot sample come from one pass: the one that built the root.
    They hold because a row map only chooses among that root's columns. Rows that were filtered
    or transformed would need a summary of their own.

    Attributes
    ----------
    count
        The number of rows.
    inputs
        Lists the paths that no output may overwrite.
    is_outdated
        Whether the summary is a root of release 0.1.0, which can misplace a level's quantiles.
    """

    plan: Plan
    passes: Passes
    row_map: RowMap
    count: int
    inputs: Callable[[], Iterable[str | None]]
    _summary: Node
    is_outdated: bool = False

    @classmethod
    def of(cls, core: Coreset, runtime: Runtime) -> "Dataset":
        """Return the rows behind a coreset, with all their encoded columns."""
        plan, node = core._plan, core._root.node
        passes = Passes(core._provenance.sources, partial(estimate_pass, plan), runtime)
        inputs, outdated = core._provenance.locations, is_outdated(core.certificate)
        return cls(plan, passes, RowMap(node.labels), core._count, inputs, node, outdated)

    def select(self, labels: Iterable[Label], cluster: str | None = None) -> "Dataset":
        """Choose encoded columns, and a column of clusters. The passes are counted together."""
        return replace(self, row_map=RowMap(tuple(labels), cluster))

    @property
    def labels(self) -> tuple[Label, ...]:
        """The d encoded columns."""
        return self.row_map.labels

    @property
    def moments(self) -> Moments:
        """The exact moments of all rows."""
        if self.labels == self._summary.labels:
            return self._summary.moments
        place = {label: position for position, label in enumerate(self._summary.labels)}
        return self._summary.moments.select([place[label] for label in self.labels])

    @property
    def has_factor(self) -> bool:
        """Whether `moments` has the second moments."""
        return self._summary.moments.has_factor

    def measure_moments(self) -> Moments:
        """Return `moments`, from the rows if the summary has no second moments."""
        if self.has_factor:
            return self.moments
        return moments(self.pilot, self.weights) if self.is_whole else self.aggregate(AllMoments())

    def allowance(self) -> Allowance:
        """Return the limit on a solver's memory, beside the summary that it works from."""
        held = 3 * (self._summary.table.nbytes + self._summary.moments.factor.nbytes)
        return Allowance(self.passes.runtime.memory, BASE + held)

    @property
    def pilot(self) -> EncodedMatrix:
        """The (m, d) rows of the coreset or sample that stands for all."""
        return EncodedMatrix(Values.of(self._summary.table, self.plan.schema.kinds), self.labels)

    @property
    def weights(self) -> Floats:
        """The (m,) weights of the pilot's rows."""
        return self._summary.weights

    @property
    def is_whole(self) -> bool:
        """Whether the pilot holds every row."""
        return self._summary.is_whole

    def sample(self) -> Sample:
        """Return the pilot's rows in all the summary's columns, and how they were chosen."""
        return as_sample([self._summary], self._summary.model_matrix(self.plan.schema), self.plan)

    def aggregate(self, aggregation: Aggregation[LeafRows[Any], Any, T]) -> T:
        """Make one pass over all rows."""
        return self.passes.aggregate(self.row_map, aggregation)

    def encoding(self, columns: Sequence[str]) -> Encoding:
        """Return how these columns of the table are encoded."""
        return Encoding.of(self.plan.schema, self._summary.labels, columns)
