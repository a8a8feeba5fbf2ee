"""Read the one table in a zip, a bounded piece at a time."""

import bz2
import copy
import lzma
import zipfile
import zlib
from typing import IO, Any

from streamcore.errors import InputError, listing

_PACKED_BYTES = 1 << 16


def open_only_member(archive: zipfile.ZipFile, name: str) -> Any:
    """Return a reader of the one file in an archive that is not a system's own."""
    members = [
        member
        for member in archive.namelist()
        if not member.endswith("/") and not member.startswith("__MACOSX/")
        if not member.rpartition("/")[2].startswith(".")
    ]
    if "[Content_Types].xml" in members or "mimetype" in members:
        raise InputError(f"{name} is a workbook. Save its sheet as CSV.")
    if len(members) != 1:
        raise InputError(f"{name} must hold one table, and holds {listing(members) or 'nothing'}.")
    member = archive.getinfo(members[0])
    if member.compress_type not in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
        return archive.open(member)
    packed = copy.copy(member)
    packed.compress_type, packed.file_size = zipfile.ZIP_STORED, member.compress_size
    del packed.CRC
    return _Unpacker(archive.open(packed), member)


class _Unpacker:
    """A bzip2 or LZMA member. `zipfile` would unpack all that it has read, however much that is."""

    def __init__(self, packed: IO[bytes], member: zipfile.ZipInfo) -> None:
        self._packed, self._member, self._left, self._checksum = packed, member, member.file_size, 0
        self._state: Any = bz2.BZ2Decompressor()
        if member.compress_type == zipfile.ZIP_LZMA:
            # Here four bytes come before the properties. In an .lzma file a size follows them.
            self._state = lzma.LZMADecompressor(lzma.FORMAT_ALONE)
            self._state.decompress(packed.read(9)[4:] + b"\xff" * 8)

    def read(self, size: int) -> bytes:
        """Return `size` bytes, or fewer at the end."""
        pieces, wanted = [], min(size, self._left)
        while wanted:
            data = self._packed.read(_PACKED_BYTES) if self._state.needs_input else b""
            pieces.append(self._state.decompress(data, wanted))
            if not (data or pieces[-1]) and not self._packed.peek(1):  # type: ignore[attr-defined]
                raise EOFError("It ends before its stated size.")
            wanted -= len(pieces[-1])
        content = b"".join(pieces)
        self._left, self._checksum = self._left - len(content), zlib.crc32(content, self._checksum)
        if not self._left and self._checksum != self._member.CRC:
            raise zipfile.BadZipFile("It does not match its checksum.")
        return content
