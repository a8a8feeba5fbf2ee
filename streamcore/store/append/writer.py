"""Store objects under one writer's name, from this process or from a cluster's workers."""

import secrets
from abc import ABC, abstractmethod
from typing import Any

from streamcore.errors import StreamcoreError
from streamcore.filesystem import files
from streamcore.relay import call_on_client
from streamcore.store.backends.base import Backend
from streamcore.store.format import objects
from streamcore.store.format.manifest import seal
from streamcore.tree.node import Node

FOLDER = "writers"
LEASE, COMMITTING, LOCK, REVOKED = "lease", "lease.committing", "lock", "revoked"
#: The first manifest that was proposed, which settles whether a store starts at version 0 or 1.
CLAIM = f"{FOLDER}/first"


def writer_file(writer: str, suffix: str) -> str:
    """Return the path of one of a writer's own files."""
    return f"{FOLDER}/{writer}.{suffix}"


class Writer(ABC):
    """Writes files that no version refers to yet. Writing one twice does no harm."""

    def __init__(self, backend: Backend, name: str) -> None:
        self.backend, self.name = backend, name

    def put(self, data: bytes, suffix: str) -> str:
        """Store an object and return its name."""
        name = objects.object_name(self.name, data, suffix)
        for folder in (objects.FOLDER, objects.COPIES)[: 1 + (suffix == "json")]:
            self._write(f"{folder}/{name}", data)
        return name

    def put_node(self, node: Node) -> str:
        """Store a node and return its name."""
        return self.put(objects.encode_node(node), "arrow")

    def note(self, suffix: str, body: dict[str, Any]) -> None:
        """Write a file that lasts only as long as this writer's work."""
        self._write(writer_file(self.name, suffix), seal(body))

    def require_lease(self) -> None:  # noqa: B027
        """Refuse to go on where the store cannot be reached. The client always can."""

    @abstractmethod
    def _write(self, path: str, data: bytes) -> None:
        """Write one file."""


class WorkerWriter(Writer):
    """Writes from a worker, and only where it sees the client's lease.

    A worker without the store's disk would otherwise fill a folder of the same name on its own.
    """

    def can_write(self) -> bool:
        """Try a write."""
        path = writer_file(self.name, f"probe-{secrets.token_hex(4)}")
        self._write(path, seal({}))
        self.backend.delete(path)
        return True

    def require_lease(self) -> None:
        """Refuse to go on if the lease cannot be seen from here."""
        if self.backend.read(writer_file(self.name, LEASE)) is None:
            raise StreamcoreError(
                f"A worker cannot find this run's files in {files.display(self.backend.location)}. "
                "It has joined late and cannot reach the store, or gc has collected them. "
                "The store is unchanged. Run it again."
            )

    def _write(self, path: str, data: bytes) -> None:
        self.require_lease()
        self.backend.write(path, data)


class RelayWriter(Writer):
    """Has the client write for a worker that cannot reach the store."""

    def _write(self, path: str, data: bytes) -> None:
        call_on_client(self.backend.write, path, data)
