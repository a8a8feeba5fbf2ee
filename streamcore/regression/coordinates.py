"""The rank of a regression's design, its dependencies, and orthonormal coordinates for it.

With m the weighted mean of the features, a fitted value is ``level + (x - m) . slopes``. The
vector ``[level, slopes...]`` is called gamma. It is beta with the intercept taken at the mean,
which keeps columns far from zero accurate. Without an intercept m is zero and gamma is beta.

Columns are judged in order, as R's ``lm`` does: one that earlier columns span is redundant.
Everything comes from the moments, so the coordinates of a whole table serve any part of it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamcore.linalg.basis import Basis
from streamcore.linalg.model_matrix import DenseMatrix, ModelMatrix
from streamcore.linalg.moments import Moments, qr_r
from streamcore.linalg.orthonormal import RANK_TOLERANCE, column_norms, column_scales
from streamcore.linalg.rows import Floats, Index, strips
from streamcore.regression.relations import Relation

# The columns that Gram-Schmidt takes at once.
_PANEL = 96
# Columns that cancel less than this, and are this far above their noise, need no Gram-Schmidt.
_PLAINLY = 1e3
# What is left of a column is noise under this share of the centred columns that cancel in it, or
# under that share of their means. Moments of many rows are no more accurate.
_NOISE, _NOISE_OF_MEAN = 1e-13, 3e-16
# Columns that cancel more than this are ill conditioned.
_CANCELS = 1e2
_MOST_ROUNDS = 10


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The r coordinates a of each row, for d coefficients of rank r, with ``sum w a a' = I``.

    Attributes
    ----------
    scales
        (d,): the length of each column of gamma, as used to judge the rank.
    root
        (r, d): maps gamma to the vector z for which the fitted values are ``a . z``.
    directions
        (d, r): maps z back to the gamma in which redundant columns are 0.
    """

    intercept: bool
    weight: float
    center: Floats
    scales: Floats
    root: Floats
    directions: Floats
    dependent: tuple[tuple[int, ...], ...]
    relations: tuple[Relation, ...]

    @property
    def rank(self) -> int:
        """The number of coordinates."""
        return len(self.root)

    @property
    def kept(self) -> Index:
        """The r columns of gamma that are not redundant."""
        return np.setdiff1d(np.arange(len(self.scales)), [group[-1] for group in self.dependent])

    @property
    def cancellation(self) -> float:
        """How many times larger than a coordinate its terms are, at most."""
        return float((self.scales @ np.abs(self.directions)).max(initial=1))

    @cached_property
    def basis(self) -> Basis:
        """The map from a row's features to its coordinates."""
        offset = self.directions[0] if self.intercept else np.zeros(self.rank)
        return Basis(self.center, self.directions[int(self.intercept) :].T.copy(), offset)

    def transform(self, features: ModelMatrix) -> ModelMatrix:
        """Return the (n, r) coordinates of (n, features) rows."""
        if features.is_coded:
            return features.transform(self.basis)
        columns = np.empty((self.rank, features.shape[0]))
        slopes, offset = self.basis.matrix, self.basis.offset
        # Columns whose means are within their spreads lose no digits if they are centred last.
        spreads = self.scales[int(self.intercept) :] / np.sqrt(self.weight)
        is_central = bool((np.abs(self.center) <= spreads).all())
        offset = offset - slopes @ self.center if is_central else offset
        for strip in strips(*features.shape):
            rows = features.toarray(strip) if is_central else features.toarray(strip) - self.center
            np.matmul(slopes, rows.T, out=columns[:, strip])
            columns[:, strip] += offset[:, None]
        return DenseMatrix.of_columns(columns)

    def centre(self, beta: Floats) -> Floats:
        """Turn beta into gamma."""
        gamma = beta.copy()
        if self.intercept:
            gamma[0] += self.center @ beta[1:]
        return gamma

    def uncentre(self, gamma: Floats) -> Floats:
        """Turn gamma into beta, or each column of a matrix of them."""
        beta = gamma.copy()
        if self.intercept:
            beta[0] -= self.center @ gamma[1:]
        return beta


def design_factor(moments: Moments, intercept: bool) -> Floats:
    """Return a few rows with the same Gram matrix as the columns of gamma."""
    if not intercept:
        return np.vstack([np.sqrt(moments.weight) * moments.mean, moments.factor])
    factor = np.zeros(np.add(moments.factor.shape, 1))
    factor[0, 0], factor[1:, 1:] = np.sqrt(moments.weight), moments.factor
    return factor


def coordinates_of(moments: Moments, intercept: bool) -> Coordinates:
    """Find the rank, the dependencies and the coordinates of features with these moments."""
    factor = design_factor(moments, intercept)
    if intercept:
        center, scales = moments.mean, np.append(factor[0, 0], column_scales(moments))
    else:
        center, scales = np.zeros_like(moments.mean), nonzero_norms(factor)
    scaled = factor / scales
    means = np.append(0.0, center) * factor[0, 0] / scales if intercept else None
    errors = column_noise(scaled, means)
    if found := _well_conditioned(scaled, errors):
        root, directions = found[0] * scales, found[1] / scales[:, None]
        return Coordinates(intercept, moments.weight, center, scales, root, directions, (), ())
    kept, inverse = independent_columns(scaled, errors)
    root = (scaled @ inverse).T @ factor
    root[:, kept] = qr_r(scaled[:, kept]) * scales[kept]
    root[:, kept] *= np.sign((root[:, kept] / scales[kept]).diagonal())[:, None]

    dependent, relations, spreads = [], [], column_norms(factor) / np.sqrt(moments.weight or 1)
    for column in sorted(set(range(len(scales))) - set(kept.tolist())):
        members, combination = _dependency(scaled, kept[kept < column], column, inverse, errors)
        multiples = combination * scales[column] / scales[members]
        root[:, column] = root[:, members] @ multiples
        group, null = [*members.tolist(), column], np.append(-multiples, 1.0)
        offset = float(np.append(0.0, center)[group] @ null) if intercept else 0.0
        relations.append(Relation.of_centred(group, null, spreads[group], offset))
        if means is not None and _has_offset(scaled[:, group], means[group], combination):
            group.insert(0, 0)
        dependent.append(tuple(group))
    directions = inverse / scales[:, None]
    return Coordinates(
        intercept,
        moments.weight,
        center,
        scales,
        root,
        directions,
        tuple(dependent),
        tuple(relations),
    )


def _well_conditioned(scaled: Floats, errors: Floats) -> tuple[Floats, Floats] | None:
    """Return the R factor of columns that are plainly independent, and its inverse."""
    triangle = qr_r(scaled)
    if not np.abs(triangle.diagonal()).min(initial=1) > 1 / _PLAINLY or not len(errors):
        return None
    triangle *= np.sign(triangle.diagonal())[:, None]
    inverse: Floats = np.asarray(np.linalg.inv(triangle), float)
    sizes = np.abs(inverse)
    is_plain = sizes.max() < _PLAINLY and (errors @ sizes).max() < 1 / _PLAINLY
    return (triangle, inverse) if is_plain else None


def nonzero_norms(matrix: Floats) -> Floats:
    """Return the (d,) column lengths of an (n, d) array, with 1 for a column of zeros."""
    norms = column_norms(matrix)
    return np.where(norms > 0, norms, 1.0)


def column_noise(scaled: Floats, means: Floats | None) -> Floats:
    """Return the (d,) errors of some scaled columns, given their means in the same units."""
    noise = _NOISE * nonzero_norms(scaled)
    return noise if means is None else np.maximum(noise, _NOISE_OF_MEAN * np.abs(means))


def independent_columns(scaled: Floats, noise: Floats | float = _NOISE) -> tuple[Index, Floats]:
    """Return the columns that earlier ones do not span, and W with ``scaled @ W`` orthonormal.

    This is Gram-Schmidt, run twice on each column: for a panel of columns at once against the
    earlier panels, and then one by one. W is zero in the rows of the other columns.
    """
    height, width = scaled.shape
    # Each row is a vector of the basis, and then the combination of columns that gives it.
    found = np.zeros((width, height + width))
    kept, errors = list[int](), np.broadcast_to(noise, width)

    def project_out(rows: Floats, first: int) -> None:
        basis = found[first : len(kept), : rows.shape[-1]]
        for _ in range(2):
            rows -= (rows[..., :height] @ basis[:, :height].T) @ basis

    for start in range(0, width, _PANEL):
        stop, first = min(start + _PANEL, width), len(kept)
        panel = np.hstack([scaled[:, start:stop].T, np.eye(stop - start, stop, start)])
        project_out(panel, 0)
        for column, row in enumerate(panel, start):
            before = np.linalg.norm(row[:height])
            project_out(row, first)
            if first and np.linalg.norm(row[:height]) < before / 10:
                project_out(row, 0)
            length = np.linalg.norm(row[:height])
            # A small difference of large columns carries their rounding error, not just its own.
            if length > np.linalg.norm(row[height:] * errors[:stop]):
                found[len(kept), : len(row)] = row / length
                kept.append(column)
    basis, inverse = found[: len(kept), :height], found[: len(kept), height:].T.copy()
    if np.abs(inverse).max(initial=0) > _CANCELS:
        # The error of each combination has grown in every later one. Back substitution has no such
        # growth in the product of the columns with W.
        inverse[kept] = np.linalg.inv(np.triu(basis @ scaled[:, kept]))
    return np.array(kept, dtype=np.intp), inverse


def _dependency(
    scaled: Floats, earlier: Index, column: int, inverse: Floats, errors: Floats
) -> tuple[Index, Floats]:
    """Return the earlier columns that a redundant column needs, and the multiple of each."""
    inverse = inverse[:, : len(earlier)]
    basis, combination = scaled @ inverse, np.zeros(len(earlier))
    # Where the earlier columns are ill conditioned, one round would leave some of each in it.
    for _ in range(_MOST_ROUNDS):
        left = (scaled[:, column] - scaled[:, earlier] @ combination) @ basis
        combination += inverse[earlier] @ left
        if np.linalg.norm(left) <= errors[column] / 10:
            break
    error_if_left_out = np.abs(combination) / np.linalg.norm(inverse[earlier], axis=1)
    noise = np.hypot(errors[column], np.linalg.norm(combination * errors[earlier]))
    members = earlier[error_if_left_out > noise]
    multiples = np.linalg.lstsq(scaled[:, members], scaled[:, column], rcond=None)[0]
    return members, np.asarray(multiples, dtype=float)


def _has_offset(group: Floats, means: Floats, combination: Floats) -> bool:
    """Tell whether a combination that vanishes when centred is a constant other than zero."""
    null = np.append(combination, -1.0)
    # An error in the combination is multiplied by the means, which may be huge.
    misfit = np.linalg.norm(group @ null) + 1e-15 * np.linalg.norm(np.abs(group) @ np.abs(null))
    error = misfit * np.linalg.norm(means[:-1] @ np.linalg.pinv(group[:, :-1]))
    spread = np.abs(null) @ (1e-14 * np.abs(means) + RANK_TOLERANCE * column_norms(group))
    return bool(abs(means @ null) > 4 * error + spread)
