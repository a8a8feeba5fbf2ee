"""Quantile, lp and least-squares regression on a store, a coreset or a plain source."""

import operator
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamcore import options as check
from streamcore.errors import InputError, StreamcoreWarning, listing
from streamcore.linalg.blas import single_threaded
from streamcore.linalg.rows import Floats, Rows, strips
from streamcore.solvers.problem import Loss, Problem, Solution
from streamcore.solvers.regression import least_squares, solve_many
from streamcore.sources.design import Design, Label, Values
from streamcore.tasks.coreset import Footing
from streamcore.tasks.data import footing_for, warn_of_other_p
from streamcore.tasks.encoding import Encoding
from streamcore.tasks.regression import Fit, Regression, Terms


def fit(
    data: Any,
    target: str | Iterable[str],
    features: Iterable[str] | None = None,
    p: float | None = None,
    quantile: float | Iterable[float] | None = None,
    *,
    measure: bool = False,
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
        The columns to predict from. By default, all the others.
    p
        From 1 to 20: by default the store's, or 1 for a plain source. At 2 the fit is exact.
    quantile
        One quantile or several, strictly between 0 and 1.
    measure
        Read all rows once more, to report the true loss in place of the coreset's estimate.
    **options
        `workers`, `memory` and `progress`; and for a plain source the other options of
        `streamcore.coreset`, such as `weights` and `size`.

    Examples
    --------
    >>> import numpy as np, streamcore
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(0, 10, 100_000)
    >>> table = {"x": x, "y": 3 * x + rng.uniform(0, 10, len(x))}
    >>> result = streamcore.fit(table, target="y", quantile=[0.1, 0.9])
    >>> [round(one.coefficients["(intercept)"]) for one in result.fits]
    [1, 9]
    """
    targets = _distinct("target", check.names(target))
    chosen = None if features is None else _distinct("feature", check.names(features), least=0)
    if both := set(targets).intersection(chosen or ()):
        raise InputError(f"{listing(sorted(both))} cannot be both a target and a feature.")
    p = None if p is None else check.power(p)
    quantiles = _quantiles(quantile, p)
    p = 1.0 if quantiles else p

    used = None if chosen is None else (*chosen, *targets)
    footing = footing_for(data, options, targets, p=p, columns=used)
    p = p or footing.plan.settings.p
    if chosen is None:
        chosen = tuple(name for name in footing.plan.schema.names if name not in targets)
    if text := list(Encoding.of(footing, targets).levels):
        raise InputError(f"The target {listing(text)} holds text. A target must be numeric.")
    terms = Terms(Encoding.of(footing, chosen))
    _distinct("coefficient", terms.names)
    if p != 2:
        warn_of_other_p(footing, p)

    problems = [Problem(Loss(p, tau)) for tau in quantiles] or [Problem(Loss(p))]
    with single_threaded():
        fits = [one for name in targets for one in _fit(footing, terms, name, problems)]
    if measure and not all(one.loss_on == "all rows" for one in fits):
        fits = _measured(footing, terms, targets, fits)
    _warn_of_dependence(fits[0])
    return Regression(fits)


def _fit(footing: Footing, terms: Terms, target: str, problems: list[Problem]) -> list[Fit]:
    node, labels = footing.node, [*terms.labels, Label(target)]
    if squares := problems[0].loss.p == 2:
        place = {label: position for position, label in enumerate(node.labels)}
        exact = node.moments.select([place[label] for label in labels])
        solutions = [least_squares(exact, problems[0])]
    else:
        rows = Design(Values.of(node.table, footing.plan.schema.kinds), labels)[:]
        solutions = solve_many(rows[:, :-1], rows[:, -1], node.weights, problems)
    whole = squares or node.is_whole
    return [
        _result(terms, target, problem.loss, solution, whole)
        for problem, solution in zip(problems, solutions, strict=True)
    ]


def _result(terms: Terms, target: str, loss: Loss, solution: Solution, whole: bool) -> Fit:
    names = terms.names
    return Fit(
        target=target,
        quantile=loss.quantile,
        p=loss.p,
        coefficients=dict(zip(names, solution.coefficients.tolist(), strict=True)),
        loss=solution.loss,
        loss_on="all rows" if whole else "coreset",
        exact=whole and solution.gap <= 1e-9,
        gap=solution.gap if whole else None,
        passes=0,
        rank=solution.rank,
        dependent=[[names[j] for j in group] for group in solution.dependent],
        _terms=terms,
    )


def _measured(footing: Footing, terms: Terms, targets: Sequence[str], fits: list[Fit]) -> list[Fit]:
    """Replace each loss by the loss on all rows, in one pass."""
    beta = np.array([list(one.coefficients.values()) for one in fits]).T
    offset, slopes = (beta[0], beta[1:]) if terms.intercept else (np.zeros(len(fits)), beta)
    picks = np.array([[one.target == name for one in fits] for name in targets])
    losses = [Loss(one.p, one.quantile) for one in fits]
    chunk = partial(_losses, np.vstack([-slopes, picks]), offset, losses)
    totals = footing.passes.over_rows([*terms.labels, *map(Label, targets)], chunk, operator.add)
    return [
        replace(one, loss=float(total), loss_on="all rows", passes=footing.passes.count)
        for one, total in zip(fits, totals, strict=True)
    ]


def _losses(
    matrix: Floats, offset: Floats, losses: list[Loss], rows: Rows, weights: Floats
) -> Floats:
    totals = np.zeros(len(losses))
    for strip in strips(*rows.shape):
        residuals = (rows[strip] @ matrix - offset).T
        totals += [loss.total(r, weights[strip]) for loss, r in zip(losses, residuals, strict=True)]
    return totals


def _quantiles(given: Any, p: float | None) -> list[float]:
    if given is None:
        return []
    if p not in (None, 1):
        raise InputError(f"A quantile has p = 1, so it cannot go with p = {p:g}. Leave one out.")
    values = [check.number("quantile", tau, 0, 1, strict=True) for tau in check.several(given)]
    return list(_distinct("quantile", values))


def _distinct(kind: str, values: Sequence[Any], least: int = 1) -> tuple[Any, ...]:
    if len(values) < least:
        raise InputError(f"Give at least one {kind}.")
    if len(set(values)) < len(values):
        repeated = next(value for value in values if values.count(value) > 1)
        raise InputError(f"The {kind} {repeated!r} appears more than once.")
    return tuple(values)


def _warn_of_dependence(result: Fit) -> None:
    if result.dependent:
        groups = "; ".join(listing(group) for group in result.dependent[:6])
        warnings.warn(
            f"The {len(result.coefficients)} coefficients have rank {result.rank}, so other values "
            f"fit equally well. These columns are linearly dependent: {groups}"
            f"{'; and more' * (len(result.dependent) > 6)}. Leave out one of each group.",
            StreamcoreWarning,
            stacklevel=3,
        )
