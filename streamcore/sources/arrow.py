"""Move values between Arrow and NumPy through their buffers.

Arrow's own conversions import pandas when it is installed, which takes longer than a fit.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamcore.errors import InputError
from streamcore.linalg.rows import Floats, Index
from streamcore.sources.schema import kind_of

#: Text that is held as codes.
CODED = pa.dictionary(pa.int32(), pa.string())
#: Text of more bytes to a row is always held so, or a leaf or a node could be of any size.
LONG_TEXT = 64

# Up to this many levels, comparing all codes with each is faster than marking them all.
_FEW_LEVELS = 8
_NATIVE = {pa.from_numpy_dtype(one): one for one in (np.float64, np.int64, np.int32)}
_PER_DAY = {"s": 86_400, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}


def from_numpy(values: NDArray[Any]) -> pa.Array:
    """Wrap a vector. NaN stays NaN."""
    if values.dtype.kind not in "biuf":
        return pa.array(values, from_pandas=True)
    if values.dtype.kind == "b":
        bits = pa.py_buffer(np.packbits(values, bitorder="little"))
        return pa.Array.from_buffers(pa.bool_(), len(values), [None, bits])
    values = np.ascontiguousarray(values, dtype=values.dtype.newbyteorder("="))
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(values)])


def from_texts(texts: Sequence[str]) -> pa.Array:
    """Make an array of strings."""
    encoded = [text.encode() for text in texts]
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(texts), buffers)


def with_nulls(values: Floats) -> pa.Array:
    """Wrap a vector of floats, with null for NaN."""
    known = pa.py_buffer(np.packbits(~np.isnan(values), bitorder="little"))
    data = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.float64(), len(values), [known, data])


def to_numpy(column: pa.Array | pa.ChunkedArray, dtype: type) -> NDArray[Any]:
    """View a fixed-width column as `dtype`. Where it is null the value is arbitrary."""
    array = whole(column)
    if len(array) == 0:
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def to_floats(column: pa.Array | pa.ChunkedArray) -> Floats:
    """Return numbers, Booleans and times as floats: NaN where missing, times in days."""
    if 1 < getattr(column, "num_chunks", 1) <= len(column) // 2000 and column.type in _NATIVE:
        return _joined_floats(column)
    array = whole(column)
    kind = array.type
    if pa.types.is_null(kind):
        return np.full(len(array), np.nan)
    if pa.types.is_temporal(kind):
        per_day = 1 if pa.types.is_date32(kind) else _PER_DAY[getattr(kind, "unit", "ms")]
        # Whole days first, so that the result does not depend on the unit.
        days, rest = np.divmod(to_ticks(array), per_day)
        values = days + rest / per_day
    else:
        values = to_numpy(_as_float64(array), np.float64)
        values = values if values.flags.aligned else values.copy()
    return np.where(nulls(array), np.nan, values) if array.null_count else values


def _joined_floats(column: pa.ChunkedArray) -> Floats:
    """Convert each of some long chunks as it is copied to its place."""
    values, done, dtype = np.empty(len(column)), 0, _NATIVE[column.type]
    for chunk in column.chunks:
        place, done = values[done : done + len(chunk)], done + len(chunk)
        place[:] = to_numpy(chunk, dtype)
        if chunk.null_count:
            place[nulls(chunk)] = np.nan
    return values


def to_ticks(times: pa.Array | pa.ChunkedArray) -> NDArray[np.int64]:
    """Return times as counts of their unit. Where they are null the value is arbitrary."""
    stored = np.int32 if times.type.bit_width == 32 else np.int64
    return to_numpy(times, stored).astype(np.int64, copy=False)


def to_codes(column: pa.Array | pa.ChunkedArray) -> tuple[list[str], NDArray[np.int32]]:
    """Return the distinct texts that some row has, and each row's code, or -1 if missing."""
    levels, codes = to_dictionary(column)
    return levels.to_pylist(), codes


def to_dictionary(column: pa.Array | pa.ChunkedArray) -> tuple[pa.Array, NDArray[np.int32]]:
    """Do as `to_codes` does, and leave the texts in Arrow.

    The codes of a dictionary column are kept. Its chunks may have dictionaries of their own, with
    entries that are repeated, null or unused.
    """
    if not pa.types.is_dictionary(column.type):
        encoded = whole(column).dictionary_encode()
        return encoded.dictionary, _indices(encoded, -1)
    kind = pa.dictionary(pa.int32(), column.type.value_type)
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    # Arrow joins the dictionaries as it joins the chunks.
    encoded = whole(pa.chunked_array([_joinable(chunk, kind) for chunk in chunks], kind))
    entries, positions = encoded.dictionary, _indices(encoded, -1)
    is_used = used_codes(positions, len(entries))
    levels, of_used = to_dictionary(
        entries if is_used.all() else entries.filter(from_numpy(is_used))
    )
    if len(levels) == len(entries):
        return levels, positions
    codes = np.full(len(entries) + 1, -1, np.int32)
    codes[:-1][is_used] = of_used
    return levels, codes.take(positions)


def used_codes(codes: NDArray[np.int32], count: int) -> NDArray[np.bool_]:
    """Mark those of `count` levels that some row has. A code of -1 is none of them."""
    is_used = np.zeros(count + 1, bool)
    # Some rows nearly always show all but a few levels, and a search for one is cheap.
    is_used[codes[:: len(codes) // (16 * count + 1000) | 1]] = True
    unseen = np.flatnonzero(~is_used[:-1])
    if len(unseen) > _FEW_LEVELS:
        is_used[codes] = True
    else:
        is_used[unseen] = [(codes == code).any() for code in unseen.tolist()]
    return is_used[:-1]


def _joinable(chunk: pa.DictionaryArray, kind: pa.DataType) -> pa.DictionaryArray:
    """Give a chunk 32-bit codes, and a dictionary that has no null and is not mostly unused."""
    entries = chunk.dictionary
    if len(entries) > 2 * len(chunk):
        return entries.take(chunk.indices).dictionary_encode()
    if entries.null_count:
        return entries.dictionary_encode().take(chunk.indices)
    return chunk if chunk.type == kind else chunk.cast(kind)


def from_codes(levels: pa.Array, codes: NDArray[np.int32]) -> pa.Array:
    """Reverse `to_dictionary`, as `CODED`."""
    known = pa.py_buffer(np.packbits(codes >= 0, bitorder="little"))
    indices = pa.Array.from_buffers(pa.int32(), len(codes), [known, pa.py_buffer(codes)])
    return pa.DictionaryArray.from_arrays(indices, levels)


def with_plain_text(table: pa.Table) -> pa.Table:
    """Turn every column that is `CODED` into strings."""
    for place, field in enumerate(table.schema):
        if field.type == CODED:
            table = table.set_column(place, field.name, table.column(place).cast(pa.string()))
    return table


def take(table: pa.Table, index: Index) -> pa.Table:
    """Copy out some rows. Left to itself, Arrow would first join the chunks of every column."""
    batches = table.to_batches()
    if not 1 < len(batches) <= table.num_rows // 2000 or (np.diff(index) < 0).any():
        return table.take(from_numpy(index))
    starts = np.cumsum([0, *map(len, batches[:-1])])
    parts = zip(batches, starts, np.split(index, np.searchsorted(index, starts[1:])), strict=True)
    taken = [batch.take(from_numpy(wanted - start)) for batch, start, wanted in parts]
    return pa.Table.from_batches(taken, table.schema).combine_chunks()


def is_blank(column: pa.ChunkedArray) -> bool:
    """Tell whether every value is missing."""
    if pa.types.is_floating(column.type) and column.null_count < len(column):
        return all(np.isnan(to_floats(rows)).all() for rows in (column[:1], column))
    return column.null_count == len(column)


def concatenate(tables: Sequence[pa.Table]) -> pa.Table:
    """Stack tables with the same column names, widening types where they differ."""
    if all(table.schema.equals(tables[0].schema) for table in tables):
        return pa.concat_tables(tables)
    names = tables[0].column_names
    return pa.Table.from_arrays([_widen([t[name] for t in tables], name) for name in names], names)


def _widen(columns: list[pa.ChunkedArray], name: str) -> pa.ChunkedArray:
    """Cast to the first type that changes no value, or else to the floats that a fit would see."""
    kinds = {column.type for column in columns} - {pa.null()}
    if len(kinds) > 1 and any(kind_of(kind) == "text" for kind in kinds):
        coded = (c if c.type == CODED else c.cast(pa.string()).dictionary_encode() for c in columns)
        return pa.chunked_array([chunk for column in coded for chunk in column.chunks], CODED)
    if kinds == {CODED}:
        return pa.chunked_array([k for column in columns for k in column.cast(CODED).chunks], CODED)
    arrays = list(map(whole, columns))
    for common in _common_types(arrays, name):
        with suppress(pa.ArrowInvalid):
            return pa.chunked_array([_cast(array, common) for array in arrays], common)
    return pa.chunked_array([with_nulls(to_floats(array)) for array in arrays])


def _common_types(arrays: list[pa.Array], name: str) -> list[pa.DataType]:
    kinds = {array.type for array in arrays} - {pa.null()}
    if len(kinds) <= 1:
        return [kinds.pop() if kinds else pa.null()]
    if not any(map(pa.types.is_temporal, kinds)):
        are_whole = all(map(pa.types.is_integer, kinds)) or any(map(_has_long_integers, arrays))
        return [pa.int64(), pa.decimal128(38, 0)] if are_whole else []
    dated = {pa.types.is_timestamp(k) or pa.types.is_date(k) for k in kinds - {pa.float64()}}
    if len(dated) > 1:
        raise InputError(
            f"Column {name!r} has dates in some rows, and durations or times of day in others."
        )
    if not all(map(pa.types.is_temporal, kinds)):
        return []
    if all(map(pa.types.is_time, kinds)):
        return [pa.time64("ns")]
    if dated == {False}:
        return [] if any(map(pa.types.is_time, kinds)) else [pa.duration("ns"), pa.duration("us")]
    zone = "UTC" if any(getattr(kind, "tz", None) for kind in kinds) else None
    fine = any(getattr(kind, "unit", None) == "ns" for kind in kinds)
    return [pa.timestamp(unit, zone) for unit in ("ns", "us")[not fine :]]


def _has_long_integers(array: pa.Array) -> bool:
    exact = pa.types.is_integer(array.type) or pa.types.is_decimal(array.type)
    return exact and bool((np.abs(to_floats(array)) >= 2**53).any())


def _cast(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast, or raise ArrowInvalid if a value would change."""
    if array.type != kind and (pa.types.is_floating(array.type) or array.type == pa.bool_()):
        array = with_nulls(to_floats(array)).cast(pa.int64())
    return array.cast(kind)


def _as_float64(array: pa.Array) -> pa.Array:
    if array.type == pa.float64():
        return array
    if pa.types.is_decimal(array.type):
        # Arrow's direct cast can miss the nearest float; its text parser cannot.
        array = array.cast(pa.string())
    return array.cast(pa.float64(), safe=False)


def whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return a column as one array."""
    if not isinstance(column, pa.ChunkedArray):
        return column
    if column.num_chunks == 0:
        return pa.nulls(0, column.type)
    return column.chunk(0) if column.num_chunks == 1 else pa.concat_arrays(column.chunks)


def _indices(encoded: pa.DictionaryArray, missing: int) -> NDArray[np.int32]:
    indices = encoded.indices
    codes = to_numpy(indices if indices.type == pa.int32() else indices.cast(pa.int32()), np.int32)
    return np.where(nulls(indices), np.int32(missing), codes) if indices.null_count else codes


def nulls(column: pa.Array | pa.ChunkedArray) -> NDArray[np.bool_]:
    """Mark the nulls of a column that has some."""
    array = whole(column)
    bits = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)] == 0
