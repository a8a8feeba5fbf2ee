"""Parquet files, a few pages at a time."""

import json
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import accumulate, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamcore.errors import InputError
from streamcore.filesystem import files
from streamcore.sources import arrow
from streamcore.sources.blocks import Block
from streamcore.sources.formats.frames import are_row_numbers
from streamcore.sources.pandas_types import usable_fields
from streamcore.sources.reader import FileReader
from streamcore.sources.schema import Kind

_BATCH_CELLS = 1 << 20
# The footers that are kept. Workers read only a few files at any one time.
_FOOTERS = 4
# The size at which most writers give up a dictionary.
_DICTIONARY_BYTES = 1 << 20
_UNITS = {"milliseconds": "ms", "microseconds": "us", "nanoseconds": "ns"}


class ParquetReader(FileReader):
    """One Parquet file."""

    rows: int
    streams_units = True

    #: The name and values of a named index that pandas saved only as a range.
    _index: tuple[str, range] | None = None
    _dictionaries: Collection[str] = ()
    _cells: Mapping[str, int] = {}
    _edges: Sequence[int] = ()

    def __init__(self, location: str) -> None:
        super().__init__(location)
        with self._open() as file:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            sizes = [group.num_rows for group in groups]
            fields = file.schema_arrow
            self.fields, self._index = usable_fields(fields), _range_index(fields, sum(sizes))
            self._dictionaries, self._cells = _text_columns(file, fields)
        if self._index:
            self.fields = self.fields.append(pa.field(self._index[0], pa.int64()))
            self.optional = frozenset(self._index[:1] if are_row_numbers(self._index[1]) else ())
        self._edges = [0, *accumulate(sizes)]
        self.rows, self.unit = self._edges[-1], max([1, *sizes])

    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Decode the row groups that hold the range."""
        stop = self._edges[-1] if stop is None else min(stop, self._edges[-1])
        groups = range(bisect_right(self._edges, start) - 1, bisect_left(self._edges, stop))
        if not groups:
            return
        names, size = list(columns), self._batch_rows(columns, step)
        stored = [name for name in names if not self._index or name != self._index[0]]
        with self._open(
            [name for name in self._dictionaries if columns.get(name) == "text"]
        ) as file:
            tables = _tables(
                file, groups, stored, start - self._edges[groups[0]], stop - start, size
            )
            for table in tables:
                if self._index and stored != names:
                    run = self._index[1][start : start + len(table)]
                    labels = arrow.from_numpy(np.arange(run.start, run.stop, run.step))
                    table = table.append_column(self._index[0], labels)
                start += len(table)
                yield table if table.column_names == names else table.select(names)

    def extremes(self, names: Collection[str]) -> Iterator[tuple[range, dict[str, pa.Array]]]:
        """Give the statistics of each row group."""
        with self._open() as file:
            metadata, paths = file.metadata, [column.path for column in file.schema]
        places = {name: paths.index(name) for name in names if paths.count(name) == 1}
        for number, ends in enumerate(pairwise(self._edges) if places else ()):
            columns, found = metadata.row_group(number).column, {}
            for name, place in places.items():
                with suppress(pa.ArrowException, ValueError, TypeError, OverflowError):
                    found[name] = _extremes(columns(place).statistics, self.fields.field(name).type)
            yield range(*ends), found

    def held_bytes(self) -> int:
        """A buffer, a page and a dictionary for each column."""
        return len(self.fields) * min(3 << 20, 24 * self.unit)

    def _batch_rows(self, columns: Collection[str], step: int) -> int:
        """Return a whole step, so that a column needs no joining.

        Long text, whose size is a guess, comes in less: in a power of two, to which Arrow rounds
        each batch's memory.
        """
        cells = sum(self._cells.get(name, 1) for name in columns)
        if cells == len(columns):
            return step
        return 1 << max(6, (_BATCH_CELLS // cells).bit_length() - 1)

    @contextmanager
    def _open(self, as_codes: list[str] | None = None) -> Iterator[pq.ParquetFile]:
        with files.open_file(self.path) as handle:
            try:
                # By default Arrow holds every row group that it has read.
                yield pq.ParquetFile(
                    handle,
                    metadata=self._footer(),
                    read_dictionary=as_codes or None,
                    pre_buffer=False,
                    # Pages that are longer than the buffer are not copied through it.
                    buffer_size=1 << (20 if files.is_remote(self.path) else 16),
                    page_checksum_verification=True,
                    # In nanoseconds, Spark's times would wrap around outside 1677 to 2262.
                    coerce_int96_timestamp_unit="us",
                )
            except (pa.ArrowInvalid, OSError) as error:
                raise InputError(
                    f"{self.name} is not a whole Parquet file. It may be cut off, damaged or "
                    f"still being written: {error}"
                ) from error

    def _footer(self) -> pq.FileMetaData | None:
        """Parse the footer of several row groups once, and not for each leaf."""
        return _footer(self.path, self.stamp(0, None)) if len(self._edges) > 2 else None


@lru_cache(_FOOTERS)
def _footer(path: str, stamp: str | None) -> pq.FileMetaData:
    with files.open_file(path) as handle:
        return pq.read_metadata(handle)


def _tables(
    file: pq.ParquetFile, groups: range, names: list[str], skip: int, count: int, size: int
) -> Iterator[pa.Table]:
    """Pass over the first rows of some row groups, and yield the next `count`, `size` at a time."""
    width = max(_BATCH_CELLS // 2 // (skip + count), 1)
    if count <= size and width < len(names):
        # Columns in turn reuse the same buffers for their pages, which then stay in cache.
        runs = (names[first : first + width] for first in range(0, len(names), width))
        each = [list(_tables(file, groups, run, skip, count, size)) for run in runs]
        if all(each):
            columns = [column for own in each for column in pa.concat_tables(own).columns]
            yield pa.Table.from_arrays(columns, names)
        return
    batches = file.iter_batches(min(skip or count, size), list(groups), names, use_threads=False)
    while count and (batch := next(batches, None)) is not None:
        wanted, skip = batch.slice(min(skip, len(batch)), count), max(skip - len(batch), 0)
        count -= len(wanted)
        # Arrow looks at this before each batch, so batches start and end where the rows do.
        file.reader.set_batch_size(min(skip or count, size) or size)
        if len(wanted):
            yield pa.Table.from_batches([wanted])


def _text_columns(file: pq.ParquetFile, fields: pa.Schema) -> tuple[list[str], dict[str, int]]:
    """Return the text columns to read as codes, and the size in numbers of a row of the others.

    The first row group decides. Where its writer gave up a dictionary, Arrow would copy all values
    so far into every batch.
    """
    texts = {f.name for f in fields if f.type in (pa.string(), pa.large_string())}
    coded, cells = list[str](), dict[str, int]()
    if texts and file.num_row_groups:
        group = file.metadata.row_group(0)
        for column in map(group.column, range(group.num_columns)):
            if (name := column.path_in_schema) in texts:
                size = column.total_uncompressed_size
                if column.has_dictionary_page and size < 4 * group.num_rows + _DICTIONARY_BYTES:
                    coded.append(name)
                else:
                    cells[name] = 1 + size // (8 * group.num_rows + 1)
    return coded, cells


def _extremes(statistics: pq.Statistics | None, kind: pa.DataType) -> pa.Array:
    """Return one column's `Reader.extremes` in a row group, or raise a ValueError."""
    if statistics is None or not statistics.has_min_max:
        raise ValueError("there are no statistics")
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if pa.types.is_timestamp(kind) or pa.types.is_time(kind):
        # The file may count in another unit than Arrow does.
        unit = json.loads(statistics.logical_type.to_json()).get("timeUnit", "")
        ticks = np.array([statistics.min_raw, statistics.max_raw], np.int64)
        ends = arrow.from_numpy(ticks).view(
            pa.timestamp(_UNITS.get(unit, ""), getattr(kind, "tz", None))
        )
        ends = ends.cast(pa.time64("ns")) if pa.types.is_time(kind) else ends
    elif pa.types.is_date(kind):
        ends = arrow.from_numpy(np.array([statistics.min_raw, statistics.max_raw], np.int32)).view(
            pa.date32()
        )
    elif isinstance(statistics.min, str):
        ends = arrow.from_texts([statistics.min, statistics.max])
    elif isinstance(statistics.min, int | float) and not pa.types.is_duration(kind):
        ends = arrow.from_numpy(np.array([statistics.min, statistics.max])).cast(kind)
    else:
        raise ValueError("the statistics are of another type")
    # Statistics count no NaN.
    is_full = (
        statistics.has_null_count and not statistics.null_count and not pa.types.is_floating(kind)
    )
    if is_full and ends[0] == ends[1]:
        return ends[:1]
    if pa.types.is_string(ends.type):
        raise ValueError("spellings are not in the order of their levels")
    return ends


def _range_index(fields: pa.Schema, rows: int) -> tuple[str, range] | None:
    """A program that filters rows may pass pandas's notes on unchanged, so they are checked."""
    with suppress(KeyError, TypeError, ValueError):
        (index,) = fields.pandas_metadata["index_columns"]
        values = range(index["start"], index["stop"], index["step"])
        if index["name"] is not None and index["name"] not in fields.names and len(values) == rows:
            return str(index["name"]), values
    return None
