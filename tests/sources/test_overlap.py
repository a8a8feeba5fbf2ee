"""Files that share rows are refused, and files whose rows agree by chance are taken."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamcore
from streamcore import InputError, Store
from tests.tables import IGNORE_WARNINGS, matrix, parquet

pytestmark = pytest.mark.filterwarnings(IGNORE_WARNINGS)
SIZES = np.random.default_rng(0).lognormal(size=3000).round(3)

TABLES = {
    "measurements": lambda rng, n: rng.normal(size=(n, 3)),
    "amounts and flags": lambda rng, n: np.c_[
        rng.normal(size=n).round(2), rng.integers(100, size=n), rng.random(n) < 0.02
    ],
    "a few codes": lambda rng, n: rng.integers(6, size=(n, 3)),
    "mostly zeros": lambda rng, n: rng.integers(20, size=(n, 4)) * (rng.random((n, 4)) < 0.2),
    "long ids": lambda rng, n: np.c_[15e17 + 256 * rng.integers(10**9, size=n), rng.random(n)],
}
BY_CHANCE = TABLES | {
    "the same shops": lambda rng, n: np.c_[np.arange(n), SIZES[:n], rng.poisson(0.5, n)],
    "zero all night": lambda rng, n: np.c_[np.arange(n), rng.random(n) * (np.arange(n) > 0.6 * n)],
    "idle at night": lambda rng, n: np.c_[SIZES[:n], rng.random(n) * (np.arange(n) % 48 > 24)],
    "a quiet season": lambda rng, n: np.c_[
        np.arange(n), rng.poisson(np.where(np.arange(n) < n / 3, 5, 0.01))
    ],
    "sorted ages": lambda rng, n: np.sort(rng.integers(n // 3, size=(n, 1)), axis=0),
    "one flag": lambda rng, n: rng.integers(2, size=(n, 1)),
}
OVERLAPS = {
    "a copy": lambda old, new: old,
    "the last rows": lambda old, new: np.vstack([old[-100:], new]),
    "a tenth in the middle": lambda old, new: np.vstack([new[:900], old[1000:1300], new[900:]]),
    "an excerpt": lambda old, new: old[1200:1500],
}


def folder(*tables):
    for number, table in enumerate(tables):
        parquet(f"in/{number}.parquet", table.astype(float))
    return "in"


@pytest.mark.parametrize("overlap", OVERLAPS)
@pytest.mark.parametrize("kind", TABLES)
def test_shared_rows_are_found_in_a_folder_and_in_an_append(kind, overlap):
    rng = np.random.default_rng(0)
    old, new = (TABLES[kind](rng, 3000) for _ in range(2))
    later = OVERLAPS[overlap](old, new)
    with pytest.raises(InputError, match="1.parquet repeats rows of in/0.parquet"):
        streamcore.coreset(folder(old, later))
    store = Store.create("s")
    store.append("in/0.parquet")
    with pytest.raises(InputError, match="rows twice"):
        store.append(later.astype(float))


@pytest.mark.parametrize("kind", ["measurements", "amounts and flags"])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_scattered_rows_are_found_in_any_order(kind, is_shuffled):
    rng = np.random.default_rng(0)
    old, new = (TABLES[kind](rng, 3000) for _ in range(2))
    later = np.vstack([old[::3], new])
    with pytest.raises(InputError, match="repeats rows"):
        streamcore.coreset(folder(old, rng.permutation(later) if is_shuffled else later))


def test_the_ends_of_a_file_of_many_leaves_are_still_known():
    values, store = matrix(40_000), Store.create("s", size=40, leaf_rows=2000)
    store.append(values)
    for rows in (values[-20:], values[:20], values[20_000:20_400]):
        with pytest.raises(InputError, match="rows twice"):
            store.append(np.vstack([rows, matrix(300, seed=1)]))


@pytest.mark.parametrize("rows", [300, 3000])
@pytest.mark.parametrize("kind", BY_CHANCE)
def test_rows_that_agree_by_chance_are_taken(kind, rows):
    rng = np.random.default_rng(rows)
    days = [BY_CHANCE[kind](rng, rows) for _ in range(8)]
    assert streamcore.fit(folder(*days), "x0", [], p=2).rows == 8 * rows
    assert Store.create("s").append(*sorted(Path("in").iterdir())).rows == 8 * rows


ROWS = pd.DataFrame(matrix(400)[:, :2], columns=["x", "y"]).assign(g=np.arange(400) % 4)


@pytest.mark.parametrize(
    "asked",
    [
        {"formula": "y ~ x"},
        {"formula": "y ~ x", "p": 2, "where": "x > 0"},
        {"formula": "y ~ scale(x)", "exact": False},
        {"formula": "y ~ x", "by": "g"},
        {"formula": "y ~ x | g"},
        {"target": "y", "size": 100},
    ],
    ids=str,
)
def test_no_kind_of_fit_counts_a_copy_unless_it_is_meant(asked):
    Path("in").mkdir()
    ROWS.to_csv("in/jan.csv", index=False)
    ROWS.to_parquet("in/jan.parquet")
    with pytest.raises(InputError, match="jan.parquet repeats rows of in/jan.csv"):
        streamcore.fit("in", **asked)
    once, twice = (streamcore.fit(s, **asked, allow_repeated_rows=True) for s in (ROWS, "in"))
    assert twice.fits[0].rows == 2 * once.fits[0].rows


@pytest.mark.parametrize("differs_in", ["a column", "a folder's key"])
def test_rows_that_agree_only_in_the_columns_of_a_fit_are_different_rows(differs_in):
    for day in (1, 2):
        rows, name = (ROWS.assign(day=day), day) if differs_in == "a column" else (ROWS, f"d={day}")
        Path(f"in/{name}").mkdir(parents=True)
        rows.to_csv(f"in/{name}/rows.csv", index=False)
    assert streamcore.fit("in", "y", ["x"]).rows == 800


@pytest.mark.parametrize("has_gone", [False, True])
def test_a_batch_of_an_earlier_release_is_known_by_its_source_or_its_coreset(has_gone):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "format-2", "old")
    rows = pd.read_csv("old/january.csv")
    (rows[::-1] if has_gone else rows[-10:]).to_csv("again.csv", index=False)
    if has_gone:
        Path("old/january.csv").unlink()
    with pytest.raises(InputError, match="batch 'january.csv'"):
        Store.open("old/tracked.store").append("again.csv")
