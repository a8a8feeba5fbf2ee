"""What the estimators share: scikit-learn's checks of input, and the running coreset."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, is_regressor
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from streamcore.api.accumulator import Accumulator
from streamcore.errors import InputError, StreamcoreWarning, UnitsWarning
from streamcore.linalg.points import to_dense
from streamcore.linalg.rows import Floats, Index
from streamcore.models.coreset import Coreset
from streamcore.tree.settings import Settings

# A table up to this size has its equal rows merged, so that weights and repeats give one answer
# even where the optimum is not unique.
_MERGED_CELLS = 100_000
# The attributes that hold training rows.
_ROWS = ("_summary", "_sample")


class CoresetEstimator(BaseEstimator, ABC):
    """An estimator that solves on a coreset of everything that it has been given."""

    # Only `partial_fit` asks for rows to be pickled. Earlier releases always pickled them.
    _pickles_rows = True
    # True once it has been pickled without them.
    _lacks_rows = False

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Forget any earlier rows, and fit these. A pickle of the result holds none of them."""
        for name in (*_ROWS, "_lacks_rows"):
            self.__dict__.pop(name, None)
        self._pickles_rows = False
        return self._learn(X, y, sample_weight, first=True)

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Add rows to the coreset, and fit that. Memory grows only with the log of all the rows.

        A pickle of the result holds the coreset's rows, so that it can go on learning.
        """
        if self._lacks_rows:
            raise InputError(
                f"This {type(self).__name__} was pickled after fit, which leaves its training rows "
                "out, so partial_fit cannot go on from them. To pickle one that can, train it "
                "with partial_fit from its first rows. To start again, call fit."
            )
        self._learn(X, y, sample_weight, first=not hasattr(self, "_summary"))
        self._pickles_rows = True
        return self

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = super().__getstate__()
        if self._pickles_rows or "_summary" not in state:
            return state
        return {name: own for name, own in state.items() if name not in _ROWS} | {
            "_lacks_rows": True
        }

    def __copy__(self) -> Self:
        """A copy stays in this process, so unlike a pickle it keeps the rows."""
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(deepcopy(vars(self), memo))
        return twin

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @abstractmethod
    def _settings(self, rows: Any) -> Settings:
        """Return how to summarise rows like these."""

    @abstractmethod
    def _solve(self, core: Coreset, rows: Any, weights: Floats) -> None:
        """Set the fitted attributes. `rows` are those of this call."""

    def _by_row(self, function: Callable[[Any], Any], X: Any, gap: float = np.nan) -> Any:
        """Check rows and apply a function to them. A row with a masked cell gives `gap`."""
        check_is_fitted(self)
        (X,), masked = fill_masks(X)
        result = function(
            validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        )
        result[masked] = gap
        return result

    @contextmanager
    def _passing_on(self, kind: type[StreamcoreWarning]) -> Iterator[None]:
        """Silence our warnings but for one kind. That of units gets the feature's own name."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore", StreamcoreWarning)
            warnings.simplefilter("always", kind)
            yield
        for message in (one.message for one in caught):
            if isinstance(message, UnitsWarning) and hasattr(self, "feature_names_in_"):
                names = [self.feature_names_in_[int(own[1:])] for own in message.columns]
                message = UnitsWarning.of(names, message.share)
            warnings.warn(message, stacklevel=5)

    def _learn(self, X: Any, y: Any, sample_weight: Any, first: bool) -> Self:
        checks = {"accept_sparse": "csr", "dtype": np.float64, "reset": first}
        (X, y, sample_weight), masked = fill_masks(
            X, y if is_regressor(self) else None, sample_weight
        )
        if is_regressor(self):
            X, y = validate_data(self, X, y, y_numeric=True, **checks)
            y = y.astype(float)[:, None]
            rows = sparse.hstack([X, y], "csr") if sparse.issparse(X) else np.hstack([X, y])
        else:
            rows = validate_data(self, X, **checks)
        weights = row_weights(sample_weight, rows.shape[0], masked)
        if len(masked):
            message = f"Skipped {len(masked):,} of {len(weights):,} rows, which have masked values."
            warnings.warn(message, StreamcoreWarning, stacklevel=3)
        merged = _merge_equal_rows(rows, weights)
        summary = Accumulator(self._settings(merged[0])) if first else self._summary
        with self._passing_on(UnitsWarning):
            core = summary.add(*merged)
            self._summary: Accumulator = summary
            self._solve(core, rows, weights)
        if hasattr(self, "labels_"):
            self.labels_[masked] = -1
        return self


def fill_masks(*arrays: Any) -> tuple[list[Any], Index]:
    """Return arrays with 0 where they are masked, and those rows. scikit-learn ignores masks."""
    filled, masked = list(arrays), np.empty(0, np.intp)
    for place, array in enumerate(arrays):
        if isinstance(array, np.ma.MaskedArray):
            filled[place] = array.filled(0)
            masked = np.union1d(masked, np.ma.getmaskarray(array).nonzero()[0])
    return filled, masked


def row_weights(given: Any, count: int, masked: Index) -> Floats:
    """Check `sample_weight`, and give the `masked` rows none."""
    if given is None or np.isscalar(given):
        given = np.full(count, 1.0 if given is None else given)
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (count,):
        raise InputError(f"sample_weight has shape {weights.shape}, and X has {count} rows.")
    if (weights < 0).any():
        raise InputError("sample_weight cannot be negative.")
    return np.where(np.isin(np.arange(count), masked), 0, weights) if len(masked) else weights


def _merge_equal_rows(rows: Any, weights: Floats) -> tuple[Any, Floats]:
    if rows.shape[0] * rows.shape[1] > _MERGED_CELLS:
        return rows, weights
    distinct, position = np.unique(to_dense(rows), axis=0, return_inverse=True)
    return distinct, np.bincount(position.ravel(), weights).astype(float)
