"""Usable rows before their text is encoded, so that they stay valid as new levels turn up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamcore.design.labels import Label
from streamcore.design.matrix import EncodedMatrix
from streamcore.linalg.aggregation import LeafRows
from streamcore.linalg.rows import Floats, Index
from streamcore.sources.values import Values


@dataclass(frozen=True, eq=False)
class Rows:
    """Some n rows of one leaf. The other fields are those of `LeafRows`."""

    values: Values
    weights: Floats
    number: int = 0
    groups: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, which: slice | Index) -> "Rows":
        """Return a view of a run of rows, or a copy of chosen ones."""
        groups = None if self.groups is None else self.groups[which]
        return Rows(self.values.take(which), self.weights[which], self.number, groups)

    def select(self, columns: Sequence[str]) -> "Rows":
        """Return a view of some columns."""
        return replace(self, values=self.values.select(columns))

    def minus(self, numbers: Floats) -> "Rows":
        """Subtract a value from each numeric column."""
        if not numbers.any():
            return self
        return replace(self, values=replace(self.values, held=self.values.numbers - numbers))

    def encode(self, labels: Sequence[Label]) -> LeafRows[EncodedMatrix]:
        """Return the rows with a column for each label."""
        # BLAS takes no vector of stride 0.
        weights = self.weights if self.weights.strides[0] else self.weights.copy()
        return LeafRows(EncodedMatrix(self.values, labels), weights, self.number, self.groups)

    def has_other_level(self, labels: Sequence[Label]) -> np.ndarray:
        """Mark the rows that have a level which is not among some labels."""
        known, found = set(labels), np.zeros(len(self), bool)
        for name, text in self.values.texts.items():
            if any(is_new := [Label(name, level) not in known for level in text.levels]):
                found |= np.array(is_new)[text.codes]
        return found


def join_rows(parts: Sequence[Rows]) -> Rows:
    """Put rows end to end, without their clusters."""
    if len(parts) == 1:
        return parts[0]
    values = Values.concatenate([part.values for part in parts])
    return Rows(values, np.concatenate([part.weights for part in parts]))
