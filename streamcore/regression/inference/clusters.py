"""The effective number of clusters of each coefficient (Carter, Schnepel and Steigerwald, 2017).

Let c be each row's weight in an estimate. If errors have the correlation rho within a cluster,
that cluster's part in the variance is ``v = (1 - rho) sum c^2 + rho (sum c)^2``. The effective
number is ``(sum v)^2 / sum v^2``: all the clusters if their parts are equal, and 1 if one decides.
As in Imbens and Kolesar (2016), rho is estimated, here from the derivatives psi of the loss.

The fit takes up a share of each cluster's mean error, its leverage, which the estimated variance
then lacks. With as many clusters as features that are constant within them, it lacks everything.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from streamcore.errors import InputError
from streamcore.linalg.rows import Floats, strips

_STRIP_CELLS = 500_000
# The columns of `cluster_sums` that come before those of the coefficients.
_SCALARS = 5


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
    fitted
        (2, d): how much of each of the `parts` the fit takes up with the clusters' means.
    inflation
        The estimated variance's correction for the number of coefficients.
    """

    count: int = 0
    observations: float = 0.0
    psi_squares: float = 0.0
    psi_products: float = 0.0
    parts: Floats = field(default_factory=lambda: np.zeros((2, 1)))
    products: Floats = field(default_factory=lambda: np.zeros((2, 2, 1)))
    fitted: Floats = field(default_factory=lambda: np.zeros((2, 1)))
    inflation: float = 1.0

    def adding(self, sums: Floats, whitening: Floats, absorbed: Floats | float = 0.0) -> "Clusters":
        """Add some clusters, given the `cluster_sums` of all their rows.

        The (d, r) `whitening` makes the c of the coefficients orthonormal under the rows' shares.
        `absorbed` is each cluster's leverage from absorbed effects, times its share.
        """
        absorbed = np.broadcast_to(absorbed, len(sums))[is_seen := sums[:, 0] > 0]
        sums = sums[is_seen]
        sizes, psi, psi_squares, shares, share_squares = sums[:, :_SCALARS].T
        squares, totals = np.hsplit(sums[:, _SCALARS:], 2)
        parts, shares = np.array([squares, totals**2]), np.maximum(shares, 1e-100)
        leverages = np.minimum((np.sum((totals @ whitening) ** 2, axis=1) + absorbed) / shares, 1)
        return Clusters(
            self.count + len(sums),
            self.observations + float(sizes.sum()),
            self.psi_squares + float(psi_squares.sum()),
            self.psi_products + float(np.sum((psi**2 - psi_squares) / sizes)),
            self.parts + parts.sum(axis=1),
            self.products + np.einsum("igd,jgd->ijd", parts, parts),
            self.fitted + np.array([leverages * share_squares / shares**2, leverages]) @ parts[1],
        )

    @property
    def effective(self) -> Floats:
        """The (d,) effective numbers of clusters."""
        mix = self._mix
        return (mix @ self.parts) ** 2 / (np.einsum("i,j,ijd->d", mix, mix, self.products) + 1e-300)

    @property
    def retained(self) -> Floats:
        """The (d,) shares of the variances that remain beside the fit of the clusters' means."""
        lost = self._mix @ self.fitted / (self._mix @ self.parts + 1e-300)
        return self.inflation * np.maximum(1 - lost, 0)

    @property
    def correction(self) -> float:
        """The factor of the scatter of the clusters' scores."""
        return self.count / (self.count - 1) * self.inflation

    @property
    def _mix(self) -> Floats:
        covariance = self.psi_products / max(self.observations - self.count, 1)
        rho = np.clip(covariance / (self.psi_squares / self.observations or 1), 0, 1)
        return np.array([1 - rho, rho])

    def with_freedom(self, degrees: float) -> "Clusters":
        """Take the residuals' degrees of freedom."""
        return replace(self, inflation=(self.observations - 1) / max(degrees, 1))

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
    """Return each cluster's sums of 1, psi, psi squared, shares, their squares, c squared and c.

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
    return np.column_stack([powers, by_share.sum(axis=1), by_square.sum(axis=1), squares, totals])


def sums_width(coefficients: int) -> int:
    """Return the number of columns of `cluster_sums`."""
    return _SCALARS + 2 * coefficients


def membership(groups: np.ndarray, count: int, values: Floats) -> sparse.csr_array:
    """Return the (count, n) matrix that adds up n rows by their `groups`, each times its value."""
    return sparse.csr_array((values, (groups, np.arange(len(groups)))), (count, len(groups)))


def unit_rows(matrix: Floats) -> Floats:
    """Scale each row so that its largest entry is 1 in size."""
    return matrix / (np.abs(matrix).max(axis=1, initial=0)[:, None] + 1e-300)
