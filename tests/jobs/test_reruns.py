"""A rerun finishes what a killed run left, wherever the project is by then."""

import os
import random
import shutil
import signal
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import zarr

import streamcore
from streamcore import Store, StreamcoreError
from streamcore.store.append.transaction import Transaction
from tests.store import processes
from tests.store.files import csv_file
from tests.store.processes import SOAK
from tests.tables import contents, highs_loss, matrix, parquet

JOB = """
store = "s"
sources = ["in/*"]
replace = true
[build]
size = 2000
leaf_rows = 100
[resources]
workers = 1
[[fit]]
target = "x3"
p = 2
out = "out/m.json"
[[fit]]
target = "x3"
quantile = 0.7
exact = true
out = "out/q.json"
[[export]]
out = "out/core.{}"
[monitoring]
log = "out/log.jsonl"
prometheus = "out/m.prom"
"""
RETENTION = "[retention]\nbatches = 6\nversions = 1\n"


def litter(folder="."):
    paths = (path.relative_to(folder) for path in Path(folder).rglob("*"))
    return [p for p in paths if p.suffix in (".tmp", ".old", ".lock") or "writers" in p.parts]


class Project:
    """A job's folder, with a record of its own of the batches that the store should have."""

    def __init__(self, seed):
        self.rng, self.seeds = random.Random(seed), iter(range(10**6 * seed, 10**9))
        self.folder, self.files, self.batches = Path("0"), {}, []
        self.retains, self.export = seed % 3 != 1, "zarr" if seed % 3 == 0 else "parquet"
        self.folder.mkdir()
        (self.folder / "job.toml").write_text(JOB.format(self.export) + RETENTION * self.retains)

    def change_a_source(self):
        """Add a file, or grow or correct the newest."""
        rows, name = (
            matrix(self.rng.randint(8, 130), seed=next(self.seeds)),
            max(self.files or [""]),
        )
        action = self.rng.choice(["add", "add", "grow", "correct"]) if name else "add"
        own = [n for n, batch in enumerate(self.batches) if batch[0] == name]
        if action == "correct" and len(own) == 1:
            self.files[name][self.rng.choice([0, 5]), 1] += 1
        elif action == "grow":
            self.batches.append((name, len(self.files[name]), len(self.files[name]) + len(rows)))
            self.files[name] = np.vstack([self.files[name], rows])
        else:
            name = f"in/{len(self.files):03d}.{self.rng.choice(['csv', 'parquet'])}"
            self.files[name] = rows
            self.batches.append((name, 0, len(rows)))
        (csv_file if name.endswith("csv") else parquet)(self.folder / name, self.files[name])

    def carry(self):
        """Move or copy the folder. A copy's originals stay, change or go."""
        old, how = self.folder, self.rng.choice(["move", "copy", "spoil", "delete"])
        self.folder = Path(*["deep"] * self.rng.randrange(3), str(next(self.seeds)))
        self.folder.parent.mkdir(parents=True, exist_ok=True)
        (shutil.move if how == "move" else shutil.copytree)(old, self.folder)
        if how == "delete":
            shutil.rmtree(old / "in")
        for path in old.glob("in/*.csv") if how == "spoil" else ():
            csv_file(path, matrix(20, seed=next(self.seeds)))

    def kill_a_run(self):
        step = self.rng.randrange(self.rng.choice([30, 80, 220]))
        process = processes.start(processes.kill_at_change, step, f"run {self.folder}/job.toml")
        process.join()
        assert process.exitcode in (0, -signal.SIGKILL)
        return process.exitcode != 0

    def rerun_and_check(self):
        done, store = streamcore.run(self.folder / "job.toml"), Store.open(self.folder / "s")
        kept = self.batches[-6:] if self.retains else self.batches
        rows = np.vstack([self.files[name][start:stop] for name, start, stop in kept])
        assert (done.refused, done.rows, litter(self.folder)) == ({}, len(rows), [])
        # The coreset is large enough to keep every row, so the export lists them all.
        path = self.folder / f"out/core.{self.export}"
        exported = zarr.open_group(path) if self.export == "zarr" else pq.read_table(path)
        found = np.column_stack([exported[f"x{j}"][:] for j in range(4)])
        assert sorted(found.tolist()) == sorted(rows.tolist())
        expected = np.linalg.lstsq(np.c_[np.ones(len(rows)), rows[:, :3]], rows[:, 3])[0]
        model = streamcore.load_model(self.folder / "out/m.json")
        np.testing.assert_allclose(list(model.coefficients.values()), expected, atol=1e-9)
        tracked = streamcore.load_model(self.folder / "out/q.json")
        assert tracked.exact and len(store.info().tracked) == 1
        assert tracked.loss == pytest.approx(highs_loss(rows[:, :3], rows[:, 3], 0.7), 1e-7)
        assert store.check().ok and not store.gc(10**6, 0, dry_run=True).freed_files
        assert not self.retains or sum(not line.freed for line in store.log()) == 1


@pytest.mark.parametrize("seed", range(40 if SOAK else 3))
def test_kills_moves_and_copies_lose_no_row_and_double_none(seed):
    """At full length, 40 projects have at least 25 runs killed each."""
    project, kills = Project(seed), 0
    while kills < (25 if SOAK else 8):
        project.change_a_source()
        for _ in range(project.rng.randint(1, 3)):
            kills += project.kill_a_run()
            if project.rng.random() < 0.3:
                project.carry()
        project.rerun_and_check()


@pytest.mark.parametrize("seed", range(10 if SOAK else 1))
def test_overlapping_first_runs_all_succeed_and_take_each_row_once(seed):
    project, go = Project(3 * seed), processes.event()
    for _ in range(4):
        project.change_a_source()
    project.batches = [(name, 0, len(rows)) for name, rows in project.files.items()]
    runs = [processes.start(processes.after, go, *["run 0/job.toml"] * 2) for _ in range(3)]
    go.set()
    for process in runs:
        process.join()
    assert [process.exitcode for process in runs] == [0] * 3
    project.rerun_and_check()


@pytest.fixture
def job():
    parquet("in/0.parquet", matrix(50))
    Path("job.toml").write_text(JOB.format("zarr") + RETENTION.replace("6", "1"))
    streamcore.run("job.toml")
    parquet("in/1.parquet", matrix(60, seed=1))


@pytest.mark.parametrize(
    ("event", "ending"),
    [("os.link", "2.json"), ("os.rename", "m.json"), ("os.rename", ".old"), ("os.remove", ".lock")],
)
def test_a_rerun_applies_retention_and_leaves_no_temporary_file(job, event, ending):
    process = processes.start(processes.signal_at, signal.SIGKILL, event, ending, "run job.toml")
    process.join()
    assert process.exitcode == -signal.SIGKILL and litter()
    assert streamcore.run("job.toml").rows == len(zarr.open_group("out/core.zarr")["x0"][:]) == 60
    assert not litter() and sum(not line.freed for line in Store.open("s").log()) == 1


@pytest.mark.parametrize(("owner", "step"), [(Transaction, "commit"), (os, "link")])
def test_a_run_leaves_the_work_of_a_live_writer_alone(job, monkeypatch, owner, step):
    real = getattr(owner, step)

    def after_another_run(*arguments):
        monkeypatch.setattr(owner, step, real)
        streamcore.run("job.toml")
        return real(*arguments)

    monkeypatch.setattr(owner, step, after_another_run)
    assert Store.open("s").append(matrix(70, seed=2)).rows == 130
    assert Store.open("s").check().ok


def test_an_output_that_cannot_be_written_holds_up_no_other_nor_gc(job, monkeypatch):
    def fail(*_):
        raise StreamcoreError("Cannot write m.json.")

    before = contents("out/core.zarr")
    monkeypatch.setattr("streamcore.models.base.write_text", fail)
    with pytest.raises(StreamcoreError, match="m.json"):
        streamcore.run("job.toml")
    assert contents("out/core.zarr") != before and Store.open("s").log()[-2].freed


def test_temporary_files_go_even_if_their_output_is_up_to_date(job):
    streamcore.run("job.toml")
    for name in (".m.json.0123abcd.tmp", "..m.json.made.0123abcd.tmp"):
        Path("out", name).touch()
    assert not streamcore.run("job.toml").written and not litter()


def test_a_run_that_finds_the_disk_full_frees_what_retention_allows(job):
    Store.open("s").append(matrix(70, seed=2))
    process = processes.start(processes.with_file_limit, 0, "run job.toml")
    process.join()
    assert process.exitcode == 1 and Store.open("s").check().ok
    assert [line.freed for line in Store.open("s").log()] == [True, True, False]
