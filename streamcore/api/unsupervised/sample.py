"""Sample the rows of a table, gaps and all, in one pass. No value bears on which are drawn."""

from dataclasses import dataclass, replace

import numpy as np

from streamcore.design.labels import Label, labels_of, levels_of, ordered_labels
from streamcore.design.limits import check_levels
from streamcore.design.row_map import RowMap
from streamcore.design.rows import Rows, join_rows
from streamcore.errors import InputError, warn
from streamcore.fitting.dataset import Dataset
from streamcore.fitting.table import Table
from streamcore.linalg.aggregation import Aggregation
from streamcore.linalg.moments import Moments
from streamcore.linalg.priority import priority_sample
from streamcore.reducers.contract import EXACT, UNPROVED
from streamcore.sources.leaf import Leaf
from streamcore.tree.batch import LeafRecord, no_usable_rows
from streamcore.tree.node import Node


@dataclass(frozen=True, eq=False)
class _Drawn:
    """The rows drawn from so many, the labels of all those, and the record of each leaf."""

    rows: Rows
    count: int
    labels: frozenset[Label]
    records: tuple[tuple[int, LeafRecord], ...]


@dataclass(frozen=True)
class _Sampling(Aggregation[Leaf, _Drawn, _Drawn]):
    names: tuple[str, ...]
    size: int
    seed: int

    def chunk(self, leaf: Leaf) -> _Drawn:
        values, known = leaf.values, np.flatnonzero(leaf.values.has_any())
        check_levels({name: text.present() for name, text in values.texts.items()}, len(values))
        weights = np.ones(len(known)) if leaf.weights is None else leaf.weights[known]
        index, weights = priority_sample(weights, self.size, self._generator(0, leaf.number))
        rows = Rows(values.take(known[index]).select(self.names), weights, leaf.number)
        record = LeafRecord.of(leaf).skipping(len(values) - len(known), {})
        labels = frozenset(labels_of(values, self.names))
        return _Drawn(rows, len(known), labels, ((leaf.number, record),))

    def combine(self, first: _Drawn, second: _Drawn) -> _Drawn:
        both, generator = (
            join_rows([first.rows, second.rows]),
            self._generator(1, second.rows.number),
        )
        index, weights = priority_sample(both.weights, self.size, generator)
        labels = first.labels | second.labels
        check_levels(levels_of(labels))
        rows = replace(both.take(index), weights=weights)
        return _Drawn(rows, first.count + second.count, labels, first.records + second.records)

    def _generator(self, step: int, number: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, step, number])


def sample_with_gaps(table: Table, size: int, seed: int) -> Dataset:
    """Return a dataset whose pilot is a sample, and whose passes skip no row for a gap."""
    passes, names, is_stream = table.passes, table.plan.schema.names, table.is_stream
    row_map, sampling = RowMap((), inputs={}), _Sampling(tuple(names), size, seed)
    with passes.in_stages(row_map) as (stages, aggregate):
        drawn = aggregate(sampling, 1 << 60)
        while not stages.has_ended:
            drawn = sampling.combine(drawn, aggregate(sampling, 1 << 60))
    if drawn is None:
        raise InputError(f"{table.name} has no rows.")
    leaves, rows = table.note_read(drawn.records), drawn.rows
    skipped, count = sum(leaf.skipped for leaf in leaves), sum(leaf.usable for leaf in leaves)
    if not drawn.count and skipped:
        raise InputError(f"{table.name} has no usable rows: none has both a value and a weight.")
    if not drawn.count:
        raise no_usable_rows(table.name, 0, {}, sum(leaf.filtered for leaf in leaves))
    if skipped:
        cause = "which have no value" + " or no weight" * bool(table.plan.schema.weights)
        warn(f"Skipped {skipped:,} of {count + skipped:,} rows of {table.name}, {cause}.")
    labels = ordered_labels(names, drawn.labels)
    unknown = Moments(float(rows.weights.sum()), np.zeros(len(labels)), np.empty((0, len(labels))))
    bounds = EXACT if len(rows) == drawn.count else UNPROVED
    node = Node(rows.values.to_table(), np.arange(len(rows)), rows.weights, labels, unknown, bounds)
    # The first reading of a plain source is not counted, as that of a coreset is not.
    passes.count -= bool(table.opened)
    row_map = replace(row_map, labels=labels)
    return Dataset(
        table.plan, passes, row_map, count, table.inputs, node, skipped, is_stream=is_stream
    )
