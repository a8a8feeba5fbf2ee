"""k-median clustering."""

import os
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore.errors import StreamcoreWarning
from streamcore.linalg.blas import single_threaded
from streamcore.linalg.points import Points
from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.seeding import nearest_center
from streamcore.solvers.k_median import k_median
from streamcore.tasks.data import require_purpose
from streamcore.tasks.encoding import Encoding
from streamcore.tasks.geometry import Geometry
from streamcore.tasks.model import Model, frame


@dataclass(frozen=True, eq=False, repr=False)
class Clusters(Model):
    """Centres with a locally least sum of distances.

    Attributes
    ----------
    centers, sizes
        A row for each centre, the heaviest first, and the coreset's weight nearest to each.
    columns, loss, loss_on, passes
        As in a low-rank result.
    """

    centers: Floats
    sizes: Floats
    columns: list[str]
    loss: float
    loss_on: str
    passes: int
    _encoding: Encoding

    _kind = "clusters"

    @property
    def k(self) -> int:
        """The number of centres."""
        return len(self.centers)

    def predict(self, data: Any, *, unseen: str = "error", **reading: Any) -> Index:
        """Return the number of each row's nearest centre, or -1 where a value is missing."""
        return np.nan_to_num(self._matrix(data, unseen, reading)[:, 0], nan=-1).astype(np.intp)

    def distances(self, data: Any, *, unseen: str = "error", **reading: Any) -> Floats:
        """Return each row's distance to its nearest centre."""
        return self._matrix(data, unseen, reading)[:, 1]

    def to_pandas(self) -> Any:
        """Return each centre as a row."""
        return frame(self.centers.copy(), columns=self.columns)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        return {"k": self.k, **super().to_dict()}

    def __repr__(self) -> str:
        return f"Clusters(k={self.k}, loss {self.loss:.6g} on {self.loss_on})"

    @property
    def _outputs(self) -> dict[str, pa.DataType]:
        return {"cluster": pa.int64(), "distance": pa.float64()}

    def _apply(self, rows: Any) -> Floats:
        return np.column_stack(nearest_center(rows, self.centers))

    @classmethod
    def _from_json(cls, body: dict[str, Any], encoding: Encoding) -> "Clusters":
        return cls(**cls._fields_in(body, ("centers", "sizes")), _encoding=encoding)


def cluster(
    data: Any,
    k: int,
    *,
    seed: int = 0,
    measure: bool = False,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Clusters:
    """Find k centres with a small sum of Euclidean distances. Columns are not rescaled.

    Parameters
    ----------
    data, measure, out, **options
        As for `streamcore.fit`. A store must have been built ``for_="k-median"``.
    k, seed
        The number of centres, and the seed of the search.

    Examples
    --------
    >>> import streamcore
    >>> streamcore.cluster({"x": [0, 1, 1, 2, 100, 101, 109]}, k=2).centers.tolist()
    [[1.0], [101.0]]
    """
    table = Geometry.of(
        data, k, seed, out, options, lambda k, seed, *_: {"for_": "k-median", "k": k, "seed": seed}
    )
    require_purpose(table.footing, f"k-median at k = {table.k}", ["k-median"], table.k)
    with single_threaded():
        found = k_median(Points.of(table.matrix()), table.weights, table.k, table.seed)
        measured = table.loss(found.loss, partial(_costs, found.centers), measure)
    if spare := table.k - len(found.centers):
        message = f"There are only {len(found.centers)} distinct rows, so the last centre repeats."
        warnings.warn(message, StreamcoreWarning, stacklevel=2)
    centers, sizes = (
        np.pad(found.centers, ((0, spare), (0, 0)), "edge"),
        np.pad(found.sizes, (0, spare)),
    )
    return table.saved(Clusters(centers, sizes, table.names, **measured, _encoding=table.encoding))


def _costs(centers: Floats, rows: Any) -> Floats:
    return nearest_center(rows, centers)[1]
