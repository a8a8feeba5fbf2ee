"""The terms of a regression: the encoded columns that its coefficients multiply."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from streamcore.design.encoding import Encoding
from streamcore.design.formula.formula import Formula
from streamcore.design.labels import Label

INTERCEPT = "(intercept)"


@dataclass(frozen=True)
class Terms:
    """What the coefficients multiply. `absorbed` has the levels of the columns with effects.

    With a `formula`, the encoding is that of the formula's columns.
    """

    encoding: Encoding
    intercept: bool = True
    absorbed: Mapping[str, Sequence[str]] | None = None
    formula: Formula | None = None

    def absorbing(self, levels: Mapping[str, Sequence[str]]) -> "Terms":
        """Let effects take the place of the intercept."""
        return Terms(self.encoding, False, levels, self.formula)

    @property
    def levels(self) -> dict[str, Sequence[str]]:
        """The levels of every text that a row's prediction depends on."""
        cells = self.formula.slope_levels if self.formula else {}
        return {**cells, **self.encoding.levels, **(self.absorbed or {})}

    @property
    def inputs(self) -> Encoding:
        """The table's columns that a prediction needs."""
        kinds = dict(self.formula.feature_inputs if self.formula else self.encoding.kinds)
        kinds.update({name: "text" for name in self.absorbed or () if name not in kinds})
        levels = {**(self.formula.levels(self.encoding) if self.formula else {}), **self.levels}
        texts = (name for name, kind in kinds.items() if kind == "text")
        declared = self.encoding.declared
        declared |= self.formula.inputs.declared if self.formula else declared
        return Encoding(kinds, {name: _listed(levels.get(name, ())) for name in texts}, declared)

    @cached_property
    def by_term(self) -> dict[str, list[Label]]:
        """The encoded features of each term. With no constant, the first text keeps every level."""
        if self.formula:
            return {term.name: own for term, own in self.formula.labels(self.encoding).items()}
        whole = None if self.intercept or self.absorbed else next(iter(self.encoding.levels), None)
        found: dict[str, list[Label]] = {name: [] for name in self.encoding.kinds}
        for label in self.encoding.labels():
            found[label.column].append(label)
        return {
            name: own[name in self.encoding.levels and name != whole :]
            for name, own in found.items()
        }

    @cached_property
    def references(self) -> dict[str, str]:
        """The level of each text that its others are measured against."""
        if self.formula:
            return self.formula.references_in(self.encoding)
        return {name: levels[0] for name, levels in self.encoding.levels.items() if levels}

    @cached_property
    def labels(self) -> list[Label]:
        """The encoded features."""
        return [label for own in self.by_term.values() for label in own]

    @cached_property
    def names(self) -> list[str]:
        """The name of each coefficient."""
        return [INTERCEPT] * self.intercept + [str(label) for label in self.labels]


def _listed(levels: Collection[str]) -> Sequence[str]:
    return levels if isinstance(levels, Sequence) else sorted(levels)
