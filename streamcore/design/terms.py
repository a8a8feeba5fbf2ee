"""The terms of a regression: the encoded columns that its coefficients multiply."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from streamcore.design.encoding import Encoding
from streamcore.design.labels import Label

INTERCEPT = "(intercept)"


@dataclass(frozen=True)
class Terms:
    """What the coefficients multiply. `absorbed` has the levels of the columns with effects."""

    encoding: Encoding
    intercept: bool = True
    absorbed: Mapping[str, Sequence[str]] | None = None

    def absorbing(self, levels: Mapping[str, Sequence[str]]) -> "Terms":
        """Let effects take the place of the intercept."""
        return Terms(self.encoding, False, levels)

    @property
    def inputs(self) -> Encoding:
        """The columns that a prediction needs."""
        absorbed, kinds = self.absorbed or {}, dict(self.encoding.kinds)
        kinds.update(dict.fromkeys(absorbed, "text"))
        return Encoding(kinds, {**self.encoding.levels, **absorbed})

    @property
    def labels(self) -> list[Label]:
        """The encoded features. If there is no constant, the first text keeps every level."""
        kept, has_constant = (
            set(self.encoding.labels(references=False)),
            self.intercept or self.absorbed,
        )
        whole = None if has_constant else next(iter(self.encoding.levels), None)
        return [label for label in self.encoding.labels() if label in kept or label.column == whole]

    @property
    def names(self) -> list[str]:
        """The name of each coefficient."""
        return [INTERCEPT] * self.intercept + [str(label) for label in self.labels]
