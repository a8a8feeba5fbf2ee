"""The default reducer: balanced selection between the barriers of BSS, in the Lewis basis.

Rows are masses on the unit sphere (`streamcore.linalg.lewis`). Those whose inclusion probability
is 1 are kept outright. For the others:

1. A sort makes neighbours alike, and one row is drawn from each stratum of equal mass (`strata`).
2. Rows are exchanged for their neighbours (`exchange`) while that lowers the potential of the
   barriers (`barriers`). At the root, `distributions` and `fourth_moments` count too.
3. At the root, a calibration matches the second moments more closely.
4. If the spectrum is outside the bounds that BSS proves, its own steps choose again (`bss`).
"""

import numpy as np

from streamcore.linalg.lewis import LewisForm, lewis_form
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.moments import Moments
from streamcore.linalg.orthonormal import orthonormal_basis
from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.systematic import inclusion_probabilities
from streamcore.reducers.balancing import Balancing
from streamcore.reducers.bss import within_barriers
from streamcore.reducers.calibration import calibrate_rows
from streamcore.reducers.contract import Request, Selection
from streamcore.reducers.distributions import WeightedRows
from streamcore.reducers.proofs import certify_selection
from streamcore.reducers.strata import Pool, can_sort, rows_to_sort, sort_pool, stratify

# The candidates in each stratum.
_DRAWS, _ROOT_DRAWS = 4, 16
# The root is balanced against as many rows as its candidates or, if they are sorted and it
# costs little, so many for each stratum.
_SORTED_POOL, _CHEAP_POOL = 48, 200_000


def reduce(rows: ModelMatrix, weights: Floats, moments: Moments, request: Request) -> Selection:
    """Choose rows deterministically, and prove a Lewis-spectral bound for them."""
    form = lewis_form(rows, weights, request.p, orthonormal_basis(moments))
    index, mass = sparsify(form, WeightedRows.of(form, weights), request)
    return certify_selection(form, weights, moments, request.p, index, mass)


def sparsify(form: LewisForm, rows: WeightedRows, request: Request) -> tuple[Index, Floats]:
    """Return the sorted positions of at most `request.size` rows, and their new masses.

    `form` is that of the `rows`, or of their lift.
    """
    chances = inclusion_probabilities(form.mass, request.size)
    index = np.flatnonzero(chances >= 1)[: request.size]
    mass, others = form.mass[index], np.flatnonzero((chances > 0) & (chances < 1))
    if count := min(request.size - len(index), len(others)):
        pool, kept = Pool(others, form.mass[others]), form.gram_of(index, mass)
        chosen, new = _choose(form, rows, pool, kept, count, request)
        index, mass = np.append(index, chosen), np.append(mass, new)
    order = np.argsort(index)
    return within_barriers(form, index[order], mass[order], request.size)


def _choose(
    form: LewisForm, rows: WeightedRows, pool: Pool, kept: Floats, count: int, request: Request
) -> tuple[Index, Floats]:
    """Return `count` rows of the pool, and the masses with which they stand for it."""
    if can_sort(rows.variables):
        pool = sort_pool(pool.thinned(rows_to_sort(count, request.final)), rows.variables)
    if not request.final:
        strata = stratify(pool.mass, count, _DRAWS)
        return Balancing(form, rows, pool, strata, kept).below_root(), strata.mass
    cheap = min(_SORTED_POOL * count, _CHEAP_POOL) if can_sort(rows.variables) else 0
    pool = pool.thinned(max(_ROOT_DRAWS * count, cheap))
    strata = stratify(pool.mass, count, _ROOT_DRAWS)
    chosen = Balancing(form, rows, pool, strata, kept).at_root(request.p)
    return chosen, calibrate_rows(form, chosen, strata.mass, kept)
