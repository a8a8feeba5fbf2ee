"""The result of column selection."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore.design.encoding import Encoding
from streamcore.design.labels import Label
from streamcore.design.terms import INTERCEPT
from streamcore.linalg.rows import Floats
from streamcore.models.base import frame
from streamcore.models.scaled import Scaled


@dataclass(frozen=True, eq=False, repr=False)
class ColumnSelection(Scaled):
    """Some columns, and the regressions that rebuild the others from them.

    Attributes
    ----------
    columns
        The names of the chosen columns, in the table's order.
    coefficients
        For each other column, the multiple of each chosen one.
    loss, p, loss_on, passes, rows, skipped_rows
        The sum of p-th powers of the rebuilt cells' errors, as in a low-rank result.
    scale, scales
        The loss is in these, one for each column of the table. The coefficients are in its units.
    """

    columns: list[str]
    coefficients: dict[str, dict[str, float]]
    loss: float
    p: float
    loss_on: str
    passes: int
    _encoding: Encoding
    rows: int | None = None
    skipped_rows: int | None = None
    scale: str | None = None
    scales: Floats | None = None

    _kind = "columns"

    def predict(self, data: Any, *, unseen: str = "error", **reading: Any) -> Floats:
        """Rebuild the other columns, in the order of `coefficients`. Only the chosen are read."""
        return self._matrix(data, unseen, reading)

    def to_pandas(self) -> Any:
        """Return a row of coefficients for each rebuilt column."""
        return frame(self.coefficients).T

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        return {
            "columns": self.columns,
            "coefficients": self.coefficients,
            "loss": self.loss,
            "p": self.p,
            "loss_on": self.loss_on,
            "passes": self.passes,
            "rows": self.rows,
            "skipped_rows": self.skipped_rows,
            **self._scales_to_json(),
        }

    def __repr__(self) -> str:
        return (
            f"ColumnSelection({self.columns}, p={self.p:g}, loss {self.loss:.6g} on {self.loss_on})"
        )

    @property
    def _labels(self) -> list[Label]:
        by_name = {str(label): label for label in self._encoding.labels()}
        return [by_name[name] for name in self.columns]

    @property
    def _outputs(self) -> dict[str, pa.DataType]:
        return dict.fromkeys(self.coefficients, pa.float64())

    @cached_property
    def _beta(self) -> Floats:
        fits = self.coefficients.values()
        table = [[fit.get(INTERCEPT, 0), *(fit[name] for name in self.columns)] for fit in fits]
        return np.array(table, dtype=float).reshape(-1, len(self.columns) + 1).T

    def _numbers(self) -> tuple[list[str], list[list[Any]]]:
        head = ["rebuilt", *next(iter(self.coefficients.values()), ())]
        return head, [[name, *fit.values()] for name, fit in self.coefficients.items()]

    def _apply(self, rows: Any) -> Floats:
        return rows @ self._beta[1:] + self._beta[0]

    @classmethod
    def _from_json(cls, body: dict[str, Any], encoding: Encoding) -> "ColumnSelection":
        return cls(
            columns=body["columns"],
            coefficients=body["coefficients"],
            loss=body["loss"],
            p=body["p"],
            loss_on=body["loss_on"],
            passes=body["passes"],
            _encoding=encoding,
            rows=body.get("rows"),
            skipped_rows=body.get("skipped_rows"),
            **cls._scales_from_json(body),
        )
