"""The pivots of a simplex method with long steps, for sums of piecewise linear costs.

Row i has coordinates a, a residual r, and the cost ``above r`` or ``-below r``. A *basis* has a row
with r = 0 for each unknown. Along edge j only the basic row j leaves zero, and the step goes on
through the kinks of other rows for as long as the cost falls (Barrodale and Roberts, 1973). The
row at which it stops enters the basis.

A constraint is a row whose cost above zero is infinite.
"""

from math import inf, sqrt

import numpy as np

from streamcore.kernels.compiling import kernel, subroutine

#: An unknown that has no basic row yet, and one that was found to need none.
FREE, FLAT = -1, -2
#: What `pivot` returns in place of a count if the cost has no minimum.
UNBOUNDED = -1
# A constraint, which has unit length, is parallel to an edge if it moves by less than this.
_PARALLEL = 1e-11


@subroutine
def _steepest_edge(
    above: np.ndarray,
    below: np.ndarray,
    basis: np.ndarray,
    edges: np.ndarray,
    score: np.ndarray,
    tolerance: float,
) -> tuple[int, float, float, float]:
    """Return the edge along which the cost falls fastest, its sign, that slope, and its length."""
    best, edge, sign, slope, length = tolerance, -1, 0.0, 0.0, 0.0
    for j in range(len(basis)):
        gain, square = 0.0, 0.0
        for k in range(len(basis)):
            gain += edges[j, k] * score[k]
            square += edges[j, k] * edges[j, k]
        fall = abs(gain)
        if basis[j] >= 0:
            fall -= below[basis[j]] if gain > 0 else above[basis[j]]
        merit = fall / sqrt(square)
        if basis[j] == FREE:
            merit = 1e100 * (merit + tolerance) + 1e-100
        if merit > best:
            best, edge, sign, slope, length = (
                merit,
                j,
                1.0 if gain > 0 else -1.0,
                fall,
                sqrt(square),
            )
    return edge, sign, slope, length


@subroutine
def _rise_within(steps: np.ndarray, rises: np.ndarray, limit: float) -> tuple[float, int]:
    """Return how much the slope rises up to a step, and at how many kinks."""
    total, count = 0.0, 0
    for i in range(len(steps)):
        rise = rises[i]
        total += rise if steps[i] <= limit else 0.0
        count += steps[i] <= limit
    return total, count


@kernel(
    "i8(f8[:, ::1], f8[::1], f8[::1], f8[::1], f8[::1], i8[::1], f8[:, ::1], f8[::1], f8[::1], "
    "f8[:, ::1], f8, i8)"
)
def pivot(
    columns: np.ndarray,
    above: np.ndarray,
    below: np.ndarray,
    residuals: np.ndarray,
    sides: np.ndarray,
    basis: np.ndarray,
    edges: np.ndarray,
    score: np.ndarray,
    z: np.ndarray,
    work: np.ndarray,
    tolerance: float,
    most: int,
) -> int:
    """Make up to `most` pivots in place, and return their number.

    Parameters
    ----------
    columns
        (d, m): the rows' coordinates.
    sides
        (m,): the sign of each residual, and 0 for a basic row.
    basis, edges
        The (d,) basic rows, and the (d, d) steps that each move one of them by 1.
    score
        (d,): ``sum psi a`` over the rows that are not basic, less any linear cost.
    work
        (3, m + d), of any values.
    tolerance
        A cost that falls no faster than this along a step of unit length is at its minimum.
    """
    width, count = columns.shape
    moves, steps, rises, step = work[0], work[1, :count], work[2], 1.0
    for made in range(most):
        edge, sign, slope, length = _steepest_edge(above, below, basis, edges, score, tolerance)
        if edge < 0:
            return made
        for i in range(count):
            moves[i] = 0.0
        for j in range(width):
            along = sign * edges[edge, j]
            for i in range(count):
                moves[i] += along * columns[j, i]
        for i in range(count):
            nearing, jump = sides[i] * moves[i], above[i] + below[i]
            is_met = nearing > (_PARALLEL * length if jump == inf else 0.0)
            distance = max(sides[i] * residuals[i], 0.0) / nearing
            steps[i] = distance if is_met else inf
            rises[i] = jump * nearing if is_met else 0.0

        # Bisect for the step at which the slope turns. Each trial is one fast sweep.
        low, low_rise, low_count, high, factor = -1.0, 0.0, 0, 1e300, 0.25
        total, high_count = _rise_within(steps, rises, high)
        if total < slope - tolerance * length or (not high_count and basis[edge] != FREE):
            return UNBOUNDED
        if not high_count:
            basis[edge] = FLAT
            continue
        slope, trial = min(slope, total), step
        while high_count - low_count > 1 and low < trial < high:
            total, within = _rise_within(steps, rises, trial)
            if within and total >= slope:
                high, high_count = trial, within
            else:
                low, low_rise, low_count = trial, total, within
            trial = min(low / factor, sqrt(low) * sqrt(high)) if low > 0 else high * factor
            factor /= 2

        entering, left = -1, high_count - low_count
        for i in range(count):
            if steps[i] > high or (entering >= 0 and steps[i] > low):
                continue
            change = -sides[i] * (above[i] + below[i])
            if steps[i] > low:
                low_rise, left = low_rise + rises[i], left - 1
                if low_rise >= slope or not left:
                    entering, change = i, -above[i] if sides[i] > 0 else below[i]
            sides[i] = 0.0 if i == entering else -sides[i]
            for j in range(width):
                score[j] += change * columns[j, i]

        step = steps[entering]
        for i in range(count):
            residuals[i] -= step * moves[i]
        for j in range(width):
            z[j] += step * sign * edges[edge, j]
        leaving, basis[edge], step = basis[edge], entering, max(step, 1e-30)
        if leaving >= 0:
            sides[leaving], psi = -sign, -below[leaving] if sign > 0 else above[leaving]
            for j in range(width):
                score[j] += psi * columns[j, leaving]

        row = work[1]
        for k in range(width):
            edges[edge, k] *= sign / moves[entering]
            row[k] = columns[k, entering]
        for j in range(width):
            if j != edge:
                overlap = 0.0
                for k in range(width):
                    overlap += edges[j, k] * row[k]
                for k in range(width):
                    edges[j, k] -= overlap * edges[edge, k]
    return most
