"""The pass: split rows into those that a task keeps, and the sum of the others' tangents.

A row is k numbers and a level of each of m factors. Written out it would be the vector u, with a 1
first, and every table here has a column for each of the P entries of u. The last of those stands
for any level that is not known. The work on a row grows with k + m, and not with P.

Rows are copied a strip at a time into a buffer that stays in the first cache, from wherever their
columns lie. Each loop then runs along the strip, so that it is vectorised.
"""

from math import inf, sqrt
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from streamcore.kernels.compiling import kernel, subroutine

#: The numbers at the end of each line of the buffer that no strip uses. Lines that lay a power of
#: two apart would compete for the same few lines of the cache.
PADDING = 8
#: The columns of `settings`, of `totals` and of `found`.
TARGET, UNIT, POWER, ABOVE, BELOW, RADIUS, TIE, SOFTENING, SCARCE_BEYOND = range(9)
NEAR_RATE, EVEN_RATE, TIE_RATE, UNKNOWN_RATE = range(9, 13)
LOSS, SLACK, MASS = range(3)
ROW, PROBABILITY, PSI, RESIDUAL, LENGTH = range(5)
#: The squared length of a row that has an unknown level. Its tangent is zero.
UNKNOWN = 1e200
#: Vectors of the buffer, after the k numbers and before those of the tasks.
VECTORS = 7
# A longer row is sampled no more often than one of this squared length, and a shorter no less.
_LONGEST, _SHORTEST = 1e6, 1e-6
# A loss of more than this many powers of ten counts as infinite.
_MOST_DIGITS = 200


def _loader(kind: Any) -> Any:
    """Return a function that reads the n-th value from an address, inside a kernel."""

    def typed(_context: Any, _address: Any, _place: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            pointer = builder.inttoptr(arguments[0], context.get_value_type(kind).as_pointer())
            return builder.load(builder.gep(pointer, [arguments[1]]))

        return kind(types.int64, types.int64), generate

    return extending.intrinsic(typed)


def _prefetching(_context: Any, _address: Any) -> Any:
    """Start to bring an address into the second cache, and do not wait for it."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        integer = ir.IntType(32)
        pointer = builder.inttoptr(arguments[0], ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, integer, integer, integer])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        builder.call(function, [pointer, integer(0), integer(2), integer(1)])

    return types.void(types.int64), generate


_float_at, _code_at = _loader(types.float64), _loader(types.int32)
_prefetch: Any = extending.intrinsic(_prefetching)


@subroutine
def _most_units(power: float) -> float:
    return 1e100 if power == 1 else 10.0 ** (_MOST_DIGITS / max(power, 2))


@subroutine
def sampling_rates(
    residuals: Any, lengths: Any, power: float, tau: float, softening: float
) -> tuple[Any, Any]:
    """Return how much a row can add to the error of a step, anywhere and where the loss curves.

    The first gives a thin tail as many rows as the other side. The second is highest near the fit
    for p under 2, and far from it above. NumPy arrays do too.
    """
    squares = np.minimum(lengths * lengths, _LONGEST)
    size = np.minimum(
        np.abs(residuals) + softening * np.minimum(lengths, sqrt(_LONGEST)), _most_units(power)
    )
    even = squares * (1 - tau + (2 * tau - 1) * (residuals > 0))
    return even, squares / (size * size) if power == 1 else squares * size ** (power - 2)


@subroutine
def is_tied(residuals: Any, lengths: Any, tie: float) -> Any:
    """Tell whether the fit passes through a row, as far as its rounding shows."""
    return np.abs(residuals) <= tie * np.minimum(lengths, sqrt(_LONGEST))


@subroutine
def _load(
    buffer: np.ndarray,
    line: int,
    column: np.ndarray,
    origin: float,
    rows: np.ndarray,
    count: int,
) -> None:
    """Copy some rows of the column at an address and a stride, less its origin."""
    address, stride, first = column[0], column[1], rows[0]
    if rows[count - 1] - first >= count:
        for i in range(count):
            buffer[line, i] = _float_at(address, rows[i] * stride) - origin
    elif stride == 1:
        for i in range(count):
            buffer[line, i] = _float_at(address, first + i) - origin
    else:
        for i in range(count):
            buffer[line, i] = _float_at(address, (first + i) * stride) - origin


@subroutine
def _fetch(columns: np.ndarray, j: int, rows: np.ndarray) -> None:
    """Prefetch every eighth row of a column. All columns together then cover all their lines."""
    address, step = columns[j, 0], 8 * columns[j, 1]
    for i in range(j % 8, len(rows), 8):
        _prefetch(address + step * rows[np.uint64(i)])


@subroutine
def _fetch_eighth(columns: np.ndarray, rows: np.ndarray, which: int) -> None:
    """Prefetch an eighth of some rows. More at once would fill the queue, and have to wait."""
    some = rows[len(rows) * which // 8 : len(rows) * (which + 1) // 8]
    for j in range(len(columns) - 2 if len(some) else 0):
        _fetch(columns, j, some)


@subroutine
def _four(vector: np.ndarray, places: np.ndarray, first: int, stop: int) -> Any:
    """Return four numbers and their entries in a vector. Beyond `stop` the entries are zero.

    A loop over four numbers at once is three times as fast as four loops.
    """
    b, c, d = min(first + 1, stop - 1), min(first + 2, stop - 1), min(first + 3, stop - 1)
    t, u, v = vector[places[b]], vector[places[c]], vector[places[d]]
    return (first, b, c, d), (vector[places[first]], t * (b > first), u * (c > b), v * (d > c))


@subroutine
def _product(
    buffer: np.ndarray,
    line: int,
    vector: np.ndarray,
    places: np.ndarray,
    numbers: int,
    levels: np.ndarray,
    count: int,
) -> None:
    """Put ``u . vector`` in a line of the buffer. Only the first so many `numbers` take part."""
    constant = vector[0]
    for i in range(count):
        buffer[line, i] = constant
    for j in range(0, numbers, 4):
        (a, b, c, d), (s, t, u, v) = _four(vector, places, j, numbers)
        for i in range(count):
            buffer[line, i] += (
                s * buffer[a, i] + t * buffer[b, i] + u * buffer[c, i] + v * buffer[d, i]
            )
    for factor in range(len(levels)):
        for i in range(count):
            buffer[line, i] += vector[levels[factor, i]]


@subroutine
def _add_rows(
    sums: np.ndarray,
    buffer: np.ndarray,
    line: int,
    places: np.ndarray,
    levels: np.ndarray,
    count: int,
) -> None:
    """Add the numbers and the dummies of each row, times its value in a line of the buffer."""
    for j in range(0, len(places), 4):
        a, b, c, d = _four(sums, places, j, len(places))[0]
        s, t, u, v = 0.0, 0.0, 0.0, 0.0
        for i in range(count):
            factor = buffer[line, i]
            s, t = s + factor * buffer[a, i], t + factor * buffer[b, i]
            u, v = u + factor * buffer[c, i], v + factor * buffer[d, i]
        sums[places[a]] += s
        sums[places[b]] += t * (b > a)
        sums[places[c]] += u * (c > b)
        sums[places[d]] += v * (d > c)
    for own in range(len(levels)):
        for i in range(count):
            sums[levels[own, i]] += buffer[line, i]


@subroutine
def _measure(
    buffer: np.ndarray,
    places: np.ndarray,
    levels: np.ndarray,
    singles: np.ndarray,
    pairs: np.ndarray,
    whitening: np.ndarray,
    count: int,
) -> None:
    """Put the rows' lengths after their numbers. With no `whitening`, `singles` has a diagonal."""
    k = len(places)
    _product(buffer, k, singles, places, 0, levels, count)
    for j in range(len(whitening)):
        _product(buffer, k + 1, whitening[j], places, j + 1, levels, count)
        for i in range(count):
            buffer[k, i] += buffer[k + 1, i] ** 2
    for j in range(0, 0 if len(whitening) else k, 4):
        (a, b, c, d), (s, t, u, v) = _four(singles, places, j, k)
        for i in range(count):
            first = s * buffer[a, i] ** 2 + t * buffer[b, i] ** 2
            buffer[k, i] += first + u * buffer[c, i] ** 2 + v * buffer[d, i] ** 2
    for factor in range(len(levels) if len(pairs) else 0):
        for other in range(factor):
            for i in range(count):
                buffer[k, i] += pairs[levels[factor, i], levels[other, i]]
    for i in range(count):
        buffer[k, i] = sqrt(min(max(buffer[k, i], _SHORTEST), UNKNOWN))


@subroutine
def _draw(buffer: np.ndarray, k: int, line: int, setting: np.ndarray, count: int) -> None:
    """Put each row's probability in the line after its residual."""
    power, radius, softening = setting[POWER], setting[RADIUS], setting[SOFTENING]
    near_rate, even_rate, tie_rate = setting[NEAR_RATE], setting[EVEN_RATE], setting[TIE_RATE]
    tie, tau = setting[TIE], setting[ABOVE] / (setting[ABOVE] + setting[BELOW])
    unknown_rate = setting[UNKNOWN_RATE]
    for i in range(count):
        # With the power as a constant, this loop is vectorised.
        even, near = sampling_rates(buffer[line, i], buffer[k, i], 1.0, tau, softening)
        buffer[line + 1, i] = even_rate * even + near_rate * near
    for i in range(count if power != 1 else 0):
        even, near = sampling_rates(buffer[line, i], buffer[k, i], power, tau, softening)
        buffer[line + 1, i] = even_rate * even + near_rate * near
    for i in range(count):
        residual, length, weight = buffer[line, i], buffer[k, i], buffer[k + 2, i]
        rate = max(buffer[line + 1, i] * weight, 1.0 * (abs(residual) < radius * length))
        if_tied = tie_rate * weight * min(length * length, _LONGEST)
        rate = if_tied if is_tied(residual, length, tie) else rate
        buffer[line + 1, i] = unknown_rate * weight if length >= sqrt(UNKNOWN) else rate
    for i in range(count):
        buffer[line + 1, i] = min(buffer[line + 1, i], buffer[k + 3, i])


@subroutine
def _tangents(buffer: np.ndarray, k: int, line: int, setting: np.ndarray, count: int) -> int:
    """Put each row's psi and loss in the buffer, and count the rows that are tied or unknown."""
    most = _most_units(setting[POWER])
    power, above, below, tie, odd = setting[POWER], setting[ABOVE], setting[BELOW], setting[TIE], 0
    for i in range(count):
        residual, length = buffer[line, i], buffer[k, i]
        psi = above if residual > 0 else -below
        buffer[k + 5, i], buffer[k + 6, i] = psi, psi * residual
        odd += is_tied(residual, length, tie) | (length >= sqrt(UNKNOWN))
    for i in range(count if power != 1 else 0):
        size = abs(buffer[line, i])
        factor = min(size, most) ** (power - 1)
        buffer[k + 5, i] *= power * factor
        buffer[k + 6, i] *= factor if size < most else inf
    return odd


@kernel(
    "void(i8[:, ::1], f8[::1], i8[::1], i8[::1], u4[:, ::1], i8[::1], u8, f8[::1], f8[:, ::1], "
    "f8[:, ::1], b1, f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], "
    "i8[::1], f8[:, ::1], u4[:, ::1])"
)
def split_rows(
    columns: np.ndarray,
    origin: np.ndarray,
    places: np.ndarray,
    codes: np.ndarray,
    lookup: np.ndarray,
    index: np.ndarray,
    seed: np.uint64,
    singles: np.ndarray,
    pairs: np.ndarray,
    whitening: np.ndarray,
    is_coarse: bool,
    settings: np.ndarray,
    points: np.ndarray,
    tie_points: np.ndarray,
    sums: np.ndarray,
    totals: np.ndarray,
    found: np.ndarray,
    counts: np.ndarray,
    buffer: np.ndarray,
    levels: np.ndarray,
) -> None:
    """Split the rows at a rising `index` for T tasks. Add to `sums`, `totals` and `counts`.

    If it `is_coarse`, the lengths are upper bounds. The rows that any task might keep are then
    listed under the first task, and the others are summed for all.

    Parameters
    ----------
    columns
        The address and the stride of the k numbers, the targets, the weights, and last the
        probabilities with which these rows were drawn.
    origin, places
        (k,): what is taken from each number, and its entry in u.
    codes, lookup
        The (m,) addresses of the factors' codes, and for each factor the entry of each code.
    singles, pairs, whitening
        A squared length is the (P,) entry of the 1 and of each level, plus the (P, P) entry of
        each pair of levels, plus the squares of the row's products with the (k, P) `whitening`.
    points, tie_points
        (T, P): the fitted value is ``u . point``. A tied row's psi is ``u . tie_point``, clipped.
    sums, totals
        (T, P) and (T, 3), over the rows that are not kept: ``sum w psi u``; their loss, by how
        much their tangents lie under it, and ``sum w length``.
    found, counts
        (T, n, 5) and (T,): the kept rows.
    buffer, levels
        k + VECTORS + 2 T lines and m lines, as long as a strip and the PADDING, of any values.
    """
    k, tasks, strip = len(places), len(settings), buffer.shape[1] - PADDING
    length, spare, weight, prior, key, psi, loss = k, k + 1, k + 2, k + 3, k + 4, k + 5, k + 6
    for start in range(0, len(index), strip):
        rows = index[start : start + strip]
        count, following = len(rows), index[start + strip : start + 2 * strip]
        for j in range(k + 2):
            line, own = (j, j) if j < k else (weight + j - k, len(columns) - 2 + j - k)
            _load(buffer, line, columns[own], origin[j] if j < k else 0.0, rows, count)
            _fetch(columns, min(j, k), following[: len(following) // 2])
        for factor in range(len(codes)):
            for i in range(count):
                levels[factor, i] = lookup[factor, np.uint32(_code_at(codes[factor], rows[i]))]
        _measure(buffer, places, levels, singles, pairs, whitening, count)
        _fetch_eighth(columns, following, 4)
        for i in range(count):
            # A round of SplitMix64, so that a row's key depends on its place and the seed alone.
            state = (np.uint64(rows[i]) + seed) * np.uint64(0x9E3779B97F4A7C15)
            state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            buffer[key, i] = np.int64(state >> np.uint64(11)) * 2.0**-53 * buffer[prior, i]

        for task in range(tasks):
            line, setting = k + VECTORS + 2 * task, settings[task]
            _load(buffer, line, columns[k + int(setting[TARGET])], 0.0, rows, count)
            _product(buffer, spare, points[task], places, k, levels, count)
            _fetch_eighth(columns, following if task == 0 else following[:0], 5)
            per_unit, tie = 1 / setting[UNIT], setting[TIE]
            for i in range(count):
                buffer[line, i] = (buffer[line, i] - buffer[spare, i]) * per_unit
            _draw(buffer, k, line, setting, count)
            for i in range(count if is_coarse else 0):
                is_odd = is_tied(buffer[line, i], buffer[length, i], tie)
                is_odd |= buffer[length, i] >= sqrt(UNKNOWN)
                is_wanted = is_odd | (buffer[key, i] < buffer[line + 1, i])
                buffer[key, i] = -1.0 if is_wanted else buffer[key, i]

        for task in range(tasks):
            line, setting, slack = k + VECTORS + 2 * task, settings[task], 0.0
            power, tie = setting[POWER], setting[TIE]
            if _tangents(buffer, k, line, setting, count) and not is_coarse:
                _product(buffer, spare, tie_points[task], places, k, levels, count)
                steepest = power * tie ** (power - 1)
                low, high = -setting[BELOW] * steepest, setting[ABOVE] * steepest
                scarce = setting[SCARCE_BEYOND] * (high - low)
                for i in range(count):
                    residual, is_unknown = buffer[line, i], buffer[length, i] >= sqrt(UNKNOWN)
                    is_odd = is_tied(residual, buffer[length, i], tie) | is_unknown
                    slope = 0.0 if is_unknown else min(max(buffer[spare, i], low), high)
                    # The last term bounds the convex conjugate of the loss.
                    under = buffer[loss, i] - slope * residual + abs(slope) * tie * (1 - 1 / power)
                    is_scarce = is_odd & (not is_unknown) & (buffer[spare, i] > scarce)
                    buffer[line + 1, i] = buffer[prior, i] if is_scarce else buffer[line + 1, i]
                    is_summed = buffer[key, i] >= buffer[line + 1, i]
                    slack += buffer[weight, i] * under if is_odd & is_summed else 0.0
                    buffer[psi, i] = slope if is_odd else buffer[psi, i]

            _fetch_eighth(columns, following if task == 0 else following[:0], 6)
            kept = counts[task]
            # A row that is kept gets a weight of zero, so that the sums need no branch.
            for i in range(count):
                buffer[spare, i] = buffer[weight, i]
            for i in range(count):
                if buffer[key, i] < buffer[line + 1, i]:
                    entry = found[task, kept]
                    entry[ROW], entry[PROBABILITY] = rows[i], buffer[line + 1, i]
                    entry[PSI], entry[RESIDUAL] = buffer[psi, i], buffer[line, i]
                    entry[LENGTH], kept = buffer[length, i], kept + 1
                    buffer[spare, i] = buffer[psi, i] = buffer[loss, i] = 0.0
            counts[task] = kept

            total, cost, mass = 0.0, 0.0, 0.0
            for i in range(count):
                own_weight = buffer[spare, i]
                score = own_weight * buffer[psi, i]
                cost += own_weight * buffer[loss, i]
                mass += own_weight * buffer[length, i]
                buffer[psi, i], total = score, total + score
            totals[task, LOSS] += cost
            totals[task, SLACK] += slack
            totals[task, MASS] += mass
            sums[task, 0] += total
            _fetch_eighth(columns, following if task == 0 else following[:0], 7)
            _add_rows(sums[task], buffer, psi, places, levels, count)
