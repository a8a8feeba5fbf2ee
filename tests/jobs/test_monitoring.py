"""The log and the gauges tell the truth after any failure."""

import json
import signal
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pytest

import streamcore
from streamcore import InputError, StreamcoreError
from streamcore.jobs import monitoring
from tests.store import processes
from tests.tables import matrix, parquet

JOB = """store = "s"
sources = ["in/*.parquet"]
[monitoring]
log = "log.jsonl"
prometheus = "m.prom"
"""


def gauges():
    lines = [line for line in Path("m.prom").read_text().splitlines() if line[0] != "#"]
    return {line.split("{")[0].removeprefix("streamcore_"): line.split()[-1] for line in lines}


def log():
    return list(map(json.loads, Path("log.jsonl").read_text().splitlines()))


@pytest.fixture
def succeeded():
    parquet("in/0.parquet", matrix(300))
    Path("job.toml").write_text(JOB)
    streamcore.run("job.toml")
    parquet("in/1.parquet", matrix(300, seed=1))
    assert gauges()["run_success"] == "1"
    return gauges()["last_success_timestamp_seconds"]


def finish(process):
    process.join()
    return process.exitcode


@pytest.mark.parametrize("remembered", [True, False])
@pytest.mark.parametrize(
    "text", ["typo = 1\n" + JOB, "replace = 3\n" + JOB, "[[\n" + JOB, JOB[12:], "", None]
)
def test_a_bad_job_file_is_a_failed_run(succeeded, text, remembered):
    if not remembered and text:
        Path(".job.toml.monitoring").unlink()
    Path("job.toml").unlink() if text is None else Path("job.toml").write_text(text)
    with pytest.raises(InputError) as failure:
        streamcore.run("job.toml")
    found = gauges()
    assert (found["run_success"], found["last_success_timestamp_seconds"]) == ("0", succeeded)
    assert (log()[-1]["ok"], log()[-1]["error"]) == (False, str(failure.value))


def test_a_bad_job_file_overwrites_no_file_that_it_names_by_mistake(succeeded):
    before = Path("in/0.parquet").read_bytes()
    Path("job.toml").write_text("typo = 1\n" + JOB.replace("m.prom", "in/0.parquet"))
    with suppress(InputError):
        streamcore.run("job.toml")
    assert Path("in/0.parquet").read_bytes() == before and gauges()["run_success"] == "0"


def test_the_last_success_is_zero_until_there_is_one():
    Path("job.toml").write_text(JOB)
    assert streamcore.run("job.toml").refused
    assert gauges()["last_success_timestamp_seconds"] == "0"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_is_no_success(succeeded, number):
    process = processes.start(processes.signal_at, number, "os.link", "2.json", "run job.toml")
    assert finish(process) == (130 if number == signal.SIGINT else -number)
    killed = number == signal.SIGKILL
    assert gauges()["run_success"] == ("NaN" if killed else "0")
    assert gauges()["last_success_timestamp_seconds"] == succeeded
    assert [line["ok"] for line in log()] == [True] + [False] * (not killed)


@pytest.mark.parametrize("size", [0, 3000])
def test_a_full_disk_leaves_no_success_and_no_half_line(succeeded, size):
    Path("log.jsonl").write_text("{}\n" * 990)
    assert finish(processes.start(processes.with_file_limit, size, "run job.toml")) == 1
    assert gauges().get("run_success") == ("0" if size else None)
    assert log() == [{}] * 990


def test_a_textfile_that_cannot_be_replaced_is_written_in_place(succeeded, monkeypatch):
    def no_space(*_):
        raise StreamcoreError("No space left on device.")

    monkeypatch.setattr(monitoring, "write_text", no_space)
    Path("in/2.parquet").write_text("PAR1")
    assert streamcore.run("job.toml").refused
    assert (gauges()["run_success"], gauges()["rows"]) == ("0", "600")


@pytest.mark.parametrize("broken", ["log.jsonl", "m.prom"])
def test_each_file_tells_of_the_other_s_failure_and_hides_no_error(cli, succeeded, broken):
    Path(broken).unlink()
    Path(broken).mkdir()
    with pytest.raises(StreamcoreError, match=f"Cannot write .*{broken}"):
        streamcore.run("job.toml")
    assert not log()[-1]["ok"] if broken == "m.prom" else gauges()["run_success"] == "0"
    Path("job.toml").write_text(JOB + "[build]\np = 2")
    cli.refuses("run job.toml", "was built with", broken)


def test_labels_pass_no_control_character():
    target = "y\x1b[2J\r\x9b\u202e\n"
    name = 'a\x07"b.toml'
    fit = f'[[fit]]\ntarget = {json.dumps(target)}\nout = "m.json"\n'
    Path(name).write_text(JOB + fit)
    for day in range(2):
        rows = matrix(300, seed=day)
        parquet(f"in/{day}.parquet", pa.table({"x": rows[:, 0], target: rows[:, 3]}))
        streamcore.run(name)
    text = Path("m.prom").read_bytes().decode()
    assert text.replace("\n", "").isprintable()
    assert r'name="a\\x07\"b"' in text and r'target="y\\x1b[2J\\r\\x9b\\u202e\n"' in text
