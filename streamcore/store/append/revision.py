"""Work out the next version from the last: new batches, the path above them, and the root."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

from streamcore.execution.cluster import ClusterGraph
from streamcore.execution.graph import MERGE
from streamcore.linalg.blas import single_threaded
from streamcore.memory import require_memory
from streamcore.store.append.transaction import Transaction
from streamcore.store.append.writer import Writer
from streamcore.store.format.manifest import PAGE, Manifest, RootRecord
from streamcore.store.format.objects import encode_json
from streamcore.store.format.records import Batch
from streamcore.store.format.serialisers import batch_to_json
from streamcore.store.format.small_root import encode_selection, is_worth_selecting
from streamcore.store.format.snapshot import Snapshot, load_node
from streamcore.tree.forest import Forest, Stored
from streamcore.tree.node import Node
from streamcore.tree.reduction import root_of
from streamcore.tree.settings import Plan

# Versions share the pages that they do not change, so a manifest stays small. The batches after
# the last full page are in short ones, since each append writes its page again.
_SHORT_PAGE = 8


class Revision:
    """The batches of the next version, as a change to those of `head`."""

    def __init__(self, head: Snapshot) -> None:
        self.head, self.history = head, list(map(head.relocate, head.history))
        self.added: list[Batch] = []
        self.dropped: list[Batch] = []
        self.moved = has_moved(head)
        self._next_row = head.manifest.next_row

    @property
    def batches(self) -> list[Batch]:
        """The batches that it will have."""
        return [batch for batch in self.history if batch.node]

    def add(self, batch: Batch, instead: Batch | None = None) -> None:
        """Give a batch its row numbers, and the next slot or the place of the one it replaces."""
        batch = replace(batch, first_row=self._next_row)
        if instead:
            batch = replace(batch, name=instead.name, slot=instead.slot, time=instead.time)
            self.dropped.append(instead)
        else:
            name = _unused_name(batch.name or f"batch-{len(self.history) + 1}", self.history)
            batch = replace(batch, name=name, slot=len(self.history))
        self.history[batch.slot : batch.slot + 1] = [batch]
        self._next_row += batch.source_rows
        self.added.append(batch)

    def drop(self, batch: Batch, expired: bool = False) -> None:
        """Take a batch out."""
        self.history[batch.slot] = replace(self.history[batch.slot], node=None, expired=expired)
        self.dropped.append(batch)

    def amend(self, slot: int, number: int, **changes: Any) -> None:
        """Change what is known of one origin of a batch."""
        origins = list(self.history[slot].origins)
        origins[number] = replace(origins[number], **changes)
        self.history[slot] = replace(self.history[slot], origins=tuple(origins))

    def manifest(
        self, plan: Plan, transaction: Transaction, action: str, cluster: Any = None
    ) -> Manifest:
        """Store the nodes and pages that change, and return the manifest.

        Given a `cluster` whose workers can write to the store, one of them makes the nodes.
        """
        head, history = self.head, self.history
        changed = [history[batch.slot] for batch in (*self.dropped, *self.added)]
        changes = {b.slot: Stored(b.node, b.first_row) if b.node else None for b in changed}
        upper = head.manifest.inner, head.manifest.root
        if changes or head.has_outdated_root:
            added = sum(batch.rows for batch in self.added)
            update = partial(_update_upper_tree, head.forest(plan.arity), changes, plan, added)
            if cluster is None:
                upper = update(transaction)
            else:
                with ClusterGraph(cluster) as graph:
                    task = partial(update, transaction.writer_for(graph))
                    upper = graph.result(graph.add(MERGE, task))
        inner, root = upper
        return replace(
            head.manifest.following(action),
            added=tuple(batch.name for batch in self.added),
            dropped=tuple(batch.name for batch in self.dropped),
            plan=plan,
            rows=sum(batch.rows for batch in self.batches),
            next_row=self._next_row,
            slots=len(history),
            pages=self._pages(transaction),
            inner=inner,
            root=root,
            home=head.backend.location,
        )

    def _pages(self, writer: Writer) -> tuple[str, ...]:
        """Store the pages that change, and return the names of all."""
        head, history, known, start = self.head, self.history, {}, 0
        for name, page in head.pages:
            if history[start : start + len(page)] == page:
                known[start, start + len(page)] = name
            start += len(page)
        full = len(history) // PAGE * PAGE
        edges = [*range(0, full, PAGE), *range(full, len(history), _SHORT_PAGE), len(history)]
        return tuple(
            known.get((start, stop))
            or writer.put(encode_json(list(map(batch_to_json, history[start:stop]))), "json")
            for start, stop in pairwise(edges)
        )


def has_moved(head: Snapshot) -> bool:
    """Tell whether a version has locations that were recorded when the store was elsewhere."""
    is_away = head.manifest.home not in (None, head.backend.location)
    named = (origin.location for batch in head.history for origin in batch.origins)
    return bool(head.moves) or (is_away and any(named))


def _update_upper_tree(
    forest: Forest, changes: dict[int, Stored | None], plan: Plan, added: int, writer: Writer
) -> tuple[tuple[tuple[int, int, str, int], ...], RootRecord | None]:
    """Store the nodes above the changed slots and the root, and return their records."""
    writer.require_lease()
    load = partial(load_node, writer.backend)
    with single_threaded():
        forest = forest.update(changes, plan, load, writer.put_node)
        tops = list(map(load, forest.cover()))
        root = _put_root(tops, plan, added, writer) if any(map(len, tops)) else None
    inner = ((*place, node.name, node.offset) for place, node in forest.nodes.items() if place[0])
    return tuple(sorted(inner)), root


def _put_root(tops: list[Node], plan: Plan, added: int, writer: Writer) -> RootRecord:
    held = sum(node.table.nbytes for node in tops)
    require_memory(3.5 * held, "Merging the batches needs", "drop some batches")
    root = root_of(tops, plan)
    if is_worth_selecting(root.node, tops, added):
        return RootRecord.of(root, writer.put(encode_selection(root.node, tops), "arrow"), True)
    return RootRecord.of(root, writer.put_node(root.node))


def _unused_name(name: str, history: Sequence[Batch]) -> str:
    taken = {batch.name for batch in history if batch.node}
    candidates = (name if n == 1 else f"{name}#{n}" for n in range(1, len(taken) + 2))
    return next(candidate for candidate in candidates if candidate not in taken)
