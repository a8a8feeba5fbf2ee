"""Linear relations that hold in every fitted row, and so the predictions that a fit determines.

Adding a null vector v of the design to the coefficients changes no fitted value. It changes the
prediction of a row x by ``x . v``. So a prediction is determined, or estimable, only if
``x . v = 0`` for every null vector: the row must meet each relation that the fitted rows meet.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamcore.linalg.rows import Floats

# A row may miss a relation by this share of its terms' standard deviations, as values written to
# seven digits do; and by that share of its own terms, for the rounding of columns far from zero.
OF_SPREAD, OF_SIZE = 1e-6, 1e-11


@dataclass(frozen=True, eq=False)
class Relation:
    """A null vector: the `multiples` of some `columns` of beta, and a value for absorbed levels.

    `effects` has a vector for each absorbed column that takes part. In the fitted rows, all the
    terms add up to zero within the `tolerance`.
    """

    columns: tuple[int, ...]
    multiples: Floats
    tolerance: float
    effects: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def of_centred(
        cls, columns: Sequence[int], multiples: Floats, spreads: Floats, offset: float
    ) -> "Relation":
        """Make a relation in which some columns add up to an `offset`, with any intercept first."""
        tolerance = OF_SPREAD * float(np.abs(multiples) @ spreads)
        if offset:
            return cls((0, *columns), np.append(-offset, multiples), tolerance)
        return cls(tuple(columns), multiples, tolerance)

    def to_json(self) -> dict[str, Any]:
        """Write it for a model file."""
        return {
            "columns": list(self.columns),
            "multiples": self.multiples.tolist(),
            "tolerance": self.tolerance,
            "effects": {name: values.tolist() for name, values in self.effects.items()},
        }

    @classmethod
    def from_json(cls, body: dict[str, Any]) -> "Relation":
        """Reverse `to_json`."""
        effects = {name: np.array(values, float) for name, values in body["effects"].items()}
        columns, multiples = tuple(map(int, body["columns"])), np.array(body["multiples"], float)
        return cls(columns, multiples, float(body["tolerance"]), effects)


def beside_equalities(relations: Sequence[Relation], equalities: Floats) -> list[Relation]:
    """Return the null vectors along which a fit can still move, under ``equalities @ beta = c``."""
    vectors = np.zeros((len(relations), equalities.shape[1] + 1))
    for vector, one in zip(vectors, relations, strict=True):
        vector[list(one.columns)], vector[-1] = one.multiples, one.tolerance
    for row in equalities:
        products = vectors[:, :-1] @ row
        products[np.abs(products) <= OF_SIZE * (np.abs(vectors[:, :-1]) @ np.abs(row))] = 0
        if products.any():
            # Gaussian elimination, in which tolerances only add up.
            pivot = int(np.abs(products).argmax())
            steps = np.outer(-products / products[pivot], vectors[pivot])
            steps[:, -1] = np.abs(steps[:, -1])
            vectors = np.delete(vectors + steps, pivot, axis=0)
    each = ((np.flatnonzero(vector[:-1]), vector) for vector in vectors)
    return [Relation(tuple(own.tolist()), vector[own], float(vector[-1])) for own, vector in each]
