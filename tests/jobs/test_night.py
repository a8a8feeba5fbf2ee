"""A night's work: score what is new, keep exact fits current, write predictions and a report."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamcore
from streamcore import InputError, Store, StreamcoreWarning
from streamcore.jobs import outputs
from tests.tables import IGNORE_WARNINGS, contents, pinball

TOP = 'store = "s"\nsources = ["in/*"]\nreplace = true\n'
BUILD = '[build]\nsize = 300\nexclude = ["day"]\n[monitoring]\nlog = "log"\nprometheus = "prom"\n'
FIT = '[[fit]]\ntarget = "y"\nquantile = [0.1, 0.9]\nexact = true\nout = "m.json"\n'
HOLD = '[scoring]\naction = "hold"\n'
ROWS = 3000


def arrive(number, scale=1.0, folder="in", day=None):
    rng = np.random.default_rng(number)
    x = rng.normal(size=ROWS)
    frame = pd.DataFrame({"x": x, "y": scale * (x + rng.standard_t(4, ROWS))})
    Path(folder).mkdir(exist_ok=True)
    frame.assign(day=pd.Timestamp(day or f"2024-06-{number + 1:02d}")).to_parquet(
        f"{folder}/{number}.parquet"
    )
    return frame


def job(*parts, days=0):
    Path("job.toml").write_text("".join(parts))
    for number in range(days):
        arrive(number)
        streamcore.run("job.toml")


def gauges():
    lines = re.findall(
        r'^streamcore_(\w+)\{name="job",?(.*)\} (.*)', Path("prom").read_text(), re.M
    )
    return {f"{name} {labels}".strip(): float(value) for name, labels, value in lines}


def test_a_job_tracks_its_exact_fits_and_lets_go_of_those_that_leave_it(cli):
    median = FIT.replace("[0.1, 0.9]", "0.5").replace("m.json", "n.json")
    job(TOP, BUILD, FIT, median, days=2)
    arrive(2)
    assert "exact; read 3,000 rows" in cli("run job.toml").out
    model, store = streamcore.load_model("m.json"), Store.open("s")
    assert model[1].loss == pytest.approx(streamcore.fit("s", "y", quantile=0.9, exact=True).loss)
    assert (model.rows_read, gauges()["run_rows_read"], store.info().version) == (ROWS, 2 * ROWS, 3)
    assert streamcore.fit("s", "y", quantile=0.5, track=True).rows_read == 0
    job(TOP, BUILD, FIT.replace('"y"', '"yy"'))
    assert streamcore.run("job.toml").refused and len(store.info().tracked) == 2
    job(TOP, BUILD, FIT, "track = false\n")
    done = streamcore.run("job.toml")
    assert len(done.untracked) == 1 and done.fits["m.json"]["rows_read"] == 3 * ROWS
    assert [(fit.quantiles, fit.jobs) for fit in store.info().tracked] == [([0.5], [])]
    assert (
        len(list(Path("s/tracked").iterdir())) == 2 and not store.gc(10, dry_run=True).freed_files
    )


def test_two_jobs_on_one_store_keep_each_others_fits():
    job(TOP, BUILD, FIT, days=1)
    Path("other.toml").write_text(TOP + FIT.replace("0.1, ", "").replace("m.json", "n.json"))
    assert not streamcore.run("other.toml").untracked and not streamcore.run("job.toml").untracked
    assert sorted(fit.jobs for fit in Store.open("s").info().tracked) == [
        ["job.toml"],
        ["other.toml"],
    ]


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize(
    "more", ["", "track = false\n", 'absorb = "day"\neffects = "out/e.csv"\n', 'where = "x > -2"\n']
)
def test_a_fit_that_lacks_its_sources_keeps_its_outputs_fails_and_is_tried_again(cli, more):
    fit = FIT.replace("m.json", "out/m.json") + 'table = "out/t.md"\n' + more
    users = '[[predict]]\nmodel = "out/m.json"\nsources = ["in/*"]\nout = "out/p.csv"\n'
    users += '[[report]]\nmodel = "out/m.json"\nout = "out/r.html"\n[[export]]\nout = "c.csv"\n'
    job(TOP, BUILD, fit, users, days=1)
    before = contents("out")
    Path("in/0.parquet").rename("away")
    arrive(1, scale=2)
    for written in (["c.csv"], []):
        assert cli("run job.toml").status == 2 and contents("out") == before
        line = json.loads(Path("log").read_text().splitlines()[-1])
        assert (line["ok"], line["written"], line["rows"]) == (False, written, 2 * ROWS)
        assert list(line["refused"]) == ["out/m.json", "out/p.csv", "out/r.html"]
        assert "0.parquet" in line["refused"]["out/m.json"]
        assert (gauges()["run_success"], gauges()["run_inexact_fits"]) == (0, 1)
    Path("away").rename("in/0.parquet")
    done = streamcore.run("job.toml")
    assert done.fits["out/m.json"]["exact"] and len(done.written) == 3 and not done.refused
    assert not streamcore.run("job.toml").written


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
def test_a_fit_that_runs_out_of_passes_is_not_written(hold_at_most):
    hold_at_most(200, 2)
    fit = '[[fit]]\ntarget = "y"\np = 1.2\nexact = true\nmax_passes = 1\nout = "m.json"\n'
    arrive(0)
    job(TOP, BUILD, fit)
    assert "raise tol" in streamcore.run("job.toml").refused["m.json"]
    assert not Path("m.json").exists() and gauges()["run_inexact_fits"] == 1
    job(TOP, BUILD, fit, "tol = 0.1\n")
    assert streamcore.run("job.toml").written == ["m.json"]


def test_each_batch_is_scored_by_the_model_from_before_it():
    job(TOP, BUILD, FIT, days=3)
    before, rows = streamcore.load_model("m.json"), arrive(3)
    streamcore.run("job.toml")
    (score,) = json.loads(Path("log").read_text().splitlines()[-1])["scores"]
    low, high = before.predict(rows).T
    assert (score["batch"], score["status"], score["rows"]) == ("in/3.parquet", "ok", ROWS)
    assert score["fits"][1]["mean_loss"] == pytest.approx(pinball(rows.y - high, 0.9) / ROWS, 1e-6)
    streamcore.run("job.toml")
    shown, labels = gauges(), 'model="m.json",target="y"'
    assert shown[f'batch_share_below {labels},tau="0.1"'] == pytest.approx(np.mean(rows.y < low))
    inside = np.mean(rows.y.between(low, high))
    assert shown[f'batch_coverage {labels},lower="0.1",upper="0.9"'] == pytest.approx(inside)
    assert shown['batch_deviation model="m.json"'] == score["deviation"] < 1


@pytest.mark.parametrize("nights", [1, 5], ids=["a backlog", "night by night"])
@pytest.mark.parametrize("fit", [FIT, FIT.replace("exact = true\n", "")], ids=["exact", "coreset"])
def test_a_day_that_is_60_times_too_large_is_warned_of_by_default(nights, fit):
    for number in range(5):
        arrive(number)
    job(TOP, BUILD, fit, days=0)
    for number in range(nights):
        arrive(10 + number)
        streamcore.run("job.toml")
    arrive(20, scale=60)
    with pytest.warns(StreamcoreWarning, match=r"in/20.parquet is unusual.* times the usual"):
        done = streamcore.run("job.toml")
    assert done.appended == ["in/20.parquet"] and gauges()["run_unusual_batches"] == 1


def test_a_first_run_warns_of_a_bad_day_among_its_files():
    for number in range(6):
        arrive(number, 60 if number == 2 else 1)
    job(TOP, BUILD, FIT)
    with pytest.warns(StreamcoreWarning, match="in/2.parquet is unusual"):
        scores = streamcore.run("job.toml").scores
    assert [one["status"] for one in scores].count("ok") == 5 and scores[0]["estimated"]


def test_a_warning_outlives_a_run_that_fails_after_its_append(monkeypatch):
    job(TOP, BUILD, FIT, days=2)
    arrive(2, scale=60)
    with monkeypatch.context() as patch, pytest.raises(TypeError), pytest.warns(StreamcoreWarning):
        patch.setattr(outputs, "make", None)
        streamcore.run("job.toml")
    with pytest.warns(StreamcoreWarning, match="in/2.parquet is unusual"):
        streamcore.run("job.toml")
    assert not streamcore.run("job.toml").scores


def test_a_held_batch_waits_until_it_is_accepted_or_corrected(cli):
    job(TOP, BUILD, HOLD, FIT, days=2)
    arrive(2, scale=60), arrive(3, scale=1e-3), arrive(4), arrive(5, scale=60)
    before = contents(".")
    assert streamcore.run("job.toml", dry_run=True).held == ["in/2.parquet", "in/5.parquet"]
    assert contents(".") == before
    outcome = cli("run job.toml")
    assert outcome.status == 2 and "--accept in/2.parquet" in outcome.err
    done = streamcore.run("job.toml")
    assert (done.rows, len(done.held), gauges()["run_held_sources"]) == (4 * ROWS, 2, 2)
    arrive(5)
    cli.refuses("run job.toml --accept in/22.parquet", "Did you mean 'in/2.parquet'")
    done = streamcore.run("job.toml", accept="in/2.parquet")
    assert done.appended == ["in/2.parquet", "in/5.parquet"] and not done.refused
    assert [one["status"] for one in done.scores] == ["accepted", "ok"]


def test_good_rows_after_held_ones_do_not_dilute_them():
    job(TOP, BUILD, HOLD, FIT, days=2)
    bad = arrive(2, scale=60)[:100].assign(day=0)
    for rows in (bad, pd.concat([bad, arrive(3, folder="other").assign(day=0)])):
        rows.to_parquet("in/2.parquet")
        assert (
            streamcore.run("job.toml").held == streamcore.run("job.toml").held == ["in/2.parquet"]
        )


def test_a_job_that_has_no_record_of_scores_learns_its_scale_from_the_coresets():
    job(TOP, BUILD, HOLD, FIT, days=2)
    shutil.rmtree("s/tracked")
    arrive(2, scale=60), arrive(3, scale=60), arrive(4)
    assert streamcore.run("job.toml").held == ["in/2.parquet", "in/3.parquet"]


def test_a_source_is_held_even_if_the_model_file_has_gone():
    job(TOP, BUILD, HOLD, FIT, days=2)
    arrive(2, scale=60)
    for fit in (FIT, FIT, FIT.replace('"y"', '"yy"')):
        Path("m.json").unlink()
        job(TOP, BUILD, HOLD, fit)
        assert streamcore.run("job.toml").held == ["in/2.parquet"]


def test_a_good_source_that_a_spoilt_model_held_is_let_in_once_that_is_mended():
    job(TOP, BUILD, HOLD, FIT, days=1)
    arrive(1, scale=1000)
    streamcore.run("job.toml", accept="in/1.parquet")
    arrive(2)
    assert streamcore.run("job.toml").held
    Store.open("s").drop("in/1.parquet")
    assert streamcore.run("job.toml").appended == ["in/2.parquet"]


def test_levels_that_the_model_never_saw_do_not_get_a_batch_past_the_limit():
    job(TOP, BUILD, HOLD, FIT)
    for number, scale in enumerate([1, 1, 60]):
        rows = arrive(number, scale)
        rows.assign(day=0, run=f"r{number}").to_parquet(f"in/{number}.parquet")
        done = streamcore.run("job.toml")
    assert (done.rows, done.held, done.scores[0]["guessed_rows"]) == (
        2 * ROWS,
        ["in/2.parquet"],
        ROWS,
    )


def test_a_batch_of_no_weight_has_no_score():
    job(TOP, BUILD.replace("size", 'weights = "w"\nsize'), FIT)
    for number, weight in enumerate([1, 0, 1]):
        arrive(number).assign(day=0, w=weight).to_parquet(f"in/{number}.parquet")
        statuses = [one["status"] for one in streamcore.run("job.toml").scores]
        assert statuses == ["ok" if weight else "unscored"]


def test_three_accepted_batches_make_a_new_normal():
    job(TOP, BUILD, HOLD, FIT, days=8)
    for number in range(8, 11):
        arrive(number, scale=60)
        assert streamcore.run("job.toml").held
        streamcore.run("job.toml", accept=f"in/{number}.parquet")
    arrive(11, scale=60)
    assert streamcore.run("job.toml").appended


@pytest.mark.parametrize(
    ("keys", "status"), [("limit = 1", "unusual"), ("", "ok"), ('action = "off"', None)]
)
@pytest.mark.filterwarnings(IGNORE_WARNINGS)
def test_the_job_file_sets_the_limit(keys, status):
    job(TOP, BUILD, f"[scoring]\n{keys}\n", FIT, days=2)
    arrive(2, scale=2)
    assert [one["status"] for one in streamcore.run("job.toml").scores] == [status] * bool(status)


def test_predictions_and_the_report_follow_the_model_and_their_sources():
    more = '[[predict]]\nmodel = "m.json"\nsources = "next/*"\nkeep = "day"\nout = "p.parquet"\n'
    Path("next").mkdir()
    job(TOP, BUILD, '[report]\nmodel = "m.json"\nout = "r.html"\n', more, FIT, days=1)
    rows = pd.concat([arrive(number, folder="next") for number in (20, 21)])
    assert streamcore.run("job.toml").written == ["p.parquet"]
    arrive(1)
    planned = streamcore.run("job.toml", dry_run=True).written
    assert streamcore.run("job.toml").written == planned == ["m.json", "p.parquet", "r.html"]
    written = pd.read_parquet("p.parquet")
    assert list(written) == ["day", "y_q0.1", "y_q0.9"]
    np.testing.assert_array_equal(
        written.iloc[:, 1:], streamcore.load_model("m.json").predict(rows)
    )
    page = Path("r.html").read_text()
    assert "m.json over the batches" in page and "Coverage of 0.1 to 0.9" in page
    assert page.count('alt="x"') == 2 and not streamcore.run("job.toml").written


def test_windows_and_retention_follow_the_date_column():
    job(
        TOP, 'date_column = "day"\n', BUILD, "[retention]\nbatches = 3\n", FIT, "days = 2\n", days=3
    )
    before = streamcore.load_model("m.json")
    shutil.rmtree("in")
    arrive(9, day="2024-01-20")
    assert streamcore.run("job.toml", dry_run=True).dropped == ["in/9.parquet"]
    assert streamcore.run("job.toml").dropped == ["in/9.parquet"]
    after = streamcore.load_model("m.json")
    assert after.rows == 2 * ROWS and after[0].loss == pytest.approx(before[0].loss)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('date_column = "dya"\n', "Did you mean 'day'"),
        ('date_column = "x"\n[retention]\ndays = 3\n', "plain numbers"),
        ('[[predict]]\nmodel = "none.json"\nsources = "in/*"\nout = "p.csv"\n', "no model file"),
        ('[[predict]]\nmodel = "m.json"\nsources = "in/*"\nout = "p.txt"\n', ".parquet"),
    ],
)
def test_a_first_run_with_a_wrong_key_makes_no_store(text, words):
    arrive(0)
    job(TOP, text, FIT)
    assert words in "".join(streamcore.run("job.toml").refused.values()) and not Path("s").exists()
    job(TOP, '[scoring]\naction = "stop"\n')
    with pytest.raises(InputError, match="Unknown action"):
        streamcore.run("job.toml")
