"""Tables from other libraries, and the files that they write, give the rows of the plain table."""

from decimal import Decimal

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
import xarray as xr
from pyarrow import feather

import streamcore
from streamcore import InputError
from tests.tables import IGNORE_WARNINGS, matrix, parquet, sales

pytestmark = pytest.mark.filterwarnings(IGNORE_WARNINGS)

TABLE = sales(900)
TABLE = TABLE.set_column(
    1, "rooms", pa.array(TABLE["rooms"].to_numpy(), mask=np.arange(900) % 50 == 3)
)
TABLE = TABLE.append_column(
    "sold", pa.array(np.datetime64("2024-01-01", "us") + np.arange(900).astype("m8[h]"))
)


def digest(data, **options):
    return streamcore.coreset(data, size=60, leaf_rows=250, **options).digest


def ipc(new):
    with new("a.arrow", TABLE.schema) as writer:
        writer.write_table(TABLE, 100)
    return "a.arrow"


def dask_parquet():
    dd.from_pandas(TABLE.to_pandas(), npartitions=4).to_parquet("parts")
    return "parts"


def xarray_zarr(zarr_format):
    xr.Dataset.from_dataframe(TABLE.to_pandas()).to_zarr("a.zarr", zarr_format=zarr_format)
    return "a.zarr"


FORMS = {
    "pandas": lambda: TABLE.to_pandas(),
    "pandas nullable": lambda: TABLE.to_pandas().convert_dtypes(),
    "pandas on Arrow": lambda: TABLE.to_pandas(types_mapper=pd.ArrowDtype),
    "pandas categorical": lambda: TABLE.to_pandas().astype(
        {"shop": pd.CategoricalDtype(["x", "west", "south", "north"])}
    ),
    "polars": lambda: pl.from_arrow(TABLE).cast({"shop": pl.Categorical}),
    "polars query": lambda: pl.from_arrow(TABLE).lazy(),
    "dask frame": lambda: dd.from_pandas(TABLE.to_pandas(), npartitions=7),
    "duckdb relation": lambda: duckdb.connect().from_arrow(TABLE),
    "duckdb result": lambda: duckdb.connect().execute(f"from '{parquet('a.parquet', TABLE)}'"),
    "arrow stream": lambda: TABLE.to_reader(77),
    "arrow dataset": lambda: ds.dataset(parquet("a.parquet", TABLE)),
    "ipc file": lambda: ipc(pa.ipc.new_file),
    "ipc stream": lambda: ipc(pa.ipc.new_stream),
    "feather": lambda: feather.write_feather(TABLE, "a.feather") or "a.feather",
    "parquet from dask": dask_parquet,
    "parquet dictionary": lambda: parquet(
        "a.parquet", TABLE.set_column(3, "shop", TABLE["shop"].dictionary_encode())
    ),
    "parquet decimal": lambda: parquet(
        "a.parquet",
        TABLE.set_column(0, "area", [[Decimal(str(v)) for v in TABLE["area"].to_pylist()]]),
    ),
    "parquet zoned": lambda: parquet(
        "a.parquet",
        TABLE.set_column(5, "sold", TABLE["sold"].cast(pa.timestamp("ms", "Asia/Tokyo"))),
    ),
    "xarray 2": lambda: xarray_zarr(2),
    "xarray 3": lambda: xarray_zarr(3),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_digest_of_the_arrow_table(form):
    options = {"columns": TABLE.column_names} if form.startswith("xarray") else {}
    assert digest(FORMS[form](), **options) == digest(TABLE)


@pytest.mark.parametrize("form", ["dask frame", "duckdb relation", "polars query", "ipc file"])
def test_what_can_be_computed_again_can_be_fitted_exactly(form):
    found = streamcore.fit(FORMS[form](), "price", exact=True, size=60, leaf_rows=250)
    assert found.passes and found.loss == pytest.approx(streamcore.fit(TABLE, "price").loss)


def test_folders_of_a_partitioned_table_are_columns():
    table = TABLE.sort_by([("shop", "ascending"), ("rooms", "ascending")])
    pq.write_to_dataset(table, "parts", ["shop", "rooms"])
    assert digest("parts", columns=table.column_names) == digest(table)
    assert streamcore.fit("parts", "price", exact=True, size=60).exact
    assert "shop" not in streamcore.coreset("parts/shop=west").columns
    store = streamcore.Store.create("s")
    store.append("parts/shop=n*")
    assert store.append("parts/shop=west").columns[-2:] == ["shop", "rooms"]


def test_types_may_widen_between_files():
    parquet(
        "parts/1.parquet",
        pa.table({"a": pa.array([1, 2], pa.int8()), "b": pa.array([1, 2], pa.date32())}),
    )
    parquet("parts/2.parquet", pa.table({"B": pa.array([43_200], pa.timestamp("s")), "a": [2.5]}))
    rows = streamcore.coreset("parts").rows
    assert rows["a"].to_pylist() == [1, 2, 2.5]
    assert [str(day) for day in rows["b"].to_pylist()][1:] == [
        "1970-01-03 00:00:00",
        "1970-01-01 12:00:00",
    ]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int16", "scale_factor": 0.01, "add_offset": 5, "_FillValue": -999},
        {"_FillValue": -9999.9, "dtype": "float32"},
    ],
)
@pytest.mark.parametrize("as_matrix", [False, True])
def test_xarrays_scale_offset_and_fill_value_are_applied(zarr_format, encoding, as_matrix):
    values = matrix(300, 2)
    values[5, 1] = np.nan
    array = xr.DataArray(
        values, {"row": np.arange(300), "name": np.array(["a", "b"], object)}, ["row", "name"], "v"
    )
    data = array.to_dataset() if as_matrix else array.to_dataset("name")
    data.to_zarr("a.zarr", zarr_format=zarr_format, encoding=dict.fromkeys(data, encoding))
    rows, expected = streamcore.coreset("a.zarr").rows, xr.open_zarr("a.zarr").to_array().squeeze()
    assert rows.column_names == ["a", "b"]
    np.testing.assert_allclose(rows.to_pandas(), expected.transpose("row", ...).dropna("row"), 1e-6)


def test_a_partition_key_is_text_if_it_is_in_any_folder():
    pd.DataFrame({"a": [1, 2, 3, 4], "k": ["1", None, "2", "x"]}).to_parquet(
        "p", partition_cols="k"
    )
    assert streamcore.coreset("p").rows["k"].to_pylist() == ["1", "2", "x"]
    assert streamcore.fit("p", "a", exact=True).loss < 1e-9


def test_pandas_bins_periods_and_sparse_columns_are_read():
    months, sparse = pd.period_range("2024-01", periods=2, freq="M"), pd.arrays.SparseArray([0, 3])
    frame = pd.DataFrame({"bin": pd.cut([1, 7], [0, 5, 10]), "month": months, "few": sparse})
    last = {"bin": "(5, 10]", "month": pd.Timestamp("2024-02-01"), "few": 3}
    assert streamcore.coreset(frame).rows.to_pylist()[1] == last
    assert str(frame["bin"].dtype) == "category"


def test_a_column_of_mixed_objects_is_named():
    with pytest.raises(InputError, match="'b' .* several types"):
        streamcore.coreset(pd.DataFrame({"a": [1, 2], "b": [1.5, "oops"]}))


def test_results_convert_to_pandas_with_their_names():
    table = TABLE.drop_columns("sold")
    fits = streamcore.fit(table, "price", quantile=[0.25, 0.75], exact=True, standard_errors=True)
    assert fits.to_pandas().loc["area", "price_q0.75"] == fits[1].coefficients["area"]
    assert fits[0].to_pandas().loc["shop=west"].tolist() == [
        fits[0].coefficients["shop=west"],
        fits[0].standard_errors["shop=west"],
        *fits[0].intervals["shop=west"],
    ]
    axes, centres = streamcore.low_rank(table, 2), streamcore.cluster(table, 3)
    assert axes.to_pandas()["price"].tolist() == [axes.center[-1], *axes.components[:, -1]]
    assert centres.to_pandas()["area"].tolist() == centres.centers[:, 0].tolist()
    chosen = streamcore.select_columns(table, 2)
    assert chosen.to_pandas().to_dict("index") == chosen.coefficients
    assert list(streamcore.coreset(table).to_pandas()) == [*table.column_names, "_weight", "_row"]
