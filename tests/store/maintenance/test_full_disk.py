"""gc frees space when no byte can be written."""

import errno
import os
import stat
from itertools import count
from pathlib import Path

import pytest

from streamcore import InputError, Store, StreamcoreError, StreamcoreWarning
from streamcore.store.append.transaction import Transaction
from streamcore.store.backends.local import LocalBackend
from tests.tables import contents, matrix


def used():
    return sum(map(len, contents("s").values()))


def limit_disk(patch, size):
    """A write fails at its sync if the store would then be larger than `size`."""

    def fsync(descriptor):
        status = os.fstat(descriptor)
        if stat.S_ISREG(status.st_mode) and status.st_size and used() > size:
            raise OSError(errno.ENOSPC, "No space left on device")

    patch.setattr(os, "fsync", fsync)


@pytest.fixture
def store():
    store = Store.create("s", size=30)
    for seed in range(3):
        store.append(matrix(300, seed=seed))
    return store


def abandon_an_append(store, monkeypatch, owner, step):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, step, interrupt)
        store.append(matrix(300, seed=9))


def test_versions_and_idle_work_are_freed_without_writing_a_byte(store, monkeypatch):
    abandon_an_append(store, monkeypatch, Transaction, "commit")
    log, before, planned = store.log(), used(), store.gc(idle_hours=0, dry_run=True)
    with monkeypatch.context() as patch:
        limit_disk(patch, 0)
        assert store.gc(idle_hours=0).freed_bytes == planned.freed_bytes == before - used() > 0
    assert store.check().ok and not Path("s/writers").exists()
    with pytest.raises(InputError, match="freed"):
        store.info(at=2)
    for _ in range(2):
        lines = [(line.added, line.freed) for line in store.log()]
        assert lines == [(line.added, line.version < 3) for line in log]
        store.gc()
    assert not list(Path("s/manifests").glob("*.freed"))


@pytest.mark.parametrize("room", ["what is freed", "none"])
def test_a_writer_that_may_be_committing_is_revoked_only_by_a_commit(store, monkeypatch, room):
    abandon_an_append(store, monkeypatch, LocalBackend, "create")
    limit_disk(monkeypatch, used() if room != "none" else 0)
    if room == "none":
        with pytest.warns(StreamcoreWarning, match="idle writer was kept"):
            assert store.gc(idle_hours=0).freed_versions == [0, 1, 2]
    else:
        store.gc(idle_hours=0)
    assert Path("s/writers").exists() == (room == "none") and store.check().ok


def test_a_live_writer_whose_lease_was_ended_without_a_commit_fails(store, monkeypatch):
    commit = Transaction.commit

    def after_a_collection(*arguments):
        store.gc(idle_hours=0)
        return commit(*arguments)

    monkeypatch.setattr(Transaction, "commit", after_a_collection)
    with pytest.raises(StreamcoreError, match="collected its work"):
        store.append(matrix(300, seed=9))
    assert (store.info().version, store.check().ok) == (3, True)


def test_gc_on_a_full_disk_can_stop_at_any_deletion(store, monkeypatch):
    delete, digest = LocalBackend.delete, store.info().digest
    limit_disk(monkeypatch, 0)
    for _ in range(100):
        calls = count()

        def delete_once(*arguments, calls=calls):
            if next(calls):
                raise KeyboardInterrupt
            delete(*arguments)

        monkeypatch.setattr(LocalBackend, "delete", delete_once)
        try:
            store.gc()
            return
        except KeyboardInterrupt:
            assert store.check().ok and store.coreset().digest == digest
    pytest.fail("gc made no progress")
