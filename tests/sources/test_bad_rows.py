from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import zarr

import streamcore
from streamcore import InputError, StreamcoreWarning
from tests.tables import matrix, parquet, sales, zarr_array


def test_incomplete_rows_are_skipped_and_counted_by_column():
    table = pa.table(
        {"a": [1, None, 3, None, 5], "b": [1, np.nan, np.nan, 4, 5], "c": [*"uvwx", None]}
    )
    with pytest.warns(StreamcoreWarning, match="Skipped 4 of 5 .* 'a' in 2, 'b' in 2, 'c' in 1"):
        assert streamcore.coreset(table).index.tolist() == [0]


def test_masked_cells_are_missing():
    with pytest.warns(StreamcoreWarning):
        core = streamcore.coreset(np.ma.masked_equal([[1, 2], [3, -9], [5, 7]], -9))
    assert core.index.tolist() == [0, 2]


def test_a_leaf_with_no_complete_row_is_passed_over():
    values = matrix(900)
    values[300:600, 1] = np.nan
    with pytest.warns(StreamcoreWarning):
        core = streamcore.coreset(values, size=50, leaf_rows=300)
    assert not ((core.index >= 300) & (core.index < 600)).any()
    assert core.weights.sum() == pytest.approx(600, rel=0.1)


@pytest.mark.parametrize("value", [np.inf, -np.inf, 1e200])
def test_the_first_infinity_is_named_by_file_row_and_column(value):
    values = matrix(2000)
    values[[1234, 1900], 2] = value
    parquet("parts/a.parquet", values[:1000])
    parquet("parts/b.parquet", values[1000:])
    with pytest.raises(InputError, match=r"Row 234 .* of parts/b.parquet, column 'x2'"):
        streamcore.coreset("parts", size=50, leaf_rows=300)


def test_a_negative_weight_is_named_by_row():
    weights = np.ones(1000)
    weights[777] = -2
    with pytest.raises(InputError, match="Row 777 .* is -2"):
        streamcore.coreset(matrix(1000), weights=weights, leaf_rows=300)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.empty((0, 3)), "no rows"),
        (np.empty((3, 0)), "no columns"),
        (np.ones((2, 2, 2)), "shape"),
        (np.ones((2, 2), complex), "complex"),
        (iter([]), "no batches"),
        (42, "Cannot read rows"),
        ({"a": [None, None], "b": [1, 2]}, "most often in 'a'"),
        ({"a": [[1], [2]]}, "'a' .* --exclude"),
        ({"_weight": [1.0], "a": [2.0]}, "--weights _weight"),
        (pa.table([[1], [2]], names=["a", "a"]), "'a' more than once"),
        ({"id": [f"user{n}" for n in range(5000)]}, "'id' looks like an identifier.*--exclude"),
        ([np.ones((5, 2)), np.ones((5, 3))], "1 more column"),
    ],
)
def test_an_unusable_table_is_refused_with_its_cause(data, message):
    with pytest.raises(InputError, match=message):
        streamcore.coreset(data)


def test_a_cut_off_parquet_file_is_refused():
    path = Path(parquet("a.parquet", sales()))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="not a whole Parquet file"):
        streamcore.coreset(path)


@pytest.mark.parametrize("layout", [{}, {"zarr_format": 2}, {"shards": (400, 4)}])
def test_a_half_written_zarr_array_is_not_read_as_zeros(layout):
    zarr_array("a.zarr", matrix(500), (100, 2), **layout)
    zarr.open_array("a.zarr").resize((700, 4))
    with pytest.raises(InputError, match="absent.*--allow-absent-chunks"):
        streamcore.coreset("a.zarr")
    assert len(streamcore.coreset("a.zarr", allow_absent_chunks=True)) == 700


def test_a_mistyped_path_is_not_created():
    with pytest.raises(InputError, match="does not exist"):
        streamcore.coreset("typo.zarr")
    assert not Path("typo.zarr").exists()
