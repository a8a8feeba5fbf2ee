"""The result of a regression by groups, which predicts each row from its own group's fit."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore.design.encoding import Encoding
from streamcore.design.formula.variables import Cell, joint_codes
from streamcore.design.matrix import EncodedMatrix
from streamcore.display import group_title
from streamcore.linalg.rows import Floats, Index
from streamcore.models.prediction import level_numbers, level_places, without_prediction
from streamcore.models.regression import Regression
from streamcore.sources.values import Values


@dataclass(frozen=True, repr=False, kw_only=True)
class GroupedRegression(Regression):
    """The fits of each group in turn. Each has its `group`, and that group's `rows`.

    The result's own `rows`, `skipped_rows` and `rows_read` are those of the table. `unfitted` has
    the ``group`` and the ``reason`` of each that has no fit.
    """

    rows: int
    skipped_rows: int
    rows_read: int = field(compare=False)
    unfitted: list[dict[str, Any]]
    _kind = "grouped-regression"

    @property
    def by(self) -> list[str]:
        """The columns whose levels make the groups."""
        return list(self.fits[0].group or ())

    def to_pandas(self) -> Any:
        """Return `tidy`."""
        return self.tidy()

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        return super().to_dict() | {"by": self.by, "unfitted": self.unfitted}

    def __post_init__(self) -> None:
        levels: dict[str, dict[str, None]] = {}
        every = [one.inputs for one in {id(fit._terms): fit._terms for fit in self}.values()]
        for name, own in (pair for inputs in every for pair in inputs.levels.items()):
            levels.setdefault(name, {}).update(dict.fromkeys(own))
        kinds = dict(every[0].kinds)
        kinds.update({name: "text" for name in self.by if name not in kinds})
        for name in (name for name in self.by if kinds[name] == "text"):
            levels[name] = dict.fromkeys((fit.group or {})[name] for fit in self)
        object.__setattr__(
            self,
            "_encoding",
            Encoding(kinds, {n: list(own) for n, own in levels.items()}, every[0].declared),
        )

    @cached_property
    def _parts(self) -> list[Regression]:
        """The model of each group."""
        runs = groupby(self.fits, lambda fit: fit.group)
        return [Regression(list(fits), _adds_errors=self._adds_errors) for _, fits in runs]

    @cached_property
    def _first(self) -> Regression:
        count = next((j for j, fit in enumerate(self) if fit.group != self[0].group), len(self))
        return Regression(self.fits[:count], _adds_errors=self._adds_errors)

    @property
    def _keys(self) -> list[str]:
        return [*self._first._keys, *self.by]

    @property
    def _outputs(self) -> dict[str, pa.DataType]:
        return self._first._outputs

    @property
    def _places(self) -> dict[str, dict[str, int]]:
        return self._group_places

    @property
    def _effects(self) -> dict[str, Floats]:
        return {}

    def _check(self) -> None:
        for part in self._parts:
            part._check()

    def _evaluate(self, values: Values, cells: int, where: str | None) -> Floats:
        numbers, first = self._group_numbers(values, where), self._first
        found = np.full((len(values), len(self._outputs)), np.nan)
        known = np.flatnonzero(numbers >= 0)
        if not (first._places or self._adds_errors):
            encoded, beta = EncodedMatrix(values.take(known), first._labels).toarray(), self._betas
            own, start = numbers[known], int(self[0]._terms.intercept)
            total = beta[0, own] if start else np.zeros((len(known), beta.shape[2]))
            for column, slopes in zip(encoded.T, beta[start:], strict=True):
                total += column[:, None] * slopes[own]
            found[known] = total
            known = known[self._has_relations[own]]
        order = known[np.argsort(numbers[known], kind="stable")]
        for rows in (
            np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else ()
        ):
            part = self._parts[numbers[rows[0]]]
            place = where and f"{where}, in the group {group_title(part[0].group or {})},"
            found[rows] = part._evaluate(values.take(rows), cells, place)
        return found

    def _group_numbers(self, values: Values, where: str | None) -> Index:
        """Return the place of each row's group, or -1. Given a source's name, refuse a new one."""
        for name, places in self._group_places.items():
            level_numbers(name, values.texts[name], places, where)
        cells, codes = joint_codes([values.texts[name] for name in self.by])
        numbers = np.array([*(self._cells.get(cell, -1) for cell in cells), -1])[codes]
        if where and (numbers < 0).any():
            group = group_title(dict(zip(self.by, cells[codes[numbers.argmin()]], strict=True)))
            raise without_prediction(
                f"{where} has the group {group}, for which the model has no fit."
            )
        return numbers

    @cached_property
    def _cells(self) -> dict[Cell, int]:
        cells = dict.fromkeys(tuple((fit.group or {}).values()) for fit in self)
        return {cell: number for number, cell in enumerate(cells)}

    @cached_property
    def _group_places(self) -> dict[str, dict[str, int]]:
        each = zip(self.by, zip(*self._cells, strict=True), strict=True)
        return level_places({name: list(dict.fromkeys(levels)) for name, levels in each})

    @cached_property
    def _has_relations(self) -> np.ndarray:
        """Mark the groups that do not determine every prediction."""
        return np.array([bool(fit._relations) for fit in self.fits[:: len(self._first)]])

    @cached_property
    def _betas(self) -> Floats:
        """The (d, groups, fits) coefficients, where all groups have the same terms."""
        table = np.array([list(fit.coefficients.values()) for fit in self], float)
        return np.ascontiguousarray(table.T.reshape(table.shape[1], len(self._cells), -1))

    @classmethod
    def _from_json(cls, body: dict[str, Any], encoding: Encoding) -> "GroupedRegression":
        plain = Regression._from_json(body, encoding)
        more = {key: body[key] for key in ("rows", "skipped_rows", "rows_read", "unfitted")}
        return cls(plain.fits, plain.tests, plain.where, **more)

    def __repr__(self) -> str:
        return (
            f"GroupedRegression({len(self):,} fits in {len(self._cells):,} groups by {self.by!r})"
        )
