"""Of those who make a store at one path, exactly one succeeds."""

import errno
import os
import stat
import threading
from itertools import count, permutations
from pathlib import Path

import pytest

import streamcore
from streamcore import InputError, Store, StreamcoreError
from streamcore.api.store import build
from streamcore.store.backends.local import LocalBackend
from tests.tables import matrix, parquet

MAKERS = {
    "create": lambda path: Store.create(path, p=2),
    "build": lambda path: build(path, [matrix(20)], p=1.5, workers=1),
    "build again": lambda path: build(path, [matrix(30)], p=3, workers=1),
}
EXPECTED = {"create": (2, [0], 0), "build": (1.5, [1], 20), "build again": (3, [1], 30)}


class Killed(BaseException):
    pass


def attempt(name, path, made):
    try:
        MAKERS[name](path)
        made.append(name)
    except InputError as error:
        assert "already exists" in str(error)


def state(path):
    store = Store.open(path)
    assert store.check().ok
    return store.info().settings["p"], [line.version for line in store.log()], store.info().rows


def before_each_call(patch, act):
    """Every step of the protocol is a call of the back end, on a disk as on S3."""
    for name in ("create", "read", "names", "delete"):
        real = getattr(LocalBackend, name)

        def call(*arguments, real=real):
            act()
            return real(*arguments)

        patch.setattr(LocalBackend, name, call)


@pytest.mark.parametrize(("first", "second"), list(permutations(MAKERS, 2))[:4])
def test_one_wins_wherever_the_other_comes_in(monkeypatch, first, second):
    for step in count():
        path, made, calls = f"s{step}", [], count()

        def interrupt(step=step, path=path, made=made, calls=calls):
            if next(calls) == step:
                attempt(second, path, made)

        with monkeypatch.context() as patch:
            before_each_call(patch, interrupt)
            attempt(first, path, made)
        assert len(made) == 1 and state(path) == EXPECTED[made[0]]
        if next(calls) <= step:
            break


def test_one_wins_among_threads():
    for trial in range(10):
        made = []
        threads = [threading.Thread(target=attempt, args=(n, f"s{trial}", made)) for n in MAKERS]
        for act in (threading.Thread.start, threading.Thread.join):
            list(map(act, threads))
        assert len(made) == 1 and state(f"s{trial}") == EXPECTED[made[0]]


@pytest.mark.parametrize(("first", "second"), list(permutations(MAKERS, 2))[:4])
def test_a_killed_maker_leaves_a_path_that_the_next_can_use(monkeypatch, first, second):
    for step in count():
        path, made, calls = f"s{step}", [], count()

        def kill(step=step, calls=calls):
            if next(calls) >= step:
                raise Killed

        with monkeypatch.context() as patch:
            before_each_call(patch, kill)
            try:
                attempt(first, path, made)
                break
            except Killed:
                pass
        attempt(second, path, made)
        assert state(path) == EXPECTED[second if made else first]


def test_a_job_that_loses_the_race_keeps_to_the_winner_s_settings(monkeypatch):
    parquet("a.parquet", matrix(50))
    Path("job.toml").write_text('store = "s"\nsources = ["*.parquet"]\n[build]\np = 1')
    create = LocalBackend.create

    def after_a_rival(*arguments):
        monkeypatch.setattr(LocalBackend, "create", create)
        MAKERS["create"]("s")
        return create(*arguments)

    monkeypatch.setattr(LocalBackend, "create", after_a_rival)
    with pytest.raises(InputError, match="was built with 2"):
        streamcore.run("job.toml")
    assert state("s") == EXPECTED["create"]


@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP, errno.EIO, errno.ENOSPC])
def test_a_folder_that_cannot_be_synced_is_no_error_and_a_failing_disk_is(monkeypatch, code):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)
    if code in (errno.EIO, errno.ENOSPC):
        with pytest.raises(StreamcoreError, match=os.strerror(code)):
            Store.create("s")
    else:
        assert Store.create("s").append(matrix(20)).rows == 20
