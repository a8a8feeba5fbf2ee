"""Search for the directions in which a coreset's lp cost is furthest from the full cost.

The cost of a direction q is ``f(q) = sum w |y . q|^p`` and its gradient, over p, is
``sum w |y . q|^(p-1) sign(y . q) y``. The search climbs the logarithm of
the ratio of the two costs on the unit sphere. What it finds is a lower bound on the
distortion, never a proof. It works best when y are coordinates in a Lewis basis.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from streamcore.linalg.basis import Basis
from streamcore.linalg.model_matrix import ALL, ModelMatrix, as_matrix
from streamcore.linalg.rows import Floats, squared_norms, strips
from streamcore.linalg.threads import parallel_map

_CODED_STRIP = 16_000
# Threads share points in runs of this length, so that their number changes no sum.
_RUN = 50_000

# Takes (r, k) directions, and returns their (k,) costs and (r, k) gradients over p.
Cost = Callable[[Floats], tuple[Floats, Floats]]


def lp_cost(columns: np.ndarray, weights: Floats | None, p: float) -> Cost:
    """Return the cost of points that are held as (r, n) columns, in their own precision."""

    def add_up(across: Floats, run: slice) -> Floats:
        own, gradient = columns[:, run], np.zeros(across.shape[::-1])
        for strip in strips(own.shape[1], len(across)):
            scores = _signed_power(across @ own[:, strip], p - 1)
            if weights is not None:
                scores *= weights[run][strip]
            gradient += own[:, strip] @ scores.T
        return gradient

    def evaluate(directions: Floats) -> tuple[Floats, Floats]:
        across, runs = directions.T.astype(columns.dtype), strips(columns.shape[1], 1, _RUN)
        gradient = sum(parallel_map(partial(add_up, across), runs), np.zeros(directions.shape))
        # Euler's identity for a homogeneous function saves a second sum.
        return np.einsum("ij,ij->j", gradient, directions), gradient

    return evaluate


def lp_cost_of_rows(rows: ModelMatrix | Floats, weights: Floats, basis: Basis, p: float) -> Cost:
    """Return the cost of (n, d) rows, read a strip at a time. Results of disjoint rows add up."""

    matrix = as_matrix(rows)
    if matrix.is_coded:
        return _coded_cost(matrix.take(ALL).transform(basis), weights, p)

    def evaluate(directions: Floats) -> tuple[Floats, Floats]:
        across, shift = directions.T @ basis.matrix, (directions.T @ basis.offset)[:, None]
        moment, total = np.zeros(across.shape), np.zeros(len(across))
        for strip in strips(len(weights), max(across.shape)):
            centred = matrix.toarray(strip) - basis.center
            along = across @ centred.T
            along += shift
            scores = _signed_power(along, p - 1)
            scores *= weights[strip]
            moment += scores @ centred
            total += scores.sum(axis=1)
        gradient = basis.matrix @ moment.T + np.outer(basis.offset, total)
        return np.einsum("ij,ij->j", gradient, directions), gradient

    return evaluate


def _coded_cost(points: Any, weights: Floats, p: float) -> Cost:
    """Return the cost of `CodedCoordinates`. For many directions, sparse products are fastest."""
    runs = strips(len(weights), 1, _CODED_STRIP)
    parts = [(points.rows.take(run).tocsr(), weights[run, None]) for run in runs]

    def evaluate(directions: Floats) -> tuple[Floats, Floats]:
        across = points.map.matrix.T @ directions
        moment = np.zeros(across.shape)
        for rows, own in parts:
            scores = _signed_power(rows @ across, p - 1)
            scores *= own
            moment += rows.T @ scores
        gradient = points.map.matrix @ moment
        return np.einsum("ij,ij->j", gradient, directions), gradient

    return evaluate


def starting_directions(points: Floats, count: int, seed: int = 0) -> Floats:
    """Return up to `count` directions: half random, and half along some of the coreset's points.

    For large p the worst directions lie close to single rows, where no random one falls.
    """
    generator = np.random.default_rng(seed)
    along = points[:, generator.permutation(points.shape[1])[: count // 2]]
    return np.hstack([along, generator.standard_normal((len(points), count - count // 2))])


class DirectionSearch:
    """Proposes `directions` and is told their full cost, so each step can be a pass over data.

    The first step ranks the starts and keeps the `searches` most extreme: half to climb towards
    too high a cost, and half towards too low a one. A search whose step fails goes back and
    halves its step size.

    >>> angles = np.linspace(0, np.pi, 1000, endpoint=False)
    >>> full = lp_cost(np.array([np.cos(angles), np.sin(angles)]), np.ones(1000), p=1)
    >>> axes = lp_cost(np.eye(2), np.full(2, 500.0), p=1)
    >>> search = DirectionSearch(axes, starting_directions(np.eye(2), 16), searches=4)
    >>> for _ in range(10):
    ...     search.tell(*full(search.directions))
    >>> round(search.distortion, 2)
    0.21
    """

    def __init__(
        self, coreset: Cost, starts: Floats, searches: int, step_size: float = 0.5
    ) -> None:
        self._coreset, self._searches = coreset, min(searches, starts.shape[1])
        self.directions = _unit(starts)
        #: The most extreme direction that each search has met, and the ratio of costs there.
        self.best = self.directions[:, :0]
        self.ratios = np.empty(0)
        self._sides = np.where(np.arange(self._searches) < self._searches // 2, -1.0, 1.0)
        self._step_sizes = np.full(self._searches, step_size)
        self._ascent = self.best

    @property
    def distortion(self) -> float:
        """The largest ``|coreset cost / full cost - 1|`` so far."""
        return float(np.abs(self.ratios - 1).max(initial=0.0))

    def tell(self, cost: Floats, gradient: Floats) -> None:
        """Take the full cost and gradient of `directions`, and propose the next ones."""
        coreset_cost, coreset_gradient = self._coreset(self.directions)
        seen = cost > 0
        ratios = np.divide(np.maximum(coreset_cost, 0), cost, out=np.ones(len(cost)), where=seen)
        # The gradient of the ratio's logarithm, times the coreset's cost, which may be zero.
        ascent = coreset_gradient - ratios * gradient
        if not len(self.ratios):
            low = self._searches // 2
            chosen = np.argsort(ratios, kind="stable")[np.r_[:low, low - self._searches : 0]]
            self.best, self.ratios = self.directions[:, chosen], ratios[chosen]
            self._ascent = _unit(ascent[:, chosen]) * self._sides
        else:
            better = self._sides * (ratios - self.ratios) > 0
            self.best = np.where(better, self.directions, self.best)
            self.ratios = np.where(better, ratios, self.ratios)
            self._ascent = np.where(better, _unit(ascent) * self._sides, self._ascent)
            self._step_sizes *= np.where(better, 1.0, 0.5)
        self.directions = _unit(self.best + self._step_sizes * self._ascent)

    def run(self, full: Cost, steps: int) -> "DirectionSearch":
        """Take some steps against a cost that can simply be called."""
        for _ in range(steps):
            self.tell(*full(self.directions))
        return self


def _signed_power(values: Floats, power: float) -> Floats:
    """Return ``sign(x) |x|^power``, overwriting x where that is faster."""
    if power == 0:
        return np.copysign(1.0, values, out=values) if values.itemsize == 8 else _signs(values)
    if power == 1:
        return values
    sizes = np.abs(values)
    if power > 3:
        # Subnormal numbers are a hundred times slower, and too small to change any sum.
        np.maximum(sizes, float(np.finfo(values.dtype).tiny) ** (0.8 / power), out=sizes)
    if power == 3:
        sizes *= sizes * sizes
    else:
        sizes **= power
    return np.copysign(sizes, values, out=values)


def _signs(values: np.ndarray) -> np.ndarray:
    """Overwrite single-precision values with 1 or -1, by the bits: `copysign` is not vectorised."""
    bits = values.view(np.uint32)
    bits &= np.uint32(0x8000_0000)
    bits |= np.uint32(0x3F80_0000)
    return values


def _unit(columns: Floats) -> Floats:
    lengths = np.sqrt(squared_norms(columns))
    return columns / np.where(lengths > 0, lengths, 1.0)
