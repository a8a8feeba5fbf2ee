"""The bases of B-splines and natural cubic splines, as R's ``bs`` and ``ns`` define them."""

from collections.abc import Sequence
from math import factorial

import numpy as np

from streamcore.linalg.rows import Floats, Index, strips

_FEW_BREAKS = 64


def spline_pieces(knots: Sequence[float], degree: int) -> tuple[Floats, Floats]:
    """Return the (m + 1,) breaks of the B-splines on some knots, whose ends are the boundary.

    The (m, degree + 1, functions) array has the polynomial of each function on each interval, in
    powers of the share of that interval. It comes from the recurrence of Cox and de Boor.
    """
    t = np.r_[[knots[0]] * degree, knots, [knots[-1]] * degree]
    breaks = np.unique(t)
    starts, widths = breaks[:-1, None, None], np.diff(breaks)[:, None, None]
    pieces = np.zeros((len(starts), degree + 1, len(t) - 1))
    pieces[:, :1] = (t[:-1] <= starts) & (starts < t[1:])
    for k in range(1, degree + 1):
        spans = t[k:] - t[:-k]
        rising = (starts - t[:-k]) * pieces + widths * np.roll(pieces, 1, axis=1)
        rising /= np.where(spans > 0, spans, 1)
        pieces = rising[..., :-1] + pieces[..., 1:] - rising[..., 1:]
    return breaks, pieces


def straightened_pieces(knots: Sequence[float], first: int) -> tuple[Floats, Floats]:
    """Do as `spline_pieces` does, for cubics from the `first` on, straight beyond the ends."""
    breaks, pieces = spline_pieces(knots, 3)
    widths, (lower, upper) = np.diff(breaks), _end_derivatives(pieces := pieces[..., first:])
    lines = np.zeros((2, *pieces.shape[1:]))
    lines[0, :2], lines[1, :2] = [lower[0] - lower[1], lower[1]], upper[:2]
    breaks = np.r_[breaks[0] - widths[0], breaks, breaks[-1] + widths[-1]]
    return breaks, np.concatenate([lines[:1], pieces, lines[1:]])


def natural_basis(knots: Sequence[float], first: int) -> Floats:
    """Return the (m, m - 2) combinations of the m `straightened_pieces` that are R's ``ns``.

    They have no curvature at the ends. R takes them from two Householder reflections, whose signs
    follow those of their pivots. Only three functions curve at each end, so a pivot may be exactly
    zero, and rounding must not give it a sign.
    """
    curvatures = _end_curvatures(knots, first)
    curvatures[:-3, 1], basis = 0, np.eye(len(curvatures))
    for place in range(2):
        normal = np.r_[np.zeros(place), basis[:, place:].T @ curvatures[:, place]]
        normal[place] += np.linalg.norm(normal) * (-1 if normal[place] < 0 else 1)
        basis -= np.outer(basis @ normal, normal * (2 / (normal @ normal)))
    return basis[:, 2:]


def released_natural_basis(knots: Sequence[float], first: int) -> Floats:
    """Return the basis of release 0.2.0, in which rounding could choose a pivot's sign."""
    return np.linalg.qr(_end_curvatures(knots, first), mode="complete")[0][:, 2:]


def _end_curvatures(knots: Sequence[float], first: int) -> Floats:
    """Return the (m, 2) second derivatives of the cubics at the two ends."""
    breaks, pieces = spline_pieces(knots, 3)
    widths, (lower, upper) = np.diff(breaks), _end_derivatives(pieces[..., first:])
    return np.array([lower[2] / widths[0] ** 2, upper[2] / widths[-1] ** 2]).T


def _end_derivatives(pieces: Floats) -> tuple[Floats, Floats]:
    """Return the derivatives of cubics at the two ends, in shares of the intervals there."""
    lower = pieces[0] * np.array([[factorial(k)] for k in range(4)])
    return lower, np.array([[1, 1, 1, 1], [0, 1, 2, 3], [0, 0, 2, 6]]) @ pieces[-1]


def evaluate_pieces(values: Floats, breaks: Floats, pieces: Floats) -> Floats:
    """Return the (functions, n) values of piecewise polynomials. The outer pieces never end."""
    if (whole := _few_integers(values)) is not None:
        distinct, places = whole
        return evaluate_pieces(distinct, breaks, pieces).take(places, axis=1, mode="clip")
    found, scales = np.empty((pieces.shape[2], len(values))), 1 / np.diff(breaks)
    tables = np.ascontiguousarray(pieces.transpose(2, 1, 0))
    for run in strips(len(values), 4):
        own = values[run]
        places = _places(breaks[1:-1], own)
        shares = (own - breaks.take(places)) * scales.take(places)
        for line, powers in zip(found[:, run], tables, strict=True):
            powers[-1].take(places, out=line, mode="clip")
            for table in powers[-2::-1]:
                line *= shares
                line += table.take(places, mode="clip")
    return found


def _few_integers(values: Floats) -> tuple[Floats, Index] | None:
    """If values are integers in a short range, as hours are, return it and their places there."""
    top = values[:16]
    if len(values) < 1000 or (top != np.floor(top)).any():
        return None
    low, high = values.min(), values.max()
    if not (-(2**52) < low <= high < 2**52 and high - low < len(values) // 8):
        return None
    places = values.astype(np.intp)
    if (places != values).any():
        return None
    places -= int(low)
    return np.arange(low, high + 1), places


def _places(breaks: Floats, values: Floats) -> Index:
    """Count the breaks at or under each value. A search would mispredict most of its branches."""
    if len(breaks) > _FEW_BREAKS:
        return np.searchsorted(breaks, values, "right")
    places = np.zeros(len(values), np.uint8)
    for one in breaks:
        places += (values >= one).view(np.uint8)
    return places.astype(np.intp)
