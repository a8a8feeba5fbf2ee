"""Write objects that nothing refers to yet, then commit the manifest that does."""

import secrets
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from types import TracebackType

from streamcore.errors import DamagedStoreError, InputError, StreamcoreError
from streamcore.execution.graph import Graph
from streamcore.store.append.leases import Lease
from streamcore.store.append.writer import (
    CLAIM,
    FOLDER,
    LEASE,
    RelayWriter,
    WorkerWriter,
    Writer,
    writer_file,
)
from streamcore.store.backends.base import Backend
from streamcore.store.format import objects
from streamcore.store.format.manifest import Manifest, path_of, seal, unseal
from streamcore.store.format.snapshot import Snapshot, is_freed, is_store, latest


class Transaction(Writer):
    """One writer's work. Its objects carry its name, and its lease keeps them from a collector."""

    def __init__(self, backend: Backend) -> None:
        super().__init__(backend, secrets.token_hex(8))
        #: Whether a cluster's workers have written to the store for it.
        self.is_shared = False
        self._lock = threading.Lock()
        self._written: set[str] = set()
        self._lease, self._may_have_committed = Lease(backend, self.name), False

    def __enter__(self) -> "Transaction":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        """Clear up after bad input. After any other failure, leave the work to be reused.

        A write that a worker has already begun may still land. It is garbage, and gc frees it.
        """
        try:
            if self._lease.is_taken and (error is None or isinstance(error, InputError)):
                with suppress(OSError, StreamcoreError):
                    self._clear_up()
        finally:
            self._lease.unlock()

    @property
    def objects(self) -> set[str]:
        """The objects that it has stored from this process."""
        places = (path.partition("/") for path in self._written)
        return {name for folder, _, name in places if folder == objects.FOLDER}

    def take_lease(self) -> None:
        """Take the lease, as the first write does."""
        with self._lock:
            self._lease.take()

    def write_check(self) -> Callable[[], bool]:
        """Return a test of whether a worker can write to the store."""
        self.take_lease()
        return WorkerWriter(self.backend, self.name).can_write

    def writer_for(self, graph: Graph) -> Writer:
        """Return what the tasks of a graph write with."""
        if not graph.is_remote:
            return self
        self.is_shared = not graph.relays_writes
        return (WorkerWriter if self.is_shared else RelayWriter)(self.backend, self.name)

    def commit(self, manifest: Manifest) -> Snapshot | None:
        """Publish a version, unless another writer has taken its number."""
        self._lease.announce_commit()
        manifest = replace(manifest, writer=self.name)
        self._may_have_committed = True
        if not self._publish(manifest.version, seal(manifest.to_json())):
            self._may_have_committed = False
            return None
        return Snapshot(self.backend, manifest)

    def create(self, path: str, data: bytes) -> bool:
        """Publish a file that refers to its objects, unless another writer has taken the path."""
        self.take_lease()
        self._lease.announce_commit()
        self._may_have_committed = True
        self._may_have_committed = self.backend.create(path, data)
        return self._may_have_committed

    def commit_first(self, manifest: Manifest) -> Snapshot | None:
        """Publish a store's first version, unless another writer makes the store.

        Writers of one number race for its file. But a store starts at version 0 or 1, so each
        first tries to create the claim, and only the number in that may be used. A writer of the
        other number publishes the claim itself, in case its writer has been killed. The claim
        goes once a version exists, so it counts only if none exists after it has been read.
        """
        backend, claim = self.backend, replace(manifest, writer=self.name).to_json()
        if is_store(backend):
            return None
        committed, self._may_have_committed = None, True
        if not backend.create(CLAIM, seal(claim)):
            self._may_have_committed = False
            try:
                claim = unseal(backend, CLAIM)
            except DamagedStoreError:
                if not is_store(backend):
                    raise
        if is_store(backend):
            if self._has_published(manifest.version):
                committed = Snapshot(backend, replace(manifest, writer=self.name))
        elif claim["version"] == manifest.version:
            committed = self.commit(manifest)
        else:
            self._publish(claim["version"], seal(claim))
        self._may_have_committed = committed is not None
        with suppress(OSError, StreamcoreError):
            backend.delete(CLAIM)
        return committed

    def change(self, head: Snapshot, propose: Callable[[Snapshot], Manifest | None]) -> Snapshot:
        """Commit what `propose` makes of the newest version, asking again after each lost race."""
        while True:
            try:
                manifest = propose(head)
            except DamagedStoreError:
                self._lease.check()
                if not is_freed(head):
                    raise
            else:
                if manifest is None:
                    return head
                if committed := self.commit(manifest):
                    return committed
            head = latest(self.backend)

    def _write(self, path: str, data: bytes) -> None:
        self.take_lease()
        if path not in self._written:
            self.backend.write(path, data)
            self._written.add(path)

    def _publish(self, version: int, data: bytes) -> bool:
        if not self.backend.create(path_of(version), data) and not self._has_published(version):
            return False
        with suppress(OSError, StreamcoreError):
            self.backend.write(path_of(version, objects.COPIES), data)
        return True

    def _has_published(self, version: int) -> bool:
        """A version that landed without its reply may have been freed. Its writer remains."""
        path = path_of(version)
        return (
            self.backend.read(path) is not None
            and unseal(self.backend, path)["writer"] == self.name
        )

    def _clear_up(self) -> None:
        unused = () if self._may_have_committed else (objects.FOLDER, objects.COPIES)
        # The lease goes first, which stops any worker that is still writing.
        self.backend.delete(writer_file(self.name, LEASE))
        for folder in (*unused, FOLDER):
            own = (name for name in self.backend.names(folder) if name.startswith(self.name))
            self.backend.delete(*(f"{folder}/{name}" for name in own))
