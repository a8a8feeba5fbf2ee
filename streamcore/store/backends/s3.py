"""A store on S3, whose commit is a create-only put."""

import time
from contextlib import suppress

from streamcore.errors import StreamcoreError
from streamcore.filesystem import s3
from streamcore.filesystem.s3_errors import ConflictError
from streamcore.linalg.threads import parallel_map, thread_budget
from streamcore.store.backends.base import Entry

_ATTEMPTS = 6
_PARALLEL_REQUESTS = 32


class S3Backend:
    """Objects under one prefix. It holds no client, so it can be sent to a worker."""

    def __init__(self, location: str) -> None:
        self.location = location

    def read(self, name: str) -> bytes | None:
        """Return a file, or None if it is absent."""
        with suppress(FileNotFoundError):
            return s3.request(
                f"{self.location}/{name}", lambda store, key: bytes(store.get(key).bytes())
            )
        return None

    def write(self, name: str, data: bytes) -> None:
        """Write a file, over any earlier one."""
        s3.put(f"{self.location}/{name}", data)

    def create(self, name: str, data: bytes) -> bool:
        """Put unless the key exists, and after any failure read the key to learn who won.

        A reply can be lost after the put has landed, and S3 can report a conflict between two
        puts of which neither lands. Any other failure has already had its retries.
        """
        for attempt in range(_ATTEMPTS):
            try:
                s3.put(f"{self.location}/{name}", data, create=True)
            except StreamcoreError as error:
                if (found := self.read(name)) is not None:
                    return found == data
                if attempt == _ATTEMPTS - 1 or not isinstance(error, ConflictError):
                    raise
                time.sleep(0.05 * 2**attempt)
            else:
                break
        return True

    def delete(self, *names: str) -> None:
        """Remove those of some files that are there, many at a time."""
        with thread_budget(_PARALLEL_REQUESTS):
            parallel_map(self._delete, names)

    def names(self, folder: str) -> list[str]:
        """List the names directly inside a folder, without the folder."""
        folders, objects = s3.names(f"{self.location}/{folder}".rstrip("/"))
        return sorted({*folders, *objects})

    def entries(self, folder: str) -> list[Entry]:
        """List the files of a folder with their sizes and times."""
        return [
            Entry(path[len(self.location) + 1 :], meta["size"], meta["last_modified"].timestamp())
            for path, meta in s3.below(f"{self.location}/{folder}").items()
        ]

    def _delete(self, name: str) -> None:
        with suppress(FileNotFoundError):
            s3.request(f"{self.location}/{name}", lambda store, key: store.delete(key))
