"""Mistakes are found by a dry run, and one in a first run fixes nothing for good."""

from pathlib import Path

import pytest

import streamcore
from streamcore import InputError, Store
from tests.tables import parquet, sales

TOP = 'store = "s"\nsources = ["in/*.parquet"]\n'
FIT = '[[fit]]\nout = "m.json"\ntarget = "price"\n'


def run(text, **options):
    Path("job.toml").write_text(TOP + text)
    return streamcore.run("job.toml", **options)


@pytest.fixture(autouse=True)
def source(own_folder):
    parquet("in/0.parquet", sales(200))


@pytest.mark.parametrize("built", [False, True])
@pytest.mark.parametrize(
    ("text", "words"),
    [
        (FIT.replace("price", "prize"), "Did you mean 'price'"),
        (FIT.replace("price", "shop"), "holds text"),
        (FIT + 'features = ["aera"]', "Did you mean 'area'"),
        (FIT + 'exact = true\ncluster = "shopp"', "Did you mean 'shop'"),
        (FIT + "bounds = {aera = [0, 1]}", "Did you mean 'area'"),
        (FIT + 'constraints = ["aera <= 1"]', "Did you mean 'area'"),
        (FIT + "quantile = 5", "between 0 and 1"),
        ('[[low_rank]]\nout = "m.json"\nk = 2\nloss = "cells"', "Unknown loss"),
        ('[[export]]\nout = "m.json"', "must end in"),
    ],
)
def test_a_dry_run_refuses_the_outputs_that_a_run_refuses(built, text, words):
    if built:
        run("")
    planned, done = run(text, dry_run=True), run(text)
    assert words in planned.refused["m.json"] and "m.json" in done.refused
    assert planned.written == planned.appended == done.appended == []
    assert Path("s").exists() == built


def test_a_dry_run_refuses_to_clean_only_the_worst_rows():
    text = '[[low_rank]]\nout = "m.json"\nk = 1\nloss = "sparse"\n'
    text += '[[predict]]\nout = "p.csv"\nmodel = "m.json"\nsources = ["in/0.parquet"]\n'
    assert not run(text + "cleaned = true", dry_run=True).refused
    assert "not both" in run(text + "cleaned = true\nworst = 5", dry_run=True).refused["p.csv"]


def test_levels_and_widths_are_checked_once_they_are_known():
    level, wide = FIT + 'bounds = {"shop=east" = [0, 1]}\n', '[[low_rank]]\nout = "k"\nk = 9'
    assert not run(level + wide, dry_run=True).refused
    run("")
    assert list(run(level + wide, dry_run=True).refused) == ["m.json", "k"]


@pytest.mark.filterwarnings("ignore:.*too few clusters")
def test_a_cluster_column_may_be_left_out_of_the_store():
    text = FIT + 'exact = true\ncluster = "rooms"\n[build]\nexclude = ["rooms"]'
    assert run(text, dry_run=True).written == run(text).written == ["m.json"]


@pytest.mark.parametrize("wrong", ['exclude = ["aera"]', 'exclude = ["price"]', 'weights = "shop"'])
@pytest.mark.parametrize("right", ["", '[build]\nexclude = ["area"]\nweights = "rooms"'])
@pytest.mark.parametrize("left", [False, True], ids=["no store", "an empty store was left"])
def test_a_failed_first_run_fixes_no_settings(cli, wrong, right, left):
    if left:
        key, value = wrong.split(" = ")
        Store.create("s", **{key: value.strip('["]')})
    else:
        Path("job.toml").write_text(f"{TOP}{FIT}[build]\n{wrong}")
        assert cli("run job.toml").status == 2 and not Path("s").exists()
    done = run(FIT + right)
    assert (done.rows, done.version, done.written, done.refused) == (200, 1, ["m.json"], {})
    assert ("area" in Store.open("s").info().columns) == (not right)
    assert [line.action for line in Store.open("s").log()] == ["create", "append"]


def test_an_empty_store_keeps_the_settings_that_the_job_does_not_name():
    Store.create("s", p=2, size=50)
    run("[build]\nsize = 60")
    settings = Store.open("s").info().settings
    assert (settings["p"], settings["size"]) == (2, 60)
    with pytest.raises(InputError, match="was built with 60"):
        run("[build]\nsize = 70")
