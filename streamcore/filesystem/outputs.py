"""Put an output in place whole or not at all, and never over an input."""

import errno
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from streamcore.errors import InputError, StreamcoreError
from streamcore.filesystem import files, locks
from streamcore.filesystem.permissions import copy_permissions


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write a text file in UTF-8."""
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


@contextmanager
def atomic_write(path: str | os.PathLike[str], inputs: Iterable[str | None] = ()) -> Iterator[Path]:
    """Yield a path to write to, and move it into place afterwards. No input is overwritten.

    The path is in a folder that only its owner can enter. What it replaces keeps its permissions,
    and a symbolic link is written through.
    """
    target = check_output(path, inputs)
    remove_leftovers(target)
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    lock, descriptor = temporary.with_suffix(".lock"), None
    try:
        descriptor = locks.create_held(lock)
        temporary.mkdir(0o700)
        yield (new := temporary / Path(path).name)
        if new.is_file():
            with new.open("r+b") as file:
                os.fsync(file.fileno())
            copy_permissions(target, new)
            new.replace(target)
        else:
            copy_permissions(target, new)
            _swap(new, target, temporary.with_suffix(".old"))
    except OSError as error:
        raise StreamcoreError(
            f"Cannot write {os.fspath(path)}: {error.strerror or error}."
        ) from error
    finally:
        if descriptor is not None:
            with suppress(OSError):
                try:
                    _clear_up(temporary, target)
                finally:
                    os.close(descriptor)
                lock.unlink()


def remove_leftovers(path: str | os.PathLike[str]) -> None:
    """Clear up after killed writers of an output. A running one holds its lock file."""
    target = Path(path)
    ours = re.compile(rf"\.{re.escape(target.name)}\.[0-9a-f]{{8}}\.(?:tmp|old|lock)")
    with suppress(OSError):
        found = filter(ours.fullmatch, os.listdir(target.parent))  # noqa: PTH208
        for lock in {target.with_name(name).with_suffix(".lock") for name in found}:
            if locks.remove_if_abandoned(lock) or not lock.exists():
                _clear_up(lock.with_suffix(".tmp"), target)


def check_output(path: str | os.PathLike[str], inputs: Iterable[str | None] = ()) -> Path:
    """Refuse a path that cannot be written, or whose writing would destroy something."""
    shown, location = os.fspath(path), files.resolve(path)
    target = Path(location)
    if "://" in location:
        raise InputError(f"{shown} must be a local path.")
    for used in filter(None, inputs):
        if target.is_relative_to(used) or Path(used).is_relative_to(target):
            raise InputError(
                f"Writing {shown} would change {files.display(used)}, which is an input."
            )
    if any(files.is_store(str(parent)) for parent in target.parents[:2]):
        raise InputError(f"Cannot write {shown}: it would be inside a store.")
    if not target.parent.is_dir():
        raise InputError(
            f"Cannot write {shown}: the folder {files.display(str(target.parent))} does not exist."
        )
    if target.is_dir() and not (target.suffix.lower() == ".zarr" and files.is_zarr(location)):
        raise InputError(f"Cannot write {shown}: it is a folder.")
    return target


def _swap(new: Path, target: Path, old: Path) -> None:
    """Put a folder in place. No rename goes over one, and another writer's may come between."""
    while True:
        with suppress(FileNotFoundError):
            target.rename(old)
        try:
            new.replace(target)
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise
            _remove(old)
        else:
            return


def _clear_up(temporary: Path, target: Path) -> None:
    """Remove one writer's files. If it stopped in the middle of a swap, put the old folder back."""
    old = temporary.with_suffix(".old")
    if old.exists() and any(temporary.glob("*")) and not target.exists():
        old.rename(target)
    _remove(temporary)
    _remove(old)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
