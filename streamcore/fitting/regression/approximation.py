"""Say how far a fit on a coreset or a sample is from the exact one, and what it rests on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, product
from math import isnan

import numpy as np

from streamcore.design.labels import Label
from streamcore.design.terms import INTERCEPT, Terms
from streamcore.display import OUTDATED
from streamcore.errors import listing, warn
from streamcore.fitting.dataset import Dataset, warn_of_other_p
from streamcore.fitting.regression.fitting import Fitter, Solutions
from streamcore.fitting.regression.plan import FitMethod
from streamcore.fitting.regression.results import results
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats
from streamcore.models.fit import Fit
from streamcore.reducers.fourth_moments import HIGHEST_RANK
from streamcore.regression.inference.approximation import Approximation, Factor
from streamcore.regression.inference.draw import Draw
from streamcore.regression.loss import Loss
from streamcore.regression.memory import Need

# Fewer rows than this on the thinner side of a fit are a handful.
_HANDFUL = 5
# What the balance of fourth moments, and that of the distributions in levels, leave of the error.
# Both were measured on real and Gaussian tables.
_LEFT_BY_FOURTH_MOMENTS, _LEFT_BY_DISTRIBUTIONS = 0.85, 0.9


def approximate(fitter: Fitter, terms: Terms) -> tuple[Solutions, list[Fit]]:
    """Fit the coreset, or a sample in two stages, and give each coefficient its error."""
    dataset = fitter.dataset
    warn_of_other_p(dataset, fitter.problems[0].loss.p)
    if fitter.plan.method is FitMethod.TWO_STAGE:
        solutions, rows, weights = fitter.from_two_samples()
        fits = results(fitter, terms, chain(*solutions), "sample")
        # A row's own weight is not known, so its chance is taken to be small.
        own = 0 if dataset.plan.schema.weights else 1
        return solutions, _with_errors(fits, fitter, rows, weights, Draw(1 - own / weights), [])
    solutions, draw = fitter.from_coreset(), _draw_of_root(dataset)
    fits = results(fitter, terms, chain(*solutions), "coreset")
    support = _Support.of(dataset.select(fitter.features), draw.shares, fits[0].rank)
    caveats = [OUTDATED] * dataset.is_outdated + list(support.caveats(fits))
    for caveat in caveats:
        warn(caveat)
    fits = [replace(one, _caveats=tuple(caveats)) for one in fits]
    factors = _factors(dataset, terms)
    fits = _with_errors(fits, fitter, fitter.rows, dataset.weights, draw, factors)
    return solutions, list(map(support.withholding, fits))


def _with_errors(
    fits: list[Fit],
    fitter: Fitter,
    rows: ModelMatrix,
    weights: Floats,
    draw: Draw,
    factors: list[Factor],
) -> list[Fit]:
    """Add errors to the fits of some weighted rows ``[features..., targets...]``."""
    Need.of_moments(len(fitter.features)).require()
    features, targets = rows.split(len(fitter.features))
    approximation = Approximation(features, weights, fitter.problems[0].intercept, draw, factors)
    done = []
    for one, (target, problem) in zip(fits, product(targets, fitter.problems), strict=True):
        beta = np.array(list(one.coefficients.values()))
        errors = approximation.errors(target, problem, beta).tolist()
        named = {n: None if isnan(e) else e for n, e in zip(one.coefficients, errors, strict=True)}
        done.append(replace(one, approximation_errors=named))
    return done


def _factors(dataset: Dataset, terms: Terms) -> list[Factor]:
    """Return the codes of the text features in the coreset, and where their coefficients are."""
    places = {label: place for place, label in enumerate(terms.labels, int(terms.intercept))}
    used = {label.column for label in terms.labels}
    return [
        Factor(
            text.codes.astype(np.intp),
            np.array([places.get(Label(name, level), -1) for level in text.levels]),
        )
        for name, text in dataset.pilot.values.texts.items()
        if name in used
    ]


def _draw_of_root(dataset: Dataset) -> Draw:
    """Describe how the rows of a dataset's coreset were chosen."""
    sample, p = dataset.sample(), dataset.plan.settings.p
    shares, (count, width) = sample.drawn_shares(p), sample.rows.shape
    if not sample.is_balanced or dataset.is_outdated:
        return Draw(shares)
    has_fourth_moments = not Loss(p).is_quadratic and width < HIGHEST_RANK
    left = _LEFT_BY_FOURTH_MOMENTS if has_fourth_moments else 1
    return Draw(
        shares=shares,
        order=sample.neighbours(np.arange(count), np.ones(count)),
        p=p,
        # Rows can match the second moments once they outnumber them.
        matched=count / (count + sample.rows.cells**2 / 4),
        left=left * (_LEFT_BY_DISTRIBUTIONS if dataset.plan.schema.texts else 1),
        unsorted=sample.unsorted_share,
    )


@dataclass(frozen=True)
class _Support:
    """The `rows` of a coreset, the `fewest` that a tail needs, and the rows of sampled `levels`."""

    rows: int
    fewest: int
    levels: dict[Label, int]

    @classmethod
    def of(cls, dataset: Dataset, shares: Floats, rank: int) -> "_Support":
        return cls(len(shares), max(_HANDFUL, rank), dict(_drawn_levels(dataset, shares)))

    def caveats(self, fits: Sequence[Fit]) -> Iterator[str]:
        """Name the tails, and the features' levels, that have only a handful of the rows."""
        advice = "may be far off, and have no approximation error. Use --exact, or a larger size."
        if thin := list(dict.fromkeys(one.quantile for one in fits if self._is_thin(one))):
            yield (
                f"Fewer than {self.fewest:,} of the coreset's {self.rows:,} rows lie beyond "
                f"quantile{'s' * (len(thin) > 1)} {listing(thin)}. The coefficients there {advice}"
            )
        fit = min((one for one in fits if not self._is_thin(one)), key=_tail, default=None)
        if fit and (few := self._thin_levels(fit)):
            where = f" beyond quantile {fit.quantile:g}" if _tail(fit) < 0.5 else ""
            yield (
                f"The coreset has only a handful of rows of {listing(map(str, few))}{where}. The "
                f"coefficients that depend on them {advice}"
            )

    def withholding(self, fit: Fit) -> Fit:
        """Take away the approximation errors of the coefficients that rest on those."""
        terms, names = fit._terms, set(fit.coefficients if self._is_thin(fit) else ())
        for label in self._thin_levels(fit):
            if str(label) in fit.coefficients:
                names.add(str(label))
                continue
            # All the column's coefficients, and the intercept, are measured against a reference.
            names.update(str(other) for other in terms.labels if other.column == label.column)
            if label.column in terms.encoding.levels or label.level == "0":
                names.add(INTERCEPT)
        each = (fit.approximation_errors or {}).items()
        return replace(fit, approximation_errors={n: None if n in names else e for n, e in each})

    def _is_thin(self, fit: Fit) -> bool:
        return bool(fit.quantile and _tail(fit) * self.rows < self.fewest)

    def _thin_levels(self, fit: Fit) -> list[Label]:
        return [label for label, rows in self.levels.items() if rows * _tail(fit) < _HANDFUL]


def _tail(fit: Fit) -> float:
    return min(fit.quantile or 0.5, 1 - (fit.quantile or 0.5))


def _drawn_levels(dataset: Dataset, shares: Floats) -> Iterator[tuple[Label, int]]:
    """Yield the label and the rows of each level, and indicator, that lacks some of the table's."""
    values = dataset.pilot.values
    for name in dict.fromkeys(label.column for label in dataset.labels):
        if name in values.texts:
            levels, codes = values.texts[name].levels, values.texts[name].codes
            found = set(map(levels.__getitem__, np.unique(codes).tolist()))
            lost = set(dataset.encoding([name]).levels[name]) - found
            yield from ((Label(name, level), 0) for level in sorted(lost))
        else:
            column = values.numbers[:, list(values.names).index(name)]
            codes = column == column.max()
            if not (codes | (column == column.min())).all():
                continue
            levels = [f"{column.min():g}", f"{column.max():g}"]
        counts, drawn = np.bincount(codes), np.bincount(codes, shares)
        for code in np.flatnonzero(drawn > 0.2 * counts).tolist():
            yield Label(name, levels[code]), int(counts[code])
