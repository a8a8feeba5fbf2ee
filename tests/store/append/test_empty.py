"""A source with no rows adds nothing, and is no error."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import streamcore
from streamcore import InputError, Store, StreamcoreWarning
from tests.store.files import assert_holds, csv_file
from tests.tables import matrix, parquet, zarr_array

VALUES = matrix(300)
EMPTY = {
    "no bytes": lambda path: Path(path).write_bytes(b""),
    "blank lines": lambda path: Path(path).write_text("\n\n"),
    "header": lambda path: Path(path).write_text("x0,x1,x2,x3\n"),
    "parquet": lambda path: parquet(path, VALUES[:0]),
    "parquet without types": lambda path: parquet(path, pa.table({"other": pa.nulls(0)})),
}


@pytest.fixture(params=EMPTY)
def empty(request):
    Path("in").mkdir()
    return EMPTY[request.param]


def test_an_empty_file_adds_nothing_wherever_it_comes_and_may_be_filled(cli, empty):
    store = Store.create("s", size=40)
    empty("in/0")
    assert store.append("in/0").unchanged == {"in/0": "it has no rows"}
    cli.refuses("build in --store t", "no rows")
    csv_file("in/1", VALUES[:100])
    assert store.append("in").rows == cli.json("build in --store t")["rows"] == 100
    assert store.append("in/0", "in").version == 1
    csv_file("in/0", VALUES[100:])
    store.append("in")
    assert_holds(store, VALUES)


def test_a_job_passes_over_empty_days(empty):
    Path("job.toml").write_text('store = "s"\nsources = ["in"]\n[[fit]]\ntarget = "x3"\nout = "m"')
    for day, rows in enumerate([0, 100, 100, 200]):
        if day % 2:
            csv_file(f"in/{day}", VALUES[rows - 100 : rows])
        else:
            empty(f"in/{day}")
        assert not streamcore.run("job.toml", dry_run=True).refused
        done = streamcore.run("job.toml")
        assert (done.refused, done.rows, len(done.appended)) == ({}, rows, day % 2)


@pytest.mark.parametrize("sources", [["in"], ["in/0", "in/1"]])
def test_a_file_that_had_rows_and_is_now_empty_has_changed(empty, sources):
    store = Store.create("s", size=40)
    csv_file("in/0", VALUES[:100])
    csv_file("in/1", VALUES[100:])
    store.append(*sources)
    empty("in/0")
    with pytest.raises(InputError, match="in/0 has changed"):
        store.append(*sources)
    assert store.append(*sources, replace=True).dropped == sources[:1]
    assert not store.append(*sources).appended
    assert_holds(store, VALUES[100:])


def test_empty_arrays_and_streams_add_nothing_and_replace_nothing():
    store = Store.create("s")
    store.append(VALUES, batch="kept")
    assert store.append(zarr_array("a.zarr", VALUES[:0]), VALUES[:0]).version == 1
    with pytest.raises(InputError, match="no rows"):
        store.append(VALUES[:0], batch="kept", replace=True)


def test_days_whose_rows_all_have_gaps_fix_no_columns_and_fail_no_run():
    Path("job.toml").write_text(
        'store = "s"\nsources = ["*.csv"]\n[[fit]]\ntarget = "y"\nlast = 1\nout = "m"'
    )
    gaps = "shop,y\n,{0}\n,{0}.5\n"
    for day, text in enumerate([gaps, "shop,y\na,1\nb,2\na,4\n", gaps]):
        Path(f"{day}.csv").write_text(text.format(day + 10))
        with pytest.warns(StreamcoreWarning, match="shop"):
            assert not streamcore.run("job.toml").refused
    assert np.array_equal(Store.open("s").coreset().rows["y"], [1, 2, 4])
