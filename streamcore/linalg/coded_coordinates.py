"""Coded rows in another basis. That would fill the rows in, so it is applied to the small side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from streamcore.linalg.coded import CodedMatrix
from streamcore.linalg.model_matrix import ALL, ModelMatrix
from streamcore.linalg.rows import Floats, Index


@dataclass(frozen=True, eq=False)
class _LinearMap:
    """An (r, D) matrix T, which many sets of rows share."""

    matrix: Floats

    @cached_property
    def inner(self) -> Floats:
        """The (D, D) product T'T."""
        return self.matrix.T @ self.matrix

    def __getstate__(self) -> dict[str, Floats]:
        return {"matrix": self.matrix}


@dataclass(frozen=True, eq=False)
class CodedCoordinates(ModelMatrix):
    """The (n, r) rows ``s T x``, for coded rows x and (n,) `scales` s, which may be left out."""

    rows: CodedMatrix
    map: _LinearMap
    scales: Floats | None = None

    is_coded = True

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers n and r."""
        return self.rows.shape[0], len(self.map.matrix)

    @property
    def cells(self) -> int:
        """Those of the coded rows."""
        return self.rows.cells

    def toarray(self, which: slice | Index = ALL) -> Floats:
        """Write some rows out."""
        part = self.take(which)
        return part._scaled(part.rows.matvec(self.map.matrix)).T

    def take(self, which: slice | Index) -> Self:
        """Return some of the rows."""
        scales = None if self.scales is None else self.scales[which]
        return replace(self, rows=self.rows.take(which), scales=scales)

    def stack(self, others: Sequence[Self]) -> Self:
        """Put other rows in the same basis under these. None has scales."""
        return replace(self, rows=self.rows.stack([other.rows for other in others]))

    def with_rows(self, rows: Floats) -> Self:
        """Give each new row a level of its own in the last factor. There are no scales."""
        coded, count = self.rows, len(rows)
        codes = np.zeros((len(coded.codes), count), np.int32)
        codes[-1] = coded.sizes[-1] + np.arange(count)
        sizes = (*coded.sizes[:-1], coded.sizes[-1] + count)
        new = CodedMatrix(np.zeros((len(coded.numbers), count)), codes, sizes)
        others = self.map.matrix[:, [span.start for span in coded.spans[:-1]]].sum(axis=1)
        wider = _LinearMap(np.hstack([self.map.matrix, (rows - others).T]))
        return replace(self, rows=replace(coded, sizes=sizes).stack([new]), map=wider)

    def matvec(self, vectors: Floats) -> Floats:
        """Map the vectors back to the coded columns, and multiply there."""
        return self._scaled(self.rows.matvec(vectors @ self.map.matrix))

    def rmatvec(self, vectors: Floats) -> Floats:
        """Multiply in the coded columns, and map the products."""
        return self.rows.rmatvec(self._scaled(vectors)) @ self.map.matrix.T

    def combine_rows(self, shares: Any) -> Floats:
        """Combine the coded rows, and map the sums. There are no scales."""
        return (shares @ self.rows.tocsr()) @ self.map.matrix.T

    def gram(self, weights: Floats) -> Floats:
        """Map the Gram matrix of the coded rows. Weights may be negative."""
        total = self.map.matrix @ self.rows.gram(self._scaled(weights, 2)) @ self.map.matrix.T
        return (total + total.T) / 2

    def signed_gram(self, weights: Floats) -> Floats:
        """Return `gram`."""
        return self.gram(weights)

    def cross_gram(self, other: Self, weights: Floats) -> Floats:
        """Map that of the coded rows. The others have the same map."""
        crossed = self.rows.cross_gram(other.rows, other._scaled(self._scaled(weights)))
        return self.map.matrix @ crossed @ self.map.matrix.T

    def quadratic_forms(self) -> Floats:
        """Take the forms of T'T."""
        return np.maximum(self._scaled(self.rows.forms(self.map.inner), 2), 0)

    def forms(self, matrix: Floats) -> Floats:
        """Take the forms of T'MT."""
        return self._scaled(self.rows.forms(self.map.matrix.T @ matrix @ self.map.matrix), 2)

    def times(self, change: Floats) -> Self:
        """Change the map alone."""
        return replace(self, map=_LinearMap(change @ self.map.matrix))

    def unit_rows(self) -> Self:
        """Change the scales alone."""
        return replace(self, scales=replace(self, scales=None).quadratic_forms() ** -0.5)

    def _scaled(self, values: Floats, power: int = 1) -> Floats:
        return values if self.scales is None else values * self.scales**power


@dataclass(frozen=True, eq=False)
class CodedBasis:
    """A basis, split so that the part which meets Gram matrices is well conditioned.

    Write the coordinates as ``A (x - center) + B e``, for the numbers x and the dummies e, and
    let ``A = Q R``. They are then ``Q u + (B - Q Q'B) e``, with ``u = R (x - center) + Q'B e``.
    The new numbers u are worked out row by row, and take up whatever cancels between the columns.
    """

    center: Floats
    triangle: Floats
    shifts: Floats
    map: _LinearMap

    @classmethod
    def of(cls, matrix: Floats, center: Floats, offset: Floats, rows: CodedMatrix) -> "CodedBasis":
        """Split an (r, D) matrix, which is overwritten."""
        k = len(rows.numbers)
        # A row has one level of each factor, so the levels can carry their centre and the offset.
        for span in rows.spans:
            matrix[:, span] -= (matrix[:, span] @ center[span])[:, None]
        matrix[:, rows.spans[0]] += offset[:, None]
        q, triangle = np.linalg.qr(matrix[:, :k])
        shifts = q.T @ matrix[:, k:]
        rest = _LinearMap(np.hstack([q, matrix[:, k:] - q @ shifts]))
        return cls(center[:k], triangle, shifts, rest)

    def apply(self, rows: CodedMatrix) -> CodedCoordinates:
        """Return the coordinates of some rows."""
        centred = replace(rows, numbers=rows.numbers - self.center[:, None])
        numbers = centred.matvec(np.hstack([self.triangle, self.shifts]))
        return CodedCoordinates(replace(rows, numbers=numbers), self.map)
