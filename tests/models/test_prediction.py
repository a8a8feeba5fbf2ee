import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from pyarrow import csv

import streamcore
from streamcore.models import prediction
from tests.tables import matrix, parquet, sales, zarr_array

READERS = {
    "p.parquet": lambda path, name: pq.read_table(path)[name].to_numpy(),
    "p.csv": lambda path, name: csv.read_csv(path)[name].to_numpy(),
    "p.zarr": lambda path, name: zarr.open(path)[name][:],
}


@pytest.fixture
def model(cli):
    fits = cli.json("fit --target price --out m.json", parquet("a.parquet", sales()))["fits"]
    return fits[0]["coefficients"]


@pytest.mark.parametrize("out", READERS)
def test_each_input_row_gives_one_output_row(cli, model, monkeypatch, out):
    monkeypatch.setattr(prediction, "_BLOCK_CELLS", 1)
    frame = sales(2500, seed=1).to_pandas().drop(columns="price").iloc[:, ::-1]
    frame.loc[[0, 1700], "area"] = np.nan
    frame["id"] = np.arange(2500) + 10
    frame[:900].to_csv("b.csv", index=False)
    frame[900:].to_parquet("c.parquet")
    outcome = cli(f"predict m.json b.csv c.parquet --out {out} --keep id")
    expected = model["(intercept)"] + sum(model[n] * frame[n] for n in ("area", "rooms", "garden"))
    expected += [model.get(f"shop={shop}", 0) for shop in frame["shop"]]
    assert outcome.status == 0 and "2 of 2,500 rows" in outcome.err
    np.testing.assert_allclose(READERS[out](out, "prediction"), expected)
    assert list(map(int, READERS[out](out, "id"))) == frame["id"].tolist()


def test_a_bare_array_is_matched_by_the_names_of_its_columns():
    rows = np.random.default_rng(0).normal(size=(50, 3))
    y = rows[:, 0] * rows[:, 1] + rows[:, 2]
    last, first = np.column_stack([rows, y]), np.column_stack([y, rows])
    for data, formula in (
        (last, "x3 ~ x0:x1 + x2"),
        (last, "x3 ~ x2 + x1:x0"),
        (first, "x0 ~ x1:x2 + x3"),
    ):
        model = streamcore.fit(data, formula=formula, p=2)
        assert model.predict(rows) == pytest.approx(y) and model.predict(data) == pytest.approx(y)
    linear = np.column_stack([rows, rows @ [1, 2, 3]])
    assert streamcore.fit(linear, "x3", ["x2", "x0", "x1"]).predict(rows) == pytest.approx(
        linear[:, 3]
    )
    with pytest.raises(
        streamcore.InputError, match="could be 'x3', 'x1', 'x2' or 'x1', 'x2', 'x3'"
    ):
        streamcore.fit(first, formula="x0 ~ x3 + x1:x2").predict(rows)


def test_several_fits_give_a_column_each(cli):
    values = matrix()
    result = streamcore.fit(values, "x3", quantile=[0.1, 0.9], out="m.json")
    cli.json("predict m.json --out p.parquet", zarr_array("a.zarr", values))
    table = pq.read_table("p.parquet")
    assert table.column_names == ["x3_q0.1", "x3_q0.9"]
    np.testing.assert_array_equal(table.to_pandas(), result.predict(values))


def test_a_saved_model_loads_whole():
    result = streamcore.fit(sales(), "price", exact=True, standard_errors=True, intercept=False)
    result.save("m.json")
    loaded = streamcore.load_model("m.json")
    assert loaded.to_dict() == result.to_dict()
    np.testing.assert_array_equal(loaded.predict(sales(seed=2)), result.predict(sales(seed=2)))


def test_an_unseen_category_is_named_or_left_empty(cli, model):
    table = sales(100, shops=("north", "mars"))
    cli.refuses(f"predict m.json {parquet('b.parquet', table)} --out p.csv", "'mars'", "'shop'")
    assert not Path("p.csv").exists()
    cli.json("predict m.json b.parquet --out p.parquet --unseen missing")
    empty = pq.read_table("p.parquet")["prediction"].is_null()
    assert empty.to_pylist() == [shop == "mars" for shop in table["shop"].to_pylist()]


def test_a_missing_feature_and_an_output_over_an_input_are_refused(cli, model):
    parquet("b.parquet", pa.table({"area": [1.0]}))
    cli.refuses("predict m.json b.parquet --out p.csv", "lacks the columns 'rooms'")
    cli.refuses("predict m.json a.parquet --out a.parquet", "is an input")


@pytest.mark.parametrize(
    ("change", "words", "status"),
    [
        (lambda body: body.update(format=99), "Upgrade", 1),
        (lambda body: body.pop("encoding"), "not a streamcore model", 2),
        (lambda body: body["fits"][0]["coefficients"].pop("area"), "lacks 'area'", 2),
        (lambda body: body["fits"][0]["coefficients"].update(area=None), "missing", 2),
        (lambda body: body["fits"].clear(), "not a streamcore model", 2),
    ],
)
def test_a_bad_model_is_refused(cli, model, change, words, status):
    body = json.loads(Path("m.json").read_text())
    change(body)
    Path("m.json").write_text(json.dumps(body))
    cli.refuses("predict m.json a.parquet --out p.csv", words, status=status)


@pytest.mark.filterwarnings("ignore:1 of 3 rows")
def test_only_a_models_own_cluster_column_has_its_gaps_filled_in_zarr():
    rows = {"x": [0.0, None, 10.0], "cluster": [7, 8, None]}
    clusters = streamcore.cluster({"x": [0, 0, 10]}, 2)
    streamcore.predict(clusters, rows, out="own.zarr")
    assert zarr.open("own.zarr")["cluster"][:].tolist() == [0, -1, 1]
    line = streamcore.fit({"x": [0, 1, 2], "y": [1, 3, 5]}, "y")
    streamcore.predict(line, rows, out="kept.zarr", keep="cluster")
    np.testing.assert_array_equal(zarr.open("kept.zarr")["cluster"][:], [7, 8, np.nan])


def test_a_gap_in_a_csv_of_one_column_is_no_blank_line():
    model = streamcore.fit({"x": [0, 1, 2], "y": [1, 3, 5]}, "y")
    with pytest.warns(streamcore.StreamcoreWarning, match="missing value"):
        streamcore.predict(model, {"x": [None, 1.0, None, None, 2.0]}, out="p.csv")
    np.testing.assert_allclose(pd.read_csv("p.csv").prediction, [np.nan, 3, np.nan, np.nan, 5])
