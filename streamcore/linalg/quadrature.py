"""The orthogonal polynomials of one weighted column, from one pass over its rows.

They follow from the recurrence ``b[k+1] p[k+1] = (x - a[k]) p[k] - b[k] p[k-1]``, with
``p[0] = 1 / b[0]``. A Gauss rule of m nodes has the same moments as the rows up to degree
``2m - 1``. So the rules of all leaves together stand for the rows, and no power of x is formed.
"""

import numpy as np

from streamcore.linalg.rows import Floats

# A polynomial that is this small beside the column's spread is only rounding.
_NOISE = 1e-9


def recurrence(values: Floats, weights: Floats, count: int) -> tuple[Floats, Floats]:
    """Return a and b for `count` polynomials, or fewer if the (n,) values have fewer distinct ones.

    This is the method of Lanczos. a[0] is the mean, b[0] the root of the total weight, and b[1] the
    standard deviation.
    """
    total = weights.sum()
    shift = values[0] + weights @ (values - values[0]) / total
    centred, basis = values - shift, np.empty((count, len(values)))
    basis[0], a, b = np.sqrt(weights / total), [], [np.sqrt(total)]
    for k in range(count):
        step = centred * basis[k]
        a.append(step @ basis[k])
        if k + 1 == count:
            break
        size = np.linalg.norm(step)
        for _ in range(1 + bool(k)):
            step -= (basis[: k + 1] @ step) @ basis[: k + 1]
        if not (length := np.linalg.norm(step)) > _NOISE * size + 4e-16 * abs(shift):
            break
        basis[k + 1] = step / length
        b.append(length)
    return shift + np.array(a), np.array(b)


def gauss_rule(values: Floats, weights: Floats, count: int) -> tuple[Floats, Floats]:
    """Return up to `count` nodes and their weights (Golub and Welsch, 1969)."""
    if len(values) <= count:
        return values, weights
    a, b = recurrence(values, weights, count)
    nodes, vectors = np.linalg.eigh(np.diag(a - a[0]) + np.diag(b[1:], -1))
    return nodes + a[0], (b[0] * vectors[0]) ** 2


def polynomials(values: Floats, a: Floats, b: Floats) -> list[Floats]:
    """Return the (n,) values of each polynomial after the constant."""
    found = [np.zeros(1), np.full(1, 1 / b[0])]
    for k in range(len(b) - 1):
        step = values - a[k]
        step *= found[-1] / b[k + 1]
        step -= b[k] / b[k + 1] * found[-2]
        found.append(step)
    return found[2:]
