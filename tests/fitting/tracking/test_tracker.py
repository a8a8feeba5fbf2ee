"""A tracked fit is the optimum of all its rows, and reads only those that it must."""

import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamcore
from streamcore import InputError, Store, StreamcoreWarning
from streamcore.regression.effects.problem import EffectsProblem
from streamcore.store.backends.opening import open_backend
from streamcore.store.format.sidecars import read_sidecars
from tests.tables import IGNORE_WARNINGS, contents, highs_loss, panel, with_dummies

ROWS, AGAIN = 6000, "moved beyond what was kept"


def day(number, rows=ROWS, shift=0.0, shops=("north", "south", "west")):
    rng = np.random.default_rng(number)
    a, b, shop = *rng.standard_t(5, (2, rows)), rng.choice(shops, rows)
    y = a + 2 * b + (shop == "south") + shift + rng.standard_t(4, rows) * (1 + 0.2 * np.abs(a))
    return pd.DataFrame({"a": a, "b": b, "shop": shop, "y": y})


def add(store, name, frame, **options):
    frame.to_parquet(name)
    return store.append(name, **options)


def objective(fit):
    return fit.loss + fit.penalty


def tracked(store, rows_read=None, **options):
    """Fit with tracking, and compare with an exact fit that uses no state."""
    found = streamcore.fit(store, "y", track=True, **options)
    with warnings.catch_warnings(action="ignore"):
        fresh = streamcore.fit(store, "y", exact=True, **options)
    for one, other in zip(found, fresh, strict=True):
        assert one.exact is True and one.gap <= 1e-9
        assert objective(one) == pytest.approx(objective(other), rel=one.gap + other.gap + 1e-13)
        assert (one.rows, one.skipped_rows, one.rank) == (
            other.rows,
            other.skipped_rows,
            other.rank,
        )
    assert rows_read is None or found.rows_read == rows_read
    return found


@pytest.fixture
def store():
    made = Store.create("s", size=100)
    add(made, "0.parquet", day(0, 3 * ROWS))
    return made


def test_appends_drops_and_replacements_are_fitted_from_the_new_rows_alone(store):
    days = {0: day(0, 3 * ROWS)}
    assert tracked(store, 3 * ROWS, quantile=[0.25, 0.9]).fits[0].passes == 1
    for number in (1, 2, 3):
        add(store, f"{number}.parquet", days.setdefault(number, day(number)))
        assert tracked(store, ROWS, quantile=[0.25, 0.9]).fits[0].passes == 0
    store.drop("1.parquet")
    tracked(store, 0, quantile=[0.25, 0.9])
    add(store, "2.parquet", day(9, 500), replace=True)
    found = tracked(store, 500, quantile=[0.25, 0.9])
    rows = pd.concat([days[0], day(9, 500), days[3]])
    assert found[1].loss == pytest.approx(highs_loss(with_dummies(rows), rows.y.to_numpy(), 0.9))
    residuals = rows.y - found[1].predict(rows)
    assert found[1].loss == pytest.approx(np.sum(residuals * (0.9 - (residuals < 0))), 1e-12)
    sources = sum(Path(f"{number}.parquet").stat().st_size for number in (0, 2, 3))
    assert store.info().tracked[0].bytes < 2 * 0.11 * sources


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"quantile": 0.7, "lasso": 5.0},
        {"quantile": 0.5, "ridge": 5.0, "bounds": {"a": (None, 0.99)}, "constraints": "a+b>=3"},
        {"quantile": 0.5, "intercept": False},
        {"quantile": 0.5, "features": []},
        {"quantile": 0.5, "last": 3, "reference": {"shop": "west"}},
    ],
    ids=str,
)
def test_penalties_windows_and_new_levels_need_no_old_row(store, options):
    tracked(store, **options)
    for number, shops in enumerate([["north", "south", "west"], ["east", "north", "zed"]], 1):
        add(store, f"{number}.parquet", day(number, shops=shops))
        tracked(store, ROWS, **options)


@pytest.mark.filterwarnings("ignore:Skipped")
@pytest.mark.parametrize("options", [{"quantile": [0.5, 0.8]}, {"p": 2}], ids=str)
def test_weights_count_and_so_do_rows_with_gaps_in_other_columns(options):
    store = Store.create("s", weights="w", size=100, leaf_rows=2500)
    for number in range(3):
        rng, frame = np.random.default_rng(number), day(number, 2 * ROWS)
        frame = frame.assign(w=rng.integers(0, 4, len(frame)), z=frame.y, other=frame.a)
        frame.loc[frame.y > 3, "other"] = frame.loc[:20, "b"] = np.nan
        add(store, f"{number}.parquet", frame)
        assert tracked(store, 2 * ROWS, features=["a", "b", "shop"], **options).skipped_rows
    both = streamcore.fit(store, ["y", "z"], ["a", "b", "shop"], track=True, **options)
    assert both[0].loss == pytest.approx(both[-1 - (len(both) > 2)].loss)


@pytest.mark.parametrize("most", [None, 12_000, 2_000], ids=["held", "wide", "stored at once"])
def test_after_a_shift_it_reads_old_rows_says_so_and_is_then_current(store, hold_at_most, most):
    if most:
        hold_at_most(most, 4)
    tracked(store, quantile=0.5)
    add(store, "1.parquet", day(1, shift=1.0))
    with pytest.warns(StreamcoreWarning, match=AGAIN):
        found = tracked(store, quantile=0.5)
    assert found.rows_read == 4 * ROWS or (most and found.passes <= 2)
    add(store, "2.parquet", day(2, 200))
    tracked(store, 200, quantile=0.5)
    assert store.check().ok and not store.gc(10, dry_run=True).freed_files


def test_only_the_batches_that_the_fit_has_left_are_read_again(store):
    tracked(store, quantile=0.5, features=["shop"])
    add(store, "1.parquet", day(1, shops=["zed"]))
    tracked(store, ROWS, quantile=0.5, features=["shop"])
    add(store, "2.parquet", day(2, shops=["zed"], shift=3.0))
    with pytest.warns(StreamcoreWarning, match="1 of the 3 batches, so their 6,000 rows"):
        tracked(store, 2 * ROWS, quantile=0.5, features=["shop"])


def test_without_old_sources_it_stays_exact_and_then_gives_the_cause(cli, store):
    tracked(store, quantile=0.5)
    Path("0.parquet").rename("away")
    add(store, "1.parquet", day(1))
    assert streamcore.fit(store, "y", quantile=0.5, track=True, standard_errors=True).exact
    add(store, "2.parquet", day(2, shift=1.0))
    outcome = cli("fit s --target y --quantile 0.5 --exact --track --out m.json")
    assert outcome.status == 0 and "not exact" in outcome.err and "0.parquet" in outcome.err
    best, rows = (
        streamcore.load_model("m.json"),
        pd.concat([day(0, 3 * ROWS), day(1), day(2, shift=1)]),
    )
    assert (best.exact, best.loss_on) == (False, "sample")
    Path("away").rename("0.parquet")
    with pytest.warns(StreamcoreWarning, match=AGAIN):
        least = tracked(store, quantile=0.5).loss
    assert least < streamcore.score(best, rows).loss < 1.001 * least


@pytest.mark.parametrize("options", [{"quantile": 0.5}, {"p": 1.5}], ids=str)
def test_a_batch_that_was_never_read_and_has_gone_is_stood_for_by_its_coreset(store, options):
    add(store, "1.parquet", day(1))
    least = streamcore.fit(store, "y", exact=True, **options).loss
    Path("0.parquet").unlink()
    with pytest.warns(StreamcoreWarning) as caught:
        found = streamcore.fit(store, "y", track=True, **options)
    assert any(
        "not exact" in str(one.message) and "0.parquet" in str(one.message) for one in caught
    )
    assert not found.exact and found.rows == 4 * ROWS
    assert streamcore.score(found, day(0, 3 * ROWS), day(1)).loss < 1.1 * least


@pytest.mark.parametrize("weights", [None, "w"])
def test_standard_errors_come_from_the_bands_and_clustered_ones_from_a_pass(weights):
    store = Store.create("s", weights=weights, exclude=["c"] + ["w"] * (not weights), size=100)
    for number in range(4):
        frame = day(number, 3 * ROWS)
        add(store, f"{number}.parquet", frame.assign(w=np.exp(frame.b / 4), c=frame.index % 50))
        found = tracked(store, 3 * ROWS, quantile=0.8, standard_errors=True)
    fresh = streamcore.fit(store, "y", quantile=0.8, exact=True, standard_errors=True)
    assert found.standard_errors == pytest.approx(fresh.standard_errors, rel=0.12)
    found = tracked(store, 12 * ROWS, quantile=0.8, cluster="c")
    fresh = streamcore.fit(store, "y", quantile=0.8, exact=True, cluster="c")
    assert found.standard_errors == pytest.approx(fresh.standard_errors, rel=0.05)


@pytest.mark.parametrize("options", [{"p": 1.5}, {"p": 3, "ridge": 50.0, "lasso": 50.0}], ids=str)
def test_a_smooth_loss_takes_fewer_passes_than_at_first(hold_at_most, options):
    store = Store.create("s", size=100)
    hold_at_most(20_000, 4)
    for number in range(3):
        add(store, f"{number}.parquet", day(number, 30_000))
    assert tracked(store, last=4, **options).passes > 2
    for number, shops in enumerate([["north", "south", "west"], ["east", "west"]], 3):
        rows = add(store, f"{number}.parquet", day(number, 2000, shops=shops)).rows
        found = tracked(store, last=4, **options)
        assert number == 4 or (found.passes <= 2 and found.rows_read == found.passes * rows + 2000)
    assert found.passes <= 3


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize("options", [{"quantile": 0.5}, {"p": 3}], ids=str)
def test_absorbed_effects_start_from_the_last_answer(monkeypatch, options):
    store, frame = Store.create("s", carry=["f0", "f1"], size=100), panel(6000, (60, 5, 3))
    add(store, "0.parquet", frame[:5800].query("f0 != 'L0007' and f2 != 'L0000'"))
    tracked(store, absorb=["f0", "f1"], **options)
    add(store, "1.parquet", frame[5800:])
    least = streamcore.fit(store, "y", absorb=["f0", "f1"], **options).loss
    monkeypatch.setattr(EffectsProblem, "start", None)
    found = streamcore.fit(store, "y", absorb=["f0", "f1"], track=True, **options)
    assert found.loss == pytest.approx(least, 1e-9) and found.passes == 1
    losses, costs = [], EffectsProblem.costs

    def noted(problem, z):
        losses.append((own := costs(problem, z)).objective * problem.scale**problem.loss.p)
        return own

    monkeypatch.setattr(EffectsProblem, "costs", noted)
    streamcore.fit(store, "y", absorb=["f0", "f1"], track=True, **options)
    assert losses[0] == pytest.approx(least)


def test_a_target_of_few_values_is_tracked_in_few_bytes(store):
    store.drop("0.parquet")
    for number in (1, 2):
        add(store, f"{number}.parquet", day(number, 3 * ROWS).round())
        tracked(store, 3 * ROWS, quantile=0.5, features=["shop"])
    assert store.info().tracked[0].bytes < 10_000


@pytest.mark.parametrize("most", [None, 10_000])
def test_a_fit_through_most_of_its_rows_keeps_only_a_sample_of_them(hold_at_most, most):
    store = Store.create("s", size=100)
    if most:
        hold_at_most(most, 4)
    for number, rows in enumerate([8 * ROWS, 1000, ROWS]):
        frame = day(number, rows)
        add(store, f"{number}.parquet", frame.assign(y=frame.y * (frame.index % 5 == 0)))
        tracked(store, rows if number else None, quantile=0.5)
    assert store.info().tracked[0].kept_rows < 2 * ROWS


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize("options", [{"quantile": 0.5}, {"p": 2}], ids=str)
def test_a_filtered_fit_stays_exact_when_a_drop_leaves_a_column_constant(options):
    store, options = Store.create("s", size=100), options | {"where": "a > -9"}
    for number in range(4):
        if number == 3:
            store.drop("0.parquet")
            assert tracked(store, **options).rank == 5
        promotion = np.random.default_rng(9).lognormal(0, 1, 3000) * (number == 0)
        frame = day(number, 3000)
        add(store, f"{number}.parquet", frame.assign(promotion=promotion, y=frame.y + promotion))
        assert tracked(store, **options).rank == 6 - (number == 3)


def test_a_fit_that_is_refined_from_all_rows_says_so():
    store = Store.create("s", size=100)
    for number in range(2):
        frame = day(number)
        add(store, f"{number}.parquet", frame.assign(a=frame.a + 1e9))
        with warnings.catch_warnings(record=True, action="always") as caught:
            tracked(store, quantile=0.5)
    assert any("nearly cancel" in str(one.message) for one in caught)


def test_quantiles_that_must_not_cross_say_that_they_read_all_rows(store):
    with pytest.warns(StreamcoreWarning, match="reads all rows every time"):
        tracked(store, 3 * ROWS, quantile=[0.4, 0.6], non_crossing=True)


def test_the_state_is_written_only_when_asked_and_can_be_shown_and_removed(cli, store):
    before = contents("s")
    streamcore.fit(store, "y", quantile=0.5, exact=True)
    assert contents("s") == before
    assert cli.json("fit s --target y --quantile 0.5 --track")["rows_read"] == 3 * ROWS
    after = contents("s")
    assert "rows read" in cli("fit s --target y --quantile 0.5 --exact --track").out
    assert contents("s") == after and store.info().version == 1
    (shown,) = cli.json("info s")["tracked"]
    assert (shown["quantiles"], shown["rows"]) == ([0.5], 3 * ROWS) and shown["name"] in cli(
        "info s"
    ).out
    assert shown["bytes"] == sum(len(data) for path, data in after.items() if "packed" in path)
    assert pickle.loads(pickle.dumps(store.info())).tracked == store.info().tracked
    cli.refuses("untrack s", "--all")
    cli.refuses("untrack s fit-1", "Unknown tracked fit")
    assert cli.json("untrack s", shown["name"]) == {"untracked": [shown["name"]]}
    assert contents("s") == before


def test_an_earlier_version_is_fitted_without_setting_the_state_back(store):
    add(store, "1.parquet", day(1))
    tracked(store, quantile=0.5)
    tracked(store, 0, quantile=0.5, at=1)
    tracked(store, 0, quantile=0.5)


def test_tracking_needs_a_store_and_an_exact_fit(store):
    for data in ("0.parquet", streamcore.coreset("0.parquet", size=100)):
        with pytest.raises(InputError, match="needs one"):
            streamcore.fit(data, "y", track=True)
    with pytest.raises(InputError, match="no-exact"):
        streamcore.fit(store, "y", track=True, exact=False)
    with pytest.raises(InputError, match="infeasible"):
        streamcore.fit(store, "y", track=True, constraints=["a >= 2", "a <= 1"])
    assert not Path("s/tracked").exists() and not Path("s/writers").exists()


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ a * shop + abs(b) + poly(b, 2)", "quantile": [0.3, 0.5]},
        {
            "formula": "y ~ a + shop:I(b > 0) + ns(b, knots=[0], boundary=[-2, 2])",
            "where": "a > -1",
            "p": 1,
        },
        {"formula": "y ~ center(a) * b", "where": "shop != 'west'", "p": 2},
        {"target": "y", "where": "a + b > 0", "quantile": 0.5, "standard_errors": True},
        {"formula": "y ~ a + I(2 * b)", "p": 1.5},
    ],
    ids=lambda options: options.get("formula", "filter"),
)
def test_a_formula_and_a_filter_are_tracked_from_the_new_rows_alone(store, hold_at_most, options):
    hold_at_most(9000, 8)
    streamcore.fit(store, track=True, **options)
    for number in (1, 2):
        add(store, f"{number}.parquet", day(number, 1000))
        found = streamcore.fit(store, track=True, **options)
        fresh = streamcore.fit(store, **options)
        assert [one.loss for one in found] == pytest.approx([one.loss for one in fresh], rel=2e-9)
        assert all(one.exact for one in found) and found.rows == fresh.rows
        assert found.predict(day(9, 20)) == pytest.approx(fresh.predict(day(9, 20)), abs=1e-3)
        assert found.rows_read == 1000 + found[0].passes * (3 * ROWS + 1000 * number)
        assert found[0].passes <= 2 * (options.get("p") == 1.5)
    store.gc()
    assert streamcore.fit(store, track=True, **options)[0].exact and store.check().ok
    (listed,) = store.info().tracked
    assert (listed.formula, listed.where) == (options.get("formula"), options.get("where"))


def test_a_new_level_that_needs_its_own_slope_has_all_rows_read_again(store):
    options = {"formula": "y ~ a * shop + b", "quantile": 0.5}
    streamcore.fit(store, track=True, **options)
    add(store, "1.parquet", day(1, 600, shops=("east", "west")))
    with pytest.warns(StreamcoreWarning, match="read again, since shop now has 'east'"):
        found = streamcore.fit(store, track=True, **options)
    assert found.coefficients == pytest.approx(
        streamcore.fit(store, **options).coefficients, abs=1e-7
    )
    assert streamcore.fit(store, track=True, **options).rows_read == 0


@pytest.mark.parametrize(
    "formula", ["y ~ bs(a, df=5)", "y ~ center(a) - 1", "y ~ scale(a):b", "scale(y) ~ a"]
)
def test_a_transform_that_moves_with_the_rows_is_learnt_again_and_says_so(store, formula):
    for number in (1, 2):
        add(store, f"{number}.parquet", day(number).assign(a=lambda rows: rows.a + 1))
        with pytest.warns(
            StreamcoreWarning, match="reads all rows every time.*changes with every new row"
        ):
            found = streamcore.fit(store, formula=formula, track=True)
        assert found.loss == pytest.approx(streamcore.fit(store, formula=formula).loss, rel=1e-9)


def test_a_tracked_filter_is_never_answered_from_a_coreset_of_other_rows(store):
    add(store, "1.parquet", day(1))
    Path("1.parquet").unlink()
    with pytest.raises(InputError, match="has moved or changed"):
        streamcore.fit(store, "y", where="a > 0", track=True)


@pytest.mark.filterwarnings("ignore:This tracked fit reads all rows every time")
@pytest.mark.parametrize("options", [{"lasso": 500}, {"bounds": {"b": (0, 1)}}, {"test": "b"}])
def test_a_penalty_a_bound_or_a_test_is_in_the_scale_of_the_present_rows(store, options):
    options = options | {"formula": "y ~ scale(a) * b"}
    streamcore.fit(store, track=True, **options)
    add(store, "1.parquet", day(1).assign(a=lambda rows: 4 * rows.a + 3))
    found, fresh = (streamcore.fit(store, track=track, **options) for track in (True, False))
    assert found.coefficients == pytest.approx(fresh.coefficients, abs=1e-4)


def test_a_tracked_filter_has_errors_in_a_store_with_other_columns(store):
    for _ in range(2):
        found = tracked(store, features="a", where="b > -1", standard_errors=True)
    assert found.rows_read == 0 and found.standard_errors["a"] > 0


@pytest.mark.parametrize("most", [None, 30_000], ids=["held", "loaded in each pass"])
def test_long_segments_are_tracked_from_near_and_far_with_the_same_bits(hold_at_most, most):
    store, found = Store.create("s", size=100, method="uniform"), {}
    if most:
        hold_at_most(most, 4)
    for number, (rows, shift) in enumerate([(200_000, 0), (1000, 0), (20_000, 0.2), (20_000, 2)]):
        add(store, f"{number}.parquet", day(number, rows, shift))
    for workers in (1, 3):
        with warnings.catch_warnings(action="ignore"):
            fits = [tracked(store, quantile=0.5, at=at, workers=workers) for at in (1, 2, 3, 4)]
        assert [one.rows_read for one in fits[1:3]] == [1000, 20_000] and fits[3].passes
        found[workers] = [one.coefficients for one in fits]
        store.untrack(store.info().tracked[0].name)
    assert found[1] == found[3]


def test_new_rows_that_do_not_fit_in_memory_are_read_once(store, hold_at_most):
    add(store, "1.parquet", day(1, 8 * ROWS))
    tracked(store, quantile=0.5)
    hold_at_most(10_000, 4)
    add(store, "2.parquet", day(2, 2 * ROWS))
    tracked(store, 2 * ROWS, quantile=0.5)
    add(store, "3.parquet", day(3, 2 * ROWS, shops=["north", "zed"]))
    with warnings.catch_warnings(action="ignore"):
        tracked(store, quantile=0.5)
    tracked(store, 0, quantile=0.5)


def test_a_smooth_fit_whose_old_source_has_gone_gives_its_estimate(store, hold_at_most):
    hold_at_most(10_000, 4)
    tracked(store, p=1.5)
    add(store, "1.parquet", day(1))
    least = streamcore.fit(store, "y", p=1.5, exact=True).loss
    Path("0.parquet").unlink()
    with pytest.warns(StreamcoreWarning, match="not exact.*0.parquet"):
        found = streamcore.fit(store, "y", p=1.5, track=True)
    assert not found.exact
    assert streamcore.score(found, day(0, 3 * ROWS), day(1)).loss < 1.0001 * least


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize("has_sources", [True, False])
def test_the_state_of_release_0_2_costs_one_read_and_keeps_its_trace(has_sources):
    shutil.copytree(Path(__file__).parents[2] / "fixtures" / "format-2", ".", dirs_exist_ok=True)
    store, old = Store.open("tracked.store"), set(Path("tracked.store").glob("objects/*.packed"))
    for name in ("january.csv", "february.csv"):
        store.append(name) if has_sources else Path(name).unlink()
    (before,) = read_sidecars(open_backend("tracked.store"), "fit")
    found = streamcore.fit(store, "price", quantile=0.8, track=True)
    # Each batch's coreset has all its rows, so the fit is exact without the sources too.
    assert found.exact and found.rows_read == 120 * has_sources
    assert sorted(found.coefficients.values()) == pytest.approx(sorted(before.body["answers"][0]))
    assert streamcore.fit(store, "price", quantile=0.8, track=True).rows_read == 0
    (after,) = read_sidecars(open_backend("tracked.store"), "fit")
    assert (after.name, after.body["owners"]) == (before.name, before.body["owners"])
    assert after.body["trace"]["names"] == before.body["trace"]["names"]
    assert store.check().ok and not any(path.exists() for path in old)
