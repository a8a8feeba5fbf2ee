"""What a pass over all rows can be asked: an aggregation, as chunk, combine and finalise."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from streamcore.linalg.histogram import Histogram
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.moments import Moments, merge, moments
from streamcore.linalg.rows import Floats

Input = TypeVar("Input")
State = TypeVar("State")
Result = TypeVar("Result")
Matrix = TypeVar("Matrix", bound=ModelMatrix, covariant=True)

_Draws = list[tuple[ModelMatrix, Floats]]


@dataclass(frozen=True, eq=False)
class LeafRows(Generic[Matrix]):
    """The n usable rows of one leaf.

    Attributes
    ----------
    matrix, weights
        The (n, d) model matrix, and the (n,) positive weights.
    number
        The leaf's place in the pass, which seeds its random numbers.
    groups
        The (n,) hashes of the rows' clusters, if those were asked for.
    """

    matrix: Matrix
    weights: Floats
    number: int
    groups: np.ndarray | None = None


class Aggregation(ABC, Generic[Input, State, Result]):
    """A statistic of all rows. It is sent to workers, so it must hold nothing large."""

    @abstractmethod
    def chunk(self, rows: Input, /) -> State:
        """Return the state of some rows."""

    @abstractmethod
    def combine(self, first: State, second: State) -> State:
        """Return the state of the rows of both, and change neither. Rows come in their order."""

    def finalise(self, state: State) -> Result:
        """Return the statistic, given the state of all rows. By default it is that state."""
        result: Any = state
        return result


class Aggregate(Protocol):
    """Makes one pass."""

    def __call__(self, aggregation: Aggregation[LeafRows[Any], Any, Result]) -> Result:
        """Return an aggregation of all rows."""


@dataclass(frozen=True, eq=False)
class Sum(Aggregation[LeafRows[Any], Floats, Floats]):
    """The sum, over the leaves, of an array of any one shape."""

    function: Callable[[LeafRows[Any]], Floats]

    def chunk(self, rows: LeafRows[Any]) -> Floats:
        """Return one leaf's array."""
        return self.function(rows)

    def combine(self, first: Floats, second: Floats) -> Floats:
        """Add two sums."""
        return first + second


@dataclass(frozen=True, eq=False)
class Mapped(Aggregation[Any, State, Result]):
    """An `inner` aggregation of what a function makes of each leaf."""

    function: Callable[[Any], Any]
    inner: Aggregation[Any, State, Result]

    def chunk(self, rows: Any) -> State:
        """Return the state of one leaf."""
        return self.inner.chunk(self.function(rows))

    def combine(self, first: State, second: State) -> State:
        """Combine two states of the inner aggregation."""
        return self.inner.combine(first, second)

    def finalise(self, state: State) -> Result:
        """Return the result of the inner aggregation."""
        return self.inner.finalise(state)


@dataclass(frozen=True, eq=False)
class Together(Aggregation[Input, list[Any], list[Any]]):
    """Several aggregations of the same rows, in one pass."""

    parts: Sequence[Aggregation[Input, Any, Any]]

    def chunk(self, rows: Input) -> list[Any]:
        """Return the state of each."""
        return [part.chunk(rows) for part in self.parts]

    def combine(self, first: list[Any], second: list[Any]) -> list[Any]:
        """Combine the states of each."""
        return [part.combine(a, b) for part, a, b in zip(self.parts, first, second, strict=True)]

    def finalise(self, state: list[Any]) -> list[Any]:
        """Return the result of each."""
        return [part.finalise(own) for part, own in zip(self.parts, state, strict=True)]


class Listing(Aggregation[Input, list[Input], list[Input]]):
    """Every leaf as it is, in order."""

    def chunk(self, rows: Input) -> list[Input]:
        """List one leaf."""
        return [rows]

    def combine(self, first: list[Input], second: list[Input]) -> list[Input]:
        """Put two lists end to end."""
        return first + second


class AllMoments(Aggregation[LeafRows[Any], Moments, Moments]):
    """The moments of all rows."""

    def chunk(self, rows: LeafRows[Any]) -> Moments:
        """Measure one leaf."""
        return moments(rows.matrix, rows.weights)

    def combine(self, first: Moments, second: Moments) -> Moments:
        """Merge them."""
        return merge([first, second])


class Histograms(Aggregation[LeafRows[Any], list[Histogram], list[Histogram]]):
    """The histogram of each column."""

    def chunk(self, rows: LeafRows[Any]) -> list[Histogram]:
        """Count one leaf."""
        return [Histogram.of(column, rows.weights) for column in rows.matrix.toarray().T]

    def combine(self, first: list[Histogram], second: list[Histogram]) -> list[Histogram]:
        """Add each column's."""
        return [a + b for a, b in zip(first, second, strict=True)]


@dataclass(frozen=True, eq=False)
class PoissonSample(Aggregation[LeafRows[Any], _Draws, tuple[ModelMatrix, Floats]]):
    """Rows drawn independently, as an (m, d) matrix with (m,) Horvitz-Thompson weights.

    `rates` takes (n, d) rows and their (n,) weights. A row's probability is its rate, up to 1.
    """

    rates: Callable[[ModelMatrix, Floats], Floats]
    seed: tuple[int, ...] = ()

    def chunk(self, leaf: LeafRows[Any]) -> _Draws:
        """Draw from one leaf."""
        generator, draws = np.random.default_rng([*self.seed, leaf.number]), []
        for strip in leaf.matrix.strips():
            rows, weights = leaf.matrix.take(strip), leaf.weights[strip]
            probability = np.minimum(self.rates(rows, weights), 1)
            chosen = np.flatnonzero(generator.random(len(probability)) < probability)
            draws.append((rows.take(chosen), weights[chosen] / probability[chosen]))
        return draws

    def combine(self, first: _Draws, second: _Draws) -> _Draws:
        """Put two samples end to end."""
        return first + second

    def finalise(self, state: _Draws) -> tuple[ModelMatrix, Floats]:
        """Return the rows and their weights."""
        rows, weights = zip(*state, strict=True)
        return rows[0].stack(rows[1:]), np.concatenate(weights)
