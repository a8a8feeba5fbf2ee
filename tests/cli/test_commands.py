import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from streamcore.cli.main import commands
from tests.tables import contents, matrix, parquet, sales


@pytest.fixture
def store(cli):
    parquet("a.parquet", sales(600))
    return cli.json("build a.parquet --store s --size 60")


def test_json_has_the_documented_keys(cli, store):
    keys = {"rows", "skipped_rows", "coreset_rows", "columns", "batches", "version", "digest"}
    assert keys <= store.keys()
    assert store["columns"] == sales().column_names
    fits = cli.json("fit s --target price,area --quantile 0.25,0.75")["fits"]
    assert [(one["target"], one["quantile"]) for one in fits] == [
        (target, tau) for target in ("price", "area") for tau in (0.25, 0.75)
    ]
    assert {"coefficients", "loss", "exact", "gap", "passes", "rank"} <= fits[0].keys()
    assert list(fits[0]["coefficients"]) == [
        "(intercept)",
        "rooms",
        "garden",
        "shop=south",
        "shop=west",
    ]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit s --target price --quantile 0", ["strictly between 0 and 1"]),
        ("fit s --target price --quantile 0.5,1", ["strictly between 0 and 1"]),
        ("fit s --target price --quantile half", ["--quantile"]),
        ("fit s --target price --p 0.5", ["from 1 to 20"]),
        ("fit s --target price --p nan", ["finite"]),
        ("fit s --target price --p 2 --quantile 0.5", ["cannot go with"]),
        ("fit s --target prise", ["Did you mean 'price'"]),
        ("fit a.parquet --target prise", ["Did you mean 'price'"]),
        ("fit s --target price --features aera", ["Did you mean 'area'"]),
        ("fit s --target shop", ["holds text"]),
        ("fit nowhere --target price", ["does not exist"]),
        ("build a.parquet --store new --p 0.9", ["from 1 to 20"]),
        ("build a.parquet --store new --size 5", ["too small"]),
        ("build a.parquet --store new --size 50 --eps 0.1", ["not both"]),
        ("build a.parquet --store new --method lewis", ["Did you mean"]),
        ("build a.parquet --store new --method lifted-bss --p 3", ["even"]),
        ("build a.parquet --store new --method lifted-bss --p 20", ["monomials"]),
        ("build a.parquet --store new --memory lots", ["500MB"]),
        ("build a.parquet --store new --weights shop", ["does not hold numbers"]),
        ("build a.parquet nowhere.csv --store new", ["nowhere.csv", "does not exist"]),
        ("build empty.csv --store new", ["is empty"]),
        ("build none.parquet --store new", ["no rows"]),
        ("build *.zarr --store new", ["No file matches"]),
        ("build a.parquet --store s", ["already exists"]),
        ("build a.parquet --store .", ["not a store"]),
        ("append s fewer.parquet", ["lacks the column 'rooms'"]),
        ("append s retyped.parquet", ["'area' of retyped.parquet has 'south'"]),
        ("append s good.parquet infinite.parquet", ["Row 3 ", "'area'"]),
        ("append new a.parquet", ["no store"]),
        ("export s out.xlsx", [".parquet, .csv or .zarr"]),
        ("export s a.parquet", ["is an input"]),
    ],
)
def test_a_mistake_gets_one_message_and_changes_nothing(cli, store, line, words):
    table = sales(5, 1)
    Path("empty.csv").touch()
    parquet("good.parquet", sales(9, 2))
    parquet("none.parquet", table[:0])
    parquet("fewer.parquet", table.drop_columns("rooms"))
    parquet("retyped.parquet", table.set_column(0, "area", table["shop"]))
    parquet("infinite.parquet", table.set_column(0, "area", pa.array([1, 2, 3, np.inf, 5])))
    before = contents(".")
    cli.refuses(line, *words)
    assert contents(".") == before
    assert not Path("new").exists()


def test_eps_is_reported_with_its_kind(cli):
    parquet("a.parquet", matrix(5000))
    eps = cli.json("build a.parquet --store s --eps 0.1 --p 2")["eps"]
    assert (eps["kind"], eps["reached"] <= 0.1) == ("proved", True)
    assert "(proved)" in cli("info s").out


def test_users_text_stays_text_in_the_terminal_and_in_csv(cli):
    table = sales(60, shops=("=1+1", "-5", "\x1b[31mred")).rename_columns({"area": "@area\x1b[2J"})
    parquet("a.parquet", table)
    shown = cli("build a.parquet --store s").out + cli("fit s --target price").out
    cli("export s out.csv")
    written = Path("out.csv").read_text()
    assert "\x1b" not in shown + written
    assert "\\x1b[2J" in shown
    assert all(cell in written for cell in ['"\'=1+1"', '"-5"', "\"'@area"])


@pytest.mark.parametrize("name", commands.commands)
def test_help_has_an_example(cli, name):
    assert f"streamcore {name}" in cli(f"{name} --help").out.partition("Example")[2]


def test_a_terminal_gets_a_progress_bar_with_rate_and_time_left():
    parquet("a.parquet", matrix(2000))
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "streamcore", "build", "a.parquet", "--store", "s"]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=theirs, env=environment, check=True)
    assert re.search(r"2,000 rows .* rows/s .* left", os.read(ours, 65536).decode(errors="ignore"))


@pytest.mark.parametrize(
    ("line", "heavy"),
    [
        ("fit s --target price", {"pandas", "dask", "zarr", "rich"}),
        ("fit s --target price --p 2", {"pandas", "dask", "zarr", "scipy", "numba", "rich"}),
        ("fit a.parquet --target price --explain", {"pandas", "dask", "scipy", "numba", "rich"}),
        ("build a.parquet --store new", {"pandas", "zarr"}),
    ],
)
def test_a_command_loads_no_heavy_library_that_it_does_not_need(store, line, heavy):
    code = (
        f"import sys; from streamcore.cli.main import run; assert not run({line.split()});"
        f"print({heavy} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("set()\n")


def test_the_demo_shows_its_commands_and_true_losses(cli):
    outcome = cli("demo --dir tour")
    assert "$ streamcore append flights.store december.zarr" in outcome.out
    losses = re.search("loss on all rows(.*)", outcome.out)[1].replace(",", "").split()
    optima = [673702.610133, 1764545.92171, 1017750.57756]  # from R's quantreg 5.94
    assert all(1 <= float(loss) / best < 1.02 for loss, best in zip(losses, optima, strict=True))
    assert cli.json("info tour/flights.store")["rows"] == 327_346
