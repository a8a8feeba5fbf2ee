"""Segments as a store's objects, and back. The keys and the order of arrays here are the layout.

An object is its length unpacked, in 8 bytes, and then one Zstandard frame. That holds a line of
JSON, with the type and shape of each array, and then the arrays with their bytes shuffled.
"""

import json
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import accumulate, chain, islice, pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore.design.labels import Label
from streamcore.design.rows import Rows, join_rows
from streamcore.engine.metric import Metric
from streamcore.engine.question import Coding, Task
from streamcore.engine.summary import Kept, Rule, Summary, Tangents
from streamcore.engine.tally import Tally
from streamcore.linalg.moments import Moments
from streamcore.linalg.rows import Floats
from streamcore.sources import arrow
from streamcore.sources.columns import Columns
from streamcore.sources.values import Coded, Values
from streamcore.store.format.objects import encode_json
from streamcore.tracking.segments import Cohort, Ring, Segment

_OF_RULE = ("unit", "radius", "tie", "softening", "near_rate", "even_rate", "tie_rate")
_OF_TANGENTS = ("radius", "loss", "slack", "mass")
# A column is stored as places among its distinct values if at most this share of it are distinct.
# Its first rows are tried before that, and before it is stored as integers with a decimal point.
_DISTINCT, _TRIED = 0.6, 1_000
_POWERS = 10.0 ** np.arange(7)
# A probability keeps 5 bits, and is put in the middle of the range that has those.
_KEPT_BITS, _MIDDLE = np.uint64(2**64 - 2**47), np.uint64(2**46)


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


def pack_cohort(cohort: Cohort) -> bytes:
    """Return a cohort as an object."""
    metric, rules = cohort.metric, cohort.rules
    head = [metric.coding.labels, metric.coding.features, [[x.most, x.sample] for x in rules]]
    settings = np.array([[getattr(rule, name) for name in _OF_RULE] for rule in rules])
    points = np.array([[rule.centre, rule.tie_point] for rule in rules])
    return pack(head, [metric.origin, metric.root, settings, points])


def unpack_cohort(data: bytes, tasks: Sequence[Task]) -> Cohort:
    """Reverse `pack_cohort`."""
    (labels, features, limits), (origin, root, settings, points) = unpack(data)
    rules = [
        Rule(
            task=task,
            centre=centre,
            tie_point=tie_point,
            most=most,
            sample=sample,
            **dict(zip(_OF_RULE, own, strict=True)),
        )
        for task, (most, sample), own, (centre, tie_point) in zip(
            tasks, limits, settings.tolist(), points, strict=True
        )
    ]
    return Cohort(Metric(Coding(_labels(labels), _labels(features)), origin, root), rules)


def pack_ring(rows: Sequence[Rows]) -> bytes:
    """Return the rows of each task as one object."""
    head, arrays = _row_arrays(rows)
    return pack([head], arrays)


def unpack_ring(data: bytes, tasks: int) -> list[Rows]:
    """Reverse `pack_ring`, or take the inner ring from the object of a segment."""
    head, arrays = unpack(data)
    return _rows(head[0], arrays)[:tasks]


def pack_segment(segment: Segment) -> bytes:
    """Return a segment as an object, without its cohort and the rows of any outer ring."""
    tally, moments = segment.tally, segment.tally.moments
    summaries = [*segment.summaries, *(one for ring in segment.rings for one in ring.summaries)]
    kept = [segment.drawn] if segment.drawn else [Kept.join(one.kept) for one in summaries]
    inner = segment.rings[0].rows if segment.rings else ()
    of_rows, arrays = _row_arrays([*inner, *(one.rows for one in kept)])
    probability = np.concatenate([one.probability for one in kept])
    rounded = (probability.view(np.uint64) & _KEPT_BITS | _MIDDLE).view(float)
    sums = [
        np.append([getattr(one.tangents, name) for name in _OF_TANGENTS], one.tangents.score)
        for one in summaries
        if one.tangents
    ]
    arrays += [np.minimum(rounded, 1), np.concatenate([one.psi for one in kept]), np.array(sums)]
    arrays += [np.append(moments.weight, moments.mean), moments.factor]
    return pack([of_rows, tally.count, tally.labels, [x.counts for x in segment.rings]], arrays)


def unpack_segment(data: bytes, cohort: Cohort | None, names: Sequence[str]) -> Segment:
    """Reverse `pack_segment`, given the names of its own object and of any outer ring's."""
    (of_rows, count, labels, counts), arrays = unpack(data)
    rows, tasks = _rows(of_rows, arrays), len(cohort.rules) if cohort else 0
    inner, rows = rows[:tasks], rows[tasks:]
    probability, psi, sums, first, factor = arrays
    tally = Tally(count, _labels(labels), Moments(float(first[0]), first[1:], factor))
    zeros, ones = np.zeros(len(psi)), np.ones(len(psi))
    kept = [
        Kept(own, probability[run], psi[run], zeros[run], ones[run])
        for own, run in zip(rows, _runs(list(map(len, rows))), strict=True)
    ]
    if cohort is None:
        return Segment(tally, drawn=kept[0])
    summaries = []
    for place, (own, line) in enumerate(zip(kept, sums, strict=True)):
        rule, (radius, *totals) = cohort.rules[place % tasks], line[:4].tolist()
        tangents = Tangents(cohort.metric, rule.centre, rule.unit, radius, line[4:], *totals)
        summaries.append(Summary([own], tangents))
    rings = [Ring(counts[0], inner, names[0])]
    rings += [Ring(own, (), names[1], summaries[tasks:]) for own in counts[1:]]
    return Segment(tally, cohort=cohort, rings=rings, summaries=summaries[:tasks])


def _labels(pairs: Sequence[Sequence[Any]]) -> tuple[Label, ...]:
    return _same_labels(tuple(map(tuple, pairs)))


@lru_cache(64)
def _same_labels(pairs: tuple[tuple[Any, ...], ...]) -> tuple[Label, ...]:
    return tuple(Label(*pair) for pair in pairs)


def _runs(counts: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]


def _row_arrays(parts: Sequence[Rows]) -> tuple[Any, list[np.ndarray]]:
    """Return a head, and arrays: the numbers, the weights, and the codes of each text."""
    rows = join_rows(parts)
    values = rows.values
    forms, columns = zip(*map(_encoded, (*values.columns, rows.weights)), strict=True)
    levels = {name: list(text.levels) for name, text in values.texts.items()}
    codes = [_narrow(text.codes, len(text.levels)) for text in values.texts.values()]
    head = [list(map(len, parts)), list(values.names), levels, forms]
    return head, [*chain(*columns), *codes]


def _rows(head: Any, arrays: Iterator[np.ndarray]) -> list[Rows]:
    counts, names, levels, forms = head
    *columns, weights = (_decoded(form, arrays) for form in forms)
    each = zip(levels.items(), islice(arrays, len(levels)), strict=True)
    texts = {name: Coded(own, codes.astype(np.int32)) for (name, own), codes in each}
    rows = Rows(Values(names, Columns.of_vectors(columns, len(weights)), texts), weights)
    return [rows.take(run) for run in _runs(counts)]


def _encoded(column: Floats) -> tuple[float | str, list[np.ndarray]]:
    """Return a column's form and its arrays, from which the same numbers come back.

    The form is ``"plain"``, ``"dictionary"``, or the power of ten that some integers are over.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        first = column[:32, None]
        for power in _POWERS[(np.rint(first * _POWERS) / _POWERS == first).all(axis=0)][:2]:
            integers = np.rint(column * power).astype(np.int32)
            if np.array_equal(integers / power, column):
                is_short = np.array_equal(short := integers.astype(np.int16), integers)
                return float(power), [short if is_short else integers]
    if len(column) < 4 * _TRIED or len(np.unique(column[:_TRIED])) < 0.97 * _TRIED:
        coded = arrow.from_numpy(column).dictionary_encode()
        if (distinct := len(coded.dictionary)) < _DISTINCT * len(column):
            places = _narrow(arrow.to_numpy(coded.indices, np.int32), distinct)
            return "dictionary", [arrow.to_numpy(coded.dictionary, float), places]
    return "plain", [column]


def _decoded(form: float | str, arrays: Iterator[np.ndarray]) -> Floats:
    if form == "dictionary":
        return next(arrays).take(next(arrays))
    return next(arrays) if isinstance(form, str) else next(arrays) / form


def _narrow(codes: np.ndarray, count: int) -> np.ndarray:
    return codes.astype(np.min_scalar_type(count))
