"""A window that follows dates, whatever the order in which the files came."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamcore
from streamcore import InputError, Store, StreamcoreWarning
from tests.tables import contents

DAYS = [date(2024, 6, 1), date(2024, 6, 2), date(2024, 6, 4), date(2024, 1, 15), date(2024, 6, 3)]
FORMS = {
    "dates": lambda day: {"day": pd.Timestamp(day) + pd.Timedelta(hours=5)},
    "text": lambda day: {"day": day.isoformat()},
    "digits": lambda day: {"day": int(f"{day:%Y%m%d}")},
    "parts": lambda day: {"year": day.year, "month": day.month, "day": day.day},
}


def rows_of(day, /, **columns):
    rng = np.random.default_rng(day.toordinal())
    return pd.DataFrame({"x": rng.normal(size=50), "y": rng.normal(size=50), **columns})


def store_of(form, suffix="parquet", **settings):
    store = Store.create("s", **settings)
    for day in DAYS:
        name = f"{day}.{suffix}"
        if form == "partition":
            Path(f"in/day={day}").mkdir(parents=True)
            name = f"in/day={day}/{name}"
        frame = rows_of(day, **FORMS.get(form, lambda _: {})(day))
        frame.to_csv(name, index=False) if suffix == "csv" else frame.to_parquet(name)
        store.append(name, batch=str(day))
    return store


def days_of(store, **window):
    batches = store.coreset(**window)._provenance.batches
    return [int(batch.name[-2:]) for batch in batches]


@pytest.mark.parametrize("form", [*FORMS, "partition"])
@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_late_january_file_evicts_no_day_of_june(form, suffix):
    store = store_of(form, suffix, columns=["x", "y"])
    column, before = ["year", "month", "day"] if form == "parts" else "day", contents("s")
    assert days_of(store, last=3) == [4, 15, 3]
    assert days_of(store, last=3, date_column=column) == [2, 4, 3]
    assert days_of(store, days=2, date_column=column) == [4, 3]
    assert contents("s") == before
    assert store.drop(keep_days=30, date_column=column).dropped == ["2024-01-15"]
    for day in DAYS if form != "partition" else ():
        Path(f"{day}.{suffix}").unlink()
    assert store.drop(keep_last=2, date_column=column).dropped == ["2024-06-01", "2024-06-02"]


def test_the_command_line_fits_the_same_rows_as_a_list_of_the_days(cli):
    store_of("dates")
    found = cli.json("fit s --target y --features x --last 2 --date-column day --track")
    rows = pd.concat(map(rows_of, [DAYS[2], DAYS[4]]))
    assert found["fits"][0]["loss"] == pytest.approx(streamcore.fit(rows, "y").loss)
    assert cli.json("info s")["tracked"][0]["window"] == {"last": 2, "date_column": ["day"]}
    assert cli.json("drop s --keep-last 4 --date-column day")["dropped"] == ["2024-01-15"]


def test_a_column_of_the_store_gives_dates_when_the_sources_have_gone():
    store = store_of("dates")
    for day in DAYS:
        Path(f"{day}.parquet").unlink()
    assert days_of(store, days=2, date_column="day") == [4, 3]


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        (20240520, 20241301),
        (20240520, 0),
        ("2024-05-20", "2024-06-31"),
        ("2024-05-20", "2026-05-20"),
    ],
)
def test_one_mistyped_row_moves_no_batch(good, bad):
    store = store_of("digits" if isinstance(good, int) else "text", "csv", columns=["x", "y"])
    rows_of(date(2024, 5, 20), day=[good] * 49 + [bad]).to_csv("typo.csv", index=False)
    store.append("typo.csv")
    assert store.drop(keep_last=4, date_column="day").dropped == ["2024-01-15", "typo.csv"]


@pytest.mark.parametrize(
    ("day", "kept", "words"),
    [
        (None, {"keep_last": 4}, "has no 'day'"),
        ("soon", {"keep_last": 4}, "neither a number nor a date"),
        (str(date.today() + timedelta(3650)), {"keep_last": 4}, "over a year ahead"),
        ("2025-06-05", {"keep_days": 30}, "year may be mistyped"),
    ],
    ids=["none", "words", "future", "next year"],
)
def test_a_batch_with_no_date_or_a_wrong_one_evicts_nothing_and_is_kept(day, kept, words):
    store = store_of("text", columns=["x", "y"])
    rows_of(date(2020, 1, 1), day=day).to_parquet("odd.parquet")
    store.append("odd.parquet")
    with pytest.warns(StreamcoreWarning, match=words):
        assert store.drop(**kept, date_column="day").dropped == ["2024-01-15"]


@pytest.mark.parametrize(
    ("window", "words"),
    [
        ({"days": 2, "date_column": "x"}, "plain numbers"),
        ({"last": 2, "date_column": "dya"}, "Did you mean 'day'"),
        ({"last": 2, "date_column": ["x", "y"]}, "not a year, a month"),
        ({"date_column": "day"}, "give its length"),
    ],
)
def test_a_column_that_holds_no_dates_is_refused(window, words):
    with pytest.raises(InputError, match=words):
        store_of("text").coreset(**window)


def test_a_window_is_refused_if_a_batch_may_be_in_it_and_retention_keeps_that_batch():
    store = store_of("dates", exclude="day")
    Path("2024-06-04.parquet").unlink()
    with pytest.raises(InputError, match="'2024-06-04' may be in the window.* --batches"):
        store.coreset(last=2, date_column="day")
    others = ["2024-06-01", "2024-06-02", "2024-06-03"]
    assert days_of(store, batches=others, last=2, date_column="day") == [2, 3]
    with pytest.warns(StreamcoreWarning, match="not dropped for its age"):
        assert store.drop(keep_last=1, date_column="day").rows == 100
