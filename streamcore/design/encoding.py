"""How a model turns a table's columns into numbers, so that it can do so again for new rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args

from streamcore.design.labels import Label, levels_of
from streamcore.display import as_list, shell_word
from streamcore.errors import InputError, unknown
from streamcore.options import choice
from streamcore.sources.levels import aliases_for, name_in
from streamcore.sources.schema import HOLDS, Kind, Schema


@dataclass(frozen=True)
class Encoding:
    """The kind of each input column, and the levels of those that are text."""

    kinds: Mapping[str, Kind]
    levels: Mapping[str, Sequence[str]]

    @classmethod
    def of(cls, schema: Schema, labels: Sequence[Label], columns: Sequence[str]) -> "Encoding":
        """Encode some columns of a table whose encoded columns are `labels`."""
        known = schema.kinds
        for name in columns:
            if name not in known:
                raise unknown("column", name, known)
        found = levels_of(labels)
        levels = {name: found.get(name, []) for name in columns if known[name] == "text"}
        return cls({name: known[name] for name in columns}, levels)

    def with_references(self, references: Mapping[str, str]) -> "Encoding":
        """Put a chosen level of some text columns first."""
        levels = dict(self.levels)
        for name, spelling in references.items():
            if name not in self.kinds:
                raise unknown("feature", name, self.levels or self.kinds, "reference")
            if name not in levels:
                raise InputError(
                    f"{name!r} holds {HOLDS[self.kinds[name]]}, so it has no reference level. To "
                    f"give it levels, build or fit with --categorical {shell_word(as_list([name]))}"
                )
            level = name_in(aliases_for(levels[name]), spelling)
            if level not in levels[name]:
                raise unknown("level", spelling, levels[name], f"the column {name!r}")
            levels[name] = [level, *(other for other in levels[name] if other != level)]
        return Encoding(self.kinds, levels)

    def has_level(self, name: str, spelling: str) -> bool:
        """Tell whether a column has a level, however that is spelled."""
        levels = self.levels.get(name, ())
        return name_in(aliases_for(levels), spelling) in levels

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
