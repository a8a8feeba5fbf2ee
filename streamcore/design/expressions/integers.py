"""Exact arithmetic on integers that are too long for a float. `columns` says how they are held."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from streamcore.design.expressions.columns import Column, rest_of
from streamcore.linalg.rows import Floats
from streamcore.sources import arrow
from streamcore.sources.levels import LARGEST_EXACT

# Integers below this fit in 64 bits, however their floats were rounded.
_LARGEST_NATIVE = 2.0**63 - 2**12
# A float and its rest hold every integer below this.
_LARGEST_PAIR = 2.0**106


def rests_of(original: pa.Array, values: Floats) -> Floats:
    """Return what the floats of a column of integers or decimals lack."""
    is_long = np.abs(values) >= LARGEST_EXACT
    if pa.types.is_integer(original.type):
        # The last bits of an integer and of its float show their difference.
        nearest = np.fmod(np.where(is_long, values, 0), 2.0**32).astype(np.int64)
        difference = (arrow.to_numpy(original, np.int64) - nearest).astype(np.int32)
        return np.where(is_long, difference, 0.0)
    rests, long = np.zeros(len(values)), original.filter(arrow.from_numpy(is_long)).to_pylist()
    rests[is_long] = [rest_of(int(x)) if x == int(x) else np.nan for x in long]
    return rests


def calculate(function: Callable[..., np.ndarray], left: Column, right: Column) -> Column:
    """Add, subtract, multiply or divide to a whole number. The result of integers is exact."""
    values = function(left.values, right.values)
    has_rest = left.rest is not None or right.rest is not None
    if left.is_legacy or right.is_legacy or not (has_rest or _has_long(values)):
        return Column("number", values)
    first, second = (_broadcast(one, len(values)) for one in (left, right))
    size = np.maximum(np.abs(values), np.maximum(np.abs(first[0]), np.abs(second[0])))
    is_long = (size >= LARGEST_EXACT) & np.isfinite(size) & _is_whole(left) & _is_whole(right)
    is_lost = is_long & (np.isnan(first[1] + second[1]) | (size >= _LARGEST_PAIR))
    if function in (np.mod, np.floor_divide):
        is_long &= second[0] != 0
        if is_lost.any():
            raise (right if np.isnan(second[1][is_lost]).any() else left).too_long()
    elif not has_rest:
        # Only Python's own integers could hold these, and products of amounts need no such care.
        is_lost |= is_long & (size >= 2.0**65)
    rests, is_native = np.where(is_lost, np.nan, 0.0), size < _LARGEST_NATIVE
    for rows, exact in ((is_native, _as_int64), (~is_native, _as_objects)):
        if (rows := rows & is_long & ~is_lost).any():
            found = function(*(exact(own[rows], rest[rows]) for own, rest in (first, second)))
            values[rows] = nearest = found.astype(float)
            rests[rows] = found - exact(nearest, np.zeros(len(nearest)))
    return Column("number", values, rests)


def _has_long(values: Floats) -> bool:
    ends = np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0)
    return bool(max(-ends[0], ends[1]) >= LARGEST_EXACT)


def _is_whole(column: Column) -> np.ndarray:
    """A long float that never was an integer stays a float."""
    values = column.values
    is_whole = np.floor(values) == values
    return is_whole & (np.abs(values) < LARGEST_EXACT) if column.rest is None else is_whole


def _broadcast(column: Column, count: int) -> tuple[Floats, Floats]:
    return np.broadcast_to(column.values, count), np.broadcast_to(column.rests, count)


def _as_int64(values: Floats, rests: Floats) -> np.ndarray:
    return values.astype(np.int64) + rests.astype(np.int64)


def _as_objects(values: Floats, rests: Floats) -> np.ndarray:
    pairs = zip(values.tolist(), rests.tolist(), strict=True)
    return np.array([int(value) + int(rest) for value, rest in pairs], object)
