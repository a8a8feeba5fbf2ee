"""Give a new output the permissions of the one that it replaces."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path

from streamcore.filesystem.files import ZARR_MARKS

_ACL = "system.posix_acl_access"


def copy_permissions(old: Path, new: Path) -> None:
    """Copy the owner, group, mode and access list of a file or a Zarr folder, if there is one.

    Each entry of a folder follows its namesake. Without one, it follows the old folder or, if it
    is a file, that folder's metadata.
    """
    marks = [old / name for name in ZARR_MARKS]
    for entry in new.rglob("*") if new.is_dir() else ():
        others = [old] if entry.is_dir() else marks
        if like := next(filter(Path.exists, [old / entry.relative_to(new), *others]), None):
            _copy(like, entry)
    _copy(old, new)


def _copy(old: Path, new: Path) -> None:
    try:
        status = old.stat()
    except FileNotFoundError:
        return
    # A folder that its owner could not change could be neither moved into place nor removed.
    mode = stat.S_IMODE(status.st_mode) | stat.S_IRWXU * new.is_dir()
    if sys.platform != "win32":
        # Only root may give a file away, and anyone may choose among their own groups.
        for ids in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.chown(new, *ids)
        if new.stat().st_gid != status.st_gid:
            # Another group gets no more than everyone had.
            mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    if sys.platform == "linux":
        # The new file may have inherited a list from its folder.
        with suppress(OSError):
            os.removexattr(new, _ACL)
        with suppress(OSError):
            os.setxattr(new, _ACL, os.getxattr(old, _ACL))
    if stat.S_IMODE(new.stat().st_mode) != mode:
        new.chmod(mode)
