"""What a store remembers of each batch: enough to list it, read it again, or know it again."""

from collections.abc import Mapping
from dataclasses import dataclass

from streamcore.sources.leaf import Piece
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.sketch import Sketch
from streamcore.tree.batch import LeafRecord


@dataclass(frozen=True)
class Origin:
    """The rows that one file or array gave to a batch. One in memory has no location.

    It is `checked` unless release 0.1.0 read it, and no later one has been seen to agree.
    """

    location: str | None
    start: int
    stop: int
    stamp: str | None
    head: str
    checked: bool = False


@dataclass(frozen=True)
class Batch:
    """What one source contributed in one append.

    A dropped batch has no `node`, and keeps its `detail` so that its sources are still known.
    It has `expired` if retention dropped it.
    """

    name: str
    slot: int
    time: str
    first_row: int
    rows: int
    skipped_rows: int
    missing: dict[str, int]
    origins: tuple[Origin, ...]
    node: str | None
    detail: str
    expired: bool = False
    filtered_rows: int = 0

    @property
    def source_rows(self) -> int:
        """The rows of its origins, with those that were skipped or that the filter left out."""
        return self.rows + self.skipped_rows + self.filtered_rows


@dataclass(frozen=True)
class Detail:
    """A batch's own tree: its leaves, then the parents of complete groups, level by level.

    `sketches` has that of each origin, by its number. Releases up to 0.2.0 took none.
    """

    options: ReadOptions
    leaves: tuple[LeafRecord, ...]
    inner: tuple[tuple[str, ...], ...]
    sketches: Mapping[int, Sketch]

    def pieces_of(self, part: int) -> list[Piece]:
        """Return what was read from one origin, in order."""
        return [piece for leaf in self.leaves for piece in leaf.pieces if piece.part == part]

    def objects(self) -> list[str]:
        """Return the name of every node and every copy of rows."""
        names = [name for leaf in self.leaves for name in (leaf.node, leaf.kept) if name]
        return names + [name for level in self.inner for name in level]
