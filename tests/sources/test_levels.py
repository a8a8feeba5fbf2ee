"""A category is its value, whatever program spelled it."""

import shutil
import warnings
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamcore
from streamcore import Store, StreamcoreWarning
from streamcore.sources.levels import level_name
from tests.tables import IGNORE_WARNINGS, parquet

FIXTURES = Path(__file__).parents[1] / "fixtures"


def frame(codes, rows=240, seed=0):
    """Each level adds ten to the one before."""
    rng = np.random.default_rng(seed)
    x, level = rng.standard_normal(rows).round(3), np.arange(rows) % len(codes)
    return pd.DataFrame({"x": x, "g": [codes[n] for n in level], "y": 2 * x + 10 * level})


def levels(data, **options):
    core = data.coreset() if isinstance(data, Store) else streamcore.coreset(data, **options)
    return sorted(set(core.rows["g"].to_pylist()))


@pytest.mark.parametrize(
    "spellings",
    [
        ["1", "1.0", "1.000", " 1 "],
        ["0", "-0", "0.0", "-0.0"],
        ["36000000000", "3.6e+10", "3.6E10", "36000000000.0"],
        ["true", "True", "TRUE"],
        ["caf\u00e9", "cafe\u0301", "\ufeffcaf\u00e9", "caf\u00e9\u200b", "caf\u00ad\u00e9\u200d"],
        ["New York", "New\u00a0York", "New York\r"],
        ["2024-01-31", "2024-01-31 00:00:00", "2024-01-31T00:00:00.000Z"],
        ["2024-01-31 00:00:00+01:00", "2024-01-31 00:00:00.000+0100", "2024-01-31T00:00:00+01"],
    ],
)
def test_spellings_of_one_value_have_one_name(spellings):
    assert set(map(level_name, spellings)) == {spellings[0]}


@pytest.mark.parametrize(
    "code", ["007", "3.10", "1E5", "1.50", "North", "\u0645\u06cc\u200c\u0631"]
)
def test_a_spelling_that_may_be_a_code_of_its_own_is_kept(code):
    assert level_name(code) == code


SPELLINGS = {
    "integers": [0, 1],
    "floats": [0.0, 1.0],
    "booleans": [False, True],
    "text": ["0", "1"],
    "text of floats": ["0.0", "1.0"],
    "words": ["False", "True"],
    "decimals": [Decimal("0.00"), Decimal("1.00")],
}


@pytest.mark.parametrize("first", SPELLINGS)
def test_every_type_of_code_joins_the_first_levels_in_appends_and_predictions(first):
    store = Store.create("s", categorical="g", size=60)
    store.append(frame(SPELLINGS[first]))
    named = levels(store)
    for seed, codes in enumerate(SPELLINGS.values()):
        frame(codes, seed=2 * seed + 1).to_csv(f"{seed}.csv", index=False)
        store.append(frame(codes, seed=2 * seed + 2), f"{seed}.csv")
    assert len(named) == 2 and levels(store) == named
    streamcore.fit(store, "y").save("model.json")
    model = streamcore.load_model("model.json")
    for seed, codes in enumerate(SPELLINGS.values()):
        rows = frame(codes, seed=2 * seed + 1)
        for data in (rows, f"{seed}.csv"):
            np.testing.assert_allclose(model.predict(data).ravel(), rows["y"], atol=1e-6)


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
def test_a_gap_in_one_file_adds_no_level():
    frame([1, 2, 3]).to_csv("a.csv", index=False)
    frame([1, 2, 3, None], seed=1).to_csv("b.csv", index=False)
    assert ",2.0," in Path("b.csv").read_text()
    assert levels("*.csv", categorical="g") == ["1", "2", "3"]


@pytest.mark.parametrize("form", ["csv", "parquet", "jsonl", "memory"])
def test_long_ids_keep_every_digit_as_clusters(form):
    rng = np.random.default_rng(0)
    short = frame(range(200), 2000).assign(y=lambda rows: rows.x + rng.standard_normal(2000))
    long = short.assign(g=short["g"] + 10**17 * 9)
    long.to_csv("csv", index=False)
    long.to_parquet("parquet")
    long.to_json("jsonl", orient="records", lines=True, double_precision=15)
    asked = {"features": "x", "p": 2, "exact": True, "standard_errors": True, "cluster": "g"}
    found = streamcore.fit(long if form == "memory" else form, "y", **asked)

    design = np.column_stack([np.ones(2000), short["x"]])
    residuals = short["y"] - design @ np.linalg.lstsq(design, short["y"])[0]
    scores = pd.DataFrame(design * residuals.to_numpy()[:, None]).groupby(short["g"]).sum()
    half = scores.to_numpy() @ np.linalg.inv(design.T @ design)
    expected = np.sqrt((half**2).sum(0) * 200 / 199 * 1999 / 1998)
    np.testing.assert_allclose(list(found.standard_errors.values()), expected, rtol=1e-8)


def test_long_codes_that_were_saved_as_floats_get_a_warning():
    with pytest.warns(StreamcoreWarning, match="'g' has long codes that were saved as floats"):
        streamcore.coreset(frame([9e17, 9.1e17]), categorical="g")


@pytest.mark.parametrize(
    "pair", [("007", "7"), ("3.10", "3.1"), ("a  b", "a b"), ("North", "north."), ("\uff21B", "AB")]
)
def test_look_alikes_stay_apart_with_a_warning_when_they_meet(pair):
    store = Store.create("s", categorical="g")
    store.append(frame([pair[0], "m", "M"]))
    with pytest.warns(StreamcoreWarning, match="look like one value"):
        store.append(frame([pair[1]], seed=1))
    with pytest.warns(StreamcoreWarning, match="look like one value"):
        assert len(streamcore.fit(store, "y").coefficients) == 5


def test_a_released_store_and_model_keep_their_names_and_take_other_spellings():
    shutil.copytree(FIXTURES / "spelled-levels", "old")
    store, model = Store.open("old/codes.store"), streamcore.load_model("old/model.json")
    assert levels(store) == ["1.0", "2.0", "3.0"] and "g=2.0" in model.coefficients
    later = frame([1, 2, 3], seed=5)
    np.testing.assert_allclose(model.predict(later).ravel(), later["y"], atol=1e-6)
    assert store.append("old/codes.csv").appended == []
    assert store.append(parquet("later.parquet", pa.table(later))).rows == 480 and levels(
        store
    ) == ["1.0", "2.0", "3.0"]
    fit = streamcore.fit(store, "y", exact=True)
    assert fit.coefficients == pytest.approx(model.coefficients, abs=1e-6)


@pytest.mark.parametrize("stored", [False, True])
def test_numbers_as_text_get_a_warning_whose_advice_works(stored):
    rows = frame([0.5, 1.25, 2, 7.75])
    path = parquet("a.parquet", pa.table(rows.assign(g=rows["g"].astype(str))))

    def summarise(name, **settings):
        if stored:
            return Store.create(name, **settings).append(path)
        return streamcore.coreset(path, **settings)

    with pytest.warns(StreamcoreWarning, match="numbers as text.*--numeric g.*--categorical g"):
        summarise("a")
    assert summarise("b", numeric="g").digest == streamcore.coreset(rows).digest
    assert summarise("c", categorical="g")


@pytest.mark.parametrize(
    "codes", [["02134", "02135", "02139"], [f"shop{n}" for n in range(20)], ["1st", "2nd", "3rd"]]
)
def test_names_with_digits_get_no_warning(codes):
    with warnings.catch_warnings(action="error"):
        assert levels(frame(codes)) == sorted(codes)


@pytest.mark.parametrize(
    ("codes", "message"),
    [
        (["", "a", "b"], "empty text, which is a level"),
        (["1.5", "2.5", "3", "4", "unknown"], "those such as 'unknown', and give --numeric"),
    ],
)
def test_doubtful_text_is_warned_of(codes, message):
    with pytest.warns(StreamcoreWarning, match=message):
        levels(frame(codes))
