"""Each group's rank, dependencies and orthonormal coordinates. Columns are judged in order."""

from dataclasses import dataclass

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.regression.relations import Relation

# A column is left out if the earlier ones leave under this share of its squares. It is dependent
# only if, row by row, they leave under that share of its length.
_PIVOT, _DEPENDENT = 1e-9, 1e-13


@dataclass(frozen=True, eq=False)
class GroupCoordinates:
    """The coordinates of (G, k, m) columns, whose first is all ones if there is an intercept.

    Attributes
    ----------
    rows
        (G, k, m): coordinates a with ``sum w a a' = I``, but zeros for left-out columns.
    directions, centres
        (G, k, k) and (G, k): ``a = directions (x - centres)``.
    kept, is_clear
        (G, k): the columns that are not left out. (G,): whether all the others are dependent.
    combinations
        (G, k, k): for each column, what is left of it as a combination of the centred columns.
    lengths
        (G, k): those of the centred columns.
    weights
        (G,): the total weight of each group.
    """

    rows: Floats
    directions: Floats
    centres: Floats
    kept: np.ndarray
    is_clear: np.ndarray
    combinations: Floats
    lengths: Floats
    weights: Floats

    @classmethod
    def of(cls, columns: Floats, weights: Floats, intercept: bool) -> "GroupCoordinates":
        """Run Gram-Schmidt on the Gram matrices, twice for each column."""
        count, width, _ = columns.shape
        centres = np.zeros((count, width))
        if intercept:
            # A constant column, less its first value, is exactly zero.
            centres[:, 1:] = columns[:, 1:, 0]
            columns = columns - centres[..., None]
            means = apply(columns[:, 1:], weights) / weights.sum(axis=1)[:, None]
            columns[:, 1:] -= means[..., None]
            centres[:, 1:] += means
        gram = (columns * weights[:, None]) @ columns.mT
        lengths = np.sqrt(np.einsum("gkk->gk", gram))
        scales = np.where(lengths > 0, lengths, 1)
        gram /= scales[:, None] * scales[..., None]
        left, basis = np.tile(np.eye(width), (count, 1, 1)), np.zeros((count, width, width))
        for j in range(width):
            for _ in range(2):
                left[:, j] -= combine(apply(basis, apply(gram, left[:, j])), basis)
            squares = np.vecdot(left[:, j], apply(gram, left[:, j]))
            basis[:, j] = left[:, j] / np.sqrt(np.where(squares > _PIVOT, squares, np.inf))[:, None]
        kept, is_clear = (
            np.asarray(basis.any(axis=2)),
            np.asarray(np.isfinite(gram).all(axis=(1, 2))),
        )
        left, basis = left / scales[:, None], basis / scales[:, None]
        if len(some := np.flatnonzero((~kept & (lengths > 0)).any(axis=1))):
            rest = np.sqrt(apply((left[some] @ columns[some]) ** 2, weights[some]))
            noise = _DEPENDENT * apply(np.abs(left[some]), lengths[some])
            is_clear[some] &= (kept[some] | (rest <= noise)).all(axis=1)
        return cls(
            basis @ columns, basis, centres, kept, is_clear, left, lengths, weights.sum(axis=1)
        )

    def coefficients(self, points: Floats, shifts: Floats) -> Floats:
        """Return the (G, k) beta of ``shifts + a . points``. A shift needs an intercept."""
        beta = combine(points, self.directions)
        beta[:, 0] += shifts - np.vecdot(beta, self.centres)
        return beta

    @property
    def cancellation(self) -> Floats:
        """(G,): how many times larger than a coordinate its terms are, at most."""
        return apply(np.abs(self.directions), self.lengths).max(axis=1, initial=1)

    def dependent(self, group: int, width: int, intercept: bool) -> tuple[tuple[int, ...], ...]:
        """Return `Solution.dependent` among the first so many columns of a group."""
        found = []
        for column in np.flatnonzero(~self.kept[group, :width]).tolist():
            multiples = self.combinations[group, column]
            is_member = np.abs(multiples) * self.lengths[group] > 1e-8
            is_member[column] = True
            offsets = np.where(is_member, multiples * self.centres[group], 0)
            is_member[0] |= intercept and abs(offsets.sum()) > 1e-8 * np.abs(offsets).sum()
            found.append(tuple(np.flatnonzero(is_member).tolist()))
        return tuple(found)

    def relation(self, group: int, dependent: tuple[int, ...], intercept: bool) -> Relation:
        """Return the relation among some columns of a group that are `dependent`."""
        columns = [j for j in dependent if j >= intercept]
        multiples = self.combinations[group, columns[-1], columns]
        multiples = multiples / multiples[-1]
        spreads = self.lengths[group, columns] / np.sqrt(self.weights[group])
        offset = float(multiples @ self.centres[group, columns])
        return Relation.of_centred(columns, multiples, spreads, offset)


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Return the (G, k) products of (G, k, m) matrices and (G, m) vectors."""
    return (matrices @ vectors[..., None])[..., 0]


def combine(vectors: Floats, matrices: Floats) -> Floats:
    """Return the (G, m) products of (G, k) vectors and (G, k, m) matrices."""
    return (vectors[:, None] @ matrices)[:, 0]
