"""Forecast how far a task's fit will still move, and make the rules of the next split from that.

Nothing here bears on whether an answer is right. It decides how many reads that takes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from streamcore.engine.metric import Metric
from streamcore.engine.prediction import move_covariance, shape_and_units
from streamcore.engine.programs import Band
from streamcore.engine.question import Answer, Model, Task
from streamcore.engine.splitting import Splitter, rate_factor
from streamcore.engine.summary import Rule
from streamcore.engine.ties import fit_ties
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats
from streamcore.linalg.systematic import subsample
from streamcore.regression.formulation import OUTLIER, lower_median, spaced
from streamcore.regression.inference.curvature import half_window
from streamcore.regression.rounding import EPSILON

# The rows from which a rule is made.
_PILOT = 6_000
# The share of a sample that goes by leverage alone, so that it spans every direction.
_EVEN_SHARE = 0.2
# A row is tied within this share of a typical residual, beside the rounding of the fit.
_TIE = 1e-11


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecast:
    """A task's next centre, and m rows that each stand for `counts` rows of these `weights`.

    Attributes
    ----------
    residuals, unit, tie, ties
        The (m,) residuals in the `unit`, and the rule for the psi of tied rows.
    covariance
        The (r, r) covariance of the move that is still to come, for a piecewise linear loss.
    noise
        The gradient that sampling has left, as a share of the weight.
    """

    task: Task
    answer: Answer
    matrix: ModelMatrix
    weights: Floats
    counts: Floats
    residuals: Floats
    unit: float
    tie: float
    ties: Answer
    covariance: Floats | None
    noise: float
    failures: int = 0

    @classmethod
    def of(
        cls, band: Band, beta: Floats, residuals: Floats, wanted: Floats, scatter: Floats
    ) -> "Forecast":
        """Forecast from a band's residuals at the next centre, and its multipliers as psi.

        `scatter` is the (r, r) variance of the score of the rows that are yet to be seen.
        """
        model, loss, sample = band.model, band.task.loss, band.sample
        coordinates, matrix, weights = model.coordinates, sample.matrix, sample.weights
        lengths = matrix.lengths * sqrt(coordinates.weight / coordinates.rank) + 1e-3
        sizes, some = np.abs(residuals), spaced(np.arange(len(residuals)))
        most = max(OUTLIER * sample.spread, 100 * lower_median(sizes[some]))
        typical = float(np.average(np.minimum(sizes[some], most), weights=weights[some]))
        terms = np.abs(beta[coordinates.intercept :]) @ np.abs(coordinates.center)
        terms += np.abs(beta) @ coordinates.scales / sqrt(coordinates.weight)
        tie = _TIE * typical + 8 * EPSILON * terms / sample.scale + 1e-300

        psi, tied = loss.derivative(residuals), np.flatnonzero(sizes <= tie * lengths)
        low, high = loss.derivative(np.array([-tie, tie]))
        theta = fit_ties(rows := matrix.take(tied), weights[tied], wanted[tied], low, high)
        psi[tied] = np.clip(rows.matvec(theta), low, high)
        errors = weights * (psi - band.psi) * np.sqrt(np.maximum(1 - band.probability, 0))

        covariance, unit = None, typical or sample.spread
        if loss.is_piecewise_linear:
            errors /= loss.above + loss.below
            crossed = np.flatnonzero(np.abs(errors) > 1e-6 * weights)
            scatter = scatter + matrix.take(crossed).gram(errors[crossed] ** 2)
            covariance = move_covariance(sample, lengths, residuals, scatter, loss.tau, model.count)
        else:
            errors /= 2 * float(weights @ np.abs(psi) / weights.sum()) or 1.0
            largest = sizes.max() or 1.0
            unit = largest * np.average((sizes / largest) ** loss.p, 0, weights) ** (1 / loss.p)
            unit = float(unit) or sample.spread
        noise = sqrt(coordinates.rank) * np.linalg.norm(errors * lengths) / coordinates.weight
        noise += sqrt(np.trace(scatter) / coordinates.weight) * (covariance is None)

        index, factors = subsample(band.probability**-0.5, _PILOT)
        ties = coordinates.uncentre(coordinates.directions @ theta) * unit ** (1 - loss.p)
        return cls(
            task=band.task,
            answer=model.answer(beta),
            matrix=matrix.take(index),
            weights=band.weights[index],
            counts=factors / band.probability[index],
            residuals=residuals[index] / unit,
            unit=unit * sample.scale,
            tie=tie / unit,
            ties=model.answer(ties),
            covariance=covariance,
            noise=min(float(noise) + 1 / model.count, 1.0),
        )

    def doubted(self) -> "Forecast":
        """Return it with a far larger error, after it has misled."""
        covariance = None if self.covariance is None else 16 * self.covariance
        noise, failures = min(8 * self.noise, 1.0), self.failures + 1
        return replace(self, covariance=covariance, noise=noise, failures=failures)


@dataclass(frozen=True, kw_only=True)
class Room:
    """How many of so many `rows` each task of a split may keep.

    A task samples about `sample` rows. If up to `band` rows would prove its fit, it keeps those.
    With `wants_errors` its sample also covers the windows of standard errors.
    """

    rows: float
    sample: int
    band: int
    most: int
    wants_errors: bool = False


class Steering:
    """The metric that suits some forecasts, and the distances of their rows in it."""

    def __init__(self, model: Model, forecasts: Sequence[Forecast]) -> None:
        self._model, self._forecasts = model, forecasts
        coordinates = model.coordinates
        covariances = [one.covariance for one in forecasts if one.covariance is not None]
        shape = sqrt(coordinates.weight / coordinates.rank) * np.eye(coordinates.rank)
        reaches = np.zeros(len(forecasts))
        if covariances:
            shape, reaches = shape_and_units(covariances, coordinates.weight)
        self.metric = Metric.of(model, shape)
        each = zip(forecasts, reaches.tolist(), strict=True)
        self._pilots = [_Pilot(one, shape, reach / one.unit) for one, reach in each]

    @property
    def share(self) -> float:
        """The largest share of the rows that a task must keep, for its proof to be likely."""
        return max(pilot.share_within(pilot.reach) for pilot in self._pilots)

    def splitter(self, room: Room, seed: int) -> Splitter:
        """Return the splitter of the next rows."""
        made = [pilot.rule(self.metric, self._model, room) for pilot in self._pilots]
        share = sum(kept for _, kept in made) / room.rows
        return Splitter(self.metric, [rule for rule, _ in made], seed, share)


class _Pilot:
    """A forecast's rows in the order of their distances. The move will be within `reach`."""

    def __init__(self, forecast: Forecast, shape: Floats, reach: float) -> None:
        self._forecast, self.reach = forecast, reach
        self._lengths = forecast.matrix.times(shape).lengths + 1e-3
        self._distances = np.abs(forecast.residuals) / self._lengths
        order = np.argsort(self._distances)
        self._sorted, self._shares = self._distances[order], np.cumsum(forecast.counts[order])
        self._shares /= self._shares[-1]

    def share_within(self, radius: float) -> float:
        place = np.searchsorted(self._sorted, max(radius, self._forecast.tie), "right")
        return float(self._shares[min(place, len(self._shares) - 1)])

    def radius_of(self, share: float) -> float:
        """Return the distance within which a share of the rows lie, or 0 if more are tied."""
        place = np.searchsorted(self._shares, share)
        radius = float(self._sorted[place]) if place < len(self._shares) else np.inf
        return radius if radius > self._forecast.tie else 0.0

    def rule(self, metric: Metric, model: Model, room: Room) -> tuple[Rule, float]:
        """Return the rule, and how many rows it is expected to keep."""
        from streamcore.kernels.splitting import sampling_rates

        own, loss, rank = self._forecast, self._forecast.task.loss, model.coordinates.rank
        sample = min(room.sample * 2**own.failures, max(room.most // 2, room.sample))
        needed, tied = self.share_within(self.reach) * room.rows, self.share_within(0)
        radius = 0.0 if loss.p >= 2 else self.radius_of(sample / 2 / room.rows)
        if loss.is_piecewise_linear and needed <= room.band:
            spare = self.radius_of(min(1.5 * needed, room.band) / room.rows)
            radius = max(radius, spare, self.reach, 2 * own.tie)
        if room.rows <= 2 * sample:
            radius = np.inf

        if loss.is_piecewise_linear:
            softening = max(2 * self.reach / sqrt(rank), self.radius_of(tied + 1e-3) / 10)
        elif loss.p < 2:
            softening = self.radius_of(min(tied + max(own.noise, 1e-3), (1 + tied) / 2))
        else:
            softening = own.noise
        if room.wants_errors and loss.p < 2:
            window = 2 * float(half_window(loss, np.array(model.count / rank)))
            softening = max(softening, self.radius_of(min(tied + window, (1 + tied) / 2)))
        softening = float(np.clip(softening, 1e-9, 1e6))

        beyond = np.flatnonzero(self._distances >= min(radius, self._sorted[-1]))
        counts = own.counts[beyond] * (room.rows / own.counts.sum())
        even, near = sampling_rates(own.residuals[beyond], self._lengths[beyond], loss.p, softening)
        weights = own.weights[beyond]
        rule = Rule(
            task=own.task,
            centre=metric.coding.full(own.answer),
            unit=own.unit,
            radius=radius,
            tie=own.tie,
            tie_point=metric.coding.full(own.ties),
            softening=softening,
            near_rate=rate_factor(weights * near, counts, (1 - _EVEN_SHARE) * sample),
            even_rate=rate_factor(weights * even, counts, _EVEN_SHARE * sample),
            most=max(min(room.most, 2 * room.band), sample),
            sample=sample,
        )
        return rule, sample + self.share_within(radius) * room.rows * (radius > 0)
