"""Choose the columns that best stand for all the others."""

import os
from functools import partial
from typing import Any

import numpy as np

from streamcore import options as check
from streamcore.api.unsupervised.point_set import Asked, PointSet, low_rank_settings
from streamcore.design.terms import INTERCEPT
from streamcore.errors import InputError
from streamcore.fitting.dataset import warn_of_other_p
from streamcore.linalg.blas import single_threaded
from streamcore.models.columns import ColumnSelection
from streamcore.unsupervised.columns import regress_columns, select, selection_costs


def select_columns(
    data: Any,
    k: int,
    p: float | None = None,
    *,
    intercept: bool = False,
    scale: str | None = None,
    seed: int = 0,
    where: str | None = None,
    measure: bool = False,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> ColumnSelection:
    """Choose k columns from which lp regressions rebuild the rest.

    The search is greedy, with swaps, so another set may be better.

    Parameters
    ----------
    data, where, measure, out, **options
        As for `streamcore.fit`.
    k, p
        The number of columns, and the norm, from 1 to 2.
    intercept
        Whether the regressions have one.
    scale
        As for `streamcore.low_rank`.
    seed
        The seed of the column samples.

    Examples
    --------
    >>> import streamcore
    >>> table = {"a": [1, 2, 3, 4], "b": [5, 0, 5, 0], "twice_a": [2, 4, 6, 9]}
    >>> streamcore.select_columns(table, k=2).columns
    ['b', 'twice_a']
    """
    p = None if p is None else check.number("p", p, 1, 2)
    asked = Asked(k, seed, scale, measure, out)
    wanted = partial(low_rank_settings, asked.k, p, asked.seed, scale)
    table = PointSet.of(data, asked, options | {"where": where}, wanted)
    dataset, names = table.dataset, table.names
    p = p or dataset.plan.settings.p
    if p > 2:
        raise InputError(
            f"Column selection takes p from 1 to 2, and the store has {p:g}. Give --p."
        )
    table.check_k()
    table.require_purpose(f"column selection at k = {asked.k}", ["regression", "low-rank"])
    if not dataset.is_whole:
        warn_of_other_p(dataset, p)
    rows = table.cells("Column selection")
    with single_threaded():
        chosen = select(rows, table.weights, asked.k, p, intercept, asked.seed)
        others = [j for j in range(len(names)) if j not in chosen]
        beta = regress_columns(rows[:, chosen], rows[:, others], table.weights, p, intercept)
        loss, facts = table.sums(partial(selection_costs, chosen, others, beta, p))
    if (scales := table.scales) is not None:
        beta = beta * scales[others] / np.append(1, scales[chosen])[:, None]
    picked = [names[j] for j in chosen]
    coefficients = {
        names[j]: dict(list(zip([INTERCEPT, *picked], fit, strict=True))[not intercept :])
        for j, fit in zip(others, beta.T.tolist(), strict=True)
    }
    read = dict.fromkeys(dataset.labels[j].column for j in chosen)
    encoding = dataset.encoding(list(read))
    return table.finish(
        ColumnSelection(picked, coefficients, float(loss), p, **facts, _encoding=encoding)
    )
