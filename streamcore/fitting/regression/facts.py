"""What the plan of a regression may know of its rows. All of it is plain values."""

from dataclasses import dataclass

from streamcore.engine.plan import FitPlan, Storage
from streamcore.execution.memory import Estimate


@dataclass(frozen=True)
class Reads:
    """A `usual` number of reads of all rows, and the `most` that there can be."""

    usual: int = 0
    most: int = 0

    def __add__(self, other: "Reads") -> "Reads":
        return Reads(self.usual + other.usual, self.most + other.most)


@dataclass(frozen=True, kw_only=True)
class SourceFacts:
    """What the metadata of the sources show.

    Attributes
    ----------
    rows, likely_rows
        Their length, or None if only a read can tell; and then any guess from their bytes.
    leaf_lengths
        The rows that a leaf may have, the longest first.
    row_bytes, buffer_bytes
        The memory of a worker: for each row of its leaf, and for its reader's buffers.
    tree, smallest_tree
        If the fit needs a new coreset, the memory of its build, and the least with which one runs.
    """

    storage: Storage
    rows: int | None
    likely_rows: int | None = None
    leaf_lengths: tuple[int, ...] = (0,)
    row_bytes: float = 0.0
    buffer_bytes: float = 0.0
    tree: Estimate | None = None
    smallest_tree: float = 0.0

    def worker_bytes(self, leaf_rows: int) -> float:
        """Return the memory that one worker takes to read leaves of this length."""
        return min(leaf_rows, self.rows or leaf_rows) * self.row_bytes + self.buffer_bytes


@dataclass(frozen=True, kw_only=True)
class RootFacts:
    """A coreset of so many `rows` and `nbytes`, which stands for the rows and columns of a fit."""

    rows: int
    nbytes: float
    is_whole: bool


@dataclass(frozen=True, kw_only=True)
class Shape:
    """The usable `rows`, and the `width` of the features once text is encoded.

    They come from so many `columns`, and take so many `cells` in a row, with the targets. They are
    `coded` if their text is held as codes, and not as dummies.
    """

    rows: int
    width: int
    columns: int
    cells: int
    is_coded: bool = False


@dataclass(frozen=True, kw_only=True)
class FirstRead:
    """The engine's first read, by this `plan`. It kept all rows, their summaries, or a sample."""

    plan: FitPlan
    is_held: bool
    has_summaries: bool
