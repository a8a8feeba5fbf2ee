"""Answer the requests of several solvers in one pass, in a regression's coordinates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol, TypeVar

from streamcore.linalg.aggregation import Aggregation, LeafRows
from streamcore.linalg.model_matrix import TransformedMatrix
from streamcore.linalg.rows import Floats, strips
from streamcore.regression.coordinates import Coordinates
from streamcore.regression.exact.band import Band, BandAggregation, Totals, chunk_bands
from streamcore.regression.exact.strip import Strip

T = TypeVar("T", covariant=True)

# Long enough that NumPy, not Python, does the work, and short enough for the shared cache.
_STRIP_CELLS = 700_000
# Where the coordinates are never formed, longer strips make threads wait less for the GIL.
_LONG_STRIP_CELLS, _VECTORS = 4_000_000, 24

#: Root leverages by a strip's leaf, start and stop.
LeverageCache = dict[tuple[int, int, int], Floats]


@dataclass(frozen=True, eq=False)
class PassRequest:
    """What a solver asks of one pass. Bands are apart, because they share their products."""

    bands: Sequence[BandAggregation] = ()
    others: Sequence[Aggregation[Strip, Any, Any]] = ()


@dataclass(frozen=True, eq=False)
class PassResult:
    """The result of each aggregation of a request, in the same places."""

    bands: Sequence[tuple[Band, Totals]]
    others: Sequence[Any]


class MultiPassSolver(Protocol[T]):
    """A calculation that needs passes over all rows, and leaves it to its caller to make them."""

    def request(self) -> PassRequest | None:
        """Return what the next pass should work out, or None if no more is needed."""

    def update(self, found: PassResult) -> None:
        """Take the result of the last request."""

    def result(self) -> T:
        """Return the answer, once no more passes are needed."""


@dataclass(frozen=True, eq=False)
class JointAggregation(Aggregation[LeafRows[Any], list[Any], list[PassResult]]):
    """Some requests, on leaves whose columns are ``[features..., targets...]``.

    The state is a list: that of every band, and then that of every other aggregation.
    `leverages` is filled in the first pass and used in later ones. On a cluster each task fills
    only its own copy.
    """

    coordinates: Coordinates
    requests: Sequence[PassRequest]
    seed: tuple[int, int]
    leverages: LeverageCache | None

    def chunk(self, leaf: LeafRows[Any]) -> list[Any]:
        """Go through a leaf a strip at a time."""
        bands, others = self._bands, self._others
        states = (
            [*chunk_bands(bands, strip), *(other.chunk(strip) for other in others)]
            for strip in self._strips(leaf)
        )
        return reduce(self.combine, states)

    def combine(self, first: list[Any], second: list[Any]) -> list[Any]:
        """Combine the states of each aggregation."""
        every = zip([*self._bands, *self._others], first, second, strict=True)
        return [aggregation.combine(a, b) for aggregation, a, b in every]

    def finalise(self, state: list[Any]) -> list[PassResult]:
        """Return a result for each request. `state` is emptied, so that no band is held twice."""
        bands = [[band.finalise(state.pop(0)) for band in one.bands] for one in self.requests]
        others = [[other.finalise(state.pop(0)) for other in one.others] for one in self.requests]
        return list(map(PassResult, bands, others))

    @property
    def _bands(self) -> list[BandAggregation]:
        return [band for request in self.requests for band in request.bands]

    @property
    def _others(self) -> list[Aggregation[Strip, Any, Any]]:
        return [other for request in self.requests for other in request.others]

    def _strips(self, leaf: LeafRows[Any]) -> Iterator[Strip]:
        coordinates, (count, width), coded = (
            self.coordinates,
            leaf.matrix.shape,
            leaf.matrix.is_coded,
        )
        basis = coordinates.basis
        # A band needs the coordinates of only the rows that it draws.
        lazy = not (self._others or coded) and coordinates.cancels_little
        shape = (max(width, _VECTORS), _LONG_STRIP_CELLS) if lazy else (width + 1, _STRIP_CELLS)
        if coded:
            # Each strip costs some products with a (width, width) matrix.
            shape = (max(leaf.matrix.cells, _VECTORS), max(_LONG_STRIP_CELLS, 4 * width**2))
        for run in strips(count, *shape):
            features, targets = leaf.matrix.take(run).split(len(basis.center))
            strip = Strip(
                TransformedMatrix(features, basis) if lazy else features.transform(basis),
                leaf.weights[run],
                coordinates.weight,
                targets,
                (*self.seed, leaf.number, run.start),
                None if leaf.groups is None else leaf.groups[run],
            )
            if self.leverages is not None and self._bands:
                place = (leaf.number, run.start, run.stop)
                if place not in self.leverages:
                    self.leverages[place] = strip.root_leverage
                strip.root_leverage = self.leverages[place]
            yield strip
