"""Standard errors of an exact fit, from the sandwich ``H^-1 J H^-1``.

J is the scatter of the scores (`scores`), and H the expected curvature. From p = 2 up H is a
plain sum, and under 2 it comes from `curvature`. Rows that the fit passes through are left out, and
intervals use Student's t with as many degrees of freedom as the estimate has rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamcore.errors import InputError
from streamcore.linalg.basis import inverse_of
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats, Index, strips
from streamcore.regression.exact.aggregation import PassRequest, PassResult
from streamcore.regression.exact.band import Band, BandAggregation
from streamcore.regression.exact.strip import Strip
from streamcore.regression.exact.subgradient import Subgradient
from streamcore.regression.formulation import Sample, lower_median
from streamcore.regression.inference.curvature import Windows, half_window, not_interpolated
from streamcore.regression.inference.scores import LAST_GROUP, ClusterScores, GroupSums, Scatter
from streamcore.regression.loss import Loss

_ROUNDS = 16
_BAND_CELLS = 3_000_000
_CLUSTER_CELLS = 4_000_000
FEWEST_IN_TAIL, _FEWEST_CURVED = 1.9, 8.0


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Each coefficient's standard error, NaN where there is none, and its degrees of freedom.

    `tied` is the share of the weight that the fit passes through, beyond what any fit does.
    `unsupported` marks the coefficients that rest on too few rows to have an error.
    """

    errors: Floats
    degrees_of_freedom: Floats
    clusters: int | None
    tied: float
    unsupported: np.ndarray

    def take(self, index: Index) -> "Uncertainty":
        """Return those of some coefficients."""
        errors, degrees = self.errors[index], self.degrees_of_freedom[index]
        return Uncertainty(errors, degrees, self.clusters, self.tied, self.unsupported[index])

    def margins(self, confidence: float) -> Floats:
        """Return the half width of each interval."""
        from scipy.special import stdtrit

        return self.errors * stdtrit(self.degrees_of_freedom, (1 + confidence) / 2)


class Sandwich:
    """The `MultiPassSolver` of one fit's errors: one pass, or more for very many clusters.

    `rows` counts all rows, and `fits` is the number of fits that share the memory.
    """

    def __init__(
        self,
        sample: Sample,
        target: int,
        loss: Loss,
        beta: Floats,
        *,
        rows: int,
        clustered: bool,
        fits: int,
    ) -> None:
        self._sample, self._loss, self._rows = sample, loss, rows
        self._aggregation = _band_at(sample, target, loss, beta, rows, fits)
        most = max(2, _CLUSTER_CELLS // fits // (sample.coordinates.rank + 1))
        # The clusters that are still to be added up.
        self._pending = [ClusterScores(self._aggregation, 0, most)] * clustered
        self._clusters, self._cluster_scatter = 0, np.zeros(())
        self._band: Band | None = None

    def request(self) -> PassRequest | None:
        """Ask for the band and the sums, and later for any clusters that did not fit."""
        if self._band is None:
            return PassRequest([self._aggregation], [Scatter(self._aggregation), *self._pending])
        return PassRequest(others=self._pending) if self._pending else None

    def update(self, found: PassResult) -> None:
        """Keep what a pass gave."""
        if self._band is None:
            self._band, self._sums = found.bands[0][0], found.others[0]
        if self._pending:
            self._add_clusters(found.others[-1])

    def take_sample(self, probability: Floats, spread: Floats | None = None) -> None:
        """In place of a pass, use its own sample, which has most rows near a quantile's fit."""
        sample, loss = self._sample, self._loss
        weights, targets = sample.weights * probability, sample.shift + sample.scale * sample.target
        targets = np.broadcast_to(targets, (self._aggregation.target + 1, len(weights)))
        strip = Strip(sample.matrix, weights, sample.coordinates.weight, targets, (0,))
        if spread is None and np.ptp(weights) > 1e-9 * weights[0]:
            spread = sample.matrix.gram(weights * sample.weights)
        elif spread is None:
            spread = weights[0] * np.eye(sample.coordinates.rank)
        self._band = self._aggregation.thin(strip, probability)
        self._sums = np.array([loss.above * loss.below * spread, spread, 0 * spread])

    def result(self) -> Uncertainty:
        """Return the errors of the coefficients."""
        band, loss, coordinates = self._band, self._loss, self._sample.coordinates
        assert band is not None
        (scores, spread, curvature), count = self._sums, self._clusters
        tied = self._aggregation.subgradient.tied_rows(band.residuals / band.root_leverage)
        free = not_interpolated(band.matrix, band.sampling_weights, tied)
        if loss.p >= 2:
            hessian_weights = loss.curvature(band.residuals / (np.abs(band.residuals).max() or 1))
            inverse = inverse_of(curvature + 1e-300 * np.eye(coordinates.rank))
        else:
            counts = 1 / np.maximum(band.matrix.forms(spread), 1e-300)
            windows = Windows(
                band.matrix, band.residuals, band.sampling_weights, loss, free, counts
            )
            hessian_weights, inverse = windows.iterate(scores, _ROUNDS)
        if count:
            correction = (
                count / (count - 1) * (self._rows - 1) / max(self._rows - coordinates.rank, 1)
            )
            scores = self._cluster_scatter * correction
        to_beta = coordinates.uncentre(coordinates.directions) @ inverse
        variances = np.abs(np.einsum("ij,ij->i", to_beta @ scores, to_beta))
        supported, degrees = _support(band, loss, to_beta, hessian_weights)
        used = coordinates.directions.any(axis=1)
        known = used & supported
        # A density's error enters a variance twice, which halves the degrees of freedom.
        degrees = degrees / 2 if loss.p < 2 else degrees - 1
        return Uncertainty(
            errors=np.where(known, self._sample.scale * np.sqrt(variances), np.nan),
            degrees_of_freedom=np.clip(degrees, 1, count - 1 if count else np.inf),
            clusters=count or None,
            tied=float(band.sampling_weights @ (free * (free < 1)) / coordinates.weight),
            unsupported=used & ~known,
        )

    def _add_clusters(self, found: GroupSums) -> None:
        groups, sums = found.by_group()
        self._clusters += len(groups)
        self._cluster_scatter = self._cluster_scatter + sums.T @ sums
        more = found.last != LAST_GROUP
        self._pending = [replace(self._pending[0], first=found.last + 1)] if more else []
        if not more:
            check_clusters(self._clusters)


def check_clusters(count: int) -> int:
    """Return the number of clusters, unless it is too small for errors."""
    if count < 2:
        raise InputError("Clustered standard errors need at least two clusters, and there is one.")
    return count


def tie_probability(values: Floats, weights: Floats) -> float:
    """Estimate from (m,) weighted values the probability that two rows have the same one."""
    shares = weights / weights.sum()
    by_value = np.bincount(np.unique(values, return_inverse=True)[1], shares)
    return float(by_value @ by_value - shares @ shares)


def _support(
    band: Band, loss: Loss, to_beta: Floats, hessian_weights: Floats
) -> tuple[np.ndarray, Floats]:
    """Mark the coefficients that rest on enough rows, and count their degrees of freedom.

    Under p = 2 the rows that count are those in the thinner tail, and their effective number is the
    exponential of the entropy of their parts in the variance. Kish's number, which serves from
    p = 2 on for the rows that curve the loss, would let one far row outvote hundreds of others.
    The degrees of freedom are Satterthwaite's.
    """
    alone = band.weights * band.matrix.quadratic_forms() > 0.999
    ones = np.ones(len(band))
    influence = hessian_weights if loss.p > 2 else ones
    by_share = np.column_stack([ones, alone, influence, hessian_weights])
    by_square = np.column_stack([influence**2 * band.probability, hessian_weights**2])
    sums = np.zeros((len(to_beta), 7))
    for some in strips(len(to_beta), len(band), _BAND_CELLS, 1):
        units = to_beta[some] / (np.abs(to_beta[some]).max(axis=1)[:, None] + 1e-300)
        # Each row's part in the variance of each of these coefficients.
        shares = band.matrix.matvec(units) ** 2 * (band.weights * band.sampling_weights)
        logs = np.einsum("ij,ij->i", shares, np.log(shares * band.probability + 1e-300))
        sums[some] = np.column_stack([shares @ by_share, shares**2 @ by_square, logs])
    total, of_alone, influential, curved, influential_squares, curved_squares, logs = sums.T
    effective_size = influential**2 / (influential_squares + 1e-300)
    if loss.p < 2:
        effective_size = total * np.exp(-logs / (total + 1e-300))
        effective_size *= np.minimum(loss.above, loss.below) / (loss.above + loss.below)
    fewest = FEWEST_IN_TAIL if loss.p < 2 else min((loss.p - 2) * 2, _FEWEST_CURVED)
    supported = (of_alone < 0.01 * total) & (effective_size >= fewest)
    return supported, curved**2 / (curved_squares + 1e-300)


def band_size(sample: ModelMatrix, rows: int, fits: int) -> int:
    """Return the length of the band of each of some fits, in a table of so many `rows`."""
    cells = _BAND_CELLS * min(4 / fits, 1)
    return int(min(max(min(cells / (sample.cells + 6), 100_000), 100 * sample.shape[1]), rows))


def _band_at(
    sample: Sample, target: int, loss: Loss, beta: Floats, rows: int, fits: int
) -> BandAggregation:
    """Ask for a band that covers the bandwidths around a fit."""
    coordinates, point, rank = sample.coordinates, sample.point(beta), sample.coordinates.rank
    residuals = sample.target - sample.matrix.matvec(point)
    tie = 1e-8 * lower_median(np.abs(residuals)) + 1e-13
    band = BandAggregation(
        target=target,
        shift=sample.shift,
        scale=sample.scale,
        point=point,
        subgradient=Subgradient(loss, tie, np.zeros(rank)),
        outlier=np.inf,
        size=band_size(sample.matrix, rows, fits),
    )
    if rows <= band.size:
        return band
    usual = coordinates.weight / rows
    pilot = Strip(sample.matrix, np.full(len(residuals), usual), coordinates.weight)
    bandwidth = half_window(loss, np.array(rows / rank)) if loss.p < 2 else 1.0
    return band.with_rates(pilot, residuals, sample.weights / usual, 2 * float(bandwidth))
