import io
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import zarr

import streamcore
from streamcore import InputError, Store, StreamcoreWarning
from streamcore.sources.formats.parquet import ParquetReader
from tests.store.files import csv_file
from tests.tables import as_table, contents, matrix, parquet, zarr_array

VALUES = matrix(1500)


WRITERS = {"a.parquet": parquet, "a.csv": csv_file, "a.zarr": zarr_array}


@pytest.fixture
def store():
    return Store.create("s", size=40, leaf_rows=400)


def rows_of(info):
    return [batch.rows for batch in info.batches]


@pytest.mark.parametrize("path", WRITERS)
def test_a_repeat_a_rewrite_or_a_copy_adds_nothing_and_says_so(cli, store, path):
    store.append(WRITERS[path](path, VALUES))
    before = contents("s")
    for again in (path, WRITERS[path](path, VALUES), f"./{path}", parquet("copy.parquet", VALUES)):
        outcome = cli("append s", again)
        assert outcome.status == 0 and "Nothing to append" in outcome.err
    assert contents("s") == before


def test_a_repeat_reads_no_rows(store, monkeypatch):
    store.append(parquet("a.parquet", VALUES))
    monkeypatch.delattr(ParquetReader, "scan")
    monkeypatch.setattr(ParquetReader, "scan", None, raising=False)
    assert store.append("a.parquet").unchanged == {"a.parquet": "it is already in the store"}


def test_a_file_that_only_starts_like_another_is_new(store):
    store.append(parquet("a.parquet", VALUES))
    other = np.vstack([VALUES[:3], matrix(1497, seed=1)])
    assert rows_of(store.append(parquet("b.parquet", other))) == [1500, 1500]


@pytest.mark.parametrize("path", WRITERS)
def test_a_grown_source_gives_only_its_new_rows(store, path):
    for stop in (730, 731, 1500):
        if path == "a.zarr" and stop > 730:
            array = zarr.open(path, mode="r+")
            array.append(VALUES[array.shape[0] : stop])
        else:
            WRITERS[path](path, VALUES[:stop])
        info = store.append(path)
    calm = Store.create("calm", size=40, leaf_rows=400).append(*np.split(VALUES, [730, 731]))
    assert (rows_of(info), info.digest) == ([730, 1, 769], calm.digest)
    assert store.append(path).version == info.version
    exact = streamcore.fit(store, "x3", exact=True)
    assert exact.loss == pytest.approx(streamcore.fit(VALUES, "x3").loss, rel=1e-9)


@pytest.mark.parametrize("path", WRITERS)
@pytest.mark.parametrize("rows", [900, 1000, 1500])
def test_changed_rows_are_an_error_and_replace_swaps_the_batch_in_place(cli, store, path, rows):
    store.append(WRITERS[path](path, VALUES[:1000]), matrix(200, seed=1))
    changed = VALUES[:rows].copy()
    changed[450, 2] += rows >= 1000
    WRITERS[path](path, changed)
    cli.refuses(f"append s {path}", path, "changed", "--replace")
    swapped = cli.json(f"append s {path} --replace")
    calm = Store.create("calm", size=40, leaf_rows=400).append(changed, matrix(200, seed=1))
    assert swapped["digest"] == calm.digest and swapped["batches"][0]["first_row"] == 1200
    assert cli.json(f"append s {path} --replace")["version"] == swapped["version"]


def test_a_folder_gives_its_new_files_and_replace_keeps_the_others(store):
    for n in range(3):
        parquet(f"in/{n}.parquet", matrix(100 + n, seed=n))
    store.append("in")
    parquet("in/3.parquet", matrix(50, seed=3))
    assert rows_of(store.append("in/*.parquet")) == [303, 50]
    parquet("in/1.parquet", matrix(10, seed=9))
    assert rows_of(store.append("in/1.parquet", replace=True)) == [212, 50]
    parquet("in/2.parquet", matrix(20, seed=8))
    assert rows_of(store.append("in", replace=True)) == [130, 50]
    assert not store.append("in").appended


def test_dropped_rows_return_only_when_their_file_is_named(store):
    for n in range(3):
        store.append(parquet(f"in/{n}.parquet", matrix(100 + n, seed=n)))
    store.drop("in/1.parquet", keep_last=1)
    assert rows_of(store.append("in", "in/0.parquet")) == [102]
    assert rows_of(store.append("in/1.parquet")) == [102, 101]
    assert rows_of(store.append("in/0.parquet", replace=True)) == [102, 101, 100]


def test_a_dropped_stretch_of_a_growing_array_stays_out(store):
    store.append(zarr_array("a.zarr", VALUES[:600]))
    zarr.open("a.zarr", mode="r+").append(VALUES[600:700])
    store.drop(store.append("a.zarr").appended)
    zarr.open("a.zarr", mode="r+").append(VALUES[700:])
    assert rows_of(store.append("a.zarr")) == [600, 800]


def test_a_file_that_has_moved_is_followed(store):
    before = store.append(parquet("a.parquet", VALUES))
    shutil.move("a.parquet", "b.parquet")
    assert store.append("b.parquet").digest == before.digest
    assert streamcore.fit(store, "x3", exact=True).exact


def test_rows_in_memory_are_appended_unless_they_or_their_name_repeat(store):
    with pytest.raises(InputError, match="repeats rows.*from memory"):
        store.append(VALUES, VALUES[500:900])
    store.append(VALUES, VALUES, allow_repeated_rows=True)
    store.append(iter([VALUES]), batch="once")
    assert rows_of(store.append(iter([VALUES[:5]]), batch="once")) == [1500] * 3
    with pytest.raises(InputError, match="already has a batch 'once'"):
        store.append(parquet("a.parquet", VALUES[:7]), batch="once")
    assert rows_of(store.append("a.parquet", batch="once", replace=True)) == [1500, 1500, 7]


@pytest.mark.parametrize("form", ["a.csv", "a.parquet", "arrow"])
def test_standard_input_takes_any_format(cli, store, monkeypatch, form):
    if form == "arrow":
        with pa.ipc.new_stream(form, as_table(VALUES).schema) as writer:
            writer.write_table(as_table(VALUES))
    else:
        WRITERS[form](form, VALUES)
    for flags, rows in [
        ("", 1500),
        ("--batch x", 3000),
        ("--batch x", 3000),
        ("--allow-repeated-rows", 4500),
    ]:
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path(form).read_bytes())))
        assert cli.json(f"append s - {flags}")["rows"] == rows


def test_a_half_written_source_is_never_taken_in(cli, store, monkeypatch):
    store.append(zarr_array("a.zarr", VALUES[:1000]))
    before = contents("s")
    zarr.open("a.zarr", mode="r+").resize((1700, 4))
    cli.refuses("append s a.zarr", "half written")
    os.truncate(parquet("cut.parquet", VALUES), 9000)
    cli.refuses("append s cut.parquet", "cut off")
    scan = ParquetReader.scan

    def while_it_is_rewritten(self, *args):
        blocks = list(scan(self, *args))
        parquet("b.parquet", matrix(900, seed=2))
        return iter(blocks)

    parquet("b.parquet", matrix(900, seed=1))
    monkeypatch.setattr(ParquetReader, "scan", while_it_is_rewritten)
    cli.refuses("append s b.parquet --workers 1", "changed while it was being read")
    assert contents("s") == before


def test_replace_keeps_the_earlier_rows_of_a_file_that_has_only_grown(store):
    store.append(csv_file("named.csv", VALUES[1000:1010]), batch="B")
    info = store.append(csv_file("named.csv", VALUES[1000:1015]), batch="B", replace=True)
    assert rows_of(info) == [15]
    Path("in").mkdir()
    csv_file("in/a.csv", VALUES[:10])
    csv_file("in/b.csv", VALUES[20:30])
    store.append("in")
    csv_file("in/a.csv", VALUES[:13])
    csv_file("in/b.csv", VALUES[40:50])
    assert rows_of(store.append("in", replace=True)) == [15, 23]
    assert not store.append("in", "named.csv", replace=True).appended


@pytest.mark.parametrize("replace", [False, True])
def test_a_copied_or_moved_folder_adds_nothing(store, replace):
    for n in range(2):
        parquet(f"in/{n}.parquet", matrix(100, seed=n))
    store.append("in")
    assert store.append(shutil.copytree("in", "copy"), replace=replace).version == 1
    assert rows_of(store.append(shutil.move("in", "moved"), replace=replace)) == [200]
    assert streamcore.fit(store, "x3", exact=True).exact


def test_rotated_logs_and_backups_give_each_row_once(store):
    store.append(csv_file("log.csv", VALUES[:10]))
    shutil.copy("log.csv", "backup.csv")
    for start, stop in ((0, 15), (15, 40), (40, 45)):
        csv_file("log.csv", VALUES[start:stop])
        for old, new in (("log1.csv", "log2.csv"), ("log.csv", "log1.csv")):
            if Path(old).exists() and stop < 45:
                Path(old).replace(new)
        csv_file("log.csv", VALUES[stop : stop + 3] if stop < 45 else VALUES[start:stop])
        info = store.append("*.csv")
    assert info.rows == 45
    expected = streamcore.fit(VALUES[:45], "x3").loss
    assert streamcore.fit(store, "x3", exact=True).loss == pytest.approx(expected)


def test_replace_leaves_dropped_rows_out_unless_the_file_is_a_new_one(store):
    for stop in (10, 20, 30):
        store.append(csv_file("a.csv", VALUES[:stop]))
    store.drop("a.csv@10")
    edited = VALUES[:35].copy()
    edited[[5, 15], 0] += 1
    with pytest.warns(StreamcoreWarning, match="left out by their places"):
        assert rows_of(store.append(csv_file("a.csv", edited), replace=True)) == [25]
    assert not store.append("a.csv").appended
    assert rows_of(store.append(csv_file("a.csv", VALUES[100:140]), replace=True)) == [40]
    assert not store.append("a.csv").appended


def test_an_expired_file_stays_out_when_it_is_edited_copied_or_renamed(store):
    store.append(csv_file("a.csv", VALUES[:10]), csv_file("b.csv", VALUES[10:30]))
    store.drop(keep_last=1)
    shutil.copy("a.csv", "copy.csv")
    Path("a.csv").rename("old.csv")
    assert rows_of(store.append("*.csv", replace=True)) == [20]
    csv_file("copy.csv", np.vstack([VALUES[:9], VALUES[99]]))
    assert rows_of(store.append("*.csv", replace=True)) == [20]


def test_replace_corrects_a_wrong_option(store):
    Path("a.csv").write_text("x;y\n1,234;2\n")
    store.append("a.csv", decimal=".")
    store.append("a.csv", decimal=",", replace=True)
    assert store.coreset().rows["x"].to_pylist() == [1.234]


def test_an_array_that_was_resized_inside_a_chunk_and_not_written_is_refused(store):
    store.append(zarr_array("a.zarr", VALUES[:700]))
    zarr.open("a.zarr", mode="r+").resize((800, 4))
    with pytest.raises(InputError, match="half written"):
        store.append("a.zarr")
