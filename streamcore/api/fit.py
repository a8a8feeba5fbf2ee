"""Quantile, lp and least-squares regression on a store, a coreset or a plain source."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from math import isnan
from typing import Any

from streamcore.api.dataset import Dataset
from streamcore.api.fit_options import FitOptions
from streamcore.api.fitting import Fitter, Solutions
from streamcore.api.inputs import open_dataset, require_purpose, warn_of_other_p
from streamcore.design.terms import Terms
from streamcore.display import as_list, shell_word
from streamcore.errors import InputError, StreamcoreWarning, listing
from streamcore.filesystem.outputs import check_output
from streamcore.linalg.blas import single_threaded
from streamcore.models.regression import Fit, Regression
from streamcore.options import distinct
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Solution


def fit(
    data: Any,
    target: str | Iterable[str],
    features: Iterable[str] | None = None,
    p: float | None = None,
    quantile: float | Iterable[float] | None = None,
    *,
    exact: bool = False,
    tol: float = 1e-9,
    max_passes: int = 30,
    standard_errors: bool = False,
    cluster: str | None = None,
    confidence: float = 0.95,
    intercept: bool = True,
    ridge: float = 0,
    lasso: float = 0,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    constraints: str | Iterable[str] = (),
    non_crossing: bool = False,
    solver: str = "coreset",
    seed: int = 0,
    measure: bool = False,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Regression:
    """Fit a linear model with the least sum of p-th powers, or the least quantile loss.

    Parameters
    ----------
    data
        A `Store` or its path, a `Coreset`, or anything that `streamcore.coreset` takes.
    target
        The column to predict, or several.
    features
        The columns to predict from. By default, all but the targets and the cluster.
    p
        From 1 to 20: by default the store's, or 1 for a plain source. At 2 the fit is exact.
    quantile
        One quantile or several, strictly between 0 and 1.
    exact, tol, max_passes
        Read all rows, up to `max_passes` times, until the fit is proved to be within the
        relative gap `tol` of the optimum.
    standard_errors, cluster, confidence
        For an exact fit, take one more pass for standard errors and intervals. They allow for
        unequal variances and, given a `cluster` column, for dependence within each cluster.
    intercept
        Whether to fit one.
    ridge, lasso
        Add ``ridge * sum b^2 + lasso * sum |b|`` over the slopes to the loss.
    bounds, constraints
        Limits on coefficients, as ``{"area": (0, None)}`` or ``["area + 2*rooms <= 10"]``.
    non_crossing
        Keep each quantile's fit under the next one's, at every row that is fitted.
    solver, seed
        ``"two-stage"`` fits a seeded sample, drawn in two passes, in place of the coreset.
    measure
        Read all rows once more, to report the true loss in place of an estimate.
    out
        Save the model as this JSON file.
    **options
        `workers`, `memory`, `scheduler` and `progress`; for a store, the options of
        `Store.coreset`; for a plain source, those of `streamcore.coreset`, such as `weights`.

    Examples
    --------
    >>> import numpy as np, streamcore
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(0, 10, 100_000)
    >>> table = {"x": x, "y": 3 * x + rng.uniform(0, 10, len(x))}
    >>> result = streamcore.fit(table, target="y", quantile=[0.1, 0.9], exact=True)
    >>> [(round(one.coefficients["(intercept)"]), one.exact) for one in result.fits]
    [(1, True), (9, True)]
    """
    asked = FitOptions(
        targets=target,
        quantiles=quantile,
        features=features,
        p=p,
        exact=exact,
        tol=tol,
        max_passes=max_passes,
        standard_errors=standard_errors,
        cluster=cluster,
        confidence=confidence,
        intercept=intercept,
        ridge=ridge,
        lasso=lasso,
        bounds=bounds,
        constraints=constraints,
        non_crossing=non_crossing,
        solver=solver,
        seed=seed,
    )
    if out is not None:
        check_output(out)
    dataset = _dataset(data, asked, options)
    terms = _terms(dataset, asked)
    p = asked.p or dataset.plan.settings.p
    if p != 2 or asked.solver != "coreset" or not dataset.moments.has_factor:
        require_purpose(dataset, "regression", ["regression"])
    fitter = Fitter(dataset, terms.labels, asked.problems(p, terms.names), asked)
    with single_threaded():
        solutions, loss_on = _solve(fitter)
        fits = [
            _result(terms, name, problem.loss, solution, loss_on, asked.tol)
            for name, found in zip(asked.targets, solutions, strict=True)
            for problem, solution in zip(fitter.problems, found, strict=True)
        ]
        if measure and loss_on != "all rows":
            losses = zip(fits, fitter.measure(solutions), strict=True)
            fits = [replace(one, loss=loss, loss_on="all rows") for one, loss in losses]
        if exact:
            _warn_of_shortfall(fits, dataset.passes.count, asked)
        if asked.standard_errors and all(one.exact for one in fits):
            fits = _with_errors(fits, fitter, solutions)
    _warn_of_dependence(fits[0], asked)
    result = Regression([replace(one, passes=dataset.passes.count) for one in fits])
    if out is not None:
        result.save(check_output(out, dataset.inputs()))
    return result


def _dataset(data: Any, asked: FitOptions, options: dict[str, Any]) -> Dataset:
    """For a plain source, summarise just the columns in use, and only as well as is needed."""
    targets, chosen, p = asked.targets, asked.features, asked.p or 1
    wanted: dict[str, Any] = {"p": asked.p, "seed": asked.seed}
    if chosen is not None:
        wanted["columns"] = (*chosen, *targets)
    elif asked.cluster and asked.cluster not in targets:
        wanted["exclude"] = [asked.cluster]
    if asked.solver == "two-stage":
        wanted["method"] = "well-conditioned"
    elif asked.exact or p == 2:
        wanted["method"] = "uniform" if p <= 2 else "lewis-sample"
    return open_dataset(data, options, targets, lambda _: wanted)


def _terms(dataset: Dataset, asked: FitOptions) -> Terms:
    chosen, targets = asked.features, asked.targets
    if chosen is None:
        chosen = [n for n in dataset.plan.schema.names if n not in (*targets, asked.cluster)]
    if text := list(dataset.encoding(targets).levels):
        raise InputError(
            f"The target {listing(text)} holds text, and a target must be numeric. If that text is "
            f"numbers, build or fit with --numeric {shell_word(as_list(text), True)}"
        )
    terms = Terms(dataset.encoding(chosen), bool(asked.intercept))
    if not terms.names:
        raise InputError("There is nothing to fit: no features and no intercept.")
    distinct("coefficient", terms.names)
    return terms


def _solve(fitter: Fitter) -> tuple[Solutions, str]:
    """Return the solutions, and what their losses were measured on."""
    asked, dataset, p = fitter.options, fitter.dataset, fitter.problems[0].loss.p
    if p == 2 and asked.solver == "coreset":
        return fitter.from_moments(), "all rows"
    if dataset.is_whole:
        return fitter.from_coreset(), "all rows"
    if asked.exact:
        return fitter.from_all_rows(), "all rows"
    warn_of_other_p(dataset, p)
    if asked.solver == "two-stage":
        return fitter.from_two_samples(), "sample"
    return fitter.from_coreset(), "coreset"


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


def _with_errors(fits: list[Fit], fitter: Fitter, solutions: Solutions) -> list[Fit]:
    confidence, done = fitter.options.confidence, []
    for one, found in zip(fits, fitter.uncertainties(solutions), strict=True):
        beta, margins = one.coefficients, found.margins(confidence).tolist()
        errors = {
            n: None if isnan(e) else e for n, e in zip(beta, found.errors.tolist(), strict=True)
        }
        intervals = {
            name: None if isnan(margin) else [beta[name] - margin, beta[name] + margin]
            for name, margin in zip(beta, margins, strict=True)
        }
        if unsupported := [name for name, few in zip(beta, found.unsupported, strict=True) if few]:
            _warn(
                f"{listing(unsupported)} in the fit of {one.target!r} "
                f"rest{'s' * (len(unsupported) == 1)} on too few rows for a standard error. "
                "Merge rare categories, or fit a milder loss."
            )
        if found.tied > 0.02 and one.p < 2:
            _warn(
                f"{found.tied:.0%} of the rows lie exactly on the fit of {one.target!r}. Standard "
                "errors assume a target that varies continuously, so these may mislead."
            )
        elif one.p < 2 and fitter.tie_probability(one.target) > 0.05:
            _warn(
                f"Many rows share a few values of {one.target!r}. Standard errors assume a target "
                "that varies continuously, so these may be too small."
            )
        more: dict[str, Any] = {"confidence": confidence, "clusters": found.clusters}
        done.append(replace(one, standard_errors=errors, intervals=intervals, **more))
    return done


def _warn_of_shortfall(fits: list[Fit], passes: int, asked: FitOptions) -> None:
    if gaps := [one.gap or 0.0 for one in fits if not one.exact]:
        _warn(
            f"The fit is not exact: after {passes} pass{'es' * (passes != 1)} the proved gap is "
            f"{max(gaps):.2g}, above tol = {asked.tol:g}"
            f"{', so it has no standard errors' * asked.standard_errors}. "
            "Raise --max-passes or --tol."
        )


def _warn_of_dependence(result: Fit, asked: FitOptions) -> None:
    if result.dependent and not asked.ridge:
        groups = "; ".join(listing(group) for group in result.dependent[:6])
        _warn(
            f"The {len(result.coefficients)} coefficients have rank {result.rank}, so other values "
            f"fit equally well. These columns are linearly dependent: {groups}"
            f"{'; and more' * (len(result.dependent) > 6)}. Leave out one of each group."
        )


def _warn(message: str) -> None:
    warnings.warn(message, StreamcoreWarning, stacklevel=4)
