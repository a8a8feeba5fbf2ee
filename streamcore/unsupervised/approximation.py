"""What a low-rank fit makes of rows, under any loss: scores, distances, and losses by rank."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamcore.linalg.blas import single_threaded
from streamcore.linalg.points import Points, row_squares, to_dense
from streamcore.linalg.rows import Floats
from streamcore.regression.optimize.batched_irls import column_costs
from streamcore.unsupervised.cells import CUTOFF, CellModel
from streamcore.unsupervised.entrywise import cell_scores
from streamcore.unsupervised.subspace import pad_components

SUBSPACE, ENTRYWISE, SPARSE = LOSSES = ("subspace", "entrywise", "sparse")


@dataclass(frozen=True, eq=False)
class Projection:
    """The (n, k) scores of some rows, and their (n,) distances from the fit.

    The other fields differ only for the sparse loss: the distances over the cells that are not
    flagged, the costs of those that are, and (n, d) marks on both kinds.
    """

    scores: Floats
    distances: Floats
    kept_distances: Floats
    penalties: Floats | float = 0.0
    is_kept: Any = True
    is_flagged: Any = None


@dataclass(frozen=True, eq=False)
class Approximation:
    """Orthonormal (k, d) components and a (d,) centre. The sparse loss has `cells` too."""

    components: Floats
    center: Floats
    loss: str
    p: float
    cells: CellModel | None = None

    def with_rank(self, k: int) -> "Approximation":
        """Add arbitrary components until there are k. Under the sparse loss they take no part."""
        return replace(self, components=pad_components(self.components, k))

    def project(self, rows: Any) -> Projection:
        """Fit (n, d) rows, dense or sparse. Only the sparse loss takes NaN, as a gap."""
        if self.loss == SUBSPACE:
            points = Points.of(rows, recentre=False)
            scores, distances = points.decompose(self.components, self.center)
            return Projection(scores, distances, distances)
        # The products are small and many, so on a busy machine threads would wait for each other.
        with single_threaded():
            if self.cells is None:
                scores, costs = cell_scores(to_dense(rows), self.components, self.center, self.p)
                return Projection(scores, *[costs ** (1 / self.p)] * 2)
            parts = [self._of_cells(self.cells, rows[s]) for s in self.cells.strips(len(rows))]
        return Projection(*map(np.concatenate, zip(*parts, strict=True)))

    def residuals(self, rows: Any, scores: Floats) -> Floats:
        """Return the (n, d) errors of the rows' approximations, with 0 for a gap."""
        residuals = to_dense(rows) - self.center - scores @ self.components
        return residuals if self.cells is None else np.where(np.isnan(residuals), 0, residuals)

    def costs_by_rank(self, rows: Any, found: Projection) -> Floats:
        """Return the (n, k + 1) costs of rows that keep only their first 0, 1, ... k scores."""
        scores, k = found.scores, len(self.components)
        if self.loss == SUBSPACE:
            squares = np.column_stack([scores**2, found.distances**2])
            return np.cumsum(squares[:, ::-1], axis=1)[:, ::-1] ** (self.p / 2)
        costs, residuals = np.empty((len(scores), k + 1)), self.residuals(rows, scores)
        for j in reversed(range(k + 1)):
            costs[:, j] = column_costs((residuals * found.is_kept).T, self.p) + found.penalties
            if j:
                residuals += np.outer(scores[:, j - 1], self.components[j - 1])
        return costs

    def totals(self, rows: Any) -> Floats:
        """Return each row's `costs_by_rank` and then, for the sparse loss, its flags."""
        found = self.project(rows)
        costs = self.costs_by_rank(rows, found)
        return costs if self.cells is None else np.hstack([costs, found.is_flagged])

    def without_errors(self, rows: Floats) -> Projection:
        """Project rows as they might be with no bad or missing cell. The loss must be sparse."""
        assert self.cells
        generator = np.random.default_rng(0)
        parts = [self.cells.impute(rows[s], generator) for s in self.cells.strips(len(rows))]
        return replace(self, loss=SUBSPACE, cells=None).project(np.concatenate(parts))

    def _of_cells(self, model: CellModel, rows: Floats) -> tuple[Any, ...]:
        found = model.split(rows)
        (scores, residuals), is_flagged = model.scores(found), found.is_flagged
        scores = np.pad(scores, ((0, 0), (0, len(self.components) - len(model.components))))
        kept, distances = (np.sqrt(row_squares(r)) for r in (residuals * found.is_kept, residuals))
        penalties = is_flagged @ (CUTOFF * model.noise) ** 2
        return scores, distances, kept, penalties, found.is_kept, is_flagged
