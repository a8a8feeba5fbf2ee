"""A project, which is a folder with a store and its sources, can be moved or copied."""

import pickle
import shutil
from contextlib import chdir, nullcontext
from pathlib import Path

import numpy as np
import pytest

import streamcore
from streamcore import InputError, Store
from tests.store.files import as_released, assert_holds, assert_reads, csv_file
from tests.tables import matrix, parquet, zarr_array

VALUES = matrix(1200)
JOB = """
store = "s"
sources = ["in/*.csv"]
[build]
size = 40
[[fit]]
target = "x3"
exact = true
out = "out/m.json"
[[export]]
out = "out/core.zarr"
"""


@pytest.fixture(params=["now", "released"])
def writing(request):
    return as_released if request.param == "released" else nullcontext


@pytest.fixture
def project(writing):
    csv_file("a/in/1.csv", VALUES[:600])
    csv_file("a/in/2.csv", VALUES[600:1000])
    Path("a/job.toml").write_text(JOB)
    with writing():
        streamcore.run("a/job.toml")


def carry(how, old="a", new="deeper/b"):
    Path(new).parent.mkdir(exist_ok=True)
    (shutil.move if how == "moved" else shutil.copytree)(old, new)
    if how == "copied, originals deleted":
        shutil.rmtree(f"{old}/in")
    elif how == "copied, originals changed":
        for path in Path(old).glob("in/*.csv"):
            csv_file(path, matrix(700, seed=9))
    return new


HOW = pytest.mark.parametrize(
    "how", ["moved", "copied", "copied, originals deleted", "copied, originals changed"]
)


@HOW
def test_a_carried_project_reads_its_own_files_and_takes_only_new_rows(project, how):
    new = carry(how)
    assert_holds(f"{new}/s", VALUES[:1000])
    done = streamcore.run(f"{new}/job.toml")
    assert (done.appended, done.written, done.refused) == ([], [], {})
    assert streamcore.run(f"{new}/job.toml").version == done.version
    csv_file(f"{new}/in/2.csv", VALUES[600:])
    assert streamcore.run(f"{new}/job.toml").appended == ["in/2.csv@400"]
    assert_holds(f"{new}/s", VALUES)
    assert_holds(f"{new}/s", VALUES[:1000], at=1)


@pytest.mark.parametrize("how", ["moved", "copied"])
@pytest.mark.parametrize("rows", [[0, 600], [300], slice(None)], ids=str)
def test_a_correction_after_a_move_is_refused_or_replaces(project, how, rows):
    new, values = carry(how), VALUES[:1000].copy()
    values[rows, 0] += 1
    csv_file(f"{new}/in/1.csv", values[:600])
    csv_file(f"{new}/in/2.csv", values[600:])
    with pytest.raises(InputError, match="has changed"):
        streamcore.fit(f"{new}/s", "x3", exact=True)
    done = streamcore.run(f"{new}/job.toml")
    assert done.rows == 1000 and "replace = true" in done.refused["in/1.csv"]
    Path(f"{new}/job.toml").write_text("replace = true" + JOB)
    assert not streamcore.run(f"{new}/job.toml").refused
    assert_holds(f"{new}/s", values)


@pytest.mark.parametrize("how", ["moved", "copied"])
def test_dropped_rows_stay_out_through_several_moves(project, writing, how):
    with writing():
        Store.open("a/s").drop(keep_last=1)
    for old, new in ("ab", "bc", "cd"):
        carry(how, old, new)
        if new != "b":
            assert streamcore.run(f"{new}/job.toml").rows == 400
    assert_holds("d/s", VALUES[600:1000])


def test_arrays_folders_and_sources_elsewhere_serve_fits_checks_and_repairs(cli, writing):
    outside = parquet("outside.parquet", VALUES[:300])
    for n in range(2):
        csv_file(f"top/a/in/{n}.csv", VALUES[300 + 200 * n : 500 + 200 * n])
    array = zarr_array("top/a/rows.zarr", VALUES[700:])
    with writing():
        Store.create("top/a/stores/s", size=40).append(outside, "top/a/in", array)
    Path("far").mkdir()
    Path("top").rename("far/renamed")
    store = Store.open("far/renamed/a/stores/s")
    assert_holds(store, VALUES)
    assert cli("verify", store.path).status == 0
    for node in Path(store.path).glob("objects/*.arrow"):
        node.unlink()
    assert store.check(repair=True).ok
    with pytest.raises(InputError, match="is an input"):
        store.export("far/renamed/a/in/0.csv")
    assert not store.append(outside, "far/renamed/a/in", "far/renamed/a/rows.zarr").appended


@pytest.mark.parametrize("beside", ["nothing", "other files"])
def test_a_store_that_moves_alone_keeps_its_sources(project, beside):
    Path("b").mkdir()
    if beside == "other files":
        csv_file("b/in/1.csv", matrix(600, seed=9))
    Path("a/s").rename("b/s")
    assert_holds("b/s", VALUES[:1000])
    assert not Store.open("b/s").append("a/in").appended
    assert_holds("b/s", VALUES[:1000])


def test_earlier_versions_find_sources_that_were_followed_later(project):
    Path("a/in").rename("elsewhere")
    assert not Store.open("a/s").append("elsewhere").appended
    assert_holds("a/s", VALUES[:1000], at=1)


@HOW
def test_a_pickled_coreset_is_carried_with_the_working_folder(project, how):
    with chdir("a"):
        kept = pickle.dumps([Store.open("s").coreset(), streamcore.coreset("in", size=40)])
    with chdir(carry(how)):
        for core in pickle.loads(kept):
            assert_reads(core, VALUES[:1000])


def test_a_pickled_coreset_prefers_its_untouched_file_to_one_of_that_name():
    kept = pickle.dumps(streamcore.coreset(csv_file("rows.csv", VALUES), size=40))
    csv_file("other/rows.csv", matrix(seed=9))
    with chdir("other"):
        assert_reads(pickle.loads(kept), VALUES)


def test_a_source_that_the_release_misread_is_reported_and_can_be_replaced(monkeypatch):
    """The file is untouched, and its rows now come out otherwise."""
    monkeypatch.setattr("streamcore.filesystem.files.stamp", lambda location: "1:1:1")
    Path("job.toml").write_text('store = "s"\nsources = ["*.csv"]\n[build]\nleaf_rows = 400')
    csv_file("a.csv", np.vstack([VALUES, matrix(1, seed=2)]))
    csv_file("b.csv", matrix(50, seed=1))
    with as_released():
        streamcore.run("job.toml")
    csv_file("a.csv", VALUES)
    assert list(streamcore.run("job.toml").refused) == ["a.csv"]
    with pytest.raises(InputError, match="has changed.*--replace"):
        Store.open("s").append("a.csv")
    assert Store.open("s").append("a.csv", replace=True).rows == 1250
    assert not streamcore.run("job.toml").refused
