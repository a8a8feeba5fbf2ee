"""The few things that readers ask of a file system."""

import glob
import os
from pathlib import Path

import pyarrow as pa

from streamcore.errors import InputError, listing


def resolve(path: str | os.PathLike[str]) -> str:
    """Return the absolute location of a path or a file URL."""
    text = os.fspath(path).removeprefix("file://")
    if "://" in text:
        raise InputError(f"Addresses that start with {text.split('://')[0]}:// are not supported.")
    if not text:
        raise InputError("A path cannot be empty.")
    return str(Path(text).expanduser().resolve())


def display(location: str) -> str:
    """Shorten a location under the working folder, for messages."""
    return location.removeprefix(f"{Path.cwd()}{os.sep}")


def is_file(location: str) -> bool:
    """Tell whether a file is there."""
    return Path(location).is_file()


def stamp(location: str) -> str | None:
    """Return a token that changes when the file is written, or None if it is absent."""
    try:
        status = Path(location).stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    # Unlike the time of modification, the time of change cannot be set back.
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"


def open_file(location: str) -> pa.NativeFile:
    """Open a file for reading at any position."""
    return pa.OSFile(location)


def is_zarr(location: str) -> bool:
    """Tell whether a folder is a Zarr array or group."""
    return any(is_file(f"{location}/{name}") for name in ("zarr.json", ".zarray", ".zgroup"))


def expand(location: str) -> list[str]:
    """Return the files and Zarr folders that a path, a folder or a glob stands for, by name.

    Inside a folder, names that start with ``.`` or ``_`` are bookkeeping and are passed over.
    """
    path = Path(location)
    if path.is_file() or is_zarr(location):
        return [location]
    if path.is_dir():
        matches = [str(child) for child in path.iterdir() if child.name[0] not in "._"]
    elif glob.has_magic(location):
        matches = glob.glob(location, recursive=True)  # noqa: PTH207
    else:
        return []
    return sorted({found for match in matches if Path(match).exists() for found in expand(match)})


def not_found(location: str) -> InputError:
    """Say why a location gave no files."""
    shown = listing([display(location)])
    if Path(location).is_dir():
        return InputError(f"The folder {shown} holds no data files.")
    if glob.has_magic(location):
        return InputError(f"No file matches {shown}.")
    return InputError(f"{shown} does not exist.")
