"""A limit on memory is kept, by adapting or by a refusal, once the real need is known."""

import gzip
import pickle
import threading
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

import streamcore
from streamcore import InputError, Store
from streamcore.estimators import QuantileRegressor
from streamcore.memory import Allowance, OverMemoryError, reserve_memory
from streamcore.sources import blocks, source
from streamcore.sources.formats.arrays import ArrayReader
from streamcore.sources.formats.text.decoding import decompress
from streamcore.tree import reduction
from streamcore.tree.settings import Plan, Settings
from tests.tables import matrix, panel


def test_work_waits_for_memory_that_another_thread_holds():
    allowance, entered = Allowance(100, planned=20), threading.Event()

    def other():
        with allowance.in_force(), reserve_memory(50, "It needs", "stop"):
            entered.set()

    with allowance.in_force():
        with reserve_memory(50, "It needs", "stop"):
            (thread := threading.Thread(target=other)).start()
            assert not entered.wait(0.1)
        thread.join()
        assert entered.is_set()
        with pytest.raises(OverMemoryError), reserve_memory(81, "It needs", "stop"):
            pass


def test_many_levels_are_refused_with_figures_and_leave_no_store(cli):
    panel(30_000, (1900,)).to_parquet("t.parquet")
    for line in ("build t.parquet --store s", "fit t.parquet --target y --p 2"):
        cli.refuses(f"{line} --memory 400MB", "once text is encoded", "the limit is 400 MB")
    cli.refuses("info s", "no store")
    assert cli.json("fit t.parquet --target y --exact --memory 400MB")["fits"][0]["exact"]


def test_a_build_whose_levels_do_not_fit_beside_other_workers_starts_again(monkeypatch):
    frame, reserve, spares = panel(), reduction.reserve_for_levels, []
    expected = streamcore.coreset(frame, size=300, leaf_rows=500).digest

    def needs_all(*arguments):
        spares.append(streamcore.memory.spare_memory())
        if spares[-1] == spares[0]:
            raise OverMemoryError("No room.")
        return reserve(*arguments)

    monkeypatch.setattr(reduction, "reserve_for_levels", needs_all)
    found = streamcore.coreset(frame, size=300, leaf_rows=500, memory="1GB", workers=4)
    assert found.digest == expected and spares[-1] > spares[0]


def test_quantiles_take_turns_under_a_limit_with_the_same_losses():
    rows, taus = streamcore.coreset(matrix(90_000, 21), method="uniform"), np.arange(1, 20) / 20
    least = streamcore.explain(rows, "x20", quantile=taus, exact=True).least_memory
    free, limited = (
        streamcore.fit(rows, "x20", quantile=taus, exact=True, memory=memory)
        for memory in (None, least)
    )
    assert [fit.loss for fit in limited] == pytest.approx([fit.loss for fit in free], rel=1e-9)
    plan = streamcore.explain(rows, "x20", quantile=taus, exact=True, memory=least)
    assert free[0].passes < limited[0].passes <= plan.most_reads and free[0].passes < plan.reads


def test_too_many_quantiles_that_must_not_cross_are_refused():
    options = {"quantile": np.arange(1, 1000) / 1000, "non_crossing": True, "memory": "400MB"}
    for exact in (False, True):
        with pytest.raises(InputError, match="Keeping 999 quantiles from crossing needs about"):
            streamcore.fit(matrix(), "x3", exact=exact, **options)


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA, zipfile.ZIP_DEFLATED])
def test_a_zip_is_unpacked_a_piece_at_a_time_and_checked(method):
    content = b"x,y\n" + np.random.default_rng(0).bytes(200_000) + b"1" * 12_000_000
    with zipfile.ZipFile("t.zip", "w", method) as archive:
        archive.writestr("t.csv", content)
    with Path("t.zip").open("rb") as file:
        tracemalloc.start()
        pieces = decompress(file, b"PK\x03\x04", "t.zip")
        first, held = next(pieces), tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        # LZMA has a dictionary of 8 MB.
        assert held < 11e6 and first + b"".join(pieces) == content
    damaged = bytearray(Path("t.zip").read_bytes())
    damaged[damaged.rindex(b"PK\x01\x02") + 16] ^= 1
    Path("t.zip").write_bytes(damaged)
    with Path("t.zip").open("rb") as file, pytest.raises(InputError, match="to its end"):
        list(decompress(file, b"PK\x03\x04", "t.zip"))


def notes(rows, distinct):
    lines = (b"%d,%d,%05d%s\n" % (j, j % 7, j % distinct, b"z" * 2000) for j in range(rows))
    Path("t.csv.gz").write_bytes(gzip.compress(b"x,y,note\n" + b"".join(lines), 1))
    return "t.csv.gz"


def test_a_long_text_is_held_once_in_a_leaf_and_in_a_store(monkeypatch):
    monkeypatch.setattr(source, "_TEXT_BYTES", 1000)
    store = Store.create("s")
    store.append(notes(1500, 3), {"x": [1], "y": [2], "note": ["short"]})
    assert sum(file.stat().st_size for file in Path("s").rglob("*.arrow")) < 300_000
    assert store.coreset().rows["note"][4].as_py() == "00001" + "z" * 2000
    assert store.coreset().rows.schema.field("note").type == "string"


def test_long_texts_that_all_differ_are_refused_before_they_fill_a_leaf(monkeypatch):
    monkeypatch.setattr(source, "_TEXT_BYTES", 1000)
    monkeypatch.setattr(blocks, "MAX_TEXT_BYTES", 1 << 20)
    with pytest.raises(InputError, match="take over 1 MB. Give --exclude note"):
        streamcore.coreset(notes(1500, 1500))


@pytest.mark.parametrize(("width", "most"), [(21, 0.05), (100, 0.12), (201, 0.12), (1000, 0.35)])
def test_the_leaves_of_a_wide_table_keep_a_small_share_of_its_rows(width, most):
    plan = Plan.of(Settings(), [ArrayReader(np.broadcast_to(1.0, (10**7, width)), "wide")])
    sizes = [plan.leaf_size(width, number) for number in range(20)]
    assert sum(sizes) < most * 20 * plan.leaf_rows and min(sizes) >= 5 * width
    assert 8 * width * plan.root_size(width) <= max(20e6, 64 * width**2)


def test_an_estimators_pickle_holds_a_summary_however_its_rows_came():
    rows = matrix(15_000, 5)
    model = QuantileRegressor(alpha=0).fit(rows[:, :4], rows[:, 4])
    assert len(pickle.dumps(model)) < 0.4 * rows.nbytes
    for seed in range(1, 15):
        more = matrix(4000, 5, seed)
        model.partial_fit(more[:, :4], more[:, 4])
    assert len(pickle.dumps(model)) < 0.5 * 71_000 * 5 * 8
    np.testing.assert_allclose(model.coef_, [1, 2, 3, 4], atol=0.05)
