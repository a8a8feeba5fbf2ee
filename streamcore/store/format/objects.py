"""Immutable files, named by their writer and the hash of their bytes, and checked on reading."""

import base64
import hashlib
import io
import json
import re
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from streamcore.design.labels import Label
from streamcore.errors import DamagedStoreError
from streamcore.filesystem import files
from streamcore.linalg.moments import Moments
from streamcore.reducers.contract import Bounds
from streamcore.sources import arrow
from streamcore.sources.schema import ROW, WEIGHT
from streamcore.store.backends.base import Backend
from streamcore.tree.node import Node

T = TypeVar("T")

FOLDER = "objects"
# Nodes can be made again. JSON objects and manifests cannot, so each has a copy here.
COPIES = "copies"
#: The suffix of the objects of tracked fits, which no version refers to.
PACKED = "packed"
NAME = re.compile(
    r"(?P<writer>[0-9a-f]{16})-(?P<hash>[0-9a-f]{64})\.(?:arrow|json|packed|zarr\.zip)"
)


class Substitute(bytes):
    """What a repair made in place of a lost object, when it could not make the same bytes.

    Earlier versions cannot be changed, so it goes under the lost one's name, with its own checksum.
    If it is a root, `record` says what their manifests would say of it.
    """

    record: dict[str, Any] | None = None

    @staticmethod
    def to_file(name: str, data: bytes, record: dict[str, Any] | None) -> bytes:
        """Return the file: a line with the checksum, a line with the record, and the object."""
        rest = encode_json(record) + b"\n" + data
        return _substitute_line(name, rest) + b"\n" + rest

    @classmethod
    def from_file(cls, name: str, file: bytes) -> "Substitute | None":
        """Reverse `to_file`, or return None if the file is no whole substitute for that name."""
        line, _, rest = file.partition(b"\n")
        if line != _substitute_line(name, rest):
            return None
        record, _, data = rest.partition(b"\n")
        found = cls(data)
        found.record = json.loads(record)
        return found


def _substitute_line(name: str, rest: bytes) -> bytes:
    return b"substitute " + hashlib.sha256(name.encode() + rest).hexdigest().encode()


def object_name(writer: str, data: bytes, suffix: str) -> str:
    """Return the name under which a writer stores these bytes."""
    return f"{writer}-{hashlib.sha256(data).hexdigest()}.{suffix}"


def damage_error(backend: Backend, path: str, problem: str) -> DamagedStoreError:
    """Report a bad file."""
    return DamagedStoreError(
        f"The store {files.display(backend.location)} is damaged: {path} {problem}. "
        "Run `streamcore check --repair` on it.",
        path,
        problem,
    )


def read_object(backend: Backend, name: str, folder: str = FOLDER) -> bytes:
    """Return an object's bytes. Only a well-formed name is looked up, so none can lead outside."""
    match = NAME.fullmatch(name) if isinstance(name, str) else None
    if not match:
        raise damage_error(backend, repr(name), "is not the name of an object")
    data = backend.read(f"{folder}/{name}")
    if data is None:
        raise damage_error(backend, f"{folder}/{name}", "is missing")
    if hashlib.sha256(data).hexdigest() == match["hash"]:
        return data
    if found := Substitute.from_file(name, data):
        return found
    raise damage_error(backend, f"{folder}/{name}", "does not match its checksum")


def read_parsed(backend: Backend, name: str, parse: Callable[[bytes], T]) -> T:
    """Read an object and parse it."""
    data = read_object(backend, name)
    try:
        return parse(data)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise damage_error(backend, f"{FOLDER}/{name}", "is not what its reference says") from error


def encode_json(value: Any) -> bytes:
    """Serialise as strict JSON."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()


def encode_node(node: Node) -> bytes:
    """Serialise as an Arrow IPC file: the rows as columns, the rest as metadata."""
    bounds, exact = node.bounds, node.moments
    scalars = [bounds.lower, bounds.upper, bounds.spectral, exact.weight]
    numbers = np.concatenate([scalars, exact.mean, exact.factor.ravel()]).astype("<f8")
    metadata = {"labels": encode_json(node.labels), "numbers": base64.b64encode(numbers.tobytes())}
    return encode_table(with_weights(node).replace_schema_metadata(metadata))


def encode_table(table: pa.Table) -> bytes:
    """Serialise as an Arrow IPC file of one batch."""
    # Arrow's own buffer would double as it grew, and then be copied.
    table, sink = table.combine_chunks(), io.BytesIO()
    with pa.ipc.new_file(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


def decode_node(data: bytes) -> Node:
    """Reverse `encode_node`."""
    table = pa.ipc.open_file(pa.py_buffer(data)).read_all()
    metadata = table.schema.metadata
    labels = tuple(Label(*label) for label in json.loads(metadata[b"labels"]))
    numbers, width = np.frombuffer(base64.b64decode(metadata[b"numbers"]), "<f8"), len(labels)
    lower, upper, spectral, weight = numbers[:4].tolist()
    factor = numbers[4 + width :].reshape(-1, width) if width else np.empty((0, 0))
    return Node(
        table.drop_columns([WEIGHT, ROW]).replace_schema_metadata(None),
        arrow.to_numpy(table[ROW], np.int64),
        arrow.to_numpy(table[WEIGHT], np.float64),
        labels,
        Moments(weight, numbers[4 : 4 + width], factor),
        Bounds(lower, upper, spectral),
    )


def with_weights(node: Node) -> pa.Table:
    """Return a node's rows with their weights and numbers as two more columns."""
    table = node.table.append_column(WEIGHT, pa.chunked_array([arrow.from_numpy(node.weights)]))
    return table.append_column(ROW, pa.chunked_array([arrow.from_numpy(node.index)]))
