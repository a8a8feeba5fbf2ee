"""What can be laid over a table's rows as they are checked: a filter, and a formula's columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

if TYPE_CHECKING:
    from streamcore.linalg.rows import Index
    from streamcore.sources.schema import Kind
    from streamcore.sources.values import Values

#: Among the counts of gaps, this comes before a term that is invalid for values that are there.
INVALID = "invalid: "


class Word(NamedTuple):
    """Text that a filter looks for in a column, to keep its rows or, if negated, to drop them."""

    column: str
    text: str
    is_negated: bool


class RowFilter(Protocol):
    """A condition on rows."""

    @property
    def text(self) -> str:
        """The condition as it was written."""

    @property
    def kinds(self) -> Mapping[str, "Kind"]:
        """The columns that it needs."""

    @property
    def is_legacy(self) -> bool:
        """Whether it keeps the meaning that it had in release 0.2.0."""

    @property
    def keeps_blank_rows(self) -> bool:
        """Whether it holds for a row that has no value at all."""

    def matches(self, values: "Values") -> np.ndarray:
        """Mark the rows that are kept."""

    def absent(self, values: "Values") -> frozenset[Word]:
        """Return those of its words that no row has."""

    def may_match(self, extremes: Mapping[str, pa.Array]) -> bool:
        """Tell whether any row could be kept, given the `Reader.extremes` of some columns."""


class Derivation(Protocol):
    """New columns, each row of which depends on that row alone."""

    @property
    def kinds(self) -> Mapping[str, "Kind"]:
        """The columns that it needs."""

    def derive(self, values: "Values") -> tuple["Values", dict[str, "Index"]]:
        """Return the new columns, and the rows that lack some, by the column or term to blame."""


@dataclass(frozen=True)
class Unchanged:
    """The derivation that keeps every row as it is, gaps and all, with at least these columns."""

    kinds: Mapping[str, "Kind"]

    def derive(self, values: "Values") -> tuple["Values", dict[str, "Index"]]:
        """Return the rows."""
        return values, {}


@dataclass(frozen=True)
class View:
    """The rows and columns that one question takes of a table. Checksums are taken before it."""

    where: RowFilter | None = None
    formula: Derivation | None = None

    @property
    def kinds(self) -> dict[str, "Kind"]:
        """The columns that it needs, which may be among those that the table leaves out."""
        return {n: k for one in (self.where, self.formula) if one for n, k in one.kinds.items()}
