"""The normal equations ``X' diag(theta) X z = b`` of `blocks`, by a Schur complement.

With ``X = [D, R]``, the block ``D' theta D`` is diagonal. Eliminating it leaves::

    S = R' theta R - C' (D' theta D)^-1 C,    C = D' theta R

which has no row for any level of the first factor. S gets a dense Cholesky factor where it is
small enough, and otherwise is solved by conjugate gradients.

Factors always share directions, such as the constant, so S is singular. A ridge at the size of
its rounding error makes it definite. Every caller iterates on residuals from the rows themselves,
so the ridge changes no answer.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from streamcore.linalg.rows import Floats, Index, strips
from streamcore.regression.effects.blocks import Block, Blocks
from streamcore.regression.effects.iterative import (
    Operator,
    TreePreconditioner,
    conjugate_gradients,
)

#: The most columns of R for which S is factored.
MOST_DIRECT = 3_000
# The most for which each block's part of ``R' theta R`` is dense.
_MOST_DENSE = 400
# The most that the preconditioner takes together, in columns and in cells.
_MOST_BORDER, BORDER_CELLS = 1_000, 30_000_000
_RIDGE = 1e-14


@dataclass(frozen=True, eq=False)
class GramPart:
    """One block's part of a `Gram`. Its rows of C have `lengths` entries each."""

    span: slice
    diagonal: Floats
    numbers: Floats
    lengths: Index
    columns: np.ndarray
    entries: Floats
    rest: Any

    @classmethod
    def of(cls, block: Block, theta: Floats) -> "GramPart":
        """Add up a block, under (n,) weights."""
        rest = block.rest
        (count, width), factors = rest.shape, len(rest.codes)
        columns = rest.codes + np.array([span.start for span in rest.spans], np.int32)[:, None]
        if factors and len(block.counts) * width <= count * factors:
            places = np.repeat(np.arange(len(block.counts)) * width, block.counts)
            size = len(block.counts) * width
            table = np.sum([np.bincount(places + line, theta, size) for line in columns], axis=0)
            levels, columns = np.divmod(filled := np.flatnonzero(table), width)
            lengths, entries = np.bincount(levels, None, len(block.counts)), table[filled]
        else:
            lengths, columns = block.counts * factors, columns.T.reshape(-1)
            entries = np.repeat(theta, factors)
        if width <= _MOST_DENSE:
            square = rest.gram(theta)
        else:
            rows = rest.tocsr()
            square = rows.T @ (sparse.diags_array(theta) @ rows)
        sums = block.by_level(theta), block.by_level(rest.numbers * theta)
        return cls(block.span, *sums, lengths, columns.astype(np.int32), entries, square)


@dataclass(frozen=True, eq=False)
class Gram:
    """``X' theta X``, for L levels of the first factor and q columns of R, k of them numbers.

    `diagonal` is (L,). C is held as the (k, L) `numbers`, and as the sparse (L, q) `levels`, in
    which entries may repeat. `rest` is (q, q), dense or sparse.
    """

    diagonal: Floats
    numbers: Floats
    levels: sparse.csr_array
    rest: Any
    sizes: tuple[int, ...]

    @classmethod
    def of(cls, blocks: Blocks, parts: Iterable[GramPart]) -> "Gram":
        """Add up the parts of all blocks, in order."""
        count, k = blocks.levels, blocks.numbers
        diagonal, numbers = np.zeros(count), np.zeros((k, count))
        lengths, columns, entries, rest = np.zeros(count + 1, np.intp), [], [], None
        for part in parts:
            diagonal[part.span] += part.diagonal
            numbers[:, part.span] += part.numbers
            lengths[1:][part.span] += part.lengths
            columns.append(part.columns)
            entries.append(part.entries)
            rest = part.rest if rest is None else rest + part.rest
        ends = np.cumsum(lengths)
        ends = ends.astype(np.int32) if ends[-1] < 2**31 else ends
        table = np.concatenate(entries), np.concatenate(columns), ends
        levels = sparse.csr_array(table, (count, blocks.size - count))
        return cls(diagonal, numbers, levels, rest, blocks.sizes)

    def with_numbers(self, count: int) -> "Gram":
        """Give the rows new numbers, which are orthonormal and orthogonal to every level."""
        k, table = len(self.numbers), self.levels
        parts = table.data, table.indices + np.int32(count - k), table.indptr
        levels = sparse.csr_array(parts, (table.shape[0], table.shape[1] + count - k))
        rest = sparse.block_diag([sparse.eye_array(count), sparse.csr_array(self.rest[k:, k:])])
        numbers = np.zeros((count, len(self.diagonal)))
        return Gram(self.diagonal, numbers, levels, sparse.csr_array(rest), self.sizes)

    @property
    def spans(self) -> list[slice]:
        """The columns of R that each other factor has."""
        ends = np.cumsum([len(self.numbers), *self.sizes]).tolist()
        return list(map(slice, ends, ends[1:]))

    def times(self, vectors: Floats) -> Floats:
        """Multiply (j, size) vectors."""
        first, rest = np.hsplit(vectors, [len(self.diagonal)])
        top = first * self.diagonal + self.down(rest)
        return np.hstack([top, self.up(first) + (self.rest @ rest.T).T])

    def down(self, vectors: Floats) -> Floats:
        """Return the (j, L) products of C with (j, q) vectors."""
        return vectors[:, : len(self.numbers)] @ self.numbers + (self.levels @ vectors.T).T

    def up(self, vectors: Floats) -> Floats:
        """Return the (j, q) products of C' with (j, L) vectors."""
        products = (self.levels.T @ vectors.T).T
        products[:, : len(self.numbers)] += vectors @ self.numbers.T
        return products

    def schur_times(self, vectors: Floats) -> Floats:
        """Multiply (j, q) vectors by S."""
        return (self.rest @ vectors.T).T - self.up(self.down(vectors) / self.diagonal)

    def schur(self, columns: Index) -> Floats:
        """Return some rows and columns of S. They are sorted."""
        square = self.rest[columns][:, columns]
        square = square if isinstance(square, np.ndarray) else square.toarray()
        k = np.searchsorted(columns, len(self.numbers))
        scales, levels = self.diagonal**-0.5, self.levels
        numbers = self.numbers[columns[:k]] * scales
        square[:k, :k] -= numbers @ numbers.T
        square[k:, :k] -= (levels.T @ (numbers * scales).T)[columns[k:]]
        square[:k, k:] = square[k:, :k].T
        # BLAS is faster on a table that is not nearly empty.
        is_dense = levels.nnz > 0.04 * len(scales) * levels.shape[1]
        width = levels.shape[1] if is_dense else levels.nnz // len(scales)
        for run in strips(len(scales), width, 2_000_000) if k < len(columns) else ():
            part = sparse.diags_array(scales[run]) @ levels[run][:, columns[k:]]
            part = part.toarray() if is_dense else part
            square[k:, k:] -= part.T @ part if is_dense else (part.T @ part).toarray()
        return square


def gram_of(blocks: Blocks, theta: Callable[[Block], Floats]) -> Gram:
    """Return the Gram matrix under the weights that a function gives for each block."""
    return Gram.of(blocks, blocks.sweep(lambda block: GramPart.of(block, theta(block))))


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The equations in the first factor and the `free` columns of R. The others are held at 0.

    Any (q,) `damping` is added to the diagonal. Where the rows' weights are not `uneven`, the
    diagonal alone is tried first as the preconditioner.
    """

    gram: Gram
    free: Index
    damping: Floats | None = None
    uneven: bool = False

    @property
    def is_iterative(self) -> bool:
        """Whether they are solved by conjugate gradients."""
        return len(self.free) > MOST_DIRECT

    @cached_property
    def large_factors(self) -> list[np.ndarray]:
        """Mark the free columns of each factor that conjugate gradients take by itself.

        With two or more, they may not converge in the last steps of an interior point method.
        """
        free, found = self.free, list[np.ndarray]()
        most = min(_MOST_BORDER, BORDER_CELLS // max(len(free), 1)) if self.is_iterative else np.inf
        for span in sorted(self.gram.spans, key=lambda span: span.start - span.stop):
            own = (span.start <= free) & (free < span.stop)
            is_first = self.is_iterative and not found
            if own.any() and (is_first or len(free) - np.count_nonzero(found) > most):
                found.append(own)
        return found

    def solve(self, sums: Floats, accuracy: float = 1e-10) -> Floats:
        """Return z for a (size,) vector b, or for (j, size) of them.

        Conjugate gradients stop at this relative `accuracy`.
        """
        gram = self.gram
        first, rest = np.hsplit(np.atleast_2d(sums), [len(gram.diagonal)])
        first = first / gram.diagonal
        solution = np.zeros(rest.shape)
        solution[:, self.free] = self.solve_schur((rest - gram.up(first))[:, self.free], accuracy)
        first -= gram.down(solution) / gram.diagonal
        return np.hstack([first, solution]).reshape(sums.shape)

    def solve_schur(self, sums: Floats, accuracy: float) -> Floats:
        """Solve with S, for (j, free) vectors."""
        if self.is_iterative:
            if not self.uneven and "_preconditioner" not in vars(self):
                diagonal = self.gram.rest.diagonal()[self.free] + self._ridge
                found, is_done = conjugate_gradients(
                    self._times, lambda v: v / diagonal, sums, accuracy
                )
                if is_done:
                    return found
            return conjugate_gradients(self._times, self._preconditioner, sums, accuracy)[0]
        return linalg.cho_solve(self._factor, sums.T, check_finite=False).T if sums.size else sums

    @cached_property
    def _ridge(self) -> Floats:
        damping = 1e-300 if self.damping is None else self.damping[self.free] + 1e-300
        return _RIDGE * self.gram.rest.diagonal()[self.free] + damping

    @cached_property
    def _factor(self) -> tuple[Floats, bool]:
        return _cholesky(self.gram.schur(self.free), self._ridge)

    def _times(self, vectors: Floats) -> Floats:
        spread = np.zeros((len(vectors), self.gram.levels.shape[1]))
        spread[:, self.free] = vectors
        return self.gram.schur_times(spread)[:, self.free] + self._ridge * vectors

    @cached_property
    def _preconditioner(self) -> Operator:
        """Take each large factor by its tree, and add a solve in what the trees leave of the rest.

        That `border` has a row for each other column, less its fit on the large factors.
        """
        gram, free, large = (
            self.gram,
            self.free,
            np.any([self.free < 0, *self.large_factors], axis=0),
        )
        trees = [
            (own, TreePreconditioner(gram.levels[:, free[own]], self._ridge[own]))
            for own in self.large_factors
        ]

        def by_trees(vectors: Floats) -> Floats:
            found = np.zeros(vectors.shape)
            for own, tree in trees:
                found[:, own] = tree(vectors[:, own])
            return found

        border = np.zeros((np.count_nonzero(~large), len(free)))
        border[:, ~large] = np.eye(len(border))
        border -= by_trees(self._times(border))
        factor = _cholesky(self._times(border) @ border.T, border**2 @ self._ridge)

        def apply(vectors: Floats) -> Floats:
            shares = border @ vectors.T
            return by_trees(vectors) + linalg.cho_solve(factor, shares).T @ border

        return apply


def _cholesky(square: Floats, ridge: Floats) -> tuple[Floats, bool]:
    """Factor a matrix with the least multiple of a ridge that lets it be. It is overwritten."""
    for multiple in 30.0 ** np.arange(9):
        square[np.diag_indices(len(square))] += multiple * ridge
        try:
            return linalg.cho_factor(square, check_finite=False)
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("The normal equations are not finite.")
