"""Reading from S3: markers, retries, slow transfers, keys that expire, and narrow rights."""

import io
import json
import pickle
import shutil
import socket
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import cloudpickle
import dask.array as da
import fsspec
import numpy as np
import obstore.store
import pyarrow.feather
import pytest
import xarray as xr
import zarr
from werkzeug.serving import make_server

import streamcore
from streamcore import InputError, Store, StreamcoreError
from streamcore.filesystem import s3, s3_errors
from streamcore.sources.formats.arrays import DaskArrayReader
from streamcore.sources.opening import open_location
from streamcore.sources.read_options import ReadOptions
from tests.s3_server import SECRET
from tests.tables import as_table, matrix, parquet, zarr_array

pytest_plugins = ["tests.s3_server"]
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

VALUES = matrix(600)
DENIED = ("403 Forbidden", "AccessDenied")


def digest(source, **options):
    return streamcore.coreset(source, size=40, leaf_rows=250, **options).digest


def group(path, **options):
    columns = {f"x{j}": ("row", column) for j, column in enumerate(VALUES.T)}
    xr.Dataset(columns).to_zarr(path, **options)
    return path


FORMS = {
    "parquet": lambda: parquet("a.parquet", VALUES),
    "csv": lambda: np.savetxt("a.csv", VALUES, "%.17g", ",") or "a.csv",
    "npy": lambda: np.save("a.npy", VALUES) or "a.npy",
    "feather": lambda: pyarrow.feather.write_feather(as_table(VALUES), "a.arrow") or "a.arrow",
    "zarr 3": lambda: zarr_array("a.zarr", VALUES, (100, 4), shards=(300, 4)),
    "zarr 2": lambda: zarr_array("a.zarr", VALUES, zarr_format=2),
    "xarray 3": lambda: group("a.zarr"),
    "xarray 2": lambda: group("a.zarr", zarr_format=2),
    "zip": lambda: Path(shutil.make_archive("a", "zip", zarr_array("a.zarr", VALUES))).name,
}


@pytest.fixture
def clock(monkeypatch):
    """Waiting takes no time, and moves this clock on."""
    clock = SimpleNamespace(now=0.0)
    clock.monotonic = lambda: clock.now
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(s3, "time", clock)
    monkeypatch.setattr(s3_errors, "time", clock)
    monkeypatch.setitem(s3._QUICK_RETRIES, "max_retries", 0)
    return clock


def allow_only_get(server, bucket):
    """Answer as S3 does to keys with nothing but s3:GetObject."""
    listed = bucket.client.list_objects_v2(Bucket=bucket.name)["Contents"]
    paths = {f"/{bucket.name}/{item['Key']}" for item in listed}
    server.fault = lambda request, _: request["PATH_INFO"] not in paths and DENIED
    return paths


def test_markers_are_not_files_and_empty_files_are(bucket):
    for key in ("d/", "d/k=1/", "d/k=2", "d/k=1_$folder$", "d/empty/", "d/blank.csv", "d/_SUCCESS"):
        bucket.put(key)
    for key in ("d/k=1/a.csv", "d/k=2/a.csv"):
        bucket.put(key, b"y\n1\n")
    found = {path.removeprefix(f"{bucket.url}/d/") for path in s3.below(f"{bucket.url}/d")}
    assert found == {"blank.csv", "_SUCCESS", "k=1/a.csv", "k=2/a.csv"}
    assert len(streamcore.coreset(f"{bucket.url}/d/k=2")) == 1


def test_a_zarr_group_with_markers_is_read(bucket):
    source = bucket.upload(group("a.zarr"))
    for key in ("a.zarr/", "a.zarr/x0/", "a.zarr/x0_$folder$", "a.zarr/x0/c/", "a.zarr/new/"):
        bucket.put(key)
    assert digest(source) == digest(VALUES)


@pytest.mark.parametrize("status", ["503 Slow Down", "500 Internal", "429 Too Many Requests"])
def test_a_busy_service_is_waited_for_two_minutes(server, bucket, clock, status):
    source = bucket.put("a.csv", b"y\n1\n")
    server.fault = lambda *_: clock.now < 115 and status
    assert len(streamcore.coreset(source)) == 1
    server.fault, clock.now = lambda *_: status, 0.0
    with pytest.raises(StreamcoreError, match=status[:3]):
        streamcore.coreset(source)
    assert clock.now == pytest.approx(120)


def test_a_chunk_is_waited_for_too(server, bucket, monkeypatch):
    monkeypatch.setitem(s3._QUICK_RETRIES, "max_retries", 0)
    monkeypatch.setattr(s3_errors, "_FIRST_PAUSE", 0.001)
    source, busy = bucket.upload(zarr_array("a.zarr", VALUES)), ["503 Slow Down"] * 4
    server.fault = lambda request, _: (
        request["REQUEST_METHOD"] == "GET" and "/c/" in request["PATH_INFO"] and busy and busy.pop()
    )
    assert digest(source) == digest(VALUES) and not busy


def test_a_dead_endpoint_and_a_refusal_are_not_waited_for(server, bucket, clock, monkeypatch):
    server.fault = lambda *_: DENIED
    with pytest.raises(StreamcoreError, match="refuses"):
        streamcore.coreset(f"{bucket.url}/a.csv")
    assert clock.now == 0
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{ours.getsockname()[1]}")
        with pytest.raises(StreamcoreError, match="Nothing answers"):
            Store.create(f"{bucket.url}/s")
    assert clock.now == pytest.approx(10)


def test_a_transfer_may_be_slow_but_not_silent(server, bucket, monkeypatch):
    pauses = [0.1] * 8

    def dribble(data):
        for pause, byte in zip(pauses, data, strict=True):
            time.sleep(pause)
            yield bytes([byte])

    def slow(request, respond):
        if request["REQUEST_METHOD"] == "GET":
            return dribble(b"".join(server(request, respond)))
        request["wsgi.input"] = io.BytesIO(b"".join(dribble(request["wsgi.input"].read(8))))
        return server(request, respond)

    running = make_server("127.0.0.1", 0, slow, threaded=True)
    threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{running.server_port}")
    monkeypatch.setattr(s3, "_SILENT_SECONDS", 0.6)
    try:
        s3.put(f"{bucket.url}/a", b"12345678")
        assert s3.read_range(f"{bucket.url}/a", 0, 8) == b"12345678"
        monkeypatch.setitem(s3._QUICK_RETRIES, "max_retries", 0)
        monkeypatch.setattr(s3, "_SILENT_SECONDS", 0.05)
        monkeypatch.setattr(s3_errors, "BUSY_SECONDS", 0)
        pauses[0] = 1.0
        with pytest.raises(StreamcoreError, match="timed out"):
            s3.read_range(f"{bucket.url}/a", 0, 8)
    finally:
        running.shutdown()


def use_profile(monkeypatch, text):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    Path(".aws").mkdir()
    Path(".aws/config").write_text(f"[default]\n{text}\n")


@pytest.mark.parametrize("kind", ["ends soon", "ends unannounced", "file is rewritten"])
def test_keys_are_renewed(server, bucket, monkeypatch, kind):
    source, refused = bucket.put("a.csv", b"y\n1\n"), []
    use_profile(monkeypatch, f"credential_process = {sys.executable} -S keys.py")
    Path("keys.py").write_text("print(open('keys.json').read())")

    def issue(token):
        keys = {"Version": 1, "AccessKeyId": "id", "SecretAccessKey": "s", "SessionToken": token}
        if kind == "ends soon":
            keys["Expiration"] = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + 200))
        Path("keys.json").write_text(json.dumps(keys))
        if kind == "file is rewritten":
            Path(".aws/credentials").write_text(
                "[default]\naws_access_key_id = id\naws_secret_access_key = s\n"
                f"aws_session_token = {token}\n"
            )
        server.fault = lambda request, _: (
            request["HTTP_X_AMZ_SECURITY_TOKEN"] != token
            and (refused.append(1) or ("400 Bad Request", "ExpiredToken"))
        )

    for token in ("first", "the-second"):
        issue(token)
        assert s3.head(source)["size"] == 4
        assert s3.storage_options()["AWS_SESSION_TOKEN"] == token
    assert len(refused) == (kind == "ends unannounced")


def test_keys_that_stay_expired_are_named(server, bucket):
    server.fault = lambda *_: ("400 Bad Request", "ExpiredToken")
    with pytest.raises(StreamcoreError, match="renew them"):
        streamcore.coreset(f"{bucket.url}/a.csv")


def test_deltalake_takes_the_storage_options(server, bucket, monkeypatch):
    deltalake = pytest.importorskip("deltalake")
    deltalake.write_deltalake("table", as_table(VALUES))
    source = bucket.upload("table")
    use_profile(monkeypatch, "aws_access_key_id = from-profile\naws_secret_access_key = dummy")
    signed = []
    server.fault = lambda request, _: signed.append(request["HTTP_AUTHORIZATION"])
    assert len(deltalake.DeltaTable(source, storage_options=s3.storage_options()).file_uris()) == 1
    assert signed and all("from-profile" in line for line in signed)


@pytest.mark.parametrize("form", FORMS)
def test_getobject_is_all_that_one_source_needs(server, bucket, form):
    source = bucket.upload(FORMS[form]())
    streamcore.fit(VALUES, "x3").save("model.json")
    saved = bucket.upload("model.json")
    allow_only_get(server, bucket)
    store = Store.create("s", size=40, leaf_rows=250)
    assert store.append(source).digest == digest(VALUES) and store.append(source).version == 1
    assert streamcore.fit(store, "x3", exact=True).exact and streamcore.fit(source, "x3").loss
    model = streamcore.load_model(saved)
    np.testing.assert_allclose(model.predict(source), model.predict(VALUES))


def test_a_right_to_list_only_one_folder_is_enough_for_it(server, bucket):
    parquet("in/a.parquet", VALUES)
    source = bucket.upload("in")
    server.fault = lambda request, _: (
        not request["PATH_INFO"].endswith("/in/a.parquet")
        and "prefix=in%2F" not in request["QUERY_STRING"].replace("/", "%2F")
        and DENIED
    )
    assert digest(source) == digest(f"{source}/*.parquet") == digest(VALUES)


@pytest.mark.parametrize("may_list", [False, True])
@pytest.mark.parametrize(
    ("form", "key"), [("csv", "a.csv"), ("zarr 2", "a.zarr/1.0"), ("xarray 3", "a.zarr/x1/c/0")]
)
def test_a_refused_object_is_neither_missing_nor_zeros(server, bucket, form, key, may_list):
    source = bucket.upload(FORMS[form]())
    allow_only_get(server, bucket).remove(f"/{bucket.name}/{key}")
    if may_list:
        server.fault = lambda request, _: request["PATH_INFO"].endswith(key) and DENIED
    with pytest.raises(StreamcoreError, match=f"refuses to give .*{key}.*s3:GetObject"):
        digest(source, allow_absent_chunks=True)
    if form != "csv":
        with pytest.raises(StreamcoreError, match="refuses to give"):
            list(open_location(source, ReadOptions(allow_absent_chunks=True)).scan(
                dict.fromkeys(["x1"], "number"), 0, None, 1000
            ))  # fmt: skip


def test_refused_attributes_are_not_taken_for_none(server, bucket):
    source = bucket.upload(group("a.zarr", zarr_format=2))
    server.fault = lambda request, _: request["PATH_INFO"].endswith("x1/.zattrs") and DENIED
    with pytest.raises(StreamcoreError, match="refuses to give .*zattrs"):
        digest(source)


@pytest.mark.parametrize("form", ["zarr 3", "xarray 2", "zip", "parquet"])
def test_a_reader_carries_no_keys_and_finds_its_own(server, bucket, monkeypatch, form):
    source = bucket.upload(FORMS[form]())
    use_profile(monkeypatch, f"aws_access_key_id = client\naws_secret_access_key = {SECRET}")
    sent = cloudpickle.dumps(open_location(source, ReadOptions()))
    assert SECRET.encode() not in sent + pickle.dumps(streamcore.coreset(source))
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "worker")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
    server.fault = lambda request, _: "worker" not in request["HTTP_AUTHORIZATION"] and DENIED
    blocks = pickle.loads(sent).scan({"x0": "number"}, 0, None, 1000)
    assert sum(block.num_rows for block in blocks) == len(VALUES)


@pytest.mark.parametrize("same_service", [True, False])
def test_the_keys_of_a_users_own_store_stay_out_of_a_pickle(
    server, bucket, monkeypatch, same_service
):
    bucket.upload(zarr_array("a.zarr", VALUES))
    client = obstore.store.S3Store(
        bucket.name,
        prefix="a.zarr",
        endpoint=server.endpoint,
        region="us-east-1",
        access_key_id="own",
        secret_access_key="the-users-own-secret",
        client_options={"allow_http": True},
    )
    core = streamcore.coreset(zarr.open(zarr.storage.ObjectStore(client), mode="r"), size=40)
    if not same_service:
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"{server.endpoint}/another")
    pickled = pickle.dumps(core)
    assert b"the-users-own-secret" not in pickled
    if same_service:
        assert streamcore.fit(pickle.loads(pickled), "x3", exact=True).exact
    else:
        with pytest.raises(InputError, match="needs the rows again"):
            streamcore.fit(pickle.loads(pickled), "x3", exact=True)


def test_a_dask_array_with_keys_in_its_graph_is_not_sent(server, bucket):
    bucket.upload(zarr_array("a.zarr", VALUES))
    client = obstore.store.S3Store(
        bucket.name, prefix="a.zarr", endpoint=server.endpoint, client_options={"allow_http": True}
    )
    given = fsspec.filesystem("memory", secret=SECRET)
    arrays = [
        da.from_zarr(zarr.open(zarr.storage.ObjectStore(client), mode="r")),
        da.from_zarr("a.zarr").map_blocks(lambda block, system: block, given, dtype=float),
    ]
    pytest.importorskip("distributed")
    assert DaskArrayReader(da.from_zarr("a.zarr")).portable
    for array in arrays:
        assert not DaskArrayReader(array).portable and digest(array) == digest(VALUES)
