"""What a tracked fit by groups keeps: each group's rows near its fits, and means of the others.

Rows that have the same levels, and lie on the same side of every fit, are replaced by their
weighted mean with their total weight. Its loss is at most theirs, and equals it for as long as none
of them changes its side. So the kept rows are a small weighted table, whose optimum is that of all
rows if it is near enough to the fit around which they were split.

With z a row's scaled columns and ``L L'`` about their Gram matrix, its *distance* is its residual
over ``|L^-1 z|``. A move d of the fit changes that by at most ``|L' d|``, its *reach*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from math import sqrt

import numpy as np

from streamcore.design.formula.variables import Cell
from streamcore.design.labels import Label, labels_of
from streamcore.design.matrix import EncodedMatrix
from streamcore.design.rows import Rows
from streamcore.engine.question import Answer
from streamcore.linalg.rows import Floats, Index
from streamcore.sources.values import Values
from streamcore.tracking.packing import pack_values, unpack_values

# Any positive definite matrix serves the argument. This keeps dependent columns' one so.
_RIDGE = 1e-8
# A mean is rounded, so no rows are summed if their terms are so many times their residuals.
_MOST_CANCELLATION = 1e4
# A residual under this share of the mean one is a tie.
_TIE = 1e-7


def band_rows(count: int, width: int, fits: int) -> float:
    """Return how many of a group's rows to keep near each of its fits."""
    return max(min(0.1, 0.3 / fits) * count, 3 * width * sqrt(count))


@dataclass(frozen=True, eq=False)
class Centre:
    """The k fits around which one group's rows are split. No summed row is nearer than `radii`.

    The scaled columns are 1, and the d `labels` less their `origin` over their `scales`. The
    `points` are (k, 1 + d), and `targets` names the column of each fit.
    """

    labels: Sequence[Label]
    targets: Sequence[str]
    origin: Floats
    scales: Floats
    root: Floats
    points: Floats
    radii: Floats

    @classmethod
    def of(
        cls, rows: Values, features: Sequence[str], targets: Sequence[str], fits: Sequence[Answer]
    ) -> "Centre | None":
        """Measure a sample of a group's rows. Return None if their means would lose digits."""
        x = EncodedMatrix(rows, labels := labels_of(rows, features)).toarray()
        origin, spread = x.mean(axis=0), np.ptp(x, axis=0)
        scales = np.where(spread > 0, spread, 1)
        z = np.column_stack([np.ones(len(x)), (x - origin) / scales])
        root = np.linalg.cholesky(z.T @ z / len(z) + _RIDGE * np.eye(z.shape[1]))
        found = cls(labels, targets, origin, scales, root, np.empty(0), np.full(len(fits), np.inf))
        found = replace(found, points=found._points(fits))
        terms = np.abs(found.points[:, 1:] / scales) @ np.abs(x).mean(axis=0)
        terms += np.abs(rows.select(targets).numbers).mean(axis=0)
        residuals = np.abs(found._measure(rows)[0]).mean(axis=1)
        return found if (terms < _MOST_CANCELLATION * residuals).all() else None

    def reaches(self, fits: Sequence[Answer]) -> Floats:
        """Return the (k,) reaches of the moves to some fits, with a margin for rounding."""
        return 1.001 * np.linalg.norm((self._points(fits) - self.points) @ self.root, axis=1)

    def narrowed(self, rows: Values, share: float, fits: Sequence[Answer]) -> "Centre":
        """Lower each radius to that of a share of some rows, but leave the fits room to move."""
        radii = []
        for own in self._measure(rows)[1]:
            beyond = own[own > np.quantile(own, min(share, 1)) + _TIE * own.mean()]
            radii.append(beyond.min(initial=np.inf))
        radii = np.maximum(radii, 3 * self.reaches(fits)).tolist()
        return replace(self, radii=np.minimum(self.radii, radii))

    def split(self, rows: Rows) -> Rows:
        """Return the rows that are near a fit or have a new level, and the means of the others."""
        values, (residuals, distances) = rows.values, self._measure(rows.values)
        is_far = (distances >= self.radii[:, None]).all(axis=0) & ~rows.has_other_level(self.labels)
        near, far = np.flatnonzero(~is_far), np.flatnonzero(is_far)
        kinds = np.zeros(len(far), np.intp)
        for key in (*(residuals[:, far] > 0), *(text.codes[far] for text in values.texts.values())):
            kinds = np.unique(kinds * (int(key.max(initial=0)) + 1) + key, return_inverse=True)[1]
        firsts = far[np.unique(kinds, return_index=True)[1]]
        weights = np.bincount(kinds, rows.weights[far])
        kept = values.take(np.append(near, firsts))
        shares = rows.weights[far] / weights[kinds]
        for means, column in zip(kept.numbers[len(near) :].T, values.numbers.T, strict=True):
            # A column that is constant among the rows must keep its very value.
            means += np.bincount(kinds, shares * (column[far] - column[firsts][kinds]))
        return Rows(kept, np.append(rows.weights[near], weights))

    def _points(self, fits: Sequence[Answer]) -> Floats:
        betas = np.array([[fit.get(x, 0.0) for x in (None, *self.labels)] for fit in fits])
        levels = betas[:, 0] + betas[:, 1:] @ self.origin
        return np.column_stack([levels, betas[:, 1:] * self.scales])

    def _measure(self, rows: Values) -> tuple[Floats, Floats]:
        """Return the (k, n) residuals and distances."""
        x = EncodedMatrix(rows, self.labels).toarray()
        z = np.vstack([np.ones(len(x)), ((x - self.origin) / self.scales).T])
        residuals = rows.select(self.targets).numbers.T - self.points @ z
        return residuals, np.abs(residuals) / np.linalg.norm(np.linalg.inv(self.root) @ z, axis=0)


@dataclass(frozen=True, eq=False)
class KeptGroups:
    """The `rows` that stand for some `batches`, with each one's place among the `cells`.

    Attributes
    ----------
    counts, centres
        The rows that each group has in all, and by its place the centre of each that has means.
    usable, skipped, missing
        The counts of a `LeafRecord`, for all the batches.
    """

    batches: list[str]
    cells: list[Cell]
    counts: Index
    centres: dict[int, Centre]
    rows: Values
    places: Index
    usable: int
    skipped: int
    missing: dict[str, int]

    def pack(self) -> bytes:
        """Return it as a store's object. These keys, and the order of arrays, are the layout."""
        centres = self.centres
        head = {
            "batches": self.batches,
            "cells": self.cells,
            "centres": [[place, one.labels, one.targets] for place, one in centres.items()],
            "counts": [self.usable, self.skipped, self.missing],
        }
        arrays: list[np.ndarray] = [self.counts, self.places]
        for one in centres.values():
            arrays += [one.origin, one.scales, one.root, one.points, one.radii]
        return pack_values(self.rows, head, arrays)

    @classmethod
    def unpack(cls, data: bytes) -> "KeptGroups":
        """Reverse `pack`."""
        rows, head, arrays = unpack_values(data)
        counts, places = islice(arrays, 2)
        centres = {
            place: Centre([Label(*label) for label in labels], targets, *islice(arrays, 5))
            for place, labels, targets in head["centres"]
        }
        cells = list(map(tuple, head["cells"]))
        return cls(head["batches"], cells, counts, centres, rows, places, *head["counts"])
