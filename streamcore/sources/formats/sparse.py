"""SciPy sparse matrices, in memory or saved by ``scipy.sparse.save_npz``."""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from streamcore.errors import InputError
from streamcore.filesystem import files
from streamcore.sources.blocks import Block, Sparse
from streamcore.sources.formats.arrays import SlicedReader
from streamcore.sources.formats.npy import npy_header
from streamcore.sources.reader import FileReader, clip
from streamcore.sources.schema import Kind


def _fields(width: int) -> pa.Schema:
    return pa.schema([(f"x{j}", pa.float64()) for j in range(width)])


def _block(rows: Any, columns: list[str]) -> Sparse:
    wanted = [int(name[1:]) for name in columns]
    return Sparse.of(rows if wanted == list(range(rows.shape[1])) else rows[:, wanted], columns)


class SparseReader(SlicedReader):
    """A sparse matrix, whose columns are ``x0``, ``x1`` and so on."""

    positional = is_steady = True

    def __init__(self, matrix: Any) -> None:
        self.name = "the sparse matrix"
        if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
            raise InputError(f"{self.name} must have rows and columns of real numbers.")
        self._matrix = sparse.csr_array(matrix)
        self.rows, self.fields = matrix.shape[0], _fields(matrix.shape[1])
        self.entries = self._matrix.nnz / max(self.rows, 1)

    def read(self, columns: list[str], start: int, stop: int) -> Block:
        """Copy out a range of rows."""
        return _block(self._matrix[start:stop], columns)

    def _data(self) -> Any:
        return self._matrix


class NpzReader(FileReader):
    """A ``.npz`` file of one sparse matrix. CSR is streamed; any other layout is loaded whole."""

    positional = True

    def __init__(self, location: str) -> None:
        super().__init__(location)
        with self._open() as archive:
            self._by_rows = np.load(archive.open("format.npy")).item() in (b"csr", "csr")
            count, width = np.load(archive.open("shape.npy")).tolist()
            self.entries = _Vector(archive.open("data.npy")).length / max(count, 1)
        self.rows, self.unit, self.fields = count, max(count, 1), _fields(width)

    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Decompress from the top."""
        return clip((_block(rows, list(columns)) for rows in self._runs(step)), 0, start, stop)

    def _runs(self, step: int) -> Iterator[Any]:
        with self._open() as archive, ExitStack() as stack:
            if not self._by_rows:
                yield sparse.csr_array(
                    sparse.load_npz(stack.enter_context(files.open_file(self.path)))
                )
                return
            ends, indices, data = (
                _Vector(stack.enter_context(archive.open(f"{name}.npy")))
                for name in ("indptr", "indices", "data")
            )
            last = ends.read(1)
            while len(more := ends.read(step)):
                pointers, last = np.append(last, more) - last, more[-1:]
                parts = data.read(pointers[-1]), indices.read(pointers[-1]), pointers
                rows = sparse.csr_array(parts, (len(more), len(self.fields)))
                rows.check_format()
                yield rows

    @contextmanager
    def _open(self) -> Iterator[zipfile.ZipFile]:
        try:
            with files.open_file(self.path) as file, zipfile.ZipFile(file) as archive:
                yield archive
        except (zipfile.BadZipFile, KeyError, ValueError, EOFError) as error:
            raise InputError(
                f"{self.name} is not a whole sparse matrix from scipy.sparse.save_npz: {error}"
            ) from error


class _Vector:
    """A ``.npy`` vector that is read in order."""

    def __init__(self, file: IO[bytes]) -> None:
        shape, _, self._dtype = npy_header(file)
        if self._dtype.kind not in "biuf":
            raise ValueError(f"it holds {self._dtype} values")
        self._file, self.length = file, int(np.prod(shape))

    def read(self, count: int) -> np.ndarray:
        return np.frombuffer(self._file.read(int(count) * self._dtype.itemsize), self._dtype)
