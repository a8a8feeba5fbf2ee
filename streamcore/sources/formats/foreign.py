"""Files that are known by their first bytes and cannot be read, with the next step for each."""

import re

from streamcore.errors import InputError

_PARQUET = "Save it as Parquet, for example with"
_READSTAT = _PARQUET + " pandas.{}(FILE).to_parquet('table.parquet')."
_XARRAY = "Save it as Zarr, for example with xarray.open_dataset(FILE).to_zarr('table.zarr')."
_R = "In R, save the table with arrow::write_parquet({}, 'table.parquet')."
_UNPACK = "Unpack it, and give the file inside."

#: A pattern for the first bytes, what the file is, and what to do.
_FORMATS = (
    (rb"\0{12}\xc2\xea\x81\x60", "a SAS data set", _READSTAT.format("read_sas")),
    (rb"HEADER RECORD\*{7}LIB", "a SAS transport file", _READSTAT.format("read_sas")),
    (rb"\$FL[23]", "an SPSS file", _READSTAT.format("read_spss")),
    (
        rb".{0,200}?SPSS PORT FILE",
        "an SPSS portable file",
        f"{_PARQUET} pyreadstat.read_por(FILE)[0].to_parquet('table.parquet').",
    ),
    (
        rb"Obj\x01",
        "an Avro file",
        f"{_PARQUET} polars.read_avro(FILE).write_parquet('table.parquet').",
    ),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _XARRAY),
    (
        rb"\x89HDF\r\n\x1a\n",
        "a NetCDF-4 or other HDF5 file",
        f"{_XARRAY} If pandas wrote it, use pandas.read_hdf(FILE).to_parquet('table.parquet').",
    ),
    (
        rb"SQLite format 3\0",
        "an SQLite database",
        "Export one table as CSV, for example with: "
        "sqlite3 -header -csv FILE 'SELECT * FROM name' > table.csv",
    ),
    (
        rb".{8}DUCK..\0\0",
        "a DuckDB database",
        "In Python, give duckdb.connect(FILE).table('name'); or export one table with: "
        "duckdb FILE \"COPY name TO 'table.parquet'\"",
    ),
    (rb"X\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n", "an RDS file of R", _R.format("readRDS(FILE)")),
    (rb"RD[XAB][23]\n[XAB]\n", "an RData file of R", _R.format("get(load(FILE))")),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook or another Office file", "Save its sheet as CSV."),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", "In MATLAB, save the table with parquetwrite."),
    (
        rb"\x80[\x02-\x05]",
        "a Python pickle",
        "Loading one can run code. If you trust it, load it yourself and give the table.",
    ),
    (rb"FEA1.{0,4}\0", "a Feather file of version 1", "Save it again with today's Arrow."),
    (rb"%PDF-", "a PDF document", "Export its table as CSV."),
    (rb".{257}ustar[\0 ]", "a tar archive", "Unpack it, and give the folder."),
    # These are read by position, so they come here only from inside a compressed file.
    (rb"PAR1\x15", "a compressed Parquet file", _UNPACK),
    (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0", "a compressed Stata file", _UNPACK),
    (rb"ARROW1\0\0|\x93NUMPY", "a compressed Arrow or NumPy file", _UNPACK),
)


def refuse_foreign(top: bytes, name: str) -> None:
    """Name the format of a file that starts with these bytes, unless it may be text."""
    for pattern, what, advice in _FORMATS:
        if re.match(pattern, top, re.DOTALL):
            raise InputError(f"{name} is {what}, which streamcore does not read. {advice}")
