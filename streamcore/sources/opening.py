"""Choose the reader for whatever the user gave."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore.errors import InputError
from streamcore.sources import files
from streamcore.sources.arrays import ArrayReader, DaskArrayReader, NpyReader
from streamcore.sources.reader import Reader, ReadOptions
from streamcore.sources.tables import IteratorReader, TableReader, WeightedReader


@dataclass(frozen=True, eq=False)
class Opened:
    """The readers of one source. A folder or a glob has one for each file."""

    name: str
    readers: list[Reader]


def is_path(data: object) -> bool:
    """Tell whether `data` names its rows instead of holding them."""
    return isinstance(data, str | os.PathLike)


def open_source(data: Any, options: ReadOptions, weights: Any = None) -> Opened:
    """Open a path, an array, a table or an iterator. `weights` is a vector, if given."""
    if is_path(data):
        location = files.resolve(data)
        if files.is_store(location):
            raise InputError(
                f"{files.display(location)} is a store. Give the rows themselves here."
            )
        readers = [open_location(found, options) for found in files.expand(location)]
        if not readers:
            raise files.not_found(location)
        name = files.display(location)
    else:
        readers = [_wrap(data, options)]
        name = readers[0].name
    if weights is not None:
        if len(readers) > 1:
            raise InputError(f"{name} is several files, so weights must name one of its columns.")
        readers = [WeightedReader(readers[0], weights)]
    return Opened(name, readers)


def open_location(location: str, options: ReadOptions) -> Reader:
    """Open one file or Zarr folder. Its first bytes say what it is, failing that its name."""
    if files.is_zarr(location):
        from streamcore.sources.zarr_arrays import open_zarr

        return open_zarr(location, options)
    if not files.is_file(location):
        raise files.not_found(location)
    try:
        with files.open_file(location) as file:
            magic = file.read(8)
    except OSError as error:
        raise InputError(f"{files.display(location)} cannot be read: {error}") from error
    if not magic:
        raise InputError(f"{files.display(location)} is empty.")
    if magic.startswith(b"\x93NUMPY") or location.endswith(".npy"):
        return NpyReader(location)
    if location.endswith(".npz"):
        from streamcore.sources.sparse import NpzReader

        return NpzReader(location)
    if magic.startswith(b"PAR1\x15") or location.endswith((".parquet", ".pq")):
        from streamcore.sources.parquet import ParquetReader

        return ParquetReader(location)
    from streamcore.sources.csv import CsvReader

    return CsvReader(location)


def _wrap(data: Any, options: ReadOptions) -> Reader:
    # Going by the module's name saves importing libraries that the caller does not use.
    library = type(data).__module__.partition(".")[0]
    if library == "zarr":
        from streamcore.sources.zarr_arrays import zarr_reader

        return zarr_reader(data, options)
    if library == "scipy" and hasattr(data, "tocsr"):
        from streamcore.sources.sparse import SparseReader

        return SparseReader(data)
    if library == "dask" and hasattr(data, "chunks"):
        return DaskArrayReader(data)
    if isinstance(data, list | tuple) and not any(hasattr(item, "shape") for item in data[:1]):
        data = _from_lists(data)
    if isinstance(data, np.ndarray):
        if data.dtype.kind == "O" and data.ndim == 2:
            return _table({f"x{j}": column.tolist() for j, column in enumerate(data.T)})
        return ArrayReader(data, "the array")
    if library in ("pandas", "polars") or isinstance(data, pa.Table | pa.RecordBatch | Mapping):
        return _table(data)
    if isinstance(data, Iterable) and not isinstance(data, bytes):
        return IteratorReader(iter(data), lambda batch: _wrap(batch, options))
    raise InputError(
        f"Cannot read rows from a {type(data).__name__}. "
        "Give a path, an array, a table or an iterator of batches."
    )


def _from_lists(rows: Any) -> Any:
    if any(map(is_path, rows[:1])):
        raise InputError("Give several files as a folder or a glob, or append them one by one.")
    try:
        array = np.array(rows)
    except ValueError as error:
        raise InputError("The rows differ in length.") from error
    return array if array.dtype.kind in "biuf" else np.array(rows, dtype=object)


def _table(data: Any) -> Reader:
    try:
        if hasattr(data, "to_frame"):
            data = data.to_frame()
        if hasattr(data, "iloc"):
            return TableReader(pa.Table.from_pandas(data, preserve_index=False, nthreads=1))
        return TableReader(pa.table(data))
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"The table cannot be read: {error}") from error
