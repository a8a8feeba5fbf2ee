"""Find out which chunks of a Zarr array have been written.

Zarr reads an absent chunk as the fill value, so a half-written array looks like rows of zeros.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

_ABSENT = 2**64 - 1


def stored_chunks(array: Any, start: int, stop: int) -> Iterator[tuple[tuple[int, ...], str]]:
    """Yield the grid position and key of each chunk, or shard, that holds some of these rows."""
    shape = array.shards or array.chunks
    across = [range(-(-size // step)) for size, step in zip(array.shape, shape, strict=True)]
    for position in product(range(start // shape[0], -(-stop // shape[0])), *across[1:]):
        yield position, array.metadata.encode_chunk_key(position)


def first_absent(array: Any, start: int, stop: int) -> str | None:
    """Return the key of a chunk or shard that lacks some of these rows, if there is one."""
    codecs = getattr(array.metadata, "codecs", ())
    is_indexed = _has_plain_index(codecs)

    async def search() -> str | None:
        for position, key in stored_chunks(array, start, stop):
            path = array.store_path / key
            if not await path.exists():
                return key
            if is_indexed and await _has_hole(array, path, position, start, stop):
                return key
        return None

    key = sync(search())
    if key is None and not is_indexed and any(map(_is_sharding, codecs)):
        return _first_filled(array, start, stop)
    return key


def _is_sharding(codec: Any) -> bool:
    return hasattr(codec, "index_codecs")


def _has_plain_index(codecs: Any) -> bool:
    """Tell whether a shard's index lies at one of its ends, and covers all that is in it."""
    if len(codecs) != 1 or not _is_sharding(codecs[0]):
        return False
    index = [codec.to_dict() for codec in codecs[0].index_codecs]
    return (
        [codec["name"] for codec in index] in (["bytes"], ["bytes", "crc32c"])
        and index[0].get("configuration", {}).get("endian") != "big"
        and not any(map(_is_sharding, codecs[0].codecs))
    )


def _first_filled(array: Any, start: int, stop: int) -> str | None:
    """Read the rows with two fill values, which gives different results just where one is used.

    This finds a hole behind any codecs: in shards that are compressed, transposed or nested.
    """
    dtype, readings = array.dtype, []
    is_text = dtype.kind in "OT"
    for fill in (b"0", b"1") if dtype.kind == "O" else np.arange(2).astype(dtype):
        twin = zarr.AsyncArray(replace(array.metadata, fill_value=fill), array.store_path)
        values = np.ascontiguousarray(zarr.Array(twin)[start:stop])[..., None]
        # As bytes, NaN equals itself.
        readings.append(values if is_text else values.view(np.uint8))
    differs = readings[0] != readings[1]
    if not differs.any():
        return None
    row, *others = np.unravel_index(differs.argmax(), differs.shape)[:-1]
    places = zip((start + row, *others), array.shards or array.chunks, strict=True)
    return str(array.metadata.encode_chunk_key(tuple(int(i) // step for i, step in places)))


async def _has_hole(array: Any, path: Any, shard: tuple[int, ...], start: int, stop: int) -> bool:
    """Look in a shard's index, which gives an offset and a length for each inner chunk."""
    codec = array.metadata.codecs[0]
    grid = [outer // inner for outer, inner in zip(array.shards, array.chunks, strict=True)]
    entries = 2 * math.prod(grid)
    size = 8 * entries + 4 * (len(codec.index_codecs) - 1)
    at_end = getattr(codec.index_location, "value", codec.index_location) == "end"
    request = SuffixByteRequest(size) if at_end else RangeByteRequest(0, size)
    raw = await path.get(default_buffer_prototype(), byte_range=request)
    if raw is None or len(raw) < size:
        return True
    index = np.frombuffer(raw.to_bytes(), "<u8", entries).reshape(*grid, 2)
    lows, highs = (start, *[0] * len(grid)), (stop, *array.shape[1:])
    needed = tuple(
        slice(max(0, low // inner - place * count), -(-high // inner) - place * count)
        for low, high, inner, place, count in zip(
            lows, highs, array.chunks, shard, grid, strict=False
        )
    )
    if (index[needed] == _ABSENT).any():
        return True
    # An index at the start survives when the shard is cut off, and Zarr fills in what is gone.
    return not at_end and int(index[needed].sum(-1).max()) > await path.store.getsize(path.path)
