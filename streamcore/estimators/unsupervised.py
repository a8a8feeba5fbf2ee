"""Robust components and k-median."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any, Self, cast

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.metrics import euclidean_distances
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from streamcore import options as check
from streamcore.api.unsupervised.cluster import cluster
from streamcore.api.unsupervised.low_rank import low_rank
from streamcore.api.unsupervised.point_set import low_rank_settings
from streamcore.api.unsupervised.sparse_errors import sample_size
from streamcore.design.scaling import divide
from streamcore.errors import InputError, StreamcoreWarning
from streamcore.estimators.base import CoresetEstimator, row_weights
from streamcore.linalg.points import to_dense
from streamcore.linalg.priority import priority_sample
from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.seeding import nearest_center
from streamcore.models.coreset import Coreset
from streamcore.tree.settings import Settings
from streamcore.unsupervised.approximation import SPARSE


def _seed(random_state: Any) -> int:
    if random_state is None or isinstance(random_state, Integral):
        return check.count("random_state", random_state or 0, 0)
    return int(check_random_state(random_state).randint(2**31 - 1))


def _total(costs: Floats, sample_weight: Any) -> float:
    return float(costs.sum() if sample_weight is None else np.ma.filled(sample_weight, 0) @ costs)


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, CoresetEstimator):
    """Components that outliers do not turn; see `streamcore.low_rank`.

    Parameters
    ----------
    n_components
        By default 2, or 1 for a single feature.
    p, loss, center, size, scale, start
        As in `streamcore.low_rank`. The sparse loss has no p, and takes NaN as a gap.
    random_state
        The seed. None stands for 0, so that a fit repeats.

    Attributes
    ----------
    components_, center_, n_components_, scales_
        Rows are approximated by ``center_ + scores @ components_``, the latter times any scales.
    loss_
        The coreset's estimate of the loss on all rows so far.

    Examples
    --------
    >>> rows = [[x, x] for x in range(-9, 10)] + [[30, -30]]
    >>> RobustPCA(1).fit(rows).components_.round(3)
    array([[0.707, 0.707]])
    >>> int(RobustPCA(1).fit(rows).score_samples(rows).argmin())
    19
    """

    # For pickles of release 0.1.0.
    scale: str | None = None
    start: str | None = None
    scales_: Floats | None = None

    def __init__(
        self,
        n_components: int | None = None,
        *,
        p: float = 1.0,
        loss: str = "subspace",
        center: bool = True,
        size: int | None = None,
        random_state: Any = None,
        scale: str | None = None,
        start: str | None = None,
    ) -> None:
        self.n_components = n_components
        self.p = p
        self.loss = loss
        self.center = center
        self.size = size
        self.random_state = random_state
        self.scale = scale
        self.start = start

    def transform(self, X: Any) -> Floats:
        """Return each row's scores."""
        return self._by_row(lambda rows: self._model.transform(rows), X)

    def inverse_transform(self, X: Any) -> Floats:
        """Return the rows that have these scores."""
        check_is_fitted(self)
        return self._model.inverse_transform(check_array(X))

    def score_samples(self, X: Any) -> Floats:
        """Return minus each row's outlyingness. The lower the odder, and an outlier is under -1."""
        return self._by_row(lambda rows: -self._model.outlyingness(rows), X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the loss on these rows."""
        sizes = self._by_row(lambda rows: self._model._matrix(rows, "error", {})[:, -1], X, 0)
        return -_total(np.nan_to_num(sizes) ** self._model.p, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.loss == SPARSE
        return tags

    def _by_row(self, function: Callable[[Any], Any], X: Any, gap: float = np.nan) -> Any:
        check_is_fitted(self)
        if self._model.loss_kind == SPARSE:
            return function(self._with_gaps(X, False))
        return super()._by_row(function, X, gap)

    def _with_gaps(self, X: Any, reset: bool) -> Floats:
        X = np.ma.filled(X.astype(float), np.nan) if isinstance(X, np.ma.MaskedArray) else X
        checks = {"accept_sparse": "csr", "dtype": np.float64, "ensure_all_finite": "allow-nan"}
        return to_dense(validate_data(self, X, reset=reset, **checks))

    def _learn(self, X: Any, y: Any, sample_weight: Any, first: bool) -> Self:
        """For the sparse loss, earlier rows are kept as a sample, with their gaps."""
        if not first and (self.loss == SPARSE) != (self._summary is None):
            raise InputError("partial_fit cannot change to or from the sparse loss. Call fit.")
        if self.loss != SPARSE:
            try:
                return super()._learn(X, y, sample_weight, first)
            except ValueError as error:
                if not str(error).startswith("Input X contains NaN"):
                    raise
                raise InputError(
                    'X contains NaN. To keep rows with gaps, give loss="sparse".'
                ) from None
        check.power(self.p)
        rows, seed = self._with_gaps(X, first), _seed(self.random_state)
        weights = row_weights(sample_weight, len(rows), np.empty(0, np.intp))
        k, calls = self._rank(rows.shape[1]), 0
        if not first:
            earlier, masses, calls = self._sample
            rows, weights = np.vstack([earlier, rows]), np.append(masses, weights)
        with self._passing_on(StreamcoreWarning):
            self._fit(rows, None, seed, weights=weights, size=self.size)
        used, generator = np.flatnonzero(weights), np.random.default_rng([seed, calls])
        index, masses = priority_sample(weights[used], self.size or sample_size(k), generator)
        self._sample: tuple[Floats, Floats, int] = rows[used[index]], masses, calls + 1
        self._summary = cast(Any, None)
        return self

    def _rank(self, width: int) -> int:
        k = check.count(
            "n_components", min(2, width) if self.n_components is None else self.n_components
        )
        if k > width:
            raise InputError(f"n_components={k} is more than n_features={width}.")
        self.n_components_ = self._n_features_out = k
        return k

    def _settings(self, rows: Any) -> Settings:
        width, dense, seed = rows.shape[1], isinstance(rows, np.ndarray), _seed(self.random_state)
        chosen = low_rank_settings(self._rank(width), self.p, seed, self.scale, width, dense)
        return Settings(size=self.size, **chosen)

    def _solve(self, core: Coreset, rows: Any, weights: Floats) -> None:
        self._fit(core, self.p, self._summary.settings.seed)

    def _fit(self, data: Any, p: float | None, seed: int, **options: Any) -> None:
        options |= {"center": self.center, "scale": self.scale, "start": self.start, "seed": seed}
        found = low_rank(data, self.n_components_, p, self.loss, **options)
        # Only a report shows the distances of single rows.
        self._model = replace(found, _examples=None)
        self.components_, self.center_, self.loss_ = found.components, found.center, found.loss
        self.scales_ = found.scales


class KMedian(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, CoresetEstimator):
    """Centres with a small sum of Euclidean distances; see `streamcore.cluster`.

    Parameters
    ----------
    n_clusters, size, random_state
        The number of centres, the rows in the coreset, and the seed. None stands for 0.
    scale
        As in `streamcore.cluster`.

    Attributes
    ----------
    cluster_centers_, scales_
        The centres, heaviest first; and any scales, which distances are in.
    labels_, inertia_
        The nearest centre of each row in the last call, and their sum of distances.

    Examples
    --------
    >>> KMedian(2).fit([[0], [1], [1], [2], [100], [101], [109]]).cluster_centers_.ravel()
    array([  1., 101.])
    """

    # For pickles of release 0.1.0.
    scale: str | None = None
    scales_: Floats | None = None

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        size: int | None = None,
        random_state: Any = None,
        scale: str | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.size = size
        self.random_state = random_state
        self.scale = scale

    def predict(self, X: Any) -> Index:
        """Return each row's nearest centre."""
        return self._by_row(lambda rows: nearest_center(*self._scaled(rows))[0], X, -1)

    def transform(self, X: Any) -> Floats:
        """Return each row's distance to every centre."""
        return self._by_row(self._distances, X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the sum of distances of these rows."""
        costs = self._by_row(lambda rows: nearest_center(*self._scaled(rows))[1], X, 0)
        return -_total(costs, sample_weight)

    def _scaled(self, rows: Any) -> tuple[Any, Floats]:
        """Return some rows and the centres, in any scales."""
        return divide(rows, self.scales_), divide(self.cluster_centers_, self.scales_)

    def _distances(self, rows: Any) -> Floats:
        rows, centers = self._scaled(rows)
        origin = centers[0] * isinstance(rows, np.ndarray)
        return euclidean_distances(rows - origin if origin.any() else rows, centers - origin)

    def _settings(self, rows: Any) -> Settings:
        self._n_features_out = k = check.count("n_clusters", self.n_clusters)
        seed = _seed(self.random_state)
        return Settings(size=self.size, for_="k-median", k=k, seed=seed, scale=self.scale)

    def _solve(self, core: Coreset, rows: Any, weights: Floats) -> None:
        found = cluster(core, self.n_clusters, scale=self.scale, seed=self._summary.settings.seed)
        self.cluster_centers_, self.scales_ = found.centers, found.scales
        self.labels_, distances = nearest_center(*self._scaled(rows))
        self.inertia_ = float(weights @ distances)
