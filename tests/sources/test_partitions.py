"""Columns in folder names, against Arrow's and DuckDB's reading of the same folders."""

import datetime
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

import streamcore
from streamcore import InputError, Store
from tests.tables import IGNORE_WARNINGS, as_table, matrix, parquet

pytestmark = pytest.mark.filterwarnings(IGNORE_WARNINGS)

KEYS = {
    "integers": [-1, 2, 10],
    "with a gap": [1, 2, None],
    "words": ["north", "a b/c=d%", "s\u00fcd"],
    "words and digits": ["1", "2", "other"],
    "words like numbers": ["nan", "Inf", "0x1F"],
    "dates": [datetime.date(2024, 1, day) for day in (1, 2, 31)],
    "floats": [0.5, 1.0, 2.25],
    "booleans": [True, False, None],
}


def keyed(values):
    return as_table(matrix(300, 2)).append_column("k", pa.array(values * 100))


def answer(data, **options):
    fit = streamcore.fit(data, "x1", p=2, **options)
    return pytest.approx({**fit.coefficients, "loss": fit.loss})


@pytest.mark.parametrize("writer", ["arrow", "duckdb"])
@pytest.mark.parametrize("keys", KEYS)
def test_a_key_is_the_column_that_was_written(writer, keys):
    table = keyed(KEYS[keys])
    if writer == "arrow":
        ds.write_dataset(
            table, "t", format="parquet", partitioning=["k"], partitioning_flavor="hive"
        )
    else:
        duckdb.from_arrow(table).write_parquet("t", partition_by=["k"])
    assert answer("t").expected == answer(table)
    assert answer("t/*/*.parquet").expected == answer(table)

    Path("job.toml").write_text(
        'store = "s"\nsources = ["t"]\nsettle_seconds = 0\n[[export]]\nout = "rows.parquet"\n'
    )
    streamcore.run("job.toml")
    assert answer("s").expected == answer(table)


def test_keys_at_any_depth_are_read_as_arrow_and_duckdb_read_them():
    for seed, folder in enumerate(["year=2023/raw/m=01", "year=2023/raw/m=2", "year=2025/raw/m=7"]):
        Path("t", folder).mkdir(parents=True)
        parquet(f"t/{folder}/part=0.parquet", matrix(50, 2, seed))
    arrow = ds.dataset("t", partitioning="hive").to_table(["x0", "x1", "year", "m"])
    duck = duckdb.sql("FROM read_parquet('t/**/*.parquet', hive_types = {m: int})")
    assert answer("t").expected == answer(arrow)
    assert answer("t").expected == answer(duck)


def test_a_key_in_the_given_path_is_a_column_only_if_it_is_needed():
    for year in (2023, 2024, 2025):
        parquet(f"year={year}/a.parquet", matrix(50, 2, year))
    assert list(answer("year=2023").expected) == ["(intercept)", "x0", "loss"]
    store = Store.create("s")
    store.append("year=202[34]")
    store.append("year=2025/a.parquet")
    assert answer(store).expected == answer("year=*")


def test_a_word_among_numeric_keys_is_refused_with_its_cure():
    for seed, key in enumerate(["1", "2", "other"]):
        parquet(f"k={key}/a.parquet", matrix(50, 2, seed))
    store = Store.create("s")
    store.append("k=[12]")
    with pytest.raises(InputError, match="k = 'other'.*--categorical k"):
        store.append("k=other")
    store = Store.create("cured", categorical="k")
    assert store.append("k=[12]", "k=other").rows == 150
