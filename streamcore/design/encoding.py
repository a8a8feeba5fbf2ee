"""How a model turns a table's columns into numbers, so that it can do so again for new rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

from streamcore.design.labels import Label, levels_of
from streamcore.display import as_list, shell_word
from streamcore.errors import InputError, unknown
from streamcore.options import choice
from streamcore.sources.declared import NOTHING_DECLARED, TEXT, Declared
from streamcore.sources.levels import aliases_for, name_in
from streamcore.sources.schema import HOLDS, Kind, Schema


@dataclass(frozen=True)
class Encoding:
    """The kind of each input column, and the levels of those that are text.

    `declared` is what their table declared, of other columns too. New rows must agree with it.
    """

    kinds: Mapping[str, Kind]
    levels: Mapping[str, Sequence[str]]
    declared: Declared = NOTHING_DECLARED

    @classmethod
    def of(cls, schema: Schema, labels: Sequence[Label], columns: Sequence[str]) -> "Encoding":
        """Encode some columns of a table whose encoded columns are `labels`."""
        known = schema.kinds
        for name in columns:
            if name not in known:
                raise unknown("column", name, known)
        found = levels_of(labels)
        levels = {name: found.get(name, []) for name in columns if known[name] == "text"}
        return cls({name: known[name] for name in columns}, levels, schema.declared)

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
            level = self.level_of(name, spelling)
            if level not in levels[name]:
                raise unknown("level", spelling, levels[name], f"the column {name!r}")
            levels[name] = [level, *(other for other in levels[name] if other != level)]
        return replace(self, levels=levels)

    def has_level(self, name: str, spelling: str) -> bool:
        """Tell whether a column has a level, however that is spelled."""
        return self.level_of(name, spelling) in self.levels.get(name, ())

    def level_of(self, name: str, spelling: str) -> str:
        """Return the level that a spelling stands for in a column."""
        is_verbatim = self.declared.types.get(name) == TEXT
        return name_in(aliases_for(self.levels.get(name, ()), is_verbatim), spelling, is_verbatim)

    def laid_on(self, schema: Schema) -> Schema:
        """Return a schema that reads new rows in these types and levels."""
        declared = schema.declared.without(self.kinds) | self.declared.of(self.kinds)
        return replace(schema, declared=declared).with_levels(self.levels)

    def labels(self, references: bool = True) -> list[Label]:
        """Return the encoded columns, with or without the first level of each text column."""
        return [
            Label(name, level)
            for name in self.kinds
            for level in (self.levels[name][not references :] if name in self.levels else [None])
        ]

    def to_json(self) -> list[dict[str, Any]]:
        """Describe each column, for a model file."""
        facts = {"levels": self.levels, "type": self.declared.types, "zone": self.declared.zones}
        return [
            {"name": name, "kind": kind}
            | {key: own[name] for key, own in facts.items() if name in own}
            for name, kind in self.kinds.items()
        ]

    @classmethod
    def from_json(cls, columns: list[dict[str, Any]]) -> "Encoding":
        """Reverse `to_json`."""
        kinds: Any = {str(c["name"]): choice("kind", c["kind"], get_args(Kind)) for c in columns}
        levels = {c["name"]: list(map(str, c["levels"])) for c in columns if c["kind"] == "text"}
        zones, types = (
            {c["name"]: str(c[key]) for c in columns if key in c} for key in ("zone", "type")
        )
        return cls(kinds, levels, Declared(zones=zones, types=types))
