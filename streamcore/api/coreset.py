"""Build a coreset without a store."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from streamcore.design.labels import levels_of
from streamcore.design.suspects import warn_of_levels
from streamcore.errors import warn
from streamcore.execution.runtime import Progress, Runtime
from streamcore.memory import OverMemoryError
from streamcore.models.coreset import Coreset
from streamcore.models.provenance import PlainRows
from streamcore.options import names
from streamcore.reducers.certificate import Certificate, meets
from streamcore.sources.leaf import Piece
from streamcore.sources.opening import OpenedSource, open_source
from streamcore.sources.pruning import prune
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.repeats import refuse_repeats
from streamcore.sources.schema import WEIGHT
from streamcore.sources.sketch import Sketch
from streamcore.sources.source import Source
from streamcore.tree.batch import (
    BuiltBatch,
    Subtree,
    build_batch,
    describe_gaps,
    no_usable_rows,
    warn_of_absent_words,
)
from streamcore.tree.memory import estimate_memory, shrink_plan, smallest_plan
from streamcore.tree.node import Node
from streamcore.tree.planning import plan_for, source_for
from streamcore.tree.reduction import Root, root_of
from streamcore.tree.screening import screening
from streamcore.tree.settings import Plan, Settings


def coreset(
    data: Any,
    p: float = 1,
    size: int | None = None,
    leaf_rows: int | None = None,
    *,
    eps: float | None = None,
    method: str | None = None,
    for_: str = "regression",
    k: int | None = None,
    scale: str | None = None,
    columns: Iterable[str] | None = None,
    exclude: Iterable[str] = (),
    categorical: Iterable[str] = (),
    numeric: Iterable[str] = (),
    carry: Iterable[str] = (),
    where: str | None = None,
    weights: Any = None,
    seed: int = 0,
    workers: int | None = None,
    memory: int | str | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
    **reading: Any,
) -> Coreset:
    """Summarise a table in one pass, in memory that does not grow with its length.

    Parameters
    ----------
    data
        A path, folder or glob; a NumPy, Zarr, Dask or sparse array; an Arrow, pandas or Polars
        table; or an iterator of batches. A bare array has columns ``x0``, ``x1`` and so on.
    p
        The norm to preserve, from 1 to 20. Use 1 for median and quantile regression.
    size
        The most rows to keep: by default 200 for each encoded column, and at least 2,000. A table
        of over 110 columns gets fewer.
    leaf_rows
        The rows in a leaf of the tree: by default a round number that fills under 100 MB, unless
        the table is very wide.
    eps
        A distortion to aim at, in place of `size`. The certificate says what was reached.
    method
        ``lewis-bss`` (the default), ``lifted-bss``, ``lewis-sample``, ``well-conditioned``
        or ``uniform``.
    for_, k
        ``"low-rank"`` for wide or sparse tables, or ``"k-median"``, with the largest k that will
        be asked for. The default also serves low rank and column selection.
    scale
        With those two, the scale that will be asked for: ``"standard"`` or ``"robust"``.
    columns, exclude
        The columns to use, or to leave out.
    categorical, numeric
        Numeric columns to treat as categories, and text columns to read as numbers.
    carry
        Columns, such as identifiers, to leave out of the summary and keep for `fit` to absorb or
        cluster by.
    where
        Use only the rows that meet this condition, such as ``"year >= 2020"``.
    weights
        The name of a column of row weights, or one weight for each row.
    seed
        The seed of the sampling methods.
    workers, memory
        Limits on threads and on memory, such as ``"1GB"``.
    scheduler
        The address of a Dask scheduler. By default an active client, if there is one.
    progress
        Called with a label, the rows read so far, and their total or None.
    **reading
        How to read files; see docs/sources.md.

    Examples
    --------
    >>> import numpy as np, streamcore
    >>> data = np.random.default_rng(0).standard_normal((20_000, 3))
    >>> core = streamcore.coreset(data, p=1, size=500)
    >>> len(core)
    500
    >>> estimate = core.weights @ np.abs(data[core.index, 0])
    >>> bool(abs(estimate / np.abs(data[:, 0]).sum() - 1) < 0.02)
    True
    """
    name, vector = split_weights(weights)
    settings = Settings(
        p=p,
        size=size,
        eps=eps,
        method=method or "",
        columns=None if columns is None else names(columns),
        exclude=names(exclude),
        categorical=names(categorical),
        numeric=names(numeric),
        carry=names(carry),
        where=where,
        weights=name,
        leaf_rows=leaf_rows,
        seed=seed,
        for_=reading.pop("for", for_),
        k=k,
        scale=scale,
    )
    runtime = Runtime.of(workers=workers, memory=memory, progress=progress, scheduler=scheduler)
    return build_coreset(open_source(data, ReadOptions.of(reading), vector), settings, runtime)


def split_weights(weights: Any) -> tuple[str | None, Any]:
    """Return the column that holds the weights, and the vector to make it from, if any."""
    return (weights, None) if isinstance(weights, str | None) else (WEIGHT, weights)


def build_coreset(
    opened: OpenedSource,
    settings: Settings,
    runtime: Runtime,
    needed: Collection[str] = (),
    measure: bool = True,
) -> Coreset:
    """Run the tree on one source, keeping nothing but the root."""
    with screening(settings, [opened], needed):
        plan = plan_for(settings, [opened], None, needed)
        source = prune(source_for(opened, plan), plan.schema.where)
        return build_planned(opened, source, plan, runtime, measure)


def build_planned(
    opened: OpenedSource, source: Source, plan: Plan, runtime: Runtime, measure: bool
) -> Coreset:
    """Do as `build_coreset` does, with a plan that does not allow for a limit on memory yet.

    If the levels do not fit beside the tree that the limit allows, start again with the smallest.
    """
    readers, settings = opened.readers, plan.settings

    def build(own: Plan, runtime: Runtime) -> BuiltBatch[Any]:
        finish, leaves = partial(_root_and_pieces, own, measure), leaves_of(own)
        with runtime.graph(readers, estimate_memory(own, readers)) as graph:
            return build_batch(opened.name, leaves, own, graph, finish, progress=runtime.progress)

    def leaves_of(own: Plan) -> Source:
        return replace(source, leaf_rows=own.leaf_rows)

    smallest, plan = smallest_plan(plan), shrink_plan(plan, readers, runtime.memory)
    try:
        built = runtime.within_memory(readers, partial(build, plan))
    except OverMemoryError:
        if plan == smallest or not all(reader.repeatable for reader in readers):
            raise
        built = build(plan := smallest, replace(runtime, workers=1))
    source = leaves_of(plan)
    root, sketches, pieces = built.result
    refuse_repeats(source, sketches)
    warn_of_absent_words([built], readers)
    if root is None:
        raise no_usable_rows(opened.name, built.skipped, built.missing, built.filtered)
    warn_of_gaps(opened.name, built.rows, built.skipped, built.missing)
    warn_of_missed_eps(settings, root.certificate)
    warn_of_levels(levels_of(root.node.labels), settings.categorical, opened.readers)
    again = replace(source, parts=built.parts_of(source), expected=pieces)
    return Coreset(root, plan, PlainRows(again, built.skipped, built.missing), built.rows)


def warn_of_gaps(name: str, rows: int, skipped: int, missing: dict[str, int]) -> None:
    """Report skipped rows by column."""
    if skipped:
        message = (
            f"Skipped {skipped:,} of {rows + skipped:,} rows of {name}. {describe_gaps(missing)}"
        )
        advice = (
            " Leave out the emptiest columns with --exclude, which a store takes only when built."
        )
        message += advice * (skipped > rows)
        warn(message)


def warn_of_missed_eps(settings: Settings, certificate: Certificate) -> None:
    """Say so if the distortion that was asked for was not reached."""
    if settings.eps is not None and not meets(certificate, settings.eps):
        found, method = certificate.distortion, certificate.method
        where = "above" if found > settings.eps else "so `verify` may find it to be above"
        warn(
            f"The {certificate.kind} distortion is {found:.3g}, {where} eps = {settings.eps:g}. "
            f"Give a size instead{', or use the method lewis-bss' * (method != 'lewis-bss')}."
        )


def _root_and_pieces(
    plan: Plan, measure: bool, top: Node, tree: Subtree
) -> tuple[Root | None, dict[int, Sketch], list[tuple[Piece, ...]]]:
    root = root_of([top], plan, measure) if len(top) else None
    return root, tree.take_sketches(), [leaf.pieces for leaf in tree.leaves]
