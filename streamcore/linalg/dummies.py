"""Factor the Gram matrix of some factors' dummies, whatever dependencies they have.

The block of the largest factor is diagonal, so only its Schur complement needs Cholesky's method.
Which levels are redundant, and how the others make them up, is read from the counts of rows. Those
are exact, where sums of weights would blur a dependency.
"""

from dataclasses import dataclass

import numpy as np

from streamcore.linalg.coded import CodedMatrix
from streamcore.linalg.rows import Floats, Index

#: As a share of its level's count, a pivot under this is rounding. One row in 1e9 gives 1e-9.
NULL_PIVOT = 1e-11
# A smaller pivot of the weights keeps too few digits.
_LEAST_PIVOT = 1e-7


@dataclass(frozen=True, eq=False)
class DummyFactor:
    """The (rank, levels) `root` R, for which R'R is the Gram matrix, and each level's rows.

    Its columns `first` and then `second` are triangular, and diagonal in the `first`.
    """

    root: Floats
    counts: Floats
    first: Index
    second: Index

    def solve(self, sums: Floats) -> Floats:
        """Solve the normal equations for (k, levels) right-hand sides. Redundant levels get 0."""
        size, solution = len(self.first), np.zeros(sums.shape)
        diagonal = self.root[np.arange(size), self.first]
        border, corner = np.vsplit(self.root[:, self.second], [size])
        top = sums[:, self.first] / diagonal
        rest = np.linalg.solve(corner.T, (sums[:, self.second] - top @ border).T)
        solution[:, self.second] = rest = np.linalg.solve(corner, rest).T
        solution[:, self.first] = (top - rest @ border.T) / diagonal
        return solution


def factor_dummies(dummies: CodedMatrix, weights: Floats | None) -> DummyFactor | None:
    """Factor rows that have no numbers, unless their weights make that inaccurate."""
    gram = dummies.gram(np.ones(dummies.shape[0]))
    counts, largest = gram.diagonal().copy(), dummies.spans[int(np.argmax(dummies.sizes))]
    present = np.flatnonzero(counts)
    in_largest = (largest.start <= present) & (present < largest.stop)
    first, others = present[in_largest], present[~in_largest]
    schur = _eliminate(gram, first, others)[1]
    second = others[independent_in_order(schur, counts[others])]
    redundant = np.setdiff1d(others, second)
    factor = _factor(gram, counts, first, second, 0.0)
    assert factor is not None
    parts = factor.solve(gram[redundant])
    whole = np.round(parts)
    parts = np.where(np.abs(parts - whole) < 1e-7, whole, parts)
    if weights is not None and (weights != 1).any():
        factor = _factor(dummies.gram(weights), counts, first, second, _LEAST_PIVOT)
    if factor is not None:
        factor.root[:, redundant] = factor.root @ parts.T
    return factor


def independent_in_order(gram: Floats, sizes: Floats, tolerance: float = NULL_PIVOT) -> Index:
    """Return the columns that earlier ones do not span, from their Gram matrix.

    This is Cholesky's method by halves, passing over a pivot under `tolerance` times its size.
    """
    if len(gram) <= 1:
        return np.flatnonzero(gram.diagonal() > tolerance * sizes)
    half = len(gram) // 2
    kept = independent_in_order(gram[:half, :half], sizes[:half], tolerance)
    border = np.linalg.solve(np.linalg.cholesky(gram[np.ix_(kept, kept)]), gram[kept, half:])
    later = independent_in_order(gram[half:, half:] - border.T @ border, sizes[half:], tolerance)
    return np.append(kept, half + later)


def _eliminate(gram: Floats, first: Index, others: Index) -> tuple[Floats, Floats]:
    """Return the rows of R for the diagonal block, in the other columns, and what is left."""
    border = gram[np.ix_(first, others)] / np.sqrt(gram.diagonal()[first])[:, None]
    return border, gram[np.ix_(others, others)] - border.T @ border


def _factor(
    gram: Floats, counts: Floats, first: Index, second: Index, least: float
) -> DummyFactor | None:
    border, schur = _eliminate(gram, first, second)
    try:
        corner = np.linalg.cholesky(schur).T
    except np.linalg.LinAlgError:
        return None
    if (corner.diagonal() ** 2 < least * gram.diagonal()[second]).any():
        return None
    root = np.zeros((len(first) + len(second), len(gram)))
    root[np.arange(len(first)), first] = np.sqrt(gram.diagonal()[first])
    root[:, second] = np.vstack([border, corner])
    return DummyFactor(root, counts, first, second)
