"""What is known about a coreset's distortion, with the proved kept apart from the measured."""

from dataclasses import dataclass
from functools import partial
from math import inf, isfinite
from typing import Any

import numpy as np

from streamcore.linalg.distortion import (
    DirectionSearch,
    lp_cost,
    lp_cost_of_rows,
    starting_directions,
)
from streamcore.linalg.lewis import lewis_form
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.moments import Moments, moments
from streamcore.linalg.orthonormal import orthonormal_basis
from streamcore.linalg.rows import Floats, strips
from streamcore.linalg.systematic import golden_ratio_order
from streamcore.pickling import Picklable
from streamcore.reducers.contract import EXACT, Bounds
from streamcore.reducers.proofs import allow_for_rounding, relative_spectrum
from streamcore.reducers.registry import METHODS
from streamcore.reducers.sampling_error import Sample

_STARTS, _SEARCHES, _STEPS = 96, 12, 18
_HELD_CELLS = 16_000_000
_REDUCER_VERSION = 2
# `verify` searches longer, and against all rows. So a measured figure must leave this margin.
_MARGIN = 1.2
_WHOLE = "Every row is kept with its own weight."


@dataclass(frozen=True)
class Measurement(Picklable):
    """The worst distortion that a search found, and the rows it was measured against."""

    distortion: float
    against: str


@dataclass(frozen=True, repr=False)
class Certificate(Picklable):
    """The distortion ``|coreset cost / full cost - 1|``, over all directions of ``[1, X]``.

    Attributes
    ----------
    p, method
        The norm that the coreset keeps, and the reducer that built it.
    proved, basis
        Bounds that hold in every direction, and a sentence on why.
    measured
        What a search found, if there was one. The true distortion may be higher.
    reducer_version
        1 for a root of release 0.1.0, and otherwise 2.
    """

    p: float
    method: str
    proved: Bounds
    basis: str
    measured: Measurement | None = None
    reducer_version: int = 1

    @property
    def kind(self) -> str:
        """Whether `distortion` is "proved" or "measured"."""
        tight = self.p == 2 or (self.method in METHODS and METHODS[self.method].tight)
        return "proved" if tight or self.measured is None else "measured"

    @property
    def distortion(self) -> float:
        """The proved figure where the proof is tight or alone, and otherwise the measured one."""
        if self.measured is None or self.kind == "proved":
            return self.proved.distortion
        return self.measured.distortion

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON values, with None for a bound that is infinite."""
        measured = self.measured
        return {
            "p": self.p,
            "method": self.method,
            "proved": {
                "lower": self.proved.lower,
                "upper": _finite(self.proved.upper),
                "distortion": _finite(self.proved.distortion),
                "spectral_error": _finite(self.proved.spectral),
                "basis": self.basis,
            },
            "measured": measured
            and {"distortion": measured.distortion, "against": measured.against},
            "reducer_version": self.reducer_version,
        }

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Certificate":
        """Undo `to_dict`."""
        proved, found = fields["proved"], fields["measured"]
        upper, spectral = (
            inf if proved[key] is None else proved[key] for key in ("upper", "spectral_error")
        )
        bounds = Bounds(proved["lower"], upper, spectral)
        measured = None if found is None else Measurement(found["distortion"], found["against"])
        version = fields.get("reducer_version", 1)
        return cls(fields["p"], fields["method"], bounds, proved["basis"], measured, version)

    def __repr__(self) -> str:
        proved = f"cost ratio in [{self.proved.lower:.6g}, {self.proved.upper:.6g}]"
        measured = "nothing"
        if self.measured is not None:
            measured = f"distortion {self.measured.distortion:.2%}"
        return f"Certificate(p={self.p:g}, {self.method}; proved: {proved}; measured: {measured})"


def is_outdated(certificate: Certificate) -> bool:
    """Tell whether a root was made by herding, which can misplace the quantiles of a level."""
    is_reduced = certificate.method == "lewis-bss" and certificate.proved != EXACT
    return is_reduced and certificate.reducer_version < _REDUCER_VERSION


def certify(
    method: str,
    p: float,
    bounds: Bounds,
    rows: ModelMatrix,
    weights: Floats,
    exact: Moments,
    reference: Sample,
) -> Certificate:
    """Certify the root of a tree.

    Parameters
    ----------
    method, p
        The reducer and the norm.
    bounds
        The bounds of every reduction, composed over the tree.
    rows, weights
        The root.
    exact
        The moments of all the rows.
    reference
        The rows that the root was reduced from.
    """
    certificate = partial(Certificate, p, method, reducer_version=_REDUCER_VERSION)
    if bounds == EXACT:
        return certificate(EXACT, _WHOLE)
    if p == 2:
        low, high = _against_all_rows(rows, weights, exact)
        proved = allow_for_rounding(Bounds(low, high, 0.0), exact, p)
        basis = "The extreme eigenvalues against the exact R factor of all rows."
        return certificate(Bounds(proved.lower, proved.upper, bounds.spectral), basis)

    if bounds.lower == 0 and bounds.upper == inf:
        basis = "Nothing is proved: the reductions give no bound on the cost."
    elif METHODS[method].tight:
        basis = "The extreme eigenvalues of each reduction on the monomials of degree p/2."
    else:
        basis = "Hoelder's inequality on the Lewis-spectral error of each reduction; it is loose."
    count = len(reference.weights)
    against = (
        f"A search of directions against all {count:,} rows."
        if reference.is_whole
        else f"An estimate for the whole tree: a search of directions against the {count:,} rows "
        "that the root was reduced from, with the error of earlier reductions simulated."
    )
    return certificate(bounds, basis, Measurement(_search(rows, weights, reference, p), against))


def unproved_certificate(method: str, p: float, bounds: Bounds) -> Certificate:
    """Certify the root of a tree that was built for low rank or k-median."""
    basis = "Nothing is proved: the sizes that the proofs need are far beyond any that is used."
    basis = _WHOLE if bounds == EXACT else basis
    return Certificate(p, method, bounds, basis, reducer_version=_REDUCER_VERSION)


def meets(certificate: Certificate, eps: float) -> bool:
    """Tell whether the distortion is proved to be within `eps`, or measured well within it."""
    return certificate.distortion * (1 if certificate.kind == "proved" else _MARGIN) <= eps


def _against_all_rows(rows: ModelMatrix, weights: Floats, exact: Moments) -> tuple[float, float]:
    basis = orthonormal_basis(exact)
    return relative_spectrum(rows.gram_in(basis, weights), np.eye(basis.rank))


def _search(rows: ModelMatrix, weights: Floats, reference: Sample, p: float) -> float:
    full, given = reference.rows, reference.weights
    form = lewis_form(full, given, p, orthonormal_basis(moments(full, given)))
    basis, full_weights = form.basis, reference.replicate_weights(form.mass)
    points = basis(rows.toarray(np.sort(golden_ratio_order(len(weights))[:_STARTS])))
    search = DirectionSearch(
        lp_cost_of_rows(rows, weights, basis, p), starting_directions(points, _STARTS), _SEARCHES
    )
    if full.is_coded or basis.rank * len(full_weights) > _HELD_CELLS:
        return search.run(lp_cost_of_rows(full, full_weights, basis, p), _STEPS).distortion
    # With its weight folded in, no Lewis coordinate is much above 1, so single precision is safe.
    held = np.empty((basis.rank, len(full_weights)), np.float32)
    for strip in strips(*full.shape):
        held[:, strip] = basis(full.toarray(strip)) * full_weights[strip] ** (1 / p)
    return search.run(lp_cost(held, None, p), _STEPS).distortion


def _finite(value: float) -> float | None:
    return value if isfinite(value) else None
