"""Model matrices of numbers and categories, whose cost for a row does not grow with the levels.

A row has k numbers and one level of each of m *factors*. Written out, it is the numbers and then
a dummy for each level, so it has k + m entries that are not zero. Products gather from the small
side and add into it, and never write a row out.

A change of basis would fill the rows in. So it too is applied to the small side: see
`CodedCoordinates`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, combinations, pairwise
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from streamcore.linalg.basis import Basis
from streamcore.linalg.model_matrix import ALL, ModelMatrix
from streamcore.linalg.rows import Floats, Index, crossprod, squared_norms

# Rows at a time: few enough for the shared cache, and for sums that add up one by one.
_STRIP = 65_536


@dataclass(frozen=True, eq=False)
class CodedMatrix(ModelMatrix):
    """The (k, n) `numbers`, and then dummies for the (m, n) `codes` of factors of these `sizes`."""

    numbers: Floats
    codes: NDArray[np.int32]
    sizes: tuple[int, ...]

    is_coded = True

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows, and that of numbers and levels."""
        return self.numbers.shape[1], len(self.numbers) + sum(self.sizes)

    @property
    def cells(self) -> int:
        """A cell for each number and each factor."""
        return len(self.numbers) + len(self.codes)

    @cached_property
    def spans(self) -> list[slice]:
        """The columns of each factor."""
        return [slice(*ends) for ends in pairwise(accumulate((len(self.numbers), *self.sizes)))]

    def toarray(self, which: slice | Index = ALL) -> Floats:
        """Write some rows out."""
        part = self.take(which)
        rows, every = np.zeros(part.shape), np.arange(part.shape[0])
        rows[:, : len(part.numbers)] = part.numbers.T
        for span, codes in zip(self.spans, part.codes, strict=True):
            rows[every, span.start + codes] = 1
        return rows

    def tocsr(self) -> Any:
        """Return the rows as a SciPy array."""
        from scipy.sparse import csr_array

        count, k = self.shape[0], len(self.numbers)
        values, places = np.ones((count, self.cells)), np.empty((count, self.cells), np.intp)
        values[:, :k], places[:, :k] = self.numbers.T, np.arange(k)
        places[:, k:] = self.codes.T + [span.start for span in self.spans]
        ends = np.arange(count + 1) * self.cells
        rows = csr_array((values.reshape(-1), places.reshape(-1), ends), self.shape)
        rows.eliminate_zeros()
        return rows

    def take(self, which: slice | Index) -> Self:
        """Return a view of a run of rows, or a copy of chosen ones."""
        if isinstance(which, slice):
            return replace(self, numbers=self.numbers[:, which], codes=self.codes[:, which])
        return replace(self, numbers=self.numbers.take(which, 1), codes=self.codes.take(which, 1))

    def stack(self, others: Sequence[Self]) -> Self:
        """Put other rows with the same factors under these."""
        numbers = np.hstack([part.numbers for part in (self, *others)])
        return replace(self, numbers=numbers, codes=np.hstack([p.codes for p in (self, *others)]))

    def matvec(self, vectors: Floats) -> Floats:
        """Gather each level's entry."""
        values = vectors[..., : len(self.numbers)] @ self.numbers
        for span, codes in zip(self.spans, self.codes, strict=True):
            values += vectors[..., span].take(codes, axis=-1)
        return values

    def rmatvec(self, vectors: Floats) -> Floats:
        """Add up by level."""
        lines = np.atleast_2d(vectors)
        total = np.zeros((len(lines), self.shape[1]))
        for run, numbers, factors in self._strips():
            total[:, : len(numbers)] += lines[:, run] @ numbers.T
            for span, codes in factors:
                for sums, line in zip(total[:, span], lines[:, run], strict=True):
                    sums += np.bincount(codes, line, len(sums))
        return total if vectors.ndim > 1 else total[0]

    def gram(self, weights: Floats) -> Floats:
        """Add up by level and by pair of levels. Weights may be negative."""
        k, width = len(self.numbers), self.shape[1]
        upper, diagonal = np.zeros((width, width)), np.zeros(width)
        for run, numbers, factors in self._strips(pairs=True):
            weighted = numbers * weights[run]
            upper[:k, :k] += crossprod(weighted.T, numbers.T) / 2
            for span, codes in factors:
                for sums, line in zip(
                    (diagonal[span], *upper[:k, span]), (weights[run], *weighted), strict=True
                ):
                    sums += np.bincount(codes, line, len(sums))
            for (high, first), (wide, second) in combinations(factors, 2):
                table = upper[high, wide]
                pairs = first * table.shape[1] + second
                table += np.bincount(pairs, weights[run], table.size).reshape(table.shape)
        total = upper + upper.T
        total[np.diag_indices(width)] += diagonal
        return total

    def signed_gram(self, weights: Floats) -> Floats:
        """Return `gram`."""
        return self.gram(weights)

    def quadratic_forms(self) -> Floats:
        """Each factor adds 1."""
        return self.number_forms() + len(self.codes)

    def number_forms(self) -> Floats:
        """Return the (n,) sums of the squares of the numbers."""
        return squared_norms(self.numbers)

    def forms(self, matrix: Floats) -> Floats:
        """Gather the entries of each level and each pair of levels."""
        k, values = len(self.numbers), np.empty(self.shape[0])
        twice, diagonal = 2 * matrix[:k], matrix.diagonal()
        for run, numbers, factors in self._strips():
            products = matrix[:k, :k] @ numbers
            for span, codes in factors:
                products += twice[:, span].take(codes, axis=1)
            crossed = np.zeros(numbers.shape[1])
            for (high, first), (wide, second) in combinations(factors, 2):
                rest = matrix.reshape(-1)[high.start * len(matrix) + wide.start :]
                crossed += rest.take(first * len(matrix) + second)
            values[run] = np.einsum("ij,ij->j", products, numbers) + 2 * crossed
            for span, codes in factors:
                values[run] += diagonal[span].take(codes)
        return values

    def _strips(
        self, pairs: bool = False
    ) -> Iterator[tuple[slice, Floats, list[tuple[slice, Index]]]]:
        """Yield runs of rows. A run that fills a table of `pairs` is at least as long as it."""
        step = max(_STRIP, int(np.prod(sorted((0, *self.sizes))[-2:])) * pairs)
        for start in range(0, self.shape[0], step):
            run = slice(start, start + step)
            codes = self.codes[:, run].astype(np.intp)
            yield run, self.numbers[:, run], list(zip(self.spans, codes, strict=True))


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

    def transform(self, basis: Basis) -> "CodedCoordinates":
        """Keep the codes, and give the rows new numbers; see `_CodedBasis`."""
        layout = (self.rows.sizes, self.columns.tobytes())
        known = _CODED_BASES.setdefault(basis, {})
        if layout not in known:
            known[layout] = _CodedBasis.of(
                self._spread(basis.matrix), self._spread(basis.center), basis.offset, self.rows
            )
        return known[layout].apply(self.rows)

    def _spread(self, vectors: Floats) -> Floats:
        spread = np.zeros((*vectors.shape[:-1], self.rows.shape[1]))
        spread[..., self.columns] = vectors
        return spread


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

    def quadratic_forms(self) -> Floats:
        """Take the forms of T'T."""
        return np.maximum(self._scaled(self.rows.forms(self.map.inner), 2), 0)

    def forms(self, matrix: Floats) -> Floats:
        """Take the forms of T'MT."""
        return self._scaled(self.rows.forms(self.map.matrix.T @ matrix @ self.map.matrix), 2)

    def spectral_forms(self, vectors: Floats, spectra: Floats) -> Callable[[slice | Index], Floats]:
        """Map the matrices once, for any rows."""
        rotated = vectors.T @ self.map.matrix
        matrices = [(rotated.T * spectrum) @ rotated for spectrum in spectra]

        def forms(which: slice | Index) -> Floats:
            part = self.take(which)
            return part._scaled(np.array(list(map(part.rows.forms, matrices))), 2)

        return forms

    def times(self, change: Floats) -> Self:
        """Change the map alone."""
        return replace(self, map=_LinearMap(change @ self.map.matrix))

    def unit_rows(self) -> Self:
        """Change the scales alone."""
        return replace(self, scales=replace(self, scales=None).quadratic_forms() ** -0.5)

    def _scaled(self, values: Floats, power: int = 1) -> Floats:
        return values if self.scales is None else values * self.scales**power


@dataclass(frozen=True, eq=False)
class _CodedBasis:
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
    def of(cls, matrix: Floats, center: Floats, offset: Floats, rows: CodedMatrix) -> "_CodedBasis":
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


_CODED_BASES = WeakKeyDictionary[Basis, dict[tuple[tuple[int, ...], bytes], _CodedBasis]]()
