import errno
import os
import stat
import struct
from pathlib import Path

import pytest

import streamcore
from streamcore import InputError
from streamcore.filesystem import files
from streamcore.filesystem.outputs import atomic_write, remove_leftovers, write_text
from tests.tables import contents, parquet, sales


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else():
    Path("out.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write("out.txt") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert contents(".") == {"out.txt": b"old"}
    with atomic_write("out.txt") as temporary:
        temporary.write_text("new")
        assert Path("out.txt").read_text() == "old"
    assert contents(".") == {"out.txt": b"new"}


@pytest.mark.parametrize("output", ["in/a.csv", "in/b.csv", "link.csv"])
def test_no_output_goes_over_or_into_an_input(output):
    Path("in").mkdir()
    Path("in/a.csv").write_text("rows")
    Path("link.csv").symlink_to("in/a.csv")
    with (
        pytest.raises(InputError, match="is an input"),
        atomic_write(output, [files.resolve("in")]),
    ):
        pass


def test_a_killed_swap_is_undone_and_a_live_writer_is_left_alone():
    for ending in ("old", "tmp"):
        Path(f".a.zarr.0123abcd.{ending}").mkdir()
        Path(f".a.zarr.0123abcd.{ending}/zarr.json").write_text(ending)
    Path(".a.zarr.0123abcd.lock").touch()
    remove_leftovers("a.zarr")
    assert contents(".") == {"a.zarr/zarr.json": b"old"}
    with atomic_write("a.zarr") as temporary:
        temporary.mkdir()
        (temporary / "zarr.json").write_text("new")
        remove_leftovers("a.zarr")
    assert contents(".") == {"a.zarr/zarr.json": b"new"}


def mode_of(path):
    return stat.S_IMODE(Path(path).stat().st_mode)


@pytest.fixture
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.mark.usefixtures("usual_umask")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_every_kind_of_output_keeps_its_mode(cli, mode):
    parquet("a.parquet", sales(200))
    cli("build a.parquet --store s")
    lines = [
        "fit s --target price --absorb shop --out m.json --effects e.csv --table t.md",
        "predict m.json a.parquet --out p.parquet",
        "export s c.csv",
        "report m.json --out r.html",
    ]
    outputs = ["m.json", "e.csv", "t.md", "p.parquet", "c.csv", "r.html"]
    for name in outputs:
        Path(name).touch()
        Path(name).chmod(mode)
    assert [cli(line).status for line in lines] == [0] * 4
    assert all(Path(name).stat().st_size and mode_of(name) == mode for name in outputs)


@pytest.mark.usefixtures("usual_umask")
def test_a_new_file_follows_the_umask_and_no_other_user_can_reach_it_early():
    with atomic_write("new.txt") as temporary:
        temporary.write_text("secret")
        assert mode_of(temporary.parent) == 0o700
    assert mode_of("new.txt") == 0o644


@pytest.mark.usefixtures("usual_umask")
def test_a_zarr_folder_keeps_the_modes_of_its_folders_and_files():
    table = sales(50)
    model = streamcore.fit(table, "price", p=2)
    streamcore.predict(model, table, out="p.zarr")
    for path in [Path("p.zarr"), *Path("p.zarr").rglob("*")]:
        path.chmod(0o750 if path.is_dir() else 0o600)
    streamcore.predict(model, table, out="p.zarr", keep="area")
    found = {(path.is_dir(), mode_of(path)) for path in Path().rglob("*")}
    assert Path("p.zarr/area").is_dir() and found == {(True, 0o750), (False, 0o600)}


def test_a_link_stays_and_its_file_keeps_its_mode():
    Path("real.txt").touch(0o600)
    Path("link.txt").symlink_to("real.txt")
    write_text("link.txt", "new")
    assert Path("link.txt").is_symlink()
    assert (Path("real.txt").read_text(), mode_of("real.txt")) == ("new", 0o600)


def test_the_group_is_kept_or_else_another_gains_nothing(monkeypatch):
    others = {os.getegid() + 1} if os.geteuid() == 0 else set(os.getgroups()) - {os.getegid()}
    if not others:
        pytest.skip("This user has only one group.")
    (path := Path("out.txt")).touch()
    os.chown(path, -1, min(others))
    path.chmod(0o664)
    write_text(path, "new")
    assert (path.stat().st_gid, mode_of(path)) == (min(others), 0o664)

    def refuse(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "chown", refuse)
    write_text(path, "newer")
    assert (path.stat().st_gid, mode_of(path)) == (os.getegid(), 0o644)


def test_an_access_list_is_kept():
    # The owner writes, user 12345 reads, and the group does not, although the mode shows 640.
    entries = [(1, 6, -1), (2, 4, 12345), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    Path("out.txt").touch()
    try:
        os.setxattr("out.txt", "system.posix_acl_access", acl)
    except (AttributeError, OSError):
        pytest.skip("This file system has no access lists.")
    write_text("out.txt", "new")
    assert os.getxattr("out.txt", "system.posix_acl_access") == acl
