"""Segments as a store's objects, and back. The keys and the order of arrays here are the layout.

An object is its length unpacked, in 8 bytes, and then one Zstandard frame. That holds a line of
JSON, with the type and shape of each array, and then the arrays with their bytes shuffled.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore.design.labels import Label, levels_of
from streamcore.design.rows import Rows
from streamcore.linalg.moments import Moments
from streamcore.linalg.rows import Floats
from streamcore.one_read.splitting import Drawn
from streamcore.one_read.tally import Tally
from streamcore.sources.values import Coded, Values
from streamcore.store.format.objects import encode_json
from streamcore.tracking.metric import Metric
from streamcore.tracking.segments import Band, Expansion, Ring, Segment

#: Stores some bytes, and returns their name.
Put = Callable[[bytes], str]
#: Returns the bytes of a name.
Get = Callable[[str], bytes]

# A ring of up to so many numbers is stored in its segment's own object.
_INLINE_CELLS = 4_000


def pack(head: Any, arrays: Sequence[np.ndarray]) -> bytes:
    """Compress plain values and arrays. Like bytes of all numbers go together, as in Blosc."""
    arrays = [np.ascontiguousarray(one, one.dtype.newbyteorder("<")) for one in arrays]
    line = encode_json([head, [[one.dtype.str, one.shape] for one in arrays]]) + b"\n"
    planes = (
        one.reshape(-1).view(np.uint8).reshape(-1, one.itemsize).T.tobytes() for one in arrays
    )
    data = b"".join([line, *planes])
    return len(data).to_bytes(8, "little") + bytes(pa.Codec("zstd", 3).compress(data, asbytes=True))


def unpack(packed: bytes) -> tuple[Any, Iterator[np.ndarray]]:
    """Reverse `pack`."""
    size = int.from_bytes(packed[:8], "little")
    data = pa.Codec("zstd").decompress(memoryview(packed)[8:], size, asbytes=True)
    start, arrays = data.index(b"\n") + 1, []
    head, layouts = json.loads(data[:start])
    for kind, shape in layouts:
        array = np.empty(shape, np.dtype(kind))
        planes = np.frombuffer(data, np.uint8, array.nbytes, start).reshape(array.itemsize, -1)
        own = array.reshape(-1).view(np.uint8).reshape(-1, array.itemsize)
        for byte, plane in enumerate(planes):
            own[:, byte] = plane
        arrays.append(array)
        start += array.nbytes
    return head, iter(arrays)


def pack_values(values: Values, head: Any, arrays: Sequence[np.ndarray]) -> bytes:
    """Compress some rows, column by column, before further plain values and arrays."""
    levels = {name: list(text.levels) for name, text in values.texts.items()}
    own = [values.numbers.T, *(text.codes for text in values.texts.values())]
    return pack([list(values.names), levels, head], [*own, *arrays])


def unpack_values(packed: bytes) -> tuple[Values, Any, Iterator[np.ndarray]]:
    """Reverse `pack_values`."""
    (names, levels, head), arrays = unpack(packed)
    numbers = np.ascontiguousarray(next(arrays).T)
    texts = {name: Coded(own, next(arrays)) for name, own in levels.items()}
    return Values(names, numbers, texts), head, arrays


def put_segment(segment: Segment, put: Put) -> str:
    """Store a segment that holds no rows whole, and return the name of its own object."""
    metric, arrays, bands = segment.metric, _moment_arrays(segment), []
    for band in segment.bands:
        arrays += [band.centre, band.radii, band.shares, band.beyond]
        bands.append(places := list[Any]())
        for ring in (*band.rings, band.sample):
            own = _row_arrays(ring.load(), metric)
            is_inline = sum(array.size for array in own) <= _INLINE_CELLS
            arrays += own * is_inline
            places.append([ring.count, None if is_inline else put(pack(None, own))])
    for one in segment.expansions:
        arrays += [one.centre, one.sums, one.hessian]
    head = {
        "count": segment.tally.count,
        "labels": segment.tally.labels,
        "targets": metric.targets,
        "squares": bool(segment.squares),
        "bands": bands,
        "expansions": [one.excess for one in segment.expansions],
    }
    return put(pack(head, arrays))


def get_segment(name: str, get: Get) -> Segment:
    """Reverse `put_segment`. Long rings are read only when they are loaded."""
    head, arrays = unpack(get(name))
    labels = tuple(Label(*label) for label in head["labels"])
    metric = Metric(Tally(head["count"], labels, _moments(arrays)), head["targets"])
    squares, bands = _moments(arrays) if head["squares"] else None, []
    for places in head["bands"]:
        centre, radii, shares, beyond = (next(arrays) for _ in range(4))
        *rings, sample = [
            Ring(count, partial(_get_rows, get, own, labels))
            if own
            else Ring.of(_rows(arrays, labels))
            for count, own in places
        ]
        bands.append(Band(centre, radii, shares, beyond, rings, sample))
    expansions = [
        Expansion(next(arrays), next(arrays), next(arrays), x) for x in head["expansions"]
    ]
    return Segment(metric, squares, None, bands, expansions)


def moments_bytes(segment: Segment) -> int:
    """Estimate the bytes of a segment without its rows, and of its lines in the sidecar."""
    width = len(segment.tally.labels)
    return 4 * width**2 * (1 + bool(segment.squares)) + 60 * width + 1_200


def band_bytes(band: Band, metric: Metric) -> int:
    """Measure the bytes of a band, with those of its objects' names."""
    rings = (_row_arrays(ring.load(), metric) for ring in (*band.rings, band.sample))
    return band.beyond.nbytes + sum(len(pack(None, arrays)) + 150 for arrays in rings)


def _moment_arrays(segment: Segment) -> list[Floats]:
    each = filter(None, (segment.tally.moments, segment.squares))
    return [array for one in each for array in (np.append(one.weight, one.mean), one.factor)]


def _moments(arrays: Iterator[np.ndarray]) -> Moments:
    first = next(arrays)
    return Moments(float(first[0]), first[1:], next(arrays))


def _row_arrays(drawn: Drawn, metric: Metric) -> list[np.ndarray]:
    """Return the numbers column by column, and text as codes for the levels of the segment."""
    values, levels = drawn.rows.values, levels_of(metric.tally.labels)
    codes = np.empty((len(levels), len(values)), np.int32)
    for line, (name, own) in zip(codes, levels.items(), strict=True):
        place, text = {level: code for code, level in enumerate(own)}, values.texts[name]
        line[:] = np.array([place.get(level, -1) for level in text.levels], np.int32)[text.codes]
    return [np.vstack([values.numbers.T, drawn.rows.weights, drawn.probability]), codes]


def _rows(arrays: Iterator[np.ndarray], labels: Sequence[Label]) -> Drawn:
    numbers, codes = next(arrays), next(arrays)
    each = zip(levels_of(labels).items(), codes, strict=True)
    texts = {name: Coded(levels, line) for (name, levels), line in each}
    names = [label.column for label in labels if label.level is None]
    values = Values(names, np.ascontiguousarray(numbers[:-2].T), texts)
    return Drawn(Rows(values, numbers[-2].copy()), numbers[-1].copy())


def _get_rows(get: Get, name: str, labels: Sequence[Label]) -> Drawn:
    return _rows(unpack(get(name))[1], labels)
