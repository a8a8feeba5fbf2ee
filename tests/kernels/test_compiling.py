"""Kernels in a temporary package, run by new processes. The package has its own `compiling`."""

import os
import pty
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from streamcore.kernels import compiling

KERNELS = """
import numpy as np
from numba import types
from numba.extending import intrinsic

from compiling import kernel, subroutine

@intrinsic
def same(context, value):
    return value(value), lambda context, builder, signature, arguments: arguments[0]

@subroutine
def double(value):
    return 2 * value

@kernel(types.float64(types.Array(types.float64, 1, "A", readonly=True), types.float64))
def total(values, start):
    for value in values:
        start += double(same(value))
    return start

@kernel("i8(f8[::1], i8)")
def ramp(values, count):
    if count < 0:
        raise ValueError("negative")
    for i in range(count):
        values[i] = i
    return count
"""
PRELUDE = """
import sys, numba, numpy as np
from numba.core import event
compiles = event.RecordingListener()
event.register("numba:compile", compiles)
"""
CALL = "import tiny; assert tiny.total(np.arange(4.0), 1) == 13"


class Installation:
    """A folder with the kernels, and a user's home."""

    def __init__(self, root):
        self.root, self.package, self.home = root, root / "package", root / "home"

    def run(self, code=CALL, stderr=subprocess.PIPE, **settings):
        """Run the code, which must print nothing, and return whether it compiled anything."""
        ours = {"PYTHONPATH": str(self.package), "HOME": str(self.home)}
        kept = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
        done = subprocess.run(
            [sys.executable, "-B", "-c", f"{PRELUDE}{code}\nprint(bool(compiles.buffer))"],
            env=kept | ours | settings,
            cwd=self.root,
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
        )
        assert (done.returncode, done.stderr or "") == (0, "")
        return {"True\n": True, "False\n": False}[done.stdout]

    def cached(self):
        """Return the files that runs have left."""
        return [p for p in self.root.rglob("*") if p.is_file() and p.name.startswith("tiny.total")]

    def edit(self, name, old, new):
        text = (self.package / name).read_text()
        assert old in text
        (self.package / name).write_text(text.replace(old, new))

    def make_read_only(self):
        """Put a file where the cache's folder would be, since permissions do not stop root."""
        (self.package / "__pycache__").touch()


@pytest.fixture
def installed(tmp_path):
    (tmp_path / "package").mkdir()
    (tmp_path / "package" / "tiny.py").write_text(KERNELS)
    shutil.copy(compiling.__file__, tmp_path / "package")
    return Installation(tmp_path)


def test_six_processes_share_a_cold_cache(installed):
    with ThreadPoolExecutor(6) as pool:
        assert any(list(pool.map(installed.run, [CALL] * 6)))
    assert [path.parent for path in installed.cached()] == [installed.package / "__pycache__"]
    assert not installed.run()


def test_loaded_kernels_write_raise_and_convert_without_the_compiler(installed):
    code = """
import tiny
from concurrent.futures import ThreadPoolExecutor
ramps = np.zeros((8, 8))
counts = list(ThreadPoolExecutor(4).map(tiny.ramp, ramps, range(8)))
assert tiny.total(ramps[-1, ::2], start=counts[-1]) == 31
for bad, error in ((-1, ValueError), ("text", TypeError)):
    try:
        tiny.ramp(ramps[0], bad)
    except error:
        continue
    sys.exit("nothing was raised")
"""
    assert installed.run(code)
    assert not installed.run(
        code + "assert not {'scipy.linalg', 'numba.np.linalg'} & {*sys.modules}"
    )


def test_a_kernel_compiles_after_another_is_loaded_and_numba_does_not_warn(installed):
    installed.run()
    code = f"{CALL}; assert tiny.ramp(np.ones(3), 3) == 3"
    assert installed.run(code, PYTHONWARNINGS="error")
    assert not installed.run(code, PYTHONWARNINGS="error")


def test_a_read_only_installation_uses_the_users_cache(installed):
    installed.make_read_only()
    assert installed.run()
    assert installed.home in installed.cached()[0].parents
    assert not installed.run()


def test_no_folder_need_be_writable(installed):
    installed.make_read_only()
    installed.home.touch()
    assert installed.run()
    assert not installed.cached()


def test_numbas_setting_chooses_the_folder(installed):
    installed.run()
    chosen = installed.root / "chosen"
    assert installed.run(NUMBA_CACHE_DIR=str(chosen))
    assert not installed.run(NUMBA_CACHE_DIR=str(chosen))
    assert sum(chosen in path.parents for path in installed.cached()) == 1


def test_a_full_disk_fails_nothing_and_leaves_nothing(installed):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    assert installed.run(f"{limit}; {CALL}")
    assert not installed.cached()


def flip_object_code(stored):
    start = max(stored.find(magic) for magic in (b"\x7fELF", b"\xcf\xfa\xed\xfe"))
    assert start > 0
    code = slice(start + 64, start + 1000)
    return stored[: code.start] + bytes(byte ^ 255 for byte in stored[code]) + stored[code.stop :]


@pytest.mark.parametrize(
    "damage", [lambda stored: b"", lambda stored: stored[: len(stored) // 2], flip_object_code]
)
def test_a_damaged_cache_is_healed(installed, damage):
    installed.run()
    (path,) = installed.cached()
    path.write_bytes(damage(path.read_bytes()))
    assert installed.run()
    assert not installed.run()


def test_new_options_replace_the_code(installed):
    installed.run()
    installed.edit("compiling.py", '"reassoc", "contract"', '"contract"')
    assert installed.run()
    assert len(installed.cached()) == 1


def test_a_file_that_is_replaced_after_its_import_does_not_get_the_old_code(installed):
    newer = KERNELS.replace("2 * value", "3 * value")
    upgrade = f"open(tiny.__file__, 'w').write({newer!r})"
    installed.run(f"import tiny; {upgrade}; {CALL}")
    assert installed.run(CALL.replace("13", "19"))


def test_other_versions_and_processors_have_their_own_code(installed):
    installed.run()
    assert installed.run(f"numba.__version__ += '.1'; {CALL}")
    assert installed.run(NUMBA_CPU_NAME="generic")
    assert installed.run(NUMBA_BOUNDSCHECK="1")
    assert not installed.run()


def test_a_terminal_is_told_once_and_only_of_real_compiling(installed):
    code = f"""
from streamcore.cli.progress import progress_bar
with progress_bar() as progress:
    progress("rows", 0, 1)
    {CALL}; tiny.ramp(np.ones(1), 1)
"""
    path = os.pathsep.join(map(str, [installed.package, Path(compiling.__file__).parents[2]]))
    for notices in (1, 0):
        screen, terminal = pty.openpty()
        installed.run(code, stderr=terminal, PYTHONPATH=path, TERM="xterm")
        os.write(terminal, b"the end")
        shown = b""
        while not shown.endswith(b"the end"):
            shown += os.read(screen, 4096)
        os.close(screen)
        os.close(terminal)
        assert shown.count(b"Compiling") == notices


def test_dask_workers_in_other_processes_call_kernels(installed):
    code = """
import tiny
from distributed import Client, LocalCluster
options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
with LocalCluster(n_workers=1, silence_logs=50, **options) as cluster, Client(cluster) as client:
    assert client.submit(tiny.total, np.arange(4.0), 1).result() == 13
"""
    assert not installed.run(code, stderr=subprocess.DEVNULL)
    assert installed.cached()


def test_help_and_the_package_do_not_load_numba():
    code = (
        "import sys, streamcore; from streamcore.cli.main import run; run(['--help']);"
        "sys.exit(bool({'numba', 'llvmlite'} & sys.modules.keys()))"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
