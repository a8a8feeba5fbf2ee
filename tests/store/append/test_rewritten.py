"""Files that are joined, resized or read otherwise after a store has taken them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

import streamcore
from streamcore import InputError, Store
from tests.tables import matrix, parquet, zarr_array

pytest_plugins = ["tests.s3_server"]

VALUES = matrix(500)


def holds(store, values):
    return sorted(store.coreset().rows["x0"].to_pylist()) == sorted(values[:, 0])


@pytest.fixture
def store():
    store = Store.create("s")
    store.append(*(parquet(f"in/{n}.parquet", VALUES[100 * n :][:100]) for n in range(4)))
    return store


@pytest.mark.parametrize("name", ["week", "0"])
@pytest.mark.parametrize(
    "order", [[0, 1, 2, 3, 4], [0, 3, 1, 4, 2], [2, 4, 0, 1, 3], [4, 3, 2, 1, 0]]
)
def test_a_compaction_is_refused_and_then_swapped(store, name, order):
    shutil.rmtree("in")
    parquet(f"in/{name}.parquet", VALUES.reshape(5, 100, -1)[order].reshape(500, -1))
    with pytest.raises(InputError, match="--replace"):
        store.append("in")
    assert holds(store, VALUES[:400])
    store.append("in", replace=True)
    assert holds(store, VALUES) and store.append("in").appended == []
    assert streamcore.fit(store, "x3", exact=True).exact


@pytest.mark.parametrize("dropped", [False, True])
def test_a_joined_file_never_stands_beside_its_parts_or_revives_them(store, dropped):
    if dropped:
        store.drop(keep_last=1)
        shutil.rmtree("in")
    parquet("in/week.parquet", VALUES)
    assert "in/1.parquet" in run_job(replace=True).refused["in/week.parquet"]
    assert holds(store, VALUES[300 * dropped : 400])


def run_job(replace=False, source="in", more=""):
    text = f'store = "s"\nsources = ["{source}"]\nreplace = {str(replace).lower()}\n{more}'
    Path("job.toml").write_text(text)
    return streamcore.run("job.toml")


def test_a_renamed_partition_is_not_taken_twice():
    parquet("region=nrth/a.parquet", VALUES[:100])
    parquet("region=south/a.parquet", VALUES[100:200])
    store = Store.create("s")
    store.append("region=*")
    Path("region=nrth").rename("region=north")
    with pytest.raises(InputError, match="repeats rows.*--replace"):
        store.append("region=*")
    store.append("region=*", replace=True)
    assert holds(store, VALUES[:200])
    assert set(store.coreset().rows["region"].to_pylist()) == {"north", "south"}


def test_unwritten_rows_in_the_last_chunk_of_a_copy_are_noticed():
    store = Store.create("s")
    store.append(zarr_array("a.zarr", VALUES[:150], (100, 1)))
    shutil.copytree("a.zarr", "b.zarr")
    shutil.rmtree("a.zarr")
    array = zarr.open_array("b.zarr")
    array.resize((180, 4))
    with pytest.raises(InputError, match="may be half written"):
        store.append("b.zarr")
    array[150:, :2] = VALUES[150:180, :2]
    with pytest.raises(InputError, match="zeros in 'x2', 'x3'"):
        store.append("b.zarr")
    assert store.append("b.zarr", allow_absent_chunks=True).rows == 180


def test_a_job_that_may_replace_applies_a_corrected_option():
    Path("a.csv").write_text("day,y\n01/02/2024,1\n03/04/2024,2\n")
    for order, months in (("mdy", [1, 3]), ("dmy", [2, 4])):
        run_job(True, "a.csv", f'[read]\ndate_order = "{order}"\n')
        assert [day.month for day in Store.open("s").coreset().rows["day"].to_pylist()] == months


def test_an_absent_object_fails_a_job_and_an_empty_folder_does_not(bucket):
    assert not run_job(source=f"{bucket.url}/in").refused
    assert "does not exist" in str(run_job(source=f"{bucket.url}/log.csv").refused)


@pytest.mark.parametrize("rows", [400, 1000, 20_000])
def test_a_large_file_of_a_few_codes_takes_no_others_place(rows):
    codes = np.random.default_rng(0).integers(6, size=(rows + 200, 3))
    store = Store.create("s")
    store.append(parquet("in/a.parquet", codes[:100]), parquet("in/b.parquet", codes[100:200]))
    shutil.rmtree("in")
    assert store.append(parquet("in/c.parquet", codes[200:]), replace=True).rows == rows + 200
