"""Find what the factors leave of each feature, and make the numbers orthonormal.

The factors come first, then the dummies of the text features, and then the numbers. A feature is
redundant if those before it span it. Each other number is replaced by its residual on all that
is before it, scaled to length 1. That is only a change of unknowns, and it keeps the normal
equations of every later step well conditioned.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from streamcore.linalg.dummies import independent_in_order
from streamcore.linalg.model_matrix import DenseMatrix
from streamcore.linalg.moments import Moments, merge, moments
from streamcore.linalg.orthonormal import RANK_TOLERANCE, column_norms, column_scales
from streamcore.linalg.rows import Floats, Index, strips
from streamcore.regression.coordinates import column_noise, independent_columns
from streamcore.regression.effects.blocks import Block, Blocks
from streamcore.regression.effects.connection import Factor, describe_factors
from streamcore.regression.effects.normal import Gram, NormalEquations, gram_of
from streamcore.regression.effects.null_vectors import NullVector, of_columns, of_components
from streamcore.regression.relations import OF_SPREAD

# As a share of its rows, what is left of a dummy under this is the error of solving.
_NULL_PIVOT = 1e-9
# A multiple of a column under this, relative to the lengths of both, is no part of a dependency.
_NEGLIGIBLE = 1e-6
# Single precision, or six written digits, can leave this share of a number that is redundant.
_FAINT = 1e-5


@dataclass(frozen=True, eq=False)
class EffectsDesign:
    """The rows in their new unknowns z, and the way back to effects and coefficients.

    Features are numbered by the original columns of R: the numbers, and then the levels.

    Attributes
    ----------
    factors
        The absorbed factors, the first one first.
    rank
        The number of independent effects and coefficients. It can be too high if there are three
        or more factors, and their equations are solved by conjugate gradients.
    kept
        The features that are not redundant.
    faint
        The numbers among them of which so little is left that it may be their rounding.
    free, wanted
        The new columns of R that solvers may change, and those of them that are features.
    references
        The original columns of each text feature whose reference level is free too. Held at 0, a
        light one would have an equation only as a small difference of large ones.
    change, fits
        (k, rank): the map from the new numbers' unknowns to the slopes; and (k, original size):
        each number's fit on the dummies.
    dependent
        For each redundant feature, the features that span it with the factors, and then itself.
    counts
        (size,): the rows of each level.
    weighted
        The normal equations of least squares.
    cancellation
        As in a `Solution`.
    null_vectors
        Vectors in the first factor and the original columns of R that change no fitted value.
    """

    blocks: Blocks
    factors: Sequence[Factor]
    rank: int
    kept: Index
    faint: Index
    free: Index
    wanted: Index
    references: Sequence[slice]
    change: Floats
    fits: Floats
    dependent: Sequence[tuple[int, ...]]
    counts: Floats
    weighted: NormalEquations
    cancellation: float
    null_vectors: Sequence[NullVector]

    @cached_property
    def unknowns(self) -> Index:
        """The columns of X whose unknowns may differ from 0."""
        return np.append(np.arange(self.blocks.levels), self.blocks.levels + self.free)

    @property
    def entry_sizes(self) -> Floats:
        """The typical size of an entry in each of those columns."""
        sizes, first = np.ones(len(self.unknowns)), self.blocks.levels
        sizes[first : first + self.blocks.numbers] = self.weighted.gram.diagonal.sum() ** -0.5
        return sizes

    def original(self, z: Floats) -> Floats:
        """Map (size,) unknowns, or (j, size), to the first factor and the original columns of R."""
        first, numbers, rest = np.split(z, np.cumsum([self.blocks.levels, self.blocks.numbers]), -1)
        slopes = numbers @ self.change.T
        found = np.concatenate([first, slopes, rest], axis=-1) - slopes @ self.fits
        first, rest = np.split(found, [self.blocks.levels], -1)
        for span in self.references:
            first += (reference := rest[..., span][..., -1:].copy())
            rest[..., span] -= reference
        return found

    @property
    def identified(self) -> Index:
        """The `free` columns but for the reference levels."""
        fewer = len(self.change) - self.blocks.numbers
        return np.setdiff1d(self.free, [span.stop - 1 - fewer for span in self.references])


def design_of(blocks: Blocks, absorbed: int, dummies: Index) -> EffectsDesign:
    """Prepare blocks whose first `absorbed` factors are absorbed, the first one included.

    `dummies` are the columns of R that have coefficients. Each text feature's last level is its
    reference, which has none.
    """
    k = blocks.numbers
    gram = gram_of(blocks, lambda block: np.ones(len(block.rows.weights)))
    factors, counts = describe_factors(gram, absorbed), (gram.diagonal, gram.rest.diagonal()[k:])
    levels = np.arange(k, k + sum(blocks.sizes[: absorbed - 1]))
    effects = sum(factor.rank for factor in factors)
    of_pairs, is_iterative = effects, NormalEquations(gram, levels).is_iterative
    if absorbed > 2 and not is_iterative:
        independent = independent_in_order(gram.schur(levels), counts[1][levels - k], _NULL_PIVOT)
        effects = blocks.levels + len(independent)
    kept_dummies, pivots, dependent = _independent_dummies(gram, levels, dummies)
    free = np.append(levels, kept_dummies)
    # Three factors can have null vectors that no pair of them has.
    may_have_more = absorbed > 2 and (is_iterative or effects < of_pairs)
    null_vectors = [
        *of_components(factors, gram),
        *of_columns(blocks, NormalEquations(gram, levels), levels if may_have_more else levels[:0]),
        *of_columns(blocks, NormalEquations(gram, free), np.setdiff1d(dummies, kept_dummies)),
    ]
    if any(blocks.sweep(lambda block: (block.rows.weights != 1).any())):
        gram = gram_of(blocks, _weights)

    before = _moments_of_numbers(blocks)
    scales, noise, fits = _take_out_dummies(blocks, before, NormalEquations(gram, free))
    scaled = _moments_of_numbers(blocks).factor / scales
    kept, inverse = independent_columns(scaled, noise)
    change = inverse / scales[:, None]
    shares = fits[:, blocks.levels + kept_dummies] * np.sqrt(pivots) / scales[:, None]
    for column in np.setdiff1d(np.arange(k), kept).tolist():
        earlier = kept[kept < column]
        multiples = np.linalg.lstsq(scaled[:, earlier], scaled[:, column])[0]
        of_dummies = shares[column] - multiples @ shares[earlier]
        members = np.append(kept_dummies, earlier)
        needed = np.abs(np.append(of_dummies, multiples)) > _NEGLIGIBLE
        dependent.append((*members[needed].tolist(), column))
        slopes = np.zeros(k)
        slopes[earlier], slopes[column] = -multiples * scales[column] / scales[earlier], 1
        values = -slopes @ fits
        values[blocks.levels : blocks.levels + k] = slopes
        spread = np.abs(slopes) @ column_norms(before.factor) / np.sqrt(before.weight)
        null_vectors.append(NullVector(values, OF_SPREAD * float(spread)))
    blocks.set_numbers(lambda block: change.T @ block.rows.numbers)

    numbers, fewer = np.arange(len(kept)), k - len(kept)
    references = [
        span
        for span in gram.spans[absorbed - 1 :]
        if counts[1][span.stop - 1 - k] and np.isin(range(span.start, span.stop - 1), free).all()
    ]
    free = np.union1d(free, np.array([span.stop - 1 for span in references], np.intp))
    free = np.append(numbers, free - fewer)
    return EffectsDesign(
        blocks,
        factors,
        min(effects + len(kept) + len(kept_dummies), blocks.count),
        np.append(kept, kept_dummies),
        kept[np.abs(inverse[kept, numbers]) * _FAINT > 1],
        free,
        np.append(numbers, kept_dummies - fewer),
        references,
        change,
        fits,
        dependent,
        np.concatenate([counts[0], np.zeros(len(kept)), counts[1]]),
        NormalEquations(gram.with_numbers(len(kept)), free),
        float(np.abs(inverse).sum(axis=0).max(initial=1)),
        null_vectors,
    )


def _independent_dummies(
    counts: Gram, levels: Index, dummies: Index
) -> tuple[Index, Floats, list[tuple[int, ...]]]:
    """Return the dummies to keep, what the factors leave of each, and the dependencies."""
    left = counts.schur(dummies)
    equations, width = NormalEquations(counts, levels), counts.levels.shape[1]
    longest = max(width, len(counts.diagonal))
    for some in strips(len(dummies), longest, 4_000_000, 1) if len(levels) else ():
        units = np.zeros((len(dummies[some]), width))
        units[np.arange(len(units)), dummies[some]] = 1
        multiples = np.zeros(units.shape)
        multiples[:, levels] = equations.solve_schur(counts.schur_times(units)[:, levels], 1e-12)
        left[some] -= counts.schur_times(multiples)[:, dummies]
    sizes = counts.rest.diagonal()[dummies]
    kept = independent_in_order(left, sizes, _NULL_PIVOT)
    redundant = np.setdiff1d(np.arange(len(dummies)), kept)
    parts = np.linalg.solve(left[np.ix_(kept, kept)], left[np.ix_(kept, redundant)]).T
    dependent = [
        (*dummies[kept[np.abs(multiples) > _NEGLIGIBLE]].tolist(), int(dummies[column]))
        for column, multiples in zip(redundant, parts, strict=True)
    ]
    return dummies[kept], left.diagonal()[kept], dependent


def _take_out_dummies(
    blocks: Blocks, before: Moments, equations: NormalEquations
) -> tuple[Floats, Floats, Floats]:
    """Replace the numbers by their residuals. Return their old scales and noise, and fits."""
    k = blocks.numbers
    fits = np.zeros((k, blocks.size))
    if k:
        fits[:, : blocks.levels] = before.mean[:, None]
        blocks.set_numbers(lambda block: block.rows.numbers - before.mean[:, None])
        for _ in range(3 if equations.is_iterative else 2):
            step = equations.solve(blocks.rmatvec(lambda b: b.rows.numbers * _weights(b), k), 1e-7)
            blocks.set_numbers(partial(_residuals, step))
            fits += step
    scales = column_scales(before)
    noise = column_noise(before.factor / scales, before.mean * np.sqrt(before.weight) / scales)
    # Conjugate gradients leave more of a column that the factors span.
    return scales, np.maximum(noise, RANK_TOLERANCE * equations.is_iterative), fits


def _moments_of_numbers(blocks: Blocks) -> Moments:
    def measure(block: Block) -> Moments:
        return moments(DenseMatrix.of_columns(block.rows.numbers), block.rows.weights)

    total = None
    for part in blocks.sweep(measure):
        total = merge([total, part]) if total else part
    assert total
    return total


def _residuals(fits: Floats, block: Block) -> Floats:
    return block.rows.numbers - block.matvec(fits)


def _weights(block: Block) -> Floats:
    return block.rows.weights
