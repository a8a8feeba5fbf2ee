"""Read a model file of any kind."""

import json
import os
import re
from typing import Any

from streamcore.errors import InputError, StreamcoreError
from streamcore.execution.memory import usable_memory
from streamcore.filesystem import files
from streamcore.models.base import FORMAT, Model
from streamcore.models.clusters import Clusters
from streamcore.models.columns import ColumnSelection
from streamcore.models.groups import GroupedRegression
from streamcore.models.low_rank import LowRank
from streamcore.models.regression import Regression

_KINDS: dict[str, type[Model]] = {
    model._kind: model
    for model in (Regression, GroupedRegression, LowRank, ColumnSelection, Clusters)
}
# A file up to this size is parsed whatever it holds, so its keys may have been put in any order.
_SMALL_BYTES, _END_BYTES = 32 << 20, 256
_START = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*"format"\s*:\s*\d+\s*,\s*"kind"\s*:')


def load_model(path: str | os.PathLike[str]) -> Any:
    """Read a model that was saved with ``--out`` or ``.save``.

    Examples
    --------
    >>> import streamcore
    >>> streamcore.fit({"x": [0, 1, 2], "y": [1, 3, 5]}, "y").save("model.json")
    >>> streamcore.load_model("model.json").predict({"x": [10]}).round(6).tolist()
    [21.0]
    """
    location = files.resolve(path)
    shown = files.display(location)
    if not files.is_file(location):
        raise InputError(f"There is no model file at {shown}. Save one with --out model.json.")
    try:
        body = json.loads(_read(location))
        if body["format"] > FORMAT:
            raise StreamcoreError(
                f"The model {shown} has format {body['format']}, and this streamcore reads up to "
                f"format {FORMAT}. Upgrade streamcore."
            )
        model = _KINDS[body["kind"]]._from_state(body)
        model._check()
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, RecursionError) as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{shown} is not a streamcore model: {detail}.") from error
    except MemoryError:
        raise InputError(f"The model {shown} is too large for the memory there is.") from None
    return model


def _read(location: str) -> bytes:
    """Read a large file only if it starts and ends as a saved model does, and fits in memory."""
    with files.open_file(location) as file:
        if (size := file.size()) > _SMALL_BYTES:
            top = file.read(_END_BYTES)
            file.seek(size - _END_BYTES)
            if not (_START.match(top) and file.read().rstrip().endswith(b"}")):
                raise ValueError(f"its {size / 1e6:,.0f} MB do not start and end as a model does")
            # Its bytes and its text are held at once.
            if size > usable_memory():
                raise MemoryError
            file.seek(0)
        return file.read()
