"""Conjugate gradients for a second factor that is too large for a dense Cholesky factor.

The equations of two factors are those of a graph's Laplacian, whose nodes are their levels and
whose edges are the rows. In an interior point method the edges' weights come to span twenty orders,
and the heavy ones to form a spanning forest. So the preconditioner solves on the heaviest spanning
forest exactly, as in the network flow codes of Resende and Veiga (1993).
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from streamcore.linalg.rows import Floats

Operator = Callable[[Floats], Floats]

_STEPS = 500
# The heaviest edges outside the forest are kept too. Each adds about two rows to a dense corner.
_EXTRA = 1_000


def conjugate_gradients(
    times: Operator, precondition: Operator, sums: Floats, accuracy: float
) -> tuple[Floats, bool]:
    """Solve a definite system for (j, q) right-hand sides, and tell if to a relative accuracy."""
    solution, left = np.zeros(sums.shape), sums.copy()
    search = precondition(left)
    sizes = np.einsum("ij,ij->i", left, search)
    goals, live = accuracy**2 * sizes, np.arange(len(sums))
    for _ in range(_STEPS):
        going = sizes > goals[live]
        live, left, search, sizes = live[going], left[going], search[going], sizes[going]
        if not len(live):
            break
        image = times(search)
        curvatures = np.einsum("ij,ij->i", search, image)
        lengths = np.divide(sizes, curvatures, out=np.zeros(len(live)), where=curvatures > 0)
        solution[live] += lengths[:, None] * search
        left -= lengths[:, None] * image
        change = precondition(left)
        before, sizes = sizes, np.einsum("ij,ij->i", left, change) * (curvatures > 0)
        search = change + (sizes / before)[:, None] * search
    return solution, not len(live)


def _factor(matrix: sparse.csr_array, degrees: Floats) -> linalg.SuperLU:
    """Factor a Laplacian, with the least share of its degrees added that keeps it definite."""
    for share in 1e-14 * 100.0 ** np.arange(6):
        shifted = sparse.csc_array(matrix + sparse.diags_array(share * degrees))
        with suppress(RuntimeError):
            options = {"SymmetricMode": True}
            factor = linalg.splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
            if (factor.U.diagonal() > 0).all():
                return factor
    raise np.linalg.LinAlgError("The normal equations are not finite.")


class TreePreconditioner:
    """An approximate inverse of one factor's block of the Schur complement, plus a `ridge`."""

    def __init__(self, table: sparse.csr_array, ridge: Floats) -> None:
        """Take the (L, q) weights of each pair of a level of the first factor and one of this."""
        table.sum_duplicates()
        # A level of the first factor with a single entry joins nothing.
        table = table[np.diff(table.indptr) > 1]
        height, width = table.shape
        self._height = height
        ends = np.pad(table.indptr, (0, width), "edge")
        graph = sparse.csr_array((table.data, table.indices + height, ends), (height + width,) * 2)
        forest = -csgraph.minimum_spanning_tree(-graph)
        others = graph - forest
        least = np.partition(others.data, -_EXTRA)[-_EXTRA] if others.nnz > _EXTRA else 0.0
        kept = forest + others * (others > least)
        own, degrees = (edges.sum(axis=0) + edges.sum(axis=1) for edges in (kept, graph))
        # On the diagonal, the other edges serve while they weigh as much as the forest. Later they
        # would only pin down what the forest leaves free.
        share = np.clip((graph.sum() - kept.sum()) / (kept.sum() + 1e-300), 0, 1) ** 0.5
        rest = share * (degrees - own) + np.pad(ridge, (height, 0))
        self._factor = _factor(sparse.diags_array(own + rest) - kept - kept.T, own)

    def __call__(self, vectors: Floats) -> Floats:
        """Solve for (j, q) vectors."""
        return self._factor.solve(np.pad(vectors, ((0, 0), (self._height, 0))).T)[self._height :].T
