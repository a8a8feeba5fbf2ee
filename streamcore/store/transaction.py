"""Write objects that nothing refers to yet, then commit the manifest that does."""

import secrets
import threading
import time
from contextlib import suppress
from types import TracebackType

from streamcore.errors import InputError, StreamcoreError
from streamcore.store import objects
from streamcore.store.backend import Backend
from streamcore.store.manifest import Manifest, now, path_of, seal
from streamcore.tree.node import Node

FOLDER = "writers"
LEASE = ".lease"

_RENEW_SECONDS = 60


class Transaction:
    """One writer's work.

    Its objects carry its name, and its lease tells a collector to leave them alone. The lease
    excludes nobody, so one that a crash leaves behind needs no clearing.
    """

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.writer = secrets.token_hex(8)
        self._lease = f"{FOLDER}/{self.writer}{LEASE}"
        self._lock = threading.Lock()
        self._renewed: float | None = None
        self._written: set[str] = set()
        self._may_have_committed = False

    def __enter__(self) -> "Transaction":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        """Leave nothing behind after bad input. After any other failure, leave work to reuse."""
        if self._renewed is None or not (error is None or isinstance(error, InputError)):
            return
        with suppress(OSError, StreamcoreError):
            for path in () if self._may_have_committed else self._written:
                self.backend.delete(path)
            self.backend.delete(self._lease)

    def put(self, data: bytes, suffix: str) -> str:
        """Store an object and return its name."""
        self._hold_lease(_RENEW_SECONDS)
        name = objects.object_name(self.writer, data, suffix)
        path = f"{objects.FOLDER}/{name}"
        if path not in self._written:
            self.backend.write(path, data)
            self._written.add(path)
        return name

    def put_node(self, node: Node) -> str:
        """Store a node and return its name."""
        return self.put(objects.encode_node(node), "arrow")

    def commit(self, manifest: Manifest) -> bool:
        """Publish a version, unless another writer has taken its number."""
        if self._written:
            self._hold_lease(_RENEW_SECONDS)
        self._may_have_committed = True
        self._may_have_committed = self.backend.create(path_of(manifest.version), manifest.encode())
        return self._may_have_committed

    def _hold_lease(self, slack: float) -> None:
        with self._lock:
            if self._renewed is not None:
                if time.time() - self._renewed < slack:
                    return
                if self.backend.read(self._lease) is None:
                    raise StreamcoreError(
                        "This run was idle for so long that its work was collected as garbage. "
                        "The store is unchanged. Run it again."
                    )
            self.backend.write(self._lease, seal({"renewed": now()}))
            self._renewed = time.time()
