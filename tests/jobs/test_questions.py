"""Formulas, filters and groups in a job."""

import json
from pathlib import Path

import pandas as pd
import pytest

import streamcore
from tests.tables import IGNORE_WARNINGS, parquet, sales

pytestmark = pytest.mark.filterwarnings(IGNORE_WARNINGS)
JOB = """
store = "s"
sources = ["in/*.parquet"]
[build]
where = "area > 30"
[[fit]]
formula = "log(price) ~ log(area) + rooms * shop"
where = "not garden"
quantile = [0.25, 0.75]
test = ["equal slopes"]
out = "one.json"
table = "one.md"
[[fit]]
formula = "price ~ area"
by = ["shop", "garden"]
out = "many.json"
table = "many.csv"
[[predict]]
model = "many.json"
sources = ["in/*.parquet"]
out = "predictions.csv"
[[report]]
model = "many.json"
out = "report.html"
[monitoring]
log = "runs.jsonl"
"""


def test_each_night_gives_the_fits_of_all_files():
    Path("job.toml").write_text(JOB)
    for night in range(3):
        parquet(f"in/{night}.parquet", sales(seed=night))
        assert len(streamcore.run("job.toml").written) >= 4
        one, many = map(streamcore.load_model, ("one.json", "many.json"))
        for found, where in ((one, "area > 30 and not garden"), (many, "area > 30")):
            taus, by = [0.25, 0.75] if found is one else None, getattr(found, "by", None) or None
            plain = streamcore.fit("in", formula=found.formula, where=where, quantile=taus, by=by)
            assert [own.loss for own in found] == pytest.approx([own.loss for own in plain], 1e-9)
            assert found.rows == plain.rows and all(own.exact for own in found)
    assert one.rows_read == 3000 and "equal slopes" in Path("one.md").read_text()
    assert len(pd.read_csv("many.csv")) == 12
    assert pd.read_csv("predictions.csv").prediction.to_numpy() == pytest.approx(many.predict("in"))
    last = json.loads(Path("runs.jsonl").read_text().splitlines()[-1])
    assert [score["status"] for score in last["scores"]] == ["ok", "ok"]
    assert streamcore.run("job.toml").written == []
    Path("one.md").unlink()
    assert streamcore.run("job.toml").written and Path("one.md").exists()


@pytest.mark.parametrize(
    ("right", "wrong", "named"),
    [
        ("log(area", "log(aera", "Did you mean 'area'"),
        ("not garden", "not (garden", "filter"),
        ("area > 30", "shop > 30 +", "filter"),
        ('"shop", "garden"', '"shops"', "Did you mean 'shop'"),
        ("one.md", "one.doc", ".tex"),
        ("price ~ area", "price ~ log(shop)", "shop"),
    ],
)
def test_a_first_run_with_a_slip_makes_no_store(cli, right, wrong, named):
    Path("job.toml").write_text(JOB.replace(right, wrong))
    parquet("in/0.parquet", sales())
    for line in ("run job.toml --dry-run", "run job.toml"):
        outcome = cli(line)
        assert outcome.status == 2 and named in outcome.err and not Path("s").exists()


def test_a_batch_is_scored_only_on_the_rows_that_its_model_is_for():
    job = 'store = "s"\nsources = ["in/*.parquet"]\n[scoring]\naction = "hold"\n[[fit]]\n'
    Path("job.toml").write_text(job + 'formula = "price ~ area"\nwhere = "garden"\nout = "m.json"')
    for night in range(4):
        rows = sales(seed=night).to_pandas()
        rows.loc[~rows.garden, "price"] *= 1000 if night == 3 else 1
        Path("in").mkdir(exist_ok=True)
        rows.to_parquet(f"in/{night}.parquet")
        done = streamcore.run("job.toml")
    (score,) = done.scores
    assert (score["status"], score["rows"]) == ("ok", rows.garden.sum())
    assert score["loss_ratio"] == pytest.approx(1, abs=0.2)
