"""The few things that readers ask of a file system, local or S3."""

import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamcore.errors import InputError
from streamcore.filesystem import s3

ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
_listing: ContextVar[tuple[str, dict[str, Any]] | None] = ContextVar("listing", default=None)


def is_remote(location: str) -> bool:
    """Tell whether a location is on S3."""
    return location.startswith(s3.SCHEME)


def resolve(path: str | os.PathLike[str]) -> str:
    """Return the absolute location of a path, a file URL or an S3 address."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected a path, not {type(path).__name__}.")
    text = os.fspath(path).removeprefix("file://")
    if is_remote(text):
        return s3.resolve(text)
    if scheme := re.match(r"\w+://", text):
        raise InputError(f"Addresses that start with {scheme[0]} are not supported; s3:// is.")
    if not text:
        raise InputError("A path cannot be empty.")
    return str(Path(text).expanduser().resolve())


def display(location: str) -> str:
    """Shorten a location under the working folder, for messages."""
    return location.removeprefix(f"{Path.cwd()}{os.sep}")


def is_file(location: str) -> bool:
    """Tell whether a file is there."""
    return _head(location) is not None if is_remote(location) else Path(location).is_file()


def stamp(location: str) -> str | None:
    """Return a token that changes when the file is written, or None if it is absent."""
    if is_remote(location):
        meta = _head(location)
        return meta and f"{meta['size']}:{meta['e_tag']}"
    try:
        status = Path(location).stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    # Unlike the time of modification, the time of change cannot be set back.
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"


@contextmanager
def cached_listing(location: str | None) -> Iterator[None]:
    """Answer for everything under an S3 folder from one listing, in place of a request each."""
    wanted = location and is_remote(location) and not is_file(location)
    token = _listing.set((f"{location}/", s3.below(location)) if location and wanted else None)
    try:
        yield
    finally:
        _listing.reset(token)


def _head(location: str) -> Any:
    known = _listing.get()
    return known[1].get(location) if known and location.startswith(known[0]) else s3.head(location)


def modified_time(location: str) -> float:
    """Return when a file, or anything in a folder, was last written."""
    if is_remote(location):
        found = [meta] if (meta := s3.head(location)) else s3.below(location).values()
        return max((meta["last_modified"].timestamp() for meta in found), default=0.0)
    path = Path(location)
    return max(inner.stat().st_mtime for inner in (path, *path.rglob("*")))


def open_file(location: str) -> pa.NativeFile:
    """Open a file for reading at any position."""
    if is_remote(location):
        return pa.PythonFile(io.BufferedReader(s3.File(location), 1 << 20), "r")
    return pa.OSFile(location)


def is_zarr(location: str) -> bool:
    """Tell whether a folder is a Zarr array or group."""
    return any(is_file(f"{location}/{name}") for name in ZARR_MARKS)


def is_store(location: str) -> bool:
    """Tell whether a folder has the first manifest of a store."""
    return any(is_file(f"{location}/manifests/{version:012d}.json") for version in (0, 1))


def natural(name: str) -> tuple[list[int | str], str]:
    """Sort ``part-2`` before ``part-10``."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if odd % 2 else part for odd, part in enumerate(parts)], name
