"""What every fitted model can do: be saved, be loaded, and be applied to new rows."""

import json
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pyarrow as pa

from streamcore.design.encoding import Encoding
from streamcore.design.labels import Label
from streamcore.design.matrix import EncodedMatrix
from streamcore.display import finite
from streamcore.errors import InputError, StreamcoreWarning, optional
from streamcore.filesystem.outputs import write_text
from streamcore.linalg.rows import Floats
from streamcore.models.prediction import apply_in_blocks, apply_to, level_places
from streamcore.pickling import Picklable
from streamcore.sources import arrow
from streamcore.sources.opening import OpenedSource, open_source
from streamcore.sources.reader import ReadOptions
from streamcore.sources.values import Values

if TYPE_CHECKING:
    from streamcore.design.formula.formula import Formula

#: The newest format. A model is saved in the oldest that can hold it.
FORMAT = 2


class Model(Picklable, ABC):
    """A function of some columns, with one output row for each input row."""

    _kind: ClassVar[str]
    #: Whether it describes whole rows, so that a wider bare array is probably the wrong one.
    _uses_whole_rows: ClassVar[bool] = False
    #: What stands for a missing output in a format that has no nulls, where that is not NaN.
    _fill_values: ClassVar[Mapping[str, int]] = {}
    #: The formula that turns the columns of `_encoding` into those of `_labels`, if there is one.
    _formula: ClassVar["Formula | None"] = None
    _encoding: Encoding

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints. These keys are also the format of a model file."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as readable JSON, for `streamcore.load_model` and ``predict``."""
        body = {"format": self._format, "kind": self._kind, **self._to_state()}
        write_text(path, json.dumps(finite(body), indent=1) + "\n")

    def _to_state(self) -> dict[str, Any]:
        return {"encoding": self._encoding.to_json(), **self._to_json()}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls._from_json(state, Encoding.from_json(state["encoding"]))

    def _repr_html_(self) -> str:
        from streamcore.models.notebook import model_html

        return model_html(self)

    def _numbers(self) -> tuple[list[str], list[list[Any]]]:
        """Return the head and the rows of the table that shows it, unless it is a regression."""
        raise NotImplementedError

    @property
    def _format(self) -> int:
        return 1

    @property
    def _keys(self) -> list[str]:
        """The columns that it reads as categories, whatever their kind in a store."""
        return []

    @cached_property
    def _places(self) -> dict[str, dict[str, int]]:
        """The place of each level that it knows of each text."""
        return level_places(self._encoding.levels)

    def _with_errors(self) -> Self:
        """Return it with further outputs: the standard errors of its predictions."""
        raise InputError("Only the predictions of a regression have standard errors.")

    def _prepare(
        self, values: Values, with_targets: bool = False
    ) -> tuple[Values, np.ndarray | None]:
        """Apply any formula to some rows, and then mark those that are complete."""
        return values, None

    def _evaluate(self, values: Values, cells: int, where: str | None) -> Floats:
        """Return the (n, outputs) values of complete, prepared rows, of so many `cells` each.

        An unknown level gives NaN or, given the source's name, an error.
        """
        matrix = EncodedMatrix(values, self._labels)
        return apply_to(
            matrix, self._apply, len(self._outputs), cells, self._places, self._effects, where
        )

    def _check(self) -> None:
        """Raise a ValueError if it was read from a file that lacks a number."""
        if not np.isfinite(self._apply(np.zeros((1, len(self._labels))))).all():
            raise ValueError("a number is missing")

    @property
    def _labels(self) -> list[Label]:
        """The encoded columns that `_apply` takes."""
        return self._encoding.labels()

    @property
    def _effects(self) -> dict[str, Floats]:
        """The (levels, outputs) values that some text columns add to those of `_apply`."""
        return {}

    @property
    @abstractmethod
    def _outputs(self) -> dict[str, pa.DataType]:
        """The columns that `_apply` gives."""

    @abstractmethod
    def _apply(self, rows: Any) -> Floats:
        """Return the outputs of some encoded rows, which may be sparse."""

    def _to_json(self) -> dict[str, Any]:
        return self.to_dict()

    @classmethod
    @abstractmethod
    def _from_json(cls, body: dict[str, Any], encoding: Encoding) -> Self:
        """Reverse `_to_json`."""

    def _warn_of_width(self, opened: OpenedSource) -> None:
        reader, width = opened.readers[0], len(self._encoding.kinds)
        if self._uses_whole_rows and reader.positional and len(reader.fields) > width:
            message = f"{reader.name} has {len(reader.fields)} columns, and the model uses {width}."
            warnings.warn(message, StreamcoreWarning, stacklevel=5)

    def _open(self, data: Any, reading: dict[str, Any]) -> OpenedSource:
        """A pandas series that is labelled by the model's columns is one record."""
        is_series = hasattr(type(data), "iloc") and data.ndim == 1
        if (
            is_series
            and self._encoding.kinds
            and all(n in data.index for n in self._encoding.kinds)
        ):
            data = data.to_dict()
        return open_source(data, ReadOptions.of(reading))

    def _blocks(
        self, opened: OpenedSource, unseen: str, keep: Sequence[str]
    ) -> Iterator[tuple[Floats, list[pa.ChunkedArray]]]:
        self._warn_of_width(opened)
        return apply_in_blocks(self, opened, unseen, keep)

    def _matrix(self, data: Any, unseen: str, reading: dict[str, Any]) -> Floats:
        """Return all the outputs of a source at once."""
        opened = self._open(data, reading)
        blocks = self._blocks(opened, unseen, ())
        return np.concatenate([np.empty((0, len(self._outputs))), *(block for block, _ in blocks)])

    def _tables(self, opened: OpenedSource, unseen: str, keep: Sequence[str]) -> Iterator[pa.Table]:
        """Yield the outputs of a source a block at a time, after the columns to `keep`."""
        outputs = self._outputs
        for block, kept in self._blocks(opened, unseen, keep):
            columns = [
                arrow.with_nulls(values).cast(kind)
                for values, kind in zip(block.T, outputs.values(), strict=True)
            ]
            yield pa.Table.from_arrays([*kept, *columns], [*keep, *outputs])


def frame(*arguments: Any, **options: Any) -> Any:
    """Make a pandas DataFrame."""
    return optional("pandas", "to_pandas", "pandas", "all").DataFrame(*arguments, **options)
