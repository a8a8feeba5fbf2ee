"""Choose the reader for whatever the user gave."""

import io
import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from streamcore import errors
from streamcore.display import shell_word
from streamcore.errors import InputError, StreamcoreWarning
from streamcore.filesystem import files, listing
from streamcore.sources.declared import Declared
from streamcore.sources.formats.arrays import ArrayReader, DaskArrayReader
from streamcore.sources.formats.detection import open_by_format
from streamcore.sources.formats.frames import from_xarray, is_record, to_table
from streamcore.sources.formats.tables import IteratorReader, TableReader, WeightedReader
from streamcore.sources.levels import LARGEST_EXACT
from streamcore.sources.partitions import (
    KeyTypes,
    PartitionedReader,
    folder_of,
    key_extremes,
    key_readings,
    key_types,
    partition_of,
)
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.reader import NoRowsError, Reader, Recipe
from streamcore.sources.schema import Kind
from streamcore.sources.view import RowFilter

T = TypeVar("T")

STDIN = "-"
#: Makes a filter for the folders' keys alone, given their kinds and types.
KeyFilter = Callable[[Mapping[str, Kind], Declared], RowFilter]


@dataclass(frozen=True, eq=False)
class OpenedSource:
    """The readers of one source. A folder or a glob has one for each file.

    If its rows `may_repeat`, the user has said that those which its files share count again.
    """

    name: str
    readers: list[Reader]
    may_repeat: bool = False


def is_path(data: object) -> bool:
    """Tell whether `data` names its rows instead of holding them."""
    return isinstance(data, os.PathLike) or (isinstance(data, str) and data != STDIN)


def open_source(
    data: Any, options: ReadOptions, weights: Any = None, of_keys: KeyFilter | None = None
) -> OpenedSource:
    """Open a path, an array, a table or an iterator. `weights` is a vector, if given.

    Files whose folders a filter `of_keys` rules out are left unopened, and their rows unnumbered.
    """
    if is_path(data):
        location = files.resolve(data)
        name, readers = files.display(location), _open_all(location, options, of_keys)
    else:
        readers = [_wrap(data, options)]
        name = readers[0].name
    if weights is not None:
        if len(readers) > 1:
            raise InputError(f"{name} is several files, so weights must name one of its columns.")
        readers = [WeightedReader(readers[0], weights)]
    return OpenedSource(name, readers, options.allow_repeated_rows)


def open_location(
    location: str, options: ReadOptions, asked: str = "", types: KeyTypes | None = None
) -> Reader:
    """Open one table, which was found by asking for a path, a folder or a glob.

    `types` are those of its folders' keys, from `key_types` of all that was found.
    """
    reader = open_by_format(location, options)
    partition = partition_of(folder_of(location))
    if not partition or reader.positional or not partition.keys() - set(reader.fields.names):
        return reader
    whole = PartitionedReader(reader, partition, types or {})
    # A key that the user spelled out is the same in every row, so it is no column by default.
    fixed = listing.fixed_steps(asked.replace("\\", "/"))
    below = partition_of("/".join(folder_of(location).replace("\\", "/").split("/")[len(fixed) :]))
    whole.optional |= set(whole.spelled) - below.keys()
    return whole


def open_recipe(recipe: Recipe) -> Reader:
    """Reverse `Reader.recipe`."""
    options = recipe.options
    reader = (
        open_location(recipe.location, options) if recipe.location else _wrap(recipe.data, options)
    )
    return reader if recipe.weights is None else WeightedReader(reader, recipe.weights)


@contextmanager
def advising_a_glob(name: str, locations: Sequence[str | None]) -> Iterator[None]:
    """Where a folder with files of several kinds is refused, say how to choose among them."""
    try:
        yield
    except InputError as error:
        paths = [PurePath(location) for location in locations if location]
        counts = Counter(path.suffix for path in paths if path.suffix not in ("", ".txt", ".json"))
        suffix = (counts or Counter(path.suffix for path in paths)).most_common(1)
        others = [path.name for path in paths if path.suffix != suffix[0][0]]
        if not others or not suffix[0][0] or listing.fixed_steps(name) != name.split("/"):
            raise
        error.args = (
            f"{error} If {errors.listing(others, 3)} is not part of the table, give a glob: "
            + shell_word(f"{name}/**/*{suffix[0][0]}"),
        )
        raise


def open_each(location: str, open_one: Callable[[str, KeyTypes], T]) -> list[T]:
    """Call `open_one` on each table of a path, a folder or a glob, with the keys' types."""
    if not files.is_file(location) and files.is_store(location):
        raise InputError(f"{files.display(location)} is a store. Give the rows themselves here.")
    found = listing.expand(location)
    if not found:
        raise listing.not_found(location)
    types = key_types(found)
    with advising_a_glob(files.display(location), found):
        return [open_one(one, types) for one in found]


def _open_all(location: str, options: ReadOptions, of_keys: KeyFilter | None) -> list[Reader]:
    empty: dict[str, NoRowsError] = {}
    filters: list[RowFilter] = []
    ruled_out: list[str] = []

    def open_one(one: str, types: KeyTypes) -> Reader | None:
        if of_keys and types:
            filters[:] = filters or [of_keys(*reading) for reading in key_readings(types)]
            keys = key_extremes(partition_of(folder_of(one)), filters[0].kinds)
            if not any(where.may_match(keys) for where in filters):
                ruled_out.append(one)
                return None
        try:
            return open_location(one, options, location, types)
        except NoRowsError as error:
            empty[files.display(one)] = error
            return None

    readers = [reader for reader in open_each(location, open_one) if reader]
    # A file's own column takes the place of a key, and an error needs some file's columns.
    if ruled_out and not (readers and filters[0].kinds.keys() <= set(readers[0].spelled)):
        return _open_all(location, options, None)
    if not readers:
        raise next(iter(empty.values()))
    if empty:
        message = f"Passed over {errors.listing(empty)}, with nothing in it."
        warnings.warn(message, StreamcoreWarning, stacklevel=4)
    # A table without rows is often saved without its columns too.
    full = next((reader for reader in readers if reader.rows != 0), readers[0])
    return [one for one in readers if one.rows != 0 or one.fields.names == full.fields.names]


def _wrap(data: Any, options: ReadOptions) -> Reader:
    # Going by the module's name saves importing libraries that the caller does not use.
    library = type(data).__module__.partition(".")[0].lstrip("_")
    if isinstance(data, io.IOBase) or (isinstance(data, str) and data == STDIN):
        from streamcore.sources.formats.stdin import open_stream

        file, name = (sys.stdin, "standard input") if isinstance(data, str) else (data, "the file")
        if isinstance(path := getattr(file, "name", None), str) and Path(path).is_file():
            listing.refuse_files_of_tables([files.resolve(path)])
        return open_stream(file, name, options)
    if library == "zarr":
        from streamcore.sources.formats.zarr.reader import zarr_reader

        return zarr_reader(data, options)
    if library == "scipy" and hasattr(data, "tocsr"):
        from streamcore.sources.formats.sparse import SparseReader

        return SparseReader(data)
    if library == "dask" and not hasattr(data, "to_parquet") and hasattr(data, "chunks"):
        return DaskArrayReader(data)
    if isinstance(data, list | tuple):
        if any(map(is_record, data[:1])):
            return TableReader(to_table(data), "the records")
        if not any(hasattr(item, "shape") or isinstance(item, Mapping) for item in data[:1]):
            data = _from_lists(data)
        else:
            _refuse_vectors(data)
    if isinstance(data, np.ndarray):
        if data.dtype.kind == "O" and data.ndim == 2:
            return TableReader(to_table({f"x{j}": row.tolist() for j, row in enumerate(data.T)}))
        return ArrayReader(data, "the array")
    if reader := _from_library(data, library):
        return reader
    if isinstance(data, Iterable) and not isinstance(data, bytes | str):
        return IteratorReader(iter(data), lambda batch: _wrap(batch, options))
    raise InputError(
        f"Cannot read rows from a {type(data).__name__}. "
        "Give a path, an array, a table, records or an iterator of batches."
    )


def _from_library(data: Any, library: str) -> Reader | None:
    """Tables in memory are read in place, and those that are computed a batch at a time."""
    if library == "xarray":
        return TableReader(from_xarray(data))
    if isinstance(data, pa.Table | pa.RecordBatch | Mapping):
        return TableReader(to_table(data), "the record" if is_record(data) else "the table")
    if library == "deltalake":
        raise InputError("Give a Delta table by its path, or a version of it as table.scan().")
    from streamcore.sources.formats import streams

    if library == "dask" and hasattr(data, "to_delayed"):
        return streams.dask_frame(data)
    if library == "duckdb":
        if hasattr(type(data), "__arrow_c_stream__"):
            return streams.arrow_stream(data, "the DuckDB relation", repeatable=True)
        batches = getattr(data, "to_arrow_reader", None) or data.fetch_record_batch
        return streams.arrow_stream(batches(), "the DuckDB result")
    if library == "polars" and hasattr(data, "collect_batches"):
        fields = to_table(data.head(0).collect()).schema
        return streams.BatchReader("the Polars query", fields, data.collect_batches, True)
    if library == "polars" or (hasattr(data, "iloc") and hasattr(data, "dtypes")):
        return TableReader(
            to_table(data.collect() if library == "polars" and hasattr(data, "collect") else data)
        )
    if library == "pyarrow" and hasattr(data, "to_batches"):
        if getattr(getattr(data, "filesystem", None), "type_name", None) == "local":
            listing.refuse_files_of_tables(list(map(files.resolve, data.files)))
        fields = getattr(data, "projected_schema", None) or data.schema
        return streams.BatchReader("the Arrow dataset", fields, data.to_batches, True)
    if hasattr(data, "__arrow_c_stream__"):
        return streams.arrow_stream(data, "the Arrow stream")
    return None


def _refuse_vectors(batches: Sequence[Any]) -> None:
    shapes = {getattr(batch, "shape", ()) for batch in batches}
    are_vectors = len(batches) > 1 and len(shapes) == 1 and len(shapes.pop()) == 1
    if are_vectors and not getattr(getattr(batches[0], "dtype", None), "names", None):
        raise InputError(
            "Each vector in a list may be a row, a column or a batch of one column. Give "
            "np.stack(data), np.column_stack(data) or iter(data)."
        )


def _from_lists(rows: Any) -> Any:
    if any(map(is_path, rows[:1])):
        raise InputError("Give several files as a folder or a glob, or append them one by one.")
    try:
        array = np.array(rows)
    except ValueError as error:
        raise InputError("The rows differ in length.") from error
    # Among floats, a long integer would lose digits.
    rounded = array.dtype.kind == "f" and array.ndim == 2 and (abs(array) > LARGEST_EXACT).any()
    return array if array.dtype.kind in "biuf" and not rounded else np.array(rows, dtype=object)
