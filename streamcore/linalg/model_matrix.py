"""The model matrix X: the few operations that kernels ask of n rows in d encoded columns.

A kernel that keeps to these works with any way of holding the rows, such as the codes of `coded`.
It takes a strip or a sample first, because a matrix may be far larger as an array than as it is
held.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcore.linalg.basis import Basis
from streamcore.linalg.rows import (
    STRIP,
    THIN,
    Floats,
    Index,
    crossprod,
    gram,
    squared_norms,
    strips,
    times_transpose,
)

ALL = slice(None)
Codes = NDArray[np.int32]


class ModelMatrix(ABC):
    """An (n, d) matrix. Each operation is written for dense rows; a subclass may do better."""

    @property
    def is_coded(self) -> bool:
        """Whether the rows are numbers and codes, which `take` and `transform` keep so."""
        return False

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers n and d."""

    @abstractmethod
    def toarray(self, which: slice | Index = ALL) -> Floats:
        """Return m of the rows as an (m, d) array, which the caller must not change."""

    @property
    def cells(self) -> int:
        """The numbers that a row takes in memory, once it is taken."""
        return self.shape[1]

    def strips(self, cells: int = STRIP, count: int | None = None) -> Iterator[slice]:
        """Cut the rows, or `count` chosen ones, into runs to work on.

        Coded rows make one run, since each run costs some products of (d, d) matrices.
        """
        count = self.shape[0] if count is None else count
        return iter([slice(0, count)]) if self.is_coded else strips(count, self.shape[1], cells)

    def take(self, which: slice | Index) -> "ModelMatrix":
        """Return some of the rows."""
        return DenseMatrix(self.toarray(which))

    def for_moments(self) -> "ModelMatrix":
        """Return all rows, as codes if their moments are better measured so."""
        return self.take(ALL) if self.is_coded else self

    def numbers_and_codes(self, which: slice | Index) -> tuple[Floats, Index, Codes]:
        """Return the (k, m) numbers of some rows, their (k,) columns, and each factor's codes."""
        numbers = self.toarray(which).T
        return numbers, np.arange(len(numbers)), np.empty((0, numbers.shape[1]), np.int32)

    def stack(self, others: Sequence[Any]) -> "ModelMatrix":
        """Put other matrices of the same kind under this one."""
        return DenseMatrix.of_columns(np.hstack([part.toarray().T for part in (self, *others)]))

    def with_rows(self, rows: Floats) -> "ModelMatrix":
        """Put any (m, d) rows under these."""
        return DenseMatrix(self.toarray()).stack([DenseMatrix(rows)])

    def with_column(self, column: Floats) -> "ModelMatrix":
        """Put (n,) numbers after the last column."""
        return DenseMatrix(np.column_stack([self.toarray(), column]))

    def split(self, width: int) -> tuple["ModelMatrix", Floats]:
        """Return the first `width` columns, and the others as a (d - width, n) array."""
        first, last = np.hsplit(self.toarray(), [width])
        return DenseMatrix(first), last.T

    def matvec(self, vectors: Floats) -> Floats:
        """Return ``X v``: (n,) for a (d,) vector, or (k, n) for (k, d) of them."""
        if vectors.ndim == 1:
            return vectors @ self.toarray().T
        return times_transpose(np.asfortranarray(vectors), self.toarray())

    def rmatvec(self, vectors: Floats) -> Floats:
        """Return ``X' u``: (d,) for an (n,) vector, or (k, d) for (k, n) of them."""
        if vectors.ndim == 1:
            return self.toarray().T @ vectors
        return crossprod(vectors.T, self.toarray())

    def combine_rows(self, shares: Any) -> Floats:
        """Return the (k, d) product ``S X``, for a sparse (k, n) matrix S."""
        return shares @ self.toarray()

    def gram(self, weights: Floats) -> Floats:
        """Return the (d, d) matrix ``X' diag(w) X``, for (n,) weights that are not negative."""
        return gram(self.toarray().T, weights)

    def signed_gram(self, weights: Floats) -> Floats:
        """Return `gram` for weights of either sign."""
        return self.cross_gram(self, weights)

    def cross_gram(self, other: Any, weights: Floats) -> Floats:
        """Return the (d, d) matrix ``X' diag(w) Y``, for n other rows Y of the same kind."""
        return crossprod((self.toarray().T * weights).T, other.toarray())

    def quadratic_forms(self) -> Floats:
        """Return the (n,) values ``x' x``."""
        return squared_norms(self.toarray().T)

    @cached_property
    def lengths(self) -> Floats:
        """The (n,) lengths of the rows."""
        return np.sqrt(self.quadratic_forms())

    def forms(self, matrix: Floats) -> Floats:
        """Return the (n,) values ``x' M x``, for a symmetric (d, d) matrix M."""
        return np.einsum("ij,ij->j", times_transpose(matrix, self.toarray()), self.toarray().T)

    def times(self, change: Floats) -> "ModelMatrix":
        """Return the (n, s) rows ``C x``, for an (s, d) matrix C that is well conditioned."""
        if len(change) > THIN:
            return DenseMatrix(self.toarray() @ change.T)
        return DenseMatrix.of_columns(times_transpose(change, self.toarray()))

    def unit_rows(self) -> "ModelMatrix":
        """Return each row over its length. No row is zero."""
        return DenseMatrix.of_columns(self.toarray().T / np.sqrt(self.quadratic_forms()))

    def gram_in(self, basis: Basis, weights: Floats) -> Floats:
        """Return the (rank, rank) `gram` of the rows' coordinates in a basis."""
        total = np.zeros((basis.rank, basis.rank))
        for strip in self.strips():
            total += self.take(strip).transform(basis).gram(weights[strip])
        return total

    def transform(self, basis: Basis) -> "ModelMatrix":
        """Return the (n, rank) matrix of the rows' coordinates in a basis."""
        return DenseMatrix.of_columns(basis(self.toarray()))


@dataclass(frozen=True, eq=False)
class DenseMatrix(ModelMatrix):
    """An (n, d) array. With `by_columns`, rows taken from it lie column by column in memory."""

    values: Floats
    by_columns: bool = False

    @classmethod
    def of_columns(cls, columns: Floats) -> "DenseMatrix":
        """Wrap a (d, n) array, the layout in which NumPy multiplies long thin matrices fastest."""
        return cls(columns.T, by_columns=True)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers n and d."""
        return self.values.shape[0], self.values.shape[1]

    def toarray(self, which: slice | Index = ALL) -> Floats:
        """Return a view of a run of rows, or a copy of chosen ones."""
        if self.by_columns and not isinstance(which, slice):
            return self.values.T.take(which, axis=1).T
        return self.values[which] if isinstance(which, slice) else self._take_rows(which)

    def take(self, which: slice | Index) -> "DenseMatrix":
        """Keep the layout."""
        return DenseMatrix(self.toarray(which), self.by_columns)

    def _take_rows(self, index: Index) -> Floats:
        """`take` is faster than indexing, but would first copy an array that has gaps."""
        is_whole = isinstance(self.values, np.ndarray) and self.values.flags.c_contiguous
        return self.values.take(index, axis=0) if is_whole else self.values[index]


def as_matrix(rows: ModelMatrix | Floats) -> ModelMatrix:
    """Wrap an (n, d) array, and leave a model matrix as it is."""
    return rows if isinstance(rows, ModelMatrix) else DenseMatrix(rows)
