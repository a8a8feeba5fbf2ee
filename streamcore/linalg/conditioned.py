"""Well-conditioned bases (Dasgupta, Drineas, Harb, Kumar and Mahoney, Definition 4).

A basis U of the column space is (alpha, beta, p)-well-conditioned if its entrywise p-norm is at
most alpha, and ``|z|_q <= beta |Uz|_p`` for the dual norm q. The paper rounds the unit ball of
``|Uz|_p`` with its Loewner-John ellipsoid, in ``n d^5 log n`` steps. The Lewis basis rounds it
at least as well in a few ``n d^2``, so that is used, and alpha and beta are worked out for the
basis that was reached.
"""

from dataclasses import dataclass

import numpy as np

from streamcore.linalg.basis import Basis
from streamcore.linalg.lewis import LewisForm
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats, strips


@dataclass(frozen=True, eq=False)
class WellConditionedBasis:
    """A basis, its two constants, and the (n,) shares ``w |U_i|_p^p`` of ``alpha^p``."""

    basis: Basis
    alpha: float
    beta: float
    shares: Floats


def well_conditioned_basis(form: LewisForm, weights: Floats, p: float) -> WellConditionedBasis:
    """Measure the conditioning of a Lewis basis."""
    shares = row_powers(form.rows, form.basis, p) * weights
    least, rank = np.linalg.eigvalsh(form.gram)[0], form.basis.rank
    # The least cost of a unit vector, by the inequalities in `streamcore.reducers.proofs`.
    floor = least * (least / form.gram.trace()) ** max(p / 2 - 1, 0)
    beta = rank ** max(1 / 2 - 1 / p, 0) / max(floor, 1e-300) ** (1 / p)
    return WellConditionedBasis(form.basis, float(shares.sum() ** (1 / p)), float(beta), shares)


def row_powers(rows: ModelMatrix, basis: Basis, p: float) -> Floats:
    """Return the (n,) values ``|U_i|_p^p`` of (n, d) rows."""
    parts = (rows.take(strip).transform(basis) for strip in strips(*rows.shape))
    return np.concatenate([(np.abs(part.toarray().T) ** p).sum(axis=0) for part in parts])
