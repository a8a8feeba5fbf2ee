"""Merge the equal rows of a program, which are common with text columns and whole numbers."""

from dataclasses import dataclass, replace

import numpy as np

from streamcore.linalg.rows import Index
from streamcore.linalg.systematic import uniform_sequence
from streamcore.regression.loss import Loss
from streamcore.regression.optimize.program import LossRows, Optimum, Program, lower_bound

# A shorter program is solved in less time than it takes to merge it.
_FEWEST_ROWS = 1_000
# Merging pays if it leaves no more than this share of the rows.
_SHARE = 0.6
_ODD = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class Merged:
    """A `program` whose first terms are the distinct ones of the `whole`, at these (m,) places."""

    whole: Program
    program: Program
    places: Index

    def spread(self, optimum: Optimum) -> Optimum:
        """Share each multiplier among its rows by weight, and prove the gap on the whole."""
        own, merged = (one.terms[0].loss for one in (self.whole, self.program))
        totals = np.take(merged.above + merged.below, self.places)
        shares = (own.above + own.below) / np.maximum(totals, np.finfo(float).tiny)
        duals = (optimum.duals[0][self.places] * shares, *optimum.duals[1:])
        objective = self.whole.objective(optimum.point)
        lower = lower_bound(objective, self.whole.gap(optimum.point, duals))
        return replace(optimum, objective=objective, lower=lower, duals=duals)


def merge_equal_rows(program: Program) -> Merged | None:
    """Return the program with its equal rows merged, or None if there are too few of them."""
    data = program.terms[0]
    if (count := len(data.target)) < _FEWEST_ROWS:
        return None
    # Among k of m rows, each with one duplicate, about k^2 / 2m pairs turn up.
    some = slice(None, None, int(np.sqrt(count) / 10))
    if not (_has_duplicates(data.target[some]) and _has_duplicates(_keys(data, some))):
        return None
    _, first, places = np.unique(_keys(data, slice(None)), return_index=True, return_inverse=True)
    if len(first) > _SHARE * count:
        return None
    above, below = (
        np.bincount(places, x).astype(float) for x in (data.loss.above, data.loss.below)
    )
    rows = LossRows(
        data.matrix.take(first), data.lift, data.target[first], Loss(data.loss.p, above, below)
    )
    return Merged(program, replace(program, terms=(rows, *program.terms[1:])), places)


def _keys(data: LossRows, some: slice) -> np.ndarray:
    """Hash some rows with their targets. Rows that collide can only cost the proof."""
    matrix = data.matrix.take(some)
    products = matrix.matvec(uniform_sequence(matrix.shape[1]))
    return (products.view(np.uint64) * _ODD) ^ data.target[some].view(np.uint64)


def _has_duplicates(values: np.ndarray) -> bool:
    """Tell whether ten or more values repeat an earlier one."""
    ordered = np.sort(values)
    return int(np.count_nonzero(ordered[1:] == ordered[:-1])) >= 10
