"""How a model turns a table's columns into numbers, so that it can do so again for new rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pyarrow as pa

from streamcore.errors import InputError, listing, unknown
from streamcore.linalg.rows import Floats, strips
from streamcore.options import choice
from streamcore.sources.blocks import as_table
from streamcore.sources.design import Design, Label
from streamcore.sources.leaf import Leaf
from streamcore.sources.opening import Opened
from streamcore.sources.reader import Reader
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

    def to_json(self) -> list[dict[str, Any]]:
        """Describe each column, for a model file."""
        return [
            {"name": name, "kind": kind} | ({"levels": self.levels[name]} if kind == "text" else {})
            for name, kind in self.kinds.items()
        ]

    @classmethod
    def from_json(cls, columns: list[dict[str, Any]]) -> "Encoding":
        """Reverse `to_json`."""
        kinds: Any = {str(c["name"]): choice("kind", c["kind"], get_args(Kind)) for c in columns}
        levels = {c["name"]: list(map(str, c["levels"])) for c in columns if c["kind"] == "text"}
        return cls(kinds, levels)

    def apply(
        self,
        opened: Opened,
        labels: Sequence[Label],
        function: Callable[[Any], Floats],
        outputs: int,
        unseen: str = "error",
        keep: Sequence[str] = (),
    ) -> Iterator[tuple[Floats, list[pa.ChunkedArray]]]:
        """Yield `function` of the encoded rows, and the columns to `keep`, a block at a time.

        Incomplete rows give NaN.
        """
        choice("choice for unseen", unseen, ("error", "missing"))
        # A model with no inputs must still read something, to count the rows.
        kinds: Mapping[str, Kind] = self.kinds or {opened.readers[0].fields.names[0]: "text"}
        entries, plain = opened.readers[0].entries, "text" not in kinds.values() and not keep
        schema = Schema(kinds, carried=tuple(keep), sparse=entries is not None and plain)
        cells = int(entries or 0) + 1 if schema.sparse else len(kinds)
        parts = [self._part(number, one, schema) for number, one in enumerate(opened.readers)]
        for raw in Source(parts, schema, max(1000, _BLOCK_CELLS // (cells + outputs))):
            leaf = raw.check()
            kept = [as_table(leaf.block)[name] for name in keep]
            if not self.kinds:
                yield function(np.empty((leaf.block.num_rows, 0))), kept
                continue
            design, found = Design(leaf.values, labels), np.empty((len(leaf.values), outputs))
            for strip in strips(len(found), cells):
                found[strip] = function(design.matrix(strip))
            found[self._unseen(leaf, opened.name, unseen == "error")] = np.nan
            result = np.full((leaf.block.num_rows, outputs), np.nan)
            result[slice(None) if leaf.positions is None else leaf.positions] = found
            yield result, kept

    def _part(self, number: int, reader: Reader, schema: Schema) -> Part:
        if reader.positional and len(reader.fields) == len(self.kinds):
            names = dict(zip(self.kinds, reader.fields.names, strict=True))
            return Part(number, reader, names, 0, reader.rows)
        return Part.of(number, reader, schema, self.levels if self.kinds else schema.names)

    def _unseen(self, leaf: Leaf, where: str, refuse: bool) -> np.ndarray:
        """Mark the rows that have a level which the model lacks."""
        marked = np.zeros(len(leaf.values), dtype=bool)
        for name, text in leaf.values.texts.items():
            new = set(text.present()).difference(self.levels[name])
            if new and refuse:
                raise InputError(
                    f"Column {name!r} of {where} has {listing(sorted(new))}, which the model never "
                    f"saw. It knows {listing(self.levels[name])}. To leave such rows without a "
                    "prediction, use --unseen missing."
                )
            marked |= np.array([level in new for level in text.levels] + [False])[text.codes]
        return marked
