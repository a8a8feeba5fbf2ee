"""What a tracked fit keeps of each segment: some consecutive rows of one batch, usually a leaf."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from streamcore.design.labels import levels_of
from streamcore.design.rows import Rows
from streamcore.engine.metric import Metric
from streamcore.engine.splitting import Splitter
from streamcore.engine.summary import Kept, Rule, Summary, draw
from streamcore.engine.tally import Tally
from streamcore.linalg.rows import Floats
from streamcore.sources.values import Coded

#: A segment's sample has about so many rows at least, since all other batches may be dropped.
FEWEST = 20
# A band of so many numbers is stored as two rings, and the inner one has this share of its rows.
_TWO_RINGS_FROM, _INNER_SHARE = 60_000, 0.15


@dataclass(frozen=True, eq=False)
class Cohort:
    """The metric, and each task's rule, that some segments were split by together."""

    metric: Metric
    rules: Sequence[Rule]


@dataclass(frozen=True, eq=False)
class Ring:
    """Some rows for each task, which were certain to be kept. There are `counts` of them.

    They may be held as `rows`, and may be in the object of this `name`. An outer ring has
    `summaries` that stand for its rows while the fit stays within the inner one.
    """

    counts: Sequence[int]
    rows: Sequence[Rows] = ()
    name: str = ""
    summaries: Sequence[Summary] = ()

    @classmethod
    def of(cls, rows: Sequence[Rows], summaries: Sequence[Summary] = ()) -> "Ring":
        """Hold the rows of each task."""
        return cls(list(map(len, rows)), rows, summaries=summaries)


@dataclass(frozen=True, eq=False)
class Segment:
    """The tally of some rows, and what stands for them.

    That is one of three things: all the `rows`; a `drawn` sample; or, once a `cohort` has split
    them, the `rings` of the rows near each task's fit and the `summaries` of the others.
    """

    tally: Tally
    rows: Rows | None = None
    drawn: Kept | None = None
    cohort: Cohort | None = None
    rings: Sequence[Ring] = ()
    summaries: Sequence[Summary] = ()

    @property
    def held_rows(self) -> int:
        """The rows that it has in memory, beside its samples."""
        return len(self.rows or ()) + sum(sum(ring.counts) for ring in self.rings if ring.rows)

    @property
    def kept_rows(self) -> int:
        """The rows that it would store."""
        of_rings = sum(sum(ring.counts) + sum(map(len, ring.summaries)) for ring in self.rings)
        return len(self.drawn or ()) + sum(map(len, self.summaries)) + of_rings

    def released(self) -> "Segment":
        """Let go of the rows of its rings, which have been stored.

        Its samples are copied, since they may be views of the same arrays.
        """
        rings = [replace(one, rows=(), summaries=_copies(one.summaries)) for one in self.rings]
        return replace(self, rings=rings, summaries=_copies(self.summaries))

    def sampled(self, rate: float) -> "Segment":
        """Keep only a share of its rows, drawn with no fit to go by."""
        assert self.rows is not None
        rate = max(rate, (FEWEST + len(self.tally.labels)) / len(self.rows))
        drawn = draw(self.rows, min(rate, 1))
        return Segment(self.tally, drawn=drawn)

    def split(self, cohort: Cohort, splitter: Splitter) -> "Segment":
        """Split its rows by a cohort's splitter."""
        assert self.rows is not None
        least = FEWEST / self.tally.weight
        if any(rule.even_rate < least for rule in splitter.rules):
            rules = [replace(one, even_rate=max(one.even_rate, least)) for one in splitter.rules]
            splitter = replace(splitter, rules=rules)
        found = splitter.finalise(splitter.chunk(_in_levels_of(cohort, self.rows)))
        near, others = zip(*(summary.apart() for summary in found), strict=True)
        rings = [Ring.of(near)]
        cells = min(map(len, near)) * (len(near[0].values.names) + len(near[0].values.texts) + 4)
        if cells >= _TWO_RINGS_FROM and splitter.rules[0].task.loss.is_piecewise_linear:
            each = zip(splitter.rules, found, strict=True)
            inner, outer, summaries = zip(*(_rings(splitter, *one) for one in each), strict=True)
            rings = [Ring.of(inner), Ring.of(outer, summaries)]
        return Segment(self.tally, cohort=cohort, rings=rings, summaries=others)


def as_sample(rows: Rows, probability: Floats) -> Kept:
    """Take weighted rows for a sample that was drawn with about these probabilities."""
    probability = np.minimum(probability, 1)
    return Kept.of(replace(rows, weights=rows.weights * probability), probability)


def _in_levels_of(cohort: Cohort, rows: Rows) -> Rows:
    """List the cohort's levels first, so that the rows of its segments are quick to join."""
    levels, texts = levels_of(cohort.metric.coding.labels), rows.values.texts
    texts = {
        name: Coded.concatenate([Coded(list(levels.get(name, ())), text.codes[:0]), text])
        for name, text in texts.items()
    }
    return replace(rows, values=replace(rows.values, texts=texts, originals={}))


def _copies(summaries: Sequence[Summary]) -> list[Summary]:
    return [replace(one, kept=[x.take(np.arange(len(x))) for x in one.kept]) for one in summaries]


def _rings(splitter: Splitter, rule: Rule, summary: Summary) -> tuple[Rows, Rows, Summary]:
    """Return the inner and the outer rows that were certain to be kept, and the outer's summary."""
    (kept,) = summary.kept
    distances = np.abs(kept.residuals) / kept.lengths
    is_certain = kept.probability >= 1
    radius = float(np.quantile(distances[is_certain], _INNER_SHARE))
    is_outer = distances > max(radius, rule.tie)
    inner, outer = (kept.rows.take(np.flatnonzero(is_certain & x)) for x in (~is_outer, is_outer))
    return inner, outer, splitter.split_again(replace(rule, radius=radius), Kept.of(outer))


@dataclass(frozen=True, eq=False)
class BatchState:
    """The segments of one batch, and its counts in the columns of the fit.

    If it `is_coreset`, its rows could not be read, and its segment has its coreset instead.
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
