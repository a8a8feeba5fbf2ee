"""Robust components and k-median."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.metrics import euclidean_distances
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array, check_is_fitted

from streamcore import options as check
from streamcore.api.cluster import cluster
from streamcore.api.low_rank import low_rank
from streamcore.api.point_set import low_rank_settings
from streamcore.errors import InputError
from streamcore.estimators.base import CoresetEstimator
from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.seeding import nearest_center
from streamcore.models.coreset import Coreset
from streamcore.tree.settings import Settings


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
    p, loss, center, size
        As in `streamcore.low_rank`.
    random_state
        The seed. None stands for 0, so that a fit repeats.

    Attributes
    ----------
    components_, center_, n_components_
        Rows are approximated by ``center_ + scores @ components_``.
    loss_
        The coreset's estimate of the loss on all rows so far.

    Examples
    --------
    >>> rows = [[x, x] for x in range(-9, 10)] + [[30, -30]]
    >>> RobustPCA(1).fit(rows).components_.round(3)
    array([[0.707, 0.707]])
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        p: float = 1.0,
        loss: str = "subspace",
        center: bool = True,
        size: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.p = p
        self.loss = loss
        self.center = center
        self.size = size
        self.random_state = random_state

    def transform(self, X: Any) -> Floats:
        """Return each row's scores."""
        return self._by_row(lambda rows: self._model.transform(rows), X)

    def inverse_transform(self, X: Any) -> Floats:
        """Return the rows that have these scores."""
        check_is_fitted(self)
        return self._model.inverse_transform(check_array(X))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the loss on these rows."""
        costs = self._by_row(lambda rows: self._model.distances(rows) ** self._model.p, X, 0)
        return -_total(costs, sample_weight)

    def _settings(self, rows: Any) -> Settings:
        width, dense = rows.shape[1], isinstance(rows, np.ndarray)
        k = check.count(
            "n_components", min(2, width) if self.n_components is None else self.n_components
        )
        if k > width:
            raise InputError(f"n_components={k} is more than n_features={width}.")
        self.n_components_ = self._n_features_out = k
        chosen = low_rank_settings(k, self.p, _seed(self.random_state), width, dense)
        return Settings(size=self.size, **chosen)

    def _solve(self, core: Coreset, rows: Any, weights: Floats) -> None:
        seed, k = self._summary.settings.seed, self.n_components_
        self._model = found = low_rank(core, k, self.p, self.loss, center=self.center, seed=seed)
        self.components_, self.center_, self.loss_ = found.components, found.center, found.loss


class KMedian(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, CoresetEstimator):
    """Centres with a small sum of Euclidean distances; see `streamcore.cluster`.

    Parameters
    ----------
    n_clusters, size, random_state
        The number of centres, the rows in the coreset, and the seed. None stands for 0.

    Attributes
    ----------
    cluster_centers_
        The heaviest first.
    labels_, inertia_
        The nearest centre of each row in the last call, and their sum of distances.

    Examples
    --------
    >>> KMedian(2).fit([[0], [1], [1], [2], [100], [101], [109]]).cluster_centers_.ravel()
    array([  1., 101.])
    """

    def __init__(
        self, n_clusters: int = 8, *, size: int | None = None, random_state: Any = None
    ) -> None:
        self.n_clusters = n_clusters
        self.size = size
        self.random_state = random_state

    def predict(self, X: Any) -> Index:
        """Return each row's nearest centre."""
        return self._by_row(lambda rows: nearest_center(rows, self.cluster_centers_)[0], X, -1)

    def transform(self, X: Any) -> Floats:
        """Return each row's distance to every centre."""
        return self._by_row(self._distances, X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the sum of distances of these rows."""
        costs = self._by_row(lambda rows: nearest_center(rows, self.cluster_centers_)[1], X, 0)
        return -_total(costs, sample_weight)

    def _distances(self, rows: Any) -> Floats:
        origin = self.cluster_centers_[0] * isinstance(rows, np.ndarray)
        return euclidean_distances(
            rows - origin if origin.any() else rows, self.cluster_centers_ - origin
        )

    def _settings(self, rows: Any) -> Settings:
        self._n_features_out = k = check.count("n_clusters", self.n_clusters)
        return Settings(size=self.size, for_="k-median", k=k, seed=_seed(self.random_state))

    def _solve(self, core: Coreset, rows: Any, weights: Floats) -> None:
        found = cluster(core, self.n_clusters, seed=self._summary.settings.seed)
        self.cluster_centers_ = found.centers
        self.labels_, distances = nearest_center(rows, found.centers)
        self.inertia_ = float(weights @ distances)
