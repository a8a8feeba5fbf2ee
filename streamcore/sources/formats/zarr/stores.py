"""Zarr stores that hold only a location, so that they can be pickled without keys or open files."""

import asyncio
from abc import abstractmethod
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from typing import Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from streamcore.filesystem import files, s3
from streamcore.filesystem.s3_errors import AccessDeniedError
from streamcore.sources.formats.zarr.zipped import Archive

_METADATA = (*files.ZARR_MARKS, ".zattrs", ".zmetadata")


class _LocatedStore(Store):
    """A store that can only be read."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, location: str) -> None:
        super().__init__(read_only=True)
        self.location = location

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and other.location == self.location

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.location,)

    def __str__(self) -> str:
        return files.display(self.location)

    @abstractmethod
    def _keys(self, prefix: str) -> Iterable[str]:
        """Return every key that starts with a prefix."""

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        with suppress(FileNotFoundError):
            return await self.getsize(key) >= 0
        return False

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in await asyncio.to_thread(self._keys, prefix):
            yield key

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


class S3Store(_LocatedStore):
    """A folder on S3. Each request is made with the keys that this process has at the time."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        """Return an object, or None if it is absent. A chunk that is refused is an error."""
        location = f"{self.location}/{key}"
        options: dict[str, Any] = {}
        if isinstance(byte_range, RangeByteRequest):
            options["range"] = byte_range.start, byte_range.end
        elif isinstance(byte_range, OffsetByteRequest):
            options["range"] = {"offset": byte_range.offset}
        elif byte_range is not None:
            options["range"] = {"suffix": byte_range.suffix}

        async def fetch(client: Any, path: str) -> Any:
            return await (await client.get_async(path, options=options)).bytes_async()

        try:
            return prototype.buffer.from_bytes(await s3.request_async(location, fetch))
        except FileNotFoundError:
            return None
        except AccessDeniedError:
            # Zarr asks for the metadata of both formats, and S3 may refuse what is absent.
            is_metadata = key.rpartition("/")[2] in _METADATA
            if is_metadata and not await asyncio.to_thread(s3.is_listed, location):
                return None
            raise

    async def getsize(self, key: str) -> int:
        """Return an object's size."""
        location = f"{self.location}/{key}"
        meta = await s3.request_async(location, lambda client, path: client.head_async(path))
        return int(meta["size"])

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Yield the names directly inside a folder."""
        folders, objects = await asyncio.to_thread(s3.names, f"{self}/{prefix}".rstrip("/"))
        for name in sorted({*folders, *objects}):
            yield name

    def _keys(self, prefix: str) -> Iterable[str]:
        keys = (path.removeprefix(f"{self.location}/") for path in s3.below(self.location))
        return [key for key in keys if key.startswith(prefix)]


class ZipStore(_LocatedStore):
    """A zip file, local or on S3."""

    def __init__(self, location: str) -> None:
        super().__init__(location)
        self.archive = Archive(location)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        """Return a member, or None if it is absent."""
        part = slice(None)
        if isinstance(byte_range, RangeByteRequest):
            part = slice(byte_range.start, byte_range.end)
        elif isinstance(byte_range, OffsetByteRequest):
            part = slice(byte_range.offset, None)
        elif byte_range is not None:
            part = slice(-byte_range.suffix, None)
        data = await asyncio.to_thread(self.archive.read, key, part)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def getsize(self, key: str) -> int:
        """Return a member's size."""
        if (member := self.archive.members.get(key)) is None:
            raise FileNotFoundError(key)
        return member.file_size

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Yield the names directly inside a folder."""
        folder = f"{prefix.rstrip('/')}/".lstrip("/")
        for name in sorted({key[len(folder) :].partition("/")[0] for key in self._keys(folder)}):
            yield name

    def _keys(self, prefix: str) -> Iterable[str]:
        return [key for key in self.archive.members if key.startswith(prefix)]
