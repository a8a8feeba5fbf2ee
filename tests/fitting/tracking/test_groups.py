"""A tracked fit by groups is the optimum of each group's rows, and mostly reads only new ones."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamcore
from streamcore import InputError, Store, StreamcoreWarning
from streamcore.engine import plan
from tests.tables import IGNORE_WARNINGS, highs_loss, pinball

quiet = pytest.mark.filterwarnings(IGNORE_WARNINGS)
SHARES = np.array([50, 30, 15, 4.5, 0.5]) / 100


def day(seed, rows=2000, shift=0.0, names="abcde", kinds="pq"):
    rng = np.random.default_rng(seed)
    g, x = rng.choice(5, rows, p=SHARES), rng.standard_t(5, rows)
    kind = rng.choice(list(kinds), rows)
    y = g * x + (kind == "q") + shift * (g == 1) + rng.standard_t(4, rows)
    columns = {"g": np.array(list(names))[g], "x": x, "kind": kind, "w": rng.integers(1, 4, rows)}
    return pd.DataFrame(columns | {"y": y, "steps": np.round(3 * y)})


def add(store, name, frame):
    frame.to_parquet(name)
    store.append(name)


def make(**settings):
    add(store := Store.create("s", size=100, **settings), "0.parquet", day(0, 30_000))
    return store


def tracked(store, **options):
    """Fit with tracking, and score the answer on the files beside a fit that has no state."""
    found = streamcore.fit(store, by="g", track=True, **options)
    with warnings.catch_warnings(action="ignore"):
        fresh = streamcore.fit(store, by="g", **options)
        scores = streamcore.score(found, store, where=options.get("where"))
    assert (found.rows, found.skipped_rows) == (fresh.rows, fresh.skipped_rows)
    for one, other in zip(found, fresh, strict=True):
        assert (one.group, one.rows, one.rank) == (other.group, other.rows, other.rank)
        assert one.exact and one.loss == pytest.approx(other.loss, rel=2e-9, abs=1e-9)
    assert sum(one["loss"] for one in scores.fits) == pytest.approx(
        sum(f.loss for f in fresh), 2e-9
    )
    return found


@quiet
@pytest.mark.parametrize("held", [None, 600_000])
@pytest.mark.parametrize(
    ("options", "weights"),
    [
        ({"target": "y", "features": "x", "quantile": 0.5}, None),
        ({"formula": "y ~ x + kind", "quantile": [0.25, 0.75]}, "w"),
        ({"formula": "cbind(y, steps) ~ center(x)", "where": "kind == 'p'"}, None),
        ({"formula": "steps ~ 1", "quantile": [0.5, 0.9]}, None),
    ],
)
def test_appends_are_fitted_from_the_new_rows_alone(options, weights, held, monkeypatch):
    store = make(weights=weights)
    if held and "features" in options:
        # The larger groups no longer fit in memory.
        monkeypatch.setattr(plan, "HELD_BYTES", held)
    tracked(store, **options)
    for number in (1, 2, 3):
        rows = day(number, names="abcdf" if number == 2 else "abcde")
        add(store, f"{number}.parquet", rows.assign(x=rows.x.mask(rows.index < 7)))
        found = tracked(store, **options)
        assert (found.rows_read, found[0].passes) == (2000, 0)
    (listed,) = store.info().tracked
    assert listed.note is None and listed.by == ["g"] and 0 < listed.kept_rows < 0.6 * found.rows
    store.gc()
    before = sorted(Path("s").rglob("*"))
    assert tracked(store, **options).rows_read == 0 and store.check().ok
    assert sorted(Path("s").rglob("*")) == before


def test_old_files_are_not_needed_and_highs_agrees():
    store, options = make(), {"formula": "y ~ x", "quantile": 0.3, "by": "g", "track": True}
    streamcore.fit(store, **options)
    Path("0.parquet").unlink()
    add(store, "1.parquet", day(1))
    rows = pd.concat([day(0, 30_000), day(1)]).query("g == 'c'")
    one, x, y = streamcore.fit(store, **options)[2], rows[["x"]].to_numpy(), rows.y.to_numpy()
    assert one.loss == pytest.approx(highs_loss(x, y, 0.3), 1e-9)
    assert one.loss == pytest.approx(pinball(y - one.predict(rows), 0.3), 1e-9)
    add(store, "2.parquet", day(2, 20_000, shift=9))
    with pytest.warns(StreamcoreWarning), pytest.raises(InputError, match="0.parquet"):
        streamcore.fit(store, **options)


def test_a_move_a_drop_and_damage_each_cost_one_read_and_never_the_answer():
    store, options = make(), {"formula": "y ~ x", "quantile": 0.5}
    tracked(store, **options)
    add(store, "1.parquet", day(1, 9000, shift=4))
    with pytest.warns(StreamcoreWarning, match="1 of the 5 groups moved beyond"):
        assert tracked(store, **options).rows_read == 48_000
    store.drop("1.parquet")
    with pytest.warns(StreamcoreWarning, match="A batch has left"):
        assert tracked(store, **options).rows_read == 30_000
    (path,) = Path("s/objects").glob("*.packed")
    path.chmod(0o644)
    path.write_bytes(b"damaged")
    assert [tracked(store, **options).rows_read for _ in range(2)] == [30_000, 0]


@pytest.mark.parametrize("options", [{"p": 2}, {"standard_errors": True}, {"ridge": 1.0}])
def test_other_fits_by_groups_read_all_rows_and_say_so(options):
    store = make()
    with pytest.warns(
        StreamcoreWarning, match="reads all rows every time: groups are tracked only"
    ):
        assert tracked(store, formula="y ~ x", **options).rows_read == 30_000


@quiet
@pytest.mark.parametrize("seed", range(100 if os.environ.get("STREAMCORE_SOAK") else 4))
def test_any_history_gives_the_fresh_fit(seed):
    rng = np.random.default_rng(seed)
    store, target = make(weights=[None, "w"][seed % 2]), rng.choice(["y", "steps"])
    terms = rng.choice(["x", "1", "x + kind", "x * kind - 1", "x + I(2 * x)", "I(x > 4) + kind"])
    options = {"formula": f"{target} ~ {terms}", "quantile": rng.choice([0.05, 0.5, 0.8], 2, False)}
    for number in range(1, 6):
        tracked(store, **options)
        shift, kinds = rng.choice([0, 0, 0.5, 3]), rng.choice(["pq", "pq", "apq", "r"])
        rows = day([seed, number], rng.choice([3, 300, 5000]), shift, kinds=kinds)
        add(store, f"{number}.parquet", rows.assign(x=rows.x * rng.choice([1, 1, 1, 30])))
    tracked(store, **options)
