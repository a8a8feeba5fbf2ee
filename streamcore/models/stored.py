"""The coreset of one version of a store, or of some of its batches."""

from streamcore.errors import InputError
from streamcore.linalg.blas import single_threaded
from streamcore.models.coreset import Coreset
from streamcore.models.provenance import StoredRows
from streamcore.store.format.snapshot import Snapshot
from streamcore.store.maintenance.selection import Window
from streamcore.tree.reduction import root_of


def coreset_of(head: Snapshot, window: Window | None = None) -> Coreset:
    """Return the stored root, or reduce the fewest nodes that cover the batches of a window."""
    window = window or Window()
    batches = window.choose(head)
    rows = sum(batch.rows for batch in batches)
    if len(batches) == len(head.batches):
        root = head.root()
    elif not rows:
        raise InputError(f"Those batches of {head.name} have no rows.")
    else:
        cover = head.forest(head.plan.arity).cover({batch.slot for batch in batches})
        with single_threaded():
            root = root_of(list(map(head.load, cover)), head.plan)
    return Coreset(root, head.plan, StoredRows(head, batches, window), rows)
