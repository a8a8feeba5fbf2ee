"""Create a store, and add batches to one."""

from collections.abc import Sequence

from streamcore.errors import InputError
from streamcore.sources import files
from streamcore.sources.opening import Opened
from streamcore.sources.reader import ReadOptions
from streamcore.store import manifest, objects, transaction
from streamcore.store.backend import Backend
from streamcore.store.ingest import ingest
from streamcore.store.manifest import Manifest
from streamcore.store.revision import revise
from streamcore.store.snapshot import Snapshot, is_store, latest
from streamcore.store.transaction import Transaction
from streamcore.tree.planning import plan_for, source_for
from streamcore.tree.runtime import Runtime


def require_vacant(backend: Backend) -> None:
    """Refuse a place that holds anything but what an unfinished build left."""
    if is_store(backend):
        raise _exists(backend)
    ours = {manifest.FOLDER, objects.FOLDER, transaction.FOLDER, "lost+found"}
    if files.is_file(backend.location) or set(backend.names("")) - ours:
        where = files.display(backend.location)
        raise InputError(f"{where} exists and is not a store. Choose a new or empty folder.")


def create(backend: Backend, blank: Manifest) -> Snapshot:
    """Commit a store that has no rows, as version 0."""
    require_vacant(backend)
    if not Transaction(backend).commit(blank):
        raise _exists(backend)
    return Snapshot(backend, blank)


def append(
    head: Snapshot,
    sources: Sequence[Opened],
    options: ReadOptions,
    runtime: Runtime,
    name: str | None = None,
    first: bool = False,
) -> Snapshot:
    """Add a batch for each source, in one commit. With `first`, that commit makes the store."""
    backend, settings = head.backend, head.manifest.settings
    plan = head.manifest.plan or plan_for(settings, sources, runtime.memory)
    prepared = [source_for(opened, plan) for opened in sources]
    with Transaction(backend) as work:
        added = []
        for opened, source in zip(sources, prepared, strict=True):
            default = opened.name if opened.readers[0].location else ""
            keep = head.manifest.keep_rows
            added.append(
                ingest(name or default, opened.name, source, options, plan, keep, work, runtime)
            )
        while True:
            following = revise(head, plan, work, "build" if first else "append", added)
            if work.commit(following):
                return Snapshot(backend, following)
            if first:
                raise _exists(backend)
            head = latest(backend)
            if head.plan != plan:
                raise InputError(
                    f"Another writer gave {head.name} its first rows meanwhile, and their columns "
                    "differ. Nothing was appended. Try again."
                )


def _exists(backend: Backend) -> InputError:
    return InputError(
        f"The store {files.display(backend.location)} already exists. Add rows to it with "
        "`streamcore append`, or choose another path."
    )
