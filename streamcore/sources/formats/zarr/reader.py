"""Zarr formats 2 and 3: a 2-D array, or a group of 1-D columns."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import xxhash
import zarr
from numpy.typing import NDArray

from streamcore.errors import InputError, StreamcoreError, listing
from streamcore.filesystem import files, s3
from streamcore.sources.blocks import Block
from streamcore.sources.formats.arrays import ArrayReader, SlicedReader, arrow_type, as_column
from streamcore.sources.formats.zarr.chunks import first_absent, stored_chunks
from streamcore.sources.formats.zarr.direct import Direct
from streamcore.sources.formats.zarr.xarray_encoding import Decoding, dimensions
from streamcore.sources.reader import Reader, ReadOptions


def open_zarr(location: str, options: ReadOptions) -> Reader:
    """Open the array or group in a folder."""
    store: Any = location
    if files.is_remote(location):
        bucket, _, prefix = location.removeprefix(s3.SCHEME).partition("/")
        store = zarr.storage.ObjectStore(s3.client(bucket, prefix), read_only=True)
    try:
        with s3.translate_errors(location):
            # Consolidated metadata is not updated when an array grows.
            node = zarr.open(store, mode="r", use_consolidated=False)
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{files.display(location)} is not readable as Zarr: {error}") from error
    return _reader(node, location, options)


def zarr_reader(node: Any, options: ReadOptions) -> Reader:
    """Wrap an open array or group. One in a local folder is known by that folder."""
    root = getattr(node.store, "root", None)
    if root is not None:
        return open_zarr(files.resolve(root / node.path), options)
    reader = _reader(node, None, options)
    reader.node = node
    return reader


def _reader(node: Any, location: str | None, options: ReadOptions) -> "_ZarrReader":
    if not isinstance(node, zarr.Group):
        return ZarrArrayReader(node, location, options)
    arrays = {name: array for name, array in node.arrays() if array.ndim}
    matrices = [name for name, array in arrays.items() if dimensions(array) != (name,)]
    if len(matrices) == 1 and len(axes := dimensions(matrix := arrays[matrices[0]])) == 2:
        labels: Any = arrays[axes[1]][:] if axes[1] in arrays else np.empty(0)
        names = list(map(str, labels)) if labels.dtype.kind in "OTU" else None
        return ZarrArrayReader(matrix, location, options, matrices[0], names)
    return ZarrGroupReader(arrays, node.attrs.get("columns"), location, options)


class _ZarrReader(SlicedReader):
    #: The open array or group, if it has no location.
    node: Any = None
    fills_gaps = True

    def _data(self) -> Any:
        return self.node


class ZarrArrayReader(_ZarrReader, ArrayReader):
    """One array, with any chunking or sharding. It may be the only `member` of xarray's group."""

    def __init__(
        self,
        array: Any,
        location: str | None,
        options: ReadOptions,
        member: str = "",
        names: list[str] | None = None,
    ) -> None:
        self.name = files.display(location) if location else "the Zarr array"
        self._array, self._decoding = array, Decoding.of(array, self.name)
        self.describe(array.shape, (self._decoding or array).dtype, names)
        self.location, self.unit, self._options = location, array.chunks[0], options
        self._folder = f"{location}/{member}".rstrip("/")

    def fetch(self, start: int, stop: int) -> NDArray[Any]:
        """Decode a range of rows."""
        return _decode(self._array, self._decoding, start, stop, self.name, self._options)

    def stamp(self, start: int, stop: int | None) -> str | None:
        """Combine the stamps of the chunks that hold these rows."""
        return _stamp([(self._folder, self._array)], start, stop) if self.location else None

    def held_bytes(self) -> int:
        """One row of chunks, compressed and decoded."""
        return 2 * self.unit * len(self.fields) * self._array.dtype.itemsize


class ZarrGroupReader(_ZarrReader):
    """A group of columns, in the order of its ``columns`` attribute, or else by name."""

    def __init__(
        self, arrays: dict[str, Any], order: Any, location: str | None, options: ReadOptions
    ) -> None:
        self.name = files.display(location) if location else "the Zarr group"
        self.location, self._options = location, options
        arrays = dict(sorted(arrays.items(), key=lambda item: files.natural(item[0])))
        if not arrays:
            raise InputError(f"The Zarr group {self.name} holds no arrays.")
        if others := [name for name, array in arrays.items() if array.ndim != 1]:
            raise InputError(
                f"A Zarr group must hold 1-D columns, and {listing(others)} in {self.name} is "
                f"not one. To read a matrix, give its own path: {self.name}/{others[0]}"
            )
        if isinstance(order, list) and sorted(map(str, order)) == sorted(arrays):
            arrays = {name: arrays[name] for name in order}
        lengths = {array.shape[0]: name for name, array in arrays.items()}
        if len(lengths) > 1:
            sizes = ", ".join(f"{name!r} has {size:,}" for size, name in lengths.items())
            raise InputError(
                f"The columns of {self.name} differ in length ({sizes}). "
                "It may still be being written."
            )
        self._arrays, self.rows = arrays, next(iter(lengths))
        self.unit = max(array.chunks[0] for array in arrays.values())
        self._decodings = {n: Decoding.of(array, f"{self.name}/{n}") for n, array in arrays.items()}
        dtypes = {name: (self._decodings[name] or array).dtype for name, array in arrays.items()}
        self.fields = pa.schema((n, arrow_type(d, f"{self.name}/{n}")) for n, d in dtypes.items())
        # The coordinate of xarray's rows merely labels them, unless it is a time or a measure.
        labels = (name for name, array in arrays.items() if dimensions(array) == (name,))
        self.optional = frozenset(name for name in labels if dtypes[name].kind not in "Mf")

    def read(self, columns: list[str], start: int, stop: int) -> Block:
        """Decode a range of rows, one column after another."""
        vectors = (
            _decode(
                self._arrays[name],
                self._decodings[name],
                start,
                stop,
                f"{self.name}/{name}",
                self._options,
            )
            for name in columns
        )
        return pa.Table.from_arrays([as_column(vector) for vector in vectors], columns)

    def stamp(self, start: int, stop: int | None) -> str | None:
        """Combine the stamps of the chunks that hold these rows."""
        arrays = [(f"{self.location}/{name}", array) for name, array in self._arrays.items()]
        return _stamp(arrays, start, stop) if self.location else None

    def held_bytes(self) -> int:
        """One chunk of each column."""
        return self.unit * len(self.fields) * 8


def _decode(
    array: Any, decoding: Decoding | None, start: int, stop: int, name: str, options: ReadOptions
) -> NDArray[Any]:
    direct = Direct.of(array)
    stored = direct.read(array, start, stop) if direct else None
    if stored is None:
        stored = _by_zarr(array, start, stop, name, options)
    return decoding(stored) if decoding else stored


def _by_zarr(array: Any, start: int, stop: int, name: str, options: ReadOptions) -> NDArray[Any]:
    with s3.translate_errors(name):
        key = None if options.allow_absent_chunks else first_absent(array, start, stop)
    if key is not None:
        raise InputError(
            f"Chunk {key} of {name} is absent or incomplete, so the array may be half written. "
            f"Zarr also leaves out chunks that hold only the fill value ({array.fill_value}): "
            "if that is the cause, pass --allow-absent-chunks."
        )
    try:
        with s3.translate_errors(name):
            return array[start:stop]
    except (MemoryError, StreamcoreError):
        raise
    except Exception as error:  # Each codec has its own exception types.
        raise InputError(
            f"Rows {start:,} to {stop - 1:,} of {name} cannot be decoded, so a chunk is damaged "
            f"or half written: {error}"
        ) from error


def _stamp(arrays: Iterable[tuple[str, Any]], start: int, stop: int | None) -> str:
    state = xxhash.xxh3_64()
    for location, array in arrays:
        state.update(repr((array.dtype, array.fill_value, sorted(array.attrs.items()))).encode())
        for _, key in stored_chunks(array, start, array.shape[0] if stop is None else stop):
            state.update(f"{key}={files.stamp(f'{location}/{key}')};".encode())
    return state.hexdigest()
