"""Run the tree on one plain source, and report the rows that were skipped."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

from streamcore.design.labels import levels_of
from streamcore.design.suspects import warn_of_levels
from streamcore.errors import warn
from streamcore.execution.runtime import Runtime
from streamcore.memory import OverMemoryError
from streamcore.models.coreset import Coreset
from streamcore.models.provenance import PlainRows
from streamcore.reducers.certificate import Certificate, meets
from streamcore.sources.leaf import Piece
from streamcore.sources.opening import OpenedSource
from streamcore.sources.pruning import prune
from streamcore.sources.repeats import refuse_repeats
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
