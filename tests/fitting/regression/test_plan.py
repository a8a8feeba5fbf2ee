"""The plan says what a fit does: its method, its reads and its memory."""

import re
import shlex
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamcore
from streamcore import InputError, Store
from streamcore.engine.plan import Storage, forcing
from streamcore.fitting.regression import plan as plans
from streamcore.fitting.regression.facts import SourceFacts
from streamcore.jobs.checks import fit_options
from streamcore.sources.leaf import RawLeaf
from tests.tables import IGNORE_WARNINGS, contents, matrix, panel, parquet

pytestmark = pytest.mark.filterwarnings(IGNORE_WARNINGS)

PAGE = (Path(__file__).parents[3] / "docs" / "scaling.md").read_text()
COSTS = re.findall(r"^\| ([\w ]+) \|(?: `(.*)`)? \| ([\w -]+) \| (\d+) \| (\d+) \|$", PAGE, re.M)
LONG, HELD = 80_000, 30_000
SOURCES = {
    "short file": "short.parquet",
    "long file": "long.parquet",
    "long text": "long.csv",
    "store of long files": "files.store",
    "store of long text": "text.store",
}


def table(rows):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, rows)).round(4)
    shop, unit = (np.char.add("v", rng.integers(n, size=rows).astype(str)) for n in (40, 100))
    y = (x + z + rng.standard_t(4, rows)).round(4)
    return pd.DataFrame({"x": x, "z": z, "shop": shop, "unit": unit, "y": y})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with chdir(made := tmp_path_factory.mktemp("costs")):
        table(3000).to_parquet("short.parquet")
        (long := table(LONG)).to_parquet("long.parquet", row_group_size=5000)
        long.to_csv("long.csv", index=False)
        for name, source in (("files.store", "long.parquet"), ("text.store", "long.csv")):
            Store.create(name, size=3000, leaf_rows=5000).append(source)
    return made


def test_the_table_of_costs_has_every_method():
    assert {row[2] for row in COSTS} == set(plans.FitMethod)


@pytest.mark.parametrize(("source", "options", "method", "usual", "most"), COSTS)
def test_the_docs_the_plan_and_the_fit_agree_on_the_reads(
    cli, folder, source, options, method, usual, most
):
    words = [folder / SOURCES[source], *shlex.split(options)]
    words += ["--target", "y"] * ("--formula" not in words)
    words += ["--features", "x,z"] * {"--formula", "--features"}.isdisjoint(words)
    words += ["--leaf-rows", 5000] * source.startswith("long")
    with forcing(held=HELD):
        plan = cli.json("fit --explain", *words)
        if method == "tracked":
            cli.json("fit", *words)
        result = cli.json("fit", *words)
    assert (plan["method"], plan["reads"], plan["most_reads"]) == (method, int(usual), int(most))
    assert all(fit["exact"] == plan["exact"] for fit in result["fits"])
    reads = result["rows_read"] / result["rows"]
    assert reads <= min(plan["most_reads"], plan["reads"] + 2)
    assert reads == plan["reads"] or plan["reads"] < plan["most_reads"]


@pytest.mark.parametrize(
    "line",
    [
        "t.parquet --formula y~ns(a,3)*f0 --out m.json --table t.md",
        "t.parquet --target y --absorb f0 --effects e.csv",
        "t.parquet --target y --size 300",
        "s --target y --track --where a>0",
        "s --target y --by f0",
    ],
)
def test_an_explanation_reads_no_row_and_writes_nothing(cli, line, monkeypatch):
    panel().to_parquet("t.parquet")
    Store.create("s", size=500).append("t.parquet")
    before = contents(".")
    monkeypatch.setattr(RawLeaf, "check", None)
    monkeypatch.setenv("COLUMNS", "80")
    shown = cli(f"fit {line} --explain")
    assert shown.status == 0 and max(map(len, shown.out.splitlines())) <= 80
    assert {"method", "why", "reads", "memory"} <= set(shown.out.split())
    assert contents(".") == before


def test_explain_takes_the_arguments_of_fit_and_refuses_what_it_does():
    plan = streamcore.explain(matrix(), "x3", ["x0"], None, 0.9)
    assert plan.to_dict()["rows"] == 3000 and "in memory, exact" in repr(plan)
    assert list(plan.passed_over) == ["moments", "coreset", "by levels"]
    for options, words in (
        ({"features": ["nope"]}, "nope"),
        ({"track": True}, "needs one"),
        ({"memory": "50MB"}, "the limit is 50 MB"),
        ({"quantlie": 0.5}, "quantlie"),
    ):
        for verb in (streamcore.explain, streamcore.fit):
            with pytest.raises(InputError, match=words):
                verb(matrix(), "x3", **options)


def test_the_coreset_of_a_store_whose_sources_have_gone_is_explained():
    Store.create("s", size=300).append(parquet("t.parquet", matrix()))
    Path("t.parquet").unlink()
    assert streamcore.explain("s", "x3").reads == streamcore.explain("s", "x3", p=2).reads == 0


def test_a_job_does_not_take_explain(cli):
    lines = ['store = "s"', 'sources = ["t.parquet"]', "[[fit]]", 'target = "x3"', 'out = "m.json"']
    Path("job.toml").write_text("\n".join([*lines, "explain = true"]))
    cli.refuses("run job.toml", "'explain'")


@pytest.mark.parametrize("has_text", [False, True])
def test_a_higher_limit_never_leaves_less_room_and_workers_change_no_size(has_text):
    asked = fit_options({"target": "y", "exact": True})
    lengths = (250_000, 200_000, 100_000, 50_000, 20_000)
    source = SourceFacts(
        storage=Storage.LOCAL, rows=10**8, leaf_lengths=lengths, row_bytes=900, buffer_bytes=4e7
    )
    facts = {"features": ["x0", "x1"], "p": 1, "has_text": has_text, "source": source}
    rooms = []
    for limit in range(400 * 10**6, 5000 * 10**6, 7 * 10**6):
        one, many = (
            plans.plan_regression(asked, plans.Facts(**facts, limit=limit, workers=workers))
            for workers in (1, 8)
        )
        assert (one.engine.held, one.budget.leaf_rows) == (many.engine.held, many.budget.leaf_rows)
        budget = many.budget
        assert budget.fixed + budget.rows + budget.reading <= limit
        assert budget.workers * source.worker_bytes(budget.leaf_rows) <= budget.reading + 1
        spare = limit - budget.allowance().planned
        rooms.append((spare, spare - budget.reading, many.engine.held))
    assert (np.diff(rooms, axis=0) >= 0).all()


LADDERS = {
    "plain": ("t.parquet", {"target": "y", "features": ["a", "b"]}),
    "text": ("t.parquet", {"target": "y", "p": 2}),
    "by levels": ("t.csv", {"target": "y", "features": ["a", "f1"]}),
    "formula": ("t.parquet", {"formula": "y ~ ns(a, 4) + b * f0"}),
    "many quantiles": ("t.parquet", {"target": "y", "features": ["a"], "quantile": "0.1:0.9:0.05"}),
    "errors": ("t.parquet", {"target": "y", "features": ["a", "f0"], "standard_errors": True}),
    "store": ("s", {"target": "y", "exact": True}),
    "coreset": ("t.parquet", {"target": "y", "exclude": ["f1"], "size": 500}),
    "fixed effects": ("t.parquet", {"target": "y", "features": ["a"], "absorb": "f1"}),
}


@pytest.mark.parametrize("kind", LADDERS)
def test_more_memory_never_brings_a_refusal(kind):
    (frame := panel(40_000, (12, 500))).to_parquet("t.parquet")
    source, options = LADDERS[kind]
    if source == "s":
        Store.create("s", size=500, exclude=["f1"]).append("t.parquet")
    elif source == "t.csv":
        frame.to_csv(source)
    least, ran = streamcore.explain(source, **options).least_memory, []
    for more in (-1, 0, 10e6, 30e6, 60e6, 120e6, 250e6, 700e6):
        try:
            ran.append(bool(streamcore.fit(source, memory=int(least + more), **options)))
        except InputError as error:
            assert "Raise --memory" in str(error)
            ran.append(False)
    assert ran == sorted(ran) and ran[-1] and not ran[0]


@pytest.mark.skipif(sys.platform != "linux", reason="It reads the peak from /proc.")
def test_the_peak_stays_under_the_least_limit():
    parquet("t.parquet", matrix(600_000, 21), row_group_size=100_000)
    options = {"quantile": [0.1, 0.5], "standard_errors": True}
    least = streamcore.explain("t.parquet", "x20", **options).least_memory
    code = (
        f"from streamcore import fit; found = fit('t.parquet', 'x20', memory={least}, **{options});"
        "assert all(one.exact for one in found); print(open('/proc/self/status').read())"
    )
    status = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1]) < least
