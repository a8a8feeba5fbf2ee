"""Advisory locks, which tell the files of a running process from those that a killed one left.

They keep nobody out. Where there are no such locks, every file counts as in use.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl


def hold(descriptor: int) -> bool:
    """Lock an open file until it is closed. Return False if it was removed before that."""
    if sys.platform != "win32":
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            return os.fstat(descriptor).st_nlink > 0
    return True


def remove_if_abandoned(path: Path) -> bool:
    """Remove a file unless a process may hold its lock, and tell whether it was removed."""
    if sys.platform != "win32":
        with suppress(OSError), path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            path.unlink()
            return True
    return False


def is_abandoned(path: Path) -> bool:
    """Tell whether a file is there, and no process holds its lock."""
    if sys.platform != "win32":
        with suppress(OSError), path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            return True
    return False


def create_held(path: Path) -> int:
    """Create a file, and return a descriptor that holds its lock."""
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    while not hold(descriptor := os.open(path, flags, 0o666)):
        os.close(descriptor)
        if path.exists():
            # Some network file systems count no links.
            return os.open(path, flags & ~os.O_EXCL)
    return descriptor
