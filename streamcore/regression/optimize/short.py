"""The interior point method of `interior`, for a short linear program held as one dense array.

On a few hundred rows the general method spends most of its time in Python. This one makes a
quarter of the calls, and has none of its safeguards, so it returns only an optimum that it proves.
The pairs (u, v) and (s, t) are each the two rows of one array.
"""

from contextlib import suppress

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.regression.optimize.central_path import Centring, step_lengths
from streamcore.regression.optimize.program import Optimum, Program

_MOST_CELLS, _ITERATIONS = 100_000, 50
# How s and t change with d.
_SIGNS = np.array([[-1.0], [1.0]])


def solve_if_short(program: Program, tolerance: float) -> Optimum | None:
    """Return the optimum of a short program that has only linear terms, if it is proved."""
    is_plain = not (program.constraints or program.squares) and program.linear is None
    cells = program.size * sum(len(terms.target) for terms in program.terms)
    if is_plain and 0 < cells <= _MOST_CELLS and all(terms.loss.p == 1 for terms in program.terms):
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            return _follow_path(program, tolerance)
    return None


def _follow_path(program: Program, tolerance: float) -> Optimum | None:
    terms, z = program.terms, np.zeros(program.size)
    columns = np.hstack([block.lift.T @ block.matrix.toarray().T for block in terms])
    target = np.concatenate([block.target for block in terms])
    sides = np.hstack([np.array([block.loss.above, block.loss.below]) for block in terms])
    slacks, d, primal = sides.copy(), np.zeros(len(target)), np.maximum(-_SIGNS * target, 0)
    if not np.vdot(np.minimum(primal, program.outlier), sides) > 32 * program.resolution:
        return None
    primal += np.vdot(primal, sides) / len(d) / slacks
    for iteration in range(_ITERATIONS):
        products = primal * slacks
        total, size = products.sum(), np.vdot(np.minimum(primal, program.outlier), sides)
        goal = max(tolerance * size, program.resolution)
        if not total > goal / 2:
            duals = tuple(np.split(d, np.cumsum([len(block.target) for block in terms[:-1]])))
            gap, objective = program.gap(z, duals), program.objective(z)
            return Optimum(z, objective, objective - gap, duals, iteration) if gap <= goal else None
        system = _System(columns, primal, slacks, target - z @ columns, d)
        _, _, d_primal, d_slacks, falls = system.step(-products, refine=False)
        lengths = step_lengths(falls, 1.0, False)
        after = np.vdot(primal + lengths[0] * d_primal, slacks + lengths[1] * d_slacks)
        aim = Centring.of(total, after, max(lengths), goal, len(d))
        wanted = aim.mu - products - aim.trust * d_primal * d_slacks
        dz, dd, d_primal, d_slacks, falls = system.step(wanted, refine=total < 1e8 * goal)
        forward, dual = step_lengths(falls, aim.share, False)
        z, primal = z + forward * dz, primal + forward * d_primal
        d, slacks = d + dual * dd, slacks + dual * d_slacks
    return None


class _System:
    """Equations (1) to (4) linearised at an iterate, and the inverse of the matrix of (5)."""

    def __init__(
        self, columns: Floats, primal: Floats, slacks: Floats, residuals: Floats, d: Floats
    ) -> None:
        self.columns, self.primal, self.slacks, self.d = columns, primal, slacks, d
        self.q, self.r_primal = primal / slacks, residuals - primal[0] + primal[1]
        self.theta = 1 / (self.q[0] + self.q[1])
        self.inverse = np.linalg.inv((columns * self.theta) @ columns.T)

    def step(self, wanted: Floats, refine: bool) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """Return the steps of z, d and the pairs that change the products so, and their falls."""
        d_primal = wanted / self.slacks
        dd, dz = self.theta * (self.r_primal - d_primal[0] + d_primal[1]), np.zeros(())
        for _ in range(1 + 2 * refine):
            change = self.inverse @ (self.columns @ (self.d + dd))
            dz, dd = dz + change, dd - self.theta * (change @ self.columns)
        d_slacks = _SIGNS * dd
        d_primal -= self.q * d_slacks
        falls = -np.array([(d_primal / self.primal).min(), (d_slacks / self.slacks).min()])
        return dz, dd, d_primal, d_slacks, falls
