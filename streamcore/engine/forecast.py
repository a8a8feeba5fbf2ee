"""Forecast how far a task's fit will still move, and make the rules of the next split from that.

Nothing here bears on whether an answer is right. It decides how many reads that takes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import sqrt

import numpy as np

from streamcore.engine.metric import Metric
from streamcore.engine.prediction import likely_reaches, move_covariance, shape_for
from streamcore.engine.programs import Band
from streamcore.engine.question import Answer, Model, Task
from streamcore.engine.splitting import Splitter, rate_factor, rate_factors
from streamcore.engine.summary import SCARCE_BEYOND, Rule
from streamcore.engine.ties import fit_ties, mark_scarce
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.systematic import uniform_sequence
from streamcore.regression.formulation import OUTLIER, lower_median, spaced
from streamcore.regression.inference.curvature import half_window
from streamcore.regression.loss import Loss
from streamcore.regression.rounding import EPSILON

# The rows from which a rule is made.
_PILOT = 3_000
# The least variance of any direction, as a share of the mean, in the metric of a proof and in that
# of a sample. A sample must also cover the directions in which the forecast is wrong.
_LEAST_FOR_PROOF, _LEAST_FOR_SAMPLE = 0.02, 0.1
# A radius is up to three times as wide as it seems to need, while it keeps only this share.
_SPARE_SHARE = 0.01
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
        sizes = np.abs(residuals)
        most = max(OUTLIER * sample.spread, 100 * lower_median(spaced(sizes)))
        typical = float(np.average(np.minimum(spaced(sizes), most), weights=spaced(weights)))
        terms = np.abs(beta[coordinates.intercept :]) @ np.abs(coordinates.center)
        terms += np.abs(beta) @ coordinates.scales / sqrt(coordinates.weight)
        tie = _TIE * typical + 8 * EPSILON * terms / sample.scale + 1e-300

        psi, tied = loss.derivative(residuals), np.flatnonzero(sizes <= tie * lengths)
        low, high = loss.derivative(np.array([-tie, tie]))
        theta = fit_ties(rows := matrix.take(tied), weights[tied], wanted[tied], low, high)
        psi[tied] = np.clip(rows.matvec(theta), low, high)
        theta += (
            2 * SCARCE_BEYOND * (high - low) * mark_scarce(rows, weights[tied], band.weights[tied])
        )
        errors = weights * (psi - band.psi) * np.sqrt(np.maximum(1 - band.probability, 0))

        covariance, unit = None, typical or sample.spread
        if loss.is_piecewise_linear:
            errors /= loss.above + loss.below
            crossed = np.flatnonzero(np.abs(errors) > 1e-6 * weights)
            some, factors = _thin(
                np.square(errors[crossed] * lengths[crossed]), 60 * coordinates.rank + 500
            )
            crossed = crossed[some]
            scatter = scatter + matrix.take(crossed).gram(errors[crossed] ** 2 * factors)
            covariance = move_covariance(sample, lengths, residuals, scatter, loss.tau, model.count)
        else:
            errors /= 2 * float(weights @ np.abs(psi) / weights.sum()) or 1.0
            largest = sizes.max() or 1.0
            mean = np.average((sizes / largest) ** loss.p, 0, weights)
            unit = float(largest * mean ** (1 / loss.p)) or sample.spread
        noise = sqrt(coordinates.rank) * np.linalg.norm(errors * lengths) / coordinates.weight
        noise += sqrt(np.trace(scatter) / coordinates.weight) * (covariance is None)

        index, factors = _thin(band.probability**-0.5, max(_PILOT, 40 * coordinates.rank))
        mean_weight = weights.sum() / (1 / band.probability).sum()
        ties = coordinates.uncentre(coordinates.directions @ theta) * unit ** (1 - loss.p)
        return cls(
            task=band.task,
            answer=model.answer(beta),
            matrix=matrix.take(index),
            weights=band.weights[index] * (coordinates.weight / model.count / mean_weight),
            counts=factors / band.probability[index],
            residuals=residuals[index] / unit,
            unit=unit * sample.scale,
            tie=tie / unit,
            ties=model.answer(ties),
            covariance=covariance,
            noise=min(float(noise) + 1 / model.count, 1.0),
        )

    def doubted(self, failures: int) -> "Forecast":
        """Return it with a larger error and a larger sample, after so many have misled."""
        covariance = None if self.covariance is None else 4**failures * self.covariance
        noise = min(4**failures * self.noise, 1.0)
        return replace(self, covariance=covariance, noise=noise, failures=failures)


def _thin(importance: Floats, size: int) -> tuple[Index, Floats]:
    """Draw up to about so many rows, and return them with the number that each stands for."""
    if len(importance) <= size:
        return np.arange(len(importance)), np.ones(len(importance))
    probability = importance * (size / importance.sum())
    index = np.flatnonzero(uniform_sequence(len(probability)) < probability)
    return index, 1 / np.minimum(probability[index], 1)


@dataclass(frozen=True, kw_only=True)
class Room:
    """How many of so many `rows` each task of a split may keep.

    A task samples about `sample` rows. If up to `band` rows would prove its fit, it keeps those.
    It keeps that many even if it seems to need `stretch` times more, where reads are dear.
    With `wants_errors` its sample also covers the windows of standard errors.
    """

    rows: float
    sample: int
    band: int
    most: int
    stretch: float = 1.0
    wants_errors: bool = False


class Steering:
    """Makes the next splitter from some forecasts.

    The metric is shaped to the likely moves, or is that of leverage if they are not forecast.
    """

    def __init__(self, model: Model, forecasts: Sequence[Forecast]) -> None:
        self._model, self._forecasts = model, forecasts
        self._covariances = [one.covariance for one in forecasts if one.covariance is not None]

    @property
    def share(self) -> float:
        """The largest share of the rows that a task must keep, for its proof to be likely."""
        return max(one.share_within(one.reach) + one.tied_share for one in self._shaped[1])

    def splitter(self, room: Room, seed: int) -> Splitter:
        """Return the splitter of the next rows."""
        may_prove = room.band and self._covariances
        if may_prove and all(one.is_affordable(room) for one in self._shaped[1]):
            shape, pilots = self._shaped
        else:
            shape, pilots = self._pilots(_LEAST_FOR_SAMPLE)
        metric = Metric.of(self._model, shape)
        made = [pilot.rule(metric, self._model, room) for pilot in pilots]
        share = sum(kept for _, kept in made) / room.rows
        return Splitter(metric, [rule for rule, _ in made], seed, share)

    @cached_property
    def _shaped(self) -> tuple[Floats, list["_Pilot"]]:
        return self._pilots(_LEAST_FOR_PROOF)

    def _pilots(self, least: float) -> tuple[Floats, list["_Pilot"]]:
        coordinates = self._model.coordinates
        shape = shape_for(
            self._covariances or [np.eye(coordinates.rank)], coordinates.weight, least
        )
        reaches = likely_reaches(self._covariances, shape).tolist() or [0.0] * len(self._forecasts)
        each = zip(self._forecasts, reaches, strict=True)
        return shape, [_Pilot(one, shape, reach / one.unit) for one, reach in each]


class _Pilot:
    """A forecast's rows by their distances, apart from ties. The move will be within `reach`."""

    def __init__(self, forecast: Forecast, shape: Floats, reach: float) -> None:
        from streamcore.kernels.splitting import is_tied

        self._forecast, self.reach = forecast, reach
        self._lengths = forecast.matrix.times(shape).lengths + 1e-3
        self._distances = np.abs(forecast.residuals) / self._lengths
        self._is_tied = is_tied(forecast.residuals, self._lengths, forecast.tie)
        self._counts = forecast.counts / forecast.counts.sum()
        order = np.argsort(self._distances)
        order = order[~self._is_tied[order]]
        self._sorted = np.append(self._distances[order], np.inf)
        self._shares = np.cumsum(np.append(self._counts[order], 0))
        self.tied_share = float(self._counts[self._is_tied].sum())

    def share_within(self, radius: float) -> float:
        return float(self._shares[np.searchsorted(self._sorted, radius)])

    def radius_of(self, share: float) -> float:
        return float(self._sorted[np.searchsorted(self._shares[:-1], share)])

    def is_affordable(self, room: Room) -> bool:
        return self.share_within(self.reach) * room.rows <= room.band * room.stretch

    def rule(self, metric: Metric, model: Model, room: Room) -> tuple[Rule, float]:
        """Return the rule, and how many rows it is expected to keep."""
        from streamcore.kernels.splitting import sampling_rates

        own, loss = self._forecast, self._forecast.task.loss
        sample = min(room.sample * 2**own.failures, max(room.most // 2, room.sample))
        keeps_ties = self.tied_share * room.rows <= max(room.band, sample) / 2
        band = room.band - keeps_ties * self.tied_share * room.rows
        radius, needed = 0.0, self.share_within(self.reach) * room.rows
        if room.rows <= 2 * sample:
            radius, keeps_ties = np.inf, True
        elif loss.is_piecewise_linear and band < needed <= band * room.stretch:
            radius = self.radius_of(band / room.rows)
        elif loss.is_piecewise_linear and needed <= band:
            wanted = max(1.2 * needed, min(3 * needed, _SPARE_SHARE * room.rows))
            radius = max(self.radius_of(np.clip(wanted, sample / 4, band) / room.rows), self.reach)
            # The fit will most likely stay within the radius, so a small sample does.
            sample //= 3 if keeps_ties and not room.wants_errors else 1
        elif loss.p < 2:
            radius = self.radius_of(sample / 4 / room.rows)

        if room.wants_errors and loss.p < 2:
            most = min(max(band, sample / 4), max(2 * sample, 8_000)) / room.rows
            radius = max(radius, self.radius_of(min(1.5 * _window(model, loss), most)))

        softening, counts = self._softening(model, room), self._counts * room.rows
        beyond = (self._distances >= radius) & ~self._is_tied
        beyond = np.flatnonzero(beyond if beyond.any() else counts)
        even, near = sampling_rates(
            own.residuals[beyond], self._lengths[beyond], loss.p, loss.tau, softening
        )
        of_ties, weights = (own.weights * self._lengths**2)[self._is_tied], own.weights[beyond]
        even_rate, near_rate = rate_factors(weights * even, weights * near, counts[beyond], sample)
        rule = Rule(
            task=own.task,
            centre=metric.coding.full(own.answer),
            unit=own.unit,
            radius=radius,
            tie=own.tie,
            tie_point=metric.coding.full(own.ties),
            softening=softening,
            near_rate=near_rate,
            even_rate=even_rate,
            tie_rate=np.inf if keeps_ties else rate_factor(of_ties, counts[self._is_tied], sample),
            most=max(min(room.most, 2 * room.band), sample),
            sample=sample * (2 - keeps_ties),
        )
        return rule, sample + (self.share_within(radius) + self.tied_share) * room.rows

    def _softening(self, model: Model, room: Room) -> float:
        """Return the distance up to which the rate of sampling hardly changes."""
        own, rank, most = self._forecast, model.coordinates.rank, self._shares[-1] / 2
        loss, softening = own.task.loss, own.noise
        if loss.is_piecewise_linear:
            # A move changes a typical row's distance by its reach over the root of the rank.
            softening = np.clip(
                self.reach / sqrt(rank), self.radius_of(most / 5000), self.radius_of(most)
            )
        elif loss.p < 2:
            softening = self.radius_of(np.clip(own.noise, most / 500, most))
        elif loss.p > 2:
            # A step that changes psi by some share changes a residual by far less.
            softening /= (loss.p - 1) ** 2
        if room.wants_errors and loss.p < 2:
            softening = max(softening, self.radius_of(min(_window(model, loss), most)))
        return float(np.clip(softening, 1e-9, 1e6))


def _window(model: Model, loss: Loss) -> float:
    """Return the share of the rows that the density in a standard error is read from."""
    return 2 * float(half_window(loss, np.array(model.count / model.coordinates.rank)))
