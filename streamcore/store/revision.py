"""Work out the next version from the last: new batches, the path above them, and the root."""

from collections.abc import Sequence
from dataclasses import asdict, replace

from streamcore.linalg.blas import single_threaded
from streamcore.store.manifest import Manifest, RootRecord, now
from streamcore.store.objects import encode_json
from streamcore.store.records import Batch
from streamcore.store.snapshot import Snapshot
from streamcore.store.transaction import Transaction
from streamcore.tree.batch import add_counts, no_usable_rows
from streamcore.tree.forest import Stored
from streamcore.tree.reduction import root_of
from streamcore.tree.settings import Plan

# Versions share the pages that they do not change, so a manifest stays small.
PAGE = 64


def revise(
    head: Snapshot,
    plan: Plan,
    transaction: Transaction,
    action: str,
    added: Sequence[Batch] = (),
    dropped: Sequence[Batch] = (),
) -> Manifest:
    """Store the nodes of the next version and return its manifest.

    Added batches get their slots and row numbers here, and a name if they have none.
    """
    history, next_row = list(head.history), head.manifest.next_row
    for batch in dropped:
        history[batch.slot] = replace(batch, node=None, detail=None)
    for batch in added:
        name = _unused(batch.name or f"batch-{len(history) + 1}", history)
        history.append(replace(batch, name=name, slot=len(history), first_row=next_row))
        next_row += batch.rows + batch.skipped_rows
    fresh = history[head.manifest.slots :]
    changed = [*(history[batch.slot] for batch in dropped), *fresh]
    changes = {b.slot: Stored(b.node, b.first_row) if b.node else None for b in changed}

    root = None
    with single_threaded():
        forest = head.forest(plan.arity).updated(changes, plan, head.load, transaction.put_node)
        nodes = [head.load(stored) for stored in forest.cover()]
        if any(map(len, nodes)):
            made = root_of(nodes, plan)
            name = transaction.put_node(made.node)
            root = RootRecord(name, len(made.node), made.digest, made.certificate.to_dict())
        elif added:
            missing = add_counts((batch.missing for batch in added), plan.schema.read)
            raise no_usable_rows(added[0].name or "the table", added[0].skipped_rows, missing)

    pages = dict(enumerate(head.manifest.pages))
    for page in sorted({slot // PAGE for slot in changes}):
        entries = [asdict(batch) for batch in history[page * PAGE : (page + 1) * PAGE]]
        pages[page] = transaction.put(encode_json(entries), "json")
    inner = [(*place, node.name, node.offset) for place, node in forest.nodes.items() if place[0]]
    return replace(
        head.manifest,
        version=head.manifest.version + 1,
        time=now(),
        action=action,
        added=tuple(batch.name for batch in fresh),
        dropped=tuple(batch.name for batch in dropped),
        plan=plan,
        rows=sum(batch.rows for batch in history if batch.node),
        next_row=next_row,
        slots=forest.slots,
        pages=tuple(pages.values()),
        inner=tuple(sorted(inner)),
        root=root,
    )


def _unused(name: str, history: Sequence[Batch]) -> str:
    taken = {batch.name for batch in history if batch.node}
    candidates = (name if n == 1 else f"{name}#{n}" for n in range(1, len(taken) + 2))
    return next(candidate for candidate in candidates if candidate not in taken)
