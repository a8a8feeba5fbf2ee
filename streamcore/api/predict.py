"""Stream rows through a model, into a file."""

import os
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from streamcore import options as check
from streamcore.errors import InputError, StreamcoreWarning, listing
from streamcore.execution.runtime import Progress, RowCounter
from streamcore.filesystem import files
from streamcore.models.base import Model
from streamcore.models.loading import load_model
from streamcore.models.tables import write_tables
from streamcore.options import distinct
from streamcore.sources.opening import OpenedSource


def predict(
    model: Any,
    *data: Any,
    out: str | os.PathLike[str],
    keep: Iterable[str] = (),
    unseen: str = "error",
    standard_errors: bool = False,
    progress: Progress | None = None,
    **reading: Any,
) -> int:
    """Write one output row for each input row, in flat memory, and return their number.

    Parameters
    ----------
    model
        A fitted model, or the path of a saved one.
    *data, progress, **reading
        As for `streamcore.coreset`.
    out
        A ``.parquet``, ``.csv`` or ``.zarr`` file, or ``"-"`` for CSV on standard output.
        A row with a missing input has no outputs.
    keep
        Input columns to copy to the output, such as an identifier.
    unseen
        What a category that the model never saw gives: an ``"error"``, or ``"missing"`` outputs.
    standard_errors
        Add that of each prediction, from a regression that was fitted with them.

    Examples
    --------
    >>> import streamcore
    >>> model = streamcore.fit({"x": [0, 1, 2], "y": [1, 3, 5]}, "y")
    >>> streamcore.predict(model, {"x": [10, 20]}, out="predictions.csv")
    2
    """
    if not data:
        raise InputError("Give at least one source to predict for.")
    return write_predictions(model, data, out, keep, unseen, progress, reading, standard_errors)


def write_predictions(
    model: Any,
    data: Iterable[Any],
    out: str | os.PathLike[str],
    keep: Iterable[str],
    unseen: str,
    progress: Progress | None,
    reading: dict[str, Any] | None = None,
    standard_errors: bool = False,
) -> int:
    """Do as `predict` does. Sources may already be open."""
    inputs: list[str | None] = []
    if not isinstance(model, Model):
        inputs.append(files.resolve(model))
        model = load_model(model)
    model = model._with_errors() if standard_errors else model
    kept = distinct("kept column", check.names(keep), least=0)
    if clash := set(kept).intersection(model._outputs):
        raise InputError(f"{listing(sorted(clash))} cannot be kept: an output has that name.")
    sources = [
        one if isinstance(one, OpenedSource) else model._open(one, reading or {}) for one in data
    ]
    if not sources:
        raise InputError("The sources to predict for have no rows.")
    readers = [reader for opened in sources for reader in opened.readers]
    known = all(reader.rows is not None for reader in readers)
    total = sum(reader.rows or 0 for reader in readers) if known else None
    advance, gaps = RowCounter(progress, "predict", total).advance, []

    def tables() -> Iterator[pa.Table]:
        for opened in sources:
            for table in model._tables(opened, unseen, kept):
                advance(table.num_rows)
                gaps.append(
                    table.columns[-1 - standard_errors * len(model._outputs) // 2].null_count
                )
                yield table
        if not gaps:
            raise InputError(f"{sources[0].name} has no rows.")

    inputs += [reader.location for reader in readers]
    rows = write_tables(out, tables(), inputs, model._fill_values)
    if sum(gaps):
        cause = f"a missing{' or invalid' * bool(model._formula)} value"
        cause += " or an unseen category" * (unseen == "missing")
        message = f"{sum(gaps):,} of {rows:,} rows have {cause}, so their outputs are empty."
        warnings.warn(message, StreamcoreWarning, stacklevel=2)
    return rows
