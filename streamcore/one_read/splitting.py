"""Split rows into a band that is kept, and the others, which are summed and sampled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from streamcore.design.labels import Label
from streamcore.design.rows import Rows
from streamcore.linalg.model_matrix import ALL, ModelMatrix
from streamcore.linalg.rows import Floats, strips
from streamcore.linalg.systematic import uniform_sequence
from streamcore.regression.exact.regions import Regions

# A strip is multiplied three times, and should stay in the shared cache meanwhile.
_STRIP_CELLS, _VECTORS = 1_500_000, 12
# A band that overflows is cut to this share of its limit.
_AFTER_CUT = 0.7


@dataclass(frozen=True, eq=False)
class Drawn:
    """Rows that were summed, and also drawn into a sample with these (m,) probabilities."""

    rows: Rows
    probability: Floats

    @property
    def weighted(self) -> Rows:
        """The rows with the weights that they stand for, after Horvitz and Thompson."""
        return replace(self.rows, weights=self.rows.weights / self.probability)

    def thin(self, share: float) -> "Drawn":
        """Keep about a share of the rows, and all that were certain to be drawn."""
        chances = np.where(self.probability < 1, share, 1)
        kept = np.flatnonzero(uniform_sequence(len(chances)) < chances)
        return Drawn(self.rows.take(kept), (self.probability * chances)[kept])


@dataclass(frozen=True, eq=False)
class Split:
    """The `band` with its rows' `distances`, and what is known of the other rows.

    Attributes
    ----------
    sums
        (k, 1 + D): for each fit, ``sum w psi [1, row - origin]``.
    radius
        No summed row is nearer than this to any fit.
    """

    band: list[Rows]
    distances: list[Floats]
    drawn: list[Drawn]
    sums: Floats
    radius: float

    def __add__(self, other: "Split") -> "Split":
        return Split(
            self.band + other.band,
            self.distances + other.distances,
            self.drawn + other.drawn,
            self.sums + other.sums,
            min(self.radius, other.radius),
        )

    def __len__(self) -> int:
        return sum(map(len, self.band))


@dataclass(frozen=True, eq=False, kw_only=True)
class Splitter:
    """Keeps the rows within `radius` of any fit, up to `most`, and draws a share `rate` of all.

    `labels` are the columns that the `regions` know. With no regions, rows are only drawn.
    """

    labels: Sequence[Label]
    regions: Regions | None
    rate: float
    seed: tuple[int, ...]
    radius: float = 0.0
    most: int = 0

    def split(self, rows: Rows) -> Split:
        """Split the rows of one leaf."""
        matrix = rows.encode(self.labels).matrix
        fits = len(self.regions.losses) if self.regions else 0
        generator = np.random.default_rng([*self.seed, rows.number, len(rows)])
        if not len(rows):
            sums = np.zeros((fits, 1 + len(self.labels)) if fits else 0)
            return Split([rows], [np.empty(0)], [Drawn(rows, np.empty(0))], sums, self.radius)
        parts = [
            self._split_strip(rows.take(run), generator)
            for run in strips(len(rows), max(matrix.cells, _VECTORS) + 2 * fits, _STRIP_CELLS)
        ]
        near, distances, drawn, probability, sums = zip(*parts, strict=True)
        split = Split(
            [rows.take(np.flatnonzero(np.concatenate(near)))],
            [np.concatenate(distances)],
            [Drawn(rows.take(np.flatnonzero(np.concatenate(drawn))), np.concatenate(probability))],
            np.sum(sums, axis=0),
            self.radius,
        )
        return self._within_limit(split)

    def combine(self, first: Split, second: Split) -> Split:
        """Join two splits. If the band is then too long, lower its radius."""
        return self._within_limit(first + second)

    def encode(self, rows: Rows) -> ModelMatrix:
        """Return rows as the regions take them."""
        return rows.minus(self._origin).encode(self.labels).matrix.take(ALL)

    def psi(self, rows: Rows, fit: int) -> Floats:
        """Return the (n,) psi with which some rows were summed for one fit."""
        if not self.regions:
            return np.zeros(len(rows))
        residuals = self.regions.residuals(self.encode(rows), slice(fit, fit + 1))
        return self.regions.psi(residuals, fit)[0] * ~rows.has_other_level(self.labels)

    def distances(self, rows: Rows) -> Floats:
        """Return the (n,) distances of some rows from the nearest fit."""
        return self._measure(rows, self.encode(rows))[2]

    def _measure(self, rows: Rows, matrix: ModelMatrix) -> tuple[Floats, Floats, Floats]:
        """Return the residuals, the lengths and the distances. A row of a new kind has none."""
        assert self.regions
        residuals, lengths = self.regions.residuals(matrix), self.regions.lengths(matrix)
        distances = np.abs(residuals[0]) if len(residuals) == 1 else np.abs(residuals).min(axis=0)
        distances /= lengths
        if (is_outside := self.regions.is_outside_span(matrix)) is not None:
            distances[is_outside] = 0
        if rows.values.texts:
            distances[rows.has_other_level(self.labels)] = 0
        return residuals, lengths, distances

    def _split_strip(
        self, rows: Rows, generator: np.random.Generator
    ) -> tuple[np.ndarray, Floats, np.ndarray, Floats, Floats]:
        """Return the band's mask and distances, the sample's mask and probabilities, and sums."""
        keys, regions = generator.random(len(rows)), self.regions
        if regions is None:
            probability = np.minimum(rows.weights * (self.rate / rows.weights.mean()), 1)
            drawn = keys < probability
            return np.zeros(len(rows), bool), np.empty(0), drawn, probability[drawn], np.empty(0)
        residuals, lengths, distances = self._measure(rows, matrix := self.encode(rows))
        is_near = distances < self.radius
        weights = rows.weights * ~is_near
        probability = self._probability(residuals, lengths, distances, weights)
        drawn = keys < probability
        if rows.values.texts:
            # The sums have no place for a new level. Zero is the slope of a tangent too.
            weights *= ~rows.has_other_level(self.labels)
        scores = regions.psi(residuals)
        scores *= weights
        sums = np.column_stack([scores.sum(axis=1), matrix.rmatvec(scores)])
        return is_near, distances[is_near], drawn, np.minimum(probability[drawn], 1), sums

    def _probability(
        self, residuals: Floats, lengths: Floats, distances: Floats, weights: Floats
    ) -> Floats:
        """Draw half by leverage, and half where the loss is most likely to leave its tangent."""
        assert self.regions
        p, leverage = self.regions.losses[0].p, lengths * lengths
        leverage += 1
        if p < 2:
            curved = 1 / (distances + max(self.radius, 0.1))
        else:
            sizes = np.abs(residuals).max(axis=0) + 1e-100
            curved = (sizes / sizes.max()) ** p + (leverage / leverage.max()) ** (p / 2)
        half = self.rate * len(weights) / 2
        probability = leverage * (half / (weights @ leverage + 1e-200))
        probability += curved * (half / (weights @ curved + 1e-200))
        probability *= weights
        return probability

    def _within_limit(self, split: Split) -> Split:
        if len(split) <= self.most:
            return split
        wanted = int(_AFTER_CUT * self.most)
        radius = float(np.partition(np.concatenate(split.distances), wanted)[wanted])
        narrower = replace(self, radius=radius, most=len(split), seed=(*self.seed, len(split)))
        parts = (narrower.split(rows) for rows in split.band if len(rows))
        return reduce(Split.__add__, parts, replace(split, band=[], distances=[]))

    @cached_property
    def _origin(self) -> Floats:
        assert self.regions
        return self.regions.origin[[label.level is None for label in self.labels]]
