"""Choose the reader for whatever the user gave."""

import io
import os
import sys
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore.errors import InputError
from streamcore.filesystem import files, listing
from streamcore.sources.formats.arrays import ArrayReader, DaskArrayReader
from streamcore.sources.formats.npy import NpyReader
from streamcore.sources.formats.tables import IteratorReader, TableReader, WeightedReader
from streamcore.sources.formats.zarr.zipped import holds_zarr
from streamcore.sources.partitions import PartitionedReader, folder_of, key_types, partition_of
from streamcore.sources.reader import NoRowsError, Reader, ReadOptions, Recipe

STDIN = "-"


@dataclass(frozen=True, eq=False)
class OpenedSource:
    """The readers of one source. A folder or a glob has one for each file."""

    name: str
    readers: list[Reader]


def is_path(data: object) -> bool:
    """Tell whether `data` names its rows instead of holding them."""
    return isinstance(data, os.PathLike) or (isinstance(data, str) and data != STDIN)


def open_source(data: Any, options: ReadOptions, weights: Any = None) -> OpenedSource:
    """Open a path, an array, a table or an iterator. `weights` is a vector, if given."""
    if is_path(data):
        location = files.resolve(data)
        if not files.is_file(location) and files.is_store(location):
            raise InputError(
                f"{files.display(location)} is a store. Give the rows themselves here."
            )
        found = listing.expand(location)
        texts = key_types(found)
        readers = [open_location(one, options, location, texts) for one in found]
        if not readers:
            raise listing.not_found(location)
        name = files.display(location)
    else:
        readers = [_wrap(data, options)]
        name = readers[0].name
    if weights is not None:
        if len(readers) > 1:
            raise InputError(f"{name} is several files, so weights must name one of its columns.")
        readers = [WeightedReader(readers[0], weights)]
    return OpenedSource(name, readers)


def open_location(
    location: str, options: ReadOptions, asked: str = "", texts: Collection[str] = ()
) -> Reader:
    """Open one file or Zarr folder, which was found by asking for a path, a folder or a glob.

    `texts` are the keys of its folders that are text, whatever they look like here.
    """
    reader = _by_format(location, options)
    partition = partition_of(folder_of(location))
    if reader.positional or not partition.keys() - set(reader.fields.names):
        return reader
    whole = PartitionedReader(reader, partition, texts)
    # A key that the user spelled out is the same in every row, so it is no column by default.
    spelled = listing.fixed_steps(asked.replace("\\", "/"))
    keys = {key for step in spelled for key in partition_of(step)}
    whole.optional = frozenset(keys - set(reader.fields.names))
    return whole


def open_recipe(recipe: Recipe) -> Reader:
    """Reverse `Reader.recipe`."""
    options = recipe.options
    reader = (
        open_location(recipe.location, options) if recipe.location else _wrap(recipe.data, options)
    )
    return reader if recipe.weights is None else WeightedReader(reader, recipe.weights)


def _by_format(location: str, options: ReadOptions) -> Reader:
    """A file's first bytes say what it is, failing that its name."""
    if not files.is_file(location):
        if not files.is_zarr(location):
            raise listing.not_found(location)
        from streamcore.sources.formats.zarr.reader import open_zarr

        return open_zarr(location, options)
    try:
        with files.open_file(location) as file:
            magic = file.read(8)
    except OSError as error:
        raise InputError(f"{files.display(location)} cannot be read: {error}") from error
    if not magic:
        raise NoRowsError(f"{files.display(location)} is empty.")
    if magic.startswith(b"\x93NUMPY") or location.endswith(".npy"):
        return NpyReader(location)
    if location.endswith(".npz"):
        from streamcore.sources.formats.sparse import NpzReader

        return NpzReader(location)
    if magic.startswith(b"PK") and holds_zarr(location):
        from streamcore.sources.formats.zarr.reader import open_zarr

        return open_zarr(location, options)
    if magic.startswith(b"PAR1\x15") or location.endswith((".parquet", ".pq")):
        from streamcore.sources.formats.parquet import ParquetReader

        return ParquetReader(location)
    from streamcore.sources.formats import streams

    if magic.startswith((streams.IPC_FILE, streams.IPC_STREAM)):
        return streams.IpcReader(location, magic)
    from streamcore.sources.formats.text.reader import TextFileReader

    return TextFileReader(location, magic, options)


def _wrap(data: Any, options: ReadOptions) -> Reader:
    # Going by the module's name saves importing libraries that the caller does not use.
    library = type(data).__module__.partition(".")[0].lstrip("_")
    if isinstance(data, io.IOBase) or (isinstance(data, str) and data == STDIN):
        from streamcore.sources.formats.stdin import open_stream

        file, name = (sys.stdin, "standard input") if isinstance(data, str) else (data, "the file")
        return open_stream(file, name, options, _by_format)
    if library == "zarr":
        from streamcore.sources.formats.zarr.reader import zarr_reader

        return zarr_reader(data, options)
    if library == "scipy" and hasattr(data, "tocsr"):
        from streamcore.sources.formats.sparse import SparseReader

        return SparseReader(data)
    if library == "dask" and not hasattr(data, "to_parquet") and hasattr(data, "chunks"):
        return DaskArrayReader(data)
    if isinstance(data, list | tuple) and not any(hasattr(item, "shape") for item in data[:1]):
        data = _from_lists(data)
    if isinstance(data, np.ndarray):
        if data.dtype.kind == "O" and data.ndim == 2:
            return TableReader(
                _table({f"x{j}": column.tolist() for j, column in enumerate(data.T)})
            )
        return ArrayReader(data, "the array")
    if reader := _from_library(data, library):
        return reader
    if isinstance(data, Iterable) and not isinstance(data, bytes | str):
        return IteratorReader(iter(data), lambda batch: _wrap(batch, options))
    raise InputError(
        f"Cannot read rows from a {type(data).__name__}. "
        "Give a path, an array, a table or an iterator of batches."
    )


def _from_library(data: Any, library: str) -> Reader | None:
    """Tables in memory are read in place, and those that are computed a batch at a time."""
    if library == "xarray":
        data = data.to_dataframe() if hasattr(data, "data_vars") else data.to_pandas()
    if isinstance(data, pa.Table | pa.RecordBatch | Mapping):
        return TableReader(_table(data))
    from streamcore.sources.formats import streams

    if library == "dask" and hasattr(data, "to_delayed"):
        return streams.dask_frame(data, _table)
    if library == "duckdb":
        if hasattr(type(data), "__arrow_c_stream__"):
            return streams.arrow_stream(data, "the DuckDB relation", repeatable=True)
        batches = getattr(data, "to_arrow_reader", None) or data.fetch_record_batch
        return streams.arrow_stream(batches(), "the DuckDB result")
    if library == "polars" and hasattr(data, "collect_batches"):
        fields = _table(data.head(0).collect()).schema
        return streams.BatchReader("the Polars query", fields, data.collect_batches, True)
    if library == "polars" or (hasattr(data, "iloc") and hasattr(data, "dtypes")):
        return TableReader(
            _table(data.collect() if library == "polars" and hasattr(data, "collect") else data)
        )
    if library == "pyarrow" and hasattr(data, "to_batches"):
        fields = getattr(data, "projected_schema", None) or data.schema
        return streams.BatchReader("the Arrow dataset", fields, data.to_batches, True)
    if hasattr(data, "__arrow_c_stream__"):
        return streams.arrow_stream(data, "the Arrow stream")
    return None


def _from_lists(rows: Any) -> Any:
    if any(map(is_path, rows[:1])):
        raise InputError("Give several files as a folder or a glob, or append them one by one.")
    try:
        array = np.array(rows)
    except ValueError as error:
        raise InputError("The rows differ in length.") from error
    return array if array.dtype.kind in "biuf" else np.array(rows, dtype=object)


def _plain_frame(frame: Any) -> Any:
    """Turn pandas's periods, intervals and sparse columns into types that Arrow has."""
    for place, dtype in enumerate(frame.dtypes):
        levels = str(dtype.categories.dtype) if str(dtype) == "category" else ""
        if levels.startswith(("interval", "period")) or str(dtype).startswith("interval"):
            frame.isetitem(place, frame.iloc[:, place].astype("string"))
        elif str(dtype).startswith("period"):
            frame.isetitem(place, frame.iloc[:, place].dt.to_timestamp())
        elif str(dtype).startswith("Sparse"):
            frame.isetitem(place, frame.iloc[:, place].sparse.to_dense())
    return frame


def _table(data: Any) -> pa.Table:
    try:
        if hasattr(type(data), "to_frame"):
            data = data.to_frame()
        if hasattr(data, "iloc"):
            data = _plain_frame(data.rename(columns=str))
            return pa.Table.from_pandas(data, preserve_index=False, nthreads=1)
        return pa.table(data)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"The table cannot be read: {'. '.join(map(str, error.args))}") from error
