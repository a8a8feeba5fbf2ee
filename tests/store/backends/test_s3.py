"""Stores on S3, against moto on loopback. Faults are injected between the client and moto."""

import json
import uuid
from pathlib import Path

import numpy as np
import pytest

import streamcore
from streamcore import Store, StreamcoreError
from streamcore.filesystem import s3
from streamcore.store.backends.s3 import S3Backend
from tests.s3_server import SECRET
from tests.tables import matrix, parquet, zarr_array

pytest_plugins = ["tests.s3_server"]

VALUES = matrix(2000)


def is_commit(request):
    return request["REQUEST_METHOD"] == "PUT" and "/manifests/" in request["PATH_INFO"]


def local_digest(*batches):
    return Store.create(uuid.uuid4().hex, size=40, leaf_rows=700).append(*batches).digest


@pytest.mark.parametrize("form", ["zarr", "sharded", "parquet", "glob", "csv", "npy"])
def test_sources_on_s3_give_the_local_digest_and_are_known_again(bucket, form):
    if form in ("zarr", "sharded"):
        source = bucket.upload(
            zarr_array("a.zarr", VALUES, shards=(1000, 100) if form == "sharded" else None)
        )
    elif form in ("parquet", "glob"):
        for n, part in enumerate(np.array_split(VALUES, 2)):
            parquet(f"in/{n}.parquet", part)
        Path("in/_SUCCESS").touch()
        source = bucket.upload("in") + ("/**/*.parquet" if form == "glob" else "/")
    elif form == "csv":
        np.savetxt("a.csv.gz", VALUES, "%.17g", ",")
        source = bucket.upload("a.csv.gz")
    else:
        np.save("a.npy", np.asfortranarray(VALUES))
        source = bucket.upload("a.npy")
    store = Store.create("s", size=40, leaf_rows=700)
    assert store.append(source).digest == local_digest(VALUES)
    assert store.append(source).version == 1
    assert streamcore.fit(store, "x3", exact=True).exact


def test_a_store_on_s3_goes_through_its_whole_life_without_a_secret_in_it(cli, bucket):
    store = f"{bucket.url}/stores/s"
    sources = [bucket.upload(parquet(f"{n}.parquet", matrix(900, seed=n))) for n in range(3)]
    cli.json(f"build {sources[0]} --store {store} --size 40 --leaf-rows 700 --keep-rows")
    cli.refuses(f"build {sources[0]} --store {store}", "already exists")
    Path("job.toml").write_text(
        f'store = "{store}"\nsources = "{bucket.url}/*.parquet"\n'
        '[retention]\nbatches = 2\nversions = 1\n[monitoring]\nlog = "log.jsonl"'
    )
    assert cli.json("run job.toml")["digest"] == local_digest(
        matrix(900, seed=1), matrix(900, seed=2)
    )
    assert cli.json(f"fit {store} --target x3 --exact")["fits"][0]["exact"]
    assert cli.json(f"check {store}")["ok"]
    assert SECRET.encode() not in bucket.everything() + Path("log.jsonl").read_bytes()


def test_throttling_is_waited_out(server, bucket):
    source, seen = bucket.upload(zarr_array("a.zarr", VALUES)), []
    server.fault = lambda request, _: seen.append(1) or (len(seen) % 5 == 0 and "503 Slow Down")
    store = Store.create(f"{bucket.url}/s", size=40, leaf_rows=700)
    assert store.append(source).digest == local_digest(VALUES)
    assert len(seen) > 20


@pytest.mark.parametrize(("lands", "status"), [(True, "500 Lost"), (False, "409 Conflict")])
def test_a_commit_whose_reply_misleads_lands_once(server, bucket, lands, status):
    store, struck = Store.create(f"{bucket.url}/s", size=40), []

    def once(request, forward):
        if is_commit(request) and not struck:
            struck.append(lands and forward())
            return status
        return None

    server.fault = once
    info = store.append(VALUES)
    assert struck and (info.rows, info.version, store.info().rows) == (2000, 1, 2000)


def test_a_listing_of_many_pages_is_read_to_its_end(server, bucket):
    pages = []

    def two_keys_a_page(request, _):
        if "list-type=2" in request["QUERY_STRING"]:
            pages.append("continuation-token" in request["QUERY_STRING"])
            request["QUERY_STRING"] += "&max-keys=2"

    for n in range(5):
        bucket.upload(parquet(f"in/{n}.parquet", matrix(50, seed=n)))
    server.fault = two_keys_a_page
    store = Store.create(f"{bucket.url}/s", size=40)
    for n in range(4):
        store.append(matrix(10, seed=10 + n))
    assert (store.append(f"{bucket.url}/in").rows, len(store.log())) == (290, 6)
    assert store.gc().freed_versions == [0, 1, 2, 3, 4] and store.check().ok and any(pages)


def test_a_refusal_is_one_line_without_secrets(cli, server, bucket):
    server.fault = lambda *_: "403 Forbidden"
    Path("job.toml").write_text(
        f'store = "{bucket.url}/s"\nsources = []\n[monitoring]\nlog = "log.jsonl"'
    )
    outcome = cli("run job.toml")
    assert outcome.status == 1 and outcome.err.count("\n") == 1 and "403" in outcome.err
    assert SECRET not in outcome.err + json.loads(Path("log.jsonl").read_text())["error"]
    keyed = cli(f"info s3://dummy-key-id:{SECRET}@{bucket.name}/s")
    assert keyed.status == 2 and SECRET not in keyed.err


def test_a_missing_source_is_bad_input(cli, bucket):
    cli.refuses(f"build {bucket.url}/nothing.parquet --store s", "does not exist")


def test_a_profile_supplies_the_keys(server, bucket, monkeypatch):
    Path("credentials").write_text(
        "[job]\naws_access_key_id = from-profile\naws_secret_access_key = dummy\n"
    )
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(Path("credentials").absolute()))
    monkeypatch.setenv("AWS_PROFILE", "job")
    signed = []
    server.fault = lambda request, _: signed.append(request["HTTP_AUTHORIZATION"])
    Store.create(f"{bucket.url}/s")
    assert signed and all("from-profile" in line for line in signed)


def test_markers_of_folders_do_not_disturb_a_store(bucket):
    bucket.put("s/")
    store = Store.create(f"{bucket.url}/s", size=40, leaf_rows=700)
    for key in ("s/objects/", "s/manifests/", "s/objects_$folder$", "s/writers/", "s/objects/a/"):
        bucket.put(key)
    assert store.append(VALUES).digest == local_digest(VALUES)
    backend = S3Backend(f"{bucket.url}/s")
    assert all(entry.size for folder in ("objects", "writers") for entry in backend.entries(folder))
    assert "objects_$folder$" not in backend.names("")
    store.gc(idle_hours=0)
    assert store.check().ok


def test_a_commit_that_is_refused_is_not_tried_again(server, bucket):
    puts = []
    server.fault = lambda request, _: is_commit(request) and (puts.append(1) or "403 Forbidden")
    with pytest.raises(StreamcoreError, match="s3:PutObject"):
        Store.create(f"{bucket.url}/s")
    assert len(puts) == 1


def test_a_large_object_goes_up_in_parts_and_a_commit_never_does(server, bucket, monkeypatch):
    monkeypatch.setattr(s3, "_PART_BYTES", 5 << 20)
    backend, data, sizes = (
        S3Backend(f"{bucket.url}/s"),
        np.random.default_rng(0).bytes(11 << 20),
        [],
    )
    server.fault = lambda request, _: sizes.append(int(request.get("CONTENT_LENGTH") or 0))
    backend.write("a", data)
    assert max(sizes) == 5 << 20
    assert bucket.client.get_object(Bucket=bucket.name, Key="s/a")["Body"].read() == data
    assert backend.create("b", data) and not backend.create("b", data[::-1])
    assert backend.read("b") == data


def test_a_job_tracks_a_fit_and_scores_its_batches_in_a_store_on_s3(bucket):
    Path("job.toml").write_text(
        f'store = "{bucket.url}/s"\nsources = "{bucket.url}/*.parquet"\n[build]\nsize = 40\n'
        '[[fit]]\ntarget = "x3"\nexact = true\nout = "m.json"'
    )
    for number in range(2):
        bucket.upload(parquet(f"{number}.parquet", matrix(9000, seed=number)))
        done = streamcore.run("job.toml")
    assert done.fits["m.json"] == {"exact": True, "rows_read": 9000, "notes": []}
    assert [one["status"] for one in done.scores] == ["ok"]
    store = Store.open(f"{bucket.url}/s")
    assert store.check().ok and len(store.untrack()) == 1
    assert not store.gc(10, dry_run=True).freed_files
