"""Turn solutions into fits, and give them their standard errors."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product
from math import isnan
from typing import TYPE_CHECKING, Any

from streamcore.api.fitting import Fitter
from streamcore.design.terms import Terms
from streamcore.errors import listing, warn
from streamcore.models.regression import Fit
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Solution

if TYPE_CHECKING:
    from streamcore.regression.inference.sandwich import Uncertainty


def results(fitter: Fitter, terms: Terms, found: Iterable[Solution], loss_on: str) -> list[Fit]:
    """Make the fit of each target and problem in turn."""
    asked = fitter.options
    return [
        _result(terms, name, problem.loss, solution, loss_on, asked.tol)
        for (name, problem), solution in zip(
            product(asked.targets, fitter.problems), found, strict=True
        )
    ]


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
        loss_on=loss_on if solution.is_measured else "sample",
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
