"""The files that a path, a folder or a glob stands for."""

import glob
from fnmatch import fnmatchcase
from itertools import takewhile
from pathlib import Path

from streamcore.errors import InputError, listing
from streamcore.filesystem import s3
from streamcore.filesystem.files import ZARR_MARKS, display, is_file, is_remote, is_zarr, natural


def expand(location: str) -> list[str]:
    """Return the files and Zarr folders that a path, a folder or a glob stands for, by name.

    Inside a folder, names that start with ``.`` or ``_`` are bookkeeping and are passed over.
    """
    if is_remote(location):
        return _expand_remote(location)
    path = Path(location)
    if path.is_file() or is_zarr(location):
        return [location]
    if path.is_dir():
        matches = [str(child) for child in path.iterdir() if child.name[0] not in "._"]
    elif glob.has_magic(location):
        matches = glob.glob(location, recursive=True)  # noqa: PTH207
    else:
        return []
    found = {item for match in matches if Path(match).exists() for item in expand(match)}
    return sorted(found, key=natural)


def fixed_steps(pattern: str) -> list[str]:
    """Return the steps of a path that come before its first wildcard."""
    return list(takewhile(lambda step: not glob.has_magic(step), pattern.split("/")))


def _expand_remote(location: str) -> list[str]:
    steps, fixed = location.split("/"), len(fixed_steps(location))
    if fixed == len(steps) and (is_file(location) or is_zarr(location)):
        return [location]
    keys = s3.below("/".join(steps[: max(fixed, 3)]))
    arrays = {key.rpartition("/")[0] for key in keys if key.rpartition("/")[2] in ZARR_MARKS}
    found = set()
    for key in keys:
        parts = key.split("/")
        folders = ("/".join(parts[:n]) for n in range(fixed, len(parts)))
        item = next((folder for folder in folders if folder in arrays), key)
        if _matches(item.split("/")[fixed:], steps[fixed:]):
            found.add(item)
    return sorted(found, key=natural)


def _matches(steps: list[str], pattern: list[str]) -> bool:
    """Match as a local glob does, going on into any folder that it names."""
    if not pattern or not steps:
        return not pattern and not any(step[0] in "._" for step in steps)
    if pattern[0] == "**":
        return _matches(steps, pattern[1:]) or _matches(steps[1:], pattern)
    return fnmatchcase(steps[0], pattern[0]) and _matches(steps[1:], pattern[1:])


def not_found(location: str) -> InputError:
    """Say why a location gave no files."""
    shown = listing([display(location)])
    if Path(location).is_dir():
        return InputError(f"The folder {shown} holds no data files.")
    if glob.has_magic(location):
        return InputError(f"No file matches {shown}.")
    return InputError(f"{shown} does not exist.")
