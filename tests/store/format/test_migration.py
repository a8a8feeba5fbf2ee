"""A store of release 0.2.0 finds its rows in a text file that it read by a guess."""

import json
import os
import pickle
import shutil
from pathlib import Path

import pytest

import streamcore
from streamcore import InputError, Store
from streamcore.sources.formats.text.reader import TextFileReader
from streamcore.store.format import migration

FOLDER = Path(__file__).parents[2] / "fixtures" / "guesses-0.2.0"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::streamcore.errors.StreamcoreWarning")


@pytest.fixture(autouse=True)
def project():
    shutil.copytree(FOLDER, ".", dirs_exist_ok=True)


def grow(name):
    with Path(f"{name}.csv").open("ab") as file:
        file.write(bytes.fromhex(EXPECTED[name]["more"]))


@pytest.mark.parametrize("name", EXPECTED)
def test_a_store_is_fitted_repaired_and_appended_to_again(name):
    expected, store = EXPECTED[name], Store.open(f"{name}.store")
    fit = streamcore.fit(store, expected["target"], exact=True)
    assert fit.loss == pytest.approx(expected["loss"])
    for node in Path(f"{name}.store/objects").glob("*.arrow"):
        node.unlink()
    store.check(repair=True)
    assert store.check().ok
    os.utime(f"{name}.csv", (5, 5))
    assert store.append(f"{name}.csv").rows == expected["rows"]


@pytest.mark.parametrize("name", [name for name in EXPECTED if EXPECTED[name]["more"]])
def test_a_file_that_grows_adds_its_new_rows_by_an_append_or_a_job(name):
    expected, store = EXPECTED[name], Store.open(f"{name}.store")
    job = f'store = "{name}.store"\nsources = ["{name}.csv"]\nsettle_seconds = 0'
    Path("job.toml").write_text(job)
    grow(name)
    assert store.append(f"{name}.csv").rows == expected["rows"] + expected["more_rows"]
    grow(name)
    rows = expected["rows"] + 2 * expected["more_rows"]
    assert streamcore.run("job.toml").rows == rows
    assert streamcore.fit(store, expected["target"], exact=True).rows == rows


@pytest.mark.parametrize("name", EXPECTED)
def test_a_pickled_coreset_finds_its_rows(name):
    coreset = pickle.loads(Path("coresets.pickle").read_bytes())[name]
    fit = streamcore.fit(coreset, EXPECTED[name]["target"], exact=True)
    assert fit.loss == pytest.approx(EXPECTED[name]["loss"])


@pytest.mark.parametrize("name", ["brand", "cp1252-total-on-top", "years-under-title"])
def test_no_row_of_an_untouched_file_is_read_by_an_append_or_a_job(name, monkeypatch):
    store = Store.open(f"{name}.store")
    store.append(
        f"{name}.csv", {"town": ["Oslo"], "x": [1], "y": [2], "x0": ["a"], "x1": [1], "x2": [2]}
    )
    Path("job.toml").write_text(f'store = "{name}.store"\nsources = ["{name}.csv"]')
    scans, scan = [], TextFileReader.scan
    monkeypatch.setattr(TextFileReader, "scan", lambda *given: scans.append(1) or scan(*given))
    monkeypatch.setattr(migration, "_confirmed", {})
    assert not store.append(f"{name}.csv").appended
    assert not store.append(f"{name}.csv", replace=True).appended
    assert not streamcore.run("job.toml").appended and not scans


def test_a_changed_file_fits_no_guess():
    Path("brand.csv").write_text(Path("brand.csv").read_text().replace("2000", "2001"))
    with pytest.raises(InputError, match="brand.csv"):
        streamcore.verify(Store.open("brand.store"))


def test_a_new_file_is_not_guessed_at():
    Path("new.csv").write_bytes("town,x,y\nK\xf6ln,1,2\n".encode("cp1252"))
    with pytest.raises(InputError, match="--encoding cp1252"):
        Store.open("cp1252-total-on-top.store").append("new.csv")


def test_a_total_that_was_fitted_goes_when_its_batch_is_replaced():
    store = Store.open("total-at-both-ends.store")
    assert store.info().rows == 42
    assert store.append("total-at-both-ends.csv", replace=True, totals="Total").rows == 40


def test_earlier_batches_of_a_file_are_read_with_the_options_that_it_came_to_need():
    rows = "brand,y\nShell,5\nEsso,7\nAral,1\n"
    store = Store.create("s")
    for text, options in ((rows, {}), (rows + "Total,4\nEsso,2\n", {"totals": "none"})):
        Path("a.csv").write_text(text)
        store.append("a.csv", **options)
    assert streamcore.fit(store, formula="y ~ 1", exact=True).coefficients["(intercept)"] == 4
