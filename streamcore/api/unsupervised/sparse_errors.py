"""Low rank plus sparse errors: fit a sample that keeps its gaps, and go on over all rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamcore import options as check
from streamcore.api.inputs import open_input
from streamcore.api.unsupervised.point_set import Asked, PointSet, check_cells
from streamcore.api.unsupervised.sample import sample_with_gaps
from streamcore.design.labels import levels_of
from streamcore.design.suspects import warn_of_levels
from streamcore.display import as_list, shell_word
from streamcore.errors import InputError, listing, warn
from streamcore.fitting.dataset import Dataset
from streamcore.fitting.plain import PlainSource
from streamcore.fitting.table import Table
from streamcore.linalg.rows import Floats
from streamcore.reducers.purposes import least_size
from streamcore.sources.leaf import RowsGoneError
from streamcore.sources.unusable import UnusableColumnsError
from streamcore.tree.planning import plan_for
from streamcore.tree.screening import screening
from streamcore.unsupervised.approximation import SPARSE, Approximation
from streamcore.unsupervised.sparse_errors import SparseProblem
from streamcore.unsupervised.usual_values import UsualValues

_QUESTION = "The sparse loss"
# Beyond this share of a column, flagged cells are no longer sparse errors, unless they are so many
# spreads from its median, as a code such as -9999 is.
_MANY_FLAGGED, _GROSS = 0.25, 100
# In a short table, so many cells may be that share by chance.
_FEW_FLAGGED = 10


def sample_size(k: int) -> int:
    """Return the default rows of the sample."""
    return max(4_000, 200 * k)


@dataclass(frozen=True, eq=False)
class GappedPoints(PointSet):
    """A sample of all rows or, if those cannot be read again, a coreset of the complete ones."""

    has_gaps: bool = True

    @classmethod
    def read(cls, data: Any, asked: Asked, options: dict[str, Any]) -> "GappedPoints":
        """Draw the sample."""
        size, k = options.get("size"), asked.k
        size = sample_size(k) if size is None else check.count("size", size, least_size(k))
        found = open_input(data, options | {"size": None})
        if isinstance(found, PlainSource):
            return cls(_sample_of_source(found, size, asked), asked)
        check_cells(_QUESTION, len(found.labels))
        try:
            table = Table.of_dataset(found)
            return cls(sample_with_gaps(table, size, asked.seed), asked)
        except RowsGoneError as error:
            if asked.measure or found.view:
                raise
            if found.skipped:
                raise InputError(
                    f"{error} The sparse loss needs the {found.skipped:,} rows with gaps, which "
                    "the coreset lacks. To fit only the complete rows, give --loss subspace."
                ) from error
            points = cls(found, asked, has_gaps=False)
            points.require_purpose(f"rank {asked.k}", ["low-rank", "regression"])
            if not found.is_whole:
                warn(f"{error} So this is a fit of the coreset.")
            return points

    def fit(self, centred: bool) -> Approximation:
        """Fit the sample, and then all rows if there are more and they can be read."""
        check_cells(_QUESTION, len(self.names))
        self._check_values()
        has_more = self.has_gaps and not self.dataset.is_whole and not self.dataset.is_stream
        problem = SparseProblem(
            self.matrix, self.weights, self._columns.divided(self.scales), centred
        )
        found = problem.fit(self.asked.k, self.add_up if has_more else None)
        return Approximation(found.components, found.center, SPARSE, 2.0, found)

    def check_flags(self, found: Approximation, shares: Floats) -> None:
        """Refuse a fit whose flags cannot be sparse errors, given their (d,) shares of the rows."""
        assert found.cells
        known = self.weights @ ~np.isnan(self._rows) / self.weights.sum()
        names, is_flat = np.array(self.names), (found.cells.spreads == 0) & (shares > 0)
        if own := [
            self.names[j]
            for j in np.flatnonzero(shares > _MANY_FLAGGED * known).tolist()
            if shares[j] * len(self._rows) > _FEW_FLAGGED
            and not self._has_gross_errors(j, _MANY_FLAGGED * known[j])
        ]:
            raise InputError(
                f"Over {_MANY_FLAGGED:.0%} of the cells of {listing(own)} would be flagged, too "
                "many for sparse errors, so cleaning would replace real values. Give --loss "
                f"subspace, or leave those columns out with --exclude {shell_word(as_list(own))}"
            )
        if own := names[is_flat].tolist():
            warn(
                f"Nearly every row has the same value in {listing(own)}, so any other is flagged "
                f"as an error. If those are real, give --categorical {shell_word(as_list(own))}"
            )

    def _has_gross_errors(self, column: int, share: float) -> bool:
        """Tell whether over half of such a share of the rows are very far out in a column."""
        deviations = np.abs(self._rows[:, column] - self._columns.medians[column])
        is_gross = deviations > _GROSS * self._columns.spreads[column]
        return bool(2 * self.weights @ is_gross > share * self.weights.sum())

    @cached_property
    def _columns(self) -> UsualValues:
        """A level's dummy or a Boolean cannot be far out."""
        kinds = [self.encoding.kinds[label.column] for label in self.dataset.labels]
        return UsualValues.of(self._rows, self.weights, np.isin(kinds, ("text", "boolean")))

    @cached_property
    def _rows(self) -> Floats:
        return self.dataset.pilot.dense_or_sparse(with_gaps=True)

    @cached_property
    def _usual(self) -> Floats:
        return self._columns.without_far_cells(self._rows)

    def _check_values(self) -> None:
        rows, labels = self._rows, self.dataset.labels
        seen = {labels[j].column for j in np.flatnonzero(~np.isnan(rows).all(axis=0))}
        where = "any row" if self.dataset.is_whole else f"any of a sample of {len(rows):,} rows"
        empty = (name for name in self.encoding.kinds if name not in seen)
        if reasons := {name: f"Column {name!r} has no value in {where}." for name in empty}:
            raise UnusableColumnsError.of(reasons, excluded=self.dataset.plan.settings.exclude)


def _sample_of_source(plain: PlainSource, size: int, asked: Asked) -> Dataset:
    if unused := plain.given.keys() & {"eps", "method"}:
        raise InputError(
            f"{listing(sorted(unused))} cannot go with --loss sparse: it has no coreset."
        )
    opened, settings = plain.opened, plain.settings({"for_": "low-rank", "k": asked.k})
    with screening(settings, [opened]):
        plan = plan_for(settings, [opened], plain.runtime.memory)
        check_cells(_QUESTION, len(plan.schema.kinds))
        table = Table.of_source(opened, plan, plain.runtime)
        dataset = sample_with_gaps(table, size, asked.seed)
    warn_of_levels(levels_of(dataset.labels), settings.categorical, opened.readers)
    return dataset
