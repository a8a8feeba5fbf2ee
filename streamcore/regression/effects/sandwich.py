"""Standard errors of the coefficients beside absorbed effects, from the sandwich ``H^-1 J H^-1``.

By Frisch, Waugh and Lovell, H and J are those of the features less their fit on the factors,
weighted by the loss's curvature (for a quantile, Kato, Galvao and Montes-Rojas, 2012). Under
p = 2 that curvature is the rise of psi across a window, which is wider for rows of high leverage.

A level may have only a row or two in the window. H is then still right on average, because the
row that the fit passes through makes up for the mean that is taken out. But such a mean would add
noise to J. So for J it is drawn towards the level's plain mean, as if that had `_PRIOR` rows.

The corrections for degrees of freedom are those of fixest: levels with one row are left out, and
effects that are nested in the clusters are not counted.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from streamcore.errors import InputError
from streamcore.linalg.rows import Floats, strips
from streamcore.regression.effects.blocks import Block
from streamcore.regression.effects.design import EffectsDesign
from streamcore.regression.effects.normal import NormalEquations, gram_of
from streamcore.regression.effects.problem import Answer, EffectsProblem, sample_rows
from streamcore.regression.inference.curvature import half_window
from streamcore.regression.inference.sandwich import (
    FEWEST_IN_TAIL,
    Uncertainty,
    check_clusters,
)
from streamcore.regression.inference.scores import membership

_PRIOR = 10.0
# A coefficient that rests on one row fits it, whatever its error.
_FEWEST = 1.9


def uncertainty(problem: EffectsProblem, answer: Answer, clusters: int) -> Uncertainty:
    """Return the errors of the original columns of R. `clusters` counts their codes, or is 0."""
    design, loss = problem.design, problem.loss
    rows = design.blocks.count - sum(design.blocks.sweep(lambda b: _alone(design, b).sum()))
    rank = design.rank - (design.blocks.count - rows)
    if rows <= rank:
        raise InputError("Standard errors need more rows than effects and coefficients.")
    curvature = _Curvature(problem, answer.z)
    inverse = projection = _inverse_columns(design, curvature.sharp)
    wanted = design.blocks.levels + design.wanted
    if loss.p < 2:
        projection = _inverse_columns(design, curvature.steady)
        projection = inverse[:, wanted] @ np.linalg.solve(projection[:, wanted], projection)
    units = np.zeros((len(wanted), design.blocks.size))
    units[np.arange(len(wanted)), wanted] = 1
    to_beta = design.original(units)[:, design.blocks.levels + design.kept].T
    influence = to_beta @ projection
    del units, inverse, projection

    def scores(block: Block) -> Floats:
        if loss.p == 1:
            return answer.duals(block)
        return block.rows.weights * loss.derivative(problem.residuals(block, answer.z))

    if clusters:
        variances, count = _clustered(design, scores, influence, clusters)
        free = rows - rank + _nested_effects(design, clusters)
        variances *= count / (count - 1) * (rows - 1) / free
    else:
        scatter = gram_of(design.blocks, lambda block: scores(block) ** 2)
        variances, count = np.einsum("ij,ij->i", scatter.times(influence), influence), 0
        variances *= rows / (rows - rank)

    sizes, most = _effective_rows(design), count - 1 if count else rows - rank
    supported, degrees = sizes > _FEWEST, np.minimum(sizes - 1, most) if count else sizes - 1
    if loss.p < 2:
        supported &= sizes * min(loss.above, loss.below) >= FEWEST_IN_TAIL * (
            loss.above + loss.below
        )
        degrees = sizes * half_window(loss, sizes)
    found = np.full((2, len(design.change) + sum(design.blocks.sizes)), np.nan)
    found[0, design.kept] = np.where(supported, problem.scale * np.sqrt(np.abs(variances)), np.nan)
    found[1, design.kept] = np.clip(degrees, 1, most)
    unsupported = np.isin(np.arange(found.shape[1]), design.kept[~supported])
    tied = max(curvature.tied - design.rank / design.blocks.count, 0.0)
    return Uncertainty(found[0], found[1], count or None, tied, unsupported)


class _Curvature:
    """Each row's weight in H. `tied` is the share of the rows that the fit passes through."""

    def __init__(self, problem: EffectsProblem, z: Floats) -> None:
        self._problem, self._z, design = problem, z, problem.design
        sizes = np.sort(np.abs(sample_rows(design, lambda block: problem.residuals(block, z))))
        self._sizes = sizes[sizes > 1e-8 * problem.spread]
        self.tied = 1 - len(self._sizes) / len(sizes)
        self._leverages = np.zeros(design.blocks.size - design.blocks.levels)
        dummies = design.wanted[design.blocks.numbers :]
        self._leverages[dummies] = 1 / design.counts[design.blocks.levels + dummies]

    def sharp(self, block: Block, prior: float = 1e-9) -> Floats:
        """Return the (n,) curvatures, with a `prior` of so many rows in each level's window."""
        problem, loss, rows = self._problem, self._problem.loss, block.rows
        residuals, sizes = problem.residuals(block, self._z), self._sizes
        if loss.p >= 2:
            return rows.weights * loss.curvature(residuals, 1e-6 ** (1 / loss.p) * problem.spread)
        leverages = rows.weights * block.rest.number_forms() + block.rest.matvec(self._leverages)
        shares = 2 * half_window(loss, 1 / (leverages + 1 / problem.design.blocks.count))
        widths = sizes[(shares * len(sizes)).astype(np.intp)] if len(sizes) else 0 * shares + 1e-8
        counts = np.repeat(problem.design.counts[block.span], block.counts)
        rise = loss.derivative(residuals + widths) - loss.derivative(residuals - widths)
        rise += (loss.derivative(widths) - loss.derivative(-widths)) * prior / counts
        return rows.weights * rise / (2 * widths)

    def steady(self, block: Block) -> Floats:
        """Return the (n,) weights of the means that are taken out for J."""
        return self.sharp(block, _PRIOR)


def _inverse_columns(design: EffectsDesign, theta: Callable[[Block], Floats]) -> Floats:
    """Return the (features, size) columns of the inverse Gram matrix under some weights."""
    units = np.zeros((len(design.wanted), design.blocks.size))
    units[np.arange(len(units)), design.blocks.levels + design.wanted] = 1
    return NormalEquations(gram_of(design.blocks, theta), design.identified).solve(units, 1e-8)


def _clustered(
    design: EffectsDesign, scores: Callable[[Block], Floats], influence: Floats, clusters: int
) -> tuple[Floats, int]:
    """Return the sums of squares of the clusters' influences, and how many clusters count."""

    def add_up(some: Floats, block: Block) -> tuple[np.ndarray, Floats, np.ndarray]:
        groups, positions = np.unique(block.rows.groups[0], return_inverse=True)
        sums = membership(positions, len(groups), scores(block)) @ block.tocsr() @ some
        return groups, sums, block.rows.groups[0][~_alone(design, block)]

    squares, seen = np.zeros(len(influence)), np.zeros(clusters, bool)
    for run in strips(max(len(influence), 1), clusters, 8_000_000, 1):
        totals = np.zeros((clusters, len(influence[run])))
        for groups, sums, used in design.blocks.sweep(partial(add_up, influence[run].T.copy())):
            totals[groups] += sums
            seen[used] = True
        squares[run] = np.einsum("ij,ij->j", totals, totals)
    return squares, check_clusters(int(seen.sum()))


def _nested_effects(design: EffectsDesign, clusters: int) -> int:
    """Count the effects, but for one constant, of factors whose levels each lie in one cluster."""
    factors = design.factors
    lowest = [np.full(len(factor.counts), clusters) for factor in factors]
    highest = [np.zeros(len(factor.counts), np.intp) for factor in factors]
    for block in design.blocks.sweep(lambda block: block):
        shared, groups = ~_alone(design, block), block.rows.groups[0].astype(np.intp)
        for low, high, codes in zip(
            lowest, highest, (block.codes, *block.rows.codes), strict=False
        ):
            np.minimum.at(low, codes[shared], groups[shared])
            np.maximum.at(high, codes[shared], groups[shared])
    nested = [
        int(np.count_nonzero(low == high)) - max(factor.pieces, 1)
        for factor, low, high in zip(factors, lowest, highest, strict=True)
        if (low >= high).all()
    ]
    return max(sum(nested), 0)


def _alone(design: EffectsDesign, block: Block) -> np.ndarray:
    """Mark the rows that are the only one of a level."""
    each = zip(design.factors, (block.codes, *block.rows.codes), strict=False)
    return np.any([factor.counts[codes] == 1 for factor, codes in each], axis=0)


def _effective_rows(design: EffectsDesign) -> Floats:
    """Return the rows that each feature rests on: Kish's count for a number, or its level's."""

    def powers(block: Block) -> Floats:
        squares = block.rows.numbers**2 * block.rows.weights
        return np.einsum("ij,ij->i", squares, squares)

    dummies = design.wanted[design.blocks.numbers :]
    fourth = np.sum(list(design.blocks.sweep(powers)), axis=0)
    return np.append(1 / fourth, design.counts[design.blocks.levels + dummies])
