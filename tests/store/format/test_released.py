"""Stores and models of every released format open whole. The files are never made again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamcore
from streamcore import Store

FORMATS = sorted((Path(__file__).parents[2] / "fixtures").glob("format-*"))


def cases(kind):
    return [
        pytest.param(folder / name, expected, id=f"{folder.name}-{name}")
        for folder in FORMATS
        for name, expected in json.loads((folder / "expected.json").read_text())[kind].items()
    ]


@pytest.mark.filterwarnings("ignore:The coreset was built for", "ignore:Many levels of")
@pytest.mark.parametrize(("path", "expected"), cases("stores"))
def test_a_store_opens_answers_and_takes_more_rows(path, expected):
    shutil.copytree(path.parent, "project")
    store = Store.open(Path("project", path.name))
    info, core = store.info(), store.coreset()
    assert store.check().ok and [line.action for line in store.log()] == expected["actions"]
    assert (info.rows, info.digest) == (expected["rows"], expected["digest"])
    assert [batch.name for batch in info.batches] == expected["batches"]
    assert core._root.node.digest(core._plan.schema) == info.digest
    assert core.index.tolist() == expected["index"]
    task, arguments = expected["question"]
    assert getattr(streamcore, task)(store, **arguments).loss == pytest.approx(
        expected["loss"], 1e-4
    )
    more = (
        np.ones((1, len(info.columns))) if info.columns[0] == "x0" else path.with_name("rows.csv")
    )
    assert store.append(more).rows == info.rows + (1 if info.columns[0] == "x0" else 5)
    store.gc()
    assert store.check().ok


@pytest.mark.parametrize(("path", "expected"), cases("models"))
def test_a_model_gives_the_outputs_that_it_gave(path, expected):
    streamcore.predict(path, path.with_name("rows.csv"), out="out.csv")
    found = pd.read_csv("out.csv")
    if isinstance(expected, dict):
        found, expected = found[list(expected)], pd.DataFrame(expected)
    np.testing.assert_allclose(np.squeeze(found.to_numpy()), np.squeeze(expected), 1e-6, 1e-6)


@pytest.fixture
def released():
    return Store.open(shutil.copytree(FORMATS[0].with_name("pickles-0.1.0") / "kept.store", "s"))


@pytest.mark.parametrize("how", ["repair", "append", "append nothing"])
def test_a_fit_on_a_released_root_warns_until_the_root_is_made_again(released, how):
    before, target = released.info(), released.info().columns[-1]
    with pytest.warns(streamcore.StreamcoreWarning, match="release 0.1.0.*--repair"):
        streamcore.fit(released, target, [])
    assert streamcore.fit(released, target, exact=True).exact
    assert released.check().ok and released.info() == before
    if how == "repair":
        assert len(released.check(repair=True).repaired) == 1
    else:
        released.append(released.coreset().rows[: 3 * (how == "append")])
    assert released.info().digest != before.digest
    assert streamcore.fit(released, target, []).approximation_errors
    assert released.check(repair=True).repaired == []
    assert released.coreset(at=before.version).digest == before.digest


def test_any_node_of_a_released_store_is_mended_for_every_version(released):
    before, target = released.info(), released.info().columns[-1]
    loss = streamcore.fit(released, target, exact=True).loss
    nodes = [path.relative_to("s") for path in Path("s/objects").glob("*.arrow")]
    for number, lost in enumerate([*([node] for node in nodes), nodes]):
        store = Store.open(shutil.copytree("s", f"s{number}"))
        for node in lost:
            Path(store.path, node).unlink()
        assert store.check(repair=True).ok and store.check().ok
        for version in (before.version, None):
            core = store.coreset(at=version)
            assert core._root.node.digest(core._plan.schema) == core.digest
            assert streamcore.fit(core, target, exact=True).loss == pytest.approx(loss)
        assert core.digest == store.info().digest
        store.gc()
        assert store.check().ok
