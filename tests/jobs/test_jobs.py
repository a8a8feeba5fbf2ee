import json
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pyarrow.compute as pc
import pytest

import streamcore
from streamcore import Store
from streamcore.api.demo import flights
from streamcore.jobs import outputs
from streamcore.reducers.certificate import Certificate
from tests.tables import IGNORE_WARNINGS, contents, matrix, parquet

ROOT = Path(__file__).parents[2]
JOB = """
store = "s"
sources = ["in/*.parquet"]
[build]
size = 40
[[fit]]
target = "x3"
out = "out/m.json"
"""


@cache
def month(number):
    table = flights()
    return table.filter(pc.field("month") == number).slice(0, 2500)


@pytest.fixture
def job():
    Path("jobs [1]").mkdir()
    Path("jobs [1]/job.toml").write_text(JOB)
    for n in range(2):
        parquet(f"jobs [1]/in/{n}.parquet", matrix(300, seed=n))
    return Path("jobs [1]/job.toml")


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize("config", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.stem)
def test_an_example_job_takes_in_what_is_new_and_writes_its_outputs(config):
    job, seen = shutil.copy(config, "."), []
    for numbers in ([1, 2, 3], [4]):
        for n in numbers:
            os.utime(parquet(f"incoming/{n}.parquet", month(n)), (0, 0))
        seen.append(streamcore.run(job))
    assert seen[1].appended == ["incoming/4.parquet"] and seen[1].written == seen[0].written != []
    assert seen[1].dropped == ["incoming/1.parquet"] * (config.stem == "rolling-window")
    for path in (path for path in seen[1].written if path.endswith(".json")):
        assert streamcore.predict(path, month(4), out="p.csv") == 2500
    again = streamcore.run(job)
    assert (again.appended, again.written, again.version) == ([], [], seen[1].version)


def test_a_dry_run_prints_the_plan_and_a_run_with_nothing_new_changes_nothing(cli, job):
    before = contents(job.parent)
    plan = cli("run --dry-run", job).out
    assert plan == "Would append in/0.parquet\nWould append in/1.parquet\nWould write out/m.json\n"
    assert contents(job.parent) == before
    assert cli.json("run", job)["appended_rows"] == 600
    after = {
        path: (data, Path(path).stat().st_mtime_ns) for path, data in contents(job.parent).items()
    }
    assert cli("run", job).out == cli("run --dry-run", job).out == "Nothing new.\n"
    assert after == {p: (d, Path(p).stat().st_mtime_ns) for p, d in contents(job.parent).items()}


def test_an_output_is_made_again_after_a_crash_an_edit_or_its_removal(job, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(outputs, "make", None)
        streamcore.run(job)
    assert streamcore.run(job).written == ["out/m.json"]
    job.write_text(JOB + "quantile = 0.7")
    assert streamcore.run(job).written == ["out/m.json"]
    (job.parent / "out/m.json").unlink()
    assert streamcore.run(job).written == ["out/m.json"]
    assert streamcore.load_model(job.parent / "out/m.json").quantile == 0.7


def test_outputs_from_a_root_of_the_first_release_are_made_again(job, monkeypatch):
    with monkeypatch.context() as patch:
        as_released = Certificate.to_dict
        patch.setattr(Certificate, "to_dict", lambda own: as_released(own) | {"reducer_version": 0})
        with pytest.warns(streamcore.StreamcoreWarning, match="release 0.1.0"):
            streamcore.run(job)
    assert streamcore.run(job, dry_run=True).written == ["out/m.json"]
    assert streamcore.run(job).written == ["out/m.json"]
    assert streamcore.run(job).written == []


def test_a_bad_file_fails_the_run_and_holds_up_no_other(cli, job):
    job.write_text(JOB + '[monitoring]\nlog = "log.jsonl"\nprometheus = "m.prom"')
    streamcore.run(job)
    os.truncate(parquet("jobs [1]/in/2.parquet", matrix(300, seed=2)), 500)
    parquet("jobs [1]/in/3.parquet", matrix(300, seed=3))
    outcome = cli("run", job)
    assert (
        outcome.status == 2
        and "2.parquet" in outcome.err
        and "Appended in/3.parquet" in outcome.out
    )
    metrics = dict(
        line.split() for line in (job.parent / "m.prom").read_text().splitlines() if line[0] != "#"
    )
    assert metrics['streamcore_run_success{name="job"}'] == "0"
    assert metrics['streamcore_rows{name="job"}'] == "900"
    assert float(metrics['streamcore_last_success_timestamp_seconds{name="job"}']) > 1e9
    parquet("jobs [1]/in/2.parquet", matrix(300, seed=2))
    assert cli.json("run", job)["rows"] == 1200
    lines = map(json.loads, (job.parent / "log.jsonl").read_text().splitlines())
    assert [(line["ok"], line["appended_rows"]) for line in lines] == [
        (True, 600),
        (False, 300),
        (True, 300),
    ]


def test_a_fresh_file_waits_and_a_dropped_one_stays_out(job):
    streamcore.run(job)
    Store.open(job.parent / "s").drop("in/0.parquet")
    os.utime("jobs [1]/in/0.parquet", (0, 0))
    job.write_text("settle_seconds = 3600" + JOB)
    parquet("jobs [1]/in/2.parquet", matrix(300, seed=2))
    done = streamcore.run(job)
    assert (done.waiting, done.appended, done.rows) == (["in/2.parquet"], [], 300)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("sources", "sorces", "Did you mean 'sources'"),
        ("size", "sise", "in [build]. Did you mean 'size'"),
        ("target", "taget", "Did you mean 'target'"),
        ("[[fit]]", "[[fits]]", "Did you mean 'fit'"),
        ('out = "out/m.json"', "", "'out' is missing"),
        ("40", '"many"', "whole number"),
        ("40", "50", "was built with 40"),
        ('"x3"', '"x3"\nexact = "no"', "true or false"),
        ('"s"', "s", "Put text in quotes"),
        ("40", '"40"', "without quotes"),
        ('"s"', "\u201cs\u201d", "straight quotes"),
        ('"s"', r'"data\new"', "single quotes"),
        ('"s"', r'"C:\Users"', "single quotes"),
        ('"x3"', '"x3"\nexact = True', "lower case"),
        ("40", "40\nreplace = true", "above the first [section]"),
    ],
)
def test_a_mistake_in_a_job_is_named(cli, job, old, new, words):
    streamcore.run(job)
    job.write_text(JOB.replace(old, new))
    outcome = cli("run", job)
    assert outcome.status == 2 and words in outcome.err


@pytest.mark.parametrize("flags", [(), ("--dry-run",)])
def test_a_job_that_its_own_store_could_not_serve_makes_no_store(cli, job, flags):
    job.write_text(JOB + '[[cluster]]\nk = 3\nout = "out/k.json"\n')
    outcome = cli("run", job, *flags)
    assert outcome.status == 2 and 'for = "k-median" and k = 3 in [build]' in outcome.err
    assert not (job.parent / "s").exists()


def test_the_cron_wrapper_speaks_only_of_failure(job):
    env = os.environ | {"STREAMCORE": str(Path(sys.executable).with_name("streamcore"))}
    good, bad = (
        subprocess.run([ROOT / "scripts/cron-job", path], env=env, capture_output=True, text=True)
        for path in (job, "absent.toml")
    )
    assert (good.returncode, good.stdout, good.stderr) == (0, "", "")
    assert bad.returncode == 2 and "absent.toml" in bad.stderr
