"""The simplex method, for a piecewise linear program that is small enough to be written out.

Tied rows would stall it, so each target is first moved by a tiny amount. Multipliers that are
feasible stay so for any targets. The optimal basis of the perturbed program, solved for the true
targets, therefore has a gap only from the rows that lie within that amount of the fit.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.systematic import uniform_sequence
from streamcore.regression.optimize.program import LinearConstraints, Program

# Up to so many unknowns and numbers it beats the interior point method. Tuned on Gaussian rows.
_WIDEST, _MOST_CELLS = 64, 4_000_000
# The perturbation, as a share of a typical residual. It must stay far above their rounding.
_PERTURBATION = 1e-10
# After so many pivots for each unknown the basis is factored anew, and after so many of those
# rounds the method gives up.
_PIVOTS, _ROUNDS = 12, 40
_ROUNDING = 1e-14
# A basic row's multiplier this near to its limit shows an edge along which the cost is flat.
_AT_LIMIT = 1e-9


def suits_simplex(program: Program, rows: int | None = None) -> bool:
    """Tell whether a program is for the simplex method, or would be with only so many `rows`."""
    if program.squares or any(terms.loss.p > 1 for terms in program.terms):
        return False
    rows = rows or sum(len(block.target) for block in (*program.terms, *program.constraints))
    return 0 < program.size <= _WIDEST and rows * program.size <= _MOST_CELLS


def perturbations(program: Program) -> list[Floats]:
    """Return a tiny change for the target of each row of each block of terms."""
    sizes = np.abs(program.terms[0].target[:: len(program.terms[0].target) // 1000 + 1])
    typical = float(np.minimum(sizes, program.outlier).mean())
    typical = _PERTURBATION * (typical or min(program.outlier / 100, 1.0))
    unit = typical / (program.terms[0].lengths.mean() or 1.0)
    return [_offsets(len(terms.target)) * unit * terms.lengths for terms in program.terms]


@dataclass(frozen=True, eq=False)
class Vertex:
    """The optimal basis of a perturbed program, whose optimum is `point`.

    `correction` leads from there to the vertex of the true targets. Each of the (k, size)
    `flat_edges` leads from that vertex along a line on which the cost does not change at first.
    """

    point: Floats
    duals: tuple[Floats, ...]
    correction: Floats
    flat_edges: Floats
    pivots: int


def simplex(program: Program, offsets: list[Floats]) -> Vertex | None:
    """Minimise a program whose targets include these `offsets`, from a feasible origin."""
    from streamcore.kernels.simplex import FREE, UNBOUNDED, pivot

    rows, size = _DenseRows.of(program, offsets), program.size
    columns, above, below = rows.columns, rows.above, rows.below
    z, basis, edges = np.zeros(size), np.full(size, FREE), np.eye(size)
    residuals, work, pivots = rows.target.copy(), np.empty((3, len(above) + size)), 0
    sides = np.where((residuals > 0) & (above < np.inf), 1.0, -1.0)
    linear = np.zeros(size) if program.linear is None else program.linear
    for turn in range(_ROUNDS):
        psi = np.where(sides > 0, above, sides * below)
        score = columns @ psi - linear
        tolerance = _ROUNDING * float(np.abs(psi) @ rows.lengths + np.abs(linear).sum()) + 1e-250
        state = residuals, sides, basis, edges, score, z, work
        made = pivot(columns, above, below, *state, tolerance, _PIVOTS * size + 50)
        if made == UNBOUNDED:
            return None
        if turn and not made:
            return rows.vertex(z, basis, edges, score, psi, pivots)
        pivots += made
        if not _refactor(columns, basis, edges):
            return None
        basic = basis >= 0
        z += (rows.target - z @ columns)[basis[basic]] @ edges[basic]
        residuals = rows.target - z @ columns
    return None


def middle_of_optima(program: Program, z: Floats, flat_edges: Floats) -> Floats:
    """Where the optimum is not unique, go half way along each flat edge.

    So the median of an even number of values is the mean of the middle two, whichever of them the
    pivots led to.
    """
    blocks = (*program.terms, *program.constraints)
    for edge in flat_edges:
        residuals = np.concatenate([block.residuals(z) for block in blocks])
        moves = np.concatenate([block.fitted(edge) for block in blocks])
        # The row that leaves the basis moves by 1, away from zero.
        is_moved = np.abs(moves) > 1e-9
        steps = residuals[is_moved] / moves[is_moved]
        rounding = 1e-12 * (np.linalg.norm(z) / np.linalg.norm(edge) + np.abs(steps).mean())
        if np.count_nonzero(np.abs(steps) <= rounding) == 1 and (steps > rounding).any():
            z = z + edge * (steps[steps > rounding].min() / 2)
    return z


@dataclass(frozen=True, eq=False)
class _DenseRows:
    """All m rows of a program, as (size, m) `columns`. An equality is two inequalities."""

    program: Program
    columns: Floats
    target: Floats
    offsets: Floats
    above: Floats
    below: Floats
    lengths: Floats

    @classmethod
    def of(cls, program: Program, offsets: list[Floats]) -> "_DenseRows":
        parts = [
            (terms.columns(), terms.target, own, terms.loss.above, terms.loss.below)
            for terms, own in zip(program.terms, offsets, strict=True)
        ]
        columns, *vectors = zip(*parts, *map(_as_costs, program.constraints), strict=True)
        joined = np.ascontiguousarray(np.hstack(columns))
        target, moved, above, below = map(np.concatenate, vectors)
        lengths = np.sqrt(np.einsum("ij,ij->j", joined, joined))
        return cls(program, joined, target, moved, above, below, lengths)

    def vertex(
        self, z: Floats, basis: Index, edges: Floats, score: Floats, psi: Floats, pivots: int
    ) -> Vertex:
        edges, basis = edges[basis >= 0], basis[basis >= 0]
        duals = -edges @ score
        duals -= edges @ (score + self.columns[:, basis] @ duals)
        psi[basis], above, below = duals, self.above[basis], self.below[basis]
        margin = _AT_LIMIT * np.where(above < np.inf, above + below, -np.inf)
        signs = (duals < margin - below).astype(float) - (duals > above - np.maximum(margin, 0))
        flat = (edges * signs[:, None])[signs != 0]
        return Vertex(z, self._by_block(psi), -self.offsets[basis] @ edges, flat, pivots)

    def _by_block(self, psi: Floats) -> tuple[Floats, ...]:
        duals, start = [], 0
        for block in (*self.program.terms, *self.program.constraints):
            duals.append(own := psi[start : (start := start + len(block.target))])
            if isinstance(block, LinearConstraints):
                own[block.equal] -= psi[start : (start := start + int(block.equal.sum()))]
        return tuple(duals)


def _as_costs(constraints: LinearConstraints) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Return the columns, targets, offsets and sides of constraints that are loosened a little."""
    columns, target, equal = constraints.columns(), constraints.target, constraints.equal
    columns, target = np.hstack([columns, -columns[:, equal]]), np.append(target, -target[equal])
    offsets = 1e-3 * constraints.tolerance * (_offsets(len(target)) - 1)
    return columns, target + offsets, offsets, np.full(len(target), np.inf), 0 * target


def _refactor(columns: Floats, basis: Index, edges: Floats) -> bool:
    """Work out the edges anew, without the rounding of their updates. Fail if that is singular."""
    try:
        matrix = np.linalg.inv(edges) if (basis < 0).any() else np.empty_like(edges)
        matrix[:, basis >= 0] = columns[:, basis[basis >= 0]]
        edges[:] = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return False
    return bool(np.isfinite(edges).all())


def _offsets(count: int) -> Floats:
    return uniform_sequence(count) - 0.5


def perturbed(program: Program, offsets: list[Floats]) -> Program:
    """Add offsets to the targets."""
    each = zip(program.terms, offsets, strict=True)
    return replace(program, terms=tuple(replace(one, target=one.target + own) for one, own in each))
