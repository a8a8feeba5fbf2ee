"""Choose the columns that best stand for all the others."""

import os
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore import options as check
from streamcore.errors import InputError
from streamcore.linalg.blas import single_threaded
from streamcore.linalg.points import filled
from streamcore.linalg.rows import Floats
from streamcore.solvers.columns import rebuilt, select
from streamcore.solvers.multiple import cost
from streamcore.sources.design import Label
from streamcore.tasks.data import require_purpose, warn_of_other_p
from streamcore.tasks.encoding import Encoding
from streamcore.tasks.geometry import Geometry, low_rank_settings
from streamcore.tasks.model import Model, frame
from streamcore.tasks.regression import INTERCEPT


@dataclass(frozen=True, eq=False, repr=False)
class ColumnSelection(Model):
    """Some columns, and the regressions that rebuild the others from them.

    Attributes
    ----------
    columns
        The names of the chosen columns, in the table's order.
    coefficients
        For each other column, the multiple of each chosen one.
    loss, p, loss_on, passes
        The sum of p-th powers of the rebuilt cells' errors, as in a low-rank result.
    """

    columns: list[str]
    coefficients: dict[str, dict[str, float]]
    loss: float
    p: float
    loss_on: str
    passes: int
    _encoding: Encoding

    _kind = "columns"

    def predict(self, data: Any, *, unseen: str = "error", **reading: Any) -> Floats:
        """Rebuild the other columns, in the order of `coefficients`. Only the chosen are read."""
        return self._matrix(data, unseen, reading)

    def to_pandas(self) -> Any:
        """Return a row of coefficients for each rebuilt column."""
        return frame(self.coefficients).T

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

    def _apply(self, rows: Any) -> Floats:
        return rows @ self._beta[1:] + self._beta[0]

    @classmethod
    def _from_json(cls, body: dict[str, Any], encoding: Encoding) -> "ColumnSelection":
        return cls(**cls._fields_in(body), _encoding=encoding)


def select_columns(
    data: Any,
    k: int,
    p: float | None = None,
    *,
    intercept: bool = False,
    seed: int = 0,
    measure: bool = False,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> ColumnSelection:
    """Choose k columns from which lp regressions rebuild the rest. Columns are not rescaled.

    The search is greedy, with swaps, so another set may be better.

    Parameters
    ----------
    data, measure, out, **options
        As for `streamcore.fit`.
    k, p
        The number of columns, and the norm, from 1 to 2.
    intercept
        Whether the regressions have one.
    seed
        The seed of the column samples.

    Examples
    --------
    >>> import streamcore
    >>> table = {"a": [1, 2, 3, 4], "b": [5, 0, 5, 0], "twice_a": [2, 4, 6, 9]}
    >>> streamcore.select_columns(table, k=2).columns
    ['b', 'twice_a']
    """
    p = None if p is None else check.number("p", p, 1, 2)
    table = Geometry.of(
        data, k, seed, out, options, lambda k, *more: low_rank_settings(k, p, *more)
    )
    footing, names = table.footing, table.names
    p = p or footing.plan.settings.p
    if p > 2:
        raise InputError(
            f"Column selection takes p from 1 to 2, and the store has {p:g}. Give --p."
        )
    table.check_k()
    require_purpose(
        footing, f"column selection at k = {table.k}", ["regression", "low-rank"], table.k
    )
    if not footing.node.is_whole:
        warn_of_other_p(footing, p)
    rows = table.cells("Column selection")
    with single_threaded():
        chosen = select(rows, table.weights, table.k, p, intercept, table.seed)
        others = [j for j in range(len(names)) if j not in chosen]
        beta = rebuilt(rows[:, chosen], rows[:, others], table.weights, p, intercept)
        costs = partial(_costs, chosen, others, beta, p)
        measured = table.loss(float(table.weights @ costs(rows)), costs, measure)
    picked = [names[j] for j in chosen]
    coefficients = {
        names[j]: dict(list(zip([INTERCEPT, *picked], fit, strict=True))[not intercept :])
        for j, fit in zip(others, beta.T.tolist(), strict=True)
    }
    read = dict.fromkeys(footing.node.labels[j].column for j in chosen)
    encoding = Encoding.of(footing, list(read))
    return table.saved(ColumnSelection(picked, coefficients, p=p, **measured, _encoding=encoding))


def _costs(chosen: list[int], others: list[int], beta: Floats, p: float, rows: Any) -> Floats:
    rows = filled(rows)
    return cost((rows[:, others] - rows[:, chosen] @ beta[1:] - beta[0]).T, p)
