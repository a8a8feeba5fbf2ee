"""Write tables as Parquet, CSV or Zarr. The file appears whole or not at all."""

import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcore.display import plain
from streamcore.errors import InputError
from streamcore.filesystem.outputs import atomic_write, check_output
from streamcore.sources.schema import kind_of

STDOUT = "-"

# A spreadsheet runs a cell that starts like this as a formula, unless it is a plain number.
_FORMULA = r"^[\s]*[=+\-@]|^[\t\r]"
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
# Terminal controls, and those that reorder text or break its line. Tabs and line feeds are layout,
# which a quoted cell may have. The characters are literal, so that Arrow and Python read it alike.
_CONTROL = "[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]|\r\n?"
_BYTES = (pa.binary(), pa.large_binary(), pa.binary_view())
_ZARR_CHUNK_ROWS = 250_000


def write_tables(
    path: str | os.PathLike[str],
    tables: Iterable[pa.Table],
    inputs: Iterable[str | None] = (),
    fill_values: Mapping[str, int] | None = None,
) -> int:
    """Write tables of one schema in the format that the suffix names, and count their rows.

    The path ``-`` is CSV on standard output.
    Zarr has no nulls. There, the gaps of a column of `fill_values` get that value.
    """
    zarr = partial(_write_zarr, fill_values=fill_values or {})
    writers: dict[str, Callable[..., None]] = {
        ".parquet": _write_parquet,
        ".csv": _write_csv,
        ".zarr": zarr,
    }
    writer, sizes = writers[".csv" if path == STDOUT else table_suffix(path)], []

    def count_rows() -> Iterator[pa.Table]:
        schema = None
        for table in tables:
            sizes.append(table.num_rows)
            schema = schema or _plain(table.schema)
            try:
                yield table.cast(schema)
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
                raise InputError(f"A column's type differs between the sources: {error}") from error

    with nullcontext() if path == STDOUT else atomic_write(path, inputs) as temporary:
        rest = count_rows()
        writer(temporary, next(rest), rest)
    return sum(sizes)


def check_table_path(path: str | os.PathLike[str]) -> None:
    """Refuse a file that `write_tables` could not write, before the work that fills it."""
    table_suffix(path)
    check_output(path)


def table_suffix(path: str | os.PathLike[str]) -> str:
    """Return the suffix of a table to write, or refuse it."""
    if (suffix := Path(path).suffix.lower()) not in (".parquet", ".csv", ".zarr"):
        raise InputError(f"{os.fspath(path)} must end in .parquet, .csv or .zarr.")
    return suffix


def _plain(schema: pa.Schema) -> pa.Schema:
    """Give all text one type."""
    return pa.schema((f.name, pa.string() if kind_of(f.type) == "text" else f.type) for f in schema)


def _refuse_lists(table: pa.Table) -> None:
    if any(map(pa.types.is_nested, table.schema.types)):
        raise InputError("Sparse rows, and other lists, can be written only as .parquet.")


def _write_parquet(path: Path, first: pa.Table, rest: Iterator[pa.Table]) -> None:
    import pyarrow.parquet as pq

    with pq.ParquetWriter(path, first.schema, write_page_checksum=True) as writer:
        for table in chain([first], rest):
            if table.num_rows:
                writer.write_table(table)


# Most readers pass over a blank line, and would then misplace every later row. One inside quotes
# is part of a text.
_BLANK = re.compile(rb'("[^"]*")|^\n', re.M)


def _write_csv(path: Path | None, first: pa.Table, rest: Iterator[pa.Table]) -> None:
    from pyarrow import csv

    _refuse_lists(first)

    def defuse(table: pa.Table) -> pa.Table:
        columns = list(map(_as_inert, table.columns))
        return pa.Table.from_arrays(columns, _as_inert(pa.array(table.column_names)).to_pylist())

    with path.open("wb") if path else nullcontext() as file:
        for table in chain([first], rest):
            text = pa.BufferOutputStream()
            csv.write_csv(defuse(table), text, csv.WriteOptions(include_header=table is first))
            data = text.getvalue()
            if table.num_columns == 1 and table.column(0).null_count:
                data = pa.py_buffer(_BLANK.sub(lambda m: m[1] or b'""\n', data.to_pybytes()))
            (file.write if file else _print)(data)


def _print(data: pa.Buffer) -> None:
    """Write UTF-8, whatever the locale. A notebook's output takes only text."""
    if binary := getattr(sys.stdout, "buffer", None):
        sys.stdout.flush()
        binary.write(data)
    else:
        sys.stdout.write(data.to_pybytes().decode())
    sys.stdout.flush()


def _as_inert(column: Any) -> Any:
    """Put an apostrophe before would-be formulas, and spell out controls, in text or bytes."""
    if isinstance(column.type, pa.BaseExtensionType):
        column = column.cast(column.type.storage_type)
    if column.type in _BYTES or pa.types.is_fixed_size_binary(column.type):
        cells = (cell and cell.decode(errors="backslashreplace") for cell in column.to_pylist())
        column = pa.array(cells, pa.string())
    if kind_of(column.type) != "text":
        return column
    column = column.cast(pa.string())
    formula = pc.and_not(
        pc.match_substring_regex(column, _FORMULA), pc.match_substring_regex(column, _NUMBER)
    )
    text = pc.if_else(formula, pc.binary_join_element_wise("'", column, ""), column)
    if not pc.any(pc.match_substring_regex(text, _CONTROL)).as_py():
        return text
    spell = partial(re.compile(_CONTROL).sub, lambda m: m[0] if m[0] == "\r\n" else plain(m[0]))
    return pa.array((cell and spell(cell) for cell in text.to_pylist()), pa.string())


def _write_zarr(
    path: Path, first: pa.Table, rest: Iterator[pa.Table], fill_values: Mapping[str, int]
) -> None:
    import zarr

    _refuse_lists(first)
    for name in first.column_names:
        if not name.strip(".") or name == "zarr.json" or any(mark in name for mark in "/\\\0"):
            raise InputError(f"The column name {name!r} cannot be a Zarr array. Use .parquet.")
    group = zarr.create_group(path, attributes={"columns": first.column_names})
    arrays = {}
    for table in chain([first], rest):
        for name, column in zip(table.column_names, table.columns, strict=True):
            values = _as_numpy(
                column.fill_null(fill_values[name]) if name in fill_values else column
            )
            if name not in arrays:
                chunk = min(_ZARR_CHUNK_ROWS, len(values)) or _ZARR_CHUNK_ROWS
                arrays[name] = group.create_array(
                    name, shape=(0,), chunks=(chunk,), dtype=values.dtype
                )
            if not np.can_cast(values.dtype, arrays[name].dtype):
                raise InputError(f"Zarr cannot hold the gaps in {name!r}. Use .parquet or .csv.")
            arrays[name] = arrays[name].with_config({"write_empty_chunks": True})
            arrays[name].append(values)


def _as_numpy(column: pa.ChunkedArray) -> Any:
    kind = column.type
    if pa.types.is_decimal(kind):
        column = column.cast(pa.string()).cast(pa.float64())
    elif pa.types.is_time(kind):
        column = column.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns"))
    elif pa.types.is_string(kind):
        return np.array(column.fill_null("").to_pylist(), dtype=np.dtypes.StringDType())
    return column.to_numpy()
