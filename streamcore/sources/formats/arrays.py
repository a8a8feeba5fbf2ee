"""Arrays that can be sliced by row: NumPy's and Dask's."""

import re
import sys
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamcore.errors import InputError
from streamcore.sources import arrow
from streamcore.sources.blocks import Block, Matrix
from streamcore.sources.reader import Reader
from streamcore.sources.schema import Kind

# obstore pickles even the keys of the environment, and fsspec the options that it was given.
_SIGNS_OF_KEYS = re.compile(rb"(?i)obstore|secret|password|credential|account_key|sas_token")


def arrow_type(dtype: np.dtype[Any], where: str) -> pa.DataType:
    """Return the Arrow type for a NumPy one."""
    if dtype.kind in "OTUS":
        return pa.string()
    try:
        return pa.from_numpy_dtype(dtype.newbyteorder("="))
    except pa.ArrowException as error:
        raise InputError(f"{where} holds {dtype} values, which cannot be used.") from error


def _field_type(dtype: np.dtype[Any]) -> pa.DataType:
    """A field that cannot be used is refused only if it is wanted."""
    try:
        return arrow_type(dtype, "")
    except InputError:
        return pa.binary(dtype.itemsize)


def as_column(values: NDArray[Any]) -> pa.Array:
    """Convert a vector of any usable NumPy type, with null where it is masked."""
    if hasattr(values, "mask"):
        mask, plain = np.ma.getmaskarray(values), np.ma.getdata(values)
        return as_column(plain).take(pa.array(np.arange(len(plain)), mask=mask))
    if values.dtype.kind in "TUS":
        # These arrays have no other way to mark a missing value than an empty one.
        return pa.array([value or None for value in values.tolist()]).cast(pa.string())
    return arrow.from_numpy(values)


def unmask(values: Any) -> Any:
    """Put NaN in the masked cells of an array of numbers. Return anything else as it is."""
    is_masked = isinstance(values, np.ndarray) and hasattr(values, "mask")
    return np.ma.filled(values.astype(float), np.nan) if is_masked else values


def _as_rows(rows: Any) -> NDArray[Any]:
    """Keep a mask only where NaN cannot stand for it."""
    if not hasattr(rows, "mask"):
        return np.asarray(rows)
    return unmask(rows) if rows.dtype.kind == "f" else rows


class SlicedReader(Reader):
    """A reader whose rows are fetched by range, in steps that end where a unit ends."""

    rows: int

    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Yield whole units, so that none is decoded twice."""
        stop = self.rows if stop is None else min(stop, self.rows)
        while start < stop:
            end = min(stop, -(-(start + step) // self.unit) * self.unit)
            yield self.read(list(columns), start, end)
            start = end

    @abstractmethod
    def read(self, columns: list[str], start: int, stop: int) -> Block:
        """Return a range of rows."""


class ArrayReader(SlicedReader):
    """A matrix with columns ``x0``, ``x1`` and so on, one vector, or a vector of records."""

    def __init__(self, array: Any, name: str) -> None:
        self.name = name
        self._array = array
        # A memory map shows what others write to its file.
        self.is_steady = isinstance(array, np.ndarray) and not isinstance(array, np.memmap)
        self.describe(array.shape, array.dtype)

    def describe(
        self, shape: tuple[int, ...], dtype: np.dtype[Any], names: list[str] | None = None
    ) -> None:
        """Work out the rows and columns."""
        if len(shape) not in ((1,) if dtype.names else (1, 2)):
            raise InputError(f"{self.name} has shape {shape}, but a table has rows and columns.")
        self.rows, self.positional = int(shape[0]), not (dtype.names or names)
        if dtype.names:
            self.fields = pa.schema([(name, _field_type(dtype[name])) for name in dtype.names])
        else:
            kind = arrow_type(dtype, self.name)
            names = names or [f"x{j}" for j in range((*shape, 1)[1])]
            self.fields = pa.schema([(name, kind) for name in names])
        self._places = {name: place for place, name in enumerate(self.fields.names)}

    def fetch(self, start: int, stop: int) -> NDArray[Any]:
        """Return a range of rows with all their columns."""
        return _as_rows(self._array[start:stop])

    def read(self, columns: list[str], start: int, stop: int) -> Block:
        """Return a range of rows, as a matrix if they are numeric."""
        rows = self.fetch(start, stop)
        if rows.dtype.names:
            return pa.Table.from_arrays([as_column(rows[name]) for name in columns], columns)
        rows = rows.reshape(len(rows), -1)
        wanted = [self._places[name] for name in columns]
        if rows.dtype.kind in "biuf" and not hasattr(rows, "mask"):
            whole = Matrix(rows, columns)
            return whole if wanted == list(range(rows.shape[1])) else whole.select(wanted, columns)
        return pa.Table.from_arrays([as_column(rows[:, place]) for place in wanted], columns)

    def _data(self) -> Any:
        return self._array


def placement(collection: Any) -> tuple[str | None, bool]:
    """Return the scheduler for parts of a Dask collection, and whether a worker can be sent it.

    Parts are computed in the calling thread, which is already a worker, unless a cluster holds
    them. A graph that holds its rows is too large to send with every task, and one that may hold
    keys is never sent.
    """
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return "synchronous", False
    if distributed.futures_of(collection):
        return None, False
    import cloudpickle

    buffers: list[Any] = []
    graph = cloudpickle.dumps(collection, 5, buffers.append)
    size = len(graph) + sum(memoryview(buffer).nbytes for buffer in buffers)
    return "synchronous", size < 1 << 20 and not _SIGNS_OF_KEYS.search(graph)


class DaskArrayReader(ArrayReader):
    """A Dask array, of which each task computes only its own rows."""

    def __init__(self, array: Any) -> None:
        if np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        super().__init__(array, "the Dask array")
        self.unit = max(1, *array.chunks[0])
        self._scheduler, self.portable = placement(array)

    def fetch(self, start: int, stop: int) -> NDArray[Any]:
        """Compute a range of rows."""
        return _as_rows(self._array[start:stop].compute(scheduler=self._scheduler))

    def held_bytes(self) -> int:
        """One row of chunks, and its joined copy."""
        return 2 * self.unit * len(self.fields) * 8
