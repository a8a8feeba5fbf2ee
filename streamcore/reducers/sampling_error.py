"""How far some chosen rows are likely to be from those that they stand for, judged from them alone.

A row that stands for others could as well have been its neighbour. So the differences between
neighbours show the error, as they do in a systematic sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamcore.linalg.lewis import lewis_form
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.moments import moments
from streamcore.linalg.orthonormal import orthonormal_basis
from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.systematic import golden_ratio_order, uniform_sequence
from streamcore.reducers.strata import Pool, can_sort, rows_to_sort, sort_pool
from streamcore.reducers.variables import Variables

# What the barriers leave of the error of a draw from the strata, as measured below the root.
_LEFT_BY_BARRIERS = 0.7


@dataclass(frozen=True, eq=False)
class Sample:
    """The m rows of some nodes, and their (m,) weights.

    Attributes
    ----------
    parts
        The length of each node, and whether it holds every row below it.
    is_weighted
        Whether the rows had weights of their own. Nodes do not keep those.
    is_balanced
        Whether they were drawn from sorted strata, and not at random.
    span, leaf_rows
        About how many rows they stand for, and the most in a leaf.
    """

    rows: ModelMatrix
    weights: Floats
    parts: Sequence[tuple[int, bool]]
    is_weighted: bool
    is_balanced: bool
    span: int
    leaf_rows: int

    @property
    def is_whole(self) -> bool:
        """Whether no row has been left out."""
        return all(is_whole for _, is_whole in self.parts)

    @property
    def unsorted_share(self) -> float:
        """The variance from thinning long leaves before their sort, over that of a random draw."""
        count = len(self.weights)
        thinning = min(self.leaf_rows, self.span) / rows_to_sort(count, final=False)
        return count * max(thinning - 1, 0) / self.span

    def drawn_shares(self, p: float) -> Floats:
        """Return each row's variance over its squared weight, which is 1 less its chance."""
        if not self.is_weighted:
            return self._shares(self.weights)
        basis = orthonormal_basis(moments(self.rows, self.weights))
        return self._shares(lewis_form(self.rows, self.weights, p, basis).mass)

    def neighbours(self, index: Index, mass: Floats) -> Index:
        """Put some rows in an order in which each could have been the next."""
        if not self.is_balanced:
            return index[golden_ratio_order(len(index))]
        variables = Variables.of(self.rows, mass)
        if len(index) and can_sort(variables):
            return sort_pool(Pool(index, mass[index]), variables).index
        return index

    def replicate_weights(self, mass: Floats) -> Floats:
        """Return weights that are as far from these as these are from all rows'.

        Each pair of neighbours moves some of its (m,) Lewis `mass` from one to the other. For the
        thinning before the sort, pairs of any two rows do.
        """
        if self.is_whole:
            return self.weights
        left = _LEFT_BY_BARRIERS if self.is_balanced else 1
        movable = left * mass * np.sqrt(self._shares(mass))
        drawn = np.flatnonzero(movable)
        moved = _move(movable, self.neighbours(drawn, movable + 1e-300))
        if self.is_balanced and self.unsorted_share:
            scattered = drawn[golden_ratio_order(len(drawn))]
            moved += _move(movable * np.sqrt(self.unsorted_share), scattered)
        return self.weights * np.maximum(1 + np.divide(moved, mass, out=moved, where=moved != 0), 0)

    def _shares(self, mass: Floats) -> Floats:
        shares, start = np.zeros(len(mass)), 0
        for length, is_whole in self.parts:
            run, start = slice(start, start + length), start + length
            if is_whole:
                continue
            if self.is_weighted:
                # The rows that were drawn have about equal masses. Heavier ones were kept outright.
                drawn = 2 * np.quantile(mass[run], 0.25) + 1e-300
                shares[run] = (drawn / np.maximum(mass[run], drawn)) ** 2
            else:
                shares[run] = 1 - 1 / np.maximum(self.weights[run], 1)
        return shares


def _move(movable: Floats, order: Index) -> Floats:
    """Pair consecutive rows, and return their gains when one gives the other all that it can."""
    pairs = order[: len(order) // 2 * 2].reshape(-1, 2)
    pairs = np.where(uniform_sequence(len(pairs))[:, None] < 0.5, pairs, pairs[:, ::-1])
    moved = np.zeros(len(movable))
    moved[pairs] = movable[pairs[:, 1:]] * [1, -1]
    return moved
