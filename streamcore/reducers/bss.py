"""The steps of Batson, Spielman and Srivastava (BSS), which bound the spectrum for any rows.

Given vectors v whose ``v v'`` average to the identity, build ``A = sum t v v'`` in n steps while
two barriers, ``lower < A < upper``, move up. The potentials ``tr (upper - A)^-1`` and
``tr (A - lower)^-1`` never rise, which keeps the spectrum between the barriers. With
``e = sqrt(rank / n)`` and the constants of "Twice-Ramanujan sparsifiers", the barriers end at
``(1 - e)^2`` and ``(1 + e)^2``. Equation numbers are those of Chhaya, Dasgupta, Feldman and Shit,
whose Algorithms 3 and 4 restate BSS; the potentials are their (15).

With M and N the inverses of ``upper - A`` and ``A - lower`` after the barriers' next move, a row
has the two scores::

    U(v) = v' M^2 v / (fall of the upper potential) + v' M v       (27), where it is H
    L(v) = v' N^2 v / (rise of the lower potential) - v' N v       (28)

Any weight with ``U <= 1/t <= L`` keeps both potentials from rising. The mean of U is at most the
mean of L, so some row is always feasible.

Where this departs from the paper's one-row loop, and why:

- A step takes many feasible rows per eigendecomposition. It is kept only if both potentials
  hold, and is halved otherwise. One row always holds.
- Rows are tried in the order of a queue. Taking the first feasible one of all picks the same rows
  again and again, which matches the quadratic form and misses the lp cost.
- A weight is the feasible one nearest to the mean, because even weights serve the lp cost best.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamcore.linalg.basis import inverse_root
from streamcore.linalg.lewis import LewisForm
from streamcore.linalg.model_matrix import ALL, ModelMatrix
from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.systematic import golden_ratio_order, stratified_draws


@dataclass(frozen=True, eq=False)
class Step:
    """The rows that a step took and their weights, and the (r, r) sum A and barriers after it."""

    rows: Index
    weights: Floats
    matrix: Floats
    values: Floats
    vectors: Floats
    lower: float
    upper: float

    @property
    def potentials(self) -> tuple[float, float]:
        """The lower and upper potentials, infinite once the spectrum touches a barrier."""
        if not self.lower < self.values[0] <= self.values[-1] < self.upper:
            return np.inf, np.inf
        return (1 / (self.values - self.lower)).sum(), (1 / (self.upper - self.values)).sum()

    def score_matrices(self, delta: Floats) -> list[Floats]:
        """Return the matrices whose forms are U and L, if the barriers move by `delta`."""
        below, above = self.values - self.lower, self.upper - self.values
        next_below, next_above = below - delta[0], above + delta[1]
        # The potentials' changes, in a form that does not cancel.
        rise = delta[0] * (1 / (below * next_below)).sum()
        fall = delta[1] * (1 / (above * next_above)).sum()
        spectra = next_above**-2 / fall + 1 / next_above, next_below**-2 / rise - 1 / next_below
        return [(self.vectors * spectrum) @ self.vectors.T for spectrum in spectra]


def within_barriers(form: LewisForm, index: Index, mass: Floats, size: int) -> tuple[Index, Floats]:
    """Return at most `size` rows, with masses, whose spectrum is between the final barriers.

    If that of the proposed rows is, they stand. Otherwise BSS steps try them first, refuse those
    that would raise a potential, and make up for them from all rows.
    """
    whiten = inverse_root(form.gram)
    epsilon = np.sqrt(len(whiten) / size)
    values = np.linalg.eigvalsh(whiten @ form.gram_of(index, mass) @ whiten.T)
    if (1 - epsilon) ** 2 <= values[0] and values[-1] <= (1 + epsilon) ** 2:
        return index, mass
    draws = index[stratified_draws(mass, size)], stratified_draws(form.mass, 2 * size)
    queue = np.concatenate([rows[golden_ratio_order(len(rows))] for rows in draws])
    total, taken = form.mass.sum(), np.zeros(len(form.mass))
    for step in bss_steps(form.directions(ALL).times(whiten * np.sqrt(total)), queue, size):
        np.add.at(taken, step.rows, step.weights)
    index = np.flatnonzero(taken)
    return index, taken[index] * (total * (1 - epsilon) / size)


def bss_steps(vectors: ModelMatrix, queue: Index, count: int) -> Iterator[Step]:
    """Take `count` of (n, r) `vectors`, with repeats. The first step takes none."""
    rank = vectors.shape[1]
    epsilon = np.sqrt(rank / count)
    delta = np.array([1, (1 + epsilon) / (1 - epsilon)])
    empty = np.zeros((rank, rank)), np.zeros(rank), np.eye(rank)
    state = Step(queue[:0], np.empty(0), *empty, *(delta * [-1, 1] * rank / epsilon))
    yield state
    batch, position = rank, 0
    while count:
        matrices = state.score_matrices(delta)
        rows = queue.take(np.arange(position, position + 2 * batch + 16), mode="wrap")
        upper, lower = map(vectors.take(rows).forms, matrices)
        feasible, looked = np.flatnonzero(upper <= lower)[: min(batch, count)], len(rows)
        if is_stuck := not len(feasible):
            rows, (upper, lower) = np.arange(vectors.shape[0]), map(vectors.forms, matrices)
            feasible = np.argmax(lower - upper, keepdims=True)
        weights = 1 / np.clip(1 - epsilon, upper[feasible], lower[feasible])
        while True:
            after = _advance(state, delta, vectors, rows[feasible], weights[: len(feasible)])
            if len(feasible) == 1 or all(np.less_equal(after.potentials, state.potentials)):
                break
            feasible = feasible[: len(feasible) // 2]
        position += looked if is_stuck else int(feasible[-1]) + 1
        state, count, batch = after, count - len(feasible), 2 * len(feasible)
        yield state


def _advance(
    state: Step, delta: Floats, vectors: ModelMatrix, rows: Index, weights: Floats
) -> Step:
    matrix = state.matrix + vectors.take(rows).gram(weights)
    lower, upper = (state.lower, state.upper) + len(rows) * delta
    return Step(rows, weights, matrix, *np.linalg.eigh(matrix), lower, upper)
