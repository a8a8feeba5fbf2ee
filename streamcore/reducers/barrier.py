"""Barrier steps after Batson, Spielman and Srivastava (BSS).

Given matrices ``Y_i = K + v_i v_i'`` whose mean under some distribution is the identity, build
``A = sum t_j Y_j`` from few of them while two barriers, ``lower < A < upper``, move up.
K holds the rows that are kept outright, so that every step carries its share of them. The
potentials ``tr (upper - A)^-1`` and ``tr (A - lower)^-1`` never rise, which keeps the spectrum
of A between the barriers. Equation numbers are those of Chhaya, Dasgupta, Feldman and Shit, whose
Algorithms 3 and 4 restate BSS; the potentials are their (15).

For each row taken the barriers move by ``delta_l`` and ``delta_u``. With M and N the inverses of
``upper + delta_u - A`` and ``A - lower - delta_l``, a candidate Y has the two scores::

    U(Y) = <M^2, Y> / (fall of the upper potential) + <M, Y>       (27), where it is H
    L(Y) = <N^2, Y> / (rise of the lower potential) - <N, Y>       (28)

Any weight with ``U <= 1/t <= L`` keeps both potentials from rising. The deltas make the mean of U
at most the mean of L, so some row is always feasible. De Carli Silva, Harvey and Sato
("Sparse sums of positive semidefinite matrices", 2011) prove this for Y of any rank.

Where this departs from the paper's one-row loop, and why:

- A step takes many feasible rows per eigendecomposition. It is kept only if both potentials
  hold, and is halved otherwise. One row always holds.
- The caller chooses among feasible rows. Taking the first one picks the same rows again and
  again, which matches the quadratic form and misses the lp cost.
- A weight is the feasible one nearest to 1, because even weights serve the lp cost best.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats, Index

# In units of sqrt(rank / steps): how far off the barriers start, and how fast they part.
_DISTANCE = 2.0
_DIVERGENCE = 2.0
_WIDE = 300


@dataclass(frozen=True, eq=False)
class Barrier:
    """The (r, r) sum A, its eigendecomposition, and the two barriers around its spectrum."""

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


@dataclass(frozen=True, eq=False)
class BarrierStep:
    """The rows that a step took, their weights, and the state that it left."""

    rows: Index
    weights: Floats
    barrier: Barrier


class BarrierScores:
    """U and L of any candidate, at one state of the barriers.

    `delta` holds the lower and the upper one, `points` is (n, r), and `kept` is K.
    """

    def __init__(self, state: Barrier, delta: Floats, points: ModelMatrix, kept: Floats) -> None:
        below, above = state.values - state.lower, state.upper - state.values
        next_below, next_above = below - delta[0], above + delta[1]
        # The potentials' changes, in a form that does not cancel.
        lower_change = delta[0] * (1 / (below * next_below)).sum()
        upper_change = delta[1] * (1 / (above * next_above)).sum()
        spectra = np.array(
            [
                next_above**-2 / upper_change + 1 / next_above,
                next_below**-2 / lower_change - 1 / next_below,
            ]
        )
        self._of_points = points.spectral_forms(state.vectors, spectra)
        # A chooser scores its candidates, and the step then needs the scores of those that it took.
        self._known, self._is_known = (
            np.empty((2, points.shape[0])),
            np.zeros(points.shape[0], bool),
        )
        rotated = kept @ state.vectors if kept.any() else kept
        self._of_kept = spectra @ np.einsum("ij,ij->j", state.vectors, rotated)

    def __call__(self, candidates: Index | slice) -> Floats:
        """Return U and L of m candidates, as (2, m)."""
        if isinstance(candidates, slice):
            return self._of_points(candidates) + self._of_kept[:, None]
        if len(new := candidates[~self._is_known[candidates]]):
            self._known[:, new] = self._of_points(new) + self._of_kept[:, None]
            self._is_known[new] = True
        return self._known[:, candidates]

    def feasible(self, candidates: Index) -> Index:
        """Return the positions, among the candidates, of those that a step may take."""
        upper, lower = self(candidates)
        return np.flatnonzero(upper <= lower)


class Chooser(Protocol):
    """A preference among feasible rows."""

    def propose(self, scores: BarrierScores, count: int) -> Index:
        """Return up to `count` feasible rows, best first."""

    def accept(self, rows: Index, weights: Floats) -> None:
        """Note that the step took these rows, which begin the last proposal."""


class FirstFeasible:
    """Takes feasible rows as they come in a queue, so that nearly every one is new."""

    def __init__(self, queue: Index) -> None:
        self._queue = queue
        self._position = 0
        self._offsets = np.empty(0, dtype=np.intp)

    def propose(self, scores: BarrierScores, count: int) -> Index:
        """Look somewhat more than `count` rows ahead."""
        ahead = np.arange(self._position, self._position + 5 * count // 4 + 16)
        window = self._queue.take(ahead, mode="wrap")
        self._offsets = scores.feasible(window)[:count]
        if not len(self._offsets):
            self._position += len(window)
        return window[self._offsets]

    def accept(self, rows: Index, weights: Floats) -> None:
        """Move past the last row taken."""
        if len(self._offsets):
            self._position += int(self._offsets[len(rows) - 1]) + 1


def barrier_steps(
    vectors: ModelMatrix, kept: Floats, count: int, chooser: Chooser, picks: int | None = None
) -> Iterator[BarrierStep]:
    """Take up to `count` distinct rows of (n, r) `vectors`; the first step takes none.

    ``kept + v v'`` must average to the identity under some distribution on the rows.
    Taking a row again only adds to its weight, so it counts only against `picks`.
    """
    rank = vectors.shape[1]
    epsilon = min(np.sqrt(rank / count), 0.5 / _DIVERGENCE)
    distance = _DISTANCE * rank / epsilon
    delta = np.array([1 / (1 + _DIVERGENCE * epsilon), 1 / (1 - _DIVERGENCE * epsilon)])
    state = Barrier(np.zeros((rank, rank)), np.zeros(rank), np.eye(rank), -distance, distance)
    yield BarrierStep(np.empty(0, dtype=np.intp), np.empty(0), state)

    points, taken = vectors.by_rows(), np.zeros(vectors.shape[0], dtype=bool)
    batch, remaining, picks = (8 if rank > _WIDE else 2) * rank, count, picks or 2 * count
    # A step costs the cube of the rank, which the last few rows of a wide table do not repay.
    while remaining > count // 100 * (rank > _WIDE) and picks > 0:
        scores = BarrierScores(state, delta, points, kept)
        rows = chooser.propose(scores, min(batch, remaining, picks))
        if not len(rows):
            upper, lower = scores(slice(None))
            rows = np.argmax(lower - upper, keepdims=True)
        upper, lower = scores(rows)
        weights = 1 / np.clip(1.0, upper, lower)
        batch *= 2
        while True:
            after = _advance(state, delta, points.take(rows), kept, weights)
            if len(rows) == 1 or all(np.less_equal(after.potentials, state.potentials)):
                break
            batch = len(rows) // 2
            rows, weights = rows[:batch], weights[:batch]
        chooser.accept(rows, weights)
        taken[rows] = True
        state, remaining, picks = after, count - int(taken.sum()), picks - len(rows)
        batch = min(batch, count)
        yield BarrierStep(rows, weights, state)


def _advance(
    state: Barrier, delta: Floats, vectors: ModelMatrix, kept: Floats, weights: Floats
) -> Barrier:
    matrix = state.matrix + vectors.gram(weights) + weights.sum() * kept
    lower, upper = (state.lower, state.upper) + len(weights) * delta
    return Barrier(matrix, *np.linalg.eigh(matrix), lower, upper)
