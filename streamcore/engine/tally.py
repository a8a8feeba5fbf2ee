"""What a read finds out about all rows: their levels, their moments, and what was skipped."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from streamcore.design.labels import Label, labels_of, ordered_labels
from streamcore.design.limits import check_levels, check_width
from streamcore.design.rows import Rows
from streamcore.linalg.histogram import Histogram
from streamcore.linalg.model_matrix import ALL
from streamcore.linalg.moments import Moments, first_moments, merge, moments
from streamcore.memory import require_memory
from streamcore.tree.batch import LeafRecord

# The square matrices that a leaf's moments take to make and to merge.
_SQUARES = 12

#: Marks the rows of a leaf whose moments are needed. One mark may stand for all.
ToMeasure = Callable[[Rows], np.ndarray]


@dataclass(frozen=True, eq=False)
class Tally:
    """The `count` of usable rows, their `labels` and moments, and the record of each leaf.

    The moments leave out rows of the weight that is `unmeasured`, or have only a sample of them.
    It has the `histograms` of the targets if a question asked for them.
    """

    count: int
    labels: tuple[Label, ...]
    moments: Moments
    records: tuple[tuple[int, LeafRecord], ...] = ()
    histograms: Sequence[Histogram] = ()
    unmeasured: float = 0.0

    @classmethod
    def of(
        cls,
        rows: Rows,
        columns: Sequence[str],
        factor_width: int | None,
        to_measure: ToMeasure | None = None,
    ) -> "Tally":
        """Count one leaf, and measure all its rows or only those that `to_measure` marks.

        Beyond `factor_width` encoded columns, leave out second moments.
        """
        if not len(rows):
            return cls(0, (), Moments(0.0, np.empty(0), np.empty((0, 0))))
        texts = rows.values.texts
        check_levels({name: text.present() for name, text in texts.items()}, len(rows))
        check_width(labels := labels_of(rows.values, columns))
        if to_measure is None or (marks := to_measure(rows)).all():
            return cls(len(rows), labels, _moments(rows, labels, factor_width))
        if not marks.any():
            none = Moments(0.0, np.zeros(len(labels)), np.empty((0, len(labels))))
            return cls(len(rows), labels, none, unmeasured=float(rows.weights.sum()))
        some = _moments(rows.take(np.flatnonzero(marks)), labels, factor_width)
        return cls(len(rows), labels, some, unmeasured=float(rows.weights[~marks].sum()))

    @property
    def weight(self) -> float:
        """That of all rows."""
        return self.moments.weight + self.unmeasured

    def sampled(self, sample: Moments) -> "Tally":
        """Let the moments of a sample stand for half the weight of rows that were not measured."""
        half = sample.weighing(self.weight / 2)
        return replace(self, moments=half, unmeasured=self.weight - half.weight)

    @property
    def source_rows(self) -> int:
        """The rows of the leaves, usable or not."""
        return sum(record.rows for _, record in self.records)

    def join(self, other: "Tally", columns: Sequence[str]) -> "Tally":
        """Return the tally of the rows of both."""
        return Tally.total([self, other], columns)

    @classmethod
    def total(cls, tallies: Sequence["Tally"], columns: Sequence[str]) -> "Tally":
        """Return the tally of the rows of all."""
        labels = tallies[0].labels
        if any(one.labels != labels for one in tallies):
            every = (label for one in tallies for label in one.labels)
            check_width(labels := ordered_labels(columns, every))
        parts = [one for one in tallies if one.count] or tallies[:1]
        place = {label: position for position, label in enumerate(labels)}
        widened = [
            one.moments.widen(np.array([place[x] for x in one.labels], np.intp), len(labels))
            for one in parts
        ]
        records = tuple(record for one in tallies for record in one.records)
        each = zip(*(one.histograms for one in parts), strict=False)
        histograms = [reduce(Histogram.__add__, same) for same in each]
        count, unmeasured = sum(one.count for one in parts), sum(one.unmeasured for one in parts)
        return cls(count, labels, merge(widened), records, histograms, unmeasured)

    def moments_of(self, labels: Sequence[Label]) -> Moments:
        """Return the moments of some of the encoded columns."""
        place = {label: position for position, label in enumerate(self.labels)}
        return self.moments.select([place[label] for label in labels])


def _moments(rows: Rows, labels: Sequence[Label], factor_width: int | None) -> Moments:
    encoded, texts = rows.encode(labels), rows.values.texts
    matrix, weights = encoded.matrix, encoded.weights
    if factor_width is not None and len(labels) > factor_width and (texts or not factor_width):
        return first_moments(matrix.take(ALL), weights)
    what = f"The {len(labels):,} columns that the table has once text is encoded need"
    require_memory(8 * _SQUARES * len(labels) ** 2, what, "choose fewer features")
    is_unweighted = weights[0] == 1 == weights.min() == weights.max()
    return moments(matrix, None if is_unweighted else weights)
