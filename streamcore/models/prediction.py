"""Stream a source through a function of its encoded rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore.design.encoding import Encoding
from streamcore.design.labels import Label
from streamcore.design.matrix import EncodedMatrix
from streamcore.errors import InputError, listing
from streamcore.linalg.rows import Floats, strips
from streamcore.options import choice
from streamcore.sources.blocks import as_table
from streamcore.sources.leaf import Leaf
from streamcore.sources.opening import OpenedSource
from streamcore.sources.reader import Reader
from streamcore.sources.schema import Kind, Schema
from streamcore.sources.source import Part, Source

_BLOCK_CELLS = 1 << 22


def apply_in_blocks(
    encoding: Encoding,
    opened: OpenedSource,
    labels: Sequence[Label],
    function: Callable[[Any], Floats],
    outputs: int,
    unseen: str = "error",
    keep: Sequence[str] = (),
) -> Iterator[tuple[Floats, list[pa.ChunkedArray]]]:
    """Yield `function` of the encoded rows, and the columns to `keep`, a block at a time.

    Incomplete rows give NaN.
    """
    choice("choice for unseen", unseen, ("error", "missing"))
    # A model with no inputs must still read something, to count the rows.
    kinds: Mapping[str, Kind] = encoding.kinds or {opened.readers[0].fields.names[0]: "text"}
    entries, plain = opened.readers[0].entries, "text" not in kinds.values() and not keep
    schema = Schema(kinds, carried=tuple(keep), sparse=entries is not None and plain)
    schema = schema.with_levels(encoding.levels)
    cells = int(entries or 0) + 1 if schema.sparse else len(kinds)
    parts = [_part(encoding, number, one, schema) for number, one in enumerate(opened.readers)]
    for raw in Source(parts, schema, max(1000, _BLOCK_CELLS // (cells + outputs))):
        leaf = raw.check()
        kept = [as_table(leaf.block)[name] for name in keep]
        if not encoding.kinds:
            yield function(np.empty((leaf.block.num_rows, 0))), kept
            continue
        matrix, found = EncodedMatrix(leaf.values, labels), np.empty((len(leaf.values), outputs))
        for strip in strips(len(found), cells):
            found[strip] = function(matrix.dense_or_sparse(strip))
        found[_unseen(encoding, leaf, opened.name, unseen == "error")] = np.nan
        result = np.full((leaf.block.num_rows, outputs), np.nan)
        result[slice(None) if leaf.positions is None else leaf.positions] = found
        yield result, kept


def _part(encoding: Encoding, number: int, reader: Reader, schema: Schema) -> Part:
    if reader.positional and len(reader.fields) == len(encoding.kinds):
        names = dict(zip(encoding.kinds, reader.fields.names, strict=True))
        return Part(number, reader, names, 0, reader.rows)
    return Part.of(number, reader, schema)


def _unseen(encoding: Encoding, leaf: Leaf, where: str, refuse: bool) -> np.ndarray:
    """Mark the rows that have a level which the model lacks."""
    marked = np.zeros(len(leaf.values), dtype=bool)
    for name, text in leaf.values.texts.items():
        new = set(text.present()).difference(encoding.levels[name])
        if new and refuse:
            raise InputError(
                f"Column {name!r} of {where} has {listing(sorted(new))}, which the model never "
                f"saw. It knows {listing(encoding.levels[name])}. To leave such rows without a "
                "prediction, use --unseen missing."
            )
        marked |= np.array([level in new for level in text.levels] + [False])[text.codes]
    return marked
