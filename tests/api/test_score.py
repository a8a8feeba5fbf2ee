"""Scores equal what pandas works out from the predictions."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamcore
from streamcore import InputError, Store, StreamcoreWarning
from tests.tables import IGNORE_WARNINGS, matrix, panel, parquet, pinball, sales

TAUS = [0.1, 0.25, 0.5, 0.75, 0.9]


@pytest.fixture(scope="module")
def model():
    return streamcore.fit(sales(2000), "price", quantile=TAUS)


def check(found, model, frame, weights=None):
    fitted, y = model.predict(frame), frame.price.to_numpy()
    weights = np.ones(len(y)) if weights is None else weights.to_numpy()
    assert found["rows"] == len(frame)
    for fit, tau, own in zip(found["fits"], TAUS, fitted.T, strict=True):
        assert fit["loss"] == pytest.approx(pinball(y - own, tau, weights))
        assert fit["mean_loss"] == pytest.approx(fit["loss"] / weights.sum())
        assert fit["below"] == pytest.approx(np.average(y < own, weights=weights))
    for interval, (low, high) in zip(found["intervals"], [(0, 4), (1, 3)], strict=True):
        inside = (fitted[:, low] <= y) & (y <= fitted[:, high])
        assert interval["coverage"] == pytest.approx(np.average(inside, weights=weights))
        assert interval["nominal"] == pytest.approx(TAUS[high] - TAUS[low])


@pytest.mark.parametrize("is_store", [False, True])
@pytest.mark.parametrize("by", [None, "shop", "week"])
def test_by_batch_or_by_column_with_weights(model, is_store, by):
    days = {f"{n}.csv": sales(1500, n).to_pandas() for n in (1, 2)}
    for name, frame in days.items():
        frame[["w", "week"]] = np.column_stack([frame.area / 50, frame.index % 3 + 9])
        frame.to_csv(name, index=False)
    if is_store:
        Store.create("s", weights="w", exclude="week", leaf_rows=400, size=50).append(*days)
    found = streamcore.score(model, *(["s"] if is_store else days), by=by, weights="w")
    rows = pd.concat(days.values(), ignore_index=True)
    check(found.to_dict(), model, rows, rows.w)
    groups = {str(k).removesuffix(".0"): own for k, own in rows.groupby(by)} if by else days
    assert [group["name"] for group in found.groups] == list(groups)
    for group, frame in zip(found.groups, groups.values(), strict=True):
        check(group, model, frame, frame.w)
    assert len(found.to_pandas()) == 5 * len(groups)
    assert pickle.loads(pickle.dumps(found)) == found


def test_on_its_own_rows_a_fit_has_its_loss_and_brackets_its_quantile(model):
    for fit, own in zip(streamcore.score(model, sales(2000)).fits, model, strict=True):
        assert fit["loss"] == pytest.approx(own.loss) and 0 < fit["on"] <= 6 / 2000
        assert fit["below"] <= own.quantile <= fit["below"] + fit["on"]


def test_gaps_and_unseen_levels_are_counted_and_named(model):
    frame = sales(300, 3, ["north", "east"]).to_pandas()
    frame.loc[:9, "price"] = None
    known = frame[10:].query("shop == 'north'")
    with pytest.warns(StreamcoreWarning, match="10 have a missing value and .* never saw"):
        found = streamcore.score(model, frame)
    assert (found.skipped_rows, found.unseen_rows) == (10, 290 - len(known))
    check(found.to_dict(), model, known)
    with pytest.raises(InputError, match="No row can be scored"):
        streamcore.score(model, frame.assign(shop="east"))


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
def test_absorbed_effects_and_models_of_whole_rows_have_their_own_losses():
    frame = panel(1000).assign(f0=lambda own: own.f0.str[1:].astype(int))
    Store.create("s", carry="f0").append(parquet("p.parquet", pa.table(frame)))
    fit = streamcore.fit("s", "y", p=1.5, absorb="f0")
    for source in ("s", frame):
        assert streamcore.score(fit, source).loss == pytest.approx(fit.loss)
    rows = matrix(500)
    for solver in (streamcore.low_rank, streamcore.cluster):
        found = solver(rows, 2, measure=True)
        assert streamcore.score(found, rows).loss == pytest.approx(found.loss)
    with pytest.raises(InputError, match="cannot be scored"):
        streamcore.score(streamcore.select_columns(rows, 2), rows)


def test_the_command_prints_tables_and_refuses_other_columns(cli, model):
    model.save("m.json")
    names = [parquet(f"{n}.parquet", sales(200, n)) for n in (1, 2)]
    out = cli("score m.json", *names).out
    assert "0.1 to 0.9" in out and "2.parquet" in out and max(map(len, out.splitlines())) <= 80
    assert cli.json("score m.json 1.parquet --by garden")["groups"][1]["name"] == "true"
    parquet("other.parquet", sales(200).drop_columns("price"))
    cli.refuses("score m.json other.parquet", "price")
    cli.refuses("score m.json 1.parquet --by shpo", "Did you mean 'shop'")
    Store.create("s", categorical="rooms").append("1.parquet")
    cli.refuses("score m.json s", "'rooms' has text in the store")
