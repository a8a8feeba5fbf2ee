"""The reducers by name, and the sizes that suit them."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil

import numpy as np

from streamcore.errors import InputError, unknown
from streamcore.linalg.model_matrix import (
    ModelMatrix,
    as_matrix,
)
from streamcore.linalg.moments import Moments
from streamcore.linalg.rows import Floats
from streamcore.reducers import lewis_bss, lewis_sample, lifted_bss, uniform, well_conditioned
from streamcore.reducers.contract import EXACT, Reducer, Request, Selection

# With fewer rows than this for each dimension, the lower barrier need never pass zero.
_FEWEST_PER_DIMENSION = 4
_ROOT_BYTES = 20_000_000


@dataclass(frozen=True)
class Method:
    """A reducer, and what is needed to size it.

    Attributes
    ----------
    reduce
        The reducer.
    error_scale
        From p, the typical distortion over ``sqrt(dimension / size)``. It is an estimate.
    dimension
        From p and the number of columns, the dimension that the reducer works in. It raises
        `InputError` where the method cannot be used.
    tight
        Whether the proved bounds are close to the real distortion for every p it takes.
    ignores_rows
        Whether it looks at the weights alone, and so needs no second moments.
    is_balanced
        Whether it draws from sorted strata, between barriers, and not at random.
    """

    reduce: Reducer
    error_scale: Callable[[float], float]
    dimension: Callable[[float, int], int] = lambda p, width: width + 1
    tight: bool = False
    ignores_rows: bool = False
    is_balanced: bool = False


METHODS = {
    "lewis-bss": Method(lewis_bss.reduce, lambda p: 0.45 * max(p, p * p / 4), is_balanced=True),
    "lifted-bss": Method(
        lifted_bss.reduce, lambda p: 2.0, lifted_bss.dimension, tight=True, is_balanced=True
    ),
    "lewis-sample": Method(lewis_sample.reduce, lambda p: 1.8 * max(p, p * p / 4)),
    "well-conditioned": Method(well_conditioned.reduce, lambda p: 1.8 * max(p, p * p / 4)),
    "uniform": Method(uniform.reduce, lambda p: 2.5 * max(p, p * p / 4), ignores_rows=True),
}


def reduce_rows(
    method: str, rows: ModelMatrix | Floats, weights: Floats, moments: Moments, request: Request
) -> Selection:
    """Reduce weighted rows to at most `request.size` of them.

    Parameters
    ----------
    method
        A key of `METHODS`.
    rows, weights
        The rows, without a column of ones, and their positive weights.
    moments
        The moments of exactly these weighted rows.
    request
        The norm and the size, which `check_size` has accepted.

    Examples
    --------
    >>> from streamcore.linalg.moments import moments
    >>> rows = np.random.default_rng(0).standard_normal((5000, 3))
    >>> chosen = reduce_rows("lewis-bss", rows, np.ones(5000), moments(rows), Request(2, 200))
    >>> len(chosen.index), chosen.bounds.distortion < 0.01
    (200, True)
    """
    reduce = _method(method).reduce
    if len(weights) <= request.size:
        return Selection(np.arange(len(weights)), weights, EXACT)
    return reduce(as_matrix(rows), weights, moments, request)


def check_size(method: str, p: float, size: int, width: int) -> None:
    """Raise `InputError` unless the method can summarise `width` columns in `size` rows."""
    dimension = _method(method).dimension(p, width)
    fewest = _FEWEST_PER_DIMENSION * dimension
    if size < fewest:
        lifted = f", which lift to {dimension:,} monomials" if dimension != width + 1 else ""
        raise InputError(
            f"A size of {size:,} is too small for {width:,} encoded columns and the intercept"
            f"{lifted}. Use a size of at least {fewest:,}; "
            f"{max(default_size(width), 20 * dimension):,} is a good choice."
        )


def default_size(width: int, cells: int = 1) -> int:
    """Return 200 rows for each encoded column, and at least 2,000.

    Where rows of so many `cells` would fill more than 20 MB, take fewer, down to 8 a column.
    """
    return max(2_000, min(200 * width, max(_ROOT_BYTES // (8 * cells), 8 * width)))


def size_for(eps: float, method: str, p: float, width: int) -> int:
    """Estimate the size that gives a distortion of `eps`. The certificate says if it did."""
    entry = _method(method)
    per_dimension = max((entry.error_scale(p) / eps) ** 2, 5 * _FEWEST_PER_DIMENSION)
    return 100 * ceil(entry.dimension(p, width) * per_dimension / 100)


def _method(name: str) -> Method:
    if name not in METHODS:
        raise unknown("method", name, METHODS)
    return METHODS[name]
