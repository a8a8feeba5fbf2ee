"""A store keeps no row that its filter leaves out, and notices changes in what it carries."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import streamcore
from streamcore import InputError, Store
from streamcore.sources.blocks import as_table, dense
from streamcore.store.format.kept_rows import decode_block
from tests.tables import IGNORE_WARNINGS, matrix

pytestmark = pytest.mark.filterwarnings(IGNORE_WARNINGS)


def kept_rows():
    blocks = [decode_block(path.read_bytes()) for path in Path("s/objects").glob("*.zarr.zip")]
    return pd.concat(as_table(dense(block)).to_pandas() for block in blocks)


@pytest.mark.parametrize("where", ["consent", "refused is null"])
def test_kept_rows_hold_nothing_of_those_that_the_filter_leaves_out(where):
    consent = np.arange(300) % 3 > 0
    rows = pd.DataFrame(matrix(300)[:, :2], columns=["x", "y"]).assign(consent=consent)
    rows = rows.assign(refused=np.where(consent, None, "yes"), who=np.where(consent, "any", "Ann"))
    rows.to_parquet("people.parquet")
    settings = {"columns": ["x", "y"], "carry": ["who"], "leaf_rows": 120}
    store = Store.create("s", where=where, keep_rows=True, **settings)
    store.append("people.parquet")
    next(Path("s/objects").glob("*.zarr.zip")).unlink()
    assert store.check(repair=True).ok
    assert sorted(kept_rows()["y"].dropna()) == sorted(rows["y"][consent])
    assert not any(b"Ann" in path.read_bytes() for path in Path("s/objects").iterdir())
    Path("people.parquet").unlink()
    found, expected = (
        streamcore.fit(one, "y", ["x"], exact=True) for one in (store, rows[consent])
    )
    assert (found.rows, found.skipped_rows, found.loss) == (200, 0, pytest.approx(expected.loss))
    assert streamcore.fit(store, "y", ["x"], where="x < 99").skipped_rows == 0
    assert store.coreset().index.tolist() == np.flatnonzero(consent).tolist()


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_matrix_is_kept_without_the_rows_that_the_filter_leaves_out(form):
    values = matrix(200)
    store = Store.create("s", for_="low-rank", k=1, where="x0 > 0", keep_rows=True)
    store.append(form(values))
    assert set(kept_rows()["x1"].dropna()) - {0} == set(values[values[:, 0] > 0, 1])
    assert streamcore.verify(store)


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize("keep_rows", [False, True])
def test_a_correction_of_a_carried_column_is_noticed_and_can_be_swapped_in(form, keep_rows):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"firm": np.arange(400) // 50, "x": rng.normal(size=400).round(3)})
    rows["y"] = rows["x"] + 3 * rows["firm"]

    def save(table):
        getattr(table, f"to_{form}")(form, index=False)

    save(wrong := rows.assign(firm=rng.permutation(rows["firm"])))
    store = Store.create("s", carry=["firm"], keep_rows=keep_rows)
    store.append(form)
    save(wrong)
    assert not store.append(form).appended
    core = pickle.loads(pickle.dumps(store.coreset()))
    save(rows)
    with pytest.raises(InputError, match="has changed"):
        store.append(form)
    for data in () if keep_rows else (store, core):
        with pytest.raises(InputError, match="has changed"):
            streamcore.fit(data, "y", absorb="firm", p=2)
    store.append(form, replace=True)
    assert streamcore.fit(store, "y", absorb="firm", p=2).coefficients["x"] == pytest.approx(1)


def test_rows_of_weight_zero_are_not_kept():
    rows = pd.DataFrame({"x": np.arange(30.0), "y": np.arange(30.0) ** 2, "w": np.arange(30) % 3})
    store = Store.create("s", weights="w", keep_rows=True)
    store.append(rows)
    assert kept_rows()["x"].dropna().tolist() == rows["x"][rows["w"] > 0].tolist()
    found = streamcore.fit(store, "y", exact=True)
    assert (found.rows, found.skipped_rows) == (20, 0)


def test_a_copy_whose_carried_column_is_corrected_is_not_taken_for_the_same_rows():
    rows = pd.DataFrame(matrix(200)[:, :2], columns=["x", "y"])
    rows.assign(firm=np.arange(200) % 4).to_parquet("first.parquet")
    rows.assign(firm=np.arange(200) // 50).to_parquet("second.parquet")
    (store := Store.create("s", carry=["firm"])).append("first.parquet")
    with pytest.raises(InputError, match="If it corrects that file"):
        store.append("second.parquet")


@pytest.mark.parametrize(
    ("where", "first", "other"), [("g == 'a'", "a", "a "), ("g % 2 == 0", 2**60, 2**60 + 1)]
)
def test_a_change_that_only_the_filter_sees_is_noticed(where, first, other):
    rows = pd.DataFrame(matrix(200)[:, :2], columns=["x", "y"])
    rows.assign(g=[first, other] * 100).to_parquet("a.parquet")
    store = Store.create("s", where=where, exclude=["g"])
    assert store.append("a.parquet").rows == 100
    rows.assign(g=first).to_parquet("a.parquet")
    assert store.append("a.parquet", replace=True).rows == 200
