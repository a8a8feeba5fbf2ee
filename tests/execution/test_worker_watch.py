"""A cluster with no workers says so, and the run goes on once it has one."""

import shutil
import warnings
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

import streamcore
from streamcore import Store, StreamcoreWarning
from streamcore.execution import worker_watch
from tests.tables import matrix, zarr_array

VALUES = matrix(12_000)
SETTINGS = {"size": 100, "leaf_rows": 1000}


@pytest.fixture
def empty(monkeypatch):
    monkeypatch.setattr(worker_watch, "_POLL_SECONDS", 0.02)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def heard(empty):
    """The warnings so far. Each starts a worker, as a user who reads it would."""
    messages = []

    def start_a_worker(message, category, *_, **__):
        if category is StreamcoreWarning:
            messages.append(str(message))
            empty.cluster.scale(1)

    def listen():
        warnings.simplefilter("always", StreamcoreWarning)
        warnings.showwarning = start_a_worker
        return messages

    return listen


@pytest.mark.parametrize("task", ["coreset", "append", "pass"])
def test_a_run_says_that_it_waits_for_a_worker(empty, heard, task):
    source, store = zarr_array("a.zarr", VALUES[:3000]), Store.create("s", **SETTINGS)
    expected, messages = streamcore.coreset(source, **SETTINGS).digest, heard()
    if task == "coreset":
        assert streamcore.coreset(source, scheduler=empty, **SETTINGS).digest == expected
    elif task == "append":
        assert store.append(source, scheduler=empty).digest == expected
    else:
        store.append(source)
        assert streamcore.fit(store, "x3", exact=True, scheduler=empty).exact
    assert len(messages) == 1 and "has no workers" in messages[0]


def test_the_loss_of_every_worker_is_reported(empty, heard):
    source = shutil.make_archive("a", "zip", zarr_array("a.zarr", VALUES))
    empty.cluster.scale(1)
    empty.wait_for_workers(1)
    messages = heard()

    def lose_them(_, done, __):
        if done == 1000:
            empty.cluster.scale(0)
            empty.cluster.sync(empty.cluster._correct_state)

    core = streamcore.coreset(source, scheduler=empty, progress=lose_them, **SETTINGS)
    assert core.digest == streamcore.coreset(VALUES, **SETTINGS).digest and len(messages) == 1


def test_the_wait_ends_if_warnings_are_errors(empty):
    with pytest.raises(StreamcoreWarning, match="has no workers"):
        streamcore.coreset(zarr_array("a.zarr", VALUES), scheduler=empty, **SETTINGS)


@pytest.mark.filterwarnings("ignore:The cluster at")
def test_an_adaptive_cluster_is_given_work(empty):
    empty.cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=1000)
    store = Store.create("s", **SETTINGS)
    assert store.append(zarr_array("a.zarr", VALUES[:3000]), scheduler=empty).rows == 3000


def test_a_text_file_is_read_here_for_that_reason(empty, monkeypatch):
    monkeypatch.setattr(worker_watch, "_POLL_SECONDS", 60)
    Path("a.csv").write_text("y\n1\n2\n")
    with pytest.warns(StreamcoreWarning, match="no workers, so these files are read here"):
        assert len(streamcore.coreset("a.csv", scheduler=empty)) == 2
