"""The lift that turns a power of an inner product into an inner product.

``lift(u, k) . lift(v, k) = (u . v)^k``, so the cost ``sum m (u . q)^(2k)`` is a quadratic form
in the lifted rows.
"""

from collections import Counter
from functools import cache
from itertools import combinations_with_replacement
from math import comb, factorial, prod

import numpy as np

from streamcore.linalg.rows import Floats, Index


def lifted_rank(rank: int, degree: int) -> int:
    """Count the monomials of one degree in `rank` variables.

    >>> lifted_rank(3, 2)
    6
    """
    return comb(rank + degree - 1, degree)


def lift(columns: np.ndarray, degree: int) -> np.ndarray:
    """Return the scaled monomials of (r, n) columns as (monomials, n), in their own precision."""
    factors, scales = _monomials(len(columns), degree)
    lifted = columns[factors[0]]
    for factor in factors[1:]:
        lifted *= columns[factor]
    lifted *= scales.astype(columns.dtype)[:, None]
    return lifted


@cache
def _monomials(rank: int, degree: int) -> tuple[Index, Floats]:
    """Return each monomial's variables, and the root of its multinomial coefficient."""
    terms = list(combinations_with_replacement(range(rank), degree))
    orders = [factorial(degree) / prod(map(factorial, Counter(term).values())) for term in terms]
    return np.array(terms, dtype=np.intp).T, np.sqrt(orders)
