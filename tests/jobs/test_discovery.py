import os
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamcore
from streamcore import InputError, Store
from streamcore.filesystem import listing
from tests.tables import IGNORE_WARNINGS, matrix, parquet


def partition(key, seed):
    Path(f"in/k={key}").mkdir(parents=True)
    pq.write_table(pa.table({"y": matrix(5, seed=seed)[:, 0]}), f"in/k={key}/part.parquet")


def run(text='sources = ["in"]'):
    Path("job.toml").write_text(f'store = "s"\n{text}')
    return streamcore.run("job.toml")


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize("keys", [["1", "10", "2A"], ["1", "2"], ["east", "west"]])
@pytest.mark.parametrize("null_comes_alone", [False, True])
def test_partitions_give_the_rows_of_the_whole_folder(keys, null_comes_alone):
    partition("__HIVE_DEFAULT_PARTITION__", 9)
    assert not (null_comes_alone and run().refused)
    for seed, key in enumerate(keys):
        partition(key, seed)
    assert not run().refused and not run().refused
    stored, whole = Store.open("s").coreset().rows, streamcore.coreset("in").rows
    assert stored.to_pylist() == whole.to_pylist() and len(whole) == 5 * len(keys)


def test_a_later_key_that_is_no_number_holds_up_no_other_partition():
    partition("1", 0)
    run()
    partition("2A", 1)
    partition("3", 2)
    done = run()
    assert (done.appended, list(done.refused)) == (
        ["in/k=3/part.parquet"],
        ["in/k=2A/part.parquet"],
    )


def test_a_pattern_that_cannot_be_listed_holds_up_no_other(monkeypatch):
    def expand(pattern, real=listing.expand):
        if pattern.endswith("table"):
            raise InputError("It is an Iceberg table.")
        return real(pattern)

    monkeypatch.setattr(listing, "expand", expand)
    parquet("in/0.parquet", matrix(50))
    done = run('sources = ["table", "in"]')
    assert (done.rows, done.refused) == (50, {"table": "It is an Iceberg table."})


def test_a_first_file_without_the_columns_holds_up_no_other():
    parquet("in/0.parquet", matrix(50, 2))
    parquet("in/1.parquet", matrix(60, 4, seed=1))
    done = run('sources = ["in"]\n[build]\ncolumns = ["x0", "x3"]')
    assert (done.rows, list(done.refused)) == (60, ["in/0.parquet"])


def test_the_job_s_own_files_are_neither_sources_nor_waited_for():
    os.utime(parquet("in/0.parquet", matrix(50)), (0, 0))
    Path("out").mkdir()
    Path("link").symlink_to("out")
    text = 'sources = ["*"]\nsettle_seconds = 3600\n[[export]]\nout = "out/core.parquet"\n'
    for _ in range(2):
        done = run(text + '[monitoring]\nlog = "log.jsonl"\nprometheus = "out/m.prom"')
        assert (done.rows, done.waiting, done.refused) == (50, [], {})
