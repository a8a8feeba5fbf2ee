"""Lewis weights and the Lewis basis of weighted rows.

In any basis, write a row's coordinates y as a length and a unit direction u, and call
``mass = w |y|^p`` its mass. The lp cost of a direction q is then ``sum mass |u.q|^p``.
The Lewis basis is the one in which ``G = sum mass u u'`` is the identity, and the masses are
then the Lewis weights (Cohen and Peng, "Lp row sampling by Lewis weights", 2015;
Definition 5.1 of Chhaya, Dasgupta, Feldman and Shit). Their equation (16) says that these bound
the rows' sensitivities.

The cost identity holds in every basis, so a basis that is only near Lewis's costs a little
efficiency and no correctness. Certificates use the G that was reached, never the identity.
"""

from dataclasses import dataclass

import numpy as np

from streamcore.linalg.basis import Basis
from streamcore.linalg.model_matrix import ALL, ModelMatrix, as_matrix
from streamcore.linalg.rows import LONG_STRIP, Floats, Index
from streamcore.linalg.systematic import subsample

# Rows in the pool for each coordinate: the most where the cells allow, and never under the fewest.
_FEWEST_PER_RANK, _MOST_PER_RANK = 60, 300
_POOL_CELLS = 2_000_000
# Past this many cells the fewest give way too, down to 10.
_MOST_CELLS = 800_000
_ROUNDS = 8
# Beyond this rank a row's length is an average over so many directions that a rough basis serves.
_NARROW = 100


@dataclass(frozen=True, eq=False)
class LewisForm:
    """Rows as masses on the unit sphere of a Lewis basis.

    `rows` is (n, d), `mass` (n,), and `gram` is G, of shape (r, r) for the rank r.
    """

    rows: ModelMatrix
    basis: Basis
    mass: Floats
    gram: Floats

    def directions(self, which: slice | Index) -> ModelMatrix:
        """Return the (m, r) unit directions of m rows."""
        return self.rows.take(which).transform(self.basis).unit_rows()

    def gram_of(self, index: Index, mass: Floats) -> Floats:
        """Return the (r, r) ``sum mass u u'`` over some rows, a strip at a time."""
        total = np.zeros_like(self.gram)
        for strip in self.rows.strips(count=len(index)) if len(index) else ():
            total += self.directions(index[strip]).gram(mass[strip])
        return total


def lewis_form(
    rows: ModelMatrix | Floats, weights: Floats, p: float, orthonormal: Basis
) -> LewisForm:
    """Find the Lewis basis of (n, d) rows on a subsample, the pool, then score every row in it.

    Most data needs one round. Where the scores show that the pool missed rows that matter,
    they join the importance by which the next pool is drawn.
    """
    rows = as_matrix(rows)
    if rows.is_coded:
        # The rows are taken many times, and their codes are then worked out only once.
        rows = rows.take(ALL)
    if p == 2:
        return _score(rows, weights, p, orthonormal)
    rank = orthonormal.rank
    size = _POOL_CELLS // min(rank, rows.cells + 1) * (rows.cells <= _NARROW)
    fewest = min(_FEWEST_PER_RANK * rank, max(_MOST_CELLS // (rows.cells + 1), 10 * rank))
    size = min(max(size, fewest), _MOST_PER_RANK * rank)
    # A little over the condition number that a random pool of this size leaves.
    good_condition = 1.2 * ((1 + np.sqrt(rank / size)) / (1 - np.sqrt(rank / size))) ** 2
    if rows.shape[0] <= 2 * size:
        change = _fixed_point(rows.take(ALL).transform(orthonormal), weights, p)
        return _score(rows, weights, p, orthonormal.then(change))

    importance = weights / weights.sum()
    pool, factors = subsample(importance, size)
    points = rows.take(pool).transform(orthonormal)
    # Wide rows lie so many ways that a pool always misses some. The scores show which matter.
    if rows.cells <= _NARROW and _condition(points.gram(weights[pool] * factors)) > 4:
        importance = importance + _share(weights * _squared_lengths(rows, orthonormal))
        pool, factors = subsample(importance, size)
        points = rows.take(pool).transform(orthonormal)
    for turn in range(1, _ROUNDS + 1):
        change = _fixed_point(points, weights[pool] * factors, p)
        form = _score(rows, weights, p, orthonormal.then(change))
        if turn == _ROUNDS or _condition(form.gram) < good_condition:
            break
        importance = importance + _share(form.mass)
        pool, factors = subsample(importance, size * min(turn + 1, 4))
        points = rows.take(pool).transform(orthonormal)
    return form


def _fixed_point(points: ModelMatrix, weights: Floats, p: float) -> Floats:
    """Return the (r, r) change of basis that makes (m, r) coordinates a Lewis basis.

    Stretching the basis by E moves G by between 2E and pE, so the step ``G^(-2/(p+2))``
    contracts by ``|p-2|/(p+2)`` for every p. The undamped step diverges from p = 4.
    """
    change = np.eye(points.shape[1])
    for turn in range(int(30 + 5 * p)):
        current = points.times(change) if turn else points
        squares = current.quadratic_forms()
        # Relative to the longest row, so that a high power cannot overflow.
        longest = squares.max()
        values, vectors = np.linalg.eigh(current.gram(weights * (squares / longest) ** (p / 2 - 1)))
        mean = values.mean()
        change *= (mean / longest) ** (-1 / p) / np.sqrt(longest)
        values = np.maximum(values / mean, 1e-12)
        if values[-1] < (1.02 if len(values) <= _NARROW else 1.25) * values[0]:
            break
        change = (vectors * values ** (-2 / (p + 2))) @ vectors.T @ change
    return change


def _score(rows: ModelMatrix, weights: Floats, p: float, basis: Basis) -> LewisForm:
    """Work out every row's mass in a basis, and G."""
    mass, total = np.empty(len(weights)), np.zeros((basis.rank, basis.rank))
    for strip in rows.strips(LONG_STRIP):
        coordinates = rows.take(strip).transform(basis)
        squares = coordinates.quadratic_forms()
        mass[strip] = weights[strip] * squares ** (p / 2)
        total += coordinates.gram(mass[strip] / squares)
    return LewisForm(rows, basis, mass, total)


def _squared_lengths(rows: ModelMatrix, basis: Basis) -> Floats:
    parts = (rows.take(strip).transform(basis) for strip in rows.strips(LONG_STRIP))
    return np.concatenate([part.quadratic_forms() for part in parts])


def _share(mass: Floats) -> Floats:
    return mass / mass.sum()


def _condition(matrix: Floats) -> float:
    values = np.linalg.eigvalsh(matrix)
    return float(values[-1] / max(values[0], 1e-16 * values[-1]))
