"""Exact fits with absorbed effects."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from streamcore.design.identifiers import Identifiers
from streamcore.design.labels import Label
from streamcore.design.terms import Terms
from streamcore.errors import InputError, listing, warn
from streamcore.fitting.dataset import Dataset
from streamcore.fitting.regression.fit_options import FitOptions
from streamcore.fitting.regression.levels import collection, read_rows
from streamcore.fitting.regression.uncertainty import joint_fits
from streamcore.linalg.histogram import Histogram
from streamcore.linalg.moments import merge, moments
from streamcore.linalg.rows import Floats, Index
from streamcore.models.effects import Effects
from streamcore.regression.effects.blocks import Blocks
from streamcore.regression.effects.connection import Factor, components_of
from streamcore.regression.effects.design import EffectsDesign, design_of
from streamcore.regression.effects.memory import check_memory
from streamcore.regression.effects.problem import EffectsProblem
from streamcore.regression.effects.sandwich import EffectsSandwich
from streamcore.regression.effects.solve import solve
from streamcore.regression.inference.sandwich import Uncertainty
from streamcore.regression.inference.trust import enough_rows, has_small_levels
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Solution
from streamcore.regression.relations import Relation


@dataclass(frozen=True, eq=False)
class Absorbed:
    """The terms with their absorbed levels, and the results of each target and loss in turn."""

    terms: Terms
    solutions: list[Solution]
    effects: list[Effects]
    uncertainties: list[Uncertainty]
    #: The rows that have every level.
    count: int
    #: The least loss of a constant, where a pseudo R-squared needs that.
    null_losses: list[float | None] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Start:
    """An earlier fit: each label's slope, and each absorbed column's levels and effects."""

    slopes: Mapping[Label | None, float]
    effects: Mapping[str, tuple[Sequence[str], Floats]]

    def effects_of(self, name: str, levels: Sequence[str]) -> Floats:
        """Return the effects of some levels. A new one gets the median."""
        known, values = self.effects[name]
        if list(known) == list(levels):
            return values
        found, usual = dict(zip(known, values.tolist(), strict=True)), float(np.median(values))
        return np.array([found.get(level, usual) for level in levels])

    def slopes_of(self, terms: Terms) -> tuple[float, Floats]:
        """Return a constant and the slopes of some terms, whose reference levels may be new."""
        texts = terms.encoding.levels.items()
        base = {name: self.slopes.get(Label(name, own[0]), 0.0) for name, own in texts if own}
        slopes = [self.slopes.get(x, 0.0) - base.get(x.column, 0.0) for x in terms.labels]
        return sum(base.values()), np.array(slopes)


def fit_absorbing(
    dataset: Dataset,
    terms: Terms,
    losses: Sequence[Loss],
    asked: FitOptions,
    starts: Sequence[Start] = (),
) -> Absorbed:
    """Read all rows once, and fit each loss to each target, from any `starts` in that order."""
    width, dataset = len(terms.labels), dataset.select([*terms.labels, *map(Label, asked.targets)])
    layout = dataset.layout.coded().split(width)[0]
    columns = [Identifiers(name) for name in asked.absorb]
    cluster = Identifiers(asked.cluster) if asked.cluster else None
    with collection(dataset) as rows:
        gaps = read_rows(dataset, width, rows, columns, cluster)
        lacking = _check_gaps(gaps, int(rows.counts[0].sum()), dataset.count)
        most = sorted(map(len, rows.counts[: len(columns)]), reverse=True)
        check_memory(rows, [*most, *layout.rows.sizes], layout.cells, width * asked.standard_errors)
        levels, recodings = zip(*map(Identifiers.levels, columns, rows.counts), strict=True)
        order = sorted(range(len(columns)), key=lambda j: -len(levels[j]))
        sizes = [*(len(levels[j]) for j in order), *layout.rows.sizes]
        clusters, groups = cluster.levels() if cluster else ([], None)
        blocks = rows.sort(
            [*order, *range(len(order), len(sizes))],
            [*(recodings[j] for j in order), *map(np.arange, layout.rows.sizes)],
            sizes,
            groups,
        )
        # The levels of the later absorbed factors lie between the numbers and the dummies.
        is_dummy = layout.columns >= blocks.numbers
        places = layout.columns + is_dummy * sum(sizes[1 : len(order)])
        design = design_of(blocks, len(order), places[is_dummy])
        names = [asked.absorb[j] for j in order]
        terms = terms.absorbing(dict(zip(asked.absorb, levels, strict=True)))
        found, described = (
            Absorbed(terms, [], [], [], dataset.count - lacking),
            _describe(names, design.factors, asked),
        )
        _warn_of_factors(names, design, losses)
        if faint := [terms.names[j] for j in np.flatnonzero(np.isin(places, design.faint))]:
            warn(
                f"The effects and the earlier features leave under 1e-5 of {listing(faint)}. If "
                "that is only rounding, as of single precision, the coefficient means nothing, "
                "whatever its standard error. Leave it out."
            )
        relations = tuple(_relations(design, names, places))
        kept = {place: j for j, place in enumerate(design.kept.tolist())}
        positions = np.array([kept.get(place, -1) for place in places.tolist()], np.intp)
        is_joint = joint_fits(len(losses), len(design.kept), bool(asked.bootstrap)) == len(losses)
        for target in range(len(asked.targets)):
            sandwich = (
                EffectsSandwich(design, len(clusters), asked.has_frequencies)
                if asked.standard_errors
                else None
            )
            found.null_losses.extend(null_losses_of(blocks, target, losses))
            for loss in losses:
                problem, near = EffectsProblem.of(design, target, loss), None
                if starts and not loss.is_quadratic:
                    start = starts[len(found.solutions)]
                    constant, slopes = start.slopes_of(terms)
                    first, *others = (
                        start.effects_of(names[j], levels[own]) for j, own in enumerate(order)
                    )
                    near = problem.point_near([first + constant, *others], places, slopes)
                fit = solve(problem, asked.tol, near)
                beta, dependent = fit.coefficients[places], _positions(design.dependent, places)
                found.solutions.append(
                    Solution(
                        beta,
                        fit.loss,
                        0.0,
                        fit.gap,
                        design.rank,
                        dependent,
                        design.cancellation,
                        relations=relations,
                    )
                )
                values = {name: fit.effects[names.index(name)] for name in asked.absorb}
                found.effects.append(replace(described, values=values))
                if sandwich := sandwich if fit.gap <= asked.tol else None:
                    sandwich.add(problem, fit.answer)
            found.uncertainties.extend(
                one.placed(positions) for one in (sandwich.results(is_joint) if sandwich else ())
            )
    return found


def null_losses_of(blocks: Blocks, target: int, losses: Sequence[Loss]) -> list[float | None]:
    """Return the least loss of a constant for each loss with p = 1 or 2."""
    if losses[0].is_quadratic:
        each = blocks.sweep(lambda b: moments(b.rows.targets[target, :, None], b.rows.weights))
        return [float(np.sum(merge(list(each)).factor ** 2))]
    if not losses[0].is_piecewise_linear:
        return [None]
    parts = blocks.sweep(lambda b: Histogram.of(b.rows.targets[target], b.rows.weights))
    histogram = reduce(Histogram.__add__, parts)
    return [histogram.least_loss(float(loss.above), float(loss.below)) for loss in losses]


def _positions(groups: Sequence[Sequence[int]], places: Index) -> tuple[tuple[int, ...], ...]:
    position = {place: j for j, place in enumerate(places.tolist())}
    return tuple(tuple(position[place] for place in group) for group in groups)


def _relations(design: EffectsDesign, names: Sequence[str], places: Index) -> Iterator[Relation]:
    """Split each null vector into the parts of the absorbed columns and of the coefficients."""
    ends = len(design.change) + np.cumsum([0, *design.blocks.sizes[: len(names) - 1]])
    for values, tolerance in design.null_vectors:
        first, rest = np.split(values, [design.blocks.levels])
        effects = dict(zip(names, [first, *np.split(rest, ends)[1:-1]], strict=True))
        # A multiple whose column is a dummy, and so at most 1, cannot matter if it is this small.
        least = tolerance / 1e3 * (places >= len(design.change))
        columns = np.flatnonzero(np.abs(rest[places]) > least)
        if len(columns) or any(np.ptp(own) > tolerance / 10 for own in effects.values()):
            effects = {name: own for name, own in effects.items() if own.any()}
            yield Relation(tuple(columns.tolist()), rest[places[columns]], tolerance, effects)


def _describe(names: Sequence[str], factors: Sequence[Factor], asked: FitOptions) -> Effects:
    counts, components = (
        {name: each[names.index(name)] for name in asked.absorb}
        for each in ([factor.counts for factor in factors], components_of(factors))
    )
    spanned = {
        name: names[factor.partner or 0]
        for name, factor in zip(names, factors, strict=True)
        if factor.partner is not None and not factor.rank
    }
    return Effects({}, counts, components, spanned)


def _check_gaps(gaps: dict[str, int], kept: int, count: int) -> int:
    """Return the number of rows that lack a level."""
    counts = ", ".join(f"{name!r} in {rows:,}" for name, rows in gaps.items())
    if not kept:
        raise InputError(f"No row has a level of every absorbed column. Missing: {counts}.")
    if lacking := min(count - kept, sum(gaps.values())):
        warn(f"Skipped {lacking:,} of {count:,} rows that have no level. Missing: {counts}.")
    return lacking


def _warn_of_factors(names: Sequence[str], design: EffectsDesign, losses: Sequence[Loss]) -> None:
    count = design.blocks.count
    if len(design.factors[0].counts) == count:
        raise InputError(
            f"Column {names[0]!r} has a level of its own for each of the {count:,} rows, so its "
            "effects would fit them all. Absorb a column whose levels repeat."
        )
    for name, factor in zip(names, design.factors, strict=True):
        other = names[factor.partner or 0]
        if alone := int(np.count_nonzero(factor.counts == 1)):
            warn(
                f"{alone:,} of the {len(factor.counts):,} levels of {name!r} "
                f"{'has' if alone == 1 else 'have'} only one row. Such a row is fitted exactly by "
                "its effect, and says nothing about the coefficients."
            )
        if factor.partner is not None and not factor.rank:
            warn(
                f"Each level of {other!r} lies within one level of {name!r}, so absorbing {name!r} "
                "changes nothing. Its effects are 0."
            )
        elif factor.pieces > 1:
            warn(
                f"The levels of {other!r} and {name!r} fall into {factor.pieces:,} groups that no "
                "row connects. The coefficients are not affected, but effects can be compared only "
                "within a group, and a row that joins two groups has no prediction."
            )
        shared = factor.counts[factor.counts > 1]
        if biased := [loss for loss in losses if has_small_levels(shared, loss)]:
            quantiles = [loss.quantile for loss in biased if loss.quantile]
            where = f"at quantile {listing(quantiles)}" if quantiles else f"at p = {biased[0].p:g}"
            if len(design.kept):
                warn(
                    f"Many levels of {name!r} have too few rows for effects {where}: a typical "
                    f"level has {np.median(shared):,.0f}, and should have "
                    f"{max(map(enough_rows, biased)):,.0f} or more. That can bias the "
                    "coefficients, however many levels there are. "
                    "Least squares (--p 2) has no such bias."
                )
