"""How a model turns a table's columns into numbers, so that it can do so again for new rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamcore.errors import InputError, listing, unknown
from streamcore.linalg.rows import Floats, strips
from streamcore.sources.design import Design, Label
from streamcore.sources.leaf import Leaf
from streamcore.sources.opening import open_source
from streamcore.sources.reader import ReadOptions
from streamcore.sources.schema import Kind, Schema
from streamcore.sources.source import Part, Source
from streamcore.tasks.coreset import Footing

_BLOCK_CELLS = 1 << 22


@dataclass(frozen=True)
class Encoding:
    """The kind of each input column, and the levels of those that are text."""

    kinds: Mapping[str, Kind]
    levels: Mapping[str, Sequence[str]]

    @classmethod
    def of(cls, footing: Footing, columns: Sequence[str]) -> "Encoding":
        """Encode some columns of a coreset."""
        known = footing.plan.schema.kinds
        for name in columns:
            if name not in known:
                raise unknown("column", name, known)
        levels: dict[str, list[str]] = {name: [] for name in columns if known[name] == "text"}
        for column, level in footing.node.labels:
            if column in levels and level is not None:
                levels[column].append(level)
        return cls({name: known[name] for name in columns}, levels)

    def labels(self, references: bool = True) -> list[Label]:
        """Return the encoded columns, with or without the first level of each text column."""
        return [
            Label(name, level)
            for name in self.kinds
            for level in (self.levels[name][not references :] if name in self.levels else [None])
        ]

    def apply(
        self,
        data: Any,
        labels: Sequence[Label],
        function: Callable[[Floats], Floats],
        options: ReadOptions,
    ) -> Iterator[Floats]:
        """Yield `function` of the encoded rows, a block at a time. Incomplete rows give NaN."""
        opened = open_source(data, options)
        schema, parts = Schema(self.kinds), []
        for number, reader in enumerate(opened.readers):
            if not self.kinds:
                schema = Schema({reader.fields.names[0]: "text"})
                parts.append(Part.of(number, reader, schema, schema.names))
            elif reader.positional and len(reader.fields) == len(self.kinds):
                names = dict(zip(self.kinds, reader.fields.names, strict=True))
                parts.append(Part(number, reader, names, 0, reader.rows))
            else:
                parts.append(Part.of(number, reader, schema, self.levels))
        outputs = function(np.empty((0, len(labels)))).shape[1]
        yield np.empty((0, outputs))
        for raw in Source(parts, schema, max(1000, _BLOCK_CELLS // (len(self.kinds) + outputs))):
            if not self.kinds:
                yield function(np.empty((sum(run.block.num_rows for run in raw.runs), 0)))
                continue
            leaf = raw.check()
            self._refuse_unseen(leaf, opened.name)
            design, result = (
                Design(leaf.values, labels),
                np.full((leaf.block.num_rows, outputs), np.nan),
            )
            for strip in strips(*design.shape):
                result[strip if leaf.positions is None else leaf.positions[strip]] = function(
                    design[strip]
                )
            yield result

    def _refuse_unseen(self, leaf: Leaf, where: str) -> None:
        for name, text in leaf.values.texts.items():
            if unseen := sorted(set(text.present()).difference(self.levels[name])):
                raise InputError(
                    f"Column {name!r} of {where} has {listing(unseen)}, which the model never saw. "
                    f"It knows {listing(self.levels[name])}."
                )
