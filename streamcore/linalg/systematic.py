"""Deterministic selection of rows in proportion to their importance."""

from functools import cache

import numpy as np

from streamcore.linalg.rows import Floats, Index

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_CACHED = 1 << 17


def inclusion_probabilities(importance: Floats, size: int) -> Floats:
    """Return (n,) probabilities ``min(1, c * importance)`` that add up to `size`, if they can."""
    if np.count_nonzero(importance) <= size:
        return (importance > 0).astype(float)
    probability = importance * (size / importance.sum())
    certain = 0
    while True:
        full = probability >= 1
        count = int(np.count_nonzero(full))
        if count == certain:
            return probability
        certain = count
        probability = np.where(full, 0.0, importance)
        probability = probability / probability.sum() * max(size - certain, 0)
        probability[full] = 1


def stratified_draws(importance: Floats, count: int) -> Index:
    """Draw `count` rows in source order, with repeats: one from each stratum of equal importance.

    `importance` is (n,). Each stratum has its own pseudo-random offset, since a shared one would
    resonate with periodic data.
    """
    edges = np.cumsum(importance)
    points = (np.arange(count) + uniform_sequence(count)) * (edges[-1] / count)
    return np.searchsorted(edges, np.minimum(points, np.nextafter(edges[-1], 0)), side="right")


def subsample(importance: Floats, size: int) -> tuple[Index, Floats]:
    """Choose about `size` distinct rows by (n,) importance, without a seed.

    Return their positions, and the factors of their weights that make them stand for all rows.
    """
    distinct = importance if importance.strides[0] else importance[:1]
    if (count := len(importance)) > size and distinct.min() == distinct.max() > 0:
        points = (np.arange(size) + uniform_sequence(size)) * (count / size)
        drawn, times = np.unique(np.minimum(points.astype(np.intp), count - 1), return_counts=True)
        return drawn, np.multiply(times, count / size, dtype=np.float64)
    probability = inclusion_probabilities(importance, size)
    certain = np.flatnonzero(probability >= 1)
    probability[certain] = 0
    draws = size - len(certain)
    if draws <= 0 or not probability.any():
        return certain, np.ones(len(certain))
    drawn, times = np.unique(stratified_draws(probability, draws), return_counts=True)
    return np.concatenate([certain, drawn]), np.append(
        np.ones(len(certain)), times / probability[drawn]
    )


def interleaved_blocks(count: int, parts: int) -> list[Index]:
    """Deal `count` positions into equal parts, each of which covers the whole range evenly."""
    return np.array_split(golden_ratio_order(count), parts)


def golden_ratio_order(count: int) -> Index:
    """Return the golden-ratio permutation, in which every run covers the whole range evenly."""
    return np.argsort(np.arange(1, count + 1, dtype=np.uint64) * _GOLDEN)


def uniform_sequence(count: int) -> Floats:
    """Return the start of the SplitMix64 sequence, in [0, 1). No library can change it.

    The caller must not change it either.
    """
    return _first_of_sequence()[:count] if count <= _CACHED else _split_mix(count)


@cache
def _first_of_sequence() -> Floats:
    values = _split_mix(_CACHED)
    values.flags.writeable = False
    return values


def _split_mix(count: int) -> Floats:
    state = np.arange(1, count + 1, dtype=np.uint64) * _GOLDEN
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((state ^ (state >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
