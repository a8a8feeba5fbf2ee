"""The state of a tracked fit is checked, freed and raced for like the rest of a store."""

import signal
from pathlib import Path

import numpy as np
import pytest

import streamcore
from streamcore import Store, StreamcoreError, StreamcoreWarning
from streamcore.store.append.sidecars import replace_sidecar, update_sidecar
from streamcore.store.append.transaction import Transaction
from streamcore.store.backends.local import LocalBackend
from streamcore.store.backends.opening import open_backend
from streamcore.store.format.sidecars import numbers, read_sidecar
from streamcore.tracking.packing import unpack
from streamcore.tracking.state import State
from tests.store import processes
from tests.store.processes import SOAK
from tests.tables import IGNORE_WARNINGS, matrix, parquet

ROWS, FIT = 20_000, "fit s --target x3 --quantile 0.5 --track"
NAME = "dates-0123456789ab"


def track(store="s"):
    return streamcore.fit(store, "x3", quantile=0.5, track=True)


def is_optimal(fit):
    return fit.exact and np.isclose(
        fit.loss, streamcore.fit("s", "x3", quantile=0.5, exact=True).loss, 1e-11
    )


def append(number, rows=ROWS, shift=0.0):
    values = matrix(rows, seed=number) + np.array([0, 0, 0, shift])
    Store.open("s").append(parquet(f"{number}.parquet", values))
    return values


@pytest.fixture
def store():
    made = Store.create("s", size=100, method="uniform")
    for number in range(2):
        append(number)
        track()
    return made


def kept_values():
    arrays = (
        array for path in Path("s").glob("*/*.packed") for array in unpack(path.read_bytes())[1]
    )
    return np.concatenate([np.empty(0), *(array.ravel() for array in arrays)])


@pytest.mark.parametrize("by", ["gc", "the next fit"])
def test_a_dropped_batchs_rows_leave_the_state(store, by):
    first, second = (matrix(ROWS, seed=number)[:, 3] for number in range(2))
    assert np.isin(first, kept_values()).sum() > 1000
    store.drop("0.parquet")
    store.gc() if by == "gc" else track()
    assert not np.isin(first, kept_values()).any() and np.isin(second, kept_values()).any()
    assert store.check().ok and track().rows_read == 0 and is_optimal(track())


@pytest.mark.parametrize("how", ["flipped", "deleted"])
@pytest.mark.parametrize("is_repaired", [False, True])
def test_damage_to_any_file_is_reported_and_costs_only_a_read(store, how, is_repaired):
    files = ["objects/*.packed"] * 4 + ["tracked/*"] * (how == "flipped")
    for number, pattern in enumerate(files):
        path = (found := sorted(Path("s").glob(pattern)))[number % len(found)]
        path.unlink() if how == "deleted" else path.write_bytes(path.read_bytes()[:-2] + b"xx")
        assert [Path("s", bad["file"]) for bad in store.check().damaged] == [path]
        if is_repaired:
            assert store.check(repair=True).ok
            again = track()
        else:
            with pytest.warns(StreamcoreWarning, match="damaged"):
                again = streamcore.fit("s", "x3", quantile=0.5, track=True, standard_errors=True)
        assert again.rows_read == ROWS * (1 + ("tracked" in pattern)) and is_optimal(again)
        store.gc()
        assert store.check().ok


def test_a_store_that_cannot_be_written_still_gives_the_answer(store, monkeypatch):
    def refuse(*_):
        raise StreamcoreError("Cannot write to s: Read-only file system.")

    append(2)
    monkeypatch.setattr(LocalBackend, "write", refuse)
    with pytest.warns(StreamcoreWarning, match="could not be stored.*Read-only"):
        assert is_optimal(track())


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize("step", ["get", "commit"])
def test_a_fit_that_another_overtakes_is_right_and_leaves_a_whole_state(store, monkeypatch, step):
    real, rows = getattr(State, step), append(2)

    def after_another(*arguments):
        monkeypatch.setattr(State, step, real)
        append(3, shift=2.0)
        track()
        return real(*arguments)

    least = streamcore.fit(np.vstack([matrix(ROWS, seed=0), matrix(ROWS, seed=1), rows]), "x3").loss
    monkeypatch.setattr(State, step, after_another)
    assert track().loss == pytest.approx(least / 2, 1e-11)
    assert track().rows_read == 0 and store.check().ok
    assert not store.gc(10, dry_run=True).freed_files


def test_a_stale_writer_cannot_take_a_number_that_was_freed(store):
    backend = open_backend("s")
    update_sidecar(backend, NAME, lambda body: {"n": 1})
    stale = read_sidecar(backend, NAME)
    for _ in range(2):
        update_sidecar(backend, NAME, lambda body: {"n": body["n"] + 1})
    with Transaction(backend) as work:
        assert not replace_sidecar(work, stale, {"n": 0})
    assert read_sidecar(backend, NAME).body["n"] == 3
    update_sidecar(backend, NAME, lambda body: {})
    with Transaction(backend) as work:
        assert not replace_sidecar(work, stale, {"n": 0})
    assert NAME not in numbers(backend)


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize("step", range(60) if SOAK else range(1, 26, 5))
def test_a_fit_that_is_killed_leaves_the_old_state_or_the_new(store, step):
    append(2, shift=step % 2)
    process = processes.start(processes.kill_at_change, step // (1 + SOAK), FIT)
    process.join()
    assert process.exitcode in (0, -signal.SIGKILL) and store.check().ok
    store.gc(idle_hours=0)
    again = track()
    # After a shift the two old batches are read once, or by chance twice.
    assert is_optimal(again) and again.rows_read / ROWS in ((0, 3, 5) if step % 2 else (0, 1))
    assert store.check().ok
    packed = sum(path.stat().st_size for path in Path("s").glob("objects/*.packed"))
    assert packed == store.info().tracked[0].bytes


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize("seed", range(30 if SOAK else 1))
def test_fits_beside_appends_drops_and_gc_are_each_the_optimum_of_a_version(store, seed):
    go, stop = processes.event(), processes.event()
    days = [matrix(ROWS, seed=number) for number in range(2)]
    days += [
        matrix(5000, seed=9 + 2 * seed + j) + np.array([0, 0, 0, seed % 3 * j]) for j in range(2)
    ]
    lines = [f"append s {parquet(f'{j}.parquet', days[j])}" for j in (2, 3)] + ["drop s 0.parquet"]
    jobs = [lines, *([f"{FIT} --out {who}{j}.json" for j in range(4)] for who in "ab")]
    running = [processes.start(processes.after, go, *own) for own in jobs]
    collector = processes.start(processes.collect_until, stop)
    go.set()
    for process in running:
        process.join()
    stop.set()
    collector.join()
    assert [process.exitcode for process in (*running, collector)] == [0] * 4
    versions = (np.vstack(some) for some in (days[:2], days[:3], days, days[1:]))
    least = {len(rows): streamcore.fit(rows, "x3", quantile=0.5).loss for rows in versions}
    for model in map(streamcore.load_model, Path().glob("[ab]?.json")):
        assert model.exact and model.loss == pytest.approx(least[model.rows], 1e-11)
    assert store.check().ok and store.info().rows == ROWS + 10_000 and is_optimal(track())
