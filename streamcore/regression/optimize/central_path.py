"""What an interior point step does to each row, in the notation and numbering of `interior`.

None of it needs the model matrix, so it serves rows that are held at once and rows in blocks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.regression.loss import Loss

#: The runs of rows whose cost is curved, with their powers.
Curved = Sequence[tuple[slice, float]]


class Iterate(NamedTuple):
    """An iterate, or a step from one. z is (size,), and the others are (n,)."""

    z: Floats
    u: Floats
    v: Floats
    d: Floats
    s: Floats
    t: Floats

    @classmethod
    def start(
        cls, z: Floats, residuals: Floats, d: Floats, sides: "Sides", mu: float, typical: float
    ) -> "Iterate":
        """Split residuals so that each product ``u s`` and ``v t`` is about mu or more."""
        psi_u, psi_v = sides.psi(*[np.full(len(d), typical)] * 2)
        u = np.maximum(residuals, 0) + mu / (psi_u - d)
        v = np.maximum(-residuals, 0) + mu / (psi_v + d)
        psi_u, psi_v = sides.psi(u, v)
        return cls(z, u, v, d, psi_u - d, psi_v + d)

    @property
    def complementarity(self) -> float:
        """The sum of the products ``u s`` and ``v t``."""
        return float(self.u @ self.s + self.v @ self.t)

    def moved(self, step: "Iterate", primal: float, dual: float) -> "Iterate":
        """Take a step, with one length for z, u and v, and one for the others."""
        lengths = (primal, primal, primal, dual, dual, dual)
        return Iterate(*(x + dx * size for x, dx, size in zip(self, step, lengths, strict=True)))

    def falls(self, step: "Iterate") -> Floats:
        """Return the largest share of itself that a step takes from u or v, and from s or t."""
        primal = min((step.u / self.u).min(), (step.v / self.v).min())
        return -np.array([primal, min((step.s / self.s).min(), (step.t / self.t).min())])


class Sides(NamedTuple):
    """The (n,) factors of f above and below zero, and where its power is above 1."""

    above: Floats
    below: Floats
    curved: Curved

    def psi(self, u: Floats, v: Floats) -> tuple[Floats, Floats]:
        """Return the size of the derivative of f at residuals u, and at -v."""
        psi_u, psi_v = self.above.copy(), self.below.copy()
        for span, p in self.curved:
            psi_u[span] *= Loss(p).derivative(u[span])
            psi_v[span] *= Loss(p).derivative(v[span])
        return psi_u, psi_v


class RowEquations:
    """Equations (3) and (4) linearised at an iterate. `sides` may be None if no row is curved."""

    def __init__(self, point: Iterate, sides: Sides | None) -> None:
        self.point, self.curved = point, bool(sides and sides.curved)
        _, u, v, d, s, t = point
        self.h_u, self.h_v = s, t
        if sides and sides.curved:
            psi_u, psi_v = sides.psi(u, v)
            self.r_s, self.r_t = np.zeros(len(d)), np.zeros(len(d))
            self.h_u, self.h_v = s.copy(), t.copy()
            for span, p in sides.curved:
                self.r_s[span] = (psi_u - d - s)[span]
                self.r_t[span] = (psi_v + d - t)[span]
                self.h_u[span] += (p - 1) * psi_u[span]
                self.h_v[span] += (p - 1) * psi_v[span]
        self.q_u, self.q_v = u / self.h_u, v / self.h_v
        self.theta = 1 / (self.q_u + self.q_v)

    def begin(self, r_us: Floats, r_vt: Floats) -> tuple[Floats, Floats]:
        """Return the du and dv that would change ``u s`` and ``v t`` so, if d stayed as it is."""
        if self.curved:
            r_us, r_vt = r_us - self.point.u * self.r_s, r_vt - self.point.v * self.r_t
        return r_us / self.h_u, r_vt / self.h_v

    def finish(self, dz: Floats, du: Floats, dv: Floats, dd: Floats) -> Iterate:
        """Return the whole step, given that of d. The du and dv of `begin` are overwritten."""
        _, u, v, _, s, t = self.point
        du += self.q_u * dd
        dv -= self.q_v * dd
        if not self.curved:
            return Iterate(dz, du, dv, dd, -dd, dd)
        ds = (self.h_u - s) * du / u - dd + self.r_s
        dt = (self.h_v - t) * dv / v + dd + self.r_t
        return Iterate(dz, du, dv, dd, ds, dt)


def step_lengths(falls: Floats, share: float, together: bool) -> tuple[float, float]:
    """Return the primal and dual lengths that go a share of the way to the boundary.

    Curvature ties the multipliers to z, and they must then move `together`.
    """
    primal, dual = (share / np.maximum(falls, share)).tolist()
    return (min(primal, dual),) * 2 if together else (primal, dual)


class Centring(NamedTuple):
    """Mehrotra's choice after an affine step.

    `mu` is the product to aim at, `trust` the share of the second-order terms to use, and `share`
    how much of the way to the boundary to go.
    """

    sigma: float
    mu: float
    trust: float
    share: float

    @classmethod
    def of(cls, before: float, after: float, length: float, goal: float, rows: int) -> "Centring":
        """Choose from the complementarity before and after an affine step of this length."""
        sigma = min(max(after, 0.0) / before, 1.0) ** 3
        # Going far below the goal only spoils the conditioning while the multipliers still settle.
        mu = max(sigma * before, min(goal / 10, before)) / (2 * rows)
        # Second-order terms from a step that was blocked at once would do more harm than good.
        trust = min(1.0, 10 * length)
        # Stopping well short of the boundary while progress is slow saves steps in the far tails.
        return cls(sigma, mu, trust, min(max(1 - sigma, 0.8), 0.9995))
