"""Quantile, lp and least-squares regression on a store, a coreset or a plain source."""

import inspect
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from itertools import combinations
from typing import Any

from streamcore.api.inputs import open_input
from streamcore.errors import InputError
from streamcore.filesystem.outputs import check_output
from streamcore.fitting.dataset import Dataset
from streamcore.fitting.plain import PlainSource
from streamcore.fitting.regression.answering import carry_out
from streamcore.fitting.regression.fit_dataset import PlannedFit, plan_input, screened
from streamcore.fitting.regression.fit_options import FitOptions
from streamcore.fitting.regression.formulas import advising_on_terms
from streamcore.fitting.regression.plan import FitMethod, RegressionPlan
from streamcore.linalg.blas import single_threaded
from streamcore.models.effects import effects_table
from streamcore.models.regression import Regression
from streamcore.models.tables import check_table_path, write_tables


def fit(
    data: Any,
    target: str | Iterable[str] | None = None,
    features: Iterable[str] | None = None,
    p: float | None = None,
    quantile: float | str | Iterable[float | str] | None = None,
    *,
    formula: str | None = None,
    where: str | None = None,
    by: str | Iterable[str] = (),
    exact: bool | None = None,
    track: bool = False,
    tol: float = 1e-9,
    max_passes: int = 30,
    standard_errors: bool = False,
    cluster: str | Iterable[str] | None = None,
    confidence: float = 0.95,
    weights_kind: str = "sampling",
    bootstrap: int = 0,
    test: str | Iterable[str] = (),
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
    table: str | os.PathLike[str] | None = None,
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
        One quantile or several, strictly between 0 and 1; or a range, as ``"0.05:0.95:0.05"``.
    formula
        The target and the terms in R's notation, as ``"log(wage) ~ education * region"``.
    where
        Use only the rows that meet this condition, as ``"year >= 2020 and region == 'West'"``.
    by
        Fit each combination of these columns' levels by itself, exactly.
    exact, tol, max_passes
        Read all rows, up to `max_passes` times, until the fit is proved to be within the
        relative gap `tol` of the optimum. By default that is done for a plain source, unless
        `size`, `eps` or `method` asks for a coreset. It is done for a store too if a filter or a
        formula changes its rows or columns, or if it skipped rows that the fit can use.
    track
        Keep in the store what this exact fit needs to stay current. Asked again, it then reads
        only the rows that are new, for as long as that proves the optimum.
    standard_errors, cluster, confidence
        For an exact fit, add standard errors and intervals. They allow for unequal variances and,
        given a `cluster` column, for dependence within each cluster.
    weights_kind
        ``"frequency"`` if each weight counts equal rows, for the errors of the long table.
    bootstrap
        Add errors from so many draws of a multiplier bootstrap, and bands over all quantiles.
    test
        Add Wald tests: of a term, of restrictions such as ``"a = 2*b"``, or of ``"equal slopes"``.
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
        ``"two-stage"`` fits a seeded sample, drawn in two passes, in place of the coreset. The seed
        is also that of the bootstrap.
    measure
        Read all rows once more, to report the true loss in place of an estimate.
    out, table
        Save the model as this JSON file, and its coefficients as `Regression.save_table` does.
    **options
        `workers`, `memory`, `scheduler` and `progress`; for a store, the options of
        `Store.coreset`; for a plain source, those of `streamcore.coreset`, such as `weights`.

    Examples
    --------
    >>> import numpy as np, streamcore
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(0, 10, 100_000)
    >>> table = {"x": x, "y": 3 * x + rng.uniform(0, 10, len(x))}
    >>> result = streamcore.fit(table, target="y", quantile=[0.1, 0.9])
    >>> [(round(one.coefficients["(intercept)"]), one.exact) for one in result.fits]
    [(1, True), (9, True)]
    """
    with _planned(locals()) as (found, asked, planned):
        if planned.plan.method is FitMethod.TRACKED:
            from streamcore.fitting.tracking.tracker import answer_tracked

            assert isinstance(found, Dataset)
            result, absorbed = answer_tracked(found, asked)
        else:
            result, absorbed = carry_out(planned)
        result = replace(result, where=_filters(found, where))
        if asked.test:
            from streamcore.models.hypotheses import wald_tests

            result = replace(result, tests=wald_tests(result.fits, asked.test))
    inputs = planned.table.inputs
    if effects is not None:
        levels = result[0]._terms.absorbed or {}
        write_tables(effects, [effects_table(levels, list(result._outputs), absorbed)], inputs())
    if table is not None:
        result.save_table(check_output(table, inputs()))
    if out is not None:
        result.save(check_output(out, inputs()))
    return result


def explain(data: Any, *arguments: Any, **options: Any) -> RegressionPlan:
    """Say how `fit` would answer the same arguments: its method, reads and memory, and why.

    It reads only metadata and the top of a text file, fits nothing, and writes nothing. It refuses
    whatever `fit` refuses before its first row.

    Parameters
    ----------
    data, *arguments, **options
        Those of `fit`.

    Examples
    --------
    >>> import numpy as np, streamcore
    >>> plan = streamcore.explain(np.zeros((1_000, 3)), "x2", quantile=0.9)
    >>> str(plan.method), plan.reads
    ('in memory', 1)
    """
    given = inspect.signature(fit).bind(data, *arguments, **options)
    given.apply_defaults()
    with _planned(given.arguments) as (_, _, planned):
        return planned.plan


@contextmanager
def _planned(
    arguments: Mapping[str, Any],
) -> Iterator[tuple[Dataset | PlainSource, FitOptions, PlannedFit]]:
    """Check the arguments of `fit`, open its input, and plan it."""
    asked = FitOptions.of(arguments)
    _check_outputs(arguments["out"], arguments["effects"], arguments["table"])
    with single_threaded(), advising_on_terms(asked):
        found = open_input(arguments["data"], arguments["options"] | {"where": arguments["where"]})
        cleanup = found.cleanup if isinstance(found, PlainSource) else nullcontext()
        with cleanup, screened(found, asked):
            yield found, asked, plan_input(found, asked)


def _filters(found: Dataset | PlainSource, where: str | None) -> str | None:
    """Join a store's own filter and that of the fit."""
    own = found.plan.settings.where if isinstance(found, Dataset) else None
    return f"({own}) and ({where})" if own and where not in (None, own) else own or where


def _check_outputs(out: Any, effects: Any, table: Any) -> None:
    given = {"out": out, "effects": effects, "table": table}
    for name, path in given.items():
        if path is not None and not isinstance(path, str | os.PathLike):
            raise InputError(f"{name} must be the path of a file, not {path!r}.")
    if out is not None:
        check_output(out)
    if effects is not None:
        check_table_path(effects)
    if table is not None:
        from streamcore.models.presentation.documents import check_document_path

        check_document_path(table)
    paths = {name: os.path.realpath(path) for name, path in given.items() if path is not None}
    for first, second in combinations(paths, 2):
        if paths[first] == paths[second]:
            raise InputError(f"{first} and {second} name the same file. Give each its own.")
