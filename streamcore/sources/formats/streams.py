"""Tables that come as a run of Arrow batches: IPC files, and the results of other libraries."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from streamcore.errors import InputError
from streamcore.filesystem import files
from streamcore.sources.blocks import Block
from streamcore.sources.formats.arrays import placement
from streamcore.sources.formats.frames import to_table
from streamcore.sources.formats.tables import TableReader, look_ahead
from streamcore.sources.pandas_types import usable_fields
from streamcore.sources.reader import FileReader, Reader, clip, common_fields
from streamcore.sources.schema import OPTIONAL, Kind, with_mark


class BatchReader(Reader):
    """Batches of one schema, from a function that starts them anew each time, if it can."""

    frame: Any = None

    def __init__(
        self, name: str, fields: pa.Schema, batches: Callable[[], Iterable[Any]], repeatable: bool
    ) -> None:
        self.name, self.fields, self.repeatable = name, usable_fields(fields), repeatable
        self._batches, self.optional = batches, with_mark(fields, OPTIONAL)

    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Read from the first batch."""
        with _whole(self.name):
            tables = (pa.table(batch).select(list(columns)) for batch in self._batches())
            yield from clip(tables, 0, start, stop)

    def _data(self) -> Any:
        """The Dask frame, or the Arrow dataset or Polars query whose method gives the batches."""
        return getattr(self._batches, "__self__", self.frame)


class IpcReader(FileReader, BatchReader):
    """An Arrow IPC file or stream, which Feather files are too."""

    def __init__(self, location: str, is_stream: bool) -> None:
        FileReader.__init__(self, location)
        self._is_stream = is_stream
        with files.open_file(location) as file, _whole(self.name):
            opened = (pa.ipc.open_stream if self._is_stream else pa.ipc.open_file)(file)
            self.fields, self._batches = usable_fields(opened.schema), self._read

    def _read(self) -> Iterator[pa.RecordBatch]:
        with files.open_file(self.path) as file:
            if self._is_stream:
                yield from pa.ipc.open_stream(file)
            else:
                opened = pa.ipc.open_file(file)
                yield from map(opened.get_batch, range(opened.num_record_batches))


def arrow_stream(data: Any, name: str, repeatable: bool = False) -> Reader:
    """Read anything that offers Arrow's stream interface."""
    with _whole(name):
        first = (
            data
            if isinstance(data, pa.RecordBatchReader)
            else pa.RecordBatchReader.from_stream(data)
        )
    unread = [first]
    return BatchReader(
        name,
        first.schema,
        lambda: unread.pop() if unread else pa.RecordBatchReader.from_stream(data),
        repeatable,
    )


def dask_frame(frame: Any) -> Reader:
    """Compute a Dask frame one partition at a time."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    scheduler = placement(frame)[0]
    parts = frame.to_delayed()

    def batches() -> Iterator[pa.Table]:
        return (to_table(part.compute(scheduler=scheduler)) for part in parts)

    fields = common_fields(look_ahead(map(TableReader, batches())))
    reader = BatchReader("the Dask frame", fields, batches, repeatable=True)
    reader.frame = frame
    return reader


@contextmanager
def _whole(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, MemoryError):
            raise
        raise InputError(f"{name} is not whole Arrow data. It may be cut off: {error}") from error
