"""Turn solutions into fits, and give them their standard errors."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product
from math import isnan
from typing import TYPE_CHECKING, Any

import numpy as np

from streamcore.design.labels import Label
from streamcore.design.terms import Terms
from streamcore.errors import listing, warn
from streamcore.fitting.regression.fitting import Fitter
from streamcore.linalg.rows import Floats
from streamcore.models.fit import Fit
from streamcore.regression.loss import Loss, least_losses
from streamcore.regression.problem import Problem, Solution
from streamcore.regression.relations import Relation, beside_equalities

if TYPE_CHECKING:
    from streamcore.regression.inference.sandwich import Uncertainty

# For each cause of a withheld error, what the coefficient rests on and what to do.
_REASONS = {
    "few rows": (
        "too few rows",
        "Merge rare categories, or fit a milder loss. A rare target needs a handful of events in "
        "each category.",
    ),
    "few clusters": (
        "too few clusters",
        "It would be far too small. A feature must vary in many clusters of similar size. Effects "
        "of the clusters themselves can be absorbed.",
    ),
    "small levels": (
        "too few rows in each absorbed level",
        "Its bias can be several times that error. Fit least squares (--p 2).",
    ),
    "ties": (
        "too many tied rows",
        "The target has few values near the fit, so the estimate moves in steps that are larger "
        "than its error. Least squares (--p 2) has errors for such a target.",
    ),
}


def results(fitter: Fitter, terms: Terms, found: Iterable[Solution], loss_on: str) -> list[Fit]:
    """Make the fit of each target and problem in turn."""
    asked = fitter.options
    return [
        fit_of(terms, name, problem.loss, _restricted(solution, problem, terms), loss_on, asked.tol)
        for (name, problem), solution in zip(
            product(asked.targets, fitter.problems), found, strict=True
        )
    ]


def _restricted(solution: Solution, problem: Problem, terms: Terms) -> Solution:
    """Keep only the relations that no penalty or equality settles.

    A penalty chooses among equally good coefficients, but knows nothing of a level with no row.
    """
    relations: Sequence[Relation] = solution.relations
    if relations and (problem.ridge or problem.lasso):
        slopes = terms.formula.slopes if terms.formula else {}
        of_levels = {one.name for term, own in slopes.items() if term.factors for one in own}
        zeros = (one for one in relations if len(one.columns) == 1)
        relations = [one for one in zeros if terms.names[one.columns[0]] in of_levels]
    if relations and (held := problem.constraints):
        relations = beside_equalities(relations, held.matrix[held.lower == held.upper])
    return replace(solution, relations=tuple(relations))


def fit_of(
    terms: Terms, target: str, loss: Loss, solution: Solution, loss_on: str, tol: float, **more: Any
) -> Fit:
    """Make one fit, with any `more` fields."""
    names, whole = terms.names, loss_on == "all rows"
    return Fit(
        target=target,
        quantile=loss.quantile,
        p=loss.p,
        coefficients=dict(zip(names, solution.coefficients.tolist(), strict=True)),
        loss=solution.loss,
        penalty=solution.penalty,
        loss_on=loss_on if solution.is_measured else "sample",
        exact=whole and solution.gap <= tol,
        gap=solution.gap if whole else None,
        passes=0,
        rank=solution.rank,
        dependent=[[names[j] for j in group] for group in solution.dependent],
        _terms=terms,
        _relations=solution.relations,
        **more,
    )


def null_losses(fitter: Fitter) -> list[float | None]:
    """Return the least loss of a constant for each fit, where the reads have shown it."""
    dataset, asked, losses = fitter.dataset, fitter.options, [one.loss for one in fitter.problems]
    if losses[0].is_quadratic:
        columns = (dataset.select([Label(name)]) for name in asked.targets)
        return [float(np.sum(own.moments.factor**2)) for own in columns]
    if losses[0].is_piecewise_linear and (held := dataset.held):
        weights = (
            np.concatenate([rows.weights for rows in held]) if dataset.plan.schema.weights else None
        )
        each = (np.concatenate([rows.values.column(y) for rows in held]) for y in asked.targets)
        return [null for values in each for null in least_losses(values, weights, losses)]
    if not (histograms := fitter.histograms):
        return [None] * (len(asked.targets) * len(losses))
    return [
        own.least_loss(float(f.above), float(f.below)) for own, f in product(histograms, losses)
    ]


def pseudo_r2(loss: float, null: float | None) -> float | None:
    """Return the share of a constant's `null` loss that a fit saves (Koenker and Machado, 1999)."""
    if not null:
        return None
    return 0.0 if abs(share := 1 - loss / null) < 1e-12 else share


def with_pseudo_r2(fits: list[Fit], nulls: Sequence[float | None]) -> list[Fit]:
    """Add that to each fit of all rows."""
    return [
        replace(one, pseudo_r2=pseudo_r2(one.loss, null)) if one.loss_on == "all rows" else one
        for one, null in zip(fits, nulls, strict=True)
    ]


def with_errors(fits: list[Fit], fitter: Fitter, errors_of: Sequence["Uncertainty"]) -> list[Fit]:
    """Add errors, intervals, p-values and any bands, and say why any are withheld."""
    confidence, done = fitter.options.confidence, []
    for one, found in zip(fits, errors_of, strict=True):
        names, beta = list(one.coefficients), np.array(list(one.coefficients.values()))
        more: dict[str, Any] = {
            "standard_errors": _by_name(one, found.errors),
            "intervals": _around(one, found.margins(confidence)),
            "p_values": _by_name(one, found.p_values(beta)),
            "confidence": confidence,
            "clusters": found.clusters,
            "withheld": {names[j]: str(cause) for j, cause in found.causes.items()},
        }
        done.append(replace(one, **more, _covariance=found.covariance))
    _warn_of_withheld(done)
    return _with_bands(done, errors_of, fitter) if fitter.options.bootstrap else done


def _with_bands(fits: list[Fit], errors_of: Sequence["Uncertainty"], fitter: Fitter) -> list[Fit]:
    from streamcore.regression.inference.bootstrap import bootstrap

    asked, count, done = fitter.options, len(fitter.problems), []
    for first in range(0, len(fits), count):
        own = errors_of[first : first + count]
        roots = [one.covariance.root if one.observed is None else one.observed for one in own]
        errors = np.array([one.errors for one in own])
        degrees = np.array([one.covariance.degrees_of_freedom for one in own])
        found = bootstrap(roots, errors, degrees, asked.bootstrap, asked.confidence, asked.seed)
        for one, deviations, margins in zip(fits[first:], *found, strict=False):
            done.append(
                replace(
                    one, bootstrap_errors=_by_name(one, deviations), bands=_around(one, margins)
                )
            )
    return done


def _by_name(fit: Fit, values: Floats) -> dict[str, float | None]:
    each = zip(fit.coefficients, values.tolist(), strict=True)
    return {name: None if isnan(value) else value for name, value in each}


def _around(fit: Fit, margins: Floats) -> dict[str, list[float] | None]:
    each = zip(fit.coefficients.items(), margins.tolist(), strict=True)
    return {name: None if isnan(m) else [value - m, value + m] for (name, value), m in each}


def _warn_of_withheld(fits: Sequence[Fit]) -> None:
    """Give one warning for each target and cause."""
    names: dict[tuple[str, str], dict[str, None]] = {}
    for fit in fits:
        for name, cause in (fit.withheld or {}).items():
            names.setdefault((fit.target, cause), {})[name] = None
    for (target, cause), own in names.items():
        basis, advice = _REASONS[cause]
        warn(
            f"{listing(own)} in the fit of {target!r} rest{'s' * (len(own) == 1)} on {basis} for a "
            f"standard error. {advice}"
        )
