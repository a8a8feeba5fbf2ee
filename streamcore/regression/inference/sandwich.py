"""Standard errors of an exact fit, from the sandwich ``H^-1 J H^-1``.

J is the scatter of the scores (`scores`), and H the expected curvature. From p = 2 up H is a
plain sum. Under 2 it needs the density of the errors at zero, and each row's curvature is taken
as the rise of psi across a window (Powell's kernel estimator, for a quantile).

One window for all rows fails in a rare category, where it holds only the row that the fit passes
through. So each row has its own: the Hall-Sheather window for as many rows as its fitted value
rests on, in units of that value's own standard error. Windows and errors are iterated together,
as in the induced smoothing of Brown and Wang (2005). Rows that the fit passes through are left
out, and intervals use Student's t with as many degrees of freedom as the estimate has rows.
"""

from dataclasses import dataclass, replace
from math import sqrt
from statistics import NormalDist

import numpy as np

from streamcore.errors import InputError
from streamcore.linalg.basis import inverse_root
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats, Index, strips
from streamcore.regression.exact.aggregation import PassRequest, PassResult
from streamcore.regression.exact.band import Band, BandAggregation
from streamcore.regression.exact.strip import Strip
from streamcore.regression.exact.subgradient import Subgradient
from streamcore.regression.formulation import Sample, lower_median
from streamcore.regression.inference.scores import LAST_GROUP, ClusterScores, GroupSums, Scatter
from streamcore.regression.loss import Loss

_ROUNDS = 16
_BAND_CELLS = 3_000_000
_CLUSTER_CELLS = 4_000_000
_FEWEST_IN_WINDOW, FEWEST_IN_TAIL, _FEWEST_CURVED = 3.0, 1.9, 8.0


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

    def result(self) -> Uncertainty:
        """Return the errors of the coefficients."""
        band, loss, coordinates = self._band, self._loss, self._sample.coordinates
        assert band is not None
        (scores, spread, curvature), count = self._sums, self._clusters
        free = _not_interpolated(band, self._aggregation.subgradient)
        if loss.p >= 2:
            hessian_weights = loss.curvature(band.residuals / (np.abs(band.residuals).max() or 1))
            root = inverse_root(curvature + 1e-300 * np.eye(coordinates.rank))
            inverse = root.T @ root
        else:
            hessian_weights, inverse = _smoothed_curvature(band, free, loss, scores, spread)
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

    The first is by Kish's effective sample size, and the second by Satterthwaite's formula. The
    rows that count are those in the thinner tail or, above p = 2, those that curve the loss.
    """
    alone = band.weights * band.matrix.quadratic_forms() > 0.999
    ones = np.ones(len(band))
    influence = hessian_weights if loss.p > 2 else ones
    by_share = np.column_stack([ones, alone, influence, hessian_weights])
    by_square = np.column_stack([influence**2 * band.probability, hessian_weights**2])
    sums = np.zeros((len(to_beta), 6))
    for some in strips(len(to_beta), len(band), _BAND_CELLS, 1):
        units = to_beta[some] / (np.abs(to_beta[some]).max(axis=1)[:, None] + 1e-300)
        # Each row's part in the variance of each of these coefficients.
        shares = band.matrix.matvec(units) ** 2 * (band.weights * band.sampling_weights)
        sums[some] = np.hstack([shares @ by_share, shares**2 @ by_square])
    total, of_alone, influential, curved, influential_squares, curved_squares = sums.T
    effective_size = influential**2 / (influential_squares + 1e-300)
    if loss.p < 2:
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
    coordinates, gamma = sample.coordinates, sample.coordinates.centre(beta)
    gamma[0] -= sample.shift
    point, rank = coordinates.root @ gamma / sample.scale, coordinates.rank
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


def half_window(loss: Loss, counts: Floats) -> Floats:
    """Return Hall and Sheather's half width for these numbers of rows, as a share of them."""
    z = NormalDist().inv_cdf(loss.quantile or 0.5)
    shape = 1.96**2 * 1.5 * NormalDist().pdf(z) ** 2 / (2 * z * z + 1)
    share = np.maximum(np.cbrt(shape / counts), _FEWEST_IN_WINDOW / 2 / counts)
    # A window that asks for more rows than there are would grow for ever.
    return np.minimum(share, 0.3 * np.maximum(1 - 1 / counts, 0.2))


def _not_interpolated(band: Band, subgradient: Subgradient) -> Floats:
    """Return 1 for each row, less its leverage among the tied rows if it is one of them."""
    free = np.ones(len(band.weights))
    if (tied := subgradient.tied_rows(band.residuals / band.root_leverage)).size:
        rows, weights = band.matrix.take(tied), band.sampling_weights[tied]
        free[tied] -= weights * rows.times(inverse_root(rows.gram(weights))).quadratic_forms()
    return np.maximum(free, 0)


def _smoothed_curvature(
    band: Band, free: Floats, loss: Loss, scores: Floats, spread: Floats
) -> tuple[Floats, Floats]:
    """Return the (m,) Hessian weights and the (r, r) inverse of H, iterated with the windows."""
    rows, residuals, tau = band.matrix, band.residuals, loss.quantile or 0.5
    counts = 1 / np.maximum(rows.forms(spread), 1e-300)
    stretch = half_window(loss, counts) * np.sqrt(counts) / sqrt(tau * (1 - tau))
    least = 1e-9 * np.abs(residuals).mean() + 1e-100
    bandwidths = np.full(len(counts), lower_median(np.abs(residuals)) + least)
    for _ in range(_ROUNDS):
        hessian_weights = free * (
            loss.derivative(residuals + bandwidths) - loss.derivative(residuals - bandwidths)
        )
        # A tenth of a row keeps an empty window from dividing by zero, and lets it grow.
        prior = (loss.derivative(bandwidths) - loss.derivative(-bandwidths)) * 0.1 / counts
        hessian_weights = (hessian_weights + prior) / (2 * bandwidths)
        root = inverse_root(rows.gram(band.sampling_weights * hessian_weights))
        inverse = root.T @ root
        variances = rows.forms(inverse @ scores @ inverse)
        bandwidths = bandwidths**0.4 * (stretch * np.sqrt(np.abs(variances)) + least) ** 0.6
    return hessian_weights, inverse
