"""A root that is stored as a choice of rows from the nodes that it was reduced from.

A small append would otherwise add a whole root, many times its own size, to the store.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from streamcore.reducers.contract import Bounds
from streamcore.sources import arrow
from streamcore.sources.schema import ROW, WEIGHT
from streamcore.store.format.objects import encode_table
from streamcore.tree.node import Node

# A reader must load the nodes below, so beyond this many bytes of them the root is stored whole.
_MOST_BYTES = 32 << 20


def is_worth_selecting(root: Node, below: Sequence[Node], added: int) -> bool:
    """Tell whether to store a root so, in a version that has `added` so many rows."""
    held = sum(node.table.nbytes + node.moments.factor.nbytes for node in below)
    return len(below) > 1 and 2 * added < len(root) and held <= _MOST_BYTES


def encode_selection(root: Node, below: Sequence[Node]) -> bytes:
    """Serialise the root's row numbers, weights and bounds. If it has every row, list none."""
    count = len(root) if len(root) < sum(map(len, below)) else 0
    index = root.index[:count].astype(np.uint32 if root.index.max() < 2**32 else np.int64)
    columns = list(map(arrow.from_numpy, (index, root.weights[:count])))
    bounds = (root.bounds.lower, root.bounds.upper, root.bounds.spectral)
    metadata = {"bounds": " ".join(float(bound).hex() for bound in bounds)}
    return encode_table(pa.Table.from_arrays(columns, [ROW, WEIGHT], metadata=metadata))


def decode_selection(joined: Node, data: bytes) -> Node:
    """Return the root, given the union of the nodes below it."""
    table = pa.ipc.open_file(pa.py_buffer(data)).read_all()
    bounds = Bounds(*map(float.fromhex, table.schema.metadata[b"bounds"].decode().split()))
    if not table.num_rows:
        return replace(joined, bounds=bounds)
    index, order = arrow.to_numpy(table[ROW].cast(pa.int64()), np.int64), np.argsort(joined.index)
    places = order[np.searchsorted(joined.index, index, sorter=order)]
    if (joined.index[places] != index).any():
        raise ValueError("A chosen row is not among those below.")
    rows, weights = arrow.take(joined.table, places), arrow.to_numpy(table[WEIGHT], np.float64)
    return replace(joined, table=rows, index=index, weights=weights, bounds=bounds)
