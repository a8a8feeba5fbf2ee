"""Quantile, lp and least-squares regression on a store, a coreset or a plain source."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, product
from math import isnan
from typing import TYPE_CHECKING, Any

from streamcore.api.dataset import Dataset
from streamcore.api.fit_options import FitOptions
from streamcore.api.fitting import FACTOR_WIDTH, Fitter, Solutions
from streamcore.api.inputs import open_dataset, require_purpose, warn_of_other_p
from streamcore.design.terms import Terms
from streamcore.display import as_list, shell_word
from streamcore.errors import InputError, listing, warn
from streamcore.filesystem.outputs import check_output
from streamcore.linalg.blas import single_threaded
from streamcore.models.effects import Effects, effects_table
from streamcore.models.regression import Fit, Regression
from streamcore.models.tables import check_table_path, write_tables
from streamcore.options import distinct
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Solution

if TYPE_CHECKING:
    from streamcore.regression.inference.sandwich import Uncertainty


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
    absorb: str | Iterable[str] = (),
    effects: str | os.PathLike[str] | None = None,
    reference: Mapping[str, Any] | None = None,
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
        The columns to predict from. By default, all but the targets, the cluster and those that
        are absorbed.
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
    absorb
        Columns whose levels each get a fixed effect, in place of the intercept. The fit is exact.
    effects
        Write those effects to this ``.csv``, ``.parquet`` or ``.zarr`` file.
    reference
        The level of a text feature that the others are measured against, as ``{"shop": "west"}``.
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
        absorb=absorb,
        effects=effects,
        reference=reference,
    )
    _check_outputs(out, effects)
    dataset = _dataset(data, asked, options)
    terms = _terms(dataset, asked)
    p = asked.p or dataset.plan.settings.p
    if not asked.absorb and (p != 2 or asked.solver != "coreset" or not dataset.has_factor):
        require_purpose(dataset, "regression", ["regression"])
    fitter = Fitter(dataset, terms.labels, asked.problems(p, terms.names), asked)
    with single_threaded(), dataset.allowance().in_force():
        fits, absorbed = (
            _fit_absorbing(fitter, terms) if asked.absorb else (_fit(fitter, terms, measure), [])
        )
    _warn_of_dependence(fits[0], asked)
    result = Regression([replace(one, passes=dataset.passes.count) for one in fits])
    if effects is not None:
        titles = (
            ["effect"]
            if len(fits) == 1
            else [n.replace("_prediction", "_effect") for n in result._outputs]
        )
        table = effects_table(result._encoding.levels, dict(zip(titles, absorbed, strict=True)))
        write_tables(effects, [table], dataset.inputs())
    if out is not None:
        result.save(check_output(out, dataset.inputs()))
    return result


def _check_outputs(out: Any, effects: Any) -> None:
    if out is not None:
        check_output(out)
    if effects is not None:
        check_table_path(effects)
        if out is not None and os.path.realpath(out) == os.path.realpath(effects):
            raise InputError("out and effects name the same file. Give each its own.")


def _fit(fitter: Fitter, terms: Terms, measure: bool) -> list[Fit]:
    asked, (solutions, loss_on) = fitter.options, _solve(fitter)
    fits = _results(fitter, terms, chain(*solutions), loss_on)
    if measure and loss_on != "all rows":
        losses = zip(fits, fitter.measure(solutions), strict=True)
        fits = [replace(one, loss=loss, loss_on="all rows") for one, loss in losses]
    if asked.standard_errors and all(one.exact for one in fits):
        fits = _with_errors(fits, fitter, fitter.uncertainties(solutions))
    return fits


def _fit_absorbing(fitter: Fitter, terms: Terms) -> tuple[list[Fit], list[Effects]]:
    from streamcore.api.absorbing import fit_absorbing

    losses = [problem.loss for problem in fitter.problems]
    found = fit_absorbing(fitter.dataset, terms, losses, fitter.options)
    fits = [
        replace(one, absorbed=effects.summary(), _effects=effects.values)
        for one, effects in zip(
            _results(fitter, found.terms, found.solutions, "all rows"), found.effects, strict=True
        )
    ]
    if len(found.uncertainties) == len(fits):
        fits = _with_errors(fits, fitter, found.uncertainties)
    return fits, found.effects


def _dataset(data: Any, asked: FitOptions, options: dict[str, Any]) -> Dataset:
    """For a plain source, summarise just the columns in use, and only as well as is needed."""
    targets, chosen, p = asked.targets, asked.features, asked.p or 1
    wanted: dict[str, Any] = {"p": asked.p, "seed": asked.seed}
    if chosen is not None:
        wanted["columns"] = (*chosen, *targets)
    elif asked.cluster and asked.cluster not in targets:
        wanted["exclude"] = [asked.cluster]
    wanted["exclude"] = [*wanted.get("exclude", ()), *asked.absorb]
    if asked.solver == "two-stage":
        wanted["method"] = "well-conditioned"
    elif asked.exact or p == 2:
        wanted["method"] = "uniform" if p <= 2 or asked.absorb else "lewis-sample"
    by_levels = asked.exact and p != 2 and not asked.restrictions and not asked.standard_errors
    factor_width = 0 if asked.absorb else FACTOR_WIDTH if by_levels else None
    return open_dataset(data, options, targets, lambda _: wanted, factor_width)


def _terms(dataset: Dataset, asked: FitOptions) -> Terms:
    chosen, targets = asked.features, asked.targets
    if chosen is None:
        chosen = asked.other_columns(dataset.plan.schema.names)
    if text := list(dataset.encoding(targets).levels):
        raise InputError(
            f"The target {listing(text)} holds text, and a target must be numeric. If that text is "
            f"numbers, build or fit with --numeric {shell_word(as_list(text), True)}"
        )
    encoding = dataset.encoding(chosen).with_references(asked.reference)
    terms = Terms(encoding, bool(asked.intercept or asked.absorb))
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


def _results(fitter: Fitter, terms: Terms, found: Iterable[Solution], loss_on: str) -> list[Fit]:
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


def _with_errors(fits: list[Fit], fitter: Fitter, errors_of: Sequence["Uncertainty"]) -> list[Fit]:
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


def _warn_of_dependence(result: Fit, asked: FitOptions) -> None:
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
