"""A store in a local folder, whose commit is a hard link."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from streamcore.errors import StreamcoreError
from streamcore.filesystem import files, locks
from streamcore.store.backends.base import TEMPORARY, Entry

# What file systems answer when they have no way to sync a folder.
_CANNOT_SYNC = {errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EBADF}


class LocalBackend:
    """A folder on a file system that has hard links."""

    def __init__(self, location: str) -> None:
        self.location = location
        self._root = Path(location)

    def read(self, name: str) -> bytes | None:
        """Return a file, or None if it is absent."""
        try:
            return (self._root / name).read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write(self, name: str, data: bytes) -> None:
        """Write beside the target, then rename."""
        with self._stage(name, data) as (temporary, target):
            temporary.replace(target)

    def create(self, name: str, data: bytes) -> bool:
        """Write beside the target, then link, which fails if the name is taken."""
        with self._stage(name, data) as (temporary, target):
            try:
                os.link(temporary, target)
            except FileExistsError:
                return False
        return True

    def delete(self, *names: str) -> None:
        """Remove files, and any folder that is left empty."""
        for path in (self._root / name for name in names):
            path.unlink(missing_ok=True)
            with suppress(OSError):
                path.parent.rmdir()

    def names(self, folder: str) -> list[str]:
        """List the names directly inside a folder, without the folder."""
        try:
            return sorted(os.listdir(self._root / folder))  # noqa: PTH208
        except (FileNotFoundError, NotADirectoryError):
            return []

    def entries(self, folder: str) -> list[Entry]:
        """List the files of a folder, passing over any that vanish meanwhile."""
        found = []
        for name in self.names(folder):
            with suppress(FileNotFoundError):
                status = (self._root / folder / name).stat()
                found.append(Entry(f"{folder}/{name}", status.st_size, status.st_mtime))
        return found

    @contextmanager
    def _stage(self, name: str, data: bytes) -> Iterator[tuple[Path, Path]]:
        target = self._root / name
        temporary = target.with_name(f"{target.name}.{secrets.token_hex(4)}{TEMPORARY}")
        try:
            with os.fdopen(_open_new(temporary), "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
                if os.name == "nt":
                    # Windows renames no open file. Elsewhere its lock shows that it is in use.
                    file.close()
                yield temporary, target
            _sync_folder(target.parent)
        except OSError as error:
            where = files.display(self.location)
            raise StreamcoreError(f"Cannot write to {where}: {error.strerror or error}.") from error
        finally:
            with suppress(OSError):
                temporary.unlink()


def _open_new(path: Path) -> int:
    """Create a file, and its folders, which another process may be removing as empty."""
    for _ in range(20):
        with suppress(FileNotFoundError):
            return locks.create_held(path)
        with suppress(FileNotFoundError):
            path.parent.mkdir(parents=True, exist_ok=True)
            _sync_folder(path.parent.parent)
            _sync_folder(path.parent.parent.parent)
    return locks.create_held(path)


def _sync_folder(path: Path) -> None:
    # Windows cannot open a folder, and a folder that we may only pass through cannot be synced.
    with suppress(PermissionError, FileNotFoundError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in _CANNOT_SYNC:
                raise
        finally:
            os.close(descriptor)
