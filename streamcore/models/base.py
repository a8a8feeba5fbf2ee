"""What every fitted model can do: be saved, be loaded, and be shown."""

import json
import os
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from streamcore.design.encoding import Encoding
from streamcore.display import finite
from streamcore.errors import InputError, optional
from streamcore.filesystem.outputs import write_text
from streamcore.models.row_function import RowFunction
from streamcore.pickling import Picklable

#: The format that every model is saved in. Earlier ones still open.
FORMAT = 3


class Model(Picklable, RowFunction):
    """A fitted function of rows that can be saved."""

    _kind: ClassVar[str]

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints. These keys are also the format of a model file."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as readable JSON, for `streamcore.load_model` and ``predict``."""
        body = {"format": FORMAT, "kind": self._kind, **self._to_state()}
        write_text(path, json.dumps(finite(body), indent=1) + "\n")

    def _to_state(self) -> dict[str, Any]:
        return {"encoding": self._encoding.to_json(), **self._to_json()}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls._from_json(state, Encoding.from_json(state["encoding"]))

    def _repr_html_(self) -> str:
        from streamcore.models.presentation.notebook import model_html

        return model_html(self)

    def _numbers(self) -> tuple[list[str], list[list[Any]]]:
        """Return the head and the rows of the table that shows it, unless it is a regression."""
        raise NotImplementedError

    def _leading(self, count: int) -> Sequence[int]:
        """Return the rows of `_numbers` to show if it has more than so many."""
        return range(count)

    def _with_errors(self) -> Self:
        """Return it with further outputs: the standard errors of its predictions."""
        raise InputError("Only the predictions of a regression have standard errors.")

    def _for_file(self, cleaned: bool) -> RowFunction:
        """Return the function whose outputs `predict` writes."""
        if cleaned:
            raise InputError("Only a low-rank model with --loss sparse can clean rows.")
        return self

    def _check(self) -> None:
        """Raise a ValueError if it was read from a file that lacks a number."""
        if not np.isfinite(self._apply(np.zeros((1, len(self._labels))))).all():
            raise ValueError("a number is missing")

    def _to_json(self) -> dict[str, Any]:
        return self.to_dict()

    @classmethod
    @abstractmethod
    def _from_json(cls, body: dict[str, Any], encoding: Encoding) -> Self:
        """Reverse `_to_json`."""


def frame(*arguments: Any, **options: Any) -> Any:
    """Make a pandas DataFrame."""
    return optional("pandas", "to_pandas", "pandas", "all").DataFrame(*arguments, **options)
