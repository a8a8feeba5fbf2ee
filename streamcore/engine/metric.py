"""How far a change of coefficients can move the fitted values of some rows.

Write a row as ``u = [1, x - origin]``, and a change of the fit as the vector gamma for which the
fitted value moves by ``u . gamma``. For any invertible R, by the Cauchy-Schwarz inequality::

    |u . gamma|  <=  |R^-T u| |R gamma|  =  length * reach

A row's *distance* from a fit is its residual over its length. So a row at a distance of more than
the reach of a move keeps its side. R is chosen to make likely moves short, and lengths about 1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamcore.engine.question import Coding, Model
from streamcore.linalg.moments import qr_r
from streamcore.linalg.rows import Floats, Index
from streamcore.regression.formulation import ROUNDING

# A ridge of this share of each column makes R invertible, and gives a great length to a row outside
# the span of those that were seen. The dummies need more, since their inverse is squared.
_RIDGE, _RIDGE_OF_DUMMIES = 1e-7, 1e-4
# Without an intercept, a shift of all fitted values counts this many times over.
_OF_CONSTANT = 1e6
# A margin for the rounding of lengths.
_MARGIN = 1.001


@dataclass(frozen=True, eq=False)
class Metric:
    """The upper triangular `root` R, over the 1, the dummies and the numbers of some features.

    `origin` is a full vector, with the centre of each number and 0 elsewhere.
    """

    coding: Coding
    origin: Floats
    root: Floats

    @classmethod
    def of(cls, model: Model, shape: Floats | None = None) -> "Metric":
        """Give a row with coordinates a the length ``|shape a|``, by default its root leverage."""
        coding, coordinates = model.coding, model.coordinates
        typical = np.sqrt(max(coordinates.rank, 1) / coordinates.weight)
        root = (
            coordinates.root * typical
            if shape is None
            else np.linalg.solve(shape.T, coordinates.root)
        )
        scales, is_number = coordinates.scales * typical, coding.is_number[coding.places]
        ridge = np.where(is_number, _RIDGE, _RIDGE_OF_DUMMIES)
        center, origin = np.append(0, coordinates.center), np.zeros(len(coding.place))
        origin[coding.places] = center * is_number
        if coordinates.intercept:
            root = root + np.outer(root[:, 0], center * ~is_number)
        else:
            root, scales = np.pad(root, ((0, 0), (1, 0))), np.append(_OF_CONSTANT, scales)
            ridge[0] = 1
        order = _order(coding)
        stack = np.vstack([root / scales, np.diag(ridge)])[:, order]
        return cls(coding, origin, qr_r(stack) * scales[order])

    def gamma(self, full: Floats) -> Floats:
        """Take the intercept of a full vector at the origin."""
        return np.append(full[0] + self.origin @ full, full[1:])

    def reach(self, start: Floats, end: Floats) -> float:
        """Return the most by which a row's distance changes between two full vectors."""
        if not (move := self.coding.rebased(end - start)).any():
            return 0.0
        if np.count_nonzero(move) > np.count_nonzero(move[self._places]):
            # Levels that shared the reference have come apart.
            return np.inf
        return float(_MARGIN * np.linalg.norm(self.root @ self.gamma(move)[self._places]))

    def rounding(self, full: Floats) -> float:
        """Bound the rounding of a typical fitted value."""
        sizes = np.abs(self.origin)
        sizes[self._places] += np.linalg.norm(self.root, axis=0) / np.sqrt(len(self.root))
        sizes[0] = 1
        return ROUNDING * float(np.abs(full) @ sizes)

    def lengths(self) -> "Lengths":
        """Return the tables from which a kernel works out lengths."""
        scales, places = np.abs(self.root).max(axis=0), self._places
        scaled = np.linalg.inv(self.root / scales).T
        inverse = np.zeros((len(places), len(self.origin) + 1))
        inverse[:, places] = scaled / scales
        first = len(places) - int(self.coding.is_number[places].sum())
        pairs = inverse[:first].T @ inverse[:first]
        singles = pairs.diagonal() + 2 * pairs[0]
        singles[0] = pairs[0, 0]
        # With columns of unit length, the inverse stretches no row by more than its norm.
        norms = np.linalg.norm(scaled, axis=0)
        stretch = _MARGIN * np.linalg.norm(scaled / norms, 2) ** 2 if len(places) <= 400 else np.inf
        diagonal = np.zeros(len(singles))
        diagonal[places] = min(stretch, len(places)) * (norms / scales) ** 2
        typical = float(diagonal[places] @ np.square(self.root).sum(axis=0)) / len(places)
        return Lengths(singles, 2 * pairs, inverse[first:].copy(), diagonal, typical)

    @cached_property
    def _places(self) -> Index:
        return self.coding.places[_order(self.coding)]


@dataclass(frozen=True, eq=False)
class Lengths:
    """The tables of `kernels.splitting.split_rows`, for exact lengths and for an upper bound.

    The bound is a sum of squares with these `diagonal` weights. It is typically so many times too
    large that its square is the `looseness`.
    """

    singles: Floats
    pairs: Floats
    whitening: Floats
    diagonal: Floats
    looseness: float


def _order(coding: Coding) -> Index:
    """Put the dummies first, so that the first rows of ``R^-T`` have no number in them."""
    is_number = coding.is_number[coding.places]
    return np.lexsort((coding.places, is_number))
