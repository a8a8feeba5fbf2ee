"""What `predict` writes for a low-rank model: how odd each row is, or its cleaned cells."""

import threading
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from streamcore.design.scaling import divide
from streamcore.errors import InputError, warn
from streamcore.linalg.rows import Floats, strips
from streamcore.models.row_function import RowFunction
from streamcore.options import distinct
from streamcore.sources import arrow
from streamcore.unsupervised.outliers import Cutoffs

if TYPE_CHECKING:
    from streamcore.models.low_rank import LowRank

# Naming a row's columns fills it in. In a wider table, that is done only for the outliers.
_NAMED_WIDTH = 1_000
# The share of outliers that gets a warning, unless they are so few.
_MANY, _FEW = 0.25, 100


class _OfModel(RowFunction):
    """Outputs from the same inputs as a model's."""

    _uses_whole_rows = True

    def __init__(self, model: "LowRank") -> None:
        self._model, self._encoding = model, model._encoding

    @property
    def _takes_gaps(self) -> bool:
        return self._model._takes_gaps

    @property
    def _is_iterative(self) -> bool:
        return self._model._is_iterative


class Diagnosis(_OfModel):
    """The scores, the two distances, the flag, and the `top` columns that contribute most."""

    _ranked_by = "outlyingness"

    def __init__(self, model: "LowRank", cutoffs: Cutoffs, top: int = 3) -> None:
        super().__init__(model)
        self._cutoffs, self._top = cutoffs, min(top, len(model._encoding.kinds))
        self._fill_values: Mapping[str, int] = {"outlier": False, "flagged_cells": -1}
        # The rows so far, and the outliers among them that no flagged cell explains.
        self._counts, self._counting = np.zeros(2, int), threading.Lock()

    @cached_property
    def _outputs(self) -> dict[str, pa.DataType]:
        scores = (f"score_{j}" for j in range(self._model.k))
        return {
            **dict.fromkeys([*scores, "distance", "score_distance", "outlyingness"], pa.float64()),
            "outlier": pa.bool_(),
            **dict.fromkeys(["flagged_cells"] * self._takes_gaps, pa.int64()),
            **{f"top_column_{j}": pa.string() for j in range(self._top)},
        }

    @property
    def _added(self) -> list[str]:
        return list(self._outputs)[self._model.k + 1 :]

    def _apply(self, rows: Any) -> Floats:
        rows, cutoffs = divide(rows, self._model.scales), self._cutoffs
        found = self._model._fit.project(rows)
        sizes, within = cutoffs.outlyingness(found), cutoffs.within(found.scores)
        flagged = found.is_flagged.sum(axis=1) if self._takes_gaps else 0
        with self._counting:
            self._counts += len(sizes), np.count_nonzero((sizes > 1) & (flagged == 0))
        is_wanted = (sizes > 1) | (rows.shape[1] <= _NAMED_WIDTH)
        top = self._top_columns(
            rows, found.scores, found.distances / cutoffs.distance >= sizes, is_wanted
        )
        others = [sizes, sizes > 1, *[flagged] * self._takes_gaps]
        return np.column_stack([found.scores, found.distances, within, *others, top])

    def _warn_of_outputs(self) -> None:
        rows, outliers = self._counts
        if outliers > max(_MANY * rows, _FEW):
            warn(
                f"{outliers:,} of {rows:,} rows are beyond the cutoffs, too many to be odd. They "
                "may have drifted from the model's rows, or lie in several groups. Go by "
                "outlyingness, and not by the flag."
            )

    def _top_columns(
        self, rows: Any, scores: Floats, is_away: np.ndarray, is_wanted: np.ndarray
    ) -> Floats:
        """Return places among the table's columns. The dummies of a text column add up."""
        top, wanted = np.full((len(is_wanted), self._top), np.nan), np.flatnonzero(is_wanted)
        for strip in strips(len(wanted) * bool(self._top), rows.shape[1], tile=8):
            some = wanted[strip]
            shares = self._cutoffs.contributions(
                self._model._fit, rows[some], scores[some], is_away[some]
            )
            if self._encoding.levels:
                shares = np.add.reduceat(shares, self._starts, axis=1)
            for j in range(self._top):
                largest = np.arange(len(some)), shares.argmax(axis=1)
                top[some, j] = np.where(shares[largest] > 0, largest[1], np.nan)
                shares[largest] = 0
        return top

    @cached_property
    def _starts(self) -> list[int]:
        """The first encoded column of each column."""
        owners = [label.column for label in self._labels]
        return [j for j, name in enumerate(owners) if not j or name != owners[j - 1]]

    @cached_property
    def _names(self) -> pa.Array:
        return arrow.from_texts(list(self._encoding.kinds))

    def _column(self, values: Floats, kind: pa.DataType) -> pa.Array:
        if kind == pa.string():
            return self._names.take(super()._column(values, pa.int32()))
        return super()._column(values, kind)


class Cleaning(_OfModel):
    """Some encoded columns with their flagged and missing cells replaced, and marks on both."""

    def __init__(self, model: "LowRank", places: list[int]) -> None:
        if not model._takes_gaps:
            raise InputError(
                f"This model has the {model.loss_kind} loss, which flags no cell. To clean rows, "
                "fit one with --loss sparse."
            )
        super().__init__(model)
        self._chosen, names = places, [model.columns[j] for j in places]
        flags = [f"{name}_{mark}" for mark in ("flagged", "filled") for name in names]
        distinct("output column", names + flags, 0)
        self._types = dict.fromkeys(names, pa.float64()) | dict.fromkeys(flags, pa.bool_())
        self._fill_values = dict.fromkeys(flags, False)

    @classmethod
    def of_numbers(cls, model: "LowRank") -> "Cleaning":
        """Clean the columns of numbers. Text, times and Booleans are to be copied as they are."""
        kinds = model._encoding.kinds
        own = (j for j, label in enumerate(model._labels) if kinds[label.column] == "number")
        return cls(model, list(own))

    @property
    def _outputs(self) -> dict[str, pa.DataType]:
        return self._types

    @property
    def _copied(self) -> list[str]:
        cleaned = {self._model.columns[j] for j in self._chosen}
        return [name for name in self._encoding.kinds if name not in cleaned]

    @property
    def _added(self) -> list[str]:
        return list(self._types)

    def _apply(self, rows: Any) -> Floats:
        cells, scales, chosen = self._model._cells, self._model.scales, self._chosen
        assert cells
        found = self._model._fit.project(divide(rows, scales))
        means = cells.replacements(found.scores[:, : len(cells.components)])
        cleaned = np.where(found.is_kept, rows, means if scales is None else means * scales)
        return np.hstack([part[:, chosen] for part in (cleaned, found.is_flagged, np.isnan(rows))])
