"""The covariance of coefficients, within one fit and across the fits of one target."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from streamcore.linalg.rows import Floats, Index

#: The most coefficients, of all fits of a target together, whose scores are summed as one vector.
MOST_JOINT = 3_000
Link = Literal["quantiles", "shared", "none"]


@dataclass(frozen=True, eq=False)
class Covariance:
    """A (d, q) `root` L of one fit's covariance ``L L'``, and the (d,) degrees of freedom.

    The `link` says how it covaries with another fit M of the same rows and target. For "shared"
    that is ``L M'``. For "quantiles" it is that times the correlation of their psi, which follows
    from the two quantiles. For "none" it is not known.
    """

    root: Floats
    degrees_of_freedom: Floats
    link: Link

    def take(self, index: Index) -> "Covariance":
        """Return that of some coefficients."""
        return Covariance(self.root[index], self.degrees_of_freedom[index], self.link)

    def to_json(self) -> dict[str, Any]:
        """Write it for a model file."""
        return {
            "root": self.root.tolist(),
            "degrees_of_freedom": self.degrees_of_freedom.tolist(),
            "link": self.link,
        }

    @classmethod
    def from_json(cls, body: dict[str, Any]) -> "Covariance":
        """Reverse `to_json`."""
        degrees = np.array(body["degrees_of_freedom"], float)
        return cls(
            np.array(body["root"], float).reshape(len(degrees), -1 if len(degrees) else 0),
            degrees,
            body["link"],
        )

    def alone(self) -> "Covariance":
        """Return it with at most d columns, and so with no link to other fits."""
        return Covariance(root_of(self.root @ self.root.T), self.degrees_of_freedom, "none")


def root_of(scatter: Floats) -> Floats:
    """Return the (m, m) root of a covariance matrix that changes little when the matrix does."""
    sizes = np.sqrt(np.abs(scatter.diagonal()))
    units = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(scatter / units / units[:, None])
    values[values < 1e-14 * values.max(initial=0)] = 0
    return sizes[:, None] * (vectors * np.sqrt(values)) @ vectors.T


def joint_covariance(fits: Sequence[Covariance], quantiles: Sequence[float]) -> Floats:
    """Return the covariance of the coefficients of some fits of one target, end to end."""
    sizes = [len(fit.root) for fit in fits]
    if all(fit.link == fits[0].link != "none" for fit in fits):
        stacked = np.vstack([fit.root for fit in fits])
        if fits[0].link == "shared":
            return stacked @ stacked.T
        odds = np.repeat([tau / (1 - tau) for tau in quantiles], sizes)
        return (
            stacked
            @ stacked.T
            * np.sqrt(np.minimum.outer(odds, odds) / np.maximum.outer(odds, odds))
        )
    return block_diagonal([fit.root @ fit.root.T for fit in fits], np.nan)


def block_diagonal(blocks: Sequence[Floats], others: float) -> Floats:
    """Put square blocks along a diagonal, with one value everywhere else."""
    found, start = np.full((sum(map(len, blocks)),) * 2, others), 0
    for block in blocks:
        found[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return found
