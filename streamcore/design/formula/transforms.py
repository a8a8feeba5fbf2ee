"""The transforms that may learn from all rows: centres, scales, polynomials and splines.

What one learns is its *state*: lists of numbers by name, which a model file keeps as they are.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from streamcore.design.expressions.evaluation import Evaluator
from streamcore.design.expressions.tree import Call
from streamcore.design.formula.arguments import Arguments
from streamcore.design.formula.statistics import Quantiles, Recurrence, Statistic
from streamcore.errors import warn
from streamcore.linalg.quadrature import polynomials
from streamcore.linalg.rows import Floats
from streamcore.linalg.splines import (
    evaluate_pieces,
    natural_basis,
    released_natural_basis,
    spline_pieces,
    straightened_pieces,
)

State = Mapping[str, Sequence[float]]
_HIGHEST_DEGREE, _MOST_FUNCTIONS = 20, 200


class Transform(ABC):
    """One call. It has a `statistic` unless its arguments leave nothing to learn."""

    arguments: Arguments
    statistic: Statistic | None = None
    #: Whether it gives several columns, so that it can only be a whole variable of a term.
    is_basis = True
    #: Whether, beside a constant, its columns have the same span in any state.
    has_fixed_span = True
    #: How to write it so that it learns nothing.
    advice = ""

    @abstractmethod
    def state(self, found: Any) -> State:
        """Return the state, given the result of the statistic if there is one."""

    @abstractmethod
    def apply(self, values: Floats, state: State) -> Sequence[Floats]:
        """Return the (n,) values of each column."""

    def migrated(self, state: State) -> State:
        """Return a state that release 0.2.0 stored, with all that `apply` needs now."""
        return state


class Standardisation(Transform):
    """``center`` takes off the mean, and ``scale`` divides by the standard deviation too."""

    is_basis, advice = False, "subtract and divide by numbers, as in I((x - 10) / 2)"

    def __init__(self, call: Call, evaluate: Evaluator) -> None:
        names = ("center", "scale") if call.function == "scale" else ()
        self.arguments, self.statistic = Arguments(call, evaluate, names), Recurrence(2)
        self._centres = self.arguments.flag("center", True)
        self._scales = self.arguments.flag("scale", bool(names))

    def state(self, found: tuple[Floats, Floats]) -> State:
        """As in R, the variance divides by one less than the rows."""
        (mean, *_), (root, deviation, *_) = found[0], [*found[1], 0.0]
        spread = np.hypot(deviation, 0 if self._centres else mean)
        if self._scales and not (spread and root > 1):
            raise self.arguments.error("the values are all equal, so they have no scale")
        scale = spread * root / np.sqrt(root**2 - 1) if self._scales else 1.0
        return {"center": [float(mean) * self._centres], "scale": [float(scale)]}

    def apply(self, values: Floats, state: State) -> Sequence[Floats]:
        """Return the one column."""
        return [(values - state["center"][0]) / state["scale"][0]]


class Polynomial(Transform):
    """``poly`` gives R's orthonormal polynomials, or with ``raw=true`` plain powers."""

    advice = "write poly(x, 2, raw=true)"

    def __init__(self, call: Call, evaluate: Evaluator) -> None:
        self.arguments = Arguments(call, evaluate, ("degree", "raw"))
        self._degree = self.arguments.count("degree", 1, _HIGHEST_DEGREE)
        self.statistic = None if self.arguments.flag("raw", False) else Recurrence(self._degree + 1)

    def state(self, found: tuple[Floats, Floats] | None) -> State:
        """Keep the recurrence."""
        if found and len(found[1]) <= self._degree:
            problem = f"the degree must be less than the number of distinct values, {len(found[1])}"
            raise self.arguments.error(problem)
        return {"a": found[0].tolist(), "b": found[1].tolist()} if found else {}

    def apply(self, values: Floats, state: State) -> Sequence[Floats]:
        """Return a column for each degree."""
        if not self.statistic:
            return [values**power for power in range(1, self._degree + 1)]
        return polynomials(values, np.array(state["a"]), np.array(state["b"]))


class Spline(Transform):
    """``bs`` gives B-splines and ``ns`` natural cubic ones, by default with knots at quantiles."""

    has_fixed_span, advice = False, "give knots=[...] and boundary=[low, high]"

    def __init__(self, call: Call, evaluate: Evaluator) -> None:
        self._is_natural = call.function == "ns"
        names = ("df", "knots", *["degree"] * (not self._is_natural), "intercept", "boundary")
        others = {"include_intercept": "intercept", "Boundary.knots": "boundary"}
        self.arguments = given = Arguments(
            call, evaluate, (*names, "lower_bound", "upper_bound"), others
        )
        self._degree, self._first = (
            given.count("degree", 3, 5),
            int(not given.flag("intercept", False)),
        )
        self._knots = given.numbers("knots")
        self._ends = given.numbers("boundary") or (
            *(given.numbers("lower_bound") or [-np.inf]),
            *(given.numbers("upper_bound") or [np.inf]),
        )
        if len(self._ends) != 2 or self._ends[0] >= self._ends[1]:
            raise given.error("the boundary must be a lower and a higher value")
        fewest = (2 if self._is_natural else self._degree + 1) - self._first
        count = given.count("df", fewest + len(self._knots or ()), _MOST_FUNCTIONS) - fewest
        if count < 0:
            raise given.error(f"df must be {fewest} or more")
        if self._knots and count != len(self._knots):
            raise given.error(f"these knots make df {fewest + len(self._knots)}. Leave out df")
        shares = [] if self._knots else np.linspace(0, 1, count + 2)[1:-1].tolist()
        if shares or np.isinf(self._ends).any():
            self.statistic = Quantiles([0, *shares, 1], (self._ends[0], self._ends[1]))

    def state(self, found: list[float] | None) -> State:
        """Knots that tied values put on the boundary, or too often in one place, are left out."""
        first, *inner, last = found or self._ends
        low, high = (
            own if np.isfinite(own) else seen
            for own, seen in zip(self._ends, (first, last), strict=True)
        )
        if not low < high:
            raise self.arguments.error("the values are all equal")
        wanted = Counter(self._knots or inner)
        knots = sorted(
            x for x, n in wanted.items() if low < x < high for _ in range(min(n, self._degree))
        )
        if self._knots and len(knots) < len(self._knots):
            raise self.arguments.error(
                f"the knots must be distinct, and between {low:g} and {high:g}"
            )
        if lost := wanted.total() - len(knots):
            warn(
                f"{self.arguments.call} has {lost} fewer columns than df: "
                "tied values make its knots coincide."
            )
        return self._with_basis({"knots": [float(low), *knots, float(high)]}, natural_basis)

    def migrated(self, state: State) -> State:
        """That release stored no basis, and worked one out on each machine."""
        return state if "basis" in state else self._with_basis(state, released_natural_basis)

    def _with_basis(self, state: State, basis: Callable[[Sequence[float], int], Floats]) -> State:
        if not self._is_natural:
            return state
        return {**state, "basis": basis(state["knots"], self._first).ravel().tolist()}

    def apply(self, values: Floats, state: State) -> Sequence[Floats]:
        """Return a column for each function."""
        basis = tuple(state["basis"]) if self._is_natural else None
        pieces = _pieces(tuple(state["knots"]), self._degree, self._first, basis)
        return list(evaluate_pieces(values, *pieces))


@lru_cache(64)
def _pieces(
    knots: tuple[float, ...], degree: int, first: int, basis: tuple[float, ...] | None
) -> tuple[Floats, Floats]:
    """Work out a spline's polynomials once, and not for each leaf. A natural one has a `basis`."""
    if basis is None:
        breaks, pieces = spline_pieces(knots, degree)
        return breaks, pieces[..., first:]
    breaks, pieces = straightened_pieces(knots, first)
    return breaks, pieces @ np.reshape(basis, (pieces.shape[2], -1))


TRANSFORMS: dict[str, Any] = {
    "center": Standardisation,
    "scale": Standardisation,
    "poly": Polynomial,
    "bs": Spline,
    "ns": Spline,
}
