"""Some of the columns of coded rows: those that a model has labels for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np

from streamcore.linalg.basis import Basis
from streamcore.linalg.coded import CodedMatrix
from streamcore.linalg.coded_coordinates import CodedBasis, CodedCoordinates
from streamcore.linalg.model_matrix import ALL, Codes, ModelMatrix
from streamcore.linalg.rows import Floats, Index

# Splitting a basis costs more than applying it to a leaf, so each is split once for a layout.
_CODED_BASES = WeakKeyDictionary[Basis, dict[tuple[tuple[int, ...], bytes], CodedBasis]]()


@dataclass(frozen=True, eq=False)
class CodedColumns(ModelMatrix):
    """The (d,) `columns` of a coded matrix, each at most once, in any order."""

    rows: CodedMatrix
    columns: Index

    is_coded = True

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers n and d."""
        return self.rows.shape[0], len(self.columns)

    @property
    def cells(self) -> int:
        """Those of the coded rows."""
        return self.rows.cells

    def toarray(self, which: slice | Index = ALL) -> Floats:
        """Write some rows out."""
        return self.rows.toarray(which).take(self.columns, axis=1)

    def take(self, which: slice | Index) -> Self:
        """Return some of the rows."""
        return replace(self, rows=self.rows.take(which))

    def numbers_and_codes(self, which: slice | Index) -> tuple[Floats, Index, Codes]:
        """Return the rows as they are held. Every number is among the columns."""
        rows = self.rows.take(which)
        return rows.numbers, np.argsort(self.columns)[: len(rows.numbers)], rows.codes

    def stack(self, others: Sequence[Self]) -> Self:
        """Put other rows with the same columns under these."""
        return replace(self, rows=self.rows.stack([other.rows for other in others]))

    def with_column(self, column: Floats) -> Self:
        """Add a number to each row."""
        rows = replace(self.rows, numbers=np.vstack([column, self.rows.numbers]))
        return replace(self, rows=rows, columns=np.append(self.columns + 1, 0))

    def split(self, width: int) -> tuple["CodedColumns", Floats]:
        """The last columns must be numbers."""
        last, rows = self.columns[width:], self.rows
        numbers = np.delete(rows.numbers, last, axis=0)
        columns = self.columns[:width] - np.searchsorted(np.sort(last), self.columns[:width])
        return CodedColumns(replace(rows, numbers=numbers), columns), rows.numbers[last]

    def matvec(self, vectors: Floats) -> Floats:
        """The other columns are multiplied by zero."""
        return self.rows.matvec(self._spread(vectors))

    def rmatvec(self, vectors: Floats) -> Floats:
        """Choose among the products of all columns."""
        return self.rows.rmatvec(vectors)[..., self.columns]

    def gram(self, weights: Floats) -> Floats:
        """Choose among the products of all columns."""
        return self.rows.gram(weights)[np.ix_(self.columns, self.columns)]

    def transform(self, basis: Basis) -> CodedCoordinates:
        """Keep the codes, and give the rows new numbers; see `CodedBasis`."""
        layout = (self.rows.sizes, self.columns.tobytes())
        known = _CODED_BASES.setdefault(basis, {})
        if layout not in known:
            known[layout] = CodedBasis.of(
                self._spread(basis.matrix), self._spread(basis.center), basis.offset, self.rows
            )
        return known[layout].apply(self.rows)

    def _spread(self, vectors: Floats) -> Floats:
        spread = np.zeros((*vectors.shape[:-1], self.rows.shape[1]))
        spread[..., self.columns] = vectors
        return spread
