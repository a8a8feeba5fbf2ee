"""One table gives one answer, through every format and library."""

import datetime
from pathlib import Path

import dask.array as da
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
from deltalake import write_deltalake
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pyarrow import csv, feather, orc

import streamcore
from streamcore import InputError, Store, StreamcoreWarning
from streamcore.estimators import KMedian, QuantileRegressor, RobustPCA
from tests.store.processes import SOAK
from tests.tables import IGNORE_WARNINGS, as_table, highs_loss, matrix, parquet, sales

ROWS = 240
CODES = {
    "integers": [-3, 0, 7],
    "years": [1999, 2000, 2024],
    "large integers": [36_000_000_000, 36_000_000_001, 5],
    "halves": [0.5, 1.0, 2.5],
    "booleans": [False, True],
    "words": ["north", "s\u00fcd", "a, b"],
}


def digest(data, **options):
    return streamcore.coreset(data, size=60, leaf_rows=100, **options).digest


@st.composite
def tables(draw):
    """Codes, a count, a Boolean and a date, with gaps that are scattered or fill a third."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    days = [datetime.datetime(2024, 1, day) for day in range(1, 29)]
    choices = {"code": CODES[draw(st.sampled_from(list(CODES)))], "count": list(range(9))}
    choices |= {"flag": [False, True], "shop": ["east", "west"], "day": days}
    columns = {
        name: pa.array(v).take(rng.integers(len(v), size=ROWS)) for name, v in choices.items()
    }
    columns["y"] = pa.array(rng.standard_t(3, ROWS).round(3))
    gaps = st.sampled_from([[], [5, 130, 239], [200], list(range(ROWS // 3))])
    chosen = {name: draw(gaps) for name in columns}
    # In text, a line with no value at all is not a row.
    assume(not set.intersection(*map(set, chosen.values())))
    places = np.arange(ROWS)
    return pa.table(
        {
            name: column.take(pa.array(places, mask=np.isin(places, chosen[name])))
            for name, column in columns.items()
        }
    )


def thirds(table):
    """Frames as pandas would have made each of them, with a type of its own for each column."""
    return [pd.DataFrame(table[n : n + ROWS // 3].to_pylist()) for n in range(0, ROWS, ROWS // 3)]


def in_thirds(*writers):
    def write(table, path):
        Path(path).mkdir()
        for number, frame in enumerate(thirds(table)):
            writers[number % len(writers)](frame, f"{path}/{number}")

    return write


def pandas_csv(frame, path):
    frame.to_csv(path, index=False)


def pandas_json(frame, path):
    frame.to_json(path, orient="records", lines=True, date_format="iso")


def pandas_stata(table, path):
    frame = table.to_pandas()
    numbers = [f.name for f in table.schema if pa.types.is_boolean(f.type)]
    frame.astype(dict.fromkeys(numbers, float)).to_stata(path, version=118)


def xarray_zarr(table, path):
    frame = table.to_pandas()
    columns = {}
    for field in table.schema:
        column, is_text = frame[field.name], pa.types.is_string(field.type)
        column = column.astype(float) if pa.types.is_boolean(field.type) else column
        columns[field.name] = "row", column.fillna("").to_numpy(str) if is_text else column.values
    xr.Dataset(columns, attrs={"columns": table.column_names}).to_zarr(path, zarr_format=2)


FILES = {
    "Arrow Parquet": pq.write_table,
    "Spark Parquet": lambda table, path: pq.write_table(table, path, flavor="spark"),
    "Arrow CSV": csv.write_csv,
    "Feather": feather.write_feather,
    "ORC": orc.write_table,
    "Delta": lambda table, path: write_deltalake(path, table),
    "Stata": pandas_stata,
    "Zarr": xarray_zarr,
    "pandas CSV": lambda table, path: table.to_pandas().to_csv(path),
    "pandas Parquet": lambda table, path: table.to_pandas().to_parquet(path),
    "pandas JSON": lambda table, path: pandas_json(table.to_pandas(), path),
    "Polars CSV": lambda table, path: pl.from_arrow(table).write_csv(path),
    "Polars JSON": lambda table, path: pl.from_arrow(table).write_ndjson(path),
    "Polars Parquet": lambda table, path: pl.from_arrow(table).write_parquet(path),
    "DuckDB CSV": lambda table, path: duckdb.from_arrow(table).write_csv(path),
    "DuckDB Parquet": lambda table, path: duckdb.from_arrow(table).write_parquet(path),
    "thirds in CSV": in_thirds(pandas_csv),
    "thirds in Parquet": in_thirds(pd.DataFrame.to_parquet),
    "thirds in JSON": in_thirds(pandas_json),
    "thirds in three formats": in_thirds(pandas_csv, pd.DataFrame.to_parquet, pandas_json),
}
OBJECTS = {
    "pandas": pa.Table.to_pandas,
    "pandas, nullable": lambda table: table.to_pandas().convert_dtypes(),
    "pandas on Arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "pandas, categories": lambda table: table.to_pandas(categories=["code", "shop"]),
    "Polars": pl.from_arrow,
    "Polars, lazy": lambda table: pl.from_arrow(table).lazy(),
    "DuckDB": duckdb.from_arrow,
    "Dask": lambda table: dd.from_pandas(table.to_pandas(types_mapper=pd.ArrowDtype), 3),
    "xarray": lambda table: table.to_pandas().to_xarray(),
    "a dataset": ds.dataset,
    "lists": pa.Table.to_pydict,
    "records": pa.Table.to_pylist,
    "batches": lambda table: iter(thirds(table)),
}


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@settings(max_examples=150 if SOAK else 8)
@given(table=tables())
def test_one_table_with_gaps_and_codes_has_one_fit_by_every_route(tmp_path_factory, table):
    folder = tmp_path_factory.mktemp("routes")
    routes = {name: lambda make=make: make(table) for name, make in OBJECTS.items()}
    for name, write in FILES.items():
        write(table, path := str(folder / name.replace(" ", "-")))
        routes[name] = lambda path=path: path
    whole = table.drop_null().to_pandas()
    whole["day"] = (whole["day"] - pd.Timestamp("2024-01-01")).dt.days
    design = pd.get_dummies(whole, columns=["code", "shop"], drop_first=True).astype(float)
    optimum = highs_loss(design.drop(columns="y").to_numpy(), design["y"].to_numpy())
    expected = digest(table, categorical="code")
    model = streamcore.fit(table, "y", quantile=0.5, categorical="code")
    assert model.loss == pytest.approx(optimum, rel=1e-7)
    for name, route in routes.items():
        if name in ("Stata", "Zarr") and pa.types.is_boolean(table["code"].type):
            # These were given 0 and 1, so their levels have those names.
            fit = streamcore.fit(route(), "y", quantile=0.5, categorical="code")
            assert fit.loss == pytest.approx(optimum, rel=1e-7), name
        else:
            assert digest(route(), categorical="code") == expected, name
        np.testing.assert_allclose(
            model.predict(route()), model.predict(table), 1e-9, 1e-9, True, name
        )


def test_times_agree_whatever_their_unit_and_sparks_may_be_far_off():
    days = np.array(["0001-01-01", "1500-06-01", "2024-01-31", "9999-12-31"], "M8[D]")
    rows = np.resize(days, 300)
    expected = digest({"day": rows.astype(float), "y": matrix(300)[:, 0]})
    kinds = [pa.timestamp("s"), pa.date32(), pa.timestamp("us"), pa.timestamp("ms")]
    for number, kind in enumerate(kinds):
        part = slice(75 * number, 75 * (number + 1))
        table = pa.table({"day": pa.array(rows[part]).cast(kind), "y": matrix(300)[part, 0]})
        parquet(f"in/{number}.parquet", table, use_deprecated_int96_timestamps=number == 3)
    assert digest("in") == expected


def test_a_named_index_is_a_column_in_memory_as_in_files():
    frame = sales(300).to_pandas()
    indexed = frame.set_index(["shop", "rooms"])
    indexed.to_parquet("a.parquet")
    indexed.to_csv("a.csv")
    expected = streamcore.fit(frame, "price", p=2).coefficients
    for data in (indexed, dd.from_pandas(frame.set_index("shop"), 2), "a.parquet", "a.csv"):
        assert streamcore.fit(data, "price", p=2).coefficients == pytest.approx(expected)


def test_an_index_that_labels_each_row_is_used_with_a_warning_or_when_asked_for():
    frame = as_table(matrix(300)).to_pandas()
    timed = frame.set_index(pd.date_range("2024-01-01", periods=300, name="day"))
    with pytest.warns(StreamcoreWarning, match="index 'day' is used as a column"):
        assert digest(timed) == digest(parquet("a.parquet", pa.table(timed)))
    counted = frame.rename_axis("n")
    counted.to_parquet("b.parquet")
    for data in (counted, "b.parquet"):
        assert digest(data) == digest(frame)
        assert digest(data, columns=["n", "x0"]) == digest(counted.reset_index()[["n", "x0"]])


def masked(dtype=float):
    values = (10 * matrix(300)).round().astype(dtype)
    mask = np.zeros(values.shape, bool)
    mask[[3, 150, 299], [0, 3, 1]] = True
    return np.ma.array(np.where(mask, 9999, values), mask=mask), values[~mask.any(1)]


@pytest.mark.parametrize("dtype", [float, int])
def test_masked_cells_are_missing(dtype):
    array, kept = masked(dtype)
    columns = {f"x{j}": column for j, column in enumerate(array.T)}
    records = array.copy().view([(name, dtype) for name in columns])[:, 0]
    forms = (array, da.from_array(array, 70), columns, records, iter([array[:9], array[9:]]))
    for data in (*forms, pd.DataFrame(array, columns=list(columns))):
        with pytest.warns(StreamcoreWarning, match="Skipped 3 of 300"):
            loss = streamcore.fit(data, "x3", quantile=0.5).loss
        assert loss == pytest.approx(highs_loss(kept[:, :3], kept[:, 3]))
    # Rows of weight zero count nowhere.
    with pytest.warns(StreamcoreWarning, match=f"Skipped 1 of {300 - (array[:, 0] == 0).sum()} "):
        streamcore.coreset(matrix(300), weights=abs(array[:, 0]))


@pytest.mark.parametrize(
    ("estimator", "fitted"),
    [
        (QuantileRegressor(alpha=0), "coef_"),
        (RobustPCA(2), "components_"),
        (KMedian(2, random_state=0), "cluster_centers_"),
    ],
)
def test_estimators_skip_masked_rows_too(estimator, fitted):
    array, kept = masked()
    features, target = (slice(3), 3) if fitted == "coef_" else (slice(4), 3)
    expected = getattr(estimator.fit(kept[:, features], kept[:, target]), fitted)
    score = estimator.score(kept[:, features], kept[:, target])
    with pytest.warns(StreamcoreWarning, match="Skipped 3 of 300"):
        estimator.fit(array[:, features], array[:, target])
    np.testing.assert_allclose(getattr(estimator, fitted), expected, atol=1e-6)
    assert estimator.score(array[:, features], array[:, target]) == pytest.approx(score)
    apply = getattr(estimator, "transform", None) or estimator.predict
    assert np.isnan(apply(array[:, features])[3]).all()


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize("empty", [pa.null(), pa.float64(), pa.string()])
@pytest.mark.parametrize("name", ["area", "garden", "shop"])
def test_the_type_of_an_empty_column_means_nothing(name, empty):
    full = sales(200)
    blank = full.set_column(full.column_names.index(name), name, pa.nulls(200, empty))
    for order, tables in enumerate([(blank, full), (full, blank)]):
        paths = [parquet(f"{order}/{n}.parquet", table) for n, table in enumerate(tables)]
        folder, one_by_one = Store.create(f"a{order}"), Store.create(f"b{order}")
        folder.append(str(order))
        for path in paths:
            one_by_one.append(path)
        for data in (folder, one_by_one, iter(tables)):
            found = streamcore.fit(data, "price", p=2).coefficients
            assert found == pytest.approx(streamcore.fit(full, "price", p=2).coefficients)


def test_a_line_of_separators_among_the_rows_is_reported_and_those_under_them_are_not():
    Path("a.csv").write_text("x,y\n1,2\n3,5\n,\n,\n")
    model = streamcore.fit("a.csv", "y")
    Path("a.csv").write_text("x,y\n1,2\n,\n3,5\n")
    with pytest.warns(StreamcoreWarning, match="line 3 of a.csv.*gets no prediction"):
        assert model.predict("a.csv") == pytest.approx([2, 5])


def test_a_list_of_vectors_is_not_silently_one_column():
    with pytest.raises(InputError, match="np.stack"):
        digest(list(matrix(50)))
    assert digest(iter(matrix(50))) == digest(matrix(50).ravel())


def test_a_word_where_a_store_has_numbers_is_refused_with_its_file():
    store = Store.create("s")
    store.append(sales(50))
    later = sales(50, 1).set_column(0, "area", pa.array(["1.5"] * 49 + ["large"]))
    with pytest.raises(InputError, match="'area' of later.parquet has 'large'"):
        store.append(parquet("later.parquet", later))


def test_an_index_of_consecutive_years_is_a_column():
    frame = as_table(matrix(120)).to_pandas().assign(year=np.arange(1900, 2020))
    indexed = frame.set_index(pd.RangeIndex(1900, 2020, name="year")).drop(columns="year")
    indexed.to_parquet("a.parquet")
    with pytest.warns(StreamcoreWarning, match="index 'year'"):
        assert digest(indexed) == digest("a.parquet") == digest(frame)


@pytest.mark.parametrize("calendar", [None, "noleap", "360_day", "julian"])
def test_xarrays_coordinate_is_the_same_column_in_memory_and_in_zarr(calendar):
    steps = pd.to_timedelta(np.arange(120), "D")
    if calendar:
        steps = xr.date_range("2000-01-01", periods=120, calendar=calendar, use_cftime=True)
    dataset = xr.Dataset({"y": ("t", matrix(120)[:, 0])}, {"t": steps})
    dataset.to_zarr("a.zarr", zarr_format=2)
    assert digest(dataset) == digest("a.zarr", columns=["y", "t"])


def test_a_gap_in_a_file_of_one_column_is_reported():
    model = streamcore.fit({"x": [1, 3], "y": [2, 5]}, "y")
    for gap in ('""', ""):
        Path("a.csv").write_text(f"x\n1\n{gap}\n3\n")
        with pytest.warns(StreamcoreWarning, match="line 3 of a.csv.*gets no prediction"):
            model.predict("a.csv")
