"""The Frisch-Newton method (Portnoy and Koenker, 1997), for G quantile regressions in step.

Each has (k, m) weighted rows B and (m,) weighted targets t, and solves::

    max t'a   subject to   B a = (1 - tau) B 1,   0 <= a <= 1

The multipliers of the equalities are the fit z. With s = 1 - a, the residuals ``t - B'z`` are
``v - u``, where u and v are the multipliers of a's two bounds. Mehrotra's predictor and corrector
take ``a u`` and ``s v`` to zero.
"""

import numpy as np

from streamcore.linalg.rows import Floats, Index
from streamcore.regression.batched.coordinates import apply, combine

_ITERATIONS, _TO_BOUNDARY = 60, 0.9995


def interior_point(
    rows: Floats, targets: Floats, tau: float, start: Floats, gaps: Floats
) -> tuple[Floats, Floats]:
    """Return the (G, k) fits and the (G, m) psi ``a - (1 - tau)``, once the (G,) `gaps` are met."""
    points, psi = start.copy(), np.zeros(targets.shape)
    live: Index = np.arange(len(rows))
    z, wanted = start.copy(), (1 - tau) * rows.sum(axis=2)
    residuals = targets - combine(z, rows)
    # The two summed rows of a band may dwarf all others, so no mean is taken.
    slack = (
        np.median(np.abs(residuals[:, :: targets.shape[1] // 32 + 1]), axis=1)
        + gaps / targets.shape[1]
    )
    u, v = np.maximum(-residuals, 0) + slack[:, None], np.maximum(residuals, 0) + slack[:, None]
    a, s = np.full(targets.shape, 1 - tau), np.full(targets.shape, tau)
    for turn in range(_ITERATIONS + 1):
        u_over_a, v_over_s, residuals = u / a, v / s, v - u
        theta = 1 / (u_over_a + v_over_s)
        scaled, missing = rows * theta[:, None], wanted - apply(rows, a)
        normal = _regularised(scaled @ rows.mT)
        dz = _solve(normal, apply(scaled, residuals) - missing)
        gap = np.vecdot(a, u) + np.vecdot(s, v)
        if (is_done := ~(gap > gaps) | (turn == _ITERATIONS)).any():
            # The full step of the predictor lands on the vertex, far nearer than z is.
            best = _better(rows[is_done], targets[is_done], tau, z[is_done], (z + dz)[is_done])
            points[live[is_done]], psi[live[is_done]] = best, a[is_done] - (1 - tau)
            if is_done.all():
                break
            left = np.flatnonzero(~is_done)
            live = live[left]
            rows, targets, gaps, wanted, missing, gap = (
                x[left] for x in (rows, targets, gaps, wanted, missing, gap)
            )
            z, dz, a, s, u, v, normal, scaled = (
                x[left] for x in (z, dz, a, s, u, v, normal, scaled)
            )
            u_over_a, v_over_s, residuals, theta = (
                x[left] for x in (u_over_a, v_over_s, residuals, theta)
            )
        da = theta * (residuals - combine(dz, rows))
        of_a, of_s = da / a, da / s
        du, dv = -u - u_over_a * da, v_over_s * da - v
        primal = _step(np.maximum(-of_a.min(axis=1), of_s.max(axis=1)))
        dual = _step(1 + np.maximum(of_a.max(axis=1), -of_s.min(axis=1)))
        predicted = (
            gap + primal * np.vecdot(da, u - v) + dual * (np.vecdot(a, du) + np.vecdot(s, dv))
        )
        predicted += primal * dual * np.vecdot(da, du - dv)
        mu = (np.maximum(predicted / gap, 0) ** 3 * gap / (2 * targets.shape[1]))[:, None]
        for_u, for_v = (mu - da * du) / a, (mu + da * dv) / s
        residuals += for_u - for_v
        dz = _solve(normal, apply(scaled, residuals) - missing)
        da = theta * (residuals - combine(dz, rows))
        du, dv = for_u - u - u_over_a * da, for_v - v + v_over_s * da
        primal = _step(np.maximum(-(da / a).min(axis=1), (da / s).max(axis=1)))[:, None]
        dual = _step(-np.minimum((du / u).min(axis=1), (dv / v).min(axis=1)))[:, None]
        da *= primal
        a, s, z, u, v = a + da, s - da, z + dual * dz, u + dual * du, v + dual * dv
    return points, psi


def check_loss(residuals: Floats, tau: float) -> Floats:
    """Return the (G,) sums of the quantile loss of (G, m) weighted residuals."""
    return np.maximum(tau * residuals, (tau - 1) * residuals).sum(axis=1)


def _better(rows: Floats, targets: Floats, tau: float, first: Floats, second: Floats) -> Floats:
    before, after = (check_loss(targets - combine(z, rows), tau) for z in (first, second))
    return np.where((after <= before * (1 + 1e-14))[:, None], second, first)


def _step(shrinkage: Floats) -> Floats:
    """Return how far to go, if a full step takes this share off the variable that falls most."""
    return _TO_BOUNDARY / np.maximum(shrinkage, _TO_BOUNDARY)


def _regularised(normal: Floats) -> Floats:
    """A direction that no row has is held where it is."""
    diagonal = np.einsum("gkk->gk", normal)
    diagonal += 1e-15 * diagonal.sum(axis=1)[:, None] + (diagonal == 0)
    return np.nan_to_num(normal)


def _solve(normal: Floats, right: Floats) -> Floats:
    try:
        return np.asarray(np.linalg.solve(normal, right[..., None])[..., 0], float)
    except np.linalg.LinAlgError:
        return apply(np.asarray(np.linalg.pinv(normal, hermitian=True), float), right)
