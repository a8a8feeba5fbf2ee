"""The proved reducer for even p: barrier steps on the monomials of degree p/2.

With z the lift of a row's unit direction, ``sum m (u . q)^p`` is the quadratic form
``H = sum m z z'`` at the lift of q. Matching H therefore matches the lp cost in every direction.

H is often singular (the square of a dummy is the dummy), so the proof compares ``H + ridge I``
on both sides. The cost of a unit q is at least ``floor``, by Hoelder's inequality, so the ridge
widens the bounds by no more than a share ``ridge / floor`` of themselves.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamcore.errors import InputError
from streamcore.linalg.basis import Basis, inverse_root
from streamcore.linalg.lewis import LewisForm, lewis_form
from streamcore.linalg.lift import lift, lifted_rank
from streamcore.linalg.model_matrix import (
    ALL,
    ModelMatrix,
)
from streamcore.linalg.moments import Moments
from streamcore.linalg.orthonormal import orthonormal_basis
from streamcore.linalg.rows import Floats, Index, gram, strips
from streamcore.reducers.contract import Bounds, Request, Selection
from streamcore.reducers.distributions import WeightedRows
from streamcore.reducers.lewis_bss import sparsify
from streamcore.reducers.proofs import (
    GRAM_ROUNDING,
    allow_for_rounding,
    certify_selection,
    relative_spectrum,
)

# Each row costs the square of this in time.
MOST_MONOMIALS = 500


def dimension(p: float, width: int) -> int:
    """Count the monomials of `width` columns and the intercept, or refuse the lift."""
    if p % 2:
        raise InputError(
            f"The method 'lifted-bss' needs an even p, but p is {p:g}. "
            "Use 'lewis-bss', which takes any p."
        )
    degree = int(p) // 2
    count = lifted_rank(width + 1, degree)
    if degree > 1 and count > MOST_MONOMIALS:
        widest = max(w for w in range(32) if lifted_rank(w + 1, degree) <= MOST_MONOMIALS)
        raise InputError(
            f"At p = {p:g}, 'lifted-bss' would lift {width:,} columns to {count:,} monomials, and "
            f"its limit is {MOST_MONOMIALS}. Keep at most {widest} columns, or use 'lewis-bss'."
        )
    return count


@dataclass(frozen=True, eq=False)
class _LiftedRows(ModelMatrix):
    """The lifted unit directions, built on demand."""

    form: LewisForm
    degree: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.form.mass), lifted_rank(self.form.basis.rank, self.degree)

    def toarray(self, which: slice | Index = ALL) -> Floats:
        return np.ascontiguousarray(self._columns(which).T)

    def gram_of(self, index: Index, mass: Floats) -> Floats:
        width = self.shape[1]
        total = np.zeros((width, width))
        for strip in strips(len(index), width):
            total += gram(self._columns(index[strip]), mass[strip])
        return total

    def _columns(self, which: slice | Index) -> Floats:
        return lift(self.form.directions(which).toarray().T, self.degree)


def reduce(rows: ModelMatrix, weights: Floats, moments: Moments, request: Request) -> Selection:
    """Choose rows deterministically, and prove tight bounds on their lp cost."""
    p = request.p
    form = lewis_form(rows, weights, p, orthonormal_basis(moments))
    given = WeightedRows.of(form, weights)
    if p == 2:
        return certify_selection(form, weights, moments, p, *sparsify(form, given, request))
    lifted = _LiftedRows(form, int(p) // 2)
    full = lifted.gram_of(np.arange(len(weights)), form.mass)
    whiten = inverse_root(full)
    basis = Basis(np.zeros(len(full)), whiten, np.zeros(len(whiten)))
    squares = lewis_form(lifted, form.mass, 2, basis)
    index, lifted_mass = sparsify(squares, given, replace(request, p=2))
    mass = form.mass[index] * (lifted_mass / squares.mass[index])

    loose = certify_selection(form, weights, moments, p, index, mass)
    tight = allow_for_rounding(_bounds(lifted.gram_of(index, mass), full, form.gram, p), moments, p)
    lower, upper = max(loose.bounds.lower, tight.lower), min(loose.bounds.upper, tight.upper)
    return replace(loose, bounds=Bounds(lower, upper, loose.bounds.spectral))


def _bounds(coreset: Floats, full: Floats, lewis_gram: Floats, p: float) -> Bounds:
    least = max(np.linalg.eigvalsh(lewis_gram)[0], 0.0)
    floor = least * (least / lewis_gram.trace()) ** (p / 2 - 1)
    if floor == 0:
        return Bounds(0.0, np.inf, np.inf)
    # This size balances what the ridge adds to the bounds against the rounding that it saves.
    ridge = np.sqrt(GRAM_ROUNDING * full.trace() * floor)
    padding = ridge * np.eye(len(full))
    low, high = relative_spectrum(coreset + padding, full + padding)
    share = float(ridge / floor)
    lower, upper = low - max(1 - low, 0.0) * share, high + max(high - 1, 0.0) * share
    return Bounds(max(lower, 0.0), upper, np.inf)
