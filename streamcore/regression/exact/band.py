"""What one pass learns about one fit: its loss, its gradient, and a bounded band of rows.

The band is a Poisson sample, at the rates of `rates`. Every row outside it enters only through
its score ``w psi a``, as the "globs" of Portnoy and Koenker (1997) do.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from streamcore.linalg.aggregation import Aggregation
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats
from streamcore.regression.exact.rates import SamplingRates, rate_factor, sampling_rates
from streamcore.regression.exact.strip import Strip
from streamcore.regression.exact.subgradient import Subgradient

# The most fits whose values for a strip are held at once.
_FITS_AT_ONCE = 16
# Many small arrays are slow to send from one worker to another.
_MOST_PIECES = 1024


@dataclass(frozen=True, eq=False)
class Band:
    """m sampled rows. `matrix` holds their coordinates as (m, r), and the rest are (m,).

    Each row was drawn because its `key` is under 1, which has probability ``min(1, rate)``.
    """

    matrix: ModelMatrix
    residuals: Floats
    weights: Floats
    root_leverage: Floats
    psi: Floats
    rate: Floats
    key: Floats

    @classmethod
    def concatenate(cls, bands: Sequence["Band"]) -> "Band":
        """Put bands end to end."""
        vectors = map(np.concatenate, zip(*(band._vectors() for band in bands), strict=True))
        return cls(bands[0].matrix.stack([band.matrix for band in bands[1:]]), *vectors)

    def _vectors(self) -> list[Floats]:
        return [getattr(self, field.name) for field in fields(self)[1:]]

    def __len__(self) -> int:
        return len(self.key)

    @property
    def probability(self) -> Floats:
        """The probability that each row had of being drawn."""
        return np.minimum(self.rate, 1)

    @property
    def sampling_weights(self) -> Floats:
        """The weight that each row stands for, after Horvitz and Thompson."""
        return self.weights / self.probability

    def subsample(self, limit: float) -> "Band":
        """Return the band that rates `limit` times as high would have drawn."""
        keep = np.flatnonzero(self.key < limit)
        band = Band(self.matrix.take(keep), *(vector[keep] for vector in self._vectors()))
        return replace(band, rate=band.rate * limit, key=band.key / limit)


@dataclass(frozen=True, eq=False)
class Totals:
    """What is known of all the rows besides the band.

    Attributes
    ----------
    loss, winsorised_loss
        The loss, and the same with the residuals of outliers clipped.
    slack
        By how much the tangents with slopes psi lie under the loss. Only ties add to it.
    score
        The (r,) ``sum w psi a`` over the rows outside the band: minus their gradient.
    margin
        The least scaled residual of any row outside the band.
    """

    loss: float
    winsorised_loss: float
    slack: float
    score: Floats
    margin: float

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.loss + other.loss,
            self.winsorised_loss + other.winsorised_loss,
            self.slack + other.slack,
            self.score + other.score,
            min(self.margin, other.margin),
        )


@dataclass(frozen=True, eq=False)
class BandState:
    """The totals of some rows, and their band of `count` rows in pieces.

    After an overflow, only the keys under `limit` are still wanted.
    """

    totals: Totals
    pieces: list[Band]
    count: int
    limit: float = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class BandAggregation(Aggregation[Strip, BandState, tuple[Band, Totals]]):
    """The band and the totals of one fit.

    Attributes
    ----------
    target, shift, scale, point
        The fit is ``a . point``, with (r,) `point`, to ``(targets[target] - shift) / scale``.
    outlier
        A residual beyond this is an outlier. Far beyond, it is never drawn, because its size
        would swamp the digits of all the others.
    size, rates
        The number of rows to aim at, and the rates that give it. With no rates, all are drawn.
    low_rate
        A rate at which few rows would be drawn.
    """

    target: int
    shift: float
    scale: float
    point: Floats
    subgradient: Subgradient
    outlier: float
    size: int
    rates: SamplingRates | None = None
    low_rate: float = 0.0

    def residuals(self, strip: Strip) -> Floats:
        """Return the (n,) residuals of some rows."""
        return self._target(strip) - strip.matrix.matvec(self.point[None])[0]

    def with_rates(
        self, pilot: Strip, residuals: Floats, counts: Floats, noise: float
    ) -> "BandAggregation":
        """Set the rates from a pilot sample, whose (m,) rows each stand for `counts` rows."""
        leverage, loss, tie = pilot.root_leverage, self.subgradient.loss, self.subgradient.tie
        rates = sampling_rates(loss, residuals, leverage, pilot.weights * counts, tie, noise)
        of_pilot = pilot.importance * rates.at(residuals, residuals / leverage, leverage)
        # A tenth of the band goes by importance alone, so that it spans every direction.
        least = 0.05 * self.size / pilot.total_weight
        rates = rates.times(rate_factor(of_pilot, counts, self.size), least)
        return replace(self, rates=rates, low_rate=20 * least)

    def thin(self, strip: Strip, probability: Floats) -> Band:
        """Draw the band from rows that are themselves a sample, with these (n,) probabilities."""
        residuals, leverage = self.residuals(strip), strip.root_leverage
        scaled, rate = residuals / leverage, probability
        if self.rates:
            rate = np.minimum(self.rates.at(residuals, scaled, leverage) * strip.importance, rate)
        keys = strip.random_key * strip.importance * probability / rate
        kept, psi = np.flatnonzero(keys < 1), self.subgradient.loss.derivative(residuals)
        vectors = (residuals, strip.weights, leverage, psi, rate, keys)
        return Band(strip.matrix.take(kept), *(vector[kept] for vector in vectors))

    def chunk(self, strip: Strip) -> BandState:
        """Sample and add up some rows."""
        return chunk_bands([self], strip)[0]

    def combine(self, first: BandState, second: BandState) -> BandState:
        """Join two states. A band of twice its size is cut back to the lowest keys."""
        state = BandState(
            first.totals + second.totals,
            first.pieces + second.pieces,
            first.count + second.count,
            min(first.limit, second.limit),
        )
        if len(state.pieces) > _MOST_PIECES:
            state = replace(state, pieces=[Band.concatenate(state.pieces)])
        if state.count <= 2 * self.size:
            return state
        keys, most = np.concatenate([piece.key for piece in state.pieces]), 3 * self.size // 2
        limit = min(state.limit, np.partition(keys, most)[most])
        band, totals = self.finalise(replace(state, limit=limit))
        # Pieces that come later have the first rates, so these must keep them too.
        band = replace(band, rate=band.rate / limit, key=band.key * limit)
        return BandState(totals, [band], len(band), limit)

    def finalise(self, state: BandState) -> tuple[Band, Totals]:
        """Join the pieces, and move the rows that are no longer wanted into the totals."""
        band, totals = Band.concatenate(state.pieces), state.totals
        if state.limit == 1:
            return band, totals
        cut = band.key >= state.limit
        score = totals.score + band.matrix.rmatvec(band.weights * band.psi * cut)
        margin = np.abs(band.residuals / band.root_leverage).min(where=cut, initial=totals.margin)
        return band.subsample(state.limit), replace(totals, score=score, margin=margin)

    def _target(self, strip: Strip) -> Floats:
        return strip.scaled_target(self.target, self.shift, self.scale)

    def _draw(self, strip: Strip, work: Floats) -> tuple[Band, Totals]:
        """Return a strip's band, and its totals apart from the score.

        `work` holds the (n,) fitted values. They are replaced by ``w psi``, and by 0 in the band.
        """
        loss, weights = self.subgradient.loss, strip.weights
        residuals = np.subtract(self._target(strip), work)
        sizes = np.abs(residuals)
        has_outlier = sizes.max() > self.outlier
        sizes *= strip.inverse_root_leverage
        # Skip rows whose residual is beyond the cutoff and whose random key is above the rate.
        cutoff, rate = self._cutoff
        near = np.flatnonzero((sizes <= cutoff) | (strip.random_key < rate))
        scaled, leverage, own = sizes[near], strip.root_leverage[near], residuals[near]
        keys, importance = strip.random_key[near], strip.importance[near]
        rates = (
            self.rates.at(own, np.copysign(scaled, own), leverage) if self.rates else 2 / importance
        )
        wanted = keys < rates
        if has_outlier:
            wanted &= np.abs(own) < 1e4 * self.outlier
        picks, tied = np.flatnonzero(wanted), near[scaled <= self.subgradient.tie]
        psi, drawn = self.subgradient(strip.matrix, residuals, tied), near[picks]
        weighted_psi = np.multiply(weights, psi, out=work)
        # By Euler's identity ``f(r) = r psi / p``, except at the tied rows.
        total, slack = float(weighted_psi @ residuals) / loss.p, 0.0
        if tied.size:
            tangents = weighted_psi[tied] @ residuals[tied]
            of_ties = loss.total(residuals[tied], weights[tied])
            total += float(of_ties - tangents / loss.p)
            slack = float(of_ties - tangents + weights[tied] @ loss.conjugate(psi[tied]))
        winsorised = total
        if has_outlier:
            winsorised = loss.total(np.clip(residuals, -self.outlier, self.outlier), weights)
        band = Band(
            strip.matrix.take(drawn),
            own[picks],
            weights[drawn],
            leverage[picks],
            psi[drawn],
            (rates * importance)[picks],
            keys[picks] / rates[picks],
        )
        scaled[picks], weighted_psi[drawn] = np.inf, 0
        return band, Totals(total, winsorised, slack, np.empty(0), scaled.min(initial=cutoff))

    @cached_property
    def _cutoff(self) -> tuple[float, float]:
        """A scaled residual beyond which no row is tied, and a bound on the rates there."""
        cutoff, rate = self.rates.cutoff(self.low_rate) if self.rates else (np.inf, 0.0)
        return max(cutoff, self.subgradient.tie), rate


def chunk_bands(aggregations: Sequence[BandAggregation], strip: Strip) -> list[BandState]:
    """Return a strip's state for several fits. One product for all costs little more than one."""
    states = []
    for start in range(0, len(aggregations), _FITS_AT_ONCE):
        some = aggregations[start : start + _FITS_AT_ONCE]
        work = strip.matrix.matvec(np.array([one.point for one in some]))
        drawn = [one._draw(strip, row) for one, row in zip(some, work, strict=True)]
        for (band, totals), score in zip(drawn, strip.matrix.rmatvec(work), strict=True):
            states.append(BandState(replace(totals, score=score), [band], len(band)))
    return states
