"""The middle of a sandwich covariance: the scatter of the rows' scores ``w psi a``."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from streamcore.linalg.aggregation import Aggregation
from streamcore.linalg.rows import Floats
from streamcore.regression.exact.band import BandAggregation
from streamcore.regression.exact.strip import Strip

LAST_GROUP = 2**64 - 1


@dataclass(frozen=True, eq=False)
class Scatter(Aggregation[Strip, Floats, Floats]):
    """Three (r, r) sums of ``a a'``: by squared score, by squared weight, and by curvature.

    The last is zero for p under 2, where the curvature must be smoothed.
    """

    band: BandAggregation

    def chunk(self, strip: Strip) -> Floats:
        """Add up some rows."""
        loss, matrix, weights = self.band.subgradient.loss, strip.matrix, strip.weights
        spread = matrix.gram(weights**2)
        if loss.p == 1:
            return np.array([loss.above * loss.below * spread, spread, 0 * spread])
        residuals = self.band.residuals(strip)
        # A fit leans towards its own rows. Dividing by one minus the leverage undoes that (HC2).
        shrinkage = np.maximum(1 - weights * matrix.quadratic_forms(), 1e-3)
        scores = matrix.gram((weights * loss.derivative(residuals)) ** 2 / shrinkage)
        curvature = matrix.gram(weights * loss.curvature(residuals)) if loss.p >= 2 else 0 * spread
        return np.array([scores, spread, curvature])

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
    """The (r,) score of each cluster, for clusters whose hash is `first` or more.

    If there are more than `most`, it keeps those of lowest hash, and leaves the rest for
    another pass.
    """

    band: BandAggregation
    first: int
    most: int

    def chunk(self, strip: Strip) -> GroupSums:
        """Add up some rows."""
        assert strip.groups is not None
        residuals = self.band.residuals(strip)
        rule = self.band.subgradient
        psi = rule(strip.matrix, residuals, rule.tied_rows(residuals / strip.root_leverage))
        wanted = np.flatnonzero(strip.groups >= np.uint64(self.first))
        groups, position = np.unique(strip.groups[wanted], return_inverse=True)
        last = LAST_GROUP
        if len(groups) > self.most:
            wanted, position = wanted[position < self.most], position[position < self.most]
            groups, last = groups[: self.most], int(groups[self.most - 1])
        members = membership(position, len(groups), (strip.weights * psi)[wanted])
        return GroupSums([groups], [strip.matrix.take(wanted).combine_rows(members)], last)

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


def _by_group(groups: np.ndarray, scores: Floats) -> tuple[np.ndarray, Floats]:
    distinct, position = np.unique(groups, return_inverse=True)
    return distinct, membership(position, len(distinct), np.ones(len(groups))) @ scores


def membership(groups: np.ndarray, count: int, values: Floats) -> sparse.csr_array:
    """Return the (count, n) matrix that adds up n rows by their `groups`, each times its value."""
    return sparse.csr_array((values, (groups, np.arange(len(groups)))), (count, len(groups)))
