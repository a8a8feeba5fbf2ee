"""What a regression asks for, and what it gets back.

The coefficients, beta, are ``[intercept, slopes...]``, or the slopes alone when there is no
intercept. The objective is ``loss + lasso * sum |slope| + ridge * sum slope^2``.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.regression.coordinates import Coordinates
from streamcore.regression.loss import Loss
from streamcore.regression.relations import Relation


@dataclass(frozen=True, eq=False)
class Constraints:
    """The rows ``lower <= matrix @ beta <= upper``.

    An infinite side is no constraint, equal sides make an equality, and a unit row is a bound.
    """

    matrix: Floats
    lower: Floats
    upper: Floats

    @cached_property
    def are_bounds(self) -> bool:
        """Whether every row bears on just one coefficient."""
        return bool((np.count_nonzero(self.matrix, axis=1) == 1).all())

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        """The (d,) lower and upper limits that the rows with one entry set."""
        low, high = np.full((2, self.matrix.shape[1]), [[-np.inf], [np.inf]])
        for row in np.flatnonzero(np.count_nonzero(self.matrix, axis=1) == 1):
            (j,) = np.flatnonzero(self.matrix[row])
            multiple, sides = self.matrix[row, j], np.array([self.lower[row], self.upper[row]])
            least, most = (sides if multiple > 0 else sides[::-1]) / multiple
            low[j], high[j] = max(low[j], least), min(high[j], most)
        return low, high


@dataclass(frozen=True)
class Problem:
    """A regression apart from its rows. Penalties act on the slopes, in their original units."""

    loss: Loss = field(default_factory=Loss)
    intercept: bool = True
    ridge: float = 0.0
    lasso: float = 0.0
    constraints: Constraints | None = None
    #: If given, a matrix and an offset that map the coefficients to what the penalties act on.
    penalised: tuple[Floats, Floats] | None = None

    def penalty(self, coefficients: Floats) -> float:
        """Return what the penalties add to the loss."""
        slopes = coefficients[int(self.intercept) :]
        if self.penalised:
            slopes = self.penalised[0] @ coefficients + self.penalised[1]
        squares = np.sum((np.sqrt(self.ridge) * slopes) ** 2)
        return float(self.lasso * np.abs(slopes).sum() + squares)

    def touched_bounds(self, beta: Floats, slack: Floats) -> Floats:
        """Return the bound, or the lasso's zero, that each coefficient is at or within slack of.

        Where there is none it is NaN.
        """
        bounds = np.full(len(beta), np.nan)
        if self.lasso and not self.penalised:
            bounds[(np.abs(beta) <= slack) & (np.arange(len(beta)) >= self.intercept)] = 0.0
        if self.constraints is not None:
            low, high = self.constraints.box
            is_low, is_high = beta <= low + slack, beta >= high - slack
            # Where both bounds are within the slack, the nearer one is touched.
            is_high &= ~is_low | (high - beta < beta - low)
            bounds = np.where(is_high, high, np.where(is_low, low, bounds))
        return bounds


@dataclass(frozen=True, eq=False)
class Solution:
    """A fit, and how far from the optimum it can be.

    Attributes
    ----------
    coefficients
        Beta. A column that earlier columns span gets 0, unless a penalty or constraint sees it.
    loss, penalty
        The two parts of the objective.
    gap
        ``(objective - lower) / objective`` for a dual lower bound on the given rows. It is 0
        when the objective is no more than rounding error, and 1 when no bound was found.
    rank
        The numerical rank of the design, counting the intercept.
    dependent
        For each redundant column, the positions in beta of the columns in its dependency.
        The redundant column comes last.
    cancellation
        How many times larger than a coordinate its terms are, at most.
    moved
        How far fitted values typically moved when coefficients were put on their bounds.
    is_held
        Whether a constraint or a lasso may hold the fit away from where its loss is flat.
    is_measured
        False if the loss is an estimate, because no pass was left to measure it.
    rounding
        The share of the objective that rounding may account for, once the gap allows for that.
    relations
        Null vectors of the design, which a row must meet for its prediction to be determined.
    """

    coefficients: Floats
    loss: float
    penalty: float
    gap: float
    rank: int
    dependent: tuple[tuple[int, ...], ...]
    cancellation: float = 1.0
    moved: float = 0.0
    is_held: bool = False
    is_measured: bool = True
    rounding: float = 0.0
    relations: tuple[Relation, ...] = ()

    @classmethod
    def in_coordinates(cls, own: Coordinates, beta: Floats, loss: float, gap: float) -> "Solution":
        """Return a fit with no penalty, and with what its coordinates show of the design."""
        design = own.rank, own.dependent, own.cancellation
        return cls(beta, loss, 0.0, gap, *design, relations=own.relations)

    @property
    def objective(self) -> float:
        """The loss with the penalties."""
        return self.loss + self.penalty
