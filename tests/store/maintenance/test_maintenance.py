import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import streamcore
from streamcore import DamagedStoreError, InputError, Store
from streamcore.reducers import lewis_bss
from streamcore.store.append import revision
from streamcore.store.backends.local import LocalBackend
from streamcore.store.format import manifest
from streamcore.store.maintenance import repair
from tests.tables import contents, matrix, parquet


def months(count=4, **settings):
    store = Store.create("s", size=20, leaf_rows=50, **settings)
    for n in range(count):
        store.append(parquet(f"m{n}", matrix(900 if n == 0 else 60, seed=n)))
    return store


def flip(path, position=None):
    data = bytearray(Path(path).read_bytes())
    data[len(data) // 2 if position is None else position] ^= 1
    Path(path).write_bytes(data)


def test_a_drop_needs_no_source_and_equals_never_having_appended(cli):
    months()
    for n in range(4):
        Path(f"m{n}").unlink()
    found = cli.json("drop s m1..m2")
    calm = Store.create("calm", size=20, leaf_rows=50).append(matrix(900), matrix(60, seed=3))
    assert (found["rows"], found["digest"], found["dropped"]) == (960, calm.digest, ["m1", "m2"])
    assert cli.json("drop s --batch m1")["version"] == found["version"]
    cli.refuses("drop s m9", "Unknown batch 'm9'")
    assert cli.json("drop s m0 m3")["digest"] is None


def test_retention_keeps_the_last_batches_or_days(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("streamcore.store.append.ingest.now", lambda: "2001-01-01T00:00:00+00:00")
        store = months(2)
    store.append(matrix(70), matrix(80), matrix(90))
    assert [batch.rows for batch in store.drop(keep_days=30).batches] == [70, 80, 90]
    assert [batch.rows for batch in store.drop(keep_last=2).batches] == [80, 90]


@pytest.mark.parametrize(
    ("flags", "used"),
    [
        ("--at 2", [0, 1]),
        ("--batches m2..m17", range(2, 18)),
        ("--batches m0,m18..", [0, 18, 19]),
        ("--last 2 --at 5", [3, 4]),
    ],
)
def test_solvers_work_on_earlier_versions_and_ranges(cli, flags, used):
    months(20)
    rows = np.vstack([matrix(900 if n == 0 else 60, seed=n) for n in used])
    for how in ({"p": 2}, {"p": 1}):
        found = cli.json(f"fit s --target x3 --exact --p {how['p']} {flags}")["fits"][0]
        assert found["loss"] == pytest.approx(streamcore.fit(rows, "x3", **how).loss, rel=1e-9)


def test_gc_frees_old_versions_and_keeps_their_numbers_and_the_log(cli, monkeypatch):
    monkeypatch.setattr(revision, "_SHORT_PAGE", 2)
    store = months()
    store.drop("m0")
    log, before = cli.json("log s")["versions"], contents("s")
    planned = cli.json("gc s --keep-versions 2 --dry-run")
    assert contents("s") == before
    assert cli.json("gc s --keep-versions 2") == planned | {"dry_run": False}
    assert cli.json("info s --at 4")["digest"] == log[4]["digest"]
    assert store.gc().freed_files > 18 and store.gc().freed_files == 0
    assert cli.json("log s")["versions"] == [line | {"freed": line["version"] < 5} for line in log]
    cli.refuses("fit s --target x3 --at 4", "freed by gc")
    cli.refuses("info s --at 9", "versions 0 to 5")
    assert "(freed)" in cli("log s").out and store.check().ok


def test_one_changed_byte_in_any_file_is_detected_and_repaired(cli):
    store = months(3, keep_rows=True)
    store.gc(2)
    whole, digest, rng = contents("s"), store.info().digest, np.random.default_rng(0)
    kinds = {}
    for path in whole:
        kinds.setdefault((Path(path).parent.name, Path(path).suffix), []).append(path)
    for path in (path for paths in kinds.values() for path in paths[:4]):
        for position in (0, -1, *rng.integers(len(whole[path]), size=2)):
            flip(path, position)
            assert [bad["file"] for bad in store.check().damaged] == [path[2:]]
            try:
                assert store.coreset().digest == digest
            except DamagedStoreError as error:
                assert path[2:] in str(error)
            Path(path).write_bytes(whole[path])
        flip(path)
        assert cli("check s").status == 1
        assert cli.json("check s --repair")["repaired"] == [path[2:]]
        assert store.info().digest == digest
        Path(path).write_bytes(whole[path])


@pytest.mark.parametrize("keep_rows", [False, True])
def test_every_node_and_manifest_can_be_made_again(keep_rows):
    store = months(18, keep_rows=keep_rows)
    store.gc(3)
    whole = contents("s")
    for path in [
        *Path("s/objects").glob("*.arrow"),
        *Path("s/objects").glob("*.json"),
        Path("s", manifest.path_of(18)),
    ]:
        path.unlink()
    for n in range(18 * keep_rows):
        Path(f"m{n}").unlink()
    assert store.check(repair=True).ok
    assert contents("s") == whole


def test_a_node_that_comes_out_differently_goes_into_a_new_version(monkeypatch):
    store, encode = months(), repair.encode_node
    store.gc()
    before = store.info()
    for path in Path("s/objects").glob("*.arrow"):
        flip(path)
    monkeypatch.setattr(
        repair, "encode_node", lambda node: encode(node).replace(b"ARROW1\0\0", b"ARROW1\0\1")
    )
    assert store.check(repair=True).ok
    assert store.coreset(at=before.version).digest == before.digest
    store.gc()
    assert store.check().ok and store.log()[-1].action == "repair"
    assert store.coreset().digest == before.digest


@pytest.fixture
def of_another_reducer(monkeypatch):
    """A store of three versions whose nodes cannot be made again byte for byte."""
    with monkeypatch.context() as patch:
        patch.setattr(lewis_bss, "_DRAWS", 2)
        patch.setattr(lewis_bss, "_ROOT_DRAWS", 7)
        store = Store.create("s", size=20, leaf_rows=400)
        for n, rows in enumerate((900, 5, 5)):
            store.append(parquet(f"m{n}", matrix(rows, seed=n)))
    return sorted(path.name for path in Path("s/objects").glob("*.arrow"))


def test_every_version_answers_after_a_repair_by_another_reducer(of_another_reducer):
    for number, lost in enumerate([*([name] for name in of_another_reducer), of_another_reducer]):
        store = Store.open(shutil.copytree("s", f"s{number}"))
        for name in lost:
            Path(store.path, "objects", name).unlink()
        assert store.check(repair=True).ok
        for version in (1, 2, 3, None):
            core = store.coreset(at=version)
            assert core._root.node.digest(core._plan.schema) == core.digest
            assert core.weights.sum() == pytest.approx(store.info(at=version).rows, rel=0.2)
        assert core.digest == store.info().digest
        store.gc()
        assert store.check().ok and store.coreset().digest == core.digest


def test_a_damaged_substitute_is_found_and_mended(of_another_reducer):
    for path in (paths := [Path("s/objects", name) for name in of_another_reducer]):
        path.unlink()
    (store := Store.open("s")).check(repair=True)
    first, second, *_ = (path for path in paths if path.read_bytes().startswith(b"substitute"))
    second.write_bytes(first.read_bytes())
    flip(first)
    assert len(store.check().damaged) == 2
    assert store.check(repair=True).ok


def test_what_cannot_be_repaired_is_named_and_its_batch_can_be_dropped(cli):
    store = months(2)
    head = streamcore.store.format.snapshot.latest(LocalBackend(store.path))
    flip(Path("s/objects", head.detail(head.batches[1]).leaves[0].node))
    Path("m1").unlink()
    outcome = cli("check s --repair")
    assert outcome.status == 1 and "m1, a source of s, has moved" in outcome.out
    store.drop("m1")
    store.gc()
    assert store.check().ok


def reseal(change):
    path = Path("s", manifest.path_of(1))
    body = json.loads(path.read_text())
    del body["checksum"]
    change(body)
    path.write_bytes(manifest.seal(body))


def test_a_newer_format_is_refused(cli):
    months(1)
    reseal(lambda body: body.update(format=4))
    before = contents("s")
    for line in ("info s", "append s m0", "gc s", "check s --repair", "log s"):
        cli.refuses(line, "format 4", "Upgrade", status=1)
    assert contents("s") == before


@pytest.mark.parametrize("name", ["../../outside.arrow", "{here}/outside.arrow", 7])
def test_a_name_in_a_manifest_cannot_lead_outside(name):
    store = months(1)
    root = json.loads(Path("s", manifest.path_of(1)).read_text())["root"]["node"]
    outside = Path(shutil.copy(Path("s/objects", root), "outside.arrow")).read_bytes()
    reseal(lambda body: body["root"].update(node=name.format(here=Path.cwd()) if name != 7 else 7))
    with pytest.raises(DamagedStoreError, match="not the name of an object"):
        store.coreset()
    assert not store.check(repair=True).ok
    store.gc()
    assert Path("outside.arrow").read_bytes() == outside


def test_a_place_without_a_store_is_refused():
    with pytest.raises(InputError, match="no store"):
        Store.open("nowhere")
