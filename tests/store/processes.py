"""Work for other processes. They fork from a server that has the imports done, so start at once."""

import io
import itertools
import multiprocessing
import os
import resource
import signal
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np

import streamcore
from streamcore.cli.main import run

SOAK = bool(os.environ.get("STREAMCORE_SOAK"))

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        __name__,
        "streamcore.api.fit",
        "streamcore.jobs.running",
        "streamcore.sources.formats.text.reader",
        "streamcore.sources.formats.parquet",
        "dask.threaded",
        "zarr",
        "pandas",
    ]
)


def start(function, *arguments):
    process = _CONTEXT.Process(target=function, args=arguments)
    with mock.patch.dict(os.environ, PYTHONPATH=str(Path(__file__).parents[2])):
        process.start()
    return process


def event():
    return _CONTEXT.Event()


def commands(*lines):
    for line in lines:
        assert run(line.split()) == 0


def after(go, *lines):
    go.wait()
    commands(*lines)


def read_until(stop, rows_in_a_batch):
    """Every version that is seen must be whole: its batches, its rows and its root agree."""
    store = streamcore.Store.open("s")
    while not stop.is_set():
        info = store.info()
        assert info.rows == rows_in_a_batch * len(info.batches)
        assert len({batch.name for batch in info.batches}) == len(info.batches)
        if info.rows:
            batches = store.coreset().weights.sum() / rows_in_a_batch
            assert np.isclose(batches, round(batches), atol=0.3)
        time.sleep(0.01)


def collect_until(stop):
    while not stop.is_set():
        streamcore.Store.open("s").gc()
        time.sleep(0.01)


def signal_at(number, name, ending, line):
    """Run a command, and send it a signal just before an audited event on a path that so ends."""

    def hook(event, arguments):
        if event == name and any(str(one).endswith(ending) for one in arguments[:2]):
            os.kill(os.getpid(), number)

    sys.addaudithook(hook)
    sys.exit(run(line.split()))


def kill_at_change(step, line):
    """Run a command, and kill it just before it makes, renames or removes its nth file."""
    changes = itertools.count()

    def hook(event, arguments):
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if (writes or event in ("os.rename", "os.link", "os.remove")) and next(changes) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)
    commands(line)


def with_file_limit(size, line):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    sys.stdout = sys.stderr = io.StringIO()
    sys.exit(run(line.split()))
