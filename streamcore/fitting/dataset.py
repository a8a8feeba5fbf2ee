"""What a solver works from: sources, a row map, and a summary of the rows that these give."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, TypeVar, cast

from streamcore.design.encoding import Encoding
from streamcore.design.labels import Label
from streamcore.design.matrix import EncodedMatrix
from streamcore.design.row_map import RowMap
from streamcore.design.rows import Rows
from streamcore.engine.reading import Reading
from streamcore.errors import InputError, StreamcoreWarning
from streamcore.execution.passes import Passes
from streamcore.execution.runtime import Runtime
from streamcore.linalg.aggregation import Aggregation, AllMoments, LeafRows, Mapped
from streamcore.linalg.moments import Moments, moments
from streamcore.linalg.rows import Floats
from streamcore.linalg.threads import ordered_map, thread_budget
from streamcore.models.coreset import Coreset
from streamcore.models.provenance import StoredRows
from streamcore.reducers.certificate import is_outdated
from streamcore.reducers.purposes import REGRESSION
from streamcore.reducers.sampling_error import Sample
from streamcore.sources.view import View
from streamcore.tree.memory import estimate_pass
from streamcore.tree.node import Node
from streamcore.tree.reduction import as_sample
from streamcore.tree.settings import Plan

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Dataset:
    """All the rows of a question, as `row_map` shows them.

    The count, the moments and the pilot sample come from one pass: the one that built a root, or
    that of a `Reading`. A root serves only for its own rows and values, in any of its columns.

    Attributes
    ----------
    count, skipped, missing
        The number of rows, that of those with gaps if it is known, and the gaps in each column.
    inputs
        Lists the paths that no output may overwrite.
    is_outdated
        Whether the summary is a root of release 0.1.0, which can misplace a level's quantiles.
    is_stream
        Whether the rows came from a plain source that cannot be read again.
    stored
        The batches, if the rows are those of a store.
    view
        A filter or a formula that the passes lay over the rows. A root that was made without it
        says nothing of them, and they must be read.
    """

    plan: Plan
    passes: Passes
    row_map: RowMap
    count: int
    inputs: Callable[[], Iterable[str | None]]
    summary: Node | Reading
    skipped: int | None = 0
    missing: dict[str, int] = field(default_factory=dict)
    is_outdated: bool = False
    is_stream: bool = False
    stored: StoredRows | None = None
    view: View | None = None

    @classmethod
    def of(cls, core: Coreset, runtime: Runtime) -> "Dataset":
        """Return the rows behind a coreset, with all their encoded columns."""
        plan, node = core._plan, core._root.node
        passes = Passes(core._provenance.sources, partial(estimate_pass, plan), runtime)
        inputs, outdated = core._provenance.locations, is_outdated(core.certificate)
        row_map, gaps = RowMap(node.labels), core._provenance.gaps()
        stored = core._provenance if isinstance(core._provenance, StoredRows) else None
        return cls(plan, passes, row_map, core._count, inputs, node, *gaps, outdated, stored=stored)

    def select(self, labels: Iterable[Label], cluster: str | None = None) -> "Dataset":
        """Choose encoded columns, and a column of clusters. The passes are counted together."""
        return replace(self, row_map=replace(self.row_map, labels=tuple(labels), cluster=cluster))

    @property
    def labels(self) -> tuple[Label, ...]:
        """The d encoded columns."""
        return self.row_map.labels

    @property
    def moments(self) -> Moments:
        """The moments of all rows, which may be an estimate if the columns are independent."""
        if self.labels == self.summary.labels:
            return self.summary.moments
        place = {label: position for position, label in enumerate(self.summary.labels)}
        return self.summary.moments.select([place[label] for label in self.labels])

    @property
    def has_factor(self) -> bool:
        """Whether `moments` has the second moments."""
        return self.summary.moments.has_factor

    def measure_moments(self) -> Moments:
        """Return `moments`, from the rows if the summary has no second moments."""
        if self.has_factor:
            return self.moments
        return moments(self.pilot, self.weights) if self.is_whole else self.aggregate(AllMoments())

    @property
    def pilot(self) -> EncodedMatrix:
        """The (m, d) rows of the coreset or sample that stands for all."""
        schema = self.plan.schema
        if self.view and (own := self.row_map.columns):
            # A tracked fit's own sample has only the columns that it uses.
            schema = replace(schema, kinds={name: schema.kinds[name] for name in own})
        return EncodedMatrix(self.summary.model_matrix(schema).values, self.labels)

    @property
    def layout(self) -> EncodedMatrix:
        """The model matrix of no rows, which shows how rows are held."""
        values = self.held[0].values if self.held else self.pilot.values
        return EncodedMatrix(values.take(slice(0)), self.labels)

    @property
    def weights(self) -> Floats:
        """The (m,) weights of the pilot's rows."""
        return self.summary.weights

    @property
    def is_whole(self) -> bool:
        """Whether the pilot holds every row."""
        return self.summary.is_whole

    @property
    def held(self) -> Sequence[Rows]:
        """All the rows, if a read has kept them all; or else none."""
        return self.summary.held if isinstance(self.summary, Reading) else []

    def sample(self) -> Sample:
        """Return the pilot's rows in all the summary's columns, and how they were chosen."""
        assert isinstance(self.summary, Node)
        return as_sample([self.summary], self.summary.model_matrix(self.plan.schema), self.plan)

    def aggregate(self, aggregation: Aggregation[LeafRows[Any], Any, T]) -> T:
        """Go over all rows in its encoded columns: those that are held, or else in a pass."""
        return self._aggregate(Mapped(partial(Rows.encode, labels=self.labels), aggregation))

    def aggregate_rows(self, columns: Sequence[str], aggregation: Aggregation[Rows, Any, T]) -> T:
        """Do as `aggregate` does, for rows in some columns of the table."""
        return self._aggregate(Mapped(partial(Rows.select, columns=columns), aggregation))

    def _aggregate(self, aggregation: Aggregation[Rows, Any, T]) -> T:
        if (held := self.held) and not (self.row_map.cluster and held[0].groups is None):
            with thread_budget(self.passes.runtime.threads):
                states = ordered_map(aggregation.chunk, held)
                return aggregation.finalise(reduce(aggregation.combine, states))
        found = self.passes.aggregate_leaves(self.row_map, Mapped(self.row_map.rows, aggregation))
        return cast(T, found)

    def encoding(self, columns: Sequence[str]) -> Encoding:
        """Return how these columns of the table are encoded."""
        return Encoding.of(self.plan.schema, self.summary.labels, columns)


def require_purpose(dataset: Dataset, question: str, purposes: Sequence[str], k: int = 0) -> None:
    """Refuse a question that the coreset was not built for. The first purpose is the advice."""
    settings = dataset.plan.settings
    if not (wanted := settings.better_purpose(purposes, k)):
        return
    built = f"--for {settings.for_}" + (f" --k {settings.k}" if settings.k else "")
    advice = f"--for {wanted}" + (f" --k {k}" if wanted != REGRESSION else "")
    raise InputError(
        f"This coreset was built {built}, and promises nothing about {question}. "
        f"Build one {advice}."
    )


def warn_of_other_p(dataset: Dataset, p: float) -> None:
    """Warn that an answer rests on a coreset that was built for another norm."""
    built = dataset.plan.settings.p
    if p != built:
        warnings.warn(
            f"The coreset was built for p = {built:g}, so its certificate says nothing about "
            f"p = {p:g}, and this answer may be further from the best. Build with --p {p:g}.",
            StreamcoreWarning,
            stacklevel=3,
        )
