import subprocess
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

import streamcore
from streamcore.api.inputs import open_input
from streamcore.design.row_map import RowMap
from streamcore.errors import InputError
from streamcore.fitting.table import Table
from streamcore.linalg.aggregation import Aggregation
from streamcore.sources.columns import Columns
from streamcore.sources.values import Values
from streamcore.tree.batch import LeafRecord
from streamcore.tree.planning import plan_for

NAMES = ["x0", "x1", "x2"]


class Listing(Aggregation):
    def chunk(self, leaf):
        return [leaf]

    def combine(self, first, second):
        return first + second


def table_of(data, **options):
    found = open_input(data, {"leaf_rows": 1000, "workers": 2} | options)
    plan = plan_for(found.settings({}), [found.opened], None)
    return Table.of_source(found.opened, plan, found.runtime)


def read(table):
    return table.passes.aggregate_leaves(RowMap(()), Listing())


def read_first(table):
    leaves = read(table)
    table.note_read((leaf.number, LeafRecord.of(leaf)) for leaf in leaves)
    return leaves


def by_name(rows):
    return dict(zip(NAMES, rows.T, strict=True))


def save_zarr(path, rows):
    zarr.create_array(path, data=rows, chunks=(500, 3), overwrite=True)


def save_folder(path, rows):
    Path(path).mkdir(exist_ok=True)
    for number, part in enumerate(np.array_split(rows, 7)):
        pq.write_table(pa.table(by_name(part)), f"{path}/{number}.parquet")


WRITERS = {
    "a.parquet": lambda path, rows: pq.write_table(pa.table(by_name(rows)), path, 1000),
    "a.csv": lambda path, rows: pd.DataFrame(by_name(rows)).to_csv(path, index=False),
    "a.npy": np.save,
    "a.zarr": save_zarr,
    "folder": save_folder,
}


@pytest.fixture
def rows():
    return np.asfortranarray(np.random.default_rng(0).normal(size=(4000, 3)))


@pytest.fixture
def checksums(monkeypatch):
    calls, checksum = [], Values.checksum
    monkeypatch.setattr(Values, "checksum", lambda self: calls.append(1) or checksum(self))
    return calls


@pytest.fixture
def no_matrix(monkeypatch):
    monkeypatch.setattr(Columns, "rows", lambda self: pytest.fail("a matrix was made"))


@pytest.mark.usefixtures("no_matrix")
@pytest.mark.parametrize(
    "wrap",
    [
        np.asarray,
        by_name,
        lambda rows: pa.table(by_name(rows)),
        lambda rows: pd.DataFrame(by_name(rows), copy=False),
        lambda rows: pl.from_arrow(pa.table(by_name(rows))),
    ],
)
def test_a_pass_views_the_users_own_columns(rows, wrap, checksums):
    table = table_of(wrap(rows))
    for leaf in read_first(table) + read(table):
        assert all(np.shares_memory(column, rows) for column in leaf.values.columns)
    assert not checksums


@pytest.mark.usefixtures("no_matrix")
def test_a_pass_views_some_columns_of_a_matrix_and_their_weights(rows):
    rows, weights = np.ascontiguousarray(rows), np.arange(1.0, 4001)
    rows[5, 1] = np.inf
    for leaf in read(table_of(rows, columns=["x2", "x0"], weights=weights)):
        found = RowMap((), columns=("x0", "x2")).rows(leaf)
        assert all(np.shares_memory(column, rows) for column in found.values.columns)
        assert np.shares_memory(found.weights, weights)


@pytest.mark.usefixtures("no_matrix")
def test_gaps_and_filters_make_no_matrix_and_hold_in_every_pass(rows):
    rows[[3, 2500], [0, 2]] = np.nan
    table = table_of(by_name(rows), where="x1 > -1")
    wanted = rows[(rows[:, 1] > -1) & ~np.isnan(rows).any(axis=1)]
    for leaves in (read_first(table), read(table)):
        found = np.vstack([np.column_stack(leaf.values.columns) for leaf in leaves])
        np.testing.assert_array_equal(found, wanted)


@pytest.mark.parametrize("path", WRITERS)
def test_a_file_that_changes_between_passes_is_noticed_without_checksums(rows, path, checksums):
    WRITERS[path](path, rows)
    table = table_of(path)
    read_first(table)
    read(table)
    rows[[3000, 3001]] = rows[[3001, 3000]]
    WRITERS[path](path, rows)
    with pytest.raises(InputError, match="has changed since it was read"):
        read(table)
    assert not checksums


@pytest.mark.parametrize("kind", ["dask", "memory map"])
def test_rows_that_have_no_stamp_and_may_change_are_compared_by_checksums(rows, kind):
    data = own = np.memmap("rows.bin", float, "w+", shape=rows.shape)
    own[:] = rows
    if kind == "dask":
        data = da.zeros(rows.shape, chunks=-1).map_blocks(lambda _: np.array(own), dtype=float)
    table = table_of(data)
    read_first(table)
    read(table)
    own[3000, 1] += 1
    with pytest.raises(InputError, match="has changed since it was read"):
        read(table)


@pytest.mark.parametrize("path", WRITERS)
def test_a_stores_rows_are_compared_once_and_again_after_any_write(rows, path, checksums):
    WRITERS[path](path, rows)
    streamcore.Store.create("store", leaf_rows=1000).append(path)
    table = Table.of_dataset(open_input("store", {}))

    def compares():
        checksums.clear()
        read(table)
        return bool(checksums)

    assert [compares(), compares()] == [True, False]
    WRITERS[path](path, rows)
    assert compares()
    rows[[3000, 3001]] = rows[[3001, 3000]]
    WRITERS[path](path, rows)
    with pytest.raises(InputError, match="has changed since it was read"):
        read(table)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("group", [7, 100, 200, 330, 1500, 4000])
def test_row_groups_of_any_length_give_the_same_leaves(rows, group, workers):
    Path("folder").mkdir()
    for number, part in enumerate(np.split(rows, [2950])):
        pq.write_table(pa.table(by_name(part)), f"folder/{number}.parquet", group)
    leaves = read(table_of("folder", leaf_rows=100, workers=workers))
    assert [leaf.number for leaf in leaves] == list(range(40))
    np.testing.assert_array_equal([leaf.values.numbers for leaf in leaves], np.split(rows, 40))


def test_many_columns_of_a_long_row_group_keep_their_order():
    rows = np.random.default_rng(0).normal(size=(150_000, 9))
    pq.write_table(pa.table({f"x{j}": column for j, column in enumerate(rows.T)}), "a.parquet")
    leaves = read(
        table_of("a.parquet", leaf_rows=150_000, columns=[f"x{j}" for j in range(9)][::-1])
    )
    np.testing.assert_array_equal(leaves[0].values.numbers, rows[:, ::-1])


def test_a_short_pass_does_not_import_dask():
    code = """if True:
        import sys, numpy as np, streamcore
        rows = np.random.default_rng(0).normal(size=(4000, 3))
        fit = streamcore.fit(rows, "x2", p=2, leaf_rows=1000, workers=2)
        assert fit.rows == 4000 and "dask" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", code], check=True)
