import threading
import weakref

import numpy as np
import pytest
from dask.callbacks import Callback
from dask.core import get_dependencies
from dask.utils import key_split

import streamcore
from streamcore import InputError
from streamcore.tree import batch
from tests.tables import matrix, parquet

VALUES = matrix(10_000, 2)
HUNDRED_LEAVES = {"size": 12, "leaf_rows": 100, "workers": 2}


class Graphs(Callback):
    """The edges of each graph that Dask is given, and every task that it runs."""

    def __init__(self):
        self.windows, self.ran = [], []

    def _start(self, graph):
        self.windows.append({key: get_dependencies(graph, key) for key in graph})

    def _pretask(self, key, graph, state):
        self.ran.append((key_split(key), sorted(map(key_split, self.windows[-1][key]))))


def test_leaves_feed_merges_through_edges_in_bounded_windows():
    with Graphs() as seen:
        streamcore.coreset(VALUES, **HUNDRED_LEAVES)
    leaf, merge = "streamcore-leaf", "streamcore-merge"
    assert seen.ran.count((leaf, [])) == 100 and seen.ran.count((merge, [leaf] * 16)) == 6
    assert seen.ran[-1] == (merge, [leaf] * 4 + [merge] * 6) and len(seen.ran) == 107
    assert len(seen.windows) == 4 and max(map(len, seen.windows)) < 60


def test_a_pass_is_folded_by_tasks():
    core = streamcore.coreset(VALUES, **HUNDRED_LEAVES)
    with Graphs() as seen:
        streamcore.fit(core, "x1", measure=True, workers=2)
    assert {name for name, _ in seen.ran} == {"streamcore-pass"}
    assert sum(not inputs for _, inputs in seen.ran) == 100
    assert sum(len(inputs) for _, inputs in seen.ran) == len(seen.ran) - 1


@pytest.mark.parametrize(
    "give", [np.asarray, lambda values: iter([values])], ids=["array", "stream"]
)
def test_reading_goes_on_while_each_merge_runs(monkeypatch, give):
    """The second and fourth merges have their last leaves at the ends of windows."""
    read, overlapped = [threading.Event() for _ in range(100)], []
    leaf_node, inner_node = batch.leaf_node, batch.inner_node

    def reading(leaf, plan):
        read[leaf.number].set()
        return leaf_node(leaf, plan)

    def merging(children, plan, number=0):
        if len(children) == 16:
            overlapped.append(read[16 * number + 19].wait(20))
        return inner_node(children, plan, number)

    monkeypatch.setattr(batch, "leaf_node", reading)
    monkeypatch.setattr(batch, "inner_node", merging)
    streamcore.coreset(give(VALUES), **HUNDRED_LEAVES)
    assert overlapped == [True] * 6


def test_a_leaf_is_freed_once_it_has_been_merged(monkeypatch):
    alive, counts, leaf_node = weakref.WeakSet(), [], batch.leaf_node

    def counting(leaf, plan):
        alive.add(node := leaf_node(leaf, plan))
        counts.append(len(alive))
        return node

    monkeypatch.setattr(batch, "leaf_node", counting)
    streamcore.coreset(VALUES, **HUNDRED_LEAVES | {"workers": 1})
    assert len(counts) == 100 and max(counts) == 16


@pytest.mark.parametrize("group_rows", [100, 10_000])
def test_the_earliest_bad_row_is_the_one_reported(monkeypatch, group_rows):
    values, later, check = VALUES.copy(), threading.Event(), batch.RawLeaf.check
    values[[4050, 4150], 0] = np.inf

    def the_later_leaf_first(raw):
        try:
            assert raw.number != 40 or later.wait(20)
            return check(raw)
        finally:
            if raw.number == 41:
                later.set()

    monkeypatch.setattr(batch.RawLeaf, "check", the_later_leaf_first)
    with pytest.raises(InputError, match="Row 4050"):
        streamcore.coreset(
            parquet("a.parquet", values, row_group_size=group_rows), **HUNDRED_LEAVES
        )


def test_an_exact_fit_has_the_same_bits_on_any_number_of_threads(hold_at_most):
    hold_at_most(500, 2)
    core = streamcore.coreset(VALUES, **HUNDRED_LEAVES)
    one, three = (streamcore.fit(core, "x1", p=1.5, exact=True, workers=n) for n in (1, 3))
    assert one.to_dict() == three.to_dict() and one.passes > 1
