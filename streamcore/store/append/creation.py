"""Make a store where there is none."""

from streamcore.errors import InputError
from streamcore.filesystem import files
from streamcore.store.append import writer
from streamcore.store.append.transaction import Transaction
from streamcore.store.backends.base import Backend
from streamcore.store.format import manifest, objects
from streamcore.store.format.manifest import Manifest
from streamcore.store.format.snapshot import Snapshot, is_store


class StoreExistsError(InputError):
    """A store cannot be made, since there is one."""


def require_vacant(backend: Backend) -> None:
    """Refuse a place that holds anything but what an unfinished build left."""
    if is_store(backend):
        raise _exists(backend)
    ours = {manifest.FOLDER, objects.FOLDER, objects.COPIES, writer.FOLDER, "lost+found"}
    if files.is_file(backend.location) or set(backend.names("")) - ours:
        where = files.display(backend.location)
        raise InputError(f"{where} exists and is not a store. Choose a new or empty folder.")


def create(backend: Backend, blank: Manifest) -> Snapshot:
    """Commit a store that has no rows, as version 0."""
    require_vacant(backend)
    return commit_first(Transaction(backend), blank)


def commit_first(work: Transaction, proposed: Manifest) -> Snapshot:
    """Commit a store's first version, or fail because another writer has."""
    committed = work.commit_first(proposed)
    if committed is None:
        raise _exists(work.backend)
    return committed


def _exists(backend: Backend) -> StoreExistsError:
    return StoreExistsError(
        f"The store {files.display(backend.location)} already exists. Add rows to it with "
        "`streamcore append`, or choose another path."
    )
