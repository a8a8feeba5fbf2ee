"""The sample from which the next pass gets its sampling rates and its rule for ties."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.regression.exact.strip import Strip
from streamcore.regression.exact.subgradient import Subgradient
from streamcore.regression.loss import Loss


@dataclass(frozen=True, eq=False)
class Pilot:
    """m rows that each stand for `counts` rows, with their residuals at the next point.

    `noise` estimates the gradient that sampling has left at that point, as a share of the weight.
    """

    rows: Strip
    counts: Floats
    residuals: Floats
    subgradient: Subgradient
    noise: float


def fit_pilot(
    loss: Loss,
    tie: float,
    rows: Strip,
    counts: Floats,
    residuals: Floats,
    wanted: Floats,
    before: Floats,
    total_rows: int,
) -> Pilot:
    """Fit the rule for ties to a sample's multipliers, and estimate the sampling error.

    The arrays are (m,). `wanted` is psi as the multipliers give it, and `before` is psi at the
    last point, where the gradient was known exactly.
    """
    weights, rank = rows.weights * counts, rows.matrix.shape[1]
    subgradient = Subgradient(loss, tie, np.zeros(rank))
    tied = subgradient.tied_rows(residuals / rows.root_leverage)
    subgradient = subgradient.fit(rows.matrix.take(tied), weights[tied], wanted[tied])
    psi = subgradient(rows.matrix, residuals, tied)
    span = 1.0 if loss.quantile else 2 * float(weights @ np.abs(psi) / weights.sum()) or 1.0
    errors = weights * rows.root_leverage * (psi - before) / span
    variance = errors**2 @ np.maximum(1 - 1 / counts, 0)
    noise = sqrt(rank * variance) / rows.total_weight + 1 / total_rows
    return Pilot(rows, counts, residuals, subgradient, min(noise, 1.0))
