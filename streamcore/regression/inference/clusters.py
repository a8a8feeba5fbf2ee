"""The effective number of clusters of each coefficient (Carter, Schnepel and Steigerwald, 2017).

Let c be each row's weight in an estimate. If errors have the correlation rho within a cluster,
that cluster's part in the variance is ``v = (1 - rho) sum c^2 + rho (sum c)^2``. The effective
number is ``(sum v)^2 / sum v^2``: all the clusters if their parts are equal, and 1 if one decides.
As in Imbens and Kolesar (2016), rho is estimated, here from the derivatives psi of the loss.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from streamcore.errors import InputError
from streamcore.linalg.rows import Floats, strips

_STRIP_CELLS = 500_000


@dataclass(frozen=True, eq=False)
class Clusters:
    """Sums over the clusters so far, for d coefficients.

    Attributes
    ----------
    count, observations
        The clusters, and the rows or the sum of the frequencies.
    psi_squares, psi_products
        The sum of psi squared; and that of its products within each cluster, over its size.
    parts, products
        (2, d): the sums of ``sum c^2`` and ``(sum c)^2``. (2, 2, d): those of their products.
    """

    count: int = 0
    observations: float = 0.0
    psi_squares: float = 0.0
    psi_products: float = 0.0
    parts: Floats = field(default_factory=lambda: np.zeros((2, 1)))
    products: Floats = field(default_factory=lambda: np.zeros((2, 2, 1)))

    def adding(self, sums: Floats) -> "Clusters":
        """Add some clusters, given the `cluster_sums` of all their rows."""
        sums = sums[sums[:, 0] > 0]
        sizes, psi, psi_squares = sums[:, :3].T
        squares, totals = np.hsplit(sums[:, 3:], 2)
        parts = np.array([squares, totals**2])
        return Clusters(
            self.count + len(sums),
            self.observations + float(sizes.sum()),
            self.psi_squares + float(psi_squares.sum()),
            self.psi_products + float(np.sum((psi**2 - psi_squares) / sizes)),
            self.parts + parts.sum(axis=1),
            self.products + np.einsum("igd,jgd->ijd", parts, parts),
        )

    @property
    def effective(self) -> Floats:
        """The (d,) effective numbers of clusters."""
        covariance = self.psi_products / max(self.observations - self.count, 1)
        rho = np.clip(covariance / (self.psi_squares / self.observations or 1), 0, 1)
        mix = np.array([1 - rho, rho])
        return (mix @ self.parts) ** 2 / (np.einsum("i,j,ijd->d", mix, mix, self.products) + 1e-300)

    def checked(self) -> "Clusters":
        """Refuse too few clusters for any error."""
        if self.count < 2:
            raise InputError(
                "Clustered standard errors need at least two clusters, and there is one."
            )
        return self


def cluster_sums(
    rows: Any,
    directions: Floats,
    members: Callable[[Floats], sparse.csr_array],
    shares: Floats,
    counts: Floats,
    psi: Floats,
) -> Floats:
    """Return each cluster's sums of 1, psi and psi squared, then of each c squared, and each c.

    A row stands for `counts` observations, which together have `shares` of all weight. Its c is
    that of least squares, along the (d, r) `directions`. `members` weighs the rows, and adds them
    up by cluster.
    """
    by_share, by_square = members(shares), members(shares**2 / np.maximum(counts, 1))
    squares, totals = np.empty((2, by_share.shape[0], len(directions)))
    for some in strips(len(directions), len(psi), _STRIP_CELLS, 1):
        products = np.ascontiguousarray(rows.matvec(directions[some]).T)
        squares[:, some], totals[:, some] = by_square @ products**2, by_share @ products
    powers = members(counts) @ np.column_stack([np.ones(len(psi)), psi, psi**2])
    return np.hstack([powers, squares, totals])


def sums_width(coefficients: int) -> int:
    """Return the number of columns of `cluster_sums`."""
    return 3 + 2 * coefficients


def membership(groups: np.ndarray, count: int, values: Floats) -> sparse.csr_array:
    """Return the (count, n) matrix that adds up n rows by their `groups`, each times its value."""
    return sparse.csr_array((values, (groups, np.arange(len(groups)))), (count, len(groups)))


def unit_rows(matrix: Floats) -> Floats:
    """Scale each row so that its largest entry is 1 in size."""
    return matrix / (np.abs(matrix).max(axis=1, initial=0)[:, None] + 1e-300)
