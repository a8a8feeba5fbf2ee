"""The few things that readers ask of a file system, local or S3."""

import glob
import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamcore.errors import InputError
from streamcore.filesystem import s3
from streamcore.filesystem.s3_errors import AccessDeniedError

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
    """Tell whether a file is there. If S3 refuses to say, that is an error."""
    return _file(location) is not None if is_remote(location) else Path(location).is_file()


def has_file(folder: str, name: str) -> bool:
    """Look for a file that would show what a folder is, such as Zarr's metadata.

    Keys that may not list a bucket get a refusal for an absent object, so here that means no.
    """
    location = f"{folder}/{name}"
    if not is_remote(location):
        return Path(location).is_file()
    with suppress(AccessDeniedError):
        return _head(location) is not None
    return False


def stamp(location: str) -> str | None:
    """Return a token that changes when the file is written, or None if it is absent."""
    if is_remote(location):
        meta = _file(location)
        return meta and f"{meta['size']}:{meta['e_tag']}"
    try:
        status = os.stat(location)  # noqa: PTH116  # Making a Path takes longer than the call.
    except (FileNotFoundError, NotADirectoryError):
        return None
    # Unlike the time of modification, the time of change cannot be set back.
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"


def size_in_stamp(token: str | None) -> int:
    """Return the bytes that the stamp of a single file starts with, or 0 for any other."""
    size = (token or "").partition(":")
    return int(size[0]) if size[1] and size[0].isdigit() else 0


@contextmanager
def cached_listing(location: str | None) -> Iterator[None]:
    """Answer for everything under an S3 folder from one listing, in place of a request each."""
    known = None
    if location and is_remote(location) and not is_file(location):
        with suppress(AccessDeniedError):
            known = f"{location}/", s3.below(location)
    token = _listing.set(known)
    try:
        yield
    finally:
        _listing.reset(token)


def _head(location: str) -> Any:
    known = _listing.get()
    return known[1].get(location) if known and location.startswith(known[0]) else s3.head(location)


def _file(location: str) -> Any:
    """Return an object's size, time and tag, or None if it is absent or stands for a folder."""
    try:
        meta = _head(location)
    except AccessDeniedError:
        if s3.is_listed(location) or not (
            glob.has_magic(location) or is_zarr(location) or _inside(location) is not None
        ):
            raise
        return None
    # Some tools mark a folder with an empty object of the same name.
    return None if meta and not meta["size"] and _inside(location) else meta


def _inside(location: str) -> list[str] | None:
    """Return the names in an S3 folder, or None if it may not be listed."""
    with suppress(AccessDeniedError):
        return [name for kind in s3.names(location) for name in kind]
    return None


def modified_time(location: str) -> float:
    """Return when a file, or anything in a folder, was last written."""
    if is_remote(location):
        found = [meta] if (meta := _file(location)) else s3.below(location).values()
        return max((meta["last_modified"].timestamp() for meta in found), default=0.0)
    path = Path(location)
    return max(inner.stat().st_mtime for inner in (path, *path.rglob("*")))


def open_file(location: str) -> pa.NativeFile:
    """Open a file for reading at any position."""
    if is_remote(location):
        return pa.PythonFile(io.BufferedReader(s3.File(location), 1 << 20), "r")
    return pa.OSFile(location)


def read_range(location: str, start: int, count: int) -> bytes:
    """Return some bytes of a file, and fewer if it ends among them."""
    if is_remote(location):
        return bytes(s3.read_range(location, start, count)) if count else b""
    with Path(location).open("rb") as file:
        file.seek(start)
        return file.read(count)


def is_zarr(location: str) -> bool:
    """Tell whether a folder is a Zarr array or group."""
    return any(has_file(location, name) for name in ZARR_MARKS)


def is_store(location: str) -> bool:
    """Tell whether a folder has the first manifest of a store."""
    return any(has_file(location, f"manifests/{version:012d}.json") for version in (0, 1))


def natural(name: str) -> tuple[list[int | str], str]:
    """Sort ``part-2`` before ``part-10``."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if odd % 2 else part for odd, part in enumerate(parts)], name
