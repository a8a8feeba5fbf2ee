"""Rows as numbers. Text stays a vector of codes until a strip of its dummies is asked for."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import xxhash
from numpy.typing import NDArray

from streamcore.linalg.rows import Floats, Index, interleave, strips
from streamcore.sources import arrow
from streamcore.sources.blocks import INDICES, Block, Matrix, Sparse
from streamcore.sources.schema import Kind


class Label(NamedTuple):
    """An encoded column: a numeric one as it is, or the dummy of one level of a text one."""

    column: str
    level: str | None = None

    def __str__(self) -> str:
        return self.column if self.level is None else f"{self.column}={self.level}"


def ordered_labels(columns: Sequence[str], labels: Iterable[Label]) -> tuple[Label, ...]:
    """Sort distinct labels by column, then level, so that arrival order has no effect."""
    place = {name: position for position, name in enumerate(columns)}
    return tuple(sorted(set(labels), key=lambda label: (place[label.column], label.level or "")))


@dataclass(frozen=True, eq=False)
class Coded:
    """A text column: each row's position in `levels`, or -1 where it is missing."""

    levels: Sequence[str]
    codes: NDArray[np.int32]

    def present(self) -> list[str]:
        """Return the levels that some row has."""
        counts = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]
        return [self.levels[code] for code in np.flatnonzero(counts).tolist()]

    def hashes(self) -> NDArray[np.uint64]:
        """Return a hash of each row's text, which does not depend on the other rows."""
        table = [xxhash.xxh3_64_intdigest(level.encode()) for level in self.levels]
        return np.array([*table, 0], dtype="<u8")[self.codes]


@dataclass(frozen=True, eq=False)
class Values:
    """Rows in the one form that every file format is brought to. `numbers` may be sparse."""

    names: Sequence[str]
    numbers: Any
    texts: Mapping[str, Coded]

    @classmethod
    def of(cls, block: Block, kinds: Mapping[str, Kind]) -> "Values":
        """Convert the columns of a block that `kinds` names, which for a matrix is all of them."""
        names = [name for name, kind in kinds.items() if kind != "text"]
        if isinstance(block, pa.Table) and INDICES in block.column_names and INDICES not in kinds:
            block = Sparse.from_lists(block, names)
        if isinstance(block, Sparse):
            return cls(names, block.values, {})
        if isinstance(block, Matrix):
            # NumPy multiplies unaligned rows without BLAS, and so rounds them differently.
            return cls(names, np.require(block.values, np.float64, ["C", "A", "E"]), {})
        numbers, done = np.empty((block.num_rows, len(names))), 0
        table = block.select(names)
        if table.num_columns and table.column(0).num_chunks > 1 + block.num_rows // 2000:
            table = table.combine_chunks()
        for batch in table.to_batches() if names else ():
            place, done = numbers[done : done + len(batch)], done + len(batch)
            interleave(list(map(arrow.to_floats, batch.columns)), place)
        texts = [name for name, kind in kinds.items() if kind == "text"]
        return cls(names, numbers, {name: Coded(*arrow.to_codes(block[name])) for name in texts})

    def __len__(self) -> int:
        return int(self.numbers.shape[0])

    @property
    def is_sparse(self) -> bool:
        """Whether `numbers` is a CSR array."""
        return not isinstance(self.numbers, np.ndarray)

    def buffers(self) -> list[NDArray[Any]]:
        """Return flat arrays that hold the numbers, in one form on every machine."""
        rows = self.numbers
        if self.is_sparse:
            return [rows.indptr.astype("<i8"), rows.indices.astype("<i8"), rows.data.astype("<f8")]
        return [rows.reshape(-1).astype("<f8", copy=False)]

    def take(self, which: slice | Index) -> "Values":
        """Return some of the rows."""
        texts = {name: Coded(text.levels, text.codes[which]) for name, text in self.texts.items()}
        return Values(self.names, self.numbers[which], texts)

    def labels(self, columns: Sequence[str]) -> tuple[Label, ...]:
        """Return the encoded columns that these rows need for `columns`."""
        labels = [Label(name) for name in columns if name not in self.texts]
        for name in self.texts.keys() & set(columns):
            labels += [Label(name, level) for level in self.texts[name].present()]
        return ordered_labels(columns, labels)

    def checksum(self) -> str:
        """Return a fast hash of the values, the same whatever format they came from."""
        state = xxhash.xxh3_128()
        for buffer in self.buffers():
            state.update(buffer.data)
        for text in self.texts.values():
            state.update(text.hashes().data)
        return state.hexdigest()


@dataclass(frozen=True, eq=False)
class Design:
    """The matrix with one column for each label, built on demand. It is a `Rows`."""

    values: Values
    labels: Sequence[Label]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and encoded columns."""
        return len(self.values), len(self.labels)

    def __getitem__(self, which: slice | Index, /) -> Floats:
        numbers = self.values.numbers
        if self.values.is_sparse:
            numbers = numbers[which].toarray()
        else:
            numbers = numbers[which] if isinstance(which, slice) else numbers.take(which, axis=0)
        source, target, dummies = self._layout
        if not dummies:
            return numbers if self._is_plain else numbers.take(source, axis=1)
        rows = np.zeros((len(numbers), len(self.labels)))
        rows[:, target] = numbers[:, source]
        for name, place in dummies.items():
            column = place[self.values.texts[name].codes[which]]
            found = np.flatnonzero(column >= 0)
            rows[found, column[found]] = 1
        return rows

    def matrix(self, which: slice = slice(None)) -> Any:
        """Return many rows at once: sparse if they came so, or if they are mostly dummies."""
        if self.values.is_sparse:
            rows = self.values.numbers[which]
            return rows if self._is_plain else rows[:, self._layout[0]]
        if len(self.labels) <= 8 * (len(self.values.names) + len(self.values.texts)):
            return self[which]
        from scipy import sparse

        part = Design(self.values.take(which), self.labels)
        runs = [slice(0, 0), *strips(*part.shape)]
        return sparse.vstack([sparse.csr_array(part[run]) for run in runs], "csr")

    @cached_property
    def _is_plain(self) -> bool:
        return np.array_equal(self._layout[0], np.arange(len(self.values.names)))

    @cached_property
    def _layout(self) -> tuple[Index, Index, dict[str, Index]]:
        """Where each number comes from and goes to, and the column of each code, or -1."""
        origin = {name: position for position, name in enumerate(self.values.names)}
        place = {label: position for position, label in enumerate(self.labels)}
        target = [position for position, label in enumerate(self.labels) if label.level is None]
        source = [origin[self.labels[position].column] for position in target]
        coded = {label.column for label in self.labels if label.level is not None}
        dummies = {
            name: np.array([*(place.get(Label(name, level), -1) for level in text.levels), -1])
            for name, text in self.values.texts.items()
            if name in coded
        }
        return np.array(source, dtype=np.intp), np.array(target, dtype=np.intp), dummies
