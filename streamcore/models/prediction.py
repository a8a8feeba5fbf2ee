"""Stream a source through a function of its encoded rows."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from streamcore.design.expressions.tree import names_in
from streamcore.errors import InputError, listing
from streamcore.linalg.rows import Floats, Index
from streamcore.options import choice
from streamcore.sources.blocks import as_table
from streamcore.sources.opening import OpenedSource
from streamcore.sources.reader import Reader
from streamcore.sources.schema import Kind, Schema
from streamcore.sources.source import Part, Source
from streamcore.sources.values import Coded
from streamcore.sources.view import Unchanged, View

if TYPE_CHECKING:
    from streamcore.models.row_function import RowFunction

_BLOCK_CELLS = 1 << 22


def apply_in_blocks(
    model: "RowFunction", opened: OpenedSource, unseen: str, keep: Sequence[str]
) -> Iterator[tuple[Floats, list[pa.ChunkedArray]]]:
    """Yield a model's outputs, and the columns to `keep`, a block at a time.

    Incomplete rows give NaN.
    """
    choice("choice for unseen", unseen, ("error", "missing"))
    encoding, outputs, formula = model._encoding, len(model._outputs), model._formula
    # A model with no inputs must still read something, to count the rows.
    kinds: Mapping[str, Kind] = encoding.kinds or {opened.readers[0].fields.names[0]: "text"}
    entries, plain = opened.readers[0].entries, "text" not in kinds.values() and not keep
    # Such a model may fill a gap, and decides for itself which rows are complete.
    view = View(formula=Unchanged(kinds)) if formula or model._takes_gaps else None
    is_sparse = entries is not None and plain and not view
    schema = Schema(kinds, carried=tuple(keep), sparse=is_sparse, view=view)
    schema = encoding.laid_on(schema)
    cells = int(entries or 0) + 1 if schema.sparse else len(formula.features if formula else kinds)
    parts = [_part(model, number, one, schema) for number, one in enumerate(opened.readers)]
    for raw in Source(parts, schema, max(1000, _BLOCK_CELLS // (cells + outputs)), is_summed=False):
        leaf = raw.check()
        kept = [as_table(leaf.block)[name] for name in keep]
        if not encoding.kinds:
            yield model._apply(np.empty((leaf.block.num_rows, 0))), kept
            continue
        (values, is_complete), positions = model._prepare(leaf.values), leaf.positions
        if is_complete is not None and not is_complete.all():
            values = values.take(positions := np.flatnonzero(is_complete))
        result = np.full((leaf.block.num_rows, outputs), np.nan)
        found = model._evaluate(values, cells, opened.name if unseen == "error" else None)
        result[slice(None) if positions is None else positions] = found
        yield result, kept


def level_places(levels: Mapping[str, Sequence[str]]) -> dict[str, dict[str, int]]:
    """Return, for each text column, the place of each of its levels."""
    return {name: {x: j for j, x in enumerate(own)} for name, own in levels.items()}


def _part(model: "RowFunction", number: int, reader: Reader, schema: Schema) -> Part:
    """Match a bare array by its names x0, x1 and so on; or, if it has just the inputs, in order."""
    own, inputs = reader.fields.names, list(model._encoding.kinds)
    if not reader.positional or len(own) != len(inputs) or set(own) == set(inputs):
        return Part.of(number, reader, schema)
    if formula := model._formula:
        # A model has its inputs in the order of its sorted terms, which no user sees.
        written = [name for name in names_in(*formula.notation.mentioned) if name in inputs]
        written = list(dict.fromkeys([*written, *inputs]))
        if all(re.fullmatch(r"x\d+", name) for name in inputs):
            inputs.sort(key=lambda name: int(name[1:]))
        if written != inputs:
            raise InputError(
                f"The columns of {reader.name} have no names, and could be {listing(written)} or "
                f"{listing(inputs)}. Give a table with those names, or name a file's with --names."
            )
    return Part(number, reader, dict(zip(inputs, own, strict=True)), 0, reader.rows)


def level_numbers(name: str, text: Coded, places: Mapping[str, int], where: str | None) -> Index:
    """Return each row's place among the model's levels, or -1. With `where`, refuse a new one."""
    levels = np.array([*(places.get(x, -1) for x in text.levels), -1], np.intp)[text.codes]
    if where and (is_new := (levels < 0) & (text.codes >= 0)).any():
        new = sorted(text.levels[code] for code in np.unique(text.codes[is_new]).tolist())
        raise without_prediction(
            f"Column {name!r} of {where} has {listing(new)}, which the model never saw. It knows "
            f"{listing(places)}."
        )
    return levels


def without_prediction(cause: str) -> InputError:
    """Refuse a row whose outputs the model does not determine."""
    return InputError(f"{cause} To leave such rows without a prediction, use --unseen missing.")
