"""Delta tables. The deltalake package reads the log, and the live files are read as Parquet."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import xxhash

from streamcore.errors import InputError, listing, reader_extra
from streamcore.filesystem import files, s3
from streamcore.linalg.rows import Index
from streamcore.sources import arrow
from streamcore.sources.blocks import Block, as_table
from streamcore.sources.formats.parquet import ParquetReader
from streamcore.sources.pandas_types import usable_fields
from streamcore.sources.reader import Reader, clip
from streamcore.sources.schema import Kind

# Any other feature might change which rows a file stands for.
_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "variantType", "variantShredding"),
}


@dataclass(frozen=True, eq=False)
class _File:
    """A live file: its path as the log has it, its partition's values, and its deleted rows."""

    path: str
    rows: int
    partition: Mapping[str, pa.Scalar]
    deleted: Index


class DeltaReader(Reader):
    """The newest version of a table. Files are in the order of writing, so appends come last."""

    location: str
    reorders = True

    def __init__(self, location: str) -> None:
        self.name, self.location = files.display(location), location
        deltalake = reader_extra("deltalake", f"{self.name}, a Delta table,", "deltalake", "delta")
        try:
            access = s3.storage_options() if files.is_remote(location) else None
            table = deltalake.DeltaTable(location, storage_options=access)
            features = {f.removesuffix("-preview") for f in table.protocol().reader_features or ()}
            if features - _FEATURES:
                raise ValueError(f"it needs the feature {listing(sorted(features - _FEATURES))}")
            self.fields = usable_fields(pa.schema(table.schema().to_arrow()))
            self._mapping = table.metadata().configuration.get("delta.columnMapping.mode")
            self._files = self._live_files(table, "deletionVectors" in features)
        except (deltalake.exceptions.DeltaError, OSError, ValueError) as error:
            reason = s3.redact(str(error))
            raise InputError(f"The Delta table {self.name} cannot be read: {reason}") from None
        sizes = [file.rows - len(file.deleted) for file in self._files]
        self._edges = [0, *accumulate(sizes)]
        self.rows, self.unit = self._edges[-1], max([1, *sizes])

    def scan(
        self, columns: Mapping[str, Kind], start: int, stop: int | None, step: int
    ) -> Iterator[Block]:
        """Read the files that hold the range."""
        for number in self._numbers(start, stop):
            file, first = self._files[number], self._edges[number]
            skipped = 0 if len(file.deleted) else max(start - first, 0)
            yield from clip(self._read(file, columns, skipped, step), first + skipped, start, stop)

    def stamp(self, start: int, stop: int | None) -> str:
        """Hash what the log says of these rows. A data file is never written twice."""
        state = xxhash.xxh3_64(self.fields.serialize())
        for number in self._numbers(start, stop):
            file = self._files[number]
            state.update(f"{self._edges[number]}:{file.path};".encode() + file.deleted.tobytes())
        return state.hexdigest()

    def extremes(self, names: Collection[str]) -> Iterator[tuple[range, dict[str, pa.Array]]]:
        """Give the values of each file's partition."""
        for file, ends in zip(self._files, pairwise(self._edges), strict=True):
            yield (
                range(*ends),
                {n: pa.repeat(v, 1) for n, v in file.partition.items() if n in names},
            )

    def held_bytes(self) -> int:
        """As for one Parquet file."""
        return len(self.fields) * min(3 << 20, 24 * self.unit)

    def file_to_probe(self) -> str | None:
        """Return a data file."""
        return self._locate(self._files[0].path) if self._files else None

    def _numbers(self, start: int, stop: int | None) -> range:
        end = self._edges[-1] if stop is None else min(stop, self._edges[-1])
        return range(bisect_right(self._edges, start) - 1, bisect_left(self._edges, end))

    def _locate(self, path: str) -> str:
        """A clone's log has whole addresses."""
        path = unquote(path).replace("s3a://", s3.SCHEME).removeprefix("file:")
        return files.resolve(path) if "://" in path or path[0] == "/" else f"{self.location}/{path}"

    def _live_files(self, table: Any, has_deletions: bool) -> list[_File]:
        actions = pa.table(table.get_add_actions())
        if not actions.num_rows:
            return []
        actions = actions.sort_by([("modification_time", "ascending"), ("path", "ascending")])
        deleted = dict(_deleted_rows(table)) if has_deletions else {}
        keys = table.metadata().partition_columns
        found = []
        for number, path in enumerate(actions["path"].to_pylist()):
            rows = actions["num_records"][number].as_py()
            found.append(
                _File(
                    path,
                    self._open(path).rows if rows is None else rows,
                    {key: actions["partition"][number][key] for key in keys},
                    deleted.pop(self._locate(path), np.empty(0, np.intp)),
                )
            )
        if deleted:
            raise ValueError(f"it deletes rows of {listing(deleted)}, which is not among its files")
        return found

    def _open(self, path: str) -> ParquetReader:
        location = self._locate(path)
        if not files.is_file(location):
            raise InputError(
                f"The Delta table {self.name} lacks its file {unquote(path)}. It may have been "
                "vacuumed during the read, or copied in part."
            )
        return ParquetReader(location)

    def _read(
        self, file: _File, columns: Mapping[str, Kind], start: int, step: int
    ) -> Iterator[pa.Table]:
        """Yield a file's live rows. A column that was added after it was written is missing."""
        reader = self._open(file.path)
        if reader.rows != file.rows:
            raise InputError(f"{reader.name} does not have the rows that its Delta log gives it.")
        stored = {name: self._stored_name(name, reader.fields) for name in columns}
        inner = {own: columns[name] for name, own in stored.items() if own}
        # Something must be read, to count the rows.
        blocks = reader.scan(inner or {reader.fields.names[0]: "text"}, start, None, step)
        for block in map(as_table, blocks):
            count, values = block.num_rows, []
            for name, own in stored.items():
                if name in file.partition:
                    values.append(pa.repeat(file.partition[name], count))
                else:
                    values.append(block[own] if own else pa.nulls(count))
            table = pa.Table.from_arrays(values, list(columns))
            low, high = np.searchsorted(file.deleted, [start, start + count])
            if low < high:
                table = arrow.take(
                    table, np.delete(np.arange(count), file.deleted[low:high] - start)
                )
            start += count
            yield table

    def _stored_name(self, name: str, stored: pa.Schema) -> str | None:
        facts = self.fields.field(name).metadata or {}
        if self._mapping == "id":
            number = facts[b"delta.columnMapping.id"]
            found = (
                f.name for f in stored if (f.metadata or {}).get(b"PARQUET:field_id") == number
            )
            return next(found, None)
        if self._mapping == "name":
            name = facts[b"delta.columnMapping.physicalName"].decode()
        return next((own for own in stored.names if own.casefold() == name.casefold()), None)


def _deleted_rows(table: Any) -> Iterator[tuple[str, Index]]:
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for path, kept in zip(
            batch["filepath"].to_pylist(), batch["selection_vector"], strict=True
        ):
            yield files.resolve(unquote(path)), np.flatnonzero(arrow.to_floats(kept.values) == 0)
