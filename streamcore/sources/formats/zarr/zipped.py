"""A Zarr array or group in a zip file.

Python's `ZipFile` holds the file open and reads one member at a time. Here it reads only the
directory, and each member is then fetched by its range, from any thread, local or on S3.
"""

import io
import struct
import zipfile
from contextlib import suppress
from functools import cached_property, lru_cache

from streamcore.errors import InputError, listing
from streamcore.filesystem import files

# A member's own header: a signature, 22 bytes, and the lengths of its name and its extra field.
_HEADER = struct.Struct("<4s22xHH")


def holds_zarr(location: str) -> bool:
    """Tell whether a file is a zip with Zarr's metadata in it."""
    with suppress(zipfile.BadZipFile):
        return bool(_folders(_directory(location, files.stamp(location))))
    return False


class Archive:
    """The members of the one array or group in a zip, at its top or in a folder."""

    def __init__(self, location: str) -> None:
        self.location = location
        self._inflated: tuple[str, bytes] | None = None

    @cached_property
    def folder(self) -> str:
        """The folder that holds it, with its last slash; empty at the top."""
        shown, folders = files.display(self.location), _folders(self._entries)
        if len(folders) != 1:
            raise InputError(
                f"{shown} holds {len(folders)} Zarr arrays or groups ({listing(folders)}), and a "
                "zip must hold one. Unzip it, and give the one to read."
            )
        if any(member.flag_bits & 1 for member in self._entries.values()):
            raise InputError(f"{shown} is encrypted. Unzip it first.")
        return folders[0]

    @cached_property
    def members(self) -> dict[str, zipfile.ZipInfo]:
        """Its files, by Zarr's keys."""
        folder, entries = self.folder, self._entries
        if not folder:
            return entries
        return {
            name[len(folder) :]: one for name, one in entries.items() if name.startswith(folder)
        }

    def stamp(self, key: str) -> str | None:
        """Return a token that changes with a member's content, or None if it is absent."""
        member = self.members.get(key)
        return f"{member.file_size}:{member.CRC}" if member else None

    def read(self, key: str, part: slice) -> bytes | None:
        """Return part of a member, or None if it is absent. A whole one is checked by its CRC."""
        member, inflated = self.members.get(key), self._inflated
        if member is None:
            return None
        if inflated and inflated[0] == key:
            return inflated[1][part]
        header = files.read_range(self.location, member.header_offset, _HEADER.size)
        signature, *lengths = _HEADER.unpack(header.ljust(_HEADER.size))
        if signature != b"PK\x03\x04":
            raise zipfile.BadZipFile(f"{key} is not where the zip's directory says")
        first = member.header_offset + _HEADER.size + sum(lengths)
        start, stop, _ = part.indices(member.file_size)
        is_whole = stop - start == member.file_size
        if member.compress_type == zipfile.ZIP_STORED and not is_whole:
            return files.read_range(self.location, first + start, max(0, stop - start))
        packed = io.BytesIO(files.read_range(self.location, first, member.compress_size))
        data = zipfile.ZipExtFile(packed, "r", member).read()
        if not is_whole:
            # Zarr reads a shard one inner chunk after another.
            self._inflated = key, data
        return data[part]

    @cached_property
    def _entries(self) -> dict[str, zipfile.ZipInfo]:
        try:
            return _directory(self.location, files.stamp(self.location))
        except (OSError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{files.display(self.location)} cannot be read as a zip. It has been moved or is "
                "being written, or a worker of the cluster does not see it at that path."
            ) from error


@lru_cache(maxsize=4)
def _directory(location: str, _: str | None) -> dict[str, zipfile.ZipInfo]:
    """Return the files by name. Zarr writes a key again by adding it, so the last one counts."""
    with files.open_file(location) as file:
        members = zipfile.ZipFile(file).infolist()
    return {one.filename.replace("\\", "/"): one for one in members if not one.is_dir()}


def _folders(entries: dict[str, zipfile.ZipInfo]) -> list[str]:
    """Return the outermost folders that have Zarr's metadata."""
    split = (name.rpartition("/") for name in entries)
    outermost: list[str] = []
    for folder in sorted({top + slash for top, slash, name in split if name in files.ZARR_MARKS}):
        if not outermost or not folder.startswith(outermost[-1]):
            outermost.append(folder)
    return outermost
