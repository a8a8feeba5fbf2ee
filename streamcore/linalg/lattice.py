"""A near point of a lattice, by the LLL reduction and Babai's nearest planes."""

import numpy as np

from streamcore.linalg.rows import Floats

# Reduction costs the cube of the vectors at each swap, so it is for a few.
_MOST_VECTORS, _MOST_SWAPS = 24, 2_000
_LOVASZ = 0.75


def nearest_point(basis: Floats, target: Floats, enough: float) -> Floats:
    """Return (k,) whole numbers c for which ``basis @ c`` is near a target, for an (r, k) basis.

    The basis is reduced only until none of its planes are further apart than `enough`.
    """
    orthonormal, triangle = np.linalg.qr(basis)
    count = basis.shape[1]
    triangle, change = np.column_stack([triangle, orthonormal.T @ target]), np.eye(count)
    for _ in range(_MOST_SWAPS if count <= _MOST_VECTORS else 0):
        if np.abs(triangle.diagonal()).max() <= enough or not _swap(triangle, change):
            break
    counts = np.zeros(count)
    for j in reversed(range(count)):
        if triangle[j, j]:
            counts[j] = np.round((triangle[j, -1] - triangle[j, :-1] @ counts) / triangle[j, j])
    return change @ counts


def _swap(triangle: Floats, change: Floats) -> bool:
    """Shorten the vectors, and swap the first pair that fails Lovasz's test, if there is one."""
    for k in range(1, len(change)):
        for j in reversed(range(k)):
            if triangle[j, j] and (times := np.round(triangle[j, k] / triangle[j, j])):
                triangle[:, k] -= times * triangle[:, j]
                change[:, k] -= times * change[:, j]
        pair = [k - 1, k]
        if (length := np.hypot(*triangle[pair, k])) ** 2 < _LOVASZ * triangle[k - 1, k - 1] ** 2:
            triangle[:, pair], change[:, pair] = triangle[:, pair[::-1]], change[:, pair[::-1]]
            if length:
                cosine, sine = triangle[pair, k - 1] / length
                triangle[pair] = np.array([[cosine, sine], [-sine, cosine]]) @ triangle[pair]
            return True
    return False
