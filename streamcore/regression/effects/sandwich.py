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

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from streamcore.errors import InputError
from streamcore.linalg.rows import Floats, strips
from streamcore.regression.effects.blocks import Block
from streamcore.regression.effects.design import EffectsDesign
from streamcore.regression.effects.normal import NormalEquations, gram_of
from streamcore.regression.effects.problem import Answer, EffectsProblem, sample_rows
from streamcore.regression.inference.covariance import Covariance, root_of
from streamcore.regression.inference.curvature import half_window
from streamcore.regression.inference.sandwich import (
    FEWEST_IN_TAIL,
    Uncertainty,
)
from streamcore.regression.inference.scores import check_clusters, membership, unit_weights
from streamcore.regression.loss import Loss

_PRIOR = 10.0
# A coefficient that rests on one row fits it, whatever its error.
_FEWEST = 1.9


class EffectsSandwich:
    """The errors of some fits of one target. `clusters` counts their codes, or is 0."""

    def __init__(self, design: EffectsDesign, clusters: int, are_frequencies: bool) -> None:
        self._design, self._clusters = design, clusters
        self._seen = _Observations(design, are_frequencies)
        alone = sum(design.blocks.sweep(lambda block: self._seen.alone(block).sum()))
        self._rows, self._rank = self._seen.count - alone, design.rank - alone
        if self._rows <= self._rank:
            raise InputError("Standard errors need more rows than effects and coefficients.")
        self._fits: list[_Influence] = []

    def add(self, problem: EffectsProblem, answer: Answer) -> None:
        """Keep a fit's scores, which the next solve would overwrite, and their influence."""
        design, loss, number = self._design, problem.loss, len(self._fits)
        curvature = _Curvature(problem, answer.z, self._seen)
        inverse = projection = _inverse_columns(design, curvature.sharp)
        wanted = design.blocks.levels + design.wanted
        if loss.p < 2:
            projection = _inverse_columns(design, curvature.steady)
            projection = inverse[:, wanted] @ np.linalg.solve(projection[:, wanted], projection)
        units = np.zeros((len(wanted), design.blocks.size))
        units[np.arange(len(wanted)), wanted] = problem.scale
        to_beta = design.original(units)[:, design.blocks.levels + design.kept].T

        def keep(block: Block) -> None:
            if loss.p == 1:
                scores = answer.duals(block).copy()
            else:
                scores = block.rows.weights * loss.derivative(problem.residuals(block, answer.z))
            design.blocks.put(f"scores {number}", block, [scores])

        list(design.blocks.sweep(keep))
        tied = max(curvature.tied - design.rank / design.blocks.count, 0.0)
        self._fits.append(_Influence(number, loss, to_beta @ projection, tied))

    def results(self, is_joint: bool) -> list[Uncertainty]:
        """Return the errors of the original columns of R in each fit, linked if `is_joint`."""
        found = []
        for fits in [self._fits] if is_joint else [[fit] for fit in self._fits]:
            if self._clusters:
                scatter, count = self._by_cluster(fits)
                free = self._rows - self._rank + _nested_effects(self._seen, self._clusters)
                scatter *= count / (count - 1) * (self._rows - 1) / free
            else:
                scatter, count = self._by_row(fits) * self._rows / (self._rows - self._rank), 0
            roots = np.split(root_of(scatter), len(fits))
            found += [
                self._result(*pair, count, is_joint) for pair in zip(fits, roots, strict=True)
            ]
        return found

    def _result(
        self, fit: "_Influence", root: Floats, clusters: int, is_joint: bool
    ) -> Uncertainty:
        design, loss, sizes = self._design, fit.loss, self._seen.effective_rows
        supported, degrees = sizes > _FEWEST, sizes - 1
        if loss.p < 2:
            supported &= sizes * min(loss.above, loss.below) >= FEWEST_IN_TAIL * (
                loss.above + loss.below
            )
            degrees = sizes * half_window(loss, sizes)
        columns = np.arange(len(design.change) + sum(design.blocks.sizes))
        roots, every = np.zeros((len(columns), root.shape[1])), np.ones(len(columns))
        roots[design.kept] = root
        every[design.kept] = np.clip(
            degrees, 1, clusters - 1 if clusters else self._rows - self._rank
        )
        known, few = (np.isin(columns, design.kept[marks]) for marks in (supported, ~supported))
        covariance = Covariance(roots, every, "shared" if is_joint else "none")
        return Uncertainty(covariance, known, few, fit.tied, clusters or None)

    def _scores(self, fit: "_Influence", block: Block) -> Floats:
        return self._design.blocks.get(f"scores {fit.number}", block)[0]

    def _by_row(self, fits: Sequence["_Influence"]) -> Floats:
        """Return the scatter of the rows' influences, by a Gram matrix for each pair of fits."""

        def product(first: _Influence, second: _Influence) -> Floats:
            def theta(block: Block) -> Floats:
                return (
                    self._scores(first, block)
                    * self._scores(second, block)
                    * self._seen.single(block)
                )

            return gram_of(self._design.blocks, theta).times(first.matrix) @ second.matrix.T

        lower = [
            [product(first, second) for second in fits[: j + 1]] for j, first in enumerate(fits)
        ]
        places = range(len(fits))
        return np.block(
            [[lower[j][k] if k <= j else lower[k][j].T for k in places] for j in places]
        )

    def _by_cluster(self, fits: Sequence["_Influence"]) -> tuple[Floats, int]:
        """Return the scatter of the clusters' influences, and how many clusters count."""
        transposed = [fit.matrix.T.copy() for fit in fits]

        def add_up(run: slice, block: Block) -> tuple[np.ndarray, Floats, np.ndarray]:
            groups, positions = np.unique(block.rows.groups[0], return_inverse=True)
            own, rows = slice(*np.searchsorted(groups, [run.start, run.stop])), block.tocsr()
            sums = [
                membership(positions, len(groups), self._scores(fit, block))[own] @ rows @ matrix
                for fit, matrix in zip(fits, transposed, strict=True)
            ]
            return groups[own], np.hstack(sums), block.rows.groups[0][~self._seen.alone(block)]

        width, seen = sum(len(fit.matrix) for fit in fits), np.zeros(self._clusters, bool)
        scatter = np.zeros((width, width))
        for run in strips(self._clusters, width, 8_000_000, 1):
            totals = np.zeros((run.stop - run.start, width))
            for groups, sums, used in self._design.blocks.sweep(partial(add_up, run)):
                totals[groups - run.start] += sums
                seen[used] = True
            scatter += totals.T @ totals
        return scatter, check_clusters(int(seen.sum()))


@dataclass(frozen=True, eq=False)
class _Influence:
    """The (features, size) `matrix` from a fit's sum of scores to its coefficients."""

    number: int
    loss: Loss
    matrix: Floats
    tied: float


class _Observations:
    """The rows or, under frequency weights, the observations that they stand for.

    `count` is their number, and `counts` the (size,) number in each level.
    """

    def __init__(self, design: EffectsDesign, are_frequencies: bool) -> None:
        self.design, self.are_frequencies, blocks = design, are_frequencies, design.blocks
        self.count, self.counts = blocks.count, design.counts
        if are_frequencies:
            self.counts = blocks.rmatvec(lambda block: block.rows.weights)
            self.count = round(self.counts[: blocks.levels].sum())

    def single(self, block: Block) -> Floats:
        """Return the share of each row's weight that one observation has."""
        return unit_weights(block.rows.weights, self.are_frequencies) / block.rows.weights

    def alone(self, block: Block) -> np.ndarray:
        """Mark the observations that are the only one of a level."""
        each = zip(self.design.factors, (block.codes, *block.rows.codes), strict=False)
        is_alone = np.any([factor.counts[codes] == 1 for factor, codes in each], axis=0)
        return is_alone & (self.single(block) == 1)

    @cached_property
    def effective_rows(self) -> Floats:
        """How many each feature rests on: Kish's count for a number, or its level's."""

        def powers(block: Block) -> Floats:
            squares = block.rows.numbers**2 * block.rows.weights
            return np.einsum("ij,ij->i", squares * self.single(block), squares)

        blocks, dummies = self.design.blocks, self.design.wanted[self.design.blocks.numbers :]
        fourth = np.sum(list(blocks.sweep(powers)), axis=0)
        return np.append(1 / fourth, self.counts[blocks.levels + dummies])


class _Curvature:
    """Each row's weight in H. `tied` is the share of the rows that the fit passes through."""

    def __init__(self, problem: EffectsProblem, z: Floats, seen: _Observations) -> None:
        self._problem, self._z, self._seen, design = problem, z, seen, problem.design
        sizes = np.abs(sample_rows(design, lambda block: problem.residuals(block, z)))
        if seen.are_frequencies:
            edges = np.cumsum(sample_rows(design, lambda block: block.rows.weights))
            sizes = sizes[
                np.searchsorted(edges, np.arange(0.5, edges[-1], max(edges[-1] / 1e6, 1)))
            ]
        sizes.sort()
        self._sizes = sizes[sizes > 1e-8 * problem.spread]
        self.tied = 1 - len(self._sizes) / len(sizes)
        self._leverages = np.zeros(design.blocks.size - design.blocks.levels)
        dummies = design.wanted[design.blocks.numbers :]
        self._leverages[dummies] = 1 / seen.counts[design.blocks.levels + dummies]

    def sharp(self, block: Block, prior: float = 1e-9) -> Floats:
        """Return the (n,) curvatures, with a `prior` of so many rows in each level's window."""
        problem, loss, rows = self._problem, self._problem.loss, block.rows
        residuals, sizes = problem.residuals(block, self._z), self._sizes
        if loss.p >= 2:
            return rows.weights * loss.curvature(residuals, 1e-6 ** (1 / loss.p) * problem.spread)
        leverages = rows.weights * self._seen.single(block) * block.rest.number_forms()
        leverages += block.rest.matvec(self._leverages)
        shares = 2 * half_window(loss, 1 / (leverages + 1 / self._seen.count))
        widths = sizes[(shares * len(sizes)).astype(np.intp)] if len(sizes) else 0 * shares + 1e-8
        counts = np.repeat(self._seen.counts[block.span], block.counts)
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


def _nested_effects(seen: _Observations, clusters: int) -> int:
    """Count the effects, but for one constant, of factors whose levels each lie in one cluster."""
    design, factors = seen.design, seen.design.factors
    lowest = [np.full(len(factor.counts), clusters) for factor in factors]
    highest = [np.zeros(len(factor.counts), np.intp) for factor in factors]
    for block in design.blocks.sweep(lambda block: block):
        shared, groups = ~seen.alone(block), block.rows.groups[0].astype(np.intp)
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
