from pathlib import Path

import pytest

from streamcore import InputError
from streamcore.filesystem import files
from streamcore.filesystem.outputs import atomic_write, remove_leftovers
from tests.tables import contents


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
