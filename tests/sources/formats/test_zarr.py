"""Zarr's layouts: rows that were never written, zips, and members that are not columns."""

import io
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.codecs import BytesCodec, ShardingCodec, TransposeCodec

import streamcore
from streamcore import InputError, Store
from streamcore.sources.opening import open_location
from streamcore.sources.read_options import ReadOptions
from tests.tables import matrix, zarr_array

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

VALUES = matrix(640)
VALUES[::7, 1] = 0
INNER = ShardingCodec(chunk_shape=(40, 2))
SHARDS = {
    "compressed": {"serializer": INNER},
    "transposed": {
        "filters": [TransposeCodec(order=(1, 0))],
        "serializer": ShardingCodec(chunk_shape=(2, 4)),
        "compressors": None,
    },
    "nested": {
        "serializer": ShardingCodec(chunk_shape=(160, 4), codecs=[INNER]),
        "compressors": None,
    },
    "index first": {
        "serializer": ShardingCodec(chunk_shape=(40, 4), index_location="start"),
        "compressors": None,
    },
    "bare index": {
        "serializer": ShardingCodec(chunk_shape=(40, 4), index_codecs=[BytesCodec()]),
        "compressors": None,
    },
}


def digest(source, **options):
    return streamcore.coreset(source, size=40, leaf_rows=250, **options).digest


def sharded(layout, fill_value=0):
    return zarr.create_array(
        "a.zarr",
        shape=(640, 4),
        dtype="f8",
        chunks=(320, 4),
        fill_value=fill_value,
        **SHARDS[layout],
    )


def zipped(folder, inside="", compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile("a.zip", "w", compression) as archive:
        for path in sorted(Path(folder).rglob("*")):
            archive.write(path, inside + path.relative_to(folder).as_posix())
    return "a.zip"


@pytest.mark.parametrize("fill_value", [0, 1, np.nan])
@pytest.mark.parametrize("layout", SHARDS)
def test_a_hole_in_any_shard_is_found(layout, fill_value):
    array = sharded(layout, fill_value)
    array[:600] = VALUES[:600]
    for source in ("a.zarr", zipped("a.zarr")):
        with pytest.raises(InputError, match="Chunk c/1/0 .* absent or incomplete"):
            digest(source)
    array[600:] = VALUES[600:]
    assert digest("a.zarr") == digest(VALUES)


@pytest.mark.parametrize("dtype", [str, "U3", "M8[s]", bool])
def test_a_hole_in_a_compressed_shard_of_any_type_is_found(dtype):
    array = zarr.create_group("a.zarr").create_array(
        "v", shape=(8,), dtype=dtype, chunks=(8,), serializer=ShardingCodec(
            chunk_shape=(4,), codecs=[zarr.codecs.VLenUTF8Codec() if dtype is str else BytesCodec()]
        ),
    )  # fmt: skip
    values = np.array(list("abcdefgh")) if array.dtype.kind in "TU" else np.arange(1, 9)
    values = values.astype(array.dtype)
    array[:4] = values[:4]
    with pytest.raises(InputError, match="absent or incomplete"):
        digest("a.zarr")
    array[4:] = values[4:]
    assert len(streamcore.coreset("a.zarr")) == 8


def test_a_shard_that_is_cut_off_after_its_index_is_found():
    sharded("index first")[:] = VALUES
    shard = Path("a.zarr/c/1/0")
    shard.write_bytes(shard.read_bytes()[: -40 * 4 * 8])
    with pytest.raises(InputError, match="absent or incomplete"):
        digest("a.zarr")


@pytest.mark.parametrize("allow", [False, True])
@pytest.mark.parametrize("fate", ["moved", "shorter", "other chunks", "zip moved"])
def test_an_array_that_a_worker_does_not_see_is_not_read_as_zeros(fate, allow):
    path = zarr_array("a.zarr", VALUES, (100, 4))
    path = Path(zipped(path) if fate == "zip moved" else path).absolute()
    sent = pickle.dumps(open_location(str(path), ReadOptions(allow_absent_chunks=allow)))
    path.rename("elsewhere")
    if "moved" not in fate:
        zarr_array(
            "a.zarr", *((VALUES[:200], (100, 4)) if fate == "shorter" else (VALUES, (640, 4)))
        )
    with pytest.raises(InputError, match="a worker of the cluster does not see it"):
        pickle.loads(sent).read(["x0"], 300, 400)
    assert path.exists() == ("moved" not in fate)


@pytest.mark.skipif(not hasattr(zarr.Array, "write_chunk_sizes"), reason="needs zarr 3.2")
@pytest.mark.parametrize("enabled", [False, True])
@pytest.mark.parametrize("path", ["g.zarr", "g.zarr/v"])
def test_rectilinear_chunks_are_refused(enabled, path):
    with zarr.config.set({"array.rectilinear_chunks": True}):
        group = zarr.create_group("g.zarr")
        group.create_array("y", data=np.ones(5))
        group.create_array("v", shape=(5,), dtype="f8", chunks=[[2, 3]])[:] = 1
    with (
        zarr.config.set({"array.rectilinear_chunks": enabled}),
        pytest.raises(InputError, match="rectilinear chunks.*one size"),
    ):
        digest(path)


@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
@pytest.mark.parametrize("inside", ["", "data/a.zarr/"])
@pytest.mark.parametrize("form", ["2", "sharded", "group"])
def test_a_zip_gives_the_rows_of_its_folder(form, inside, compression):
    if form == "group":
        xr.Dataset({f"x{j}": ("row", one) for j, one in enumerate(VALUES.T)}).to_zarr("a.zarr")
    else:
        options = {"zarr_format": 2} if form == "2" else {"shards": (400, 4)}
        zarr_array("a.zarr", VALUES, (100, 4), **options)
    path, expected = zipped("a.zarr", inside, compression), digest(VALUES)
    shutil.rmtree("a.zarr")
    assert digest(path) == digest(io.BytesIO(Path(path).read_bytes())) == expected
    with zarr.storage.ZipStore(path) as store:
        core = streamcore.coreset(zarr.open(store, path=inside, mode="r"), size=40, leaf_rows=250)
    assert core.digest == expected
    assert streamcore.fit(pickle.loads(pickle.dumps(core)), "x3", exact=True).exact


def test_a_zip_is_known_again_and_only_its_new_rows_are_taken():
    store = Store.create("s", size=40)
    store.append(zipped(zarr_array("a.zarr", VALUES[:400], (100, 4))))
    assert store.append(zipped("a.zarr")).version == 1
    assert store.append(zipped(zarr_array("a.zarr", VALUES, (100, 4)))).rows == 640
    with pytest.raises(InputError, match="has changed"):
        store.append(zipped(zarr_array("a.zarr", VALUES + 1, (100, 4))))


def test_a_zip_that_is_open_for_writing_is_read_and_never_pickled():
    with zarr.storage.ZipStore("a.zip", mode="w") as store:
        core = streamcore.coreset(zarr.create_array(store, data=VALUES), size=40, leaf_rows=250)
    pickle.loads(pickle.dumps(core))
    assert core.digest == digest("a.zip") == digest(zarr.storage.ZipStore("a.zip"))


def test_a_zip_with_a_flipped_bit_or_two_arrays_is_refused():
    zarr_array("in/a.zarr", VALUES, compressors=None)
    data = bytearray(Path(zipped("in", "", zipfile.ZIP_STORED)).read_bytes())
    data[data.index(VALUES[5].tobytes())] ^= 1
    Path("b.zip").write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        digest("b.zip")
    zarr_array("in/b.zarr", VALUES)
    with pytest.raises(InputError, match="holds 2 Zarr arrays"):
        digest(zipped("in"))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_members_that_are_not_columns_can_be_left_out():
    data = xr.Dataset(
        {
            "y": ("row", VALUES[:, 0]),
            "wave": ("row", VALUES[:, 1] * 1j),
            "bands": (("row", "band"), VALUES),
        },
        {"band": [1.0, 2.0, 3.0, 4.0]},
    )
    data.to_zarr("a.zarr", consolidated=False)
    zarr.open_group("a.zarr").create_array("pair", data=np.ones(640, "f8,i4"))
    with pytest.raises(InputError, match="bands.*--exclude"):
        digest("a.zarr")
    assert digest("a.zarr", exclude=["bands", "pair", "wave"]) == digest({"y": VALUES[:, 0]})
