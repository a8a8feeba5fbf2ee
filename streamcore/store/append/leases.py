"""A writer's lease, which tells a collector to leave its objects alone.

On a disk a writer also has a lock file. While it runs it holds that file's lock, and the file
promises that it will announce a commit, by a second lease, before it checks the first.
"""

import os
import platform
from contextlib import suppress
from pathlib import Path

from streamcore.errors import StreamcoreError
from streamcore.filesystem import files, locks
from streamcore.store.append.writer import COMMITTING, LEASE, LOCK, REVOKED, writer_file
from streamcore.store.backends.base import Backend
from streamcore.store.format.manifest import now, seal, unseal


class Lease:
    """The lease of one writer. It excludes nobody, so one that a crash leaves needs no clearing."""

    def __init__(self, backend: Backend, writer: str) -> None:
        self._backend, self._writer = backend, writer
        self._descriptor: int | None = None
        self.is_taken = False

    def take(self) -> None:
        """Take it, unless that has been done."""
        if self.is_taken:
            return
        if not files.is_remote(self._backend.location) and self._descriptor is None:
            # Until there is a lease, a collector may remove this file. The writer can do without.
            with suppress(OSError, StreamcoreError):
                self._backend.write(self._path(LOCK), seal({"host": platform.node()}))
                path = Path(self._backend.location, self._path(LOCK))
                self._descriptor = os.open(path, os.O_RDWR)
                locks.hold(self._descriptor)
            if self._descriptor is None:
                self._backend.delete(self._path(LOCK))
        self._backend.write(self._path(LEASE), seal({"time": now()}))
        self.is_taken = True

    def announce_commit(self) -> None:
        """Say that a commit is coming, and then make sure that the lease still stands."""
        if self.is_taken and self._descriptor is not None:
            self._backend.write(self._path(COMMITTING), seal({"time": now()}))
        self.check()

    def check(self) -> None:
        """A collector marks the lease, commits, and deletes the lease and then the mark."""
        if self.is_taken and (
            self._backend.read(self._path(REVOKED)) is not None
            or self._backend.read(self._path(LEASE)) is None
        ):
            raise StreamcoreError(
                "This run was idle for so long that gc collected its work. "
                "The store is unchanged. Run it again."
            )

    def unlock(self) -> None:
        """Show that the writer has stopped, whatever it leaves."""
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _path(self, suffix: str) -> str:
        return writer_file(self._writer, suffix)


def has_stopped(backend: Backend, writer: str) -> bool:
    """Tell whether a writer ran on this machine and runs no longer. Locks may not reach others."""
    path = writer_file(writer, LOCK)
    if files.is_remote(backend.location) or not locks.is_abandoned(Path(backend.location, path)):
        return False
    with suppress(StreamcoreError):
        return bool(unseal(backend, path)["host"] == platform.node())
    return False
