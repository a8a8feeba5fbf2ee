"""Rows that a store has under one path are never taken again silently from another."""

import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

import streamcore
from streamcore import InputError, Store, StreamcoreWarning
from tests.store.files import assert_holds, csv_file
from tests.tables import matrix, parquet, sales, zarr_array

VALUES = matrix(1500)
WRITERS = {"parquet": parquet, "csv": csv_file, "zarr": zarr_array}


@pytest.fixture
def store():
    return Store.create("s", size=40, leaf_rows=400)


def edited(*rows):
    values = VALUES.copy()
    values[list(rows), 1] += 1
    return values


@pytest.mark.parametrize("form", WRITERS)
def test_a_longer_copy_gives_only_its_new_rows_and_a_shorter_one_none(store, form):
    write = WRITERS[form]
    store.append(write(f"a.{form}", VALUES[:1000]))
    assert not store.append(write(f"short.{form}", VALUES[:9])).appended
    with pytest.warns(StreamcoreWarning, match="only its other rows"):
        store.append(write(f"long.{form}", VALUES))
    assert not store.append(f"*.{form}").appended
    assert_holds(store, VALUES)


NEAR_COPIES = {
    "first cell": edited(0),
    "last cell": edited(-1),
    "a few cells": edited(0, 7, 450, 1200),
    "corrected and grown": np.vstack([edited(0), matrix(900, seed=1)]),
    "first row deleted": VALUES[1:],
    "row inserted": np.vstack([matrix(1, seed=1), VALUES]),
    "overlapping window": np.vstack([VALUES[200:], matrix(200, seed=1)]),
    "goes another way": np.vstack([VALUES[:300], matrix(1200, seed=1)]),
    "reordered": np.vstack([VALUES[:400][::-1], VALUES[400:]]),
}


@pytest.mark.parametrize("kind", NEAR_COPIES)
@pytest.mark.parametrize("original", ["stays", "goes"])
def test_a_near_copy_is_refused_and_each_cure_works(store, kind, original):
    store.append(csv_file("a.csv", VALUES))
    csv_file("b.csv", NEAR_COPIES[kind])
    if original == "goes":
        Path("a.csv").unlink()
    with pytest.raises(InputError, match="rows twice.*--replace.*--allow-repeated-rows") as refusal:
        store.append("b.csv")
    assert ("move it to a.csv" in str(refusal.value)) == (original == "stays")
    twice = Store.open(shutil.copytree("s", "twice")).append("b.csv", batch="meant")
    assert twice.rows == len(VALUES) + len(NEAR_COPIES[kind])
    store.append(shutil.move("b.csv", "a.csv") if original == "stays" else "b.csv", replace=True)
    assert_holds(store, NEAR_COPIES[kind])


@pytest.mark.parametrize("place", ["start", "middle", "end"])
@pytest.mark.parametrize("rows", [slice(50), slice(700, 750), slice(-10, None)], ids=str)
def test_a_few_taken_rows_are_refused_wherever_they_stand(store, rows, place):
    store.append(csv_file("a.csv", VALUES))
    new, cut = matrix(900, seed=1), {"start": 0, "middle": 450, "end": 900}[place]
    csv_file("b.csv", np.vstack([new[:cut], VALUES[rows], new[cut:]]))
    with pytest.raises(InputError, match="rows twice"):
        store.append("b.csv")
    assert store.append("b.csv", allow_repeated_rows=True).rows == 2400 + len(VALUES[rows])


@pytest.mark.filterwarnings("ignore:.*only its other rows")
def test_the_original_serves_again_when_a_longer_copy_is_dropped_and_deleted(store):
    store.append(csv_file("a.csv", VALUES[:1000]))
    store.drop(store.append(csv_file("long.csv", VALUES)).appended)
    Path("long.csv").unlink()
    assert not store.append("a.csv").appended
    assert_holds(store, VALUES[:1000])


def test_a_near_copy_is_found_among_many_files(store):
    store.append(*(parquet(f"{n}.parquet", matrix(100 + 10 * n, seed=n)) for n in range(12)))
    values = matrix(130, seed=3)
    values[0] = 0
    with pytest.raises(InputError, match="from 3.parquet"):
        store.append(parquet("fixed.parquet", values))


def test_a_near_copy_is_found_with_text_weights_or_sparse_rows():
    table = sales(300)
    store = Store.create("s", weights="rooms")
    store.append(parquet("a.parquet", table))
    with pytest.raises(InputError, match="rows twice"):
        store.append(parquet("b.parquet", pa.concat_tables([sales(1, 1), table.slice(1)])))
    rows = sparse.random(200, 60, 0.1, "csr", random_state=0)
    sparse.save_npz("a.npz", rows)
    sparse.save_npz("b.npz", rows[1:])
    store = Store.create("wide", for_="low-rank", k=2)
    store.append("a.npz")
    with pytest.raises(InputError, match="rows twice"):
        store.append("b.npz")


def test_files_joined_end_to_end_are_refused(store):
    store.append(csv_file("1.csv", VALUES[:700]), csv_file("2.csv", VALUES[700:]))
    with pytest.raises(InputError, match="from 1.csv and 2.csv"):
        store.append(csv_file("all.csv", VALUES))


@pytest.mark.parametrize("values", [2, 3, 20])
def test_files_of_few_distinct_rows_are_no_copies(store, values):
    rng = np.random.default_rng(values)
    days = [rng.integers(values, size=(200, 4)) * (rng.random((200, 4)) < 0.2) for _ in range(12)]
    for n, day in enumerate(days):
        store.append(csv_file(f"in/{n}.csv", day))
    assert store.info().rows == Store.create("t").append("in").rows == 2400


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("backup", [1010, 1020, 1030])
@pytest.mark.filterwarnings("ignore:.*only its other rows")
def test_a_growing_file_and_its_backup_give_each_row_once(store, backup, together):
    store.append(csv_file("log.csv", VALUES[:1000]))
    paths = csv_file("backup.csv", VALUES[:backup]), csv_file("log.csv", VALUES[:1020])
    store.append(*(["*.csv"] if together else paths))
    assert not store.append("*.csv").appended
    assert_holds(store, VALUES[: max(backup, 1020)])


def test_two_files_that_grew_apart_are_refused(store):
    store.append(csv_file("log.csv", VALUES[:1000]))
    csv_file("log.csv", VALUES[:1020])
    csv_file("fork.csv", np.vstack([VALUES[:1000], VALUES[1100:1120]]))
    with pytest.raises(InputError, match="fork.csv repeats"):
        store.append("*.csv")


def test_a_changed_file_does_not_bring_the_rows_of_another(store):
    store.append(csv_file("1.csv", VALUES[:700]), csv_file("latest.csv", VALUES[700:]))
    with pytest.raises(InputError, match="rows twice"):
        store.append(shutil.copy("1.csv", "latest.csv"), replace=True)


@pytest.mark.parametrize("others", [0, 40])
@pytest.mark.parametrize("rows", [30, 50, 60])
def test_a_copy_within_a_folder_is_left_out_unless_the_batch_is_named(store, rows, others):
    rest = matrix(5 * others, seed=1)
    for n in range(others):
        parquet(f"in/other-{n}.parquet", rest[5 * n : 5 * n + 5])
    parquet("in/a.parquet", VALUES[:50])
    parquet("in/b.parquet", VALUES[:rows])
    with pytest.warns(StreamcoreWarning, match="Left out"):
        store.append("in")
    assert not store.append("in").appended
    assert_holds(store, np.vstack([VALUES[: max(rows, 50)], rest]))
    assert Store.create("t").append("in", batch="all").rows == 50 + rows + len(rest)


def test_a_near_copy_within_a_folder_is_refused(store):
    parquet("in/a.parquet", VALUES)
    parquet("in/b.parquet", edited(0))
    with pytest.raises(InputError, match="in/b.parquet repeats rows of in/a.parquet"):
        store.append("in")


def test_a_job_swaps_no_file_that_has_gone_for_one_that_has_few_of_its_rows():
    Path("job.toml").write_text('store = "s"\nsources = ["*.csv"]\nreplace = true')
    csv_file("1.csv", VALUES[:1000])
    streamcore.run("job.toml")
    Path("1.csv").unlink()
    csv_file("2.csv", VALUES[900:])
    for dry_run in (True, False):
        assert "rows twice" in streamcore.run("job.toml", dry_run=dry_run).refused["2.csv"]
    assert Store.open("s").info().rows == 1000


def test_a_job_refuses_a_near_copy_and_goes_on():
    Path("job.toml").write_text('store = "s"\nsources = ["*.csv"]')
    for name, values in {"1": VALUES, "1-fixed": edited(0), "2": matrix(9, seed=1)}.items():
        csv_file(f"{name}.csv", values)
    done = streamcore.run("job.toml")
    assert done.rows == 1509 and "replace = true" in " ".join(done.refused.values())
