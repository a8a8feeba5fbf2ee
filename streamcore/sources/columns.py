"""Dense numbers that stay where they were found, and become a matrix only on demand."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamcore.linalg.rows import Floats, Index, interleave

# It is faster to handle whole rows of a matrix unless they have this many cells for each one used.
_SPARE = 8


class Columns:
    """The k columns of n rows: some `places` of an (n, w) `matrix`, and then `others`.

    All are aligned float64 of any stride, and may be views of Arrow's buffers or the user's arrays.
    """

    __slots__ = ("_rows", "matrix", "others", "places")

    def __init__(self, matrix: Floats, places: Sequence[int], others: Sequence[Floats] = ()):
        self.matrix, self.places, self.others = matrix, places, others
        self._rows: Floats | None = None

    @classmethod
    def of(cls, numbers: "Floats | Columns") -> "Columns":
        """View all the columns of a matrix."""
        return numbers if isinstance(numbers, Columns) else cls(numbers, range(numbers.shape[1]))

    @classmethod
    def of_vectors(cls, vectors: Sequence[Floats], count: int) -> "Columns":
        """Hold separate vectors, each of `count` numbers."""
        return cls(np.empty((count, 0)), (), vectors)

    @classmethod
    def concatenate(cls, parts: Sequence["Floats | Columns"]) -> "Floats | Columns":
        """Put rows end to end."""
        if all(isinstance(part, np.ndarray) or part._is_whole for part in parts):
            rows = np.concatenate([getattr(part, "matrix", part) for part in parts])
            return rows if rows.flags.c_contiguous else cls.of(rows)
        each = zip(*(cls.of(part).vectors() for part in parts), strict=True)
        return cls.of_vectors(list(map(np.concatenate, each)), sum(map(len, parts)))

    def __len__(self) -> int:
        return len(self.matrix)

    def __reduce__(self) -> tuple[Any, ...]:
        """Send only the columns in use."""
        if self._is_whole:
            return Columns.of, (self.matrix,)
        return Columns.of_vectors, (self.vectors(), len(self))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return len(self.matrix), len(self.places) + len(self.others)

    def vector(self, place: int) -> Floats:
        """Return a view of one column."""
        first = len(self.places)
        return self.matrix[:, self.places[place]] if place < first else self.others[place - first]

    def vectors(self) -> list[Floats]:
        """Return a view of each column."""
        return [*map(self.matrix.T.__getitem__, self.places), *self.others]

    def rows(self) -> Floats:
        """Return the (n, k) matrix in C order. It is made once."""
        if self._rows is None:
            if self._is_by_row and not self.others:
                self._rows = self._chosen(self.matrix)
            else:
                rows = np.empty(self.shape)
                interleave(self.vectors(), rows)
                self._rows = rows
        return self._rows

    def covers(self) -> list[Floats]:
        """Return vectors that are quick to scan, and hold every cell. They may hold others too."""
        if self._is_by_row or (self._is_whole and self.matrix.flags.f_contiguous):
            return [self.matrix.ravel("K"), *self.others]
        return self.vectors()

    def select(self, places: Sequence[int]) -> "Columns":
        """Return a view of some columns."""
        count = len(self.places)
        first = next((j for j, place in enumerate(places) if place >= count), len(places))
        inside = [self.places[place] for place in places[:first]]
        return Columns(self.matrix, inside, [self.vector(place) for place in places[first:]])

    def beside(self, vectors: Sequence[Floats]) -> "Columns":
        """Add some columns after the last."""
        return Columns(self.matrix, self.places, [*self.others, *vectors])

    def take(self, which: slice | Index) -> "Floats | Columns":
        """Return a view of a run of rows, or a copy of chosen ones."""
        if self._rows is not None:
            return self._rows[which] if isinstance(which, slice) else self._rows.take(which, axis=0)
        if isinstance(which, slice):
            return Columns(self.matrix[which], self.places, [one[which] for one in self.others])
        if self._is_by_row:
            rows = self._chosen(self.matrix.take(which, axis=0))
            others = [one[which] for one in self.others]
            return Columns.of(rows).beside(others) if others else rows
        if self._is_whole and self.matrix.flags.f_contiguous:
            return Columns.of(self.matrix.T.take(which, axis=1).T)
        lines = np.empty((self.shape[1], len(which)))
        if len(which) and not -len(self) <= which.min() <= which.max() < len(self):
            raise IndexError(f"There are only {len(self)} rows.")
        for line, vector in zip(lines, self.vectors(), strict=True):
            if vector.flags.c_contiguous:
                # In its default mode `take` fills a buffer first.
                vector.take(which, out=line, mode="wrap")
            else:
                # `take` would copy the whole of a strided vector.
                line[:] = vector[which]
        return Columns.of(lines.T)

    @property
    def _is_whole(self) -> bool:
        return not self.others and self.places == range(self.matrix.shape[1])

    @property
    def _is_by_row(self) -> bool:
        return self.matrix.flags.c_contiguous and 0 < self.matrix.shape[1] <= _SPARE * len(
            self.places
        )

    def _chosen(self, rows: Floats) -> Floats:
        is_all = list(self.places) == list(range(rows.shape[1]))
        return rows if is_all else rows.take(self.places, axis=1)
