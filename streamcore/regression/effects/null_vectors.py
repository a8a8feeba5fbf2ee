"""Null vectors of a design with absorbed factors, in the first factor and the columns of R.

A design can have as many as it has levels. One random combination of them stands for them all,
since a row that breaks any of them almost surely breaks the combination.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamcore.linalg.rows import Floats, Index
from streamcore.regression.effects.blocks import Blocks
from streamcore.regression.effects.connection import Factor
from streamcore.regression.effects.normal import Gram, NormalEquations
from streamcore.regression.relations import OF_SPREAD

# A broken relation passes one random combination with a chance near the tolerance.
_COMBINATIONS = 2


class NullVector(NamedTuple):
    """A (size,) vector whose product with every row is zero, within a tolerance."""

    values: Floats
    tolerance: float


def of_components(factors: Sequence[Factor], counts: Gram) -> Iterator[NullVector]:
    """Move each component's number from the effects of one factor to those of its partner."""
    first = len(counts.diagonal)
    starts = [0, *(first + span.start for span in counts.spans)]
    for start, factor in zip(starts, factors, strict=False):
        if factor.pieces > 1 and factor.partner_components is not None:
            values, other = np.zeros(first + counts.levels.shape[1]), starts[factor.partner or 0]
            values[start : start + len(factor.counts)] = factor.components
            values[other : other + len(factor.partner_components)] = -factor.partner_components
            yield NullVector(values, 0.5)


def of_columns(blocks: Blocks, equations: NormalEquations, columns: Index) -> Iterator[NullVector]:
    """Give some columns of R random values, and let the equations' own unknowns cancel those."""
    if not len(columns):
        return
    vectors = np.zeros((_COMBINATIONS, blocks.size))
    draws = np.random.default_rng(0).standard_normal((_COMBINATIONS, len(columns)))
    vectors[:, blocks.levels + columns] = draws
    for _ in range(3):
        vectors -= equations.solve(equations.gram.times(vectors), 1e-8)
    errors = np.max(list(blocks.sweep(lambda b: np.abs(b.matvec(vectors)).max(axis=1))), axis=0)
    for values, error in zip(vectors, errors.tolist(), strict=True):
        yield NullVector(values, max(OF_SPREAD, 100 * error))
