"""Zarr formats 2 and 3: a 2-D array, or a group of 1-D columns."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import xxhash
import zarr
from numpy.typing import NDArray
from zarr.abc.store import Store

from streamcore.errors import InputError, listing
from streamcore.filesystem import files
from streamcore.sources import arrow
from streamcore.sources.blocks import Block
from streamcore.sources.formats.arrays import ArrayReader, SlicedReader, arrow_type, as_column
from streamcore.sources.formats.zarr import nodes
from streamcore.sources.formats.zarr.chunks import stored_chunks
from streamcore.sources.formats.zarr.rows import encoding_error, read_rows
from streamcore.sources.formats.zarr.stores import ZipStore
from streamcore.sources.formats.zarr.xarray_encoding import Decoding, dimensions, is_coordinate
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.reader import Reader, Recipe
from streamcore.sources.times import typed


def open_zarr(location: str, options: ReadOptions) -> Reader:
    """Open the array or group in a folder or a zip."""
    node = nodes.open_node(location)
    reader = _reader(node, location, options)
    if isinstance(node.store, ZipStore):
        reader.zip_stamp = files.stamp(location)
    return reader


def zarr_reader(node: Any, options: ReadOptions) -> Reader:
    """Wrap an open array, group or store. One on a local disk is known by its path."""
    if isinstance(node, Store):
        node = nodes.open_store(node, "The Zarr store")
    if location := nodes.local_location(node):
        return open_zarr(location, options)
    reader = _reader(node, None, options)
    reader.node = node
    return reader


def _reader(node: Any, location: str | None, options: ReadOptions) -> "_ZarrReader":
    if not isinstance(node, zarr.Group):
        return ZarrArrayReader(node, location, options)
    arrays = nodes.arrays_of(node, files.display(location) if location else "The Zarr group")
    matrices = [name for name, array in arrays.items() if not is_coordinate(array)]
    if len(matrices) == 1 and len(axes := dimensions(matrix := arrays[matrices[0]])) == 2:
        labels: Any = arrays[axes[1]][:] if axes[1] and axes[1] in arrays else np.empty(0)
        names = list(map(str, labels)) if labels.dtype.kind in "OTU" else None
        return ZarrArrayReader(matrix, location, options, matrices[0], names)
    return ZarrGroupReader(arrays, node.attrs.get("columns"), location, options)


class _ZarrReader(SlicedReader):
    #: The open array or group, if it has no location.
    node: Any = None
    #: The stamp of its zip when that was opened, if it is in one.
    zip_stamp: str | None = None
    fills_gaps = True

    @property
    def is_steady(self) -> bool:  # type: ignore[override]
        """Whether its chunks have stamps."""
        return bool(self.location)

    def has_changed(self) -> bool:
        """Tell whether it is in a zip that has been written since it was opened."""
        location = self.location
        return bool(location and self.zip_stamp and files.stamp(location) != self.zip_stamp)

    def recipe(self) -> Recipe | None:
        """A user's own store may hold keys, so one on S3 is remembered by its address alone."""
        if self.node is not None and (location := nodes.s3_location(self.node)):
            return Recipe(location=location, options=self._options)
        return super().recipe()

    def _data(self) -> Any:
        return self.node if self.node is not None and nodes.can_be_pickled(self.node) else None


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
        nodes.check_regular(array, self.name)
        try:
            self._array, self._decoding = array, Decoding.of(array)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"The attributes of {self.name} cannot be applied: {error}."
            ) from error
        masks = self._decoding and self._decoding.masks
        self.describe(
            array.shape, np.dtype(float) if masks else (self._decoding or array).dtype, names
        )
        self.location, self.unit, self._options = location, array.chunks[0], options
        self._folder = f"{location}/{member}".rstrip("/")

    def fetch(self, start: int, stop: int) -> NDArray[Any]:
        """Decode a range of rows."""
        allow_absent = self._options.allow_absent_chunks
        rows = read_rows(self._array, self._decoding, start, stop, self.name, allow_absent)
        return np.ma.filled(rows.astype(float), np.nan) if hasattr(rows, "mask") else rows

    def stamp(self, start: int, stop: int | None) -> str | None:
        """Combine the stamps of the chunks that hold these rows."""
        return _stamp([(self._folder, self._array)], start, stop) if self.location else None

    def held_bytes(self) -> int:
        """One row of chunks, compressed and decoded."""
        return 2 * self.unit * len(self.fields) * self._array.dtype.itemsize


class ZarrGroupReader(_ZarrReader):
    """A group of columns, in the order of its ``columns`` attribute, or else by name.

    A member that cannot be used is an error only if it is to be read.
    """

    #: Why the attributes of some columns cannot be applied.
    _undecodable: Mapping[str, str] = {}

    def __init__(
        self, arrays: dict[str, Any], order: Any, location: str | None, options: ReadOptions
    ) -> None:
        self.name = files.display(location) if location else "the Zarr group"
        self.location, self._options = location, options
        arrays = dict(sorted(arrays.items(), key=lambda item: files.natural(item[0])))
        if isinstance(order, list) and sorted(map(str, order)) == sorted(arrays):
            arrays = {name: arrays[name] for name in order}
        arrays = _without_other_labels(arrays, self.name)
        self._arrays = {name: array for name, array in arrays.items() if array.ndim == 1}
        lengths = {array.shape[0]: name for name, array in self._arrays.items()}
        if len(lengths) > 1:
            sizes = ", ".join(f"{name!r} has {size:,}" for size, name in lengths.items())
            raise InputError(
                f"The columns of {self.name} differ in length ({sizes}). "
                "It may still be being written."
            )
        self._decodings: dict[str, Decoding | None] = dict.fromkeys(arrays)
        self._undecodable = undecodable = dict[str, str]()
        for name, array in self._arrays.items():
            nodes.check_regular(array, f"{self.name}/{name}")
            try:
                self._decodings[name] = Decoding.of(array)
            except (ValueError, TypeError) as error:
                undecodable[name] = str(error)
        self.rows = next(iter(lengths))
        self.unit = max(array.chunks[0] for array in self._arrays.values())
        self.fields = pa.schema(_field(n, a, self._decodings[n]) for n, a in arrays.items())
        self.optional = frozenset(n for n, a in arrays.items() if _is_label(a, self._decodings[n]))

    def read(self, columns: list[str], start: int, stop: int) -> Block:
        """Decode a range of rows, one column after another."""
        return pa.Table.from_arrays([self._column(name, start, stop) for name in columns], columns)

    def stamp(self, start: int, stop: int | None) -> str | None:
        """Combine the stamps of the chunks that hold these rows."""
        arrays = [(f"{self.location}/{name}", array) for name, array in self._arrays.items()]
        return _stamp(arrays, start, stop) if self.location else None

    def held_bytes(self) -> int:
        """One chunk of each column."""
        return self.unit * len(self.fields) * 8

    def _column(self, name: str, start: int, stop: int) -> pa.Array:
        where, allow_absent = f"{self.name}/{name}", self._options.allow_absent_chunks
        if name not in self._arrays or self.fields.field(name).type == pa.binary():
            raise InputError(f"{where} is not a column of numbers, text, Booleans or times.")
        if name in self._undecodable:
            raise encoding_error(where, self._undecodable[name])
        array, decoding = self._arrays[name], self._decodings[name]
        values = read_rows(array, decoding, start, stop, where, allow_absent)
        if not isinstance(values, np.ma.MaskedArray):
            try:
                return as_column(values)
            except pa.ArrowInvalid as error:
                raise encoding_error(
                    where, "they are not UTF-8, and it has no _Encoding"
                ) from error
        known, data = arrow.from_numpy(~np.ma.getmaskarray(values)), arrow.from_numpy(values.data)
        return pa.Array.from_buffers(data.type, len(data), [known.buffers()[1], data.buffers()[1]])


def _without_other_labels(arrays: dict[str, Any], name: str) -> dict[str, Any]:
    """Leave out the coordinates of the dimensions that only a group's matrices have."""
    if not arrays:
        raise InputError(f"The Zarr group {name} holds no arrays.")
    matrices = [key for key, array in arrays.items() if array.ndim > 1]
    columns = [array for array in arrays.values() if array.ndim == 1 and not is_coordinate(array)]
    if matrices and not columns:
        cure = f"give its own path: {name}/{matrices[0]}"
        if isinstance(arrays[matrices[0]].store, ZipStore):
            cure = "unzip it, and give its own path."
        raise InputError(
            f"A Zarr group must hold 1-D columns, and {listing(matrices)} in {name} is "
            f"not one. To read a matrix, {cure}"
        )
    others = {axis for key in matrices for axis in dimensions(arrays[key])}
    others -= {axis for array in columns for axis in dimensions(array)}
    return {key: one for key, one in arrays.items() if not (key in others and is_coordinate(one))}


def _field(name: str, array: Any, decoding: Decoding | None) -> pa.Field:
    """The type is a list for a matrix, and binary for values that Arrow has no type for."""
    kind = pa.binary()
    with suppress(InputError):
        kind = arrow_type((decoding or array).dtype, "")
    field = pa.field(name, kind if array.ndim == 1 else pa.list_(kind))
    return typed(field, decoding.calendar) if decoding and decoding.calendar else field


def _is_label(array: Any, decoding: Decoding | None) -> bool:
    """The coordinate of xarray's rows merely labels them, unless xarray reads times or floats."""
    kind = (decoding or array).dtype.kind
    is_masked = decoding is not None and decoding.masks and kind != "b"
    return is_coordinate(array) and kind not in "Mmf" and not is_masked


def _stamp(arrays: Iterable[tuple[str, Any]], start: int, stop: int | None) -> str:
    state = xxhash.xxh3_64()
    for location, array in arrays:
        state.update(repr((array.dtype, array.fill_value, sorted(array.attrs.items()))).encode())
        for _, key in stored_chunks(array, start, array.shape[0] if stop is None else stop):
            state.update(f"{key}={_chunk_stamp(array, location, key)};".encode())
    return state.hexdigest()


def _chunk_stamp(array: Any, location: str, key: str) -> str | None:
    if isinstance(array.store, ZipStore):
        return array.store.archive.stamp((array.store_path / key).path)
    return files.stamp(f"{location}/{key}")
