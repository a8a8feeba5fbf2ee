"""Quantile, lp and least-squares regression on a store, a coreset or a plain source."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

from streamcore.api.dataset import Dataset
from streamcore.api.fit_options import FitOptions
from streamcore.api.fit_results import results, warn_of_dependence, with_errors
from streamcore.api.fitting import FACTOR_WIDTH, Fitter, Solutions
from streamcore.api.inputs import open_dataset, require_purpose
from streamcore.design.terms import Terms
from streamcore.display import as_list, shell_word
from streamcore.errors import InputError, listing, unknown
from streamcore.filesystem.outputs import check_output
from streamcore.linalg.blas import single_threaded
from streamcore.models.effects import Effects, effects_table
from streamcore.models.regression import Fit, Regression
from streamcore.models.tables import check_table_path, write_tables
from streamcore.options import distinct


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
        if asked.absorb:
            fits, absorbed = _fit_absorbing(fitter, terms)
        else:
            fits, absorbed = _fit(fitter, terms, measure), []
    warn_of_dependence(fits[0], asked)
    result = Regression([replace(one, passes=dataset.passes.count) for one in fits])
    if effects is not None:
        table = effects_table(result._encoding.levels, list(result._outputs), absorbed)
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
    asked = fitter.options
    if solutions := _on_all_rows(fitter):
        fits = results(fitter, terms, chain(*solutions), "all rows")
    else:
        from streamcore.api.approximation import approximate

        solutions, fits = approximate(fitter, terms)
    if measure and fits[0].loss_on != "all rows":
        losses = zip(fits, fitter.measure(solutions), strict=True)
        fits = [replace(one, loss=loss, loss_on="all rows") for one, loss in losses]
    if asked.standard_errors and all(one.exact for one in fits):
        fits = with_errors(fits, fitter, fitter.uncertainties(solutions))
    return fits


def _fit_absorbing(fitter: Fitter, terms: Terms) -> tuple[list[Fit], list[Effects]]:
    from streamcore.api.absorbing import fit_absorbing

    losses = [problem.loss for problem in fitter.problems]
    found = fit_absorbing(fitter.dataset, terms, losses, fitter.options)
    fits = [
        replace(one, absorbed=effects.summary(), _effects=effects.values)
        for one, effects in zip(
            results(fitter, found.terms, found.solutions, "all rows"), found.effects, strict=True
        )
    ]
    if len(found.uncertainties) == len(fits):
        fits = with_errors(fits, fitter, found.uncertainties)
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
    chosen, targets, plan = asked.features, asked.targets, dataset.plan
    own = [*plan.schema.names, *plan.settings.carry, *plan.settings.exclude]
    for name in set(asked.absorb).difference(own):
        if name.casefold() in map(str.casefold, own):
            raise unknown("column", name, own)
    for name in set(plan.settings.carry).intersection([*targets, *(chosen or ())]):
        raise InputError(
            f"The store only carries {name!r}, so it can be no feature or target. For an effect of "
            f"each level, give --absorb {shell_word(as_list([name]))}"
        )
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


def _on_all_rows(fitter: Fitter) -> Solutions | None:
    """Return the solutions for all rows, if those are asked for or cost no pass."""
    if fitter.problems[0].loss.p == 2 and fitter.options.solver == "coreset":
        return fitter.from_moments()
    if fitter.dataset.is_whole:
        return fitter.from_coreset()
    return fitter.from_all_rows() if fitter.options.exact else None
