"""Low rank plus sparse errors: probabilistic PCA of the cells that are neither missing nor flagged.

A step flags the cells of every row, as `cells` says, and is then one of EM: it regresses each
column's kept cells on the rows' t, whose covariances add to the normal equations. Without those,
a column's gaps would be free to take any values that help to fit the other columns.

The step needs only `column_sums`, which add up over rows, so a step on all rows is one pass. The
axes within the subspace and each column's noise always come from a sample.

The start is the SVD of the rows with far-out cells set to their medians and far rows drawn in.
The noise starts as each column's whole spread, and falls as the fit improves. No step uses the size
of a flagged cell. The problem is not convex, so the result is a local minimum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from streamcore.linalg.points import principal_axes, row_squares
from streamcore.linalg.rows import Floats
from streamcore.linalg.spread import MAD_TO_DEVIATION, medians
from streamcore.linalg.threads import ordered_map
from streamcore.unsupervised.cells import CellModel, Regressions
from streamcore.unsupervised.subspace import fix_signs
from streamcore.unsupervised.usual_values import UsualValues

#: Adds up a function of (n, d) rows and their (n,) weights over all rows.
Total = Callable[[Callable[[Floats, Floats], Floats]], Floats]

_STEPS, _PASSES = 100, 4
# The share of the loss that a step must gain for another to follow, on the sample and on all rows.
_TOLERANCE, _PASS_TOLERANCE = 1e-5, 1e-2
# For rows that are exactly of rank k, as a share of a column's spread. It must be well above the
# square root of the least ridge, which is what the prior leaves of a residual.
_LEAST_NOISE = 1e-4
# With fewer distinct rows than this, a column's own residuals say too little of its noise.
_SHORT = 100


def column_sums(model: CellModel, rows: Floats, weights: Floats) -> Floats:
    """Return each column's normal equations, as (d, k + 1, k + 2) with the right side last."""

    def of_strip(strip: slice) -> Floats:
        return _sums(model, model.split(rows[strip]), weights[strip])

    return sum(ordered_map(of_strip, model.strips(len(rows))), np.zeros(1))


@dataclass(frozen=True, eq=False)
class SparseProblem:
    """A sample of (n, d) rows with gaps, and what is usual in each of its columns."""

    rows: Floats
    weights: Floats
    usual: UsualValues
    centred: bool

    def fit(self, k: int, total: Total | None = None) -> CellModel:
        """Fit the sample and then, given a way to go over them, all rows."""
        model = self._start(k)
        for _ in range(_STEPS):
            found, before = self._split(model), model
            model, gain = self._step(model, found, _sums(model, found, self.weights))
            if gain <= _TOLERANCE and np.allclose(model.noise, before.noise, 0.05, 0):
                break
        for _ in range(_PASSES if total else 0):
            assert total
            model, gain = self._step(model, self._split(model), total(partial(column_sums, model)))
            if gain <= _PASS_TOLERANCE:
                break
        if (count := self._distinct_rows) < _SHORT:
            # A column's parameters and its median have taken up much of its residuals. Wider
            # cutoffs in the steps would let a spike hold its component.
            return replace(model, noise=model.noise * count / max(count - k - 2, 1))
        return model

    @cached_property
    def _least_noise(self) -> Floats:
        """A tied column has small residuals at its usual value, which say nothing of the rest."""
        center, spreads = self.usual.medians, self.usual.spreads
        smallest = spreads[spreads > 0].min() if spreads.any() else np.abs(center).max() or 1.0
        least = np.where(spreads > 0, spreads, smallest) * _LEAST_NOISE
        return np.maximum(least, spreads * self.usual.is_tied) * ~self.usual.is_trusted

    @cached_property
    def _distinct_rows(self) -> int:
        """Weights count as repeats, and neither makes a table longer."""
        return len({row.tobytes() for row in self.rows[self.weights > 0]})

    def _noise(self, studentised: Floats) -> Floats:
        """Return each column's noise, from (n, d) residuals with gaps.

        In a short table a column's median residual is often far too small by chance. So it is
        raised to that of the median column.
        """
        noise = MAD_TO_DEVIATION * medians(studentised, self.weights)
        if (count := self._distinct_rows) < _SHORT:
            pooled = np.median(noise) * min(1, _SHORT / count - 1)
            noise = np.maximum(noise, np.minimum(pooled, self.usual.spreads))
        return np.maximum(noise, self._least_noise) * ~self.usual.is_trusted

    def _start(self, k: int) -> CellModel:
        middle, spreads = self.usual.medians, self.usual.spreads
        usual = self.usual.without_far_cells(self.rows)
        center = middle * self.centred
        filled = np.where(usual == usual, usual, middle) - center
        squares = row_squares(filled)
        typical = medians(np.where(squares > 0, squares, np.nan)[:, None], self.weights)[0]
        weights = self.weights / np.fmax(squares / typical, 1)
        axes = principal_axes(filled, weights)[:k]
        shares, scores = weights / weights.sum(), filled @ axes.T
        sizes = np.sqrt(shares @ scores**2)
        live = sizes > 1e-9 * sizes[0]
        return CellModel(
            components=axes[live],
            center=center,
            score_spreads=sizes[live],
            deviation=float(np.sqrt(np.mean(shares @ (filled - scores @ axes) ** 2))),
            medians=middle,
            spreads=spreads,
            noise=np.maximum(spreads, self._least_noise) * ~self.usual.is_trusted,
            is_positive=np.count_nonzero(usual < 0, axis=0) == 0,
            is_tied=self.usual.is_tied,
        )

    def _split(self, model: CellModel) -> Regressions:
        parts = [vars(model.split(self.rows[s])).values() for s in model.strips(len(self.rows))]
        return Regressions(*map(np.concatenate, zip(*parts, strict=True)))

    def _step(self, model: CellModel, found: Regressions, sums: Floats) -> tuple[CellModel, float]:
        """Solve the normal equations. Return the next model, and the share of the loss gained."""
        first, weights = int(not self.centred), _row_weights(model, found, self.weights)
        shares, normal = weights / weights.sum(), sums[:, first:, first:-1]
        ridge = 1e-12 * np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-300
        change = np.zeros(sums.shape[1::-1])
        change[first:] = np.linalg.solve(
            normal + ridge * np.eye(normal.shape[1]), sums[:, first:, -1:]
        )[..., 0].T
        loadings = model.components * model.score_spreads[:, None] + change[1:]

        # The t are given a mean of 0 and principal axes again, which also speeds EM up.
        means = found.means / model.score_spreads
        mean = shares @ means * self.centred
        scatter = (means - mean).T * shares @ (means - mean)
        values, vectors = np.linalg.eigh(scatter + _covariances(model, shares @ found.inverses))
        root = (vectors * np.sqrt(np.maximum(values, 0))).T
        _, sizes, axes = np.linalg.svd(root @ loadings, full_matrices=False)
        live = sizes > 1e-9 * sizes.max(initial=0)

        studentised, leverages = model.studentise(found)
        noise = self._noise(np.where(found.is_known, studentised, np.nan))
        squares = shares @ row_squares(found.residuals * found.is_kept)
        freedom = shares @ ((1 - leverages) * found.is_kept).sum(axis=1)
        following = replace(
            model,
            components=fix_signs(axes[live]),
            center=model.center + change[0] + mean @ loadings,
            score_spreads=sizes[live],
            deviation=float(np.sqrt(squares / freedom)) if freedom > 0 else model.deviation,
            noise=noise,
        )
        turn = change - change @ model.components.T @ model.components
        least = self._least_noise[~self.usual.is_trusted].min(
            initial=_LEAST_NOISE * sizes.max(initial=0)
        )
        return following, float(np.sum(turn**2) / (squares + len(noise) * least**2 or 1.0))


def _row_weights(model: CellModel, found: Regressions, weights: Floats) -> Floats:
    """Bound the leverage of rows far along the subspace, and all but ignore those mostly bad."""
    k = len(model.components)
    squares = row_squares(found.means / model.score_spreads) / (k + 3 * np.sqrt(2 * k) or 1)
    is_sound = 2 * found.is_kept.sum(axis=1) >= found.is_known.sum(axis=1)
    return weights * np.where(is_sound, 1, 1e-9) / np.maximum(squares, 1)


def _covariances(model: CellModel, inverses: Floats) -> Floats:
    """Turn (..., k k) inverses of G into (..., k, k) covariances of t over its spreads."""
    k, ratios = len(model.components), model.deviation / model.score_spreads
    return inverses.reshape(*inverses.shape[:-1], k, k) * np.outer(ratios, ratios)


def _sums(model: CellModel, found: Regressions, weights: Floats) -> Floats:
    """The unknowns are the changes of a column's centre, and of its loadings times the spreads."""
    design = np.column_stack([np.ones(len(weights)), found.means / model.score_spreads])
    mask, size = found.is_kept * _row_weights(model, found, weights)[:, None], design.shape[1]
    products = (design[:, :, None] * design[:, None]).reshape(-1, size * size)
    normal = (mask.T @ products).reshape(-1, size, size)
    right, covariances = (
        (mask * found.residuals).T @ design,
        _covariances(model, mask.T @ found.inverses),
    )
    normal[:, 1:, 1:] += covariances
    right[:, 1:] -= np.einsum(
        "jab,bj->ja", covariances, model.components * model.score_spreads[:, None]
    )
    return np.concatenate([normal, right[..., None]], axis=2)
