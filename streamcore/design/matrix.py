"""The model matrix of some rows. Text stays a vector of codes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamcore.design.labels import Label
from streamcore.linalg.coded import CodedMatrix
from streamcore.linalg.coded_columns import CodedColumns
from streamcore.linalg.model_matrix import ALL, Codes, DenseMatrix, ModelMatrix
from streamcore.linalg.rows import Floats, Index
from streamcore.sources.values import Values

# Up to this many dummies for each text column, BLAS on the rows written out is as fast as codes.
_FEWEST_CODED = 8


@dataclass(frozen=True, eq=False)
class EncodedMatrix(ModelMatrix):
    """The matrix with one column for each label, built on demand."""

    values: Values
    labels: Sequence[Label]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and encoded columns."""
        return len(self.values), len(self.labels)

    @property
    def is_coded(self) -> bool:
        """Whether the text columns have enough levels to be worth holding as codes."""
        numbers, _, dummies = self._layout
        return len(self.labels) - len(numbers) > _FEWEST_CODED * len(dummies) + len(numbers)

    @property
    def cells(self) -> int:
        """The numbers that a row takes in memory, once it is taken."""
        return len(self._layout[0]) + len(self._layout[2]) if self.is_coded else len(self.labels)

    def take(self, which: slice | Index) -> ModelMatrix:
        """Return some rows, with codes that depend on the labels alone, or written out."""
        return self.coded(which) if self.is_coded else DenseMatrix(self.toarray(which))

    def for_moments(self) -> ModelMatrix:
        """Codes keep the dependencies among text columns exact. QR of long dummies blurs them."""
        return self.coded() if self.is_coded or len(self._layout[2]) > 1 else self

    def numbers_and_codes(self, which: slice | Index) -> tuple[Floats, Index, Codes]:
        """Return some rows with each text column as a factor, however few its levels."""
        if not self._layout[2]:
            return super().numbers_and_codes(which)
        return self.coded(which).numbers_and_codes(ALL)

    def coded(self, which: slice | Index = ALL) -> CodedColumns:
        """Return some rows as codes. A factor's last level stands for any that has no label."""
        source, target, dummies = self._layout
        rows = self.values.take(which)
        numbers = rows.numbers.toarray() if rows.is_sparse else rows.numbers
        codes, sizes = np.empty((len(dummies), len(rows)), np.int32), list[int]()
        columns = np.empty(len(self.labels), np.intp)
        columns[target] = np.arange(len(target))
        for line, (name, place) in zip(codes, dummies.items(), strict=True):
            own = np.flatnonzero([label.column == name for label in self.labels])
            columns[own] = len(target) + sum(sizes) + np.arange(len(own))
            levels = np.where(place < 0, len(own), np.searchsorted(own, place))
            line[:] = levels.astype(np.int32).take(rows.texts[name].codes)
            sizes.append(len(own) + 1)
        matrix = CodedMatrix(np.ascontiguousarray(numbers.T[source]), codes, tuple(sizes))
        return CodedColumns(matrix, columns)

    def toarray(self, which: slice | Index = ALL) -> Floats:
        """Return some rows in C order, with their dummies filled in."""
        numbers = self.values.numbers
        if self.values.is_sparse:
            numbers = numbers[which].toarray()
        else:
            numbers = numbers[which] if isinstance(which, slice) else numbers.take(which, axis=0)
        source, target, dummies = self._layout
        if not dummies:
            return numbers if self._is_plain else numbers.take(source, axis=1)
        rows = np.zeros((len(numbers), len(self.labels)))
        rows[:, target] = numbers[:, source]
        for name, place in dummies.items():
            column = place[self.values.texts[name].codes[which]]
            found = np.flatnonzero(column >= 0)
            rows[found, column[found]] = 1
        return rows

    def dense_or_sparse(self, which: slice = ALL, with_gaps: bool = False) -> Any:
        """Return many rows at once: sparse if they came so, or if they are mostly dummies.

        Rows `with_gaps` are always dense, and have NaN in every dummy of a missing text.
        """
        if with_gaps:
            rows = self.toarray(which)
            for name in self._layout[2]:
                own = np.array([label.column == name for label in self.labels], bool)
                rows[np.ix_(self.values.texts[name].codes[which] < 0, own)] = np.nan
            return rows
        if self.values.is_sparse:
            rows = self.values.numbers[which]
            return rows if self._is_plain else rows[:, self._layout[0]]
        if len(self.labels) <= 8 * (len(self.values.names) + len(self.values.texts)):
            return self.toarray(which)
        from scipy import sparse

        coded = self.coded(which)
        return sparse.csr_array(coded.rows.tocsr()[:, coded.columns].sorted_indices())

    @cached_property
    def _is_plain(self) -> bool:
        return np.array_equal(self._layout[0], np.arange(len(self.values.names)))

    @cached_property
    def _layout(self) -> tuple[Index, Index, dict[str, Index]]:
        """Where each number comes from and goes to, and the column of each code, or -1."""
        origin = {name: position for position, name in enumerate(self.values.names)}
        place = {label: position for position, label in enumerate(self.labels)}
        target = [position for position, label in enumerate(self.labels) if label.level is None]
        source = [origin[self.labels[position].column] for position in target]
        coded = {label.column for label in self.labels if label.level is not None}
        dummies = {
            name: np.array([*(place.get(Label(name, level), -1) for level in text.levels), -1])
            for name, text in self.values.texts.items()
            if name in coded
        }
        return np.array(source, dtype=np.intp), np.array(target, dtype=np.intp), dummies
