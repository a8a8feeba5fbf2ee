"""Pickles of every release load whole, and new ones name no module that might move."""

import copy
import dataclasses
import io
import json
import pickle
import shutil
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pyarrow.dataset as ds
import pytest
import zarr

import streamcore
from streamcore import InputError, StreamcoreError, pickling
from tests.tables import matrix, parquet, zarr_array

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("pickles-*"))

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


def again(value):
    """Pickle and load a value, and check which of our modules its pickle names."""
    named = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    loaded = Watching(io.BytesIO(pickle.dumps(value))).load()
    ours = {name for name in named if name.startswith("streamcore") and "estimators" not in name}
    assert ours == {"streamcore.pickling"}
    return loaded


def released_keys(found, expected):
    """Leave out, at any depth, the keys that were added since."""
    if isinstance(expected, dict):
        return {key: released_keys(found[key], value) for key, value in expected.items()}
    if isinstance(expected, list):
        return [released_keys(*pair) for pair in zip(found, expected, strict=True)]
    return found


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def released(request):
    """Yield each pickled object with what is expected of it: as released, and pickled anew."""
    shutil.copytree(request.param, ".", dirs_exist_ok=True)

    def cases(kind):
        expected = json.loads(Path("expected.json").read_text())[kind]
        values = pickle.loads(Path(f"{kind}.pickle").read_bytes())
        assert values.keys() == expected.keys()
        return [(one, expected[n]) for n, value in values.items() for one in (again(value), value)]

    return cases


def test_models_keep_their_fields_and_outputs(released):
    for model, expected in released("models"):
        assert released_keys(model.to_dict(), expected["fields"]) == expected["fields"]
        apply = getattr(model, "transform", None) or model.predict
        np.testing.assert_allclose(apply("rows.csv")[:3], expected["outputs"], 1e-9)


def test_records_keep_their_fields(released):
    for record, expected in released("records"):
        found = record.to_dict() if hasattr(record, "to_dict") else dataclasses.asdict(record)
        assert released_keys(json.loads(json.dumps(found)), expected) == expected


def test_coresets_keep_their_rows_and_their_way_back_to_all_rows(released):
    for core, expected in released("coresets"):
        assert core.digest == expected["digest"] == core._root.node.digest(core._plan.schema)
        fit = streamcore.fit(core, core.columns[-1], exact=True)
        assert fit.passes and fit.loss == pytest.approx(expected["loss"], rel=1e-8)


def test_estimators_predict_as_before_and_go_on_learning(released):
    rows = np.load("rows.npy")
    for estimator, expected in released("estimators"):
        apply = getattr(estimator, "transform", None) or estimator.predict
        np.testing.assert_allclose(apply(rows[:3, :2]), expected["outputs"], 1e-9)
        estimator.partial_fit(rows[230:, :2], rows[230:, 2])
        found, after = apply(rows[:3, :2]), np.array(expected["after more rows"])
        if hasattr(estimator, "coef_"):
            np.testing.assert_allclose(found, after, 1e-6)
        else:
            # The last two rest on 20 rows, and others are chosen now. That moves a centre most.
            np.testing.assert_allclose(found - found[0], after - after[0], atol=0.3)
            np.testing.assert_allclose(found[0], after[0], atol=0.5)


@pytest.mark.usefixtures("released")
def test_a_store_is_pickled_as_its_path():
    store = pickle.loads(Path("store.pickle").read_bytes())
    assert Path(store.path).absolute() == Path(again(store).path)
    assert again(streamcore.Store.open(Path(store.path).name)).info().rows == 240


@pytest.mark.parametrize(
    "give",
    [
        lambda values: zarr_array("a.zarr", values),
        zarr.array,
        lambda values: dd.from_array(values, 250, columns=[f"x{j}" for j in range(4)]),
        lambda values: da.from_array(values, 100),
        lambda values: ds.dataset(Path(parquet("a.parquet", values)).absolute().as_posix()),
    ],
)
def test_a_coreset_of_a_lazy_source_can_still_read_it(give):
    values = matrix(600)
    core = again(streamcore.coreset(give(values), size=40, leaf_rows=250))
    assert streamcore.fit(core, "x3", exact=True).loss == pytest.approx(
        streamcore.fit(values, "x3").loss
    )


def test_a_coreset_outlives_its_rows_and_notices_when_they_change():
    of_stream = again(streamcore.coreset(iter([matrix(600)]), size=40))
    pickled = pickle.dumps(streamcore.coreset(parquet("a.parquet", matrix(600)), size=40))
    Path("a.parquet").unlink()
    of_file = pickle.loads(pickled)
    assert streamcore.fit(of_file, "x3").loss == streamcore.fit(of_stream, "x3").loss
    with pytest.raises(InputError, match="read only once"):
        streamcore.fit(of_stream, "x3", exact=True)
    parquet("a.parquet", matrix(600, seed=1))
    with pytest.raises(InputError, match="has changed"):
        streamcore.fit(of_file, "x3", exact=True)


def test_a_newer_pickle_is_refused(monkeypatch):
    fit = streamcore.fit(matrix(50), "x3")
    with monkeypatch.context() as patch:
        patch.setattr(pickling, "FORMAT", 3)
        data = pickle.dumps(fit)
    with pytest.raises(StreamcoreError, match="format 3.*Upgrade"):
        pickle.loads(data)


# What pickles of release 0.1.0 name in modules that are still there.
UNMOVED = """errors:InputError linalg.moments:Moments reducers.certificate:Certificate
    reducers.certificate:Measurement reducers.contract:Bounds sources.leaf:Piece
    sources.partitions:PartitionedReader sources.reader:ReadOptions sources.schema:Schema
    sources.source:Part sources.source:Source tree.node:Node tree.reduction:Root tree.settings:Plan
    tree.settings:Settings"""


@pytest.mark.parametrize("name", [*pickling._OLD_NAMES, *UNMOVED.split()])
def test_every_name_in_a_pickle_of_the_first_release_is_found(name):
    module, own = name.split(":")
    assert isinstance(pickle.loads(f"cstreamcore.{module}\n{own}\n.".encode()), type)


def test_the_old_modules_offer_nothing_else():
    with pytest.raises(ImportError):
        from streamcore.tasks.fit import fit  # noqa: F401
    with pytest.raises(ImportError):
        from streamcore.tasks.info import TrackedFit  # noqa: F401


class TaggedStore(streamcore.Store):
    tag = None


def test_a_users_subclass_keeps_its_type_and_attributes():
    store = TaggedStore.create("s")
    store.tag = 3
    for twin in (copy.copy(store), copy.deepcopy(store)):
        assert (type(twin), twin.tag, twin.path) == (TaggedStore, 3, store.path)
