"""Standard errors of an exact fit, from the sandwich ``H^-1 J H^-1``.

J is the scatter of the scores (`scores`), and H the expected curvature. From p = 2 up H is a
plain sum, and under 2 it comes from `curvature`. Rows that the fit passes through are left out, and
intervals use Student's t with as many degrees of freedom as the estimate has rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtr, stdtrit

from streamcore.linalg.basis import inverse_of
from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.orthonormal import column_norms
from streamcore.linalg.rows import Floats, Index, strips
from streamcore.linalg.systematic import subsample
from streamcore.regression.coordinates import Coordinates
from streamcore.regression.formulation import NearRows
from streamcore.regression.inference.clusters import Clusters, unit_rows
from streamcore.regression.inference.covariance import Covariance, Link, root_of
from streamcore.regression.inference.curvature import Windows, not_interpolated
from streamcore.regression.inference.scores import unit_weights
from streamcore.regression.inference.strips import FitPoint, root_leverage
from streamcore.regression.inference.trust import (
    SMOOTH,
    UNTIED,
    Cause,
    common_values,
    has_few_clusters,
    has_few_events,
    has_large_steps,
    has_value,
    tied_near_fit,
)
from streamcore.regression.loss import Loss

_ROUNDS = 16
_BAND_CELLS = 3_000_000
FEWEST_IN_TAIL, _FEWEST_CURVED = 1.9, 8.0


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What is known of the error of one fit's d coefficients.

    Attributes
    ----------
    is_used
        (d,): which are not redundant.
    withheld
        For each cause, the (d,) marks of those whose standard error cannot be trusted.
    influence
        (d, r): the map from an error in the sum of the scores to that in the coefficients.
    observed
        A root of the covariance from the scores as they were, where that is not the one in use.
    """

    covariance: Covariance
    is_used: np.ndarray
    withheld: Mapping[Cause, np.ndarray]
    clusters: int | None = None
    influence: Floats | None = None
    observed: Floats | None = None

    @property
    def errors(self) -> Floats:
        """The standard errors, with NaN where there is none."""
        is_known = self.is_used & ~np.any(list(self.withheld.values()), axis=0)
        return np.where(is_known, column_norms(self.covariance.root.T), np.nan)

    @property
    def causes(self) -> dict[int, Cause]:
        """The first cause of each coefficient whose error is withheld, by its position."""
        found: dict[int, Cause] = {}
        for cause, marks in self.withheld.items():
            found = dict.fromkeys(np.flatnonzero(marks & self.is_used).tolist(), cause) | found
        return dict(sorted(found.items()))

    def placed(self, positions: Index) -> "Uncertainty":
        """Return the uncertainty of the coefficients at some positions. One of -1 is redundant."""

        def place(values: np.ndarray, redundant: float = 0) -> np.ndarray:
            last = np.full((1, *values.shape[1:]), redundant, values.dtype)
            return np.concatenate([values, last])[positions]

        own = self.covariance
        covariance = Covariance(place(own.root), place(own.degrees_of_freedom, 1), own.link)
        withheld = {cause: place(marks) for cause, marks in self.withheld.items()}
        return Uncertainty(covariance, place(self.is_used), withheld, self.clusters)

    def with_scatter(
        self, root: Floats, is_shared: bool, clusters: Clusters | None
    ) -> "Uncertainty":
        """Take this fit's (r, q) part of a root of the scatter, by cluster or else by row."""
        assert self.influence is not None
        root = self.influence @ root
        if not clusters:
            return replace(self, observed=root)
        link: Link = "shared" if is_shared else "none"
        covariance = Covariance(root, self.covariance.degrees_of_freedom, link)
        return replace(self, covariance=covariance).clustered(clusters)

    def clustered(self, clusters: Clusters) -> "Uncertainty":
        """Limit the degrees of freedom, and withhold the errors that rest on too few clusters."""
        degrees = np.minimum(self.covariance.degrees_of_freedom, clusters.count - 1)
        few = has_few_clusters(clusters.effective, clusters.count, degrees, 1, clusters.retained)
        return replace(
            self,
            covariance=replace(self.covariance, degrees_of_freedom=degrees),
            withheld={**self.withheld, Cause.FEW_CLUSTERS: few},
            clusters=clusters.count,
        )

    def margins(self, confidence: float) -> Floats:
        """Return the half width of each interval."""
        return self.errors * stdtrit(self.covariance.degrees_of_freedom, (1 + confidence) / 2)

    def p_values(self, beta: Floats) -> Floats:
        """Return the two-sided p-value of each coefficient, against zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * stdtr(self.covariance.degrees_of_freedom, -np.abs(beta / self.errors))


@dataclass(frozen=True, eq=False)
class _NearBand:
    """Some m rows around a fit, as (m, r) coordinates and (m,) vectors."""

    matrix: ModelMatrix
    residuals: Floats
    weights: Floats
    probability: Floats

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def sampling_weights(self) -> Floats:
        """The weight that each row stands for, after Horvitz and Thompson."""
        return self.weights / self.probability


class Sandwich:
    """The errors of one fit, for rows that are independent."""

    def __init__(self, coordinates: Coordinates, fit: FitPoint, are_frequencies: bool) -> None:
        self._coordinates, self._fit, self._are_frequencies = coordinates, fit, are_frequencies
        self._loss = fit.loss

    def of_sample(self, near: NearRows, size: int) -> Uncertainty:
        """Return the errors of a quantile's fit from about so many of the rows near it alone."""
        sample, loss = near.sample, self._loss
        weights = sample.weights * near.probability
        if self._are_frequencies:
            spread = np.eye(sample.coordinates.rank)
        elif np.ptp(weights) > 1e-9 * weights[0]:
            spread = sample.matrix.gram(weights * sample.weights)
        else:
            spread = weights[0] * np.eye(sample.coordinates.rank)
        importance = sample.weights * (
            1 + root_leverage(sample.matrix, self._coordinates.weight) ** 2
        )
        index, factors = subsample(np.sqrt(importance * weights), size)
        near = NearRows(sample.take(index, factors), near.probability[index] / factors)
        return self.result(near, np.array([loss.above * loss.below * spread, spread, 0 * spread]))

    def result(self, near: NearRows, sums: Floats) -> Uncertainty:
        """Return the errors of the coefficients, given the `Scatter` of all rows."""
        fit, loss, coordinates, sample = self._fit, self._loss, self._coordinates, near.sample
        targets = (sample.shift - fit.shift + sample.scale * sample.target) / fit.scale
        residuals = targets - sample.matrix.matvec(fit.point)
        band = _NearBand(
            sample.matrix, residuals, sample.weights * near.probability, near.probability
        )
        scores, spread, curvature = sums
        units = unit_weights(band.weights, self._are_frequencies)
        tied = fit.tied(residuals, root_leverage(band.matrix, coordinates.weight))
        free = not_interpolated(band.matrix, band.sampling_weights, tied, units / band.weights)
        if loss.p >= 2:
            hessian_weights = loss.curvature(band.residuals / (np.abs(band.residuals).max() or 1))
            inverse = inverse_of(curvature + 1e-300 * np.eye(coordinates.rank))
        else:
            counts = 1 / np.maximum(band.matrix.forms(spread), 1e-300)
            windows = Windows(
                band.matrix, band.residuals, band.sampling_weights, loss, free, counts
            )
            hessian_weights, inverse = windows.iterate(scores, _ROUNDS, self._first_windows(band))
        to_beta = coordinates.uncentre(coordinates.directions) @ inverse
        marks = []
        if loss.p >= SMOOTH:
            values = common_values(targets, band.sampling_weights / units)
            marks = [has_value(targets, value) for value in values]
        supported, degrees, rows = _support(band, units, loss, to_beta, hessian_weights, marks)
        withheld = {Cause.FEW_ROWS: ~supported}
        if loss.p < SMOOTH:
            withheld[Cause.TIES] = has_large_steps(
                self._tied_shares(band, tied, free, spread), rows, loss
            )
        used, influence = coordinates.directions.any(axis=1), fit.scale * to_beta
        # A density's error enters a variance twice, which halves the degrees of freedom.
        degrees = np.maximum(degrees / 2 if loss.p < 2 else degrees - 1, 1)
        return Uncertainty(
            Covariance(
                influence @ root_of(scores), degrees, "quantiles" if loss.quantile else "none"
            ),
            is_used=np.asarray(used),
            withheld=withheld,
            influence=influence,
        )

    def _tied_shares(self, band: _NearBand, tied: Index, free: Floats, spread: Floats) -> Floats:
        """Return the share of each coefficient's information that lies in tied rows.

        Any quantile fit passes through as many rows as it has coefficients. Only the `free` part
        of a row on the fit is a tie.
        """
        coordinates, weights = self._coordinates, band.sampling_weights
        rows = coordinates.weight * coordinates.rank / float(np.trace(spread))
        near = tied_near_fit(band.residuals, self._targets(band), weights, rows, self._loss)
        directions = unit_rows(coordinates.uncentre(coordinates.directions))
        gram = UNTIED * np.eye(coordinates.rank)
        if tied.size:
            gram += band.matrix.take(tied).gram(weights[tied] * free[tied])
        of_tied = np.vecdot(directions @ inverse_of(gram), directions)
        return np.maximum(np.vecdot(directions, directions) / (of_tied + 1e-300), near)

    def _targets(self, band: _NearBand) -> Floats:
        return band.residuals + band.matrix.matvec(self._fit.point)

    def _first_windows(self, band: _NearBand) -> Floats | None:
        """Under frequency weights, start from the median residual of the long table."""
        if not self._are_frequencies:
            return None
        median = np.quantile(
            np.abs(band.residuals), 0.5, weights=band.weights, method="inverted_cdf"
        )
        return np.full(len(band), median)


def _support(
    band: _NearBand,
    units: Floats,
    loss: Loss,
    to_beta: Floats,
    hessian_weights: Floats,
    common: list[np.ndarray],
) -> tuple[np.ndarray, Floats, Floats]:
    """Mark the coefficients that rest on enough rows. Count their degrees of freedom and rows.

    Under p = 2 the rows that count are those in the thinner tail, and their effective number is the
    exponential of the entropy of their parts in the variance. Kish's number, which serves from
    p = 2 on for the rows that curve the loss, would let one far row outvote hundreds of others.
    The degrees of freedom are Satterthwaite's. `units` are the weights of single observations.
    `common` marks the rows at each common value of the target, beside which others are needed.
    """
    alone = units * band.matrix.quadratic_forms() > 0.999
    ones, single = np.ones(len(band)), units / band.weights
    influence = hessian_weights if loss.p > 2 else ones
    by_share = np.column_stack([*common, ones, alone, influence, hessian_weights])
    by_square = (
        np.column_stack([influence**2 * band.probability, hessian_weights**2]) * single[:, None]
    )
    sums = np.zeros((len(to_beta), len(common) + 7))
    for some in strips(len(to_beta), len(band), _BAND_CELLS, 1):
        vectors = unit_rows(to_beta[some])
        # Each row's part in the variance of each of these coefficients.
        shares = band.matrix.matvec(vectors) ** 2 * (units * band.sampling_weights)
        logs = np.einsum("ij,ij->i", shares, np.log(shares * (band.probability * single) + 1e-300))
        sums[some] = np.column_stack([shares @ by_share, shares**2 @ by_square, logs])
    same, sums = np.hsplit(sums, [len(common)])
    total, of_alone, influential, curved, influential_squares, curved_squares, logs = sums.T
    rows = effective_size = influential**2 / (influential_squares + 1e-300)
    by_entropy = total * np.exp(-logs / (total + 1e-300))
    if loss.p < 2:
        rows = by_entropy
        effective_size = rows * np.minimum(loss.above, loss.below) / (loss.above + loss.below)
    fewest = FEWEST_IN_TAIL if loss.p < 2 else min((loss.p - 2) * 2, _FEWEST_CURVED)
    supported = (of_alone < 0.01 * total) & (effective_size >= fewest)
    supported &= ~has_few_events(same / (total[:, None] + 1e-300), by_entropy)
    return supported, curved**2 / (curved_squares + 1e-300), rows


def band_size(sample: ModelMatrix, rows: int, fits: int) -> int:
    """Return the length of the band of each of some fits, in a table of so many `rows`."""
    cells = _BAND_CELLS * min(4 / fits, 1)
    return int(min(max(min(cells / (sample.cells + 6), 100_000), 100 * sample.shape[1]), rows))
