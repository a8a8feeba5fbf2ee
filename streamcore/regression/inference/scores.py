"""The middle of a sandwich covariance: the scatter of the scores ``w psi a``.

Under frequency weights a row stands for w observations of weight 1. Otherwise it is one, of
weight w. Either way the square of its score counts ``w u psi^2``, for u the weight of one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamcore.errors import InputError
from streamcore.linalg.aggregation import Aggregation
from streamcore.linalg.rows import Floats, strips
from streamcore.regression.coordinates import Coordinates
from streamcore.regression.inference.clusters import (
    Clusters,
    cluster_sums,
    membership,
    sums_width,
    unit_rows,
)
from streamcore.regression.inference.strips import FitPoint, Strip

LAST_GROUP = 2**64 - 1
_CLUSTER_CELLS = 4_000_000


def unit_weights(weights: Floats, are_frequencies: bool) -> Floats:
    """Return the weight of one observation of each row."""
    if not are_frequencies:
        return weights
    if (odd := np.flatnonzero(np.abs(weights - np.rint(weights)) > 1e-9 * weights)).size:
        raise InputError(
            f"Frequency weights count rows, so they must be whole numbers, not "
            f"{weights[odd[0]]:g}. "
            "For any others, give --weights-kind sampling."
        )
    return np.ones(len(weights))


@dataclass(frozen=True, eq=False)
class Scatter(Aggregation[Strip, Floats, Floats]):
    """Three (r, r) sums of ``a a'``: by squared score, by squared weight, and by curvature.

    The last is zero for p under 2, where the curvature must be smoothed.
    """

    fit: FitPoint
    are_frequencies: bool

    def chunk(self, strip: Strip) -> Floats:
        """Add up some rows."""
        loss, matrix, weights = self.fit.loss, strip.matrix, strip.weights
        units = unit_weights(weights, self.are_frequencies)
        spread = matrix.gram(weights * units)
        if loss.is_piecewise_linear:
            return np.array([loss.above * loss.below * spread, spread, 0 * spread])
        residuals = self.fit.residuals(strip)
        # A fit leans towards its own rows. Dividing by one minus the leverage undoes that (HC2).
        shrinkage = np.maximum(1 - units * matrix.quadratic_forms(), 1e-3)
        scores = matrix.gram(weights * units * loss.derivative(residuals) ** 2 / shrinkage)
        curvature = matrix.gram(weights * loss.curvature(residuals)) if loss.p >= 2 else 0 * spread
        return np.array([scores, spread, curvature])

    def combine(self, first: Floats, second: Floats) -> Floats:
        """Add two sums."""
        return first + second


@dataclass(frozen=True, eq=False)
class RowScatter(Aggregation[Strip, Floats, Floats]):
    """The (F r, F r) scatter of the rows' scores in F quantile fits, end to end."""

    fits: Sequence[FitPoint]
    are_frequencies: bool

    def chunk(self, strip: Strip) -> Floats:
        """Rows on the same sides of all fits share one Gram matrix. Rare ones are written out."""
        psi, matrix = np.array([fit.psi(strip) for fit in self.fits]), strip.matrix
        weights = strip.weights * unit_weights(strip.weights, self.are_frequencies)
        keys = np.random.default_rng(0).integers(1 << 40, size=len(psi)) @ np.sign(psi).astype(int)
        order = np.argsort(keys)
        starts = np.flatnonzero(np.append(True, np.diff(keys[order])))
        counts, size = np.diff(starts, append=len(keys)), len(psi) * matrix.shape[1]
        is_common, total = counts > max(len(keys) // 200, matrix.shape[1]), np.zeros((size, size))
        if is_common.any():
            each = zip(starts[is_common], counts[is_common], strict=True)
            sides = [order[start : start + count] for start, count in each]
            own, grams = (
                psi[:, order[starts[is_common]]],
                [matrix.take(s).gram(weights[s]) for s in sides],
            )
            total += (
                np.tensordot(own[:, None] * own, grams, 1).transpose(0, 2, 1, 3).reshape(size, size)
            )
        rare = order[np.repeat(~is_common, counts)]
        for some in (rare[run] for run in strips(len(rare), size, 2_000_000)):
            rows = matrix.take(some).toarray().T * np.sqrt(weights[some])
            scores = (psi[:, None, some] * rows).reshape(size, -1)
            total += scores @ scores.T
        return total

    def combine(self, first: Floats, second: Floats) -> Floats:
        """Add two sums."""
        return first + second


@dataclass(frozen=True, eq=False)
class GroupSums:
    """The scores of some clusters, not yet added up by cluster, and the highest that is wanted."""

    groups: list[np.ndarray]
    sums: list[Floats]
    last: int

    def by_group(self) -> tuple[np.ndarray, Floats]:
        """Return the wanted clusters in order, and the sum of each."""
        groups, sums = _by_group(np.concatenate(self.groups), np.concatenate(self.sums))
        wanted = groups <= np.uint64(self.last)
        return groups[wanted], sums[wanted]


@dataclass(frozen=True, eq=False)
class ClusterScores(Aggregation[Strip, GroupSums, GroupSums]):
    """The (F r,) scores in F fits of each cluster, for clusters whose hash is `first` or more.

    After them come its `cluster_sums`. The (d, r) `directions` lead to the coefficients.
    If there are more than `most`, it keeps those of lowest hash, and leaves the rest for
    another pass.
    """

    fits: Sequence[FitPoint]
    directions: Floats
    are_frequencies: bool
    first: int
    most: int

    def chunk(self, strip: Strip) -> GroupSums:
        """Add up some rows."""
        assert strip.groups is not None
        wanted = np.flatnonzero(strip.groups >= np.uint64(self.first))
        groups, position = np.unique(strip.groups[wanted], return_inverse=True)
        last = LAST_GROUP
        if len(groups) > self.most:
            wanted, position = wanted[position < self.most], position[position < self.most]
            groups, last = groups[: self.most], int(groups[self.most - 1])
        rows, weights = strip.matrix.take(wanted), strip.weights[wanted]
        members = partial(membership, position, len(groups))
        psi = [fit.psi(strip)[wanted] for fit in self.fits]
        sums = [rows.combine_rows(members(weights * own)) for own in psi]
        counts = weights / unit_weights(weights, self.are_frequencies)
        shares = weights / strip.total_weight
        sums.append(cluster_sums(rows, self.directions, members, shares, counts, psi[0]))
        return GroupSums([groups], [np.hstack(sums)], last)

    def combine(self, first: GroupSums, second: GroupSums) -> GroupSums:
        """Join two sets of sums."""
        last = min(first.last, second.last)
        merged = GroupSums(first.groups + second.groups, first.sums + second.sums, last)
        if sum(map(len, merged.groups)) <= 2 * self.most:
            return merged
        groups, sums = merged.by_group()
        if len(groups) > self.most:
            last = int(groups[self.most - 1])
        return GroupSums([groups[: self.most]], [sums[: self.most]], last)


class JointScatter:
    """The scatter of some fits' scores, by row or else by cluster.

    It takes one pass, or more for very many clusters. So many fits are `sharing` the memory.
    Clusters need the `coordinates` of the rows.
    """

    def __init__(
        self,
        fits: Sequence[FitPoint],
        coordinates: Coordinates | None,
        are_frequencies: bool,
        sharing: int,
    ) -> None:
        self._next: ClusterScores | RowScatter | None = RowScatter(fits, are_frequencies)
        self._width = len(fits) * len(fits[0].point)
        if coordinates is not None:
            directions = unit_rows(coordinates.uncentre(coordinates.directions))
            self._whitening = np.sqrt(coordinates.weight) * np.linalg.pinv(directions).T
            cells = self._width + sums_width(len(directions))
            most = max(2, _CLUSTER_CELLS * len(fits) // sharing // cells)
            self._next = ClusterScores(fits, directions, are_frequencies, 0, most)
        self._scatter, self._clusters = np.zeros(()), Clusters()

    def request(self) -> Aggregation[Strip, Any, Any] | None:
        """Ask a pass for the sums, and a later one for any clusters that did not fit."""
        return self._next

    def update(self, found: Any) -> None:
        """Keep what a pass gave."""
        asked, self._next = self._next, None
        if not isinstance(asked, ClusterScores):
            self._scatter = found
            return
        scores, others = np.hsplit(found.by_group()[1], [self._width])
        self._scatter = self._scatter + scores.T @ scores
        self._clusters = self._clusters.adding(others, self._whitening)
        if (last := found.last) != LAST_GROUP:
            self._next = replace(asked, first=last + 1)

    def result(self) -> tuple[Floats, Clusters | None]:
        """Return the scatter, and any clusters."""
        return self._scatter, self._clusters.checked() if self._clusters.count else None


def _by_group(groups: np.ndarray, scores: Floats) -> tuple[np.ndarray, Floats]:
    distinct, position = np.unique(groups, return_inverse=True)
    return distinct, membership(position, len(distinct), np.ones(len(groups))) @ scores
