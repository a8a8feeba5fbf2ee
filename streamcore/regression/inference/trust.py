"""Tell which standard errors would mislead, and why.

The criteria never compare an estimate with its error, so they do not select p-values by size.
"""

from enum import StrEnum

import numpy as np
from scipy.special import fdtrc, fdtri

from streamcore.linalg.rows import Floats
from streamcore.regression.inference.curvature import half_window
from streamcore.regression.loss import Loss

# A test at the level of 5% is withheld if it is expected to reject more true hypotheses than this.
_LEVEL, _MOST_REJECTED = 0.05, 0.1
# The largest step of the target, in standard errors; and the most distinct values near a fit that
# leave it on one step. Tuned on simulated ratings, counts and rounded Gaussian targets.
_LARGEST_STEP, _FEW_VALUES = 3.0, 4
#: From this p on, a fit moves smoothly between the values of a discrete target.
SMOOTH = 1.7
#: A coefficient's share of information in the rows on the fit is its variance from all rows, over
#: that from those rows alone. For the second, the other rows keep this share of their weight.
UNTIED = 1e-6
# Effects bias the slopes where this share of the rows is in levels with so few beyond the quantile.
_FEW_ROWS, _FEW_SHARE = 10, 0.25
# The largest measure of that bias. In simulated panels whose spread doubles along the feature, a
# test at 5% rejects 12% of true hypotheses at 6, and 89% at 24.
_LARGEST_BIAS = 5.0
# The distance from least squares, in standard errors, that is no chance; and the largest for each
# row of a level. With skewed errors in simulated panels, the latter is a bias of 0.6 errors.
_CHANCE, _LARGEST_DISTANCE = 3.0, 0.4
# A value of the target is common if this share of the rows has it. A coefficient needs so many rows
# with another value, if those are under that share of its rows. Tuned on simulated 0/1 targets.
_COMMON, _FEWEST_EVENTS = 0.2, 4.5


class Cause(StrEnum):
    """Why a coefficient has no standard error."""

    FEW_ROWS = "few rows"
    FEW_CLUSTERS = "few clusters"
    TIES = "ties"
    SMALL_LEVELS = "small levels"


def has_few_clusters(
    effective: Floats,
    clusters: int,
    degrees: Floats,
    restrictions: int = 1,
    retained: Floats | float = 1.0,
) -> np.ndarray:
    """Mark the clustered Wald tests, with these `degrees` of freedom, that would reject too often.

    `effective` is the effective number of clusters. The estimated variance is like one
    from so many equal clusters: it is too low, since the fit takes up the error of a cluster that
    decides it, and the statistic has Hotelling's distribution. It is lower still if the fit
    takes up several clusters' errors, so that only a share of the variance is `retained`.
    """
    retained = np.minimum(retained, 1 - 1 / np.maximum(effective, 1))
    single = np.maximum(np.minimum(effective - 1, clusters * retained), 1e-6)
    freedom = np.maximum(single - restrictions + 1, 1e-6)
    bias = clusters / (clusters - 1) * retained
    critical = fdtri(restrictions, degrees, 1 - _LEVEL) * bias * freedom / single
    return np.asarray(fdtrc(restrictions, freedom, critical) > _MOST_REJECTED)


def enough_rows(loss: Loss) -> int:
    """Return the rows that an absorbed level needs, if its effect is not to bias the slopes."""
    tau = loss.quantile or 0.5
    return round(_FEW_ROWS / min(tau, 1 - tau))


def has_small_levels(counts: np.ndarray, loss: Loss) -> bool:
    """Tell whether many rows are in levels with fewer than that. A single row changes no slope."""
    shared = counts[counts > 1]
    return not loss.is_quadratic and bool(
        shared[shared < enough_rows(loss)].sum() > _FEW_SHARE * shared.sum()
    )


def has_large_bias(counts: np.ndarray, loss: Loss) -> bool:
    """Tell whether small levels can bias a quantile's slopes by more than their errors.

    A level's quantile from T rows is drawn to its median by a share near ``|2 tau - 1| / T``. More
    levels do not lessen that, while the errors of n rows fall as ``sqrt(tau (1 - tau) / n)``.
    """
    tau, shared = loss.quantile or 0.5, counts[counts > 1]
    bias = abs(2 * tau - 1) * len(shared) / np.sqrt(max(shared.sum(), 1) * tau * (1 - tau))
    return bool(bias > _LARGEST_BIAS)


def has_bias_from_skew(distances: Floats, counts: np.ndarray) -> np.ndarray:
    """Mark the slopes that small levels bias when errors are skewed, even at the median.

    A level's median from T rows is drawn to its mean. That biases a slope by about ``1.5 / T`` of
    its distance from the slope of least squares. These `distances` are in standard errors.
    """
    shared = counts[counts > 1]
    largest = max(_CHANCE, _LARGEST_DISTANCE * shared.sum() / max(len(shared), 1))
    return np.asarray(distances > largest)


def has_large_steps(tied: Floats | float, rows: Floats, loss: Loss) -> np.ndarray:
    """Mark the coefficients that jump between the values of a discrete target.

    A coefficient rests on some effective `rows`, of which a share is `tied` at the fit. That share
    is the density times the target's step, and the standard error is ``sqrt(tau (1 - tau) / rows)``
    over the density. The normal approximation fails once the step is much the larger.
    """
    tau = loss.quantile or 0.5
    return np.asarray(tied * np.sqrt(rows / (tau * (1 - tau))) > _LARGEST_STEP)


def common_values(targets: Floats, counts: Floats) -> Floats:
    """Return the values that many rows of a sample share. Each row stands for `counts` of them."""
    shares = np.arange(_COMMON / 2, 1, _COMMON)
    values = np.unique(np.quantile(targets, shares, weights=counts, method="inverted_cdf"))
    totals = np.array([counts @ has_value(targets, value) for value in values])
    return values[totals >= max(_COMMON * counts.sum(), 2)]


def has_value(targets: Floats, value: float) -> np.ndarray:
    """Mark the scaled targets that equal a value, but for the rounding of their residuals."""
    return np.asarray(np.abs(targets - value) <= 1e-12 * (abs(value) + 1))


def has_few_events(same: Floats, rows: Floats) -> np.ndarray:
    """Mark the coefficients of a smooth loss whose effective `rows` nearly all have one value.

    `same` is the (d, values) share of those rows at each of the `common_values`. The residuals of
    such rows do not show how much the target can vary, so the error is far too small.
    """
    others = 1 - same.max(axis=1, initial=0)
    return np.asarray((others < _COMMON) & (others * rows < _FEWEST_EVENTS))


def tied_near_fit(
    residuals: Floats, targets: Floats, weights: Floats, rows: float, loss: Loss
) -> float:
    """Return the share of a sample's weight that one value of the target has near a flat fit.

    A fit can slope from one value to the next, and so pass through no tied row. If it crosses many
    values their steps average out, and the share is 0. The sample stands for so many `rows`.
    """
    sizes, window = np.abs(residuals), 2 * float(half_window(loss, np.array(max(rows, 1.0))))
    is_near = sizes <= np.quantile(sizes, window, weights=weights, method="inverted_cdf")
    order = np.argsort(values := targets[is_near])
    values, near = values[order], weights[is_near][order] / weights.sum()
    # Targets that are worked out from residuals differ by their rounding.
    is_new = np.diff(values, prepend=-np.inf) > 1e-9 * (np.abs(values) + np.median(sizes))
    by_value = np.add.reduceat(near, np.flatnonzero(is_new))
    typical = float(by_value @ by_value / near.sum())
    return typical if typical * _FEW_VALUES > near.sum() else 0.0
