"""Read a model file of any kind."""

import json
import os
from typing import Any

from streamcore.errors import InputError, StreamcoreError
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
        with files.open_file(location) as file:
            body = json.loads(file.read())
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
    return model
