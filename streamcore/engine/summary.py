"""The summary: what one task keeps of some rows, in place of them.

The rows are split around a fit, the *centre*. Those within a *radius* of it are kept, and so is a
weighted sample of the others. Every other row is replaced by the tangent of its loss at the centre,
and those tangents add up to one linear function. Summaries of different rows need not share their
centre or their metric, so those of stages, leaves or batches are merged by listing them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from streamcore.design.rows import Rows, join_rows
from streamcore.engine.metric import Metric
from streamcore.engine.question import Answer, Task
from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.systematic import subsample

# A row of more than this length is thinned no less than one of this length.
_LONGEST = 1e3
#: A tied row is scarce if its psi, before it is clipped, is so many times the range of psi.
SCARCE_BEYOND = 10.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Rule:
    """How a task's rows are split. Residuals are measured in the `unit`.

    Attributes
    ----------
    centre
        The fit, as a full vector.
    radius
        Every row at a smaller distance is kept, unless it is tied.
    tie, tie_point
        A row within this distance is tied, and its psi is its product with this vector, clipped.
    softening, near_rate, even_rate
        The probability of another row is its weight times a sum of its two `sampling_rates`.
    tie_rate
        That of a tied row is its weight times its squared length times this. By default it is 1.
    unknown_rate
        That of a row with a level that the metric lacks is its weight times this, or by default 1.
    scarce_beyond
        A tied row is always kept if its unclipped psi is so many times the range of psi.
    most, sample
        If more rows than these would be kept within the radius, or beyond it, the rule is narrowed.
    """

    task: Task
    centre: Floats
    unit: float
    radius: float
    tie: float
    tie_point: Floats
    softening: float
    near_rate: float
    even_rate: float
    tie_rate: float = np.inf
    unknown_rate: float = np.inf
    scarce_beyond: float = SCARCE_BEYOND
    most: int
    sample: int

    @property
    def clear_radius(self) -> float:
        """The distance within which every row is kept."""
        return self.radius if min(self.tie_rate, self.unknown_rate) == np.inf else 0.0


@dataclass(frozen=True, eq=False)
class Kept:
    """Some m rows with their own weights, and the (m,) probability that each had of being kept.

    `psi`, `residuals` and `lengths` are those of the split that kept them.
    """

    rows: Rows
    probability: Floats
    psi: Floats
    residuals: Floats
    lengths: Floats

    @classmethod
    def of(cls, rows: Rows, probability: Floats | None = None) -> "Kept":
        """Take rows that no split has measured."""
        zeros, ones = np.zeros(len(rows)), np.ones(len(rows))
        return cls(rows, ones if probability is None else probability, zeros, zeros, ones)

    @classmethod
    def join(cls, parts: Sequence["Kept"]) -> "Kept":
        """Put rows end to end."""
        if len(parts) == 1:
            return parts[0]
        vectors = zip(*(part._vectors for part in parts), strict=True)
        return cls(join_rows([part.rows for part in parts]), *map(np.concatenate, vectors))

    def __len__(self) -> int:
        return len(self.probability)

    @property
    def weighted(self) -> Rows:
        """The rows with the weights that they stand for, after Horvitz and Thompson."""
        return replace(self.rows, weights=self.rows.weights / self.probability)

    def take(self, index: Index | slice) -> "Kept":
        """Return some of the rows."""
        return Kept(self.rows.take(index), *(vector[index] for vector in self._vectors))

    def thinned(self, size: int) -> "Kept":
        """Return about so many rows that stand for the same, drawn by weight and leverage."""
        if len(self) <= size:
            return self
        weights, leverage = self.weighted.weights, np.minimum(self.lengths, _LONGEST) ** 2
        # Half goes by weight alone, however many rows have a level that the metric did not know.
        index, factors = subsample(weights * (leverage + np.average(leverage, 0, weights)), size)
        return replace(some := self.take(index), probability=some.probability / factors)

    @property
    def _vectors(self) -> tuple[Floats, ...]:
        return self.probability, self.psi, self.residuals, self.lengths


@dataclass(frozen=True, eq=False)
class Tangents:
    """The sum of the tangents of the rows that a split did not keep, in powers of its `unit`.

    Attributes
    ----------
    centre, radius
        A full vector, and a distance from it that none of these rows is under.
    score
        The full vector ``sum w psi u``: minus their gradient.
    loss, slack
        Their loss at the centre, and by how much the tangents lie under it there.
    mass
        The sum of their weights times their lengths.
    """

    metric: Metric
    centre: Floats
    unit: float
    radius: float
    score: Floats
    loss: float
    slack: float
    mass: float

    def __add__(self, other: "Tangents") -> "Tangents":
        """Join the sums of the same split."""
        return replace(
            self,
            radius=min(self.radius, other.radius),
            score=self.score + other.score,
            loss=self.loss + other.loss,
            slack=self.slack + other.slack,
            mass=self.mass + other.mass,
        )

    def reach(self, answer: Answer) -> float:
        """Return the reach of the move from the centre to some coefficients."""
        return self.metric.reach(self.centre, self.metric.coding.full(answer)) / self.unit


@dataclass(frozen=True, eq=False)
class Summary:
    """The `kept` rows of one split, and the `tangents` of its others.

    With no tangents, it is a sample that proves nothing, unless it `is_whole`. One that comes
    straight from a pass has its `rule`.
    """

    kept: Sequence[Kept]
    tangents: Tangents | None = None
    rule: Rule | None = None
    is_whole: bool = False

    @classmethod
    def of(cls, parts: Sequence[Rows]) -> "Summary":
        """Keep all of some rows."""
        return cls(list(map(Kept.of, parts)), is_whole=True)

    def __len__(self) -> int:
        return sum(map(len, self.kept))

    @property
    def unit(self) -> float:
        """That of the kept rows' psi."""
        return self.tangents.unit if self.tangents else 1.0

    @property
    def is_sample(self) -> bool:
        """Whether some rows are neither kept nor summed."""
        return not (self.tangents or self.is_whole)

    def thinned(self, size: int) -> "Summary":
        """Return it with every so many of the rows that were certain to be kept, if they are many.

        It then proves nothing. Rows of great length stay, since each may hold a rare direction.
        """
        if (step := len(self) // size + 1) == 1:
            return self
        kept = []
        for one in self.kept:
            is_common = (one.probability >= 1) & (one.lengths < np.sqrt(step))
            is_kept = ~is_common
            is_kept[::step] = True
            some = one.take(index := np.flatnonzero(is_kept))
            kept.append(
                replace(some, probability=some.probability / np.where(is_common[index], step, 1))
            )
        return Summary(kept)

    def sampled(self) -> "Summary":
        """Return it without the rows that were certain to be kept, which may be split anew."""
        kept = [one.take(np.flatnonzero(one.probability < 1)) for one in self.kept]
        return replace(self, kept=kept, rule=None)

    def apart(self) -> tuple[Rows, "Summary"]:
        """Return the rows that were certain to be kept, which may be split anew, and the rest."""
        kept = Kept.join(self.kept)
        is_certain = kept.probability >= 1
        rest = replace(self, kept=[kept.take(np.flatnonzero(~is_certain))])
        return kept.rows.take(np.flatnonzero(is_certain)), rest


def draw(rows: Rows, rate: float) -> Kept:
    """Draw a share of some rows with no fit to go by: by weight, and more of each rare level."""
    importance = rows.weights
    for text in rows.values.texts.values():
        masses = np.bincount(text.codes, rows.weights) + 1e-300
        shares = masses.sum() / np.count_nonzero(masses > 1e-300) / masses
        importance = importance + rows.weights * shares.take(text.codes)
    index, factors = subsample(importance, ceil(rate * len(rows)))
    return Kept.of(rows.take(index), 1 / factors)
