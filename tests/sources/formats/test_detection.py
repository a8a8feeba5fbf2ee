"""ORC and Stata files, and the formats that are only named. Each is made by its own library."""

import gzip
import io
import pickle
import sqlite3
from contextlib import closing
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xarray as xr
from pyarrow import orc

import streamcore
from streamcore import InputError, StreamcoreWarning
from streamcore.sources.formats import stata
from tests.tables import parquet, sales

TABLE = sales(2500)
FRAME = TABLE.to_pandas()
NUMBERS = FRAME[["area", "price"]][:50]


def digest(data, **options):
    return streamcore.coreset(data, size=60, leaf_rows=700, **options).digest


def test_orc_is_read_by_stripes():
    table = TABLE.rename_columns({"area": "area.m2"})
    orc.write_table(table, "a", stripe_size=4096, batch_size=300)
    assert orc.ORCFile("a").nstripes > 2
    assert digest("a") == digest(io.BytesIO(Path("a").read_bytes())) == digest(table)
    assert digest("a", columns=["price", "shop"]) == digest(table, columns=["price", "shop"])


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_has_its_labels_dates_and_gaps(version, monkeypatch):
    monkeypatch.setattr(stata, "_BLOCK_CELLS", 4000)
    frame = FRAME.assign(
        garden=FRAME["garden"].astype("int8"),
        shop=FRAME["shop"].astype("category"),
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(2500) % 90, "D"),
        street=np.resize(["high", "low", "low", None], 2500),
        area=FRAME["area"].mask(FRAME["area"] > 190),
    )
    notes = {"rooms": {6: "six or more"}}
    frame.to_stata("a", version=version, convert_dates={"day": "td"}, value_labels=notes)
    with pytest.warns(StreamcoreWarning, match="Skipped"):
        assert digest("a") == digest(frame)


@pytest.mark.parametrize("save", [orc.write_table, lambda t, path: t.to_pandas().to_stata(path)])
@pytest.mark.parametrize("kept", [0.01, 0.5, 0.9])
def test_a_file_that_is_cut_off_is_refused(save, kept):
    save(TABLE, "a")
    content = Path("a").read_bytes()
    Path("a").write_bytes(content[: int(kept * len(content))])
    with pytest.raises(InputError, match="cut off"):
        digest("a")


def test_a_header_that_starts_like_a_signature_is_text():
    for name in ("ORCID", "PAR1", "CDF", "Obj", "X", "BZh", "PK"):
        NUMBERS.rename(columns={"area": name}).to_csv("a", index=False)
        assert digest("a") == digest(NUMBERS)


def in_database(connect):
    with closing(connect("a")) as database:
        database.execute("CREATE TABLE t AS SELECT 1 AS x")


FOREIGN = {
    "a SAS transport file": lambda: pyreadstat.write_xport(NUMBERS, "a"),
    "an SPSS file": lambda: pyreadstat.write_sav(NUMBERS, "a"),
    "an SPSS portable file": lambda: pyreadstat.write_por(NUMBERS.rename(columns=str.upper), "a"),
    "an Avro file": lambda: pl.from_pandas(NUMBERS).write_avro("a"),
    "a NetCDF file": lambda: xr.Dataset(NUMBERS).to_netcdf("a", engine="scipy"),
    "an SQLite database": lambda: in_database(sqlite3.connect),
    "a DuckDB database": lambda: in_database(duckdb.connect),
    "a Python pickle": lambda: Path("a").write_bytes(pickle.dumps(NUMBERS)),
    "a compressed Parquet file": lambda: Path("a").write_bytes(
        gzip.compress(Path(parquet("b", pa.table(NUMBERS))).read_bytes())
    ),
    # The first bytes of saveRDS(1) and of a .sas7bdat, which Python cannot write.
    "an RDS file": lambda: Path("a").write_bytes(gzip.compress(b"X\n\0\0\0\3\0\4\2\2\0\3\5\0")),
    "a SAS data set": lambda: Path("a").write_bytes(bytes(12) + b"\xc2\xea\x81\x60\xb3\x14\x11"),
}


@pytest.mark.parametrize("what", FOREIGN)
def test_a_foreign_format_is_named_with_the_next_step(what):
    FOREIGN[what]()
    for data in ("a", io.BytesIO(Path("a").read_bytes())):
        with pytest.raises(InputError, match=rf"is {what}.*does not read\. \w+"):
            digest(data)
