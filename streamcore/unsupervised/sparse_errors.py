"""Low rank plus sparse errors: least squares on the cells that are neither missing nor flagged.

A step flags the cells of every row, as `cells` says, and regresses each column's kept cells on the
rows' scores. That needs only `column_sums`, which add up over rows, so a step on all rows is one
pass. The axes within the subspace and each column's noise always come from a sample.

The start is the SVD of the rows with far-out cells set to their medians and far rows drawn in.
The noise starts as each column's whole spread, and falls as the fit improves. No step uses the size
of a flagged cell. The problem is not convex, so the result is a local minimum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from streamcore.linalg.moments import qr_r
from streamcore.linalg.points import principal_axes, row_squares
from streamcore.linalg.rows import Floats
from streamcore.linalg.spread import MAD_TO_DEVIATION, median_deviations, medians
from streamcore.unsupervised.cells import CUTOFF, CellModel, Cells
from streamcore.unsupervised.subspace import fix_signs

#: Adds up a function of (n, d) rows and their (n,) weights over all rows.
Total = Callable[[Callable[[Floats, Floats], Floats]], Floats]

#: If fewer of a column's cells than this differ from its one usual value, all those are errors.
SPARSE_SHARE = 0.1
_STEPS, _PASSES = 100, 4
# The share of the loss that a step must gain for another to follow, on the sample and on all rows.
_TOLERANCE, _PASS_TOLERANCE = 1e-5, 1e-2
# The prior of a score has this many times its variance.
_PRIOR = 9.0
# For rows that are exactly of rank k. The noise is a share of a column's spread, and must be well
# above the square root of the ridge, which is what the prior leaves of a residual.
_LEAST_RIDGE, _LEAST_NOISE = 1e-10, 1e-4


def column_spreads(rows: Floats, weights: Floats) -> tuple[Floats, Floats, np.ndarray]:
    """Return the (d,) medians and spreads of rows with gaps, and mark those with a MAD of zero."""
    center, mads, scales = median_deviations(rows, weights)
    differ = weights @ (np.abs(rows - center) > 0) >= SPARSE_SHARE * (weights @ (rows == rows))
    return center, scales * differ, mads == 0


def without_far_cells(rows: Floats, weights: Floats, is_trusted: np.ndarray) -> Floats:
    """Return rows with NaN for each cell that is far out in its own column."""
    center, spreads, _ = column_spreads(rows, weights)
    return np.where((np.abs(rows - center) <= CUTOFF * spreads) | is_trusted, rows, np.nan)


def column_sums(model: CellModel, rows: Floats, weights: Floats) -> Floats:
    """Return each column's normal equations, as (d, k + 1, k + 2) with the right side last."""
    each = (_sums(model, model.split(rows[s]), weights[s]) for s in model.strips(len(rows)))
    return sum(each, np.zeros(1))


@dataclass(frozen=True, eq=False)
class SparseProblem:
    """A sample of (n, d) rows with gaps. No cell of a column that is trusted is flagged."""

    rows: Floats
    weights: Floats
    is_trusted: np.ndarray
    centred: bool

    def fit(self, k: int, total: Total | None = None) -> CellModel:
        """Fit the sample and then, given a way to go over them, all rows."""
        model = self._start(k)
        for _ in range(_STEPS):
            cells, before = self._split(model), model
            model, gain = self._step(model, cells, _sums(model, cells, self.weights))
            if gain <= _TOLERANCE and np.allclose(model.noise, before.noise, 0.05, 0):
                break
        for _ in range(_PASSES if total else 0):
            assert total
            model, gain = self._step(model, self._split(model), total(partial(column_sums, model)))
            if gain <= _PASS_TOLERANCE:
                break
        return model

    @cached_property
    def _columns(self) -> tuple[Floats, Floats, Floats]:
        """The medians, the spreads and the least noise.

        A column that is mostly one value has small residuals there, which say nothing of the rest.
        """
        center, spreads, is_tied = column_spreads(self.rows, self.weights)
        smallest = spreads[spreads > 0].min() if spreads.any() else np.abs(center).max() or 1.0
        least = np.where(spreads > 0, spreads, smallest) * _LEAST_NOISE
        return center, spreads, np.maximum(least, spreads * is_tied) * ~self.is_trusted

    def _start(self, k: int) -> CellModel:
        middle, spreads, least = self._columns
        usual = without_far_cells(self.rows, self.weights, self.is_trusted)
        center = middle * self.centred
        filled = np.where(usual == usual, usual, middle) - center
        squares = row_squares(filled)
        typical = medians(np.where(squares > 0, squares, np.nan)[:, None], self.weights)[0]
        weights = self.weights / np.fmax(squares / typical, 1)
        axes = principal_axes(filled, weights)[:k]
        sizes = np.sqrt(self.weights @ (filled @ axes.T) ** 2 / self.weights.sum())
        live, noise = sizes > 1e-9 * sizes[0], np.maximum(spreads, least) * ~self.is_trusted
        ridges = np.full(np.count_nonzero(live), 0.01)
        return CellModel(axes[live], center, sizes[live], ridges, middle, spreads, noise)

    def _split(self, model: CellModel) -> Cells:
        parts = [vars(model.split(self.rows[s])).values() for s in model.strips(len(self.rows))]
        return Cells(*map(np.concatenate, zip(*parts, strict=True)))

    def _step(self, model: CellModel, cells: Cells, sums: Floats) -> tuple[CellModel, float]:
        """Solve the normal equations. Return the next model, and the share of the loss gained."""
        first, weights = int(not self.centred), _row_weights(model, cells, self.weights)
        shares, normal = weights / weights.sum(), sums[:, first:, first:-1]
        ridge = 1e-12 * np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-300
        change = np.zeros(sums.shape[1::-1])
        change[first:] = np.linalg.solve(
            normal + ridge * np.eye(normal.shape[1]), sums[:, first:, -1:]
        )[..., 0].T
        loadings = model.components * model.score_spreads[:, None] + change[1:]
        scores = cells.scores / model.score_spreads
        mean = shares @ scores * self.centred
        factor = qr_r((scores - mean) * np.sqrt(shares)[:, None])
        _, sizes, axes = np.linalg.svd(factor @ loadings, full_matrices=False)
        live = sizes > 1e-9 * sizes.max(initial=0)

        studentised = np.where(cells.is_known, cells.studentised, np.nan)
        noise = MAD_TO_DEVIATION * medians(studentised, self.weights)
        squares = shares @ (cells.studentised * cells.is_kept) ** 2
        variance = squares.sum() / (shares @ cells.is_kept).sum()
        turn = change - change @ model.components.T @ model.components
        following = replace(
            model,
            components=fix_signs(axes[live]),
            center=model.center + change[0] + mean @ loadings,
            score_spreads=sizes[live],
            ridges=np.maximum(variance / (_PRIOR * sizes[live] ** 2), _LEAST_RIDGE),
            noise=np.maximum(noise, self._columns[2]) * ~self.is_trusted,
        )
        return following, float(np.sum(turn**2) / (squares.sum() + 1e-16 * sizes @ sizes or 1.0))


def _row_weights(model: CellModel, cells: Cells, weights: Floats) -> Floats:
    """Bound the leverage of rows far along the subspace, and all but ignore those mostly bad."""
    k = len(model.components)
    squares = row_squares(cells.scores / model.score_spreads) / (k + 3 * np.sqrt(2 * k) or 1)
    is_sound = 2 * cells.is_kept.sum(axis=1) >= cells.is_known.sum(axis=1)
    return weights * np.where(is_sound, 1, 1e-9) / np.maximum(squares, 1)


def _sums(model: CellModel, cells: Cells, weights: Floats) -> Floats:
    design = np.column_stack([np.ones(len(weights)), cells.scores / model.score_spreads])
    weighted, size = design * _row_weights(model, cells, weights)[:, None], design.shape[1]
    mask = cells.is_kept.astype(float)
    normal = mask.T @ (weighted[:, :, None] * design[:, None]).reshape(-1, size * size)
    right = (mask * cells.residuals).T @ weighted
    return np.concatenate([normal.reshape(-1, size, size), right[..., None]], axis=2)
