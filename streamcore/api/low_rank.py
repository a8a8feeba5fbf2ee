"""Robust low-rank approximation: of rows by a subspace, or of cells by a matrix."""

import os
import warnings
from functools import partial
from typing import Any

import numpy as np

from streamcore import options as check
from streamcore.api.inputs import require_purpose, warn_of_other_p
from streamcore.api.point_set import PointSet, low_rank_settings
from streamcore.errors import InputError, StreamcoreWarning
from streamcore.linalg.blas import single_threaded
from streamcore.linalg.points import Points
from streamcore.models.low_rank import LowRank
from streamcore.unsupervised.entrywise import EntrywiseProblem
from streamcore.unsupervised.rank_3k import extend_to_rank_3k
from streamcore.unsupervised.scoring import low_rank_costs
from streamcore.unsupervised.subspace import Subspace, fit_subspace, pad_components, pca


def low_rank(
    data: Any,
    k: int,
    p: float | None = None,
    loss: str = "subspace",
    *,
    center: bool = True,
    guesses: int = 0,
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
        ``"entrywise"`` sums those of the cells' errors, and withstands bad cells.
    center
        Whether the subspace may miss the origin.
    guesses
        For the entrywise loss, add up to 2k more components, from this many guesses.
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
    loss = check.choice("loss", loss, ("subspace", "entrywise"))
    p, guesses = None if p is None else check.power(p), check.count("guesses", guesses, 0)
    if guesses and loss != "entrywise":
        raise InputError("guesses goes with --loss entrywise.")
    table = PointSet.of(
        data,
        k,
        seed,
        out,
        options | {"where": where},
        lambda k, *more: low_rank_settings(k, p, *more),
    )
    dataset, k = table.dataset, table.k
    p = p or dataset.plan.settings.p
    if loss == "entrywise" and p > 2:
        raise InputError(f"The entrywise loss takes p from 1 to 2, not {p:g}.")
    table.check_k()
    exact = p == 2 and dataset.moments.has_factor and not guesses
    with single_threaded():
        if exact:
            found = pca(dataset.moments, k, center)
            measured = {"loss": found.loss, "loss_on": "all rows", "passes": 0}
        else:
            require_purpose(dataset, f"rank {k}", ["low-rank", "regression"], k)
            found = _local_minimum(table, p, loss, center, guesses)
            costs = partial(low_rank_costs, found.components, found.center, loss, p)
            measured = table.loss(found.loss, costs, measure)
        components = pad_components(found.components, k)
    if len(found.components) < k:
        message = f"The rows span only {len(found.components)} dimensions, so any other "
        warnings.warn(message + "components are arbitrary.", StreamcoreWarning, stacklevel=2)
    more: dict[str, Any] = {"loss_kind": loss, "p": p, "exact": exact, **measured}
    return table.finish(
        LowRank(components, found.center, table.names, **more, _encoding=table.encoding)
    )


def _local_minimum(table: PointSet, p: float, loss: str, centred: bool, guesses: int) -> Subspace:
    if not table.dataset.is_whole:
        warn_of_other_p(table.dataset, p)
    if loss == "subspace":
        points = Points.of(table.matrix(), centred)
        return fit_subspace(points, table.weights, table.k, p, centred, table.seed)
    cells = EntrywiseProblem(table.cells("The entrywise loss"), table.weights, p, centred)
    generator = np.random.default_rng(table.seed)
    found = cells.fit(table.k, generator)
    return extend_to_rank_3k(cells, found, guesses, generator) if guesses else found
