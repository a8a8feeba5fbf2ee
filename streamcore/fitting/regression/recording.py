"""Let a stream be read again, from a temporary copy of the columns that a fit uses."""

import pickle
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np

from streamcore.errors import StreamcoreError
from streamcore.fitting.table import Table
from streamcore.sources.blocks import Block, Matrix, Sparse, as_table
from streamcore.sources.reader import Reader, clip
from streamcore.sources.schema import Kind

# A copy of up to so many bytes stays in memory.
_HELD_BYTES = 4 << 20


def recorded(table: Table, others: Sequence[str], cleanup: ExitStack) -> Table:
    """Return a stream's table as one that can be read again, with some `others` of its columns."""
    (source,) = table.passes.open_sources()
    (part,) = source.parts
    reader = RecordingReader(part.reader)
    cleanup.callback(reader.close)
    part = replace(part, reader=reader)
    # The first scan decides which columns are copied, so it asks for all that any later one may.
    next(part.blocks(source.carrying(others).schema, source.leaf_rows), None)
    sources = [replace(source, parts=[part])]
    return replace(table, passes=replace(table.passes, open_sources=lambda: sources))


class RecordingReader(Reader):
    """A stream whose blocks are copied as they pass. The file has no name, so no crash leaves it.

    A copy that fails is an error only if it is needed: one read proves most fits.
    """

    is_steady = True

    def __init__(self, stream: Reader) -> None:
        self.name, self.fields, self.typed = stream.name, stream.fields, stream.typed
        self.positional, self.entries = stream.positional, stream.entries
        self._stream, self._lock = stream, threading.Lock()
        self._file = tempfile.SpooledTemporaryFile(_HELD_BYTES, prefix="streamcore-")  # noqa: SIM115
        self._live: Iterator[Block] | None = None
        self._names: list[str] = []
        self._count, self._end = 0, 0
        self._latest: Block | None = None
        self._failure: OSError | None = None

    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Give the copied blocks, and then those that the stream still has."""
        if self._live is None:
            self._live, self._names = iter(self._stream.scan(columns, 0, None, step)), list(columns)
        blocks = (self._select(block, list(columns)) for block in self._blocks())
        return clip(blocks, 0, start, stop)

    def held_bytes(self) -> int:
        """The stream's own buffers, and the start of the copy."""
        return self._stream.held_bytes() + _HELD_BYTES

    def close(self) -> None:
        """Remove the copy."""
        with suppress(OSError):
            self._file.close()

    def _blocks(self) -> Iterator[Block]:
        number, offset = 0, 0
        while True:
            with self._lock:
                if number == self._count and not self._advance():
                    return
                if number == self._count - 1:
                    block, offset = self._latest, self._end
                else:
                    block, offset = self._load(offset)
            number += 1
            yield block

    def _advance(self) -> bool:
        """Take the stream's next block and copy it. Tell whether there was one."""
        assert self._live is not None
        if (block := next(self._live, None)) is None:
            return False
        self._latest, self._count = block, self._count + 1
        if not isinstance(block, Matrix | Sparse):
            # A slice of a table would be pickled with all of its buffers.
            block = as_table(block, np.arange(block.num_rows))
        try:
            if not self._failure:
                self._file.seek(self._end)
                pickle.dump(block, self._file, pickle.HIGHEST_PROTOCOL)
                self._file.flush()
                self._end = self._file.tell()
        except OSError as error:
            self._failure = error
            self.close()
        return True

    def _load(self, offset: int) -> tuple[Block, int]:
        if error := self._failure:
            raise StreamcoreError(
                f"This fit must read {self.name} again, and copying it to a temporary file failed "
                f"at {self._end / 1e6:,.0f} MB: {error.strerror or error}. Set TMPDIR to a folder "
                "with more room, or fit a file."
            ) from error
        self._file.seek(offset)
        return pickle.load(self._file), self._file.tell()

    def _select(self, block: Block, names: list[str]) -> Block:
        if names == self._names:
            return block
        places = list(map(self._names.index, names))
        if isinstance(block, Sparse):
            return Sparse.of(block.values[:, places], names)
        if isinstance(block, Matrix):
            return Matrix(block.values.take(places, axis=1), names)
        return block.select(places)
