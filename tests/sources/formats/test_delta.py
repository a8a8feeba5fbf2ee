"""Delta tables, against the deltalake package's own reading."""

import json
import struct
import uuid
import zlib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pytest
from deltalake import DeltaTable, QueryBuilder, write_deltalake

import streamcore
from streamcore import InputError, Store, StreamcoreWarning
from tests.tables import IGNORE_WARNINGS, parquet, sales

pytest_plugins = ["tests.s3_server"]


def rows(data):
    """All rows of a small table, in one order."""
    table = streamcore.coreset(data, size=5000, leaf_rows=170).rows
    return sorted(tuple(sorted(row.items())) for row in table.to_pylist())


def live(path="t"):
    return pa.table(QueryBuilder().register("t", DeltaTable(path)).execute("SELECT * FROM t"))


def commit(version, *actions):
    Path("t/_delta_log").mkdir(parents=True, exist_ok=True)
    Path(f"t/_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def start(features, fields, **configuration):
    """The first actions of a table of doubles, as the Delta protocol has them."""
    fields = [
        {"name": name, "type": "double", "nullable": True, "metadata": facts}
        for name, facts in fields.items()
    ]
    versions = {"minReaderVersion": 3, "minWriterVersion": 7}
    table = {
        "id": str(uuid.UUID(int=1)),
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps({"type": "struct", "fields": fields}),
        "partitionColumns": [],
        "configuration": configuration,
    }
    protocol = versions | {"readerFeatures": features, "writerFeatures": features}
    return {"protocol": protocol}, {"metaData": table}


def add(name, table, **more):
    size = Path(parquet(f"t/{name}", table, row_group_size=100)).stat().st_size
    facts = {"path": name, "partitionValues": {}, "size": size, "modificationTime": 1}
    stats = json.dumps({"numRecords": len(table)})
    return {"add": facts | {"dataChange": True, "stats": stats, **more}}


def deletion_vector(places):
    """Write a 64-bit Roaring bitmap with one array container."""
    bitmap = struct.pack("<IQIIIHHI", 1681511377, 1, 0, 12346, 1, 0, len(places) - 1, 16)
    bitmap += np.array(places, "<u2").tobytes()
    path = Path(f"t/deletion_vector_{uuid.UUID(int=0)}.bin")
    path.parent.mkdir(exist_ok=True)
    size, check = (struct.pack(">I", number) for number in (len(bitmap), zlib.crc32(bitmap)))
    path.write_bytes(b"\1" + size + bitmap + check)
    place = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1}
    return place | {"sizeInBytes": len(bitmap), "cardinality": len(places)}


@pytest.mark.parametrize("keys", [None, ["shop"], ["rooms", "garden"]])
def test_deleted_and_overwritten_rows_are_gone(keys):
    shops = ("north", "a b/c%20", "s\u00fcd")
    write_deltalake("t", sales(200, 9, shops), partition_by=keys)
    write_deltalake("t", sales(400, 0, shops), mode="overwrite")
    DeltaTable("t").delete("area > 150")
    DeltaTable("t").create_checkpoint()
    write_deltalake("t", sales(50, 1, shops), mode="append")
    first = sales(400, 0, shops).filter(pc.field("area") <= 150)
    assert rows("t") == rows(pa.concat_tables([first, sales(50, 1, shops)])) == rows(live())


def test_deletion_vectors_are_applied():
    table, gone = sales(500).select(["area", "price"]), [0, 99, 100, 169, 170, 171, 420]
    commit(
        0,
        *start(["deletionVectors"], {"area": {}, "price": {}}),
        add("a.parquet", table[:450], deletionVector=deletion_vector(gone)),
        add("b.parquet", table[450:]),
    )
    kept = table.take(np.delete(np.arange(500), gone))
    assert rows("t") == rows(kept) == rows(live())
    assert streamcore.fit("t", "price", exact=True, leaf_rows=170).loss == pytest.approx(
        streamcore.fit(kept, "price", exact=True).loss
    )


@pytest.mark.parametrize("mode", ["name", "id"])
def test_renamed_columns_are_followed(mode):
    table = sales(300).select(["area", "price"])
    stored = {"area": "price", "price": "col-2"}
    facts = {
        name: {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": own}
        for number, (name, own) in enumerate(stored.items(), 1)
    }
    fields = [
        pa.field(own, pa.float64(), metadata={"PARQUET:field_id": str(number)})
        for number, own in enumerate(stored.values(), 1)
    ]
    mapping = {"delta.columnMapping.mode": mode, "delta.columnMapping.maxColumnId": "2"}
    written = pa.table(table.columns, schema=pa.schema(fields))
    commit(0, *start(["columnMapping"], facts, **mapping), add("a.parquet", written))
    assert rows("t") == rows(table)


def test_an_unknown_feature_and_a_lost_file_are_refused():
    file = add("a.parquet", sales(9).select(["area"]))
    commit(0, *start(["newKindOfDeletion"], {"area": {}}), file)
    with pytest.raises(InputError, match="Delta table t cannot be read.*newKindOfDeletion"):
        rows("t")
    commit(0, *start([], {"area": {}}), file)
    Path("t/a.parquet").unlink()
    with pytest.raises(InputError, match="lacks its file a.parquet"):
        rows("t")


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
def test_a_column_that_was_added_later_is_missing_in_earlier_rows():
    write_deltalake("t", sales(100).drop_columns("area"))
    write_deltalake("t", sales(60, 1), mode="append", schema_mode="merge")
    assert Store.create("s").append("t").missing == {"area": 100}


def test_a_store_takes_new_rows_once_and_notices_deleted_ones():
    write_deltalake("t", sales(300), partition_by=["shop"])
    store = Store.create("s")
    store.append("t")
    write_deltalake("t", sales(70, 1), mode="append")
    assert store.append("t").rows == 370 and store.append("t").appended == []
    DeltaTable("t").delete("rooms = 2")
    with pytest.raises(InputError, match="--replace"):
        store.append("t")
    assert store.append("t", replace=True).rows == len(live())


def test_a_job_follows_a_table():
    Path("job.toml").write_text('store = "s"\nsources = ["t"]\nsettle_seconds = 0\n')
    for seed in range(2):
        write_deltalake("t", sales(100, seed), mode="append")
        assert streamcore.run("job.toml").appended_rows == 100
    assert streamcore.run("job.toml").appended_rows == 0


def test_a_table_on_s3(bucket):
    write_deltalake("t", sales(300), partition_by=["shop"])
    DeltaTable("t").delete("area > 150")
    assert rows(bucket.upload("t")) == rows(live())


def test_row_labels_from_pandas_are_left_out():
    frame = sales(200).to_pandas().query("rooms > 2")
    write_deltalake("t", pa.Table.from_pandas(frame))
    assert rows("t") == rows(frame)


@pytest.mark.parametrize("gone", ["x0 = 5", "x0 < 100", "x0 >= 100 AND x0 < 200"])
def test_a_window_is_never_guessed_once_dropped_rows_have_moved(gone):
    job = 'store = "s"\nsources = ["t"]\nreplace = true\n[retention]\nbatches = 2\n'
    Path("job.toml").write_text(job)
    for day in range(4):
        write_deltalake("t", pa.table({"x0": np.arange(100.0) + 100 * day}), mode="append")
        streamcore.run("job.toml")
    DeltaTable("t").delete(gone)
    assert "dropped rows cannot be told" in streamcore.run("job.toml").refused["t"]
    assert sorted(Store.open("s").coreset().rows["x0"].to_pylist()) == list(range(200, 400))
    with pytest.warns(StreamcoreWarning, match="dropped ones too"):
        assert Store.open("s").append("t", replace=True).rows == len(live())


def test_a_store_that_took_the_files_of_a_table_gets_its_live_rows():
    write_deltalake("t", sales(300))
    write_deltalake("t", sales(100, 1), mode="overwrite")
    store = Store.create("s")
    # Earlier releases took such files, as this one does while their log is away.
    Path("t/_delta_log").rename("away")
    assert store.append(*Path("t").glob("*.parquet")).rows == 400
    Path("away").rename("t/_delta_log")
    with pytest.warns(StreamcoreWarning, match="was read as a folder"):
        assert store.append("t").rows == 100
    assert store.append("t").appended == []


def test_a_store_of_files_that_became_a_table_still_finds_its_rows(cli):
    table = sales(3000)
    parquet("t/a.parquet", table)
    cli.json("build t/a.parquet --store s --size 100")
    write_deltalake("t", sales(10, seed=1))
    cli.refuses("build t/a.parquet --store other", "t is a Delta table", "own folder")
    assert streamcore.fit("s", "price", exact=True).loss == pytest.approx(
        streamcore.fit(table, "price").loss
    )


def test_its_files_are_refused_as_an_arrow_dataset_or_an_open_file():
    for count in (300, 100):
        write_deltalake("live", pa.table({"y": np.arange(count) * 1.0}), mode="overwrite")
    with next(Path("live").glob("*.parquet")).open("rb") as file:
        for data in (ds.dataset("live"), file):
            with pytest.raises(InputError, match="Delta"):
                streamcore.fit(data, "y")
    assert streamcore.fit(DeltaTable("live").to_pyarrow_dataset(), "y").rows == 100
