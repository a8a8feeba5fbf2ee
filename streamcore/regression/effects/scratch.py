"""Arrays that are held in memory up to a limit, and beyond it in a temporary file."""

import math
import tempfile
import threading
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import IO, Self

import numpy as np

from streamcore.errors import StreamcoreError

Arrays = Sequence[np.ndarray]


@dataclass(frozen=True)
class _Extent:
    """Where some arrays lie in the file, and the bytes that are theirs."""

    start: int
    room: int
    forms: list[tuple[tuple[int, ...], np.dtype]]


class Scratch:
    """Lists of arrays by key, for any thread. The file has no name, so no crash can leave it.

    It is read and written, not mapped, so that it never counts as the process's memory.
    """

    def __init__(self, limit: float) -> None:
        self.limit, self._held, self._end = limit, 0, 0
        self._entries: dict[Hashable, Arrays | _Extent] = {}
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._entries.clear()
        if self._file:
            self._file.close()

    def put(self, key: Hashable, arrays: Arrays) -> None:
        """Keep arrays, in place of any under that key. The caller must not change them."""
        size = _bytes(arrays)
        with self._lock:
            old = self._forget(key)
            if not isinstance(old, _Extent) and self._held + size <= self.limit:
                self._entries[key], self._held = arrays, self._held + size
                return
            if not isinstance(old, _Extent) or old.room < size:
                old, self._end = _Extent(self._end, size, []), self._end + size
            self._entries[key] = _Extent(old.start, old.room, [(a.shape, a.dtype) for a in arrays])
            self._write(old.start, arrays)

    def get(self, key: Hashable, rows: slice = slice(None)) -> Arrays:
        """Return arrays, or a run along their first axes. The caller must not change them."""
        if not isinstance(entry := self._entries[key], _Extent):
            return [array[rows] for array in entry]
        arrays, start = [], entry.start
        with self._lock:
            assert self._file
            for (length, *others), dtype in entry.forms:
                run, size = range(length)[rows], math.prod(others) * dtype.itemsize
                arrays.append(np.empty((len(run), *others), dtype))
                self._file.seek(start + run.start * size)
                self._file.readinto(arrays[-1].reshape(-1).data)  # type: ignore[attr-defined]
                start += length * size
        return arrays

    def pop(self, key: Hashable) -> Arrays:
        """Return arrays, and free any memory that they took."""
        arrays = self.get(key)
        self.discard([key])
        return arrays

    def discard(self, keys: Iterable[Hashable]) -> None:
        """Free any memory that these keys took."""
        with self._lock:
            for key in keys:
                self._forget(key)

    def _forget(self, key: Hashable) -> Arrays | _Extent | None:
        old = self._entries.pop(key, None)
        if old is not None and not isinstance(old, _Extent):
            self._held -= _bytes(old)
        return old

    def _write(self, start: int, arrays: Arrays) -> None:
        try:
            self._file = self._file or tempfile.TemporaryFile(prefix="streamcore-")  # noqa: SIM115
            self._file.seek(start)
            for array in arrays:
                self._file.write(np.ravel(array).data)
            self._file.flush()
        except OSError as error:
            raise StreamcoreError(
                f"This fit keeps the rows that do not fit in memory in a temporary file, and that "
                f"failed at {self._end / 1e6:,.0f} MB: {error.strerror or error}. Set TMPDIR to a "
                "folder with more room, or raise --memory."
            ) from error


def _bytes(arrays: Arrays) -> int:
    return sum(array.nbytes for array in arrays)
