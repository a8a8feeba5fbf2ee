import datetime
import hashlib
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from pyarrow import csv

import streamcore
from streamcore import DamagedStoreError, InputError, Store, StreamcoreWarning
from streamcore.sources.arrow import with_plain_text
from streamcore.sources.blocks import Matrix
from streamcore.store.backends.local import LocalBackend
from streamcore.store.format.kept_rows import decode_block, encode_block
from tests.tables import IGNORE_WARNINGS, contents, matrix, parquet, sales


def test_building_from_two_sources_equals_building_and_appending(cli):
    parquet("a.parquet", sales(2500, 1))
    parquet("b.parquet", sales(1700, 2))
    both = cli.json("build a.parquet b.parquet --store both --size 100 --leaf-rows 600")
    cli.json("build a.parquet --store steps --size 100 --leaf-rows 600")
    steps = cli.json("append steps b.parquet")
    assert both["digest"] == steps["digest"] == cli.json("info steps")["digest"]
    assert [(b["name"], b["rows"]) for b in steps["batches"]] == [
        ("a.parquet", 2500),
        ("b.parquet", 1700),
    ]


def test_a_store_of_one_batch_has_the_coreset_of_that_table():
    store = Store.create("s", size=60, leaf_rows=700)
    store.append(sales())
    stored, direct = Store.open("s").coreset(), streamcore.coreset(sales(), size=60, leaf_rows=700)
    assert stored.digest == direct.digest
    assert stored.rows.equals(direct.rows)
    assert stored.rows.schema.types == sales().schema.types
    assert stored.certificate == direct.certificate


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
def test_each_exported_row_is_the_source_row_at_its_number():
    store, tables = Store.create("s", size=40, leaf_rows=70), []
    for seed in range(19):
        table = sales(100 + seed, seed)
        area = pa.array(table["area"].to_numpy(), mask=np.arange(len(table)) % 7 == seed % 7)
        tables.append(table.set_column(0, "area", area))
        info = store.append(tables[-1])
    everything = pa.concat_tables(tables)
    assert (info.rows, info.skipped_rows) == (
        len(everything.drop_null()),
        everything["area"].null_count,
    )
    for path in ("out.parquet", "out.csv", "out.zarr"):
        store.export(path)
    group = zarr.open_group("out.zarr")
    from_zarr = pa.table({name: group[name][:].tolist() for name in group.attrs["columns"]})
    for exported in (pq.read_table("out.parquet"), csv.read_csv("out.csv"), from_zarr):
        assert exported["_weight"].to_pylist() == store.coreset().weights.tolist()
        rows = exported.drop_columns(["_weight", "_row"])
        assert rows.to_pylist() == everything.take(exported["_row"]).to_pylist()


def test_an_append_needs_no_earlier_source_and_writes_one_path():
    store = Store.create("s", size=30, leaf_rows=400)
    store.append(parquet("old.parquet", matrix(8000)))
    Path("old.parquet").unlink()
    before = contents("s")
    assert store.append(matrix(400, seed=1)).rows == 8400
    after = contents("s")
    assert before.items() <= after.items()
    assert sum(name.endswith(".arrow") for name in after.keys() - before.keys()) == 2


def test_a_level_first_seen_later_gets_its_coefficient():
    store = Store.create("s", size=200)
    store.append(sales(3000, 1, ("north", "south")))
    store.append(sales(3000, 2, ("north", "south", "east")))
    for p in (1, 2):
        found = streamcore.fit(store, "price", p=p).coefficients
        assert found["shop=north"] == pytest.approx(-20, abs=1)
        assert found["shop=south"] == pytest.approx(-10, abs=1)


def test_later_columns_are_matched_by_name_and_an_extra_one_is_reported():
    stores = [Store.create(name, size=60) for name in "ab"]
    for store in stores:
        store.append(sales(500))
    later = sales(500, 1)
    changed = later.select([4, 2, 0, 1, 3]).rename_columns(
        ["PRICE", "garden", "Area", "rooms", "shop"]
    )
    with pytest.warns(StreamcoreWarning, match="Ignored 'note'"):
        info = stores[0].append(changed.append_column("note", later["shop"]))
    assert info.digest == stores[1].append(later).digest


def test_the_loser_of_a_race_lands_after_the_winner(monkeypatch):
    store, create = Store.create("s", size=40), LocalBackend.create

    def after_a_rival(self, name, data):
        monkeypatch.undo()
        Store.open(store.path).append(matrix(300, seed=1), batch="rival")
        return create(self, name, data)

    monkeypatch.setattr(LocalBackend, "create", after_a_rival)
    info = store.append(matrix(400, seed=2), batch="late")
    assert [(batch.name, batch.first_row) for batch in info.batches] == [
        ("rival", 0),
        ("late", 300),
    ]
    calm = Store.create(store.path + "2", size=40)
    assert info.digest == calm.append(matrix(300, seed=1), matrix(400, seed=2)).digest


def test_nodes_are_named_by_their_hash_and_checked():
    Store.create("s", size=40).append(matrix())
    for path in Path("s/objects").iterdir():
        assert hashlib.sha256(path.read_bytes()).hexdigest() in path.name
        path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(DamagedStoreError, match="checksum"):
        Store.open("s").coreset()


def test_an_empty_store_says_so():
    store = Store.create("s")
    assert (store.info().rows, store.info().digest) == (0, None)
    with pytest.raises(InputError, match="no rows"):
        streamcore.fit(store, "y")


def test_kept_rows_come_back_with_their_types_and_gaps():
    table = pa.table(
        {
            "int": pa.array([0, 1, None, 3], pa.uint16()),
            "float": pa.array([0, 0.5, 1.5, None], pa.float32()),
            "bool": [True, None, False, True],
            "text": ["x", "", None, "é"],
            "decimal": [None, Decimal("1.10"), None, Decimal("2.25")],
            "date": [None, datetime.date(2020, 1, 2), None, None],
            "zoned": pa.array([1, 2, None, 4], pa.timestamp("ms", "Europe/Paris")),
            "nothing": pa.nulls(4),
        }
    ).slice(1)
    assert with_plain_text(decode_block(encode_block(table))).equals(table)
    values = np.zeros((5, 2), np.float32)
    np.testing.assert_array_equal(
        decode_block(encode_block(Matrix(values, "ab"))).values, values, strict=True
    )
