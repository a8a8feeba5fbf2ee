"""Stream rows through a model, into a file."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from streamcore import options as check
from streamcore.errors import InputError, listing, warn
from streamcore.execution.runtime import Progress, RowCounter
from streamcore.filesystem import files
from streamcore.models.base import Model
from streamcore.models.loading import load_model
from streamcore.models.row_function import RowFunction
from streamcore.models.tables import write_tables
from streamcore.options import distinct
from streamcore.sources import arrow
from streamcore.sources.opening import OpenedSource
from streamcore.sources.schema import ROW


def predict(
    model: Any,
    *data: Any,
    out: str | os.PathLike[str],
    keep: Iterable[str] = (),
    unseen: str = "error",
    standard_errors: bool = False,
    cleaned: bool = False,
    worst: int | None = None,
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
        What a row gives whose outputs the model does not determine, such as one with a new
        category: an ``"error"``, or ``"missing"`` outputs.
    standard_errors
        Add that of each prediction, from a regression that was fitted with them.
    cleaned
        For a low-rank model with the sparse loss, write the rows with their flagged and missing
        numbers replaced, and then marks on both kinds.
    worst
        For a low-rank model or clusters, write only this many rows: the oddest first, each with
        its number ``_row``.

    Examples
    --------
    >>> import streamcore
    >>> model = streamcore.fit({"x": [0, 1, 2], "y": [1, 3, 5]}, "y")
    >>> streamcore.predict(model, {"x": [10, 20]}, out="predictions.csv")
    2
    """
    if not data:
        raise InputError("Give at least one source to predict for.")
    asked: dict[str, Any] = {"standard_errors": standard_errors, "cleaned": cleaned, "worst": worst}
    return write_predictions(model, data, out, reading, progress, keep=keep, unseen=unseen, **asked)


def write_predictions(
    model: Any,
    data: Iterable[Any],
    out: str | os.PathLike[str],
    reading: dict[str, Any],
    progress: Progress | None,
    *,
    keep: Iterable[str] = (),
    unseen: str = "error",
    standard_errors: bool = False,
    cleaned: bool = False,
    worst: int | None = None,
) -> int:
    """Do as `predict` does. Sources may already be open."""
    inputs: list[str | None] = []
    if not isinstance(model, Model):
        inputs.append(files.resolve(model))
        model = load_model(model)
    check_rows_wanted(cleaned, worst)
    function = (model._with_errors() if standard_errors else model)._for_file(cleaned)
    kept = _kept_columns(function, keep, worst)
    sources = [one if isinstance(one, OpenedSource) else model._open(one, reading) for one in data]
    if not sources:
        raise InputError("The sources to predict for have no rows.")
    readers = [reader for opened in sources for reader in opened.readers]
    known = all(reader.rows is not None for reader in readers)
    total = sum(reader.rows or 0 for reader in readers) if known else None
    counter, gaps = RowCounter(progress, "predict", total), []

    def tables() -> Iterator[pa.Table]:
        for opened in sources:
            for table in function._tables(opened, unseen, kept):
                counter.advance(table.num_rows)
                gaps.append(sum(one.null_count for one in table.columns[len(kept) :][:1]))
                yield table
        if not gaps:
            raise InputError(f"{sources[0].name} has no rows.")

    inputs += [reader.location for reader in readers]
    by = function._name_beside(function._ranked_by or "", kept)
    fills = {function._name_beside(name, kept): own for name, own in function._fill_values.items()}
    rows = write_tables(out, _largest(tables(), by, worst) if worst else tables(), inputs, fills)
    function._warn_of_outputs()
    if sum(gaps):
        cause = f"a missing{' or invalid' * bool(model._formula)} value"
        cause = "no value" if model._takes_gaps else cause
        cause += " or an unseen category or combination" * (unseen == "missing")
        effect = "they cannot be ranked" if worst else "their outputs are empty"
        warn(f"{sum(gaps):,} of {counter.done:,} rows have {cause}, so {effect}.")
    return rows


def check_rows_wanted(cleaned: bool, worst: int | None) -> None:
    """Refuse a `worst` that is no count, or that comes with `cleaned`."""
    if worst is not None:
        check.count("worst", worst)
        if cleaned:
            raise InputError("Give --cleaned or --worst, not both.")


def _kept_columns(function: RowFunction, keep: Iterable[str], worst: int | None) -> tuple[str, ...]:
    kept, taken = distinct("kept column", check.names(keep), least=0), set(function._outputs)
    if worst is not None:
        if not function._ranked_by:
            raise InputError(
                "--worst ranks the rows of a low-rank model or clusters, and no other."
            )
        taken.add(ROW)
    if clash := taken.difference(function._added).intersection(kept):
        raise InputError(f"{listing(sorted(clash))} cannot be kept: an output has that name.")
    return tuple(dict.fromkeys([*kept, *function._copied]))


def _largest(tables: Iterable[pa.Table], by: str, count: int) -> Iterator[pa.Table]:
    """Yield one table: the rows with the largest values of a column, numbered as they came."""
    best, done = list[pa.Table](), 0
    for table in tables:
        numbers, done = np.arange(done, done + len(table)), done + len(table)
        table = table.add_column(0, ROW, arrow.from_numpy(numbers))
        both = arrow.concatenate([*best, table])
        sizes = arrow.to_floats(both[by])
        order = np.argsort(-sizes, kind="stable")[:count]
        best = [arrow.take(both, order[~np.isnan(sizes[order])])]
    yield from best
