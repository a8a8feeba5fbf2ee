"""A function of some columns, with one output row for each input row, and how it is applied."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pyarrow as pa

from streamcore.design.encoding import Encoding
from streamcore.design.labels import Label
from streamcore.design.matrix import EncodedMatrix
from streamcore.errors import StreamcoreWarning
from streamcore.execution.memory import cores
from streamcore.linalg.rows import LONG_STRIP, Floats, strips
from streamcore.linalg.threads import parallel_map, thread_budget
from streamcore.models.prediction import apply_in_blocks, level_numbers, level_places
from streamcore.sources import arrow
from streamcore.sources.opening import OpenedSource, open_source
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.values import Values

if TYPE_CHECKING:
    from streamcore.design.formula.formula import Formula

# Each thread holds a dense strip, and needs the GIL between its NumPy calls.
_MOST_THREADS = 4


class RowFunction(ABC):
    """A model, or some further outputs of one."""

    #: Whether it describes whole rows, so that a wider bare array is probably the wrong one.
    _uses_whole_rows: ClassVar[bool] = False
    #: What stands for a missing output in a format that has no nulls, where that is not NaN.
    _fill_values: Mapping[str, int] = MappingProxyType({})
    #: The formula that turns the columns of `_encoding` into those of `_labels`, if there is one.
    _formula: ClassVar["Formula | None"] = None
    #: The output that is largest for the rows that it fits worst, if it has one.
    _ranked_by: ClassVar[str | None] = None
    _encoding: Encoding

    @property
    def _keys(self) -> list[str]:
        """The columns that it reads as categories, whatever their kind in a store."""
        return []

    @property
    def _takes_gaps(self) -> bool:
        """Whether a row has outputs as long as it has any value."""
        return False

    @property
    def _is_iterative(self) -> bool:
        """Whether `_apply` makes the rows dense and fits each by iteration, so threads pay."""
        return False

    @property
    def _copied(self) -> list[str]:
        """The input columns that go with its outputs into a file."""
        return []

    @property
    def _added(self) -> list[str]:
        """The outputs that give way to a kept column of their name. Any other refuses one."""
        return []

    @cached_property
    def _places(self) -> dict[str, dict[str, int]]:
        """The place of each level that it knows of each text."""
        return level_places(self._encoding.levels)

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

    def _prepare(
        self, values: Values, with_targets: bool = False
    ) -> tuple[Values, np.ndarray | None]:
        """Apply any formula to some rows, and then mark those that are complete."""
        return values, values.has_any() if self._takes_gaps else None

    def _evaluate(self, values: Values, cells: int, where: str | None) -> Floats:
        """Return the (n, outputs) values of complete, prepared rows, of so many `cells` each.

        An unknown level gives NaN or, given the source's name, an error.
        """
        matrix, found = (
            EncodedMatrix(values, self._labels),
            np.empty((len(values), len(self._outputs))),
        )

        def fill(strip: slice) -> None:
            found[strip] = self._apply(matrix.dense_or_sparse(strip, self._takes_gaps))

        if self._is_iterative:
            with thread_budget(min(cores(), _MOST_THREADS)):
                parallel_map(fill, strips(len(found), matrix.shape[1], LONG_STRIP))
        else:
            for strip in strips(len(found), cells):
                fill(strip)
        for name, own in self._places.items():
            levels = level_numbers(name, text := values.texts[name], own, where)
            if name in self._effects:
                found += self._effects[name][levels]
            found[(levels < 0) & (text.codes >= 0)] = np.nan
        return found

    def _column(self, values: Floats, kind: pa.DataType) -> pa.Array:
        """Turn one output into a column of its type."""
        return arrow.with_nulls(values).cast(kind)

    def _warn_of_outputs(self) -> None:
        """Give any caveat about the rows that it has been applied to."""
        return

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
        names = [self._name_beside(name, keep) for name in outputs]
        for block, kept in self._blocks(opened, unseen, keep):
            columns = [
                self._column(values, kind)
                for values, kind in zip(block.T, outputs.values(), strict=True)
            ]
            yield pa.Table.from_arrays([*kept, *columns], [*keep, *names])

    def _name_beside(self, output: str, keep: Sequence[str]) -> str:
        """Return the name that an output has in a table with these kept columns."""
        while output in keep:
            output += "_"
        return output
