"""Parquet files, a few pages at a time."""

import json
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import accumulate, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamcore.errors import InputError
from streamcore.filesystem import files
from streamcore.sources import arrow
from streamcore.sources.blocks import Block, as_table
from streamcore.sources.formats.frames import are_row_numbers
from streamcore.sources.pandas_types import usable_fields
from streamcore.sources.reader import FileReader, clip
from streamcore.sources.schema import Kind

_BATCH_CELLS = 1 << 20
# The size at which most writers give up a dictionary.
_DICTIONARY_BYTES = 1 << 20
_UNITS = {"milliseconds": "ms", "microseconds": "us", "nanoseconds": "ns"}


class ParquetReader(FileReader):
    """One Parquet file."""

    rows: int

    #: The name and values of a named index that pandas saved only as a range.
    _index: tuple[str, range] | None = None
    _dictionaries: Collection[str] = ()
    _cells: Mapping[str, int] = {}

    def __init__(self, location: str) -> None:
        super().__init__(location)
        with self._open() as file:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            sizes = [group.num_rows for group in groups]
            self.fields = usable_fields(file.schema_arrow)
            self._index = _range_index(file.schema_arrow, sum(sizes))
            self._dictionaries, self._cells = _text_columns(file)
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
            batches = file.iter_batches(size, list(groups), stored, use_threads=False)
            tables = (pa.Table.from_batches([batch]) for batch in batches)
            blocks = clip(tables, self._edges[groups[0]], start, stop)
            for table in map(as_table, blocks):
                if self._index and stored != names:
                    run = self._index[1][start : start + len(table)]
                    labels = arrow.from_numpy(np.arange(run.start, run.stop, run.step))
                    table = table.append_column(self._index[0], labels)
                start += len(table)
                yield table.select(names)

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
        """Return a whole row group if it is short, or else a power of two.

        Arrow rounds each batch's memory up to one. Long text, whose size is a guess, comes in less.
        """
        cells = sum(self._cells.get(name, 1) for name in columns)
        least = 1 << max(
            10 if cells == len(columns) else 6, (_BATCH_CELLS // cells).bit_length() - 1
        )
        if cells > len(columns) or least > step // 2:
            return least
        if least <= self.unit <= step // 2:
            return self.unit
        return max(least, 1 << (step // 8).bit_length())

    @contextmanager
    def _open(self, as_codes: list[str] | None = None) -> Iterator[pq.ParquetFile]:
        with files.open_file(self.path) as handle:
            try:
                # By default Arrow holds every row group that it has read.
                yield pq.ParquetFile(
                    handle,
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


def _text_columns(file: pq.ParquetFile) -> tuple[list[str], dict[str, int]]:
    """Return the text columns to read as codes, and the size in numbers of a row of the others.

    The first row group decides. Where its writer gave up a dictionary, Arrow would copy all values
    so far into every batch.
    """
    texts = {f.name for f in file.schema_arrow if f.type in (pa.string(), pa.large_string())}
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
