"""Copies of raw rows: for each leaf, one zipped Zarr group with checksummed chunks.

A numeric matrix is the array ``rows``, and a sparse one is ``data``, ``indices`` and ``indptr``.
Otherwise column j is ``values-j``, with ``missing-j`` if it has nulls. Text is stored as codes,
and its levels and the Arrow schema as attributes. A row that the filter leaves out is blank.
"""

import base64
import io
import zipfile
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamcore.linalg.rows import Index
from streamcore.sources import arrow
from streamcore.sources.blocks import Block, Matrix, Sparse, as_table, dense, stack
from streamcore.sources.conversion import as_codes
from streamcore.sources.formats.arrays import SlicedReader
from streamcore.sources.leaf import Leaf
from streamcore.sources.times import offsets_name, with_offsets
from streamcore.store.backends.base import Backend
from streamcore.store.format.objects import FOLDER, read_object
from streamcore.tree.settings import Plan

_CHUNK_CELLS = 1 << 20
_CSR = ("data", "indices", "indptr")


class KeptReader(SlicedReader):
    """The kept rows of one batch, which already have the table's columns."""

    portable = True
    is_steady = True

    def __init__(
        self, backend: Backend, objects: Sequence[str], rows: int, leaf_rows: int, names: list[str]
    ) -> None:
        self.name, self.rows, self.unit = "the kept rows", rows, leaf_rows
        self.fields = pa.schema((name, pa.null()) for name in names)
        self._backend, self._objects = backend, objects

    def read(self, columns: list[str], start: int, stop: int) -> Block:
        """Decode the leaves that hold a range."""
        names = self._objects[start // self.unit : -(-stop // self.unit)]
        block = stack([decode_block(read_object(self._backend, name)) for name in names])
        if list(block.column_names) != columns:
            table = as_table(dense(block))
            block = pa.Table.from_arrays([_column_of(table, name) for name in columns], columns)
        return block.slice(start % self.unit, stop - start)

    def file_to_probe(self) -> str:
        """Return the first leaf's rows, since workers may be unable to reach the store."""
        return f"{self._backend.location}/{FOLDER}/{self._objects[0]}"


def _column_of(table: pa.Table, name: str) -> pa.Array | pa.ChunkedArray:
    """Times that had their own offsets get them back."""
    if offsets_name(name) not in table.column_names or pa.types.is_null(table[name].type):
        return table[name]
    return with_offsets(arrow.whole(table[name]), arrow.whole(table[offsets_name(name)]))


def encode_leaf(leaf: Leaf, plan: Plan) -> bytes:
    """Serialise a leaf's raw rows, but no value of one that is filtered out or weighs nothing."""
    block = leaf.block
    if leaf.matched is not None:
        block = _blanked(block, leaf.matched)
    return encode_block(block, plan.carried)


def _blanked(block: Block, kept: Index) -> Block:
    """Every row keeps its place, and so its number."""
    is_left_out = np.ones(block.num_rows, bool)
    is_left_out[kept] = False
    if isinstance(block, Sparse):
        from scipy.sparse import coo_array

        cells, blanks = block.values[kept].tocoo(), np.flatnonzero(is_left_out)
        places = np.r_[kept[cells.row], blanks], np.r_[cells.col, np.zeros_like(blanks)]
        values = np.r_[cells.data, np.full(len(blanks), np.nan)]
        return Sparse.of(coo_array((values, places), block.values.shape), block.column_names)
    places = pa.array(np.cumsum(~is_left_out) - 1, mask=is_left_out)
    return as_table(block, kept).take(places)


def encode_block(block: Block, carried: Collection[str] = ()) -> bytes:
    """Serialise raw rows. Columns that are only `carried` are kept as categories."""
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    arrays: dict[str, NDArray[Any]] = {}
    attributes: dict[str, Any] = {"columns": list(block.column_names)}
    if isinstance(block, Matrix):
        arrays["rows"] = block.values
    elif isinstance(block, Sparse):
        arrays = {name: getattr(block.values, name) for name in _CSR}
    else:
        for name in carried:
            place = block.schema.get_field_index(name)
            block = block.set_column(place, name, as_codes(block[name], name))
        plain_text = (
            f.with_type(pa.string()) if f.type == arrow.CODED else f for f in block.schema
        )
        attributes["schema"] = base64.b64encode(pa.schema(plain_text).serialize()).decode()
        for j, column in enumerate(block.columns):
            if _is_coded(column.type):
                texts = column if column.type == arrow.CODED else column.cast(pa.string())
                attributes[f"levels-{j}"], values = arrow.to_codes(texts)
            else:
                plain = column.cast(pa.uint8()) if column.type == pa.bool_() else column
                values = arrow.to_numpy(plain, _storage(plain.type))
            arrays[f"values-{j}"] = values
            if column.null_count:
                arrays[f"missing-{j}"] = column.is_null().to_numpy()
    files: dict[str, Any] = {}
    group = zarr.create_group(zarr.storage.MemoryStore(files), attributes=attributes)
    for name, values in arrays.items():
        group.create_array(
            name,
            data=values,
            chunks=(max(1, len(values) // (1 + values.size // _CHUNK_CELLS)), *values.shape[1:]),
            compressors=[BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()],
            config={"write_empty_chunks": True},
        )
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w") as archive:
        for key in sorted(files):
            archive.writestr(zipfile.ZipInfo(key), files.pop(key).to_bytes())
    return sink.getvalue()


def decode_block(data: bytes) -> Block:
    """Return the rows that `encode_leaf` kept."""
    import zarr
    from zarr.core.buffer.cpu import Buffer

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        files: Any = {key: Buffer.from_bytes(archive.read(key)) for key in archive.namelist()}
    group: Any = zarr.open_group(zarr.storage.MemoryStore(files), mode="r")
    if "indptr" in group:
        from scipy.sparse import csr_array

        parts, names = tuple(group[name][:] for name in _CSR), group.attrs["columns"]
        return Sparse(csr_array(parts, (len(parts[2]) - 1, len(names))), names)
    if "rows" in group:
        return Matrix(group["rows"][:], group.attrs["columns"])
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(group.attrs["schema"])))
    columns = []
    for j, kind in enumerate(schema.types):
        mask = group[f"missing-{j}"][:] if f"missing-{j}" in group else None
        values = pa.array(group[f"values-{j}"][:], mask=mask)
        if pa.types.is_null(kind):
            columns.append(pa.nulls(len(values)))
        elif _is_coded(kind):
            levels = pa.array(group.attrs[f"levels-{j}"], pa.string())
            coded = pa.DictionaryArray.from_arrays(values, levels)
            columns.append(coded if kind == pa.string() else levels.take(values).cast(kind))
        else:
            columns.append(values.cast(kind) if kind == pa.bool_() else values.view(kind))
    return pa.Table.from_arrays(columns, schema.names)


def _is_coded(kind: pa.DataType) -> bool:
    return kind in (pa.string(), arrow.CODED, pa.null()) or pa.types.is_decimal(kind)


def _storage(kind: pa.DataType) -> type:
    """Return the NumPy type with the same bits. Times are stored as their ticks."""
    letter = (
        "f" if pa.types.is_floating(kind) else "u" if pa.types.is_unsigned_integer(kind) else "i"
    )
    return np.dtype(f"{letter}{kind.bit_width // 8}").type
