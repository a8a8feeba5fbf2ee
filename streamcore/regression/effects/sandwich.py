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
from scipy import sparse
from scipy.special import entr

from streamcore.errors import InputError
from streamcore.linalg.basis import inverse_root
from streamcore.linalg.rows import Floats, strips
from streamcore.regression.effects.blocks import Block
from streamcore.regression.effects.design import EffectsDesign
from streamcore.regression.effects.normal import NormalEquations, gram_of
from streamcore.regression.effects.problem import Answer, EffectsProblem, sample_rows
from streamcore.regression.inference.clusters import (
    Clusters,
    cluster_sums,
    membership,
    sums_width,
    unit_rows,
)
from streamcore.regression.inference.covariance import Covariance, root_of
from streamcore.regression.inference.curvature import half_window
from streamcore.regression.inference.sandwich import (
    FEWEST_IN_TAIL,
    Uncertainty,
)
from streamcore.regression.inference.scores import unit_weights
from streamcore.regression.inference.trust import (
    SMOOTH,
    UNTIED,
    Cause,
    common_values,
    has_bias_from_skew,
    has_few_events,
    has_large_bias,
    has_large_steps,
    has_small_levels,
    has_value,
    tied_near_fit,
)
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
        tied = np.zeros(len(to_beta))
        if loss.p < SMOOTH:
            tied += _tied_near_fit(problem, answer.z, self._seen.count)
            if has_large_steps(curvature.tied, self._seen.effective_rows, loss).any():
                tied = np.maximum(tied, _tied_on_fit(problem, answer.z, to_beta))
        matrix = to_beta @ projection
        lacks_events = _lacks_events(problem, matrix, self._seen)
        is_biased = _is_biased(problem, answer.z, matrix, self._seen)
        self._fits.append(_Influence(number, loss, matrix, tied, lacks_events, is_biased))

    def results(self, is_joint: bool) -> list[Uncertainty]:
        """Return the errors of the design's `kept` features in each fit, linked if `is_joint`."""
        found = []
        for fits in [self._fits] if is_joint else [[fit] for fit in self._fits]:
            if self._clusters:
                scatter, clusters = self._by_cluster(fits)
                free = self._rows - self._rank + _nested_effects(self._seen, self._clusters)
                clusters = clusters.with_freedom(free)
                scatter *= clusters.correction
            else:
                scatter, clusters = (
                    self._by_row(fits) * self._rows / (self._rows - self._rank),
                    None,
                )
            for fit, root in zip(fits, np.split(root_of(scatter), len(fits)), strict=True):
                own = self._result(fit, root, is_joint)
                found.append(own.clustered(clusters) if clusters else own)
        return found

    def _result(self, fit: "_Influence", root: Floats, is_joint: bool) -> Uncertainty:
        loss, sizes = fit.loss, self._seen.effective_rows
        withheld, degrees = {Cause.FEW_ROWS: (sizes <= _FEWEST) | fit.lacks_events}, sizes - 1
        if loss.p < 2:
            tail = min(loss.above, loss.below) / (loss.above + loss.below)
            withheld[Cause.FEW_ROWS] |= sizes * tail < FEWEST_IN_TAIL
            degrees = sizes * half_window(loss, sizes)
        if loss.p < SMOOTH:
            withheld[Cause.TIES] = has_large_steps(fit.tied, sizes, loss)
        withheld[Cause.SMALL_LEVELS] = fit.is_biased
        degrees = np.clip(degrees, 1, np.inf if self._clusters else self._rows - self._rank)
        covariance = Covariance(root, degrees, "shared" if is_joint else "none")
        return Uncertainty(covariance, np.ones(len(sizes), bool), withheld)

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

    def _by_cluster(self, fits: Sequence["_Influence"]) -> tuple[Floats, Clusters]:
        """Return the scatter of the clusters' influences, and the clusters that count."""
        transposed, directions = [fit.matrix.T.copy() for fit in fits], unit_rows(fits[0].matrix)
        total_weight = self._design.weighted.gram.diagonal.sum()
        gram, levels = self._design.weighted.gram, self._design.blocks.levels
        whitening = inverse_root(gram.times(directions) @ directions.T / total_weight).T

        def add_up(run: slice, block: Block) -> tuple[np.ndarray, Floats]:
            groups, positions = np.unique(block.rows.groups[0], return_inverse=True)
            own, rows = slice(*np.searchsorted(groups, [run.start, run.stop])), block.tocsr()

            def members(values: Floats) -> sparse.csr_array:
                return membership(positions, len(groups), values)[own]

            sums = [
                members(self._scores(fit, block)) @ rows @ matrix
                for fit, matrix in zip(fits, transposed, strict=True)
            ]
            weights, counts = block.rows.weights, 1 / self._seen.single(block)
            psi, shares = self._scores(fits[0], block) / weights, weights / total_weight
            counts[self._seen.alone(block)] = 0
            sums.append(cluster_sums(block, directions, members, shares, counts, psi))
            # A block has all the rows of its levels of the first factor.
            absorbed = (members(shares) @ rows[:, :levels]) ** 2 @ (total_weight / gram.diagonal)
            return groups[own], np.column_stack([*sums, absorbed])

        width, more = sum(len(fit.matrix) for fit in fits), sums_width(len(directions)) + 1
        scatter, clusters = np.zeros((width, width)), Clusters()
        for run in strips(self._clusters, width + more, 8_000_000, 1):
            totals = np.zeros((run.stop - run.start, width + more))
            for groups, sums in self._design.blocks.sweep(partial(add_up, run)):
                totals[groups - run.start] += sums
            scatter += totals[:, :width].T @ totals[:, :width]
            clusters = clusters.adding(totals[:, width:-1], whitening, totals[:, -1])
        return scatter, clusters.checked()


@dataclass(frozen=True, eq=False)
class _Influence:
    """The (features, size) `matrix` from a fit's sum of scores to its coefficients.

    `tied` is the share of each coefficient's information that lies in tied rows. `lacks_events`
    marks the coefficients whose rows nearly all have one value of the target, and `is_biased`
    those that small levels bias.
    """

    number: int
    loss: Loss
    matrix: Floats
    tied: Floats
    lacks_events: np.ndarray
    is_biased: np.ndarray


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

    @property
    def by_factor(self) -> list[Floats]:
        """The `counts` of each absorbed factor."""
        blocks = self.design.blocks
        first, rest = np.split(self.counts, [blocks.levels])
        others = np.split(rest[blocks.numbers :], np.cumsum(blocks.sizes, dtype=np.intp))
        return [first, *others][: len(self.design.factors)]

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
    """Each row's weight in H. `tied` is the share of rows on the fit, beyond what any fit has."""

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
        self.tied = max(1 - len(self._sizes) / len(sizes) - design.rank / seen.count, 0.0)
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


def _tied_near_fit(problem: EffectsProblem, z: Floats, count: int) -> float:
    """Apply `tied_near_fit` to a sample of the rows, of which there are `count` in all."""

    def columns(block: Block) -> Floats:
        residuals = problem.residuals(block, z)
        return np.array([residuals, residuals + block.matvec(z), block.rows.weights])

    residuals, targets, weights = sample_rows(problem.design, columns)
    return tied_near_fit(residuals, targets, weights, count, problem.loss)


def _is_biased(
    problem: EffectsProblem, z: Floats, matrix: Floats, seen: _Observations
) -> np.ndarray:
    """Mark the coefficients whose bias from small levels can outweigh their errors."""
    blocks, loss, directions = problem.design.blocks, problem.loss, unit_rows(matrix)
    small = [counts for counts in seen.by_factor if has_small_levels(counts, loss)]
    if not small or any(has_large_bias(counts, loss) for counts in small):
        return np.full(len(matrix), bool(small))

    def scores(block: Block) -> Floats:
        residuals = np.clip(problem.residuals(block, z), -problem.outlier, problem.outlier)
        return block.rows.weights * residuals / problem.spread

    # This is the score test of least squares, at the fit.
    scatter = gram_of(blocks, lambda block: scores(block) ** 2 * seen.single(block))
    errors = np.sqrt(np.abs(np.vecdot(scatter.times(directions), directions)))
    distances = np.abs(directions @ blocks.rmatvec(scores)) / (errors + 1e-300)
    return np.any([has_bias_from_skew(distances, counts) for counts in small], axis=0)


def _lacks_events(problem: EffectsProblem, matrix: Floats, seen: _Observations) -> np.ndarray:
    """Apply `has_few_events` to a fit whose (features, size) influence is `matrix`."""
    design, directions, marks = problem.design, unit_rows(matrix), np.zeros(len(matrix), bool)
    sample = sample_rows(design, lambda one: np.array([problem.values(one), 1 / seen.single(one)]))
    if problem.loss.p < SMOOTH or not len(values := common_values(*sample)):
        return marks

    def variances(value: float | None) -> Floats:
        def theta(block: Block) -> Floats:
            squares = block.rows.weights**2 * seen.single(block)
            return squares if value is None else squares * has_value(problem.values(block), value)

        return np.vecdot(gram_of(design.blocks, theta).times(directions), directions)

    def entropy(j: int, block: Block) -> float:
        single = seen.single(block)
        shares = (block.matvec(directions[j]) * block.rows.weights * single) ** 2 / totals[j]
        return float(entr(shares) @ (1 / single))

    totals = variances(None) + 1e-300
    same = np.column_stack([variances(value) / totals for value in values])
    # Kish's count is at hand but lower, so only the coefficients that it marks need a sweep.
    for j in np.flatnonzero(has_few_events(same, seen.effective_rows)):
        rows = np.exp(np.sum(list(design.blocks.sweep(partial(entropy, int(j))))))
        marks[j] = has_few_events(same[j : j + 1], rows)[0]
    return marks


def _tied_on_fit(problem: EffectsProblem, z: Floats, to_beta: Floats) -> Floats:
    """Return each coefficient's variance from all rows, over that from the rows on the fit."""
    design, directions = problem.design, unit_rows(to_beta)

    def variances(others: float) -> Floats:
        def theta(block: Block) -> Floats:
            is_tied = np.abs(problem.residuals(block, z)) <= 1e-8 * problem.spread
            return block.rows.weights * np.where(is_tied, 1, others)

        inverse = _inverse_columns(design, theta)[:, design.blocks.levels + design.wanted]
        return np.vecdot(directions @ inverse, directions)

    return variances(1) / variances(UNTIED)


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
