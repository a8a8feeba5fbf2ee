"""The result of a low-rank approximation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore.design.encoding import Encoding
from streamcore.errors import InputError
from streamcore.linalg.rows import Floats
from streamcore.models.base import Model, frame
from streamcore.unsupervised.scoring import scores_and_distances


@dataclass(frozen=True, eq=False, repr=False)
class LowRank(Model):
    """Rows are approximated by ``center + scores @ components``.

    Attributes
    ----------
    components
        Orthonormal rows, the most used first, each with its largest entry positive.
    center
        A point of the subspace, or zeros if it is not centred.
    columns
        The name of each encoded column.
    loss, loss_kind, p
        The sum of p-th powers of the rows' distances (``"subspace"``) or of the cells' errors
        (``"entrywise"``).
    loss_on, passes
        ``"coreset"`` for an estimate, or ``"all rows"``; and how often all rows were read again.
    rows, skipped_rows
        The rows that it stands for, and those left out for a gap. None in a model of release 0.1.0.
    exact
        True only for PCA of all rows. Any other result is a local minimum.
    """

    components: Floats
    center: Floats
    columns: list[str]
    loss: float
    loss_kind: str
    p: float
    loss_on: str
    passes: int
    exact: bool
    _encoding: Encoding
    rows: int | None = None
    skipped_rows: int | None = None

    _kind = "low-rank"
    _uses_whole_rows = True

    @property
    def k(self) -> int:
        """The number of components."""
        return len(self.components)

    def transform(self, data: Any, *, unseen: str = "error", **reading: Any) -> Floats:
        """Return each row's scores, NaN where a value is missing."""
        return self._matrix(data, unseen, reading)[:, :-1]

    def distances(self, data: Any, *, unseen: str = "error", **reading: Any) -> Floats:
        """Return each row's distance from its approximation: Euclidean, or lp if entrywise."""
        return self._matrix(data, unseen, reading)[:, -1]

    def inverse_transform(self, scores: Any) -> Floats:
        """Return the encoded rows that have these scores."""
        if np.shape(scores)[-1:] != (self.k,):
            raise InputError(
                f"Scores have {self.k} columns, and these have shape {np.shape(scores)}."
            )
        return np.asarray(scores, dtype=float) @ self.components + self.center

    def to_pandas(self) -> Any:
        """Return the centre and then each component as a row."""
        names = ["center", *(f"component_{j}" for j in range(self.k))]
        return frame(np.vstack([self.center, self.components]), names, self.columns)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        return {
            "k": self.k,
            "components": self.components.tolist(),
            "center": self.center.tolist(),
            "columns": self.columns,
            "loss": self.loss,
            "loss_kind": self.loss_kind,
            "p": self.p,
            "loss_on": self.loss_on,
            "passes": self.passes,
            "rows": self.rows,
            "skipped_rows": self.skipped_rows,
            "exact": self.exact,
        }

    def __repr__(self) -> str:
        return (
            f"LowRank(k={self.k}, p={self.p:g}, {self.loss_kind} loss {self.loss:.6g} "
            f"on {self.loss_on}, {len(self.columns):,} columns)"
        )

    @property
    def _outputs(self) -> dict[str, pa.DataType]:
        return dict.fromkeys([*(f"score_{j}" for j in range(self.k)), "distance"], pa.float64())

    def _numbers(self) -> tuple[list[str], list[list[Any]]]:
        each = zip(self.columns, self.center.tolist(), self.components.T.tolist(), strict=True)
        head = ["column", "center", *(f"component {j}" for j in range(self.k))]
        return head, [[name, center, *row] for name, center, row in each]

    def _apply(self, rows: Any) -> Floats:
        return np.column_stack(
            scores_and_distances(self.components, self.center, self.loss_kind, self.p, rows)
        )

    @classmethod
    def _from_json(cls, body: dict[str, Any], encoding: Encoding) -> "LowRank":
        return cls(
            components=np.array(body["components"], dtype=float),
            center=np.array(body["center"], dtype=float),
            columns=body["columns"],
            loss=body["loss"],
            loss_kind=body["loss_kind"],
            p=body["p"],
            loss_on=body["loss_on"],
            passes=body["passes"],
            exact=body["exact"],
            _encoding=encoding,
            rows=body.get("rows"),
            skipped_rows=body.get("skipped_rows"),
        )
