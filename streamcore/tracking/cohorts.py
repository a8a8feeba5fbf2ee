"""Make the rules by which segments are split for storing.

A pass keeps as many rows as its forecast needs. How far a tracked fit will move is not known, so a
cohort keeps as many as the state has room for.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import sqrt

import numpy as np

from streamcore.engine.forecast import Forecast
from streamcore.engine.metric import Metric
from streamcore.engine.question import Answer, Model
from streamcore.engine.splitting import Splitter, rate_factor, rate_factors
from streamcore.engine.summary import Rule
from streamcore.linalg.rows import Floats
from streamcore.tracking.segments import Cohort

#: The share of the rows that a quantile keeps if the size of their source is unknown.
USUAL_SHARE = 0.075
_LEAST_SHARE, _LARGEST_SHARE = 0.02, 0.1
# The fewest rows of a band, and the most that a short table's may have, whatever their bytes.
_FEWEST, _SHORT_TABLE = 1_000, 4_000
# The fewest rows of a sample, in all and for each coefficient.
_FEWEST_DRAWN, _DRAWN_PER_RANK = 400, 80
# Rows that lie on the fit are all kept, up to this share. Beyond it they are sampled.
_MOST_TIED = 0.25
# A smooth loss is sampled for a move of about this share of a typical residual.
_SMOOTH_MOVE = 0.1
# A night moves a typical row by about this share of the radius. Tuned on the flights, day by day.
_FIRST_MOVE = 0.1


def cohort_around(model: Model, forecasts: Sequence[Forecast], share: float) -> Cohort:
    """Return rules by which the quantiles keep a share of all rows on average, around forecasts.

    A shift of some rows moves a quantile past others in proportion to the density there. That is
    taken to be the logistic one, so the median gets the widest band.
    """
    metric, taus = Metric.of(model), np.array([one.task.loss.tau for one in forecasts])
    densities = taus * (1 - taus)
    shares = min(share, _LARGEST_SHARE) * densities / densities.mean()
    each = zip(forecasts, shares.tolist(), strict=True)
    return Cohort(metric, [_rule(model, metric, *one) for one in each])


def first_splitter(
    model: Model, cohort: Cohort, answers: Sequence[Answer], counts: Floats, sample: int
) -> Splitter:
    """Return a splitter that samples each task's `counts` of kept rows, around its last answer.

    No forecast has been made yet, so the scale of the residuals is taken from a cohort.
    """
    metric, rules = Metric.of(model), []
    for old, answer, count in zip(cohort.rules, answers, counts.tolist(), strict=True):
        rate = sample / max(count, 1) * model.count / model.coordinates.weight
        ties = dict(zip(cohort.metric.coding.place, old.tie_point.tolist(), strict=True))
        rule = replace(
            old,
            centre=metric.coding.full(answer),
            tie_point=metric.coding.full(ties),
            radius=np.inf,
            tie_rate=np.inf,
            most=2 * sample,
            sample=sample,
        )
        if count > 2 * sample:
            rule = replace(rule, radius=0.0, near_rate=0.0, even_rate=2 * rate, tie_rate=rate)
        if count > 2 * sample and 0 < old.radius < np.inf:
            # The rows are spread about evenly within the old radius.
            softening = _FIRST_MOVE * old.radius
            near_rate = rate * softening * old.radius
            rule = replace(rule, softening=softening, near_rate=near_rate, even_rate=rate / 2)
        rules.append(rule)
    return Splitter(metric, rules, 0)


def _sizes(model: Model, tau: float, share: float) -> tuple[float, float]:
    """Return the rows of a quantile's band and of its sample.

    A short table's band has the rows that lie within the reach of the fit's own standard errors.
    """
    count, rank = model.count, model.coordinates.rank
    sample = max(sqrt(count * rank), _DRAWN_PER_RANK * rank, _FEWEST_DRAWN)
    crossed = 2 * sqrt(tau * (1 - tau) * rank * count) * (sqrt(rank) + 2.5)
    band = max(share * count - sample, _LEAST_SHARE * count)
    return max(band, min(crossed, _SHORT_TABLE), _FEWEST), sample


def _rule(model: Model, metric: Metric, forecast: Forecast, share: float) -> Rule:
    from streamcore.kernels.splitting import is_tied, sampling_rates

    loss, count, coordinates = forecast.task.loss, model.count, model.coordinates
    lengths = forecast.matrix.lengths * sqrt(coordinates.weight / coordinates.rank) + 1e-3
    residuals, weights = forecast.residuals, forecast.weights
    counts = forecast.counts * (count / forecast.counts.sum())
    tied, distances = is_tied(residuals, lengths, forecast.tie), np.abs(residuals) / lengths
    band, sample = _sizes(model, loss.tau, share)
    radius, softening, tie_rate = 0.0, _SMOOTH_MOVE, np.inf
    if loss.is_piecewise_linear:
        band = max(band - counts[tied].sum(), band / 2)
        order = np.flatnonzero(~tied)[np.argsort(distances[~tied])]
        place = np.searchsorted(np.cumsum(counts[order]), band)
        radius = float(np.append(distances[order], np.inf)[place]) if count > band else np.inf
        # The windows of standard errors end a little beyond the radius, as most moves do.
        softening = min(radius / 2, 1.0)
    else:
        sample *= 3
    if counts[tied].sum() > max(_MOST_TIED * count, _SHORT_TABLE) and radius < np.inf:
        tie_rate = rate_factor((weights * lengths**2)[tied], counts[tied], band)
    beyond = (distances >= radius) & ~tied
    even, near = sampling_rates(residuals[beyond], lengths[beyond], loss.p, loss.tau, softening)
    even, near = rate_factors(
        weights[beyond] * even, weights[beyond] * near, counts[beyond], sample
    )
    return Rule(
        task=forecast.task,
        centre=metric.coding.full(forecast.answer),
        unit=forecast.unit,
        radius=radius,
        tie=forecast.tie,
        tie_point=metric.coding.full(forecast.ties),
        softening=softening,
        near_rate=near,
        even_rate=even,
        tie_rate=tie_rate,
        most=count,
        sample=int(sample),
    )
