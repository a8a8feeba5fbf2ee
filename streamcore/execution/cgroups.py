"""The limits that Linux control groups, and so containers, put on this process.

A group is bound by every group above it. Dask's own look-ups miss those, and the memory limit of
any group that is not at the top of its mount.
"""

import math
import time
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def core_limit() -> int | None:
    """Return the smallest CPU quota, rounded up to whole cores, if there is one."""
    quotas = []
    for group in _groups("cpu"):
        words = _words(group, "cpu.max") or _words(group, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(words) == 2 and all(map(_is_limit, words)):
            quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return min(quotas, default=None)


def memory_limit() -> int | None:
    """Return the fewest bytes at which the process is killed or throttled, if there is a limit."""
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    words = (word for group in _groups("memory") for word in _words(group, *names))
    return min(map(int, filter(_is_limit, words)), default=None)


def _groups(controller: str) -> tuple[Path, ...]:
    return _found_groups(_PROCESS.absolute(), controller)


@cache
def _found_groups(process: Path, controller: str) -> tuple[Path, ...]:
    """Search once, since that takes a tenth as long as a small fit."""
    return tuple(_search_groups(process, controller))


def _search_groups(process: Path, controller: str) -> Iterator[Path]:
    """Yield the folder of this process's group and of those above it, in versions 1 and 2."""
    paths = {}
    for line in _text(process / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _text(process / "mountinfo").splitlines():
        mount, system = (part.split() for part in line.partition(" - ")[::2])
        own = paths.get(system[0]) if system else None
        if own is None or (system[0] == "cgroup" and controller not in system[-1].split(",")):
            continue
        # A container's mount may show only its own part of the tree.
        root, top = mount[3:5]
        steps = own.relative_to(root).parts if own.is_relative_to(root) else ()
        yield from (Path(top, *steps[:depth]) for depth in range(len(steps) + 1))


def _is_limit(word: str) -> bool:
    """No limit is spelled ``max``, -1, or a number near 2**63."""
    return word.isdigit() and 0 < int(word) < 2**62


def _words(group: Path, *names: str) -> list[str]:
    return _recent_words(group, names, int(time.monotonic()))


@lru_cache(64)
def _recent_words(group: Path, names: tuple[str, ...], second: int) -> list[str]:
    """Read a limit at most once a second. It may change, and a small fit asks for it often."""
    return [word for name in names for word in _text(group / name).split()]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
