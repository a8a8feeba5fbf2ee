"""What is kept of a table after a read, or after its first stages."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from streamcore.design.labels import Label, ordered_labels
from streamcore.design.matrix import EncodedMatrix
from streamcore.design.rows import Rows, join_rows
from streamcore.linalg.moments import Moments
from streamcore.linalg.rows import Floats
from streamcore.linalg.threads import parallel_map
from streamcore.one_read.splitting import Drawn, Split, Splitter
from streamcore.one_read.tally import Tally
from streamcore.reducers.registry import default_size
from streamcore.regression.coordinates import Coordinates, coordinates_of
from streamcore.regression.exact.regions import Regions
from streamcore.regression.loss import Loss
from streamcore.regression.problem import Problem
from streamcore.regression.solve import least_squares

#: Beyond so many encoded columns no fit steers a read, since its band would hold most rows.
WIDEST = 300
#: The drawn rows of a fit that has no band, over those of a pilot sample.
PILOTS = 4
# Rows are centred if a column's mean is more than so many times its spread.
_FAR = 100.0


@dataclass(frozen=True, kw_only=True)
class Question:
    """The fits that a read is for: each target with each loss, in that order.

    With no losses it only counts, measures and samples. If it `keeps_band`, the losses have p = 1
    and the fits no penalty or constraint. `most` rows may be held at once. If it `counts_targets`,
    the tally has their histograms.
    """

    features: Sequence[str]
    targets: Sequence[str]
    losses: Sequence[Loss]
    intercept: bool
    keeps_band: bool
    most: int
    factor_width: int | None = None
    counts_targets: bool = False

    @property
    def columns(self) -> list[str]:
        """The features, and then the targets."""
        return [*self.features, *self.targets]

    def labels_among(self, labels: Iterable[Label]) -> tuple[Label, ...]:
        """Return those of some labels that belong to its columns, the targets last."""
        columns = self.columns
        return ordered_labels(columns, (label for label in labels if label.column in columns))

    @property
    def fits(self) -> list[tuple[int, Loss]]:
        """The place of each fit's target, and its loss."""
        return [(target, loss) for target in range(len(self.targets)) for loss in self.losses]


@dataclass(frozen=True, eq=False)
class Stage:
    """The rows that one splitter summed. The fields are those of a `Split`."""

    splitter: Splitter
    drawn: Sequence[Drawn]
    sums: Floats
    radius: float

    @classmethod
    def of(cls, splitter: Splitter, split: Split) -> "Stage":
        """Join the pieces of a split's sample."""
        rows = join_rows([one.rows for one in split.drawn])
        drawn = Drawn(rows, np.concatenate([one.probability for one in split.drawn]))
        return cls(splitter, [drawn] if len(rows) else [], split.sums, split.radius)


@dataclass(frozen=True, eq=False)
class Reading:
    """The tally of some rows. Each of them is in the `band`, or was summed in one stage."""

    question: Question
    tally: Tally
    band: Sequence[Rows]
    stages: Sequence[Stage] = ()

    @property
    def labels(self) -> tuple[Label, ...]:
        """The encoded columns, the targets last."""
        return self.tally.labels

    @property
    def features(self) -> tuple[Label, ...]:
        """The encoded features, with every level."""
        return self.labels[: -len(self.question.targets)]

    @property
    def moments(self) -> Moments:
        """The moments of all rows."""
        return self.tally.moments

    @property
    def drawn(self) -> list[Drawn]:
        """The sample of the rows that were summed."""
        return [drawn for stage in self.stages for drawn in stage.drawn]

    @property
    def nbytes(self) -> int:
        """The memory of the rows that are held."""
        rows = sum(map(len, self.band)) + sum(len(drawn.rows) for drawn in self.drawn)
        return 8 * rows * (len(self.question.columns) + 2)

    @property
    def is_whole(self) -> bool:
        """Whether the pilot sample holds every row."""
        return not self.stages and self.tally.count <= 3 * self.pilot_size

    @property
    def can_steer(self) -> bool:
        """Whether fits of these rows can steer the splitting of others."""
        is_narrow = self.moments.has_factor and len(self.features) <= WIDEST
        return bool(self.question.losses and is_narrow and self.coordinates.rank)

    @cached_property
    def coordinates(self) -> Coordinates:
        """Those of `features`."""
        return coordinates_of(self.tally.moments_of(self.features), self.question.intercept)

    @property
    def pilot_size(self) -> int:
        """The rows of a pilot sample."""
        return max(default_size(len(self.labels), len(self.question.columns)), 4_000)

    @cached_property
    def pilot(self) -> Rows:
        """Weighted rows that stand for all."""
        if self.is_whole:
            return join_rows(self.band)
        drawn = self.drawn
        if any(map(len, self.band)):
            regions = self._least_squares() if self.can_steer else None
            rate = self.pilot_size / self.tally.count
            splitter = Splitter(labels=self.labels, regions=regions, rate=rate, seed=(0,))
            drawn = drawn + self.split_band(splitter).drawn
        return join_rows([one.weighted for one in drawn])

    @property
    def weights(self) -> Floats:
        """The weights of the pilot sample."""
        return self.pilot.weights

    def model_matrix(self, _: object = None) -> EncodedMatrix:
        """Return the pilot sample, with a column for each label."""
        return self.pilot.encode(self.labels).matrix

    def as_sample(self) -> "Reading":
        """Return it with the band summed too, and with few enough drawn rows for a pilot sample."""
        reading, size = self, PILOTS * self.pilot_size
        if count := sum(map(len, self.band)):
            last = self.stages[-1].splitter
            splitter = replace(last, radius=0.0, rate=size / count, seed=(3,))
            reading = self.after(splitter, self.split_band(splitter))
        share = 3 * size / max(sum(len(drawn.rows) for drawn in reading.drawn), 1)
        if share >= 1 or not count:
            return reading
        stages = [replace(s, drawn=[one.thin(share) for one in s.drawn]) for s in reading.stages]
        return replace(reading, stages=stages)

    def split_band(self, splitter: Splitter) -> Split:
        """Split the band again."""
        parts = [rows for rows in self.band if len(rows)] or self.band[:1]
        return reduce(splitter.combine, parallel_map(splitter.split, parts))

    def after(self, splitter: Splitter, split: Split) -> "Reading":
        """Return it with the band of a split that took in the present one."""
        return replace(self, band=split.band, stages=(*self.stages, Stage.of(splitter, split)))

    def regions(self, coefficients: Floats, units: Floats, shape: Floats | None = None) -> Regions:
        """Return regions around the (k, d) coefficients of `features`. By default, spheres."""
        coordinates, moments = self.coordinates, self.moments
        if shape is None:
            shape = np.sqrt(coordinates.weight / coordinates.rank) * np.eye(coordinates.rank)
        spreads = np.linalg.norm(moments.factor, axis=0) / np.sqrt(moments.weight)
        is_number = np.array([label.level is None for label in self.labels])
        origin = moments.mean * (is_number & (np.abs(moments.mean) > _FAR * spreads))
        targets, losses = zip(*self.question.fits, strict=True)
        return Regions(coordinates, origin, losses, targets, coefficients, units, shape)

    def _least_squares(self) -> Regions:
        """Its residuals show the rows that a high power hangs on."""
        problem, question = Problem(Loss(2), self.question.intercept), self.question
        each = [self.tally.moments_of([*self.features, Label(name)]) for name in question.targets]
        found = [least_squares(joint, problem) for joint in each]
        fits = [found[target] for target, _ in question.fits]
        units = np.sqrt([fit.loss / self.moments.weight for fit in fits])
        return self.regions(np.array([fit.coefficients for fit in fits]), np.where(units, units, 1))
