"""Split a segment's rows into the rings of a band, and the sums and a sample of the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, sqrt

import numpy as np

from streamcore.design.rows import Rows, join_rows
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats
from streamcore.linalg.systematic import uniform_sequence
from streamcore.one_read.splitting import Drawn
from streamcore.regression.formulation import spaced, typical_spread
from streamcore.regression.loss import Loss
from streamcore.regression.quantiles import quantile_of
from streamcore.tracking.metric import Metric, summed
from streamcore.tracking.packing import band_bytes, moments_bytes
from streamcore.tracking.segments import Band, Ring, Segment

# The shares of the rows in a band and in its sample. If the size of their source is known, they
# take a share of its bytes instead, up to a larger band. Tuned on the flights, day by day.
_BAND, _SAMPLE, _BYTES, _LARGEST_BAND = 0.07, 0.007, 0.094, 0.1
_CUTS = 2
# Over all segments: the fewest rows of a band; the most that a short table's may have, whatever
# their bytes; and the fewest of a sample, in all and for each coefficient.
_FEWEST, _SHORT_TABLE, _FEWEST_DRAWN, _DRAWN_PER_RANK = 1_000, 4_000, 400, 80
_FEWEST_IN_SEGMENT, _FEWEST_IN_RING, _RINGS = 20, 700, 6
# Rows that lie on the fit are all kept, up to this share.
_MOST_TIED = 0.25
# A row lies on the fit, as far as a solver can tell, within this share of the target's spread.
_TIE = 1e-10
_ODD = np.uint64(0x9E3779B97F4A7C15)


def share_crossed(rank: int, rows: float, loss: Loss) -> float:
    """Bound the share of the rows within the reach of a fit's own standard errors."""
    tau = quantile_of(loss)
    return 2 * sqrt(tau * (1 - tau) * rank / max(rows, 1)) * (sqrt(rank) + 2.5)


@dataclass(frozen=True, eq=False)
class Sizing:
    """How many rows to keep, in a fit of so many `rows` and of this `rank`.

    A band that is `wide`, as a share of the rows, is held only until the fit is known.
    """

    rows: int
    rank: int
    wide: float = 0.0

    def bands(self, count: int, loss: Loss, is_measured: bool) -> tuple[int, int]:
        """Return the least and the usual size of a segment's band, whose bytes may be measured."""
        needed = min(share_crossed(self.rank, self.rows, loss), _SHORT_TABLE / self.rows)
        share = max(needed, _FEWEST / self.rows, _BAND / 4, self.wide)
        least = max(ceil(share * count), _FEWEST_IN_SEGMENT)
        return least, max(least, ceil((_LARGEST_BAND if is_measured else _BAND) * count))

    def sample(self, count: int) -> int:
        """Return the size of a segment's sample."""
        return ceil(
            max(_SAMPLE, max(_FEWEST_DRAWN, _DRAWN_PER_RANK * self.rank) / self.rows) * count
        )

    @staticmethod
    def usual_share() -> float:
        """Return the most of a long table's rows that one fit keeps, as a share."""
        return _LARGEST_BAND + _SAMPLE


def split_segment(
    segment: Segment,
    fits: Sequence[tuple[int, Loss]],
    centres: Sequence[Floats],
    sizing: Sizing,
    source_bytes: float = np.inf,
) -> Segment:
    """Give a segment a band around each centre, in place of its rows or of its wider bands.

    Each fit is the place of its target, and its loss. A row took `source_bytes` in its file.
    """
    metric, count, bands = segment.metric, segment.tally.count, []
    whole = None if segment.rows is None else _Measured.of(metric, _merge_equal(segment.rows))
    budget = np.inf if sizing.wide else _BYTES * source_bytes * count - moments_bytes(segment)
    for fit, ((target, loss), centre) in enumerate(zip(fits, centres, strict=True)):
        wider = None if whole else segment.bands[fit]
        held = whole or _Measured.of(
            metric, join_drawn([r.load() for r in segment.bands[fit].rings])
        )
        draws = -(-sizing.sample(count) // (2 if wider or sizing.wide else 1))
        split = partial(_split, metric, held, target, loss, centre, draws=draws, wider=wider)
        least, size = sizing.bands(count, loss, is_measured=budget < np.inf)
        band = split(size)
        # The bytes are not quite in proportion to the rows, so one cut may not be enough.
        for _ in range(_CUTS if budget < np.inf else 0):
            if size <= least or (share := budget / band_bytes(band, metric)) >= 1:
                break
            kept = sum(ring.count for ring in band.rings)
            size = max(int(0.99 * share * (kept + draws)) - draws, least)
            band = split(size)
        bands.append(band)
    return replace(segment, rows=None, bands=bands)


def join_drawn(parts: Sequence[Drawn]) -> Drawn:
    """Put rows end to end, with their probabilities."""
    rows = join_rows([one.rows for one in parts])
    return Drawn(rows, np.concatenate([one.probability for one in parts]))


def tangents(metric: Metric, rows: Rows, target: int, loss: Loss, centre: Floats) -> Floats:
    """Return the (2 + F,) loss of some rows at a centre, and their ``sum w psi u``."""
    features, targets = metric.encode(rows)
    return _sums(features, targets[target] - metric.fitted(features, centre), rows.weights, loss)


@dataclass(frozen=True, eq=False)
class _Measured:
    """Some rows, encoded, with their (n,) lengths."""

    drawn: Drawn
    features: ModelMatrix
    targets: Floats
    lengths: Floats

    @classmethod
    def of(cls, metric: Metric, drawn: Drawn) -> "_Measured":
        features, targets = metric.encode(drawn.rows)
        lengths = metric.lengths(features) if len(drawn.rows) else np.empty(0)
        return cls(drawn, features, targets, lengths)


def _split(
    metric: Metric,
    held: _Measured,
    target: int,
    loss: Loss,
    centre: Floats,
    size: int,
    draws: int,
    wider: Band | None,
) -> Band:
    """Split all of a segment's rows, or those of a `wider` band, whose other rows stay summed."""
    if wider and not len(held.lengths):
        return wider
    drawn, count = held.drawn, metric.tally.count
    residuals = held.targets[target] - metric.fitted(held.features, centre)
    distances, weights = np.abs(residuals) / held.lengths, drawn.rows.weights / drawn.probability
    tie = 64 * metric.rounding(centre) + _TIE * (typical_spread(held.targets[target]) or 1.0)
    radii = _radii(distances, size, tie, count)
    outside = np.zeros(2 + len(metric.features))
    if wider:
        # By the triangle inequality, its summed rows are at least this far from the new centre.
        limit = wider.radii[-1] - metric.reach(wider.centre, centre)
        if centre is wider.centre:
            limit = wider.radii[-1]
        elif limit < 0.8 * min(radii[-1], wider.radii[-1]):
            return _split(metric, held, target, loss, wider.centre, size, draws, wider)
        radii, outside = np.unique(np.minimum(radii, limit)), wider.beyond[-1].copy()
        outside[0] -= outside[1:] @ metric.gamma(centre - wider.centre)

    places = np.searchsorted(radii, distances, side="right")
    is_far = places == len(radii)
    members = [np.flatnonzero(places == ring) for ring in range(len(radii))]
    sums = [_sums(held.features.take(m), residuals[m], weights[m], loss) for m in members[1:]]
    sums.append(outside + _sums(held.features, residuals, weights * is_far, loss))
    scores = np.abs(loss.derivative(residuals)) * weights * is_far
    sample = _sample(drawn, distances, held.lengths, scores, radii[-1], draws)
    return Band(
        centre,
        radii,
        np.cumsum([np.sum(1 / drawn.probability[m]) for m in members]) / count,
        np.cumsum(sums[::-1], axis=0)[::-1],
        [Ring.of(Drawn(drawn.rows.take(m), drawn.probability[m])) for m in members],
        Ring.of(join_drawn([sample, wider.sample.load()]) if wider else sample),
    )


def _radii(distances: Floats, size: int, tie: float, count: int) -> Floats:
    """Return the rising radii of rings that each double the rows, up to `size` beyond any ties.

    If too many rows are tied, no band can prove anything, and the radius is 0.
    """
    tied = int(np.count_nonzero(distances <= tie))
    if tied > _MOST_TIED * count and size < len(distances):
        return np.zeros(1)
    size = max(size, tied + size // 2)
    inner = [size >> j for j in range(_RINGS - 1, 0, -1)]
    edges = [edge for edge in inner if max(_FEWEST_IN_RING, 2 * tied) <= edge < len(distances)]
    edges += [size] * (size < len(distances))
    radii = np.partition(distances, edges)[edges] if edges else np.empty(0)
    return np.unique(np.append(radii, [np.inf] * (size >= len(distances))))


def _sums(features: ModelMatrix, residuals: Floats, weights: Floats, loss: Loss) -> Floats:
    scores = weights * loss.derivative(residuals)
    return np.append(scores @ residuals, summed(features, scores))


def _sample(
    drawn: Drawn, distances: Floats, lengths: Floats, scores: Floats, radius: float, size: int
) -> Drawn:
    """Draw by the (n,) sizes of the scores, so that a thin tail gets as many rows as the rest.

    A third go by leverage; a third to where a move would lead; and a third to just beyond the
    radius, where the windows of standard errors end.
    """
    radii = distances / (radius + 1e-3 * np.median(spaced(distances)) + 1e-100)
    parts = scores * np.array([lengths**2, (radii + 2) ** -2.0, (radii + 0.5) ** -4.0])
    probability = (size / 3 / (parts.sum(axis=1) + 1e-300)) @ parts if scores.any() else scores
    # With few digits, the probabilities take little space.
    mantissas, exponents = np.frexp(probability)
    probability = np.ldexp(np.ceil(16 * mantissas) / 16, exponents)
    # Each segment starts elsewhere in the sequence, since daily files may be in a like order.
    keys = (uniform_sequence(len(scores)) + distances[0] * 1e6) % 1
    kept = np.flatnonzero(keys < probability)
    return Drawn(drawn.rows.take(kept), np.minimum(probability[kept], 1) * drawn.probability[kept])


def _merge_equal(rows: Rows) -> Drawn:
    """Let one row stand for all that are equal to it. Its probability is one over their number."""
    values, alone = rows.values, Drawn(rows, np.ones(len(rows)))
    some = spaced(values.numbers[:, -1])
    if len(np.unique(some)) > 0.9 * len(some):
        return alone
    columns = [
        *values.numbers.T,
        rows.weights,
        *(text.codes + 0.0 for text in values.texts.values()),
    ]
    keys = np.zeros(len(rows), np.uint64)
    for column in columns:
        keys = (keys ^ np.ascontiguousarray(column).view(np.uint64)) * _ODD
        keys ^= keys >> np.uint64(29)
    _, first, places, counts = np.unique(keys, True, True, True)
    if not all(np.array_equal(column[first][places], column) for column in columns):
        return alone
    order = np.argsort(first)
    return Drawn(rows.take(first[order]), 1 / counts[order])
