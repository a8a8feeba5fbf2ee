import json
from pathlib import Path

import pyarrow as pa
import pytest

import streamcore
from streamcore import Store
from streamcore.store.append import revision
from streamcore.store.format.snapshot import latest
from tests.tables import matrix, parquet, sales


def selections():
    roots = (json.loads(p.read_text())["root"] for p in sorted(Path("s/manifests").iterdir()))
    return [bool(root and root.get("selection")) for root in roots]


def test_small_appends_cost_a_few_times_their_rows():
    store = Store.create("s", size=600)
    for seed in range(24):
        store.append(matrix(100, 12, seed))
    size = sum(file.stat().st_size for file in Path("s").rglob("*") if file.is_file())
    assert size < 5 * 24 * 100 * 12 * 8


def test_every_version_has_the_root_that_would_have_been_stored_whole(monkeypatch):
    def fill(path):
        store = Store.create(path, size=200)
        for seed in range(10):
            store.append(sales(40, seed, ("north", f"shop {seed % 3}")), batch=f"day{seed}")
        store.append(sales(30, 99), batch="day2", replace=True)
        store.drop("day5")
        return store

    store = fill("s")
    assert not any(selections()[:2]) and all(selections()[3:])
    monkeypatch.setattr(revision, "is_worth_selecting", lambda *_: False)
    whole = fill("whole")
    for version in range(1, 13):
        found, expected = store.coreset(version), whole.coreset(version)
        assert found.rows.equals(expected.rows) and (found.weights == expected.weights).all()
        assert (found.index == expected.index).all() and found.certificate == expected.certificate
        assert found._root.node.bounds == expected._root.node.bounds
        assert streamcore.fit(found, "price", p=2) == streamcore.fit(expected, "price", p=2)


@pytest.mark.parametrize("comes_out_alike", [True, False])
def test_a_root_is_chosen_again_if_a_repaired_node_under_it_differs(comes_out_alike, monkeypatch):
    store = Store.create("s", size=40)
    store.append(parquet("a.parquet", matrix(3000)))
    store.append(parquet("b.parquet", pa.table({f"x{j}": [j + 0.5] for j in range(4)})))
    store.gc()
    head, before = latest(store._backend), store.coreset()
    assert head.manifest.root.is_selection
    Path("s/objects", head.batches[0].node).unlink()
    if not comes_out_alike:
        monkeypatch.setattr(type(head.plan), "leaf_size", lambda *_: 250)
    store.check(repair=True)
    store.gc()
    core = store.coreset()
    assert store.check().ok and (core.digest == before.digest) == comes_out_alike
    assert core._root.node.digest(core._plan.schema) == store.info().digest
