import json
import os
import signal
import socket
import sys
import time
from contextlib import contextmanager, nullcontext
from pathlib import Path
from types import SimpleNamespace

import dask.array as da
import distributed
import numpy as np
import pytest
from dask.utils import key_split
from distributed import Client, Future, LocalCluster, get_task_stream

import streamcore
from streamcore import InputError, Store, StreamcoreError, StreamcoreWarning
from streamcore.engine.splitting import Splitter
from streamcore.execution import cluster as clusters
from streamcore.sources.leaf import RawLeaf
from streamcore.store.append import transaction
from streamcore.store.backends.local import LocalBackend
from streamcore.tree import reduction
from tests.tables import IGNORE_WARNINGS, contents, matrix, parquet, sales, zarr_array

VALUES = matrix(30_000)
SETTINGS = {"size": 100, "leaf_rows": 1000}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
    ) as running:
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster, set_as_default=False) as connected:
        connected.wait_for_workers(2)
        yield connected


@pytest.fixture
def no_rows_here(monkeypatch):
    """From the call on, this process can neither check a leaf, merge, nor fold."""

    def forbid():
        monkeypatch.setattr(RawLeaf, "check", None)
        monkeypatch.setattr(reduction, "join", None)
        monkeypatch.setattr(Splitter, "combine", None)

    return forbid


@contextmanager
def on_workers(client, target, replacement, workers=None):
    """Patch something in the workers' processes. `replacement` is the text of an expression."""
    start = f"patch = mock.patch({target!r}, {replacement}, create=True); patch.start()"
    client.run(exec, f"import pathlib; from unittest import mock; {start}", {}, workers=workers)
    try:
        yield
    finally:
        client.run(exec, "from unittest import mock; mock.patch.stopall()", {})


def another_disk(client, workers=None):
    """The store's path leads these workers to a folder of their own."""
    root = f"property(lambda _, Path=pathlib.Path: Path({os.path.realpath('theirs')!r}))"
    return on_workers(client, "streamcore.store.backends.local.LocalBackend._root", root, workers)


def blind(client):
    """The workers find no file."""
    return on_workers(client, "streamcore.filesystem.files.stamp", "lambda _: None")


def objects(store):
    """The hashes of a store's nodes, without their writers' names."""
    return sorted(path.name[17:] for path in Path(store, "objects").glob("*.arrow"))


def text_files(lengths):
    table, start = sales(sum(lengths)).to_pandas(), 0
    table.loc[::97, "area"] = np.nan
    Path("in").mkdir()
    for number, length in enumerate(lengths):
        table[start : (start := start + length)].to_csv(f"in/{number}.csv", index=False)
    return "in"


def test_workers_read_the_rows_and_give_the_threaded_results(cli, cluster, no_rows_here):
    zarr_array("a.zarr", VALUES[:20_000], (1700, 3))
    parquet("b.parquet", VALUES[20_000:], row_group_size=3000)
    build, fit = (
        "build a.zarr b.parquet --size 100 --leaf-rows 2000 --store",
        "fit s --target x3 --exact",
    )
    threaded, threaded_fit = cli.json(f"{build} s"), cli.json(fit)
    no_rows_here()
    there = f"--scheduler {cluster.scheduler_address}"
    assert cli.json(f"{build} t --keep-rows {there}")["digest"] == threaded["digest"]
    assert cli.json(f"{fit} {there}") == threaded_fit
    assert cli.json(f"fit t --target x3 --exact {there}") == threaded_fit


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize("more", ["--bootstrap 50", "--by garden", "--no-exact", "--track"])
def test_workers_derive_filter_and_group_the_rows(cli, cluster, monkeypatch, more):
    parquet("a.parquet", sales(9000), row_group_size=1000)
    for name in "st":
        assert cli(f"build a.parquet --store {name} --leaf-rows 2000 --size 200").status == 0
    question = "--formula", "log(price) ~ ns(area, 3) + rooms * shop", "--where", "shop != 'west'"
    threaded = cli.json(f"fit s --quantile 0.3,0.6 {more}", *question)
    there = f"--scheduler {cluster.scheduler_address} {more}"
    monkeypatch.setattr(RawLeaf, "check", None)
    assert cli.json(f"fit t --quantile 0.3,0.6 {there}", *question) == threaded


def test_workers_sample_and_flag_the_cells_of_the_sparse_loss(cli, cluster, no_rows_here):
    parquet("a.parquet", VALUES, row_group_size=3000)
    line = "low-rank a.parquet --k 2 --loss sparse --scale robust --leaf-rows 3000 --measure"
    threaded = cli.json(line)
    no_rows_here()
    assert cli.json(f"{line} --scheduler {cluster.scheduler_address}") == threaded


def test_an_active_client_is_used(cluster, no_rows_here):
    expected = streamcore.coreset(VALUES, **SETTINGS).digest
    lazy = da.from_zarr(os.path.realpath(zarr_array("a.zarr", VALUES, (5000, 4))))
    with Client(cluster):
        assert streamcore.coreset(lazy.persist(), **SETTINGS).digest == expected
        no_rows_here()
        assert streamcore.coreset(lazy, **SETTINGS).digest == expected


def test_a_killed_worker_changes_nothing(cluster):
    source = zarr_array("a.zarr", VALUES)
    with Client(cluster, set_as_default=False) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(_, done, __):
            if done > 5000 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        info = Store.create("s", **SETTINGS).append(source, scheduler=client, progress=kill_one)
    assert not victims and info.digest == streamcore.coreset(VALUES, **SETTINGS).digest


def test_bad_rows_on_a_worker_are_bad_input(cluster):
    values = VALUES.copy()
    values[7777, 1] = float("inf")
    with pytest.raises(InputError, match="Row 7777"):
        streamcore.coreset(
            zarr_array("a.zarr", values), scheduler=cluster.scheduler_address, **SETTINGS
        )


def test_rows_in_memory_stay_here(cluster):
    with pytest.warns(StreamcoreWarning, match="not on the cluster"):
        assert len(streamcore.coreset(VALUES[:900], scheduler=cluster.scheduler_address)) == 900


def test_a_scheduler_that_does_not_answer_is_one_clear_failure(cli, monkeypatch):
    monkeypatch.setattr(clusters, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        line = f"build {parquet('a.parquet', VALUES)} --store s --scheduler {address}"
        cli.refuses(line, "Cannot reach the scheduler", status=1)


def test_workers_write_the_nodes_and_the_client_gets_only_references(
    client, monkeypatch, no_rows_here
):
    source, fetched, written = zarr_array("a.zarr", VALUES, (1000, 4)), [], []
    threaded = Store.create("threaded", **SETTINGS).append(source)
    store, result, write = Store.create("s", **SETTINGS), Future.result, LocalBackend.write
    no_rows_here()
    monkeypatch.setattr(Future, "result", lambda f: fetched.append(result(f)) or fetched[-1])
    monkeypatch.setattr(LocalBackend, "write", lambda *a: written.append(a[1]) or write(*a))
    with get_task_stream(client) as stream:
        assert store.append(source, scheduler=client).digest == threaded.digest
    assert objects("s") == objects("threaded") and store.check().ok
    assert sum(map(sys.getsizeof, fetched)) < 2000 and not any(".arrow" in name for name in written)
    assert not Path("s/writers").exists()
    assert {key_split(task["key"]) for task in stream.data} == {
        "streamcore-leaf",
        "streamcore-merge",
    }


@pytest.mark.parametrize("cut_off", [1, 2])
def test_a_store_that_some_workers_cannot_reach_is_written_by_the_client(client, cut_off):
    source = zarr_array("a.zarr", VALUES)
    threaded = Store.create("threaded", keep_rows=True, **SETTINGS).append(source)
    store = Store.create("s", keep_rows=True, **SETTINGS)
    with (
        another_disk(client, list(client.nthreads())[:cut_off]),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(RawLeaf, "check", None)
        assert store.append(source, scheduler=client).digest == threaded.digest
    assert objects("s") == objects("threaded") and store.check().ok
    assert not Path("theirs").exists() and not Path("s/writers").exists()


def test_a_worker_that_loses_sight_of_the_store_writes_nowhere_else(client):
    store, cut = Store.create("s", **SETTINGS), another_disk(client)

    def after_the_probe(_, done, __):
        if not done:
            cut.__enter__()

    try:
        with pytest.raises(StreamcoreError, match="cannot reach the store"):
            store.append(zarr_array("a.zarr", VALUES), scheduler=client, progress=after_the_probe)
    finally:
        cut.__exit__(None, None, None)
    assert store.info().version == 0 and not Path("theirs").exists()


@pytest.mark.parametrize("reachable", [True, False])
def test_a_rerun_reuses_leaves_and_reads_again_only_one_that_was_lost(client, reachable):
    source, store = parquet("a.parquet", VALUES, row_group_size=1000), Store.create("s", **SETTINGS)

    def stop_at_the_end(_, done, total):
        if done == total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        store.append(source, workers=1, progress=stop_at_the_end)
    note = json.loads(next(Path("s/writers").glob("*.7")).read_text())
    Path("s/objects", note["node"]).unlink()
    only_leaf_7 = (
        "lambda leaf, plan, make=__import__('streamcore.tree.batch').tree.batch.leaf_node: "
        "make(leaf, plan) if leaf.number == 7 else 1 / 0"
    )
    disk = nullcontext() if reachable else another_disk(client)
    with on_workers(client, "streamcore.tree.batch.leaf_node", only_leaf_7), disk:
        info = store.append(source, scheduler=client)
    assert info.digest == streamcore.coreset(VALUES, **SETTINGS).digest
    store.gc(idle_hours=0)
    assert store.check().ok


@pytest.mark.filterwarnings("ignore:Skipped")
@pytest.mark.parametrize("lengths", [[9000], [50, 4321, 0, 129, 500, 3000, 1000]])
def test_workers_read_whole_text_files(client, no_rows_here, lengths):
    source, settings, done = text_files(lengths), {"size": 60, "leaf_rows": 250}, []
    threaded = Store.create("threaded", **settings)
    info, fit = threaded.append(source), streamcore.fit(threaded, "price", exact=True)
    no_rows_here()
    store = Store.create("s", **settings)
    there = store.append(source, scheduler=client, progress=lambda *report: done.append(report[1]))
    assert (there.digest, there.missing, done[-1]) == (info.digest, info.missing, 9000)
    assert objects("s") == objects("threaded")
    assert streamcore.fit(store, "price", exact=True, scheduler=client).to_dict() == fit.to_dict()


def test_a_warning_about_a_text_file_reaches_the_client(client):
    Path("a.csv").write_bytes(b"shop,y\n" + b"north,1.5\n" * 40_000 + b"Source: the shops\n")
    with pytest.warns(StreamcoreWarning, match="Source: the shops"):
        streamcore.coreset("a.csv", size=20, scheduler=client)


@pytest.mark.filterwarnings("ignore:Skipped")
@pytest.mark.parametrize("hidden", ["sees these files", "cannot write the store"])
def test_text_files_are_read_here_if_workers_cannot_do_it_all(client, hidden):
    source, store = text_files([700, 900]), Store.create("s", size=60)
    with (
        blind(client) if "files" in hidden else another_disk(client),
        pytest.warns(StreamcoreWarning, match=hidden),
    ):
        info = store.append(source, scheduler=client)
    assert info.digest == streamcore.coreset(source, size=60).digest


def test_bad_input_on_a_worker_leaves_the_store_as_it_was(client):
    values, store = VALUES[:2000].copy(), Store.create("s", **SETTINGS)
    values[1999, 1], before = np.inf, contents("s")
    with pytest.raises(InputError, match="Row 1999"):
        store.append(zarr_array("a.zarr", values), scheduler=client)
    assert contents("s") == before


def test_kept_rows_that_only_the_client_can_reach_are_read_here(client):
    store = Store.create("s", keep_rows=True, **SETTINGS)
    store.append(VALUES[:5000])
    with another_disk(client), blind(client), pytest.warns(StreamcoreWarning, match="read here"):
        there = streamcore.fit(store, "x3", exact=True, scheduler=client)
    assert there.to_dict() == streamcore.fit(store, "x3", exact=True).to_dict()


@pytest.mark.filterwarnings("ignore:Skipped")
def test_a_build_inside_a_task_does_not_wait_for_its_own_cluster(cluster):
    source = os.path.realpath(text_files([700]))
    expected = streamcore.coreset(source, size=60).digest

    def build(_):
        distributed.get_client()
        return streamcore.coreset(source, size=60).digest

    with Client(cluster) as client:
        assert [future.result(60) for future in client.map(build, range(2))] == [expected] * 2


@pytest.mark.filterwarnings("ignore:Skipped")
def test_a_text_file_is_read_here_while_a_cluster_has_no_workers():
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **local) as empty, Client(empty):
        assert len(streamcore.coreset(text_files([700]), size=60)) == 60


def test_a_merge_is_not_sent_the_rows_that_the_client_keeps(client):
    store = Store.create("s", keep_rows=True, size=20, leaf_rows=1500)
    task = "streamcore.execution.cluster._Task.__call__"
    refusing = (
        f"lambda self, *inputs, call=__import__('streamcore.execution.cluster').{task[11:]}: "
        "1 / 0 if any(hasattr(one, 'calls') for one in inputs) else call(self, *inputs)"
    )
    with another_disk(client), on_workers(client, task, refusing):
        assert store.append(zarr_array("a.zarr", VALUES), scheduler=client).rows == 30_000
    assert store.check().ok


def test_an_interrupted_build_frees_the_worker_that_reads_a_long_file(client, monkeypatch):
    source, store = text_files([30_000]), Store.create("s", size=60, leaf_rows=100)
    slow = (
        "lambda *given, make=__import__('streamcore.tree.batch').tree.batch.leaf_node: "
        "__import__('time').sleep(0.02) or make(*given)"
    )

    def interrupt(_):
        while not any(Path("s").glob("objects/*.arrow")):
            time.sleep(0.01)
        raise KeyboardInterrupt

    monkeypatch.setattr(Future, "exception", interrupt)
    with on_workers(client, "streamcore.tree.batch.leaf_node", slow):
        with pytest.raises(KeyboardInterrupt):
            store.append(source, scheduler=client)
        for worker in client.nthreads():
            client.submit(int, workers=[worker], pure=False).result(60)
    assert len(objects("s")) < 150


def random_hex(seed):
    generator = np.random.default_rng(seed)
    return lambda size: generator.bytes(size).hex()


@pytest.mark.filterwarnings("ignore:The fit has moved")
def test_workers_split_the_leaves_of_a_tracked_fit_and_score_them(
    client, hold_at_most, monkeypatch
):
    hold_at_most(15_000, 4)
    found = []
    for name, where in (("here", {}), ("there", {"scheduler": client})):
        # A segment holds its writer's name, and random names compress to unequal sizes.
        writers = SimpleNamespace(token_hex=random_hex(0))
        monkeypatch.setattr(transaction, "secrets", writers)
        store = Store.create(name, size=100, leaf_rows=20_000)
        for number, shift in enumerate((0, 1)):
            store.append(parquet(f"{name}{number}.parquet", matrix(30_000, seed=number) + shift))
            fit = streamcore.fit(store, "x3", quantile=0.7, track=True, **where)
        scores = streamcore.score(fit, store, **where)
        assert fit.exact and scores.loss == pytest.approx(fit.loss, 1e-11)
        state = store.info().tracked[0]
        found.append((fit.coefficients, fit.rows_read, state.bytes, state.kept_rows, scores.fits))
    assert found[0] == found[1]
