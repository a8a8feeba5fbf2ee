"""Long model matrices that stay in the parts in which they were read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from streamcore.linalg.model_matrix import ALL, ModelMatrix
from streamcore.linalg.rows import Floats, Index
from streamcore.linalg.threads import parallel_map


@dataclass(frozen=True, eq=False)
class StackedMatrix(ModelMatrix):
    """Matrices of one kind, each under the last. Products share the parts among threads."""

    parts: Sequence[ModelMatrix]

    @property
    def is_coded(self) -> bool:
        """Whether the parts are."""
        return self.parts[0].is_coded

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers n and d."""
        return int(self._edges[-1]), self.parts[0].shape[1]

    @property
    def cells(self) -> int:
        """Those of a part's row."""
        return self.parts[0].cells

    def take(self, which: slice | Index) -> ModelMatrix:
        """Copy some rows, whose positions must rise, into one matrix."""
        index = np.arange(self.shape[0])[which] if isinstance(which, slice) else which
        each = np.split(index, np.searchsorted(index, self._edges[1:-1]))
        first, *others = parallel_map(
            lambda j: self.parts[j].take(each[j] - self._edges[j]), range(len(each))
        )
        return first.stack(others)

    def toarray(self, which: slice | Index = ALL) -> Floats:
        """Write some rows out."""
        return self.take(which).toarray()

    def matvec(self, vectors: Floats) -> Floats:
        """Put the parts' products end to end."""
        return np.concatenate(parallel_map(lambda part: part.matvec(vectors), self.parts), -1)

    def rmatvec(self, vectors: Floats) -> Floats:
        """Add up the parts' products."""
        runs = zip(self.parts, pairwise(self._edges), strict=True)
        sums = parallel_map(lambda run: run[0].rmatvec(vectors[..., slice(*run[1])]), runs)
        return np.sum(sums, axis=0)

    def gram(self, weights: Floats) -> Floats:
        """Add up the parts' matrices."""
        runs = zip(self.parts, pairwise(self._edges), strict=True)
        grams = (part.take(ALL).gram(weights[slice(*ends)]) for part, ends in runs)
        return sum(grams, np.zeros((self.shape[1],) * 2))

    def quadratic_forms(self) -> Floats:
        """Put the parts' forms end to end."""
        return np.concatenate(parallel_map(lambda part: part.quadratic_forms(), self.parts))

    @cached_property
    def _edges(self) -> Index:
        return np.cumsum([0, *(part.shape[0] for part in self.parts)])
