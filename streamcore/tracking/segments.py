"""What a tracked fit keeps of each segment: some consecutive rows of one batch, usually a leaf."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from streamcore.design.rows import Rows
from streamcore.linalg.moments import Moments, merge, moments
from streamcore.linalg.rows import Floats
from streamcore.one_read.splitting import Drawn
from streamcore.one_read.tally import Tally
from streamcore.tracking.metric import Metric


@dataclass(frozen=True, eq=False)
class Ring:
    """Some `count` rows, which are held or can be loaded. One may stand for several equal ones."""

    count: int
    load: Callable[[], Drawn]

    @classmethod
    def of(cls, drawn: Drawn) -> "Ring":
        """Hold some rows."""
        return cls(len(drawn.rows), _Held(drawn))


@dataclass(frozen=True, eq=False)
class _Held:
    """Unlike a closure, it can be sent from a worker."""

    drawn: Drawn

    def __call__(self) -> Drawn:
        return self.drawn


@dataclass(frozen=True, eq=False)
class Band:
    """The rows near one quantile's fit, in J rings by their distance: residual over length.

    Attributes
    ----------
    centre
        The (1 + F,) coefficients that distances are measured from.
    radii, shares
        (J,): no row beyond a ring is nearer than its radius; and the share of rows up to there.
    beyond
        (J, 2 + F): for the rows beyond each ring, their loss at the centre and ``sum w psi u``.
    sample
        A sample of the rows beyond the last ring.
    """

    centre: Floats
    radii: Floats
    shares: Floats
    beyond: Floats
    rings: Sequence[Ring]
    sample: Ring

    def level(self, reach: float, share: float = 0.0) -> int:
        """Return the first ring that covers a reach and a further share of the rows, or J."""
        if self.radii[0] < np.inf:
            reach += share * self.radii[0] / max(self.shares[0], 1e-9)
        return int(np.searchsorted(self.radii, reach, side="right"))


@dataclass(frozen=True, eq=False)
class Expansion:
    """A smooth loss around a (1 + F,) `centre`: its value and ``sum w psi u``, and its curvature.

    The `hessian` is a lower bound, and the usual curvature is `excess` times as large.
    """

    centre: Floats
    sums: Floats
    hessian: Floats
    excess: float


@dataclass(frozen=True, eq=False)
class Segment:
    """The moments of some rows, and either the `rows` themselves or what each fit needs of them.

    `squares` are the moments by squared weight, where the weights differ.
    """

    metric: Metric
    squares: Moments | None = None
    rows: Rows | None = None
    bands: Sequence[Band] = ()
    expansions: Sequence[Expansion] = ()

    @classmethod
    def of(cls, rows: Rows, columns: Sequence[str], targets: int) -> "Segment":
        """Measure some rows, and hold them."""
        tally, weights, squares = Tally.of(rows, columns, None), rows.weights, None
        if weights.min() < weights.max():
            squares = merge([moments(rows.encode(tally.labels).matrix, weights * weights)])
        # Merging makes a factor triangular, and half of its numbers then take no space.
        return cls(Metric(replace(tally, moments=merge([tally.moments])), targets), squares, rows)

    @property
    def tally(self) -> Tally:
        """The count, the labels and the moments."""
        return self.metric.tally

    @property
    def squares_factor(self) -> Floats:
        """A few rows whose Gram matrix is ``sum w^2 u u'``."""
        if self.squares:
            return self.metric.factor_of(self.squares)
        return self.metric.factor * (self.tally.moments.weight / np.sqrt(self.tally.count))


@dataclass(frozen=True, eq=False)
class BatchState:
    """The segments of one batch, and its counts in the columns of the fit.

    If it `is_coreset`, its rows could not be read, and its segment holds its coreset instead.
    """

    segments: Sequence[Segment]
    rows: int
    skipped: int
    missing: dict[str, int] = field(default_factory=dict)
    is_coreset: bool = False

    @property
    def can_be_stored(self) -> bool:
        """Whether its segments are of its own rows, and have been reduced."""
        return not self.is_coreset and all(segment.rows is None for segment in self.segments)

    def with_segments(self, segments: Sequence[Segment]) -> "BatchState":
        """Return it with what is to be kept of its segments."""
        return replace(self, segments=segments)
