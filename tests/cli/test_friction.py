"""Advice that works when followed, options that repeat, and predictions in a pipe."""

import io
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamcore
from streamcore import InputError
from tests.tables import parquet, sales

TABLE = sales(3000)


@pytest.fixture
def awkward():
    columns = {
        "tags": [[1, 2]] * 3000,
        "photo": [b"\0"] * 3000,
        "order, id": [f"o{n}" for n in range(3000)],
        "it's": [f"n{n}" for n in range(3000)],
        "weight": [f"{n / 7:.3f}" for n in range(3000)],
        "never": pa.nulls(3000, pa.float64()),
    }
    parquet("a.parquet", pa.table(TABLE.to_pydict() | columns))
    return list(columns)


@pytest.mark.parametrize(
    "line",
    [
        "fit a.parquet --target price",
        "fit a.parquet --target price --exclude rooms",
        "build a.parquet --store s",
        "cluster a.parquet --k 2",
    ],
)
def test_one_message_names_every_unusable_column_and_its_command_works(cli, awkward, line):
    refusal = cli(line)
    assert refusal.status == 2 and refusal.err.count("Error:") == 1
    assert all(repr(name) in refusal.err for name in awkward)
    program, *words = shlex.split(refusal.err.splitlines()[-1])
    assert program == "streamcore" and words[-2:] == ["--numeric", "weight"]
    assert cli("", *words).status == 0


def test_a_job_names_every_unusable_column_too(awkward):
    Path("job.toml").write_text('store = "s"\nsources = ["a.parquet"]\nsettle_seconds = 0\n')
    with pytest.raises(InputError) as refusal:
        streamcore.run("job.toml")
    assert all(repr(name) in str(refusal.value) for name in awkward)


def test_no_advice_leaves_out_the_target(cli, awkward):
    refusal = cli("fit a.parquet --target tags")
    assert "Choose other columns" in refusal.err and "--exclude" not in refusal.err


def test_a_comma_in_a_name_gets_its_quoting(cli):
    parquet("a.parquet", TABLE.rename_columns({"price": "price, net"}))
    quoted = cli("fit a.parquet --target", "price, net").err.rpartition(" as ")[2]
    found = cli.json("fit a.parquet --target", *shlex.split(quoted))
    assert found["fits"][0]["target"] == "price, net"


@pytest.mark.parametrize(
    ("twice", "once"),
    [
        ("--exclude area --exclude shop", "--exclude area,shop"),
        ("--features area --features shop", "--features area,shop"),
        ("--categorical rooms --categorical garden", "--categorical rooms,garden"),
        ("--quantile 0.1 --quantile 0.9", "--quantile 0.1,0.9"),
        ("--target area", "--target area"),
        ("--bounds area=:1 --bounds rooms=9:,area=0:3", "--bounds area=0:1,rooms=9:"),
    ],
)
def test_a_list_option_given_twice_adds_up(cli, twice, once):
    parquet("a.parquet", TABLE[:300])
    both = once.replace("--target area", "--target price,area")
    both = both if "--target" in both else f"--target price {both}"
    assert cli.json(f"fit a.parquet --target price {twice}") == cli.json(f"fit a.parquet {both}")


@pytest.mark.parametrize("line", ["", "fit", "fit a --target y --p", "fit a --target y", "log a"])
@pytest.mark.parametrize("word", ["\x1b]0;title\x07", "--\x1b[2J\x9b"])
def test_usage_errors_spell_out_terminal_controls(cli, line, word):
    outcome = cli(line, word)
    assert outcome.status == 2 and outcome.err.replace("\n", "").isprintable()


@pytest.fixture
def model():
    parquet("a.parquet", TABLE)
    fit = streamcore.fit(TABLE, "price", p=2)
    fit.save("model.json")
    return fit


def test_predict_takes_one_record_or_a_list_of_them(model):
    records, expected = TABLE[:3].to_pylist(), model.predict(TABLE[:3])
    np.testing.assert_allclose(model.predict(records), expected)
    for one in (records[0], TABLE[:1].to_pandas().iloc[0]):
        np.testing.assert_allclose(model.predict(one), expected[:1])
    del records[1]["area"]
    assert np.isnan(model.predict(records)).ravel().tolist() == [False, True, False]


def test_predict_writes_only_rows_to_standard_output(cli, model):
    outcome = cli("predict model.json a.parquet --keep shop")
    assert outcome.out == cli("predict model.json a.parquet --keep shop --out -").out
    printed = pd.read_csv(io.StringIO(outcome.out))
    assert printed["shop"].tolist() == TABLE["shop"].to_pylist() and not Path("-").exists()
    np.testing.assert_allclose(printed.drop(columns="shop").squeeze(), model.predict(TABLE).ravel())
    cli.refuses("predict model.json a.parquet --json", "Give --out FILE")


def test_a_record_in_a_pipe_is_predicted_and_a_closed_pipe_is_quiet(model):
    predict = f"{shlex.quote(sys.executable)} -m streamcore predict model.json"
    record = TABLE[:1].to_pandas().iloc[0].to_json()
    parquet("long.parquet", sales(60_000))
    script = f"echo {shlex.quote(record)} | {predict} - | tail -1; {predict} long.parquet | head -1"
    done = subprocess.run(script, shell=True, capture_output=True, text=True)
    assert done.stderr == ""
    assert float(done.stdout.split()[0]) == pytest.approx(model.predict(TABLE[:1]).item())
