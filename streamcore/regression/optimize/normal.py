"""The weighted normal equations behind each Newton step."""

from collections.abc import Sequence

import numpy as np

from streamcore.linalg.moments import qr_r
from streamcore.linalg.rows import LONG_STRIP, STRIP, Floats, strips
from streamcore.regression.coordinates import nonzero_norms
from streamcore.regression.optimize.program import AffineRows

# Past this condition number a Gram matrix has too few digits left in its weakest direction.
_GRAM_CONDITION = 1e11
_HEAVY_PER_RANK = 4


def inverse_factor(weighted: Sequence[tuple[AffineRows, Floats]], size: int) -> Floats:
    """Return W, (size, rank), such that ``W W'`` inverts ``sum theta a a'`` over some blocks.

    Near an optimum that is not unique, theta spans more orders than a Gram matrix can hold.
    The rows themselves are then factored, which is slower and keeps twice the digits.
    """
    total = np.zeros((size, size))
    for block, theta in weighted:
        inner = np.zeros((block.matrix.shape[1],) * 2)
        for strip in block.matrix.strips(LONG_STRIP):
            inner += block.matrix.take(strip).gram(theta[strip])
        total += block.lift_gram(inner)
    if size == 0:
        return total
    if total.diagonal().min() > 0:
        scales = np.sqrt(total.diagonal())
        values, vectors = np.linalg.eigh(total / scales / scales[:, None])
        if values[0] * _GRAM_CONDITION > values[-1]:
            return vectors / np.sqrt(values) / scales[:, None]

    stack = np.vstack([weighted_root(block, theta) @ block.lift for block, theta in weighted])
    scales = nonzero_norms(stack)
    _, singular, right = np.linalg.svd(stack / scales, full_matrices=False)
    live = singular > 1e-15 * singular[0]
    return right[live].T / singular[live] / scales[:, None]


def weighted_root(block: AffineRows, theta: Floats) -> Floats:
    """Return an (r, r) factor of a block's matrix under (n,) weights, before its lift."""
    matrix, width = block.matrix, block.matrix.shape[1]
    factor = np.zeros((width, width))
    if matrix.is_coded:
        # Only the heaviest rows are written out. A Gram matrix has digits enough for the others.
        heavy = np.argsort(theta)[-_HEAVY_PER_RANK * width :]
        light = theta.copy()
        light[heavy] = 0
        values, vectors = np.linalg.eigh(matrix.gram(light))
        factor = (vectors * np.sqrt(np.maximum(values, 0))).T
        matrix, theta = matrix.take(heavy), theta[heavy]
    for strip in strips(len(theta), width, max(STRIP, 2 * width**2)):
        rows = matrix.toarray(strip) * np.sqrt(theta[strip])[:, None]
        factor = qr_r(np.vstack([factor, rows]))
    return factor
