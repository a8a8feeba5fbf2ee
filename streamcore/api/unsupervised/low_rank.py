"""Robust low-rank approximation: of rows by a subspace, or of cells by a matrix."""

import os
from functools import partial
from typing import Any

import numpy as np

from streamcore import options as check
from streamcore.api.unsupervised.point_set import Asked, PointSet, low_rank_settings
from streamcore.api.unsupervised.sparse_errors import GappedPoints
from streamcore.errors import InputError, warn
from streamcore.fitting.dataset import warn_of_other_p
from streamcore.linalg.blas import single_threaded
from streamcore.linalg.points import Points
from streamcore.linalg.threads import thread_budget
from streamcore.models.low_rank import LowRank
from streamcore.unsupervised import entrywise, subspace
from streamcore.unsupervised.approximation import ENTRYWISE, LOSSES, SPARSE, SUBSPACE, Approximation
from streamcore.unsupervised.outliers import Cutoffs
from streamcore.unsupervised.rank_3k import extend_to_rank_3k

_STARTS = {SUBSPACE: subspace.STARTS, ENTRYWISE: entrywise.STARTS}
_MOST_SKIPPED = 0.9


def low_rank(
    data: Any,
    k: int,
    p: float | None = None,
    loss: str = "subspace",
    *,
    center: bool = True,
    guesses: int = 0,
    scale: str | None = None,
    start: str | None = None,
    seed: int = 0,
    where: str | None = None,
    measure: bool = False,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> LowRank:
    """Find k components that a few bad rows, or a few bad cells, do not turn.

    Only p = 2, which is PCA, has a known optimum. For any other p the problem is not convex,
    and the result is the best of a few local minima.

    Parameters
    ----------
    data, where, measure, out, **options
        As for `streamcore.fit`.
    k
        The number of components.
    p
        From 1 to 20, or to 2 if entrywise: by default the store's, or 1 for a plain source.
    loss
        ``"subspace"`` sums the p-th powers of the rows' distances, and withstands bad rows.
        ``"sparse"`` flags bad cells of any size, and keeps the rows that have gaps.
        ``"entrywise"`` sums the p-th powers of the cells' errors, and suits heavy-tailed noise.
    center
        Whether the subspace may miss the origin.
    guesses
        For the entrywise loss, add up to 2k more components, from this many guesses.
    scale
        Divide each numeric column by its standard deviation (``"standard"``) or its MAD
        (``"robust"``), or by nothing (``"none"``). By default as the store was built.
    start
        ``"pca"`` or ``"bicriteria"`` for the subspace loss, and ``"clipped-svd"`` or ``"sketch"``
        for the entrywise. By default the better of the two.
    seed
        The seed of the sketches and samples.

    Examples
    --------
    >>> import numpy as np, streamcore
    >>> rows = np.outer(np.linspace(-1, 1, 1000), [0.6, 0.8, 0])
    >>> rows[::50, 2] = 10
    >>> (streamcore.low_rank(rows, k=1).components.round(2) + 0).tolist()
    [[0.6, 0.8, 0.0]]
    """
    p, guesses = None if p is None else check.power(p), check_method(loss, guesses, start)
    asked, options = Asked(k, seed, scale, measure, out), options | {"where": where}
    if loss == SPARSE:
        if p not in (None, 2):
            warn(f"The sparse loss sums capped squares, so p = {p:g} is not used.")
        return _with_sparse_errors(GappedPoints.read(data, asked, options), center)
    wanted = partial(low_rank_settings, asked.k, p, asked.seed, scale)
    table = PointSet.of(data, asked, options, wanted)
    p = p or table.dataset.plan.settings.p
    if loss == ENTRYWISE and p > 2:
        raise InputError(f"The entrywise loss takes p from 1 to 2, not {p:g}.")
    table.check_k()
    _check_gaps(table.dataset.skipped or 0, table.dataset.count)
    with single_threaded():
        if p == 2 and table.dataset.has_factor and not guesses:
            found, losses = subspace.pca(table.moments, asked.k, center)
            fit = _of_rank(Approximation(found.components, found.center, loss, p), asked.k)
            return _result(table, fit, losses, exact=True, loss_on="all rows", passes=0)
        found = _local_minimum(table, p, loss, center, guesses, start)
        fit = _of_rank(Approximation(found.components, found.center, loss, p), asked.k)
        losses, facts = table.sums(fit.totals)
        return _result(table, fit, losses, exact=False, **facts)


def check_method(loss: Any, guesses: Any, start: Any) -> int:
    """Refuse a loss, or options that it does not take. Return the number of guesses."""
    check.choice("loss", loss, LOSSES)
    if (count := check.count("guesses", guesses, 0)) and loss != ENTRYWISE:
        raise InputError("guesses goes with --loss entrywise.")
    if start is not None and loss not in _STARTS:
        raise InputError(f"The {loss} loss has one start, so it takes no --start.")
    if start is not None:
        check.choice(f"start of the {loss} loss", start, _STARTS[loss])
    return count


def _check_gaps(skipped: int, count: int) -> None:
    """Scattered gaps leave few complete rows of a wide table, and those do not stand for it."""
    if skipped > _MOST_SKIPPED * (skipped + count):
        raise InputError(
            f"Only {count:,} of {skipped + count:,} rows have no gap. Give --loss sparse, which "
            "keeps rows with gaps, or --exclude the columns that have most of them."
        )
    if skipped > count:
        warn(
            f"This leaves out most of the table, {skipped:,} rows. "
            "--loss sparse keeps rows with gaps."
        )


def _local_minimum(
    table: PointSet, p: float, loss: str, centred: bool, guesses: int, start: str | None
) -> subspace.Subspace:
    k, seed = table.asked.k, table.asked.seed
    table.require_purpose(f"rank {k}", ["low-rank", "regression"])
    if not table.dataset.is_whole:
        warn_of_other_p(table.dataset, p)
    if loss == SUBSPACE:
        points = Points.of(table.matrix, centred)
        return subspace.fit_subspace(points, table.weights, k, p, centred, seed, start)
    cells = entrywise.EntrywiseProblem(table.cells("The entrywise loss"), table.weights, p, centred)
    found = cells.fit(k, generator := np.random.default_rng(seed), start)
    return extend_to_rank_3k(cells, found, guesses, generator, start) if guesses else found


def _with_sparse_errors(table: GappedPoints, centred: bool) -> LowRank:
    table.check_k()
    # The budget is for a table of one leaf. Several leaves already have a thread each.
    with single_threaded(), thread_budget(table.dataset.passes.runtime.threads):
        fit = _of_rank(table.fit(centred), table.asked.k)
        totals, facts = table.sums(fit.totals)
        losses, flags = np.split(totals, [table.asked.k + 1])
        table.check_flags(fit, shares := flags / table.weights.sum())
        return _result(table, fit, losses, exact=False, flagged_shares=shares.tolist(), **facts)


def _of_rank(fit: Approximation, k: int) -> Approximation:
    if (rank := len(fit.components)) < k:
        warn(f"The rows span only {rank} dimensions, so any other components are arbitrary.")
    return fit.with_rank(k)


def _result(table: PointSet, fit: Approximation, losses: np.ndarray, **facts: Any) -> LowRank:
    found = fit.project(table.matrix)
    cutoffs = Cutoffs.of(fit.without_errors(table.matrix) if fit.cells else found, table.weights)
    model = LowRank(
        components=fit.components,
        center=table.in_units(fit.center),
        columns=table.names,
        loss=float(losses[-1]),
        losses=losses.tolist(),
        loss_kind=fit.loss,
        p=fit.p,
        _encoding=table.encoding,
        _cells=fit.cells,
        _cutoffs=cutoffs,
        _examples=cutoffs.examples(found, table.weights),
        **facts,
    )
    return table.finish(model)
