import io
import sys
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import csv

import streamcore
from streamcore.engine.plan import Method
from streamcore.engine.summary import Tangents
from streamcore.errors import InputError, StreamcoreWarning
from tests.tables import highs_loss, matrix, pinball, with_dummies, zarr_array

ROWS, LEAF, HELD = 40_000, 2000, 8000


@pytest.fixture(autouse=True)
def few_rows_are_held(force):
    force(Method.ONE_READ, held=HELD, direct=0)


def fit(data, target="x3", **options):
    return streamcore.fit(data, target, **{"exact": True, "leaf_rows": LEAF} | options)


def loss_of(found, frame, weights=1.0):
    target = frame[:, 3] if isinstance(frame, np.ndarray) else frame[found.target].to_numpy()
    return pinball(target - found.predict(frame), found.quantile, weights)


@pytest.fixture(scope="module")
def values():
    return matrix(ROWS)


@pytest.fixture(scope="module")
def best(values):
    return {tau: highs_loss(values[:, :3], values[:, 3], tau) for tau in (0.5, 0.95)}


def test_shuffled_rows_are_proved_in_one_read_of_bounded_memory(values, best, bands):
    result = fit(values, quantile=list(best))
    assert (result.rows, result.rows_read) == (ROWS, ROWS) and 0 < max(bands) <= HELD
    for found in result:
        assert found.exact and found.passes == 1
        assert found.loss == pytest.approx(best[found.quantile], rel=1e-10)
        assert loss_of(found, values) == pytest.approx(best[found.quantile], rel=1e-10)


@pytest.mark.parametrize("column", [0, 3])
@pytest.mark.parametrize("kind", ["array", "csv"])
def test_sorted_rows_take_at_most_two_reads(values, best, bands, column, kind):
    rows = values[np.argsort(values[:, column])]
    if kind == "csv":
        csv.write_csv(pa.table({f"x{j}": rows[:, j] for j in range(4)}), rows := "t.csv")
    found = fit(rows, quantile=0.5)
    assert found.exact and found.rows_read <= 2 * ROWS and max(bands) <= 1.4 * HELD
    assert loss_of(found, values) == pytest.approx(best[0.5], rel=1e-10)


@pytest.mark.parametrize("method", [Method.ONE_READ, Method.PASSES])
def test_rows_that_are_sorted_by_their_level_take_few_reads(force, method):
    force(method, held=40_000, direct=0)
    rng, taus = np.random.default_rng(0), [0.1, 0.5, 0.9]
    level = np.sort(rng.integers(16, size=400_000))
    y = level + (1 + level % 3) * rng.standard_t(4, len(level))
    frame = pd.DataFrame({"g": pd.Categorical.from_codes(level, list("abcdefghijklmnop")), "y": y})
    for found, tau in zip(fit(frame, "y", quantile=taus, leaf_rows=10_000), taus, strict=True):
        cells = (y[level == value] for value in range(16))
        best = sum(pinball(c - np.quantile(c, tau, method="inverted_cdf"), tau) for c in cells)
        assert found.exact and found.passes <= 5 and found.loss == pytest.approx(best, rel=1e-10)


def test_a_fit_that_leaves_its_radius_is_read_again(values, monkeypatch):
    wrong = []
    for drift in (0.5, 0.8):
        rows = values + np.outer(np.linspace(0, drift, ROWS), [0, 0, 0, 1])
        csv.write_csv(as_table(rows), "t.csv")
        found, best = fit("t.csv", quantile=0.5), highs_loss(rows[:, :3], rows[:, 3], 0.5)
        assert found.passes == 2 and loss_of(found, rows) == pytest.approx(best, rel=1e-10)
        with monkeypatch.context() as unchecked, warnings.catch_warnings(action="ignore"):
            unchecked.setattr(Tangents, "reach", lambda *_: 0.0)
            wrong.append(fit("t.csv", quantile=0.5).loss != pytest.approx(best, rel=1e-9))
    assert any(wrong)


def as_table(rows):
    return pa.table({f"x{j}": rows[:, j] for j in range(4)})


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": {"x0": (None, 1e3)}},
        {"bounds": {"x0": (None, 0.5)}},
        {"constraints": "x0 + x1 = 1"},
        {"lasso": 300},
        {"ridge": 300},
    ],
)
def test_a_stream_with_a_penalty_or_a_constraint_is_proved_in_one_read(values, force, options):
    found = fit(iter(np.split(values, 10)), quantile=0.5, **options)
    force(Method.IN_MEMORY)
    whole = fit(values, quantile=0.5, **options)
    assert (found.exact, found.passes) == (True, 1)
    assert found.loss + found.penalty == pytest.approx(whole.loss + whole.penalty, rel=1e-10)


def test_a_bound_may_name_a_level_that_turns_up_late():
    shops().dropna().to_csv("t.csv", index=False)
    found = fit("t.csv", "y", quantile=0.5, reference={"shop": "b"}, bounds={"shop=a": (None, 4)})
    assert found.exact and found.coefficients["shop=a"] == 4


@pytest.mark.filterwarnings("ignore:The 4 coefficients have rank 3")
@pytest.mark.parametrize("method", list(Method))
@pytest.mark.parametrize("breaks", [0, 3])
def test_the_rank_is_that_of_all_rows_and_not_of_a_sample(values, force, method, breaks):
    force(method, held=ROWS if method is Method.IN_MEMORY else HELD, direct=0)
    rows = values.copy()
    rows[:, 2] = rows[:, 0] - rows[:, 1]
    rows[ROWS - 7 : ROWS - 7 + breaks, 2] += 1
    found = fit(rows, quantile=0.5)
    assert found.exact and found.rank == 3 + bool(breaks)
    best = highs_loss(rows[:, : 2 + bool(breaks)], rows[:, 3], 0.5)
    assert loss_of(found, rows) == pytest.approx(best, rel=1e-9)


def shops(seed=0):
    """Weights, gaps, a rare level, a level that comes late and a column that starts as zeros."""
    rng = np.random.default_rng(seed)
    shop = rng.choice(list("bcd"), ROWS, p=[0.7, 0.298, 0.002]).astype(object)
    shop[-300::3] = "a"
    late = np.where(np.arange(ROWS) >= ROWS - 150, rng.normal(size=ROWS), 0)
    x = rng.standard_normal(ROWS)
    y = x + 5 * late + 9 * (shop == "a") + (1 + 2 * (shop == "c")) * rng.standard_normal(ROWS)
    x[::97] = np.nan
    return pd.DataFrame(
        {"x": x, "late": late, "shop": shop, "y": y, "w": rng.uniform(0.5, 2, ROWS)}
    )


@pytest.mark.filterwarnings("ignore:Skipped")
@pytest.mark.parametrize("intercept", [True, False])
def test_weights_gaps_and_levels_that_turn_up_late_take_one_read(intercept):
    shops().to_csv("t.csv", index=False)
    frame = pd.read_csv("t.csv", engine="pyarrow").dropna()
    found = fit("t.csv", "y", quantile=0.7, weights="w", intercept=intercept)
    best = highs_loss(
        with_dummies(frame.drop(columns="w")), frame.y.to_numpy(), 0.7, frame.w.to_numpy()
    )
    assert (found.exact, found.passes, found.rows) == (True, 1, len(frame))
    assert loss_of(found, frame, frame.w.to_numpy()) == pytest.approx(best, rel=1e-10)
    assert found.loss == pytest.approx(best, rel=1e-10)


def test_a_level_for_each_stretch_of_rows_overflows_the_band_and_is_still_exact(bands):
    rng = np.random.default_rng(0)
    month = np.arange(ROWS) * 3 // ROWS
    frame = pd.DataFrame(
        {"month": np.array(list("abc"))[month], "y": month + rng.normal(size=ROWS)}
    )
    frame.to_csv("t.csv", index=False)
    found = fit("t.csv", "y", quantile=0.5)
    best = pinball(frame.y - frame.groupby("month").y.transform("median"), 0.5)
    assert found.exact and found.loss == pytest.approx(best, rel=1e-10) and max(bands) <= 1.4 * HELD


def test_a_target_that_is_mostly_zero_is_exact():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((ROWS, 4))
    rows[:, 3] = np.maximum(rows[:, 3] + 0.1 * rows[:, 0] - 1, 0)
    found = fit(rows, quantile=0.5)
    assert found.exact and found.loss == pytest.approx(rows[:, 3].sum() / 2, rel=1e-9)


def test_a_store_of_many_batches_takes_one_read(values, best):
    store = streamcore.Store.create("s", leaf_rows=LEAF)
    for j, part in enumerate(np.split(values, 8)):
        store.append(zarr_array(f"{j}.zarr", part))
    found = streamcore.fit(store, "x3", quantile=0.5, exact=True)
    assert found.rows_read == ROWS and found.loss == pytest.approx(best[0.5], rel=1e-10)


def test_several_targets_share_the_read(values):
    both = fit(values, ["x3", "x0"], quantile=0.5)
    for found, column in zip(both, (3, 0), strict=True):
        assert found.loss == pytest.approx(highs_loss(values[:, 1:3], values[:, column], 0.5))
    assert both.rows_read == ROWS


def test_the_bits_do_not_depend_on_the_workers(values):
    sorted_rows = values[np.argsort(values[:, 3])]
    for rows in (values, sorted_rows):
        one, three = (fit(rows, quantile=[0.2, 0.5], workers=n).to_dict() for n in (1, 3))
        assert one == three


def test_standard_errors_come_from_the_same_read(values, force):
    weights = np.random.default_rng(0).uniform(0.2, 3, ROWS)
    for options in ({}, {"weights": weights}):
        force(Method.ONE_READ, held=HELD)
        banded = fit(values, quantile=0.5, standard_errors=True, **options)
        force(Method.IN_MEMORY)
        whole = fit(values, quantile=0.5, standard_errors=True, **options)
        assert banded.rows_read == ROWS
        assert banded.standard_errors == pytest.approx(whole.standard_errors, rel=0.08)


def test_standard_input_is_proved_in_its_one_read(values, best, cli, monkeypatch):
    text = io.BytesIO()
    csv.write_csv(as_table(values), text)
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(text.getvalue())))
    )
    line = f"fit - --target x3 --quantile 0.5 --exact --standard-errors --leaf-rows {LEAF}"
    (found,) = cli.json(line)["fits"]
    assert found["exact"] and found["loss"] == pytest.approx(best[0.5], rel=1e-10)
    assert all(found["standard_errors"].values())


@pytest.mark.parametrize("loss", [{"quantile": 0.5}, {"p": 1.5}])
def test_a_stream_that_one_read_cannot_prove_is_read_again_from_its_copy(values, loss):
    rows = values[np.argsort(values[:, 3])]
    found = fit(iter(np.split(rows, 10)), **loss)
    assert found.exact and found.passes > 1
    assert found.loss == pytest.approx(fit(rows, **loss).loss, rel=1e-9)


def test_the_first_read_of_another_power_is_its_first_pass_too(values):
    with pytest.warns(StreamcoreWarning, match="Raise --max-passes"):
        found = fit(values, p=1.5, max_passes=1)
    cost = np.sum(np.abs(values[:, 3] - found.predict(values)) ** 1.5)
    # A fit of the sample alone would be about 1e-3 off.
    assert cost / fit(values, p=1.5).loss - 1 < 1e-5


def test_a_source_that_changes_between_reads_is_named(values):
    np.save("rows.npy", rows := values[np.argsort(values[:, 3])])

    def change(name, done, _):
        if (name, done) == ("pass 2", 0):
            rows[5, 0] += 1
            np.save("rows.npy", rows)

    with pytest.raises(InputError, match="changed"):
        fit("rows.npy", progress=change)


def test_every_read_reports_its_progress(values):
    reports = []
    fit(values[np.argsort(values[:, 3])], progress=lambda *report: reports.append(report))
    for label in ("pass 1", "pass 2"):
        done = [rows for name, rows, total in reports if name == label and total == ROWS]
        assert done == list(range(0, ROWS + 1, LEAF))
