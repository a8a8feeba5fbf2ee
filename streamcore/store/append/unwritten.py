"""Notice an array that has been resized for rows that are not written yet.

Where the new rows share a chunk with earlier ones, no absent chunk shows it.
"""

from dataclasses import replace

import numpy as np

from streamcore.errors import InputError, listing
from streamcore.sources.blocks import stack
from streamcore.sources.source import Part
from streamcore.sources.values import Values
from streamcore.tree.settings import Plan

_JUDGED_ROWS = 1000
# A column with fewer values, such as a flag, often turns to zero.
_FEWEST_VALUES = 8
_CURE = "If those rows are meant to hold the fill value, pass --allow-absent-chunks."


def check_written(part: Part, start: int, untouched: bool, plan: Plan) -> None:
    """Judge the rows from `start` to the end of their chunk. `untouched` if its stamp is as it was.

    A copy has other stamps, and one stamp covers all columns, so the values are judged as well.
    """
    reader = part.reader
    if not start % reader.unit:
        return
    first, end = max(start - _JUDGED_ROWS, start - start % reader.unit), start + _JUDGED_ROWS
    near = replace(part, start=first, stop=min(end, start + -start % reader.unit))
    values = Values.of(stack(list(near.blocks(plan.schema, reader.unit))), plan.schema.read)
    numbers = values.numbers.toarray() if values.is_sparse else values.numbers
    old, is_zero = numbers[: start - first], ~numbers[start - first :].any(axis=0)
    if untouched or (is_zero.all() and old.any(axis=1).all()):
        raise InputError(
            f"{reader.name} has grown, but the chunk with its row {start:,} has not been written "
            f"since, so the array may be half written. {_CURE}"
        )
    columns = (j for j in np.flatnonzero(is_zero).tolist() if old[:, j].all())
    if names := [values.names[j] for j in columns if len(np.unique(old[:, j])) >= _FEWEST_VALUES]:
        raise InputError(
            f"The new rows of {reader.name} start with zeros in {listing(names)}, which had none "
            f"in that chunk, so the array may be half written. {_CURE}"
        )
