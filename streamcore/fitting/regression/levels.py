"""Bring the rows of a fit to the solver that works by levels."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from streamcore.design.identifiers import Identifiers
from streamcore.design.row_map import check_clusters_are_known
from streamcore.fitting.dataset import Dataset
from streamcore.linalg.blas import single_threaded
from streamcore.linalg.coded_columns import CodedColumns
from streamcore.linalg.rows import Floats
from streamcore.linalg.threads import thread_budget
from streamcore.memory import reserve_memory, spare_memory
from streamcore.regression.effects.blocks import Rows
from streamcore.regression.effects.collection import Collection
from streamcore.regression.effects.scratch import Scratch
from streamcore.sources.leaf import Leaf

# The most bytes of rows that are held in memory. The page cache serves the others nearly as fast.
_HELD = 400e6


@contextmanager
def collection(dataset: Dataset) -> Iterator[Collection]:
    """Yield an empty collection, for which all cores may work."""
    with (
        Scratch(min(_HELD, spare_memory() / 8)) as scratch,
        thread_budget(dataset.passes.runtime.threads),
        single_threaded(),
    ):
        yield Collection(scratch)


def rows_of(matrix: CodedColumns, features: int, weights: Floats) -> Rows:
    """Return rows whose columns are ``[features..., targets...]``."""
    own, targets = matrix.split(features)
    return Rows(own.rows.numbers, own.rows.codes, targets, weights, own.rows.codes[:0])


def read_rows(
    dataset: Dataset,
    features: int,
    into: Collection,
    absorbed: Sequence[Identifiers] = (),
    cluster: Identifiers | None = None,
) -> dict[str, int]:
    """Collect all rows in one pass, with the `absorbed` factors before the text features.

    Rows that lack an absorbed level are left out. Return how many lack each.
    """

    def add(leaf: Leaf) -> list[int]:
        mapped = dataset.row_map(leaf)
        rows = rows_of(mapped.matrix.coded(), features, weights := mapped.weights)
        codes = np.vstack([*(column.codes(leaf) for column in absorbed), rows.codes])
        groups = cluster.codes(leaf)[None] if cluster else rows.groups
        rows, gaps = Rows(rows.numbers, codes, rows.targets, weights, groups), codes < 0
        if gaps.any():
            rows = rows.take(np.flatnonzero(~gaps.any(axis=0)))
        if cluster:
            check_clusters_are_known(cluster.name, rows.groups[0])
        into.add(leaf.number, rows)
        return np.count_nonzero(gaps[: len(absorbed)], axis=1).tolist()

    carried = dict.fromkeys(column.name for column in (*absorbed, cluster) if column)
    with reserve_memory(into.held, "Collecting the rows needs", "use fewer columns"):
        gaps = np.sum(dataset.passes.visit(dataset.row_map, list(carried), add), axis=0)
    return {column.name: int(count) for column, count in zip(absorbed, gaps, strict=True) if count}
