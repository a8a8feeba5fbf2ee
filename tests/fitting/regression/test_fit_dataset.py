from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamcore
from streamcore.errors import InputError, StreamcoreWarning
from tests.tables import highs_loss, matrix, parquet, with_dummies

pytestmark = pytest.mark.filterwarnings("ignore:Skipped")


def wages(rows=6000):
    """`tenure` is missing where the wage is high, and so is all of one sector."""
    rng = np.random.default_rng(0)
    school, sector = rng.normal(size=rows), rng.choice(["farm", "mill", "shop"], rows)
    y = 1 + 2 * school + (sector == "mill") + rng.normal(size=rows)
    tenure = np.where((y > 1) | (sector == "farm"), np.nan, rng.random(rows))
    school[::50] = np.nan
    firm = rng.integers(40, size=rows)
    return pd.DataFrame(
        {"school": school, "sector": sector, "tenure": tenure, "firm": firm, "y": y}
    )


@pytest.fixture(params=[False, True], ids=["sources", "kept rows"])
def store(request):
    made = streamcore.Store.create("s", keep_rows=request.param, leaf_rows=1000, size=400)
    made.append(parquet("t.parquet", pa.table(wages())))
    return made


ASKED = {"target": "y", "features": ["school", "sector"]}


@pytest.mark.parametrize(
    "options",
    [
        {"quantile": 0.5},
        {"p": 2},
        {"p": 1.5, "lasso": 3},
        {"absorb": "firm"},
        {"cluster": ["firm"]},
        {"reference": {"sector": "farm"}},
    ],
)
def test_a_fit_of_a_store_uses_the_rows_that_its_files_have(store, options):
    found, expected = (streamcore.fit(d, **ASKED, **options) for d in (store, "t.parquet"))
    assert (found.rows, found.skipped_rows, found.exact) == (5880, 120, True)
    assert found.coefficients == pytest.approx(expected.coefficients, abs=1e-4)
    assert found.loss + found.penalty == pytest.approx(expected.loss + expected.penalty, rel=1e-9)
    if "quantile" in options:
        frame = wages()[["school", "sector", "y"]].dropna()
        assert found.loss == pytest.approx(highs_loss(with_dummies(frame), frame.y.to_numpy(), 0.5))


@pytest.mark.parametrize("p", [1, 2])
def test_a_fit_that_is_asked_not_to_read_them_names_the_columns_to_blame(store, p):
    complete = len(wages().dropna())
    with pytest.warns(StreamcoreWarning, match="gaps in .* 'tenure' in .* give --exact"):
        found = streamcore.fit(store, p=p, exact=False, **ASKED)
    assert (found.rows, found.skipped_rows, found.exact) == (complete, 6000 - complete, False)


@pytest.mark.parametrize("p", [1, 2])
def test_every_other_way_to_a_store_uses_those_rows_too(store, p):
    expected = streamcore.fit("t.parquet", p=p, **ASKED)
    for found in (
        streamcore.fit(store, formula="y ~ school + sector", p=p),
        streamcore.fit(store, p=p, track=True, **ASKED),
        streamcore.fit(store, p=p, last=1, **ASKED),
        streamcore.fit(store.coreset(), p=p, **ASKED),
        streamcore.fit(streamcore.coreset("t.parquet", size=400), p=p, **ASKED),
    ):
        assert (found.rows, found.exact) == (5880, True)
        assert found.loss == pytest.approx(expected.loss, rel=1e-9)
    assert streamcore.fit(store, "y", ["school"], p=p, by="sector").rows == 5880
    with pytest.raises(InputError, match="two-stage cannot use them"):
        streamcore.fit(store, solver="two-stage", **ASKED)


@pytest.mark.parametrize(
    "options", [{}, {"p": 2}, {"exact": True}, {"track": True}, {"p": 2, "track": True}]
)
@pytest.mark.parametrize("fate", ["in memory", "removed", "changed"])
def test_rows_that_cannot_be_read_again_are_refused_with_the_way_out(options, fate):
    store, path = streamcore.Store.create("s"), parquet("t.parquet", pa.table(wages()))
    store.append(wages() if fate == "in memory" else path)
    Path(path).unlink()
    if fate == "changed":
        parquet(path, pa.table(wages().assign(y=0.0)))
    with pytest.raises(InputError, match="'tenure' in .* give --no-exact"):
        streamcore.fit(store, **ASKED, **options)
    with pytest.warns(StreamcoreWarning, match="gaps in columns that the fit does not use"):
        assert streamcore.fit(store, exact=False, **ASKED).rows == len(wages().dropna())


def test_gaps_in_the_columns_in_use_need_no_warning_and_no_read(store):
    found = streamcore.fit(store, "y", p=2)
    assert found.exact and found.rows_read == 0 and found.rows + found.skipped_rows == 6000


def test_least_squares_with_errors_reads_a_table_that_fits_once():
    found = streamcore.fit(
        iter([matrix()]), "x3", p=2, exact=True, standard_errors=True, leaf_rows=100
    )
    assert found.passes == 1 and all(found.standard_errors.values())


def test_every_model_says_which_rows_it_stands_for(cli):
    path, complete = parquet("t.parquet", pa.table(wages())), len(wages().dropna())
    for line in ("fit --target y", "low-rank --k 1", "cluster --k 2", "select-columns --k 1"):
        found = cli.json(line, path, "--out", "m.json")
        model = streamcore.load_model("m.json")
        assert found["rows"] == model.rows == complete
        assert found["skipped_rows"] == model.skipped_rows == 6000 - complete
        shown = [row.split() for row in cli(line, path).out.splitlines()]
        assert ["rows", f"{complete:,}"] in shown


@pytest.mark.parametrize(
    ("options", "is_exact"),
    [
        ({}, True),
        ({"measure": True, "seed": 3}, True),
        ({"exact": False}, False),
        ({"size": 500}, False),
        ({"eps": 0.2}, False),
        ({"method": "uniform"}, False),
        ({"leaf_rows": 2000}, True),
        ({"solver": "two-stage"}, False),
    ],
)
def test_a_plain_source_is_fitted_exactly_unless_a_coreset_is_asked_for(options, is_exact):
    found = streamcore.fit(matrix(8000), "x3", **options)
    assert found.exact == is_exact == (found.approximation_errors is None)
    assert found.rows_read == 8000 * (3 if "solver" in options else 1)


def test_a_coreset_and_a_store_are_fitted_on_their_coreset(cli):
    rows = matrix(8000)
    streamcore.Store.create("s").append(rows)
    for data in (streamcore.coreset(rows), "s"):
        assert streamcore.fit(data, "x3").loss_on == "coreset"
        with pytest.raises(InputError, match="need --exact"):
            streamcore.fit(data, "x3", standard_errors=True)
    np.save("t.npy", rows)
    assert cli.json("fit t.npy --target x3 --standard-errors")["fits"][0]["exact"]
    assert cli.json("fit t.npy --target x3 --no-exact")["fits"][0]["loss_on"] == "coreset"
    cli.refuses("fit t.npy --target x3 --no-exact --absorb x0", "cannot go with --no-exact")


def test_a_range_of_quantiles_has_both_ends_and_no_stray_digits(cli):
    np.save("t.npy", matrix(300))
    found = cli.json("fit t.npy --target x3 --quantile 0.01,0.05:0.95:0.05")["fits"]
    assert [fit["quantile"] for fit in found] == [0.01, *(j / 20 for j in range(1, 20))]
    for text in ("0.1:0.9", "0.9:0.1:0.1", "0.1:0.9:0", "a:b:c", "0.1:inf:1", "0.1:0.9:nan"):
        cli.refuses(f"fit t.npy --target x3 --quantile {text}", "first:last:step")
    cli.refuses("fit t.npy --target x3 --quantile 0:1:0.5", "strictly between 0 and 1")
    cli.refuses("fit t.npy --target x3 --quantile 0.1:0.9:1e-9", "over 10,000")
