"""Conjugate gradients for a second factor that is too large for a dense Cholesky factor.

Once the first factor is eliminated, the second's equations are those of a graph's Laplacian: two
levels are joined if a level of the first factor has rows in both. In an interior point method the
edges' weights come to span twenty orders, and the heavy ones to form a spanning forest. So the
preconditioner solves on the heaviest spanning forest exactly, and keeps only the diagonal of the
other edges, as in the network flow codes of Resende and Veiga (1993).
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from streamcore.linalg.rows import Floats

Operator = Callable[[Floats], Floats]

_STEPS = 1_000
# The heaviest edges outside the forest are kept too. Each adds about two rows to a dense corner.
_EXTRA_EDGES = 300


def conjugate_gradients(
    times: Operator, precondition: Operator, sums: Floats, accuracy: float
) -> Floats:
    """Solve a definite system for (j, q) right-hand sides at once, to a relative accuracy."""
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
    return solution


class TreePreconditioner:
    """An approximate inverse of one factor's block of the Schur complement, plus a `ridge`."""

    def __init__(self, table: sparse.csr_array, ridge: Floats) -> None:
        """Take the (L, q) weights of each pair of a level of the first factor and one of this."""
        table.sum_duplicates()
        lengths, count = np.diff(table.indptr), table.shape[1]
        starts, lengths = table.indptr[:-1][lengths > 0], lengths[lengths > 0]
        weights, levels = table.data, table.indices
        # A level of the first factor joins all of its levels here. A star from the heaviest
        # stands in for that clique.
        largest = np.repeat(np.maximum.reduceat(weights, starts), lengths)
        places = np.where(weights == largest, np.arange(len(weights)), 0)
        hubs = np.repeat(np.maximum.reduceat(places, starts), lengths)
        totals = np.repeat(np.add.reduceat(weights, starts), lengths)
        spokes = np.flatnonzero(hubs != np.arange(len(weights)))
        edges = (weights * largest / totals)[spokes]
        ends = levels[spokes], levels[hubs[spokes]]
        graph = sparse.csr_array((edges, (np.minimum(*ends), np.maximum(*ends))), (count, count))
        forest = csgraph.minimum_spanning_tree(-graph)
        others = graph + forest
        if others.nnz > _EXTRA_EDGES:
            others.data[others.data <= np.partition(others.data, -_EXTRA_EDGES)[-_EXTRA_EDGES]] = 0
        kept = forest - others
        degrees = graph.sum(axis=0) + graph.sum(axis=1)
        matrix = kept + kept.T + sparse.diags_array(degrees * (1 + 1e-12) + ridge)
        self._factor = linalg.splu(
            sparse.csc_array(matrix),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def __call__(self, vectors: Floats) -> Floats:
        """Solve for (j, q) vectors."""
        return self._factor.solve(vectors.T).T
