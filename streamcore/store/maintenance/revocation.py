"""End the leases of idle writers. One that is alive after all must never commit unseen."""

from streamcore.store.append.transaction import Transaction
from streamcore.store.append.writer import COMMITTING, LEASE, LOCK, REVOKED, writer_file
from streamcore.store.backends.base import Backend
from streamcore.store.format.manifest import now, seal
from streamcore.store.format.snapshot import latest


def revoke_without_writing(backend: Backend, writers: set[str]) -> set[str]:
    """Return the writers whose leases could be ended on a disk that takes no more bytes.

    A writer that has a lock file announces a commit, and then checks its lease. Here the lease
    is deleted, and then the announcement is looked for. So at least one sees the other. An
    announcement is itself a lease, and stands until `revoke_by_commit` ends it.
    """
    ended = set()
    for writer in writers:
        if backend.read(writer_file(writer, LOCK)) is not None:
            backend.delete(writer_file(writer, LEASE))
            if backend.read(writer_file(writer, COMMITTING)) is None:
                ended.add(writer)
    return ended


def revoke_by_commit(backend: Backend, writers: set[str]) -> None:
    """Mark the leases, and then commit a version.

    A writer checks its lease after it has read the version that it builds on. It therefore either
    sees the mark, or committed before this did and is seen.
    """
    for writer in writers:
        backend.write(writer_file(writer, REVOKED), seal({"time": now()}))
    Transaction(backend).change(latest(backend), lambda head: head.manifest.following("gc"))
    for writer in writers:
        for suffix in (LEASE, COMMITTING, REVOKED):
            backend.delete(writer_file(writer, suffix))
