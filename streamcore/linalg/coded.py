"""Model matrices of numbers and categories, whose cost for a row does not grow with the levels.

A row has k numbers and one level of each of m *factors*. Written out, it is the numbers and then
a dummy for each level, so it has k + m entries that are not zero. Products gather from the small
side and add into it, and never write a row out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, combinations, pairwise
from typing import Any, Self

import numpy as np

from streamcore.linalg.model_matrix import ALL, Codes, ModelMatrix
from streamcore.linalg.rows import Floats, Index, crossprod, squared_norms

# Rows at a time: few enough for the shared cache, and for sums that add up one by one.
_STRIP = 65_536


@dataclass(frozen=True, eq=False)
class CodedMatrix(ModelMatrix):
    """The (k, n) `numbers`, and then dummies for the (m, n) `codes` of factors of these `sizes`."""

    numbers: Floats
    codes: Codes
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

    def cross_gram(self, other: Self, weights: Floats) -> Floats:
        """Take a block of the Gram matrix of the two side by side."""
        k, width = len(self.numbers), self.shape[1]
        numbers, codes = (
            np.vstack([self.numbers, other.numbers]),
            np.vstack([self.codes, other.codes]),
        )
        both = CodedMatrix(numbers, codes, self.sizes * 2).gram(weights)
        return both[np.ix_(np.r_[:k, 2 * k : k + width], np.r_[k : 2 * k, k + width : 2 * width])]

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
