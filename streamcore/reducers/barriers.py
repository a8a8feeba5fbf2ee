"""The two barriers of Batson, Spielman and Srivastava, as an imbalance of the second moments.

Let x be the eigenvalues of the chosen rows' Gram matrix over that of all rows, less 1. With the
barriers at -b and b, their potential is ``sum 1 / (b - x) + 1 / (x + b)``. Up to constants that is
``sum x^2 / (1 - x^2 / b^2)``: a squared error in which an eigenvalue counts more the nearer it is
to a barrier. After each batch of exchanges the barriers move to just outside the spectrum, so they
always bind.
"""

import numpy as np

from streamcore.linalg.basis import inverse_root
from streamcore.linalg.lewis import LewisForm
from streamcore.linalg.rows import Floats, Index, pairwise_products

# The barriers' distance, over that of the furthest eigenvalue.
_DISTANCE = 1.5


class Barriers:
    """An `Imbalance` of a pool of rows, given the (r, r) `gram` of those that are chosen.

    `unit` is the mass of a stratum, and `error` is the present spectral error.
    """

    def __init__(
        self, form: LewisForm, pool: Index, gram: Floats, unit: float, weight: float
    ) -> None:
        self._form, self._pool, self._unit, self._weight = form, pool, unit, weight
        self._whiten, self._excess = inverse_root(form.gram), gram - form.gram
        self._close_in()

    def scores(self, rows: Index) -> Floats:
        """Return half the potential's slope in each row's mass."""
        return self._form.directions(self._pool[rows]).forms(self._slope)

    def kernel(self, rows: Index) -> np.ndarray:
        """Return the (m, m) curvature of the potential, taken so that its least is at no error."""
        points = self._form.directions(self._pool[rows]).times(self._metric).toarray()
        products = pairwise_products(points)
        return np.square(products, out=products)

    def add(self, rows: Index, mass: Floats) -> None:
        """Move the spectrum, and the barriers after it."""
        self._excess += self._form.directions(self._pool[rows]).signed_gram(mass * self._unit)
        self._close_in()

    def _close_in(self) -> None:
        values, vectors = np.linalg.eigh(self._whiten @ self._excess @ self._whiten.T)
        vectors = vectors.T @ self._whiten
        self.error = float(np.abs(values).max())
        stiffness = self._weight / (1 - (values / (_DISTANCE * self.error + 1e-100)) ** 2) ** 2
        self._slope = (vectors.T * (values * stiffness / self._unit)) @ vectors
        self._metric = vectors * stiffness[:, None] ** 0.25
