"""Build the tree of one batch as a Dask graph, in which leaves feed merges.

Every task returns a `Subtree`, and a merge joins consecutive ones. So the tree is the same however
the leaves are shared among the tasks.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, groupby
from operator import itemgetter
from typing import Any, Generic, TypeVar

from streamcore.errors import InputError, listing, warn
from streamcore.execution.graph import LEAF, MERGE, Graph, Key
from streamcore.execution.runtime import Progress, RowCounter
from streamcore.sources.leaf import Leaf, Piece, RawLeaf
from streamcore.sources.reader import NoRowsError, Reader
from streamcore.sources.repeats import sketches_by_part
from streamcore.sources.sketch import Sketch
from streamcore.sources.source import Part, Source
from streamcore.sources.unusable import every_row_has_a_gap
from streamcore.sources.view import INVALID, Word
from streamcore.tree.carry import Frontier, Place
from streamcore.tree.node import Node
from streamcore.tree.reduction import inner_node, leaf_node
from streamcore.tree.settings import Plan

T = TypeVar("T")


@dataclass(frozen=True)
class LeafRecord:
    """What was read for a leaf. In a store it also has the names of its node and its kept rows."""

    pieces: tuple[Piece, ...]
    skipped: int
    missing: dict[str, int]
    node: str = ""
    kept: str | None = None
    filtered: int = 0
    absent: frozenset[Word] = field(default=frozenset(), compare=False)

    @classmethod
    def of(cls, leaf: Leaf) -> "LeafRecord":
        """Describe a leaf that has been checked."""
        return cls(
            leaf.pieces, leaf.skipped, leaf.missing, filtered=leaf.filtered, absent=leaf.absent
        )

    def skipping(self, rows: int, gaps: dict[str, int]) -> "LeafRecord":
        """Count more rows as skipped, for these gaps."""
        return replace(
            self, skipped=self.skipped + rows, missing=add_counts([self.missing, gaps], ())
        )

    @property
    def usable(self) -> int:
        """The rows that a filter kept, that weigh anything, and that have no gap."""
        return self.rows - self.skipped - self.filtered

    @property
    def rows(self) -> int:
        """The number of source rows, skipped and filtered ones included."""
        return sum(piece.stop - piece.start for piece in self.pieces)


#: Returns a leaf that an earlier run has made, or None if it has been lost.
Restore = Callable[[], tuple[Node, LeafRecord] | None]


class Sink:
    """Where tasks put the nodes that they make, from any thread or worker. This one keeps none."""

    def finished_leaves(self) -> Iterable[tuple[LeafRecord, Restore]]:
        """Yield the first leaves, in order, if an earlier run has made them."""
        return ()

    def put_leaf(self, number: int, node: Node, record: LeafRecord, leaf: Leaf) -> LeafRecord:
        """Keep a leaf, and return its record with the names that it was given."""
        return record

    def put_inner(self, node: Node) -> str:
        """Keep the parent of a complete group, and return its name."""
        return ""


@dataclass(eq=False)
class Subtree:
    """Consecutive leaves: the nodes that still wait for siblings, and the records of all others."""

    frontier: Frontier[Node]
    leaves: list[LeafRecord] = field(default_factory=list)
    inner: dict[Place, str] = field(default_factory=dict)

    def take_sketches(self) -> dict[int, Sketch]:
        """Return the sketch of each part, and take those of the pieces out of the records."""
        found = sketches_by_part(piece for leaf in self.leaves for piece in leaf.pieces)
        self.leaves = [
            replace(leaf, pieces=tuple(replace(piece, sketch=None) for piece in leaf.pieces))
            for leaf in self.leaves
        ]
        return found


@dataclass(frozen=True, eq=False)
class BuiltBatch(Generic[T]):
    """What was made of a batch's top node, and the counts of what was read.

    `stops` and `heads` give, by part, where its reading ended and the checksum of its first row.
    """

    result: T
    rows: int
    skipped: int
    missing: dict[str, int]
    stops: dict[int, int]
    heads: dict[int, str]
    filtered: int
    absent: frozenset[Word]

    def parts_of(self, source: Source) -> list[Part]:
        """Return the parts of the source, each ending where its reading did."""
        return _ending_at(source, self.stops)


def build_batch(
    name: str,
    source: Source,
    plan: Plan,
    graph: Graph,
    finish: Callable[[Node, Subtree], T],
    *,
    sink: Sink | None = None,
    progress: Progress | None = None,
) -> BuiltBatch[T]:
    """Read a source once, and reduce it to one node whose rows are numbered from 0.

    The last task calls `finish` on that node. Only what it returns comes back to this process.
    """
    tasks, counter = _Tasks(plan, sink or Sink()), RowCounter(progress, name, source.rows)

    def leaves() -> Iterator[Key]:
        done: list[tuple[Piece, ...]] = []
        for record, restore in tasks.sink.finished_leaves():
            again = source.leaf(len(done), record.pieces)
            yield graph.add(LEAF, partial(tasks.restore, restore, again))
            counter.advance(record.rows)
            done.append(record.pieces)
        yield from graph.read(LEAF, tasks.reduce_leaves, source.after(done), counter.advance)

    keys = Frontier[Key](plan.arity)
    for number, key in enumerate(leaves()):
        keys.push((0, number), key, lambda _, group: graph.add(MERGE, tasks.join, *group))
    built: BuiltBatch[T] = graph.result(
        graph.add(MERGE, partial(tasks.top, name, finish), *keys.values())
    )
    counter.finish(built.rows + built.skipped + built.filtered)
    return built


def parts_as_read(source: Source, leaves: Iterable[LeafRecord]) -> list[Part]:
    """Return the parts of a source, each ending where the reading of these leaves did."""
    return _ending_at(source, {piece.part: piece.stop for leaf in leaves for piece in leaf.pieces})


def _ending_at(source: Source, stops: dict[int, int]) -> list[Part]:
    return [replace(part, stop=stops.get(part.number, part.start)) for part in source.parts]


def add_counts(counts: Iterable[dict[str, int]], order: Iterable[str]) -> dict[str, int]:
    """Add up gaps by column. Those that are not in the `order` come last."""
    total = sum(map(Counter, filter(None, counts)), Counter[str]())
    return {name: total[name] for name in (*order, *sorted(total)) if total[name]}


def describe_gaps(missing: dict[str, int]) -> str:
    """List the gaps of each column, and the rows for which each term of a formula is invalid."""
    lists: dict[str, list[str]] = {"Missing": [], "Invalid": []}
    for name, count in missing.items():
        own = lists["Invalid" if name.startswith(INVALID) else "Missing"]
        own.append(f"{name.removeprefix(INVALID)!r} in {count:,}")
    return " ".join(f"{title}: {', '.join(own)}." for title, own in lists.items() if own)


def warn_of_absent_words(
    parts: Sequence[LeafRecord | BuiltBatch[Any]], readers: Iterable[Reader]
) -> None:
    """Name the text that a filter looks for, and that is nowhere: it is often misspelt.

    A folder whose key is a negated word is not even opened, so nothing is known of such a word.
    """
    absent = frozenset.intersection(*(part.absent for part in parts)) if parts else ()
    keys = {key for reader in readers for key in reader.folder_keys} if absent else ()
    words = sorted({w[:2] for w in absent if not (w.is_negated and w.column in keys)})
    for column, own in groupby(words, itemgetter(0)):
        warn(
            f"The filter looks for {listing(text for _, text in own)} in {column!r}, and no row "
            "that was read has that. Check the spelling, and the case."
        )


def no_usable_rows(
    name: str, skipped: int, missing: dict[str, int], filtered: int = 0
) -> InputError:
    """Say why nothing is left to summarise."""
    if filtered and not skipped:
        return InputError(f"No row of {name} matches the filter, or all have weight zero.")
    if any(column.startswith(INVALID) for column in missing):
        return InputError(f"{name} has no usable rows. {describe_gaps(missing)}")
    if not missing:
        return InputError(f"Every row of {name} has weight zero.")
    return every_row_has_a_gap(name, skipped, missing)


@dataclass(frozen=True, eq=False)
class _Tasks:
    """The functions of a batch's graph."""

    plan: Plan
    sink: Sink

    def reduce_leaves(self, leaves: Iterable[RawLeaf]) -> Subtree:
        """Check and reduce consecutive leaves."""
        return self._join(map(self._reduce_leaf, leaves))

    def restore(self, restore: Restore, source: Source) -> Subtree:
        """Take over the leaf of an earlier run, or else read it again."""
        found = restore()
        return self._of_leaf(source.first_leaf, *found) if found else self.reduce_leaves(source)

    def join(self, *subtrees: Subtree) -> Subtree:
        """Join consecutive subtrees, and merge each group of nodes that is then complete."""
        return self._join(subtrees)

    def top(
        self, name: str, finish: Callable[[Node, Subtree], T], *subtrees: Subtree
    ) -> BuiltBatch[T]:
        """Merge whatever still waits for siblings."""
        tree = self._join(subtrees)
        if not tree.leaves:
            raise NoRowsError(f"{name} has no rows.")
        pieces = list(chain.from_iterable(leaf.pieces for leaf in tree.leaves))
        skipped = sum(leaf.skipped for leaf in tree.leaves)
        top = inner_node(tree.frontier.values(), self.plan)
        tree.frontier.nodes.clear()
        return BuiltBatch(
            finish(top, tree),
            rows=sum(leaf.usable for leaf in tree.leaves),
            skipped=skipped,
            missing=add_counts((leaf.missing for leaf in tree.leaves), self.plan.schema.read),
            stops={piece.part: piece.stop for piece in pieces},
            heads={piece.part: piece.head for piece in reversed(pieces)},
            filtered=sum(leaf.filtered for leaf in tree.leaves),
            absent=frozenset.intersection(*(leaf.absent for leaf in tree.leaves)),
        )

    def _reduce_leaf(self, raw: RawLeaf) -> Subtree:
        leaf = raw.check()
        node, record = leaf_node(leaf, self.plan), LeafRecord.of(leaf)
        return self._of_leaf(leaf.number, node, self.sink.put_leaf(leaf.number, node, record, leaf))

    def _of_leaf(self, number: int, node: Node, record: LeafRecord) -> Subtree:
        return Subtree(Frontier(self.plan.arity, {(0, number): node}), [record])

    def _join(self, subtrees: Iterable[Subtree]) -> Subtree:
        """The subtrees are emptied, so that each node is freed once it has been merged."""
        tree = Subtree(Frontier(self.plan.arity))

        def merge(place: Place, children: list[Node]) -> Node:
            node = inner_node(children, self.plan, place[1])
            tree.inner[place] = self.sink.put_inner(node)
            return node

        for subtree in subtrees:
            tree.leaves += subtree.leaves
            tree.inner |= subtree.inner
            for place in list(subtree.frontier.nodes):
                tree.frontier.push(place, subtree.frontier.nodes.pop(place), merge)
        return tree
