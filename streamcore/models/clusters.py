"""The result of k-median clustering."""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore.design.encoding import Encoding
from streamcore.design.scaling import divide
from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.seeding import nearest_center
from streamcore.models.base import frame
from streamcore.models.scaled import Scaled

_NO_CLUSTER = -1


@dataclass(frozen=True, eq=False, repr=False)
class Clusters(Scaled):
    """Centres with a locally least sum of distances.

    Attributes
    ----------
    centers, sizes
        A row for each centre, the heaviest first, and the coreset's weight nearest to each.
    columns, loss, loss_on, passes, rows, skipped_rows, scale, scales
        As in a low-rank result. Centres are in the table's units, and distances in the scales.
    """

    centers: Floats
    sizes: Floats
    columns: list[str]
    loss: float
    loss_on: str
    passes: int
    _encoding: Encoding
    rows: int | None = None
    skipped_rows: int | None = None
    scale: str | None = None
    scales: Floats | None = None

    _kind = "clusters"
    _uses_whole_rows = True
    _fill_values = MappingProxyType({"cluster": _NO_CLUSTER})
    _ranked_by = "distance"

    @property
    def k(self) -> int:
        """The number of centres."""
        return len(self.centers)

    def predict(self, data: Any, *, unseen: str = "error", **reading: Any) -> Index:
        """Return the number of each row's nearest centre, or -1 where a value is missing."""
        return np.nan_to_num(self._matrix(data, unseen, reading)[:, 0], nan=_NO_CLUSTER).astype(
            np.intp
        )

    def distances(self, data: Any, *, unseen: str = "error", **reading: Any) -> Floats:
        """Return each row's distance to its nearest centre."""
        return self._matrix(data, unseen, reading)[:, 1]

    def to_pandas(self) -> Any:
        """Return each centre as a row."""
        return frame(self.centers.copy(), columns=self.columns)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        return {
            "k": self.k,
            "centers": self.centers.tolist(),
            "sizes": self.sizes.tolist(),
            "columns": self.columns,
            "loss": self.loss,
            "loss_on": self.loss_on,
            "passes": self.passes,
            "rows": self.rows,
            "skipped_rows": self.skipped_rows,
            **self._scales_to_json(),
        }

    def __repr__(self) -> str:
        return f"Clusters(k={self.k}, loss {self.loss:.6g} on {self.loss_on})"

    @property
    def _outputs(self) -> dict[str, pa.DataType]:
        return {"cluster": pa.int64(), "distance": pa.float64()}

    def _numbers(self) -> tuple[list[str], list[list[Any]]]:
        rows = [
            [name, *row] for name, row in zip(self.columns, self.centers.T.tolist(), strict=True)
        ]
        head = ["column", *(f"cluster {j}" for j in range(self.k))]
        return head, [["(weight)", *self.sizes.tolist()], *rows]

    def _apply(self, rows: Any) -> Floats:
        centers = divide(self.centers, self.scales)
        return np.column_stack(nearest_center(divide(rows, self.scales), centers))

    @classmethod
    def _from_json(cls, body: dict[str, Any], encoding: Encoding) -> "Clusters":
        return cls(
            centers=np.array(body["centers"], dtype=float),
            sizes=np.array(body["sizes"], dtype=float),
            columns=body["columns"],
            loss=body["loss"],
            loss_on=body["loss_on"],
            passes=body["passes"],
            _encoding=encoding,
            rows=body.get("rows"),
            skipped_rows=body.get("skipped_rows"),
            **cls._scales_from_json(body),
        )
