"""Filters in fits, builds and the other solvers, and the rows that they spare from being read."""

import os
import pickle
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamcore
from streamcore import InputError, Store, fit
from tests.tables import IGNORE_WARNINGS, highs_loss

WHERE = "year >= 2021 and region in ('West', 'South')"


def table(rows=4000, seed=0):
    rng = np.random.default_rng(seed)
    x, year = rng.normal(size=rows), np.sort(rng.integers(2018, 2023, rows))
    region = rng.choice(["West", "South", "East"], rows)
    return pd.DataFrame(
        {"x": x, "y": x * (year - 2020) + rng.normal(size=rows), "year": year, "region": region}
    )


def least_loss(rows, where=WHERE):
    rows = rows.query(where)
    return highs_loss(rows[["x"]].to_numpy(), rows["y"].to_numpy())


def write(rows, path="rows.parquet"):
    rows.to_parquet(path, row_group_size=250, index=False)
    return path


@pytest.mark.parametrize(
    "route", ["frame", "parquet", "csv", "partitions", "store", "left out", "kept", "coreset"]
)
@pytest.mark.parametrize("p", [1, 2])
def test_a_filtered_fit_is_that_of_the_matching_rows(route, p):
    data = rows = table()
    if route == "csv":
        rows.to_csv(data := "rows.csv", index=False)
    elif route == "partitions":
        rows.to_parquet(data := "rows", partition_cols=["year", "region"], index=False)
    elif route == "coreset":
        data = streamcore.coreset(write(rows), size=100)
    elif route != "frame":
        data = write(rows)
    if route in ("store", "left out", "kept"):
        others = {
            "left out": {"columns": ["x", "y"]},
            "kept": {"keep_rows": True, "carry": ["year"]},
        }
        (data := Store.create("s", size=100, leaf_rows=500, **others.get(route, {}))).append(
            "rows.parquet"
        )
    found, own = fit(data, "y", ["x"], p, where=WHERE), rows.query(WHERE)
    expected = 2 * least_loss(rows) if p == 1 else np.polyfit(own.x, own.y, 1, full=True)[1][0]
    assert (found.exact, found.rows, found.skipped_rows, found.where) == (True, len(own), 0, WHERE)
    assert found.loss == pytest.approx(expected, rel=1e-9)
    assert streamcore.score(found, data, where=WHERE).loss == pytest.approx(expected, rel=1e-9)


def test_rows_that_a_filter_leaves_out_may_hold_anything():
    rows = table().assign(w=1.0)
    rows.loc[:2, ["x", "w"]] = [[np.inf, 1], [np.nan, 1], [0, -1]]
    assert fit(rows, "y", ["x"], where=WHERE, weights="w").skipped_rows == 0
    rows.loc[3999, "x"] = np.inf
    with pytest.raises(InputError, match="Row 3999 "):
        fit(rows, "y", ["x"], where="year == 2022")


def test_partitions_that_cannot_match_are_never_opened():
    rows = table()
    rows.to_parquet("rows", partition_cols=["year"], index=False)
    for path in Path("rows").glob("year=201*/*"):
        path.write_bytes(b"PAR1 cut off")
    found = fit("rows", "y", ["x"], quantile=0.5, where=WHERE)
    assert found.loss == pytest.approx(least_loss(rows), rel=1e-9)
    assert found.rows_read == (rows.year >= 2021).sum()


def test_a_files_own_column_counts_and_not_the_key_of_its_folder():
    Path("rows/year=1999").mkdir(parents=True)
    Path("rows/year=2022").mkdir()
    write(table(), "rows/year=1999/0.parquet"), write(table(seed=1), "rows/year=2022/0.parquet")
    assert fit("rows", "y", ["x"], where="year > 2000").rows == 8000


def sorted_columns(rows=2000):
    rng = np.random.default_rng(0)
    day = pd.Timestamp("2019-12-01") + pd.to_timedelta(np.arange(rows) * 8, "h")
    gappy = pd.array(np.arange(rows) // 300, "Int64")
    gappy[::7] = None
    return pa.table(
        {
            "y": rng.normal(size=rows),
            "n": np.arange(rows) // 100,
            "big": (np.arange(rows) // 100 + 2**31).astype(np.uint32),
            "f": np.where(np.arange(rows) % 11, np.arange(rows) // 250 * 0.1, np.nan).astype(
                np.float32
            ),
            "gappy": gappy,
            "g": np.repeat(["a", "b ", "c", "TRUE"], rows // 4),
            "b": np.arange(rows) > 1200,
            "t": pa.array(day).cast(pa.timestamp("s")),
            "z": pa.array(day.tz_localize("UTC").tz_convert("Asia/Tokyo")),
            "d": pa.array(day.date),
        }
    )


@pytest.mark.parametrize(
    ("where", "is_pruned"),
    [
        *(
            (text, True)
            for text in (
                "n == 7",
                "n > 17",
                "7 <= n < 9",
                "n in (1, 19)",
                "not n >= 3",
                "n < 2 or n > 18",
            )
        ),
        *(
            (text, True)
            for text in (
                "big < 2147483650",
                "f > 0.65",
                "gappy == 2",
                "gappy != 0",
                "not gappy < 5",
                "b",
            )
        ),
        *(
            (text, True)
            for text in (
                "g == 'b '",
                "g != 'a'",
                "g == 'TRUE'",
                "lower(g) == 'c' and y > 0",
                "not b",
            )
        ),
        *(
            (text, True)
            for text in (
                "t < '2020-01-01'",
                "z >= '2021-08-01 09:00'",
                "d == '2020-03-01'",
                "year(z) == 2019",
            )
        ),
        *(
            (text, False)
            for text in ("f is null", "gappy is null", "n % 5 == 0", "n == 7 or y > 1", "n > gappy")
        ),
    ],
)
def test_row_groups_are_left_unread_only_if_none_of_their_rows_matches(where, is_pruned):
    rows = sorted_columns()
    pq.write_table(rows, "rows.parquet", row_group_size=250)
    expected = streamcore.coreset(rows, columns=["y"], where=where, leaf_rows=600)
    found = streamcore.coreset("rows.parquet", columns=["y"], where=where, leaf_rows=600)
    assert found.index.tolist() == expected.index.tolist() and found.digest == expected.digest
    assert (fit("rows.parquet", "y", [], where=where).rows_read < len(rows)) == is_pruned


def test_a_delta_table_is_pruned_by_its_partitions():
    from deltalake import write_deltalake

    write_deltalake("delta", rows := table(), partition_by=["year"])
    found = fit("delta", "y", ["x"], quantile=0.5, where=WHERE)
    assert (
        found.loss == pytest.approx(least_loss(rows))
        and found.rows_read == (rows.year >= 2021).sum()
    )


@pytest.mark.parametrize("keep_rows", [False, True])
def test_a_filter_given_to_a_build_stays_with_the_store(cli, keep_rows):
    first, second = table(), table(seed=1)
    write(first, "a.parquet"), write(second, "b.parquet")
    line = "build a.parquet --store s --columns x,y --leaf-rows 700 --size 100"
    line += " --keep-rows" * keep_rows
    assert cli.json(line, "--where", WHERE)["settings"]["where"] == WHERE
    info, both = cli.json("append s b.parquet"), pd.concat([first, second], ignore_index=True)
    assert (info["rows"], info["skipped_rows"], info["format"]) == (len(both.query(WHERE)), 0, 3)
    core = Store.open("s").coreset()
    assert (
        core.rows.column_names == ["x", "y"]
        and core.rows["y"].to_pylist() == both.y[core.index].tolist()
    )
    for data in ("s", pickle.loads(pickle.dumps(core))):
        assert fit(data, "y", quantile=0.5, exact=True).loss == pytest.approx(
            least_loss(both), rel=1e-9
        )
    narrower = fit("s", "y", quantile=0.5, where="year == 2022")
    assert narrower.loss == pytest.approx(least_loss(both, f"{WHERE} and year == 2022"), rel=1e-9)
    assert streamcore.verify("s", max_distortion=0.3).ok and WHERE in cli("info s").out
    assert cli("report s").status == 0


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
def test_a_file_that_was_partly_read_is_known_again_as_it_is_touched_copied_grown_and_changed():
    rows, store = table(), Store.create("s", size=100, leaf_rows=700, where="year >= 2021")
    count = store.append(write(rows[:3500])).rows
    os.utime("rows.parquet", (1, 1))
    shutil.copy("rows.parquet", "copy.parquet")
    assert store.append("rows.parquet").rows == store.append("copy.parquet").rows == count
    assert store.append(write(rows)).rows == len(rows.query("year >= 2021"))
    rows.loc[300, "year"] = 2022
    with pytest.raises(InputError, match="has changed"):
        store.append(write(rows))


def test_a_store_takes_a_file_with_no_matching_row_and_repairs_a_pruned_leaf():
    store = Store.create("s", size=100, leaf_rows=700, where="year >= 2021")
    digest = store.append(write(table())).digest
    assert store.append(write(table(seed=1).query("year < 2020"), "old.parquet")).digest == digest
    for path in Path("s/objects").glob("*.arrow"):
        path.unlink()
    assert store.check(repair=True).ok and store.info().digest == digest


def test_a_stores_changed_source_is_noticed_though_the_filter_would_pass_over_it():
    rows = table()
    (store := Store.create("s", size=100, leaf_rows=250)).append(write(rows))
    assert fit(store, "y", ["x"], where="year == 2022").rows_read < 1200
    write(rows.assign(year=rows.year - (rows.index > 3700)))
    with pytest.raises(InputError, match="has changed"):
        fit(store, "y", ["x"], where="year == 2022")


@pytest.mark.parametrize("solver", ["low_rank", "select_columns", "cluster"])
@pytest.mark.parametrize("on_store", [False, True])
def test_the_other_solvers_see_only_the_matching_rows(solver, on_store):
    rows, options = table(1500), {"columns": ["x", "y"]}
    data, solve = write(rows), getattr(streamcore, solver)
    if on_store:
        purpose = {"for_": "k-median", "k": 2} if solver == "cluster" else {}
        (data := Store.create("s", size=500, **options, **purpose)).append("rows.parquet")
    found = solve(data, 1, where=WHERE, **({} if on_store else options))
    expected = solve(rows.query(WHERE)[["x", "y"]], 1)
    assert found.rows == expected.rows and found.loss == pytest.approx(expected.loss, rel=1e-6)


@pytest.mark.parametrize("route", ["fit", "groups", "coreset", "build", "store", "low rank"])
def test_a_word_that_no_row_has_is_named(route):
    data, where = write(table()), "region in ('west', 'South') and region != 'Eats'"
    if route in ("store", "low rank"):
        (data := Store.create("s", columns=["x", "y"])).append("rows.parquet")
    with pytest.warns(streamcore.StreamcoreWarning, match="for 'Eats', 'west' in 'region'"):
        if route == "coreset":
            streamcore.coreset(data, where=where)
        elif route == "build":
            Store.create("s", where=where).append(data)
        elif route == "low rank":
            streamcore.low_rank(data, k=1, where=where)
        else:
            fit(data, "y", ["x"], where=where, by="year" if route == "groups" else None)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("where", ["region != 'East'", "region in ('West', 'South')"])
def test_a_word_of_some_leaves_or_of_rows_left_unread_is_no_slip(where):
    rows = table().sort_values("region")
    rows.to_parquet("folders", partition_cols=["region"], index=False)
    for data in ("folders", write(rows)):
        found = fit(data, "y", ["x"], quantile=0.5, where=where)
        assert found.loss == pytest.approx(least_loss(rows, where))
        streamcore.coreset(data, where=where, leaf_rows=500, size=50)


def test_yes_and_no_of_a_text_file_can_be_written_as_it_has_them():
    rows = table().assign(paid=lambda own: np.where(own.year % 2, "yes", "no"))
    rows.to_csv("rows.csv", index=False)
    for where in ("paid == 'no'", "paid != 'Y'", "paid in ('no')", "not paid"):
        assert fit("rows.csv", "y", ["x"], where=where).rows == (rows.paid == "no").sum()


HOURS = pd.date_range("2024-01-01", periods=48, freq="h", tz="America/New_York")


@pytest.mark.parametrize(
    ("where", "count"),
    [
        ("t < '2024-01-01 09:00:00'", 9),
        ("t < '2024-01-01T14:00:00Z'", 9),
        ("t < '2024-01-01T14:00:00+00:00'", 9),
        ("t in ('2024-01-01T15:00:00+01:00', '2024-01-02T15:00:00+01:00')", 2),
        ("t - date(t) < 0.25", 12),
        ("t >= date(t) + 0.5 and date(t) == '2024-01-02'", 12),
        ("dose <= 0.2", 32),
        ("dose in (0.1, 0.3)", 32),
        ("0.2 == dose", 16),
        ("contains(name, ' ')", 16),
    ],
)
def test_constants_mean_what_they_say_beside_zones_single_precision_and_spaces(where, count):
    dose, name = np.repeat([0.1, 0.2, 0.3], 16).astype("f4"), np.repeat(["a b", "c", "d"], 16)
    rows = pd.DataFrame({"t": HOURS, "dose": dose, "name": name, "y": np.arange(48.0)})
    rows.to_parquet("rows.parquet", row_group_size=4)
    assert [fit(d, formula="y ~ 1", where=where).rows for d in (rows, "rows.parquet")] == [
        count
    ] * 2


def test_levels_of_single_precision_have_their_short_names():
    rows = {"dose": np.repeat([0.1, 0.2], 3).astype("f4"), "y": np.repeat([1.0, 5.0], 3)}
    found = fit(rows, formula="y ~ C(dose)")
    assert "C(dose)=0.2" in found.coefficients
    assert found.predict({"dose": 0.2}) == pytest.approx(5)


def test_long_codes_are_levels_whether_or_not_they_are_read_as_categories():
    rows = pd.DataFrame({"id": 2**60 + np.arange(30) // 10, "y": np.arange(30.0)})
    for options in ({}, {"categorical": "id"}):
        assert fit(rows, formula="y ~ C(id)", **options).rank == 3
        assert fit(rows, formula="y ~ 1", where=f"id == {2**60 + 1}", **options).rows == 10
    assert fit(rows, formula="y ~ 1", where=f"id == '{2**60 + 1}'", categorical="id").rows == 10


def test_a_model_refuses_times_that_have_a_zone_if_its_own_had_none_and_back():
    rows = pd.DataFrame({"t": HOURS, "y": HOURS.hour})
    plain = rows.assign(t=HOURS.tz_localize(None))
    for fitted, new in ((rows, plain), (plain, rows)):
        model = fit(fitted, formula="y ~ hour(t)")
        assert model.predict(fitted) == pytest.approx(rows.y, abs=1e-9)
        for use in (model.predict, partial(streamcore.score, model)):
            with pytest.raises(InputError, match="their zone, or none"):
                use(new)
