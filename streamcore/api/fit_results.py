"""Turn solutions into fits, and warn of what their reader should know."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product
from math import isnan
from typing import TYPE_CHECKING, Any

from streamcore.api.fit_options import FitOptions
from streamcore.api.fitting import Fitter
from streamcore.design.terms import Terms
from streamcore.errors import listing, warn
from streamcore.models.regression import Fit
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Solution

if TYPE_CHECKING:
    from streamcore.regression.inference.sandwich import Uncertainty


def results(fitter: Fitter, terms: Terms, found: Iterable[Solution], loss_on: str) -> list[Fit]:
    """Make the fit of each target and problem in turn, and warn of any that should be exact."""
    asked = fitter.options
    fits = [
        _result(terms, name, problem.loss, solution, loss_on, asked.tol)
        for (name, problem), solution in zip(
            product(asked.targets, fitter.problems), found, strict=True
        )
    ]
    if asked.exact:
        _warn_of_shortfall(fits, fitter.dataset.passes.count, asked)
    return fits


def _result(
    terms: Terms, target: str, loss: Loss, solution: Solution, loss_on: str, tol: float
) -> Fit:
    names, whole = terms.names, loss_on == "all rows"
    return Fit(
        target=target,
        quantile=loss.quantile,
        p=loss.p,
        coefficients=dict(zip(names, solution.coefficients.tolist(), strict=True)),
        loss=solution.loss,
        penalty=solution.penalty,
        loss_on=loss_on,
        exact=whole and solution.gap <= tol,
        gap=solution.gap if whole else None,
        passes=0,
        rank=solution.rank,
        dependent=[[names[j] for j in group] for group in solution.dependent],
        _terms=terms,
    )


def with_errors(fits: list[Fit], fitter: Fitter, errors_of: Sequence["Uncertainty"]) -> list[Fit]:
    """Add standard errors and intervals, and warn of those that may mislead."""
    confidence, done = fitter.options.confidence, []
    for one, found in zip(fits, errors_of, strict=True):
        beta, margins = one.coefficients, found.margins(confidence).tolist()
        errors = {
            n: None if isnan(e) else e for n, e in zip(beta, found.errors.tolist(), strict=True)
        }
        intervals = {
            name: None if isnan(margin) else [beta[name] - margin, beta[name] + margin]
            for name, margin in zip(beta, margins, strict=True)
        }
        if unsupported := [name for name, few in zip(beta, found.unsupported, strict=True) if few]:
            warn(
                f"{listing(unsupported)} in the fit of {one.target!r} "
                f"rest{'s' * (len(unsupported) == 1)} on too few rows for a standard error. "
                "Merge rare categories, or fit a milder loss."
            )
        if found.tied > 0.02 and one.p < 2:
            warn(
                f"{found.tied:.0%} of the rows lie exactly on the fit of {one.target!r}. Standard "
                "errors assume a target that varies continuously, so these may mislead."
            )
        elif one.p < 2 and fitter.tie_probability(one.target) > 0.05:
            warn(
                f"Many rows share a few values of {one.target!r}. Standard errors assume a target "
                "that varies continuously, so these may be too small."
            )
        more: dict[str, Any] = {"confidence": confidence, "clusters": found.clusters}
        done.append(replace(one, standard_errors=errors, intervals=intervals, **more))
    return done


def _warn_of_shortfall(fits: list[Fit], passes: int, asked: FitOptions) -> None:
    if gaps := [one.gap or 0.0 for one in fits if not one.exact]:
        warn(
            f"The fit is not exact: after {passes} pass{'es' * (passes != 1)} the proved gap is "
            f"{max(gaps):.2g}, above tol = {asked.tol:g}"
            f"{', so it has no standard errors' * asked.standard_errors}. "
            f"Raise {'--max-passes or ' * (passes >= asked.max_passes)}--tol."
        )


def warn_of_dependence(result: Fit, asked: FitOptions) -> None:
    """Name the features that the rows cannot tell apart."""
    if asked.absorb:
        _warn_of_absorbed_features(result.dependent, asked.absorb)
    elif result.dependent and not asked.ridge:
        groups = "; ".join(listing(group) for group in result.dependent[:6])
        warn(
            f"The {len(result.coefficients)} coefficients have rank {result.rank}, so other values "
            f"fit equally well. These columns are linearly dependent: {groups}"
            f"{'; and more' * (len(result.dependent) > 6)}. Leave out one of each group."
        )


def _warn_of_absorbed_features(dependent: list[list[str]], absorb: Sequence[str]) -> None:
    if alone := [group[0] for group in dependent if len(group) == 1]:
        warn(
            f"The effects of {listing(absorb)} absorb {listing(alone)}, which cannot be told apart "
            "from them. Such a coefficient is shown as 0, and means nothing. Leave it out."
        )
    if groups := [listing(group) for group in dependent if len(group) > 1]:
        warn(
            f"Beside the effects of {listing(absorb)}, these columns are linearly dependent, so "
            f"other values fit equally well: {'; '.join(groups[:6])}"
            f"{'; and more' * (len(groups) > 6)}. The last of each group is shown as 0."
        )
