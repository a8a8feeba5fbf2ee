"""Release 0.2.0 guessed at some sources, or gave them another meaning. What it stored stays."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import streamcore
from streamcore import Store

FOLDER = Path(__file__).parents[2] / "fixtures" / "readings-0.2.0"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::streamcore.errors.StreamcoreWarning")


@pytest.fixture(autouse=True)
def project():
    shutil.copytree(FOLDER, ".", dirs_exist_ok=True)


@pytest.mark.parametrize("name", EXPECTED["stores"])
def test_a_store_finds_the_same_rows_in_its_source(name):
    expected, store = EXPECTED["stores"][name], Store.open(name)
    fit = streamcore.fit(store, "y", exact=True)
    assert (fit.rows, fit.loss) == (expected["rows"], pytest.approx(expected["loss"]))
    assert fit.coefficients.keys() == expected["coefficients"].keys()
    assert streamcore.verify(store) and store.check().ok
    assert store.append(expected["source"]).rows == expected["rows"]


@pytest.mark.parametrize("name", EXPECTED["models"])
def test_a_model_predicts_as_it_did(name):
    expected = EXPECTED["models"][name]
    model = streamcore.load_model(name)
    model.save("again.json")
    for one in (model, streamcore.load_model("again.json")):
        found = np.ravel(one.predict(expected["source"]))
        np.testing.assert_allclose(found, expected["predictions"], 1e-7)


def test_a_job_goes_on_from_its_store_and_its_outputs():
    assert streamcore.run("job.toml").rows == 24
    assert streamcore.load_model("job-model.json").exact


def test_a_tracked_filter_takes_its_new_meaning_or_needs_its_source():
    asked = {"features": ["z"], "where": "10 * age %/% 10 >= 25", "track": True}
    Path("ages.parquet").rename("away")
    with pytest.raises(streamcore.InputError, match="has moved or changed"):
        streamcore.fit("tracked-filter.store", "y", **asked)
    Path("away").rename("ages.parquet")
    fit = streamcore.fit("tracked-filter.store", "y", **asked)
    assert fit.exact and fit.rows == 14
