"""Choose the reader of a file or a folder: by its first bytes, and failing that by its name.

Each reader is imported only when it is chosen.
"""

import re

from streamcore.errors import InputError
from streamcore.filesystem import files, listing
from streamcore.sources.formats.foreign import refuse_foreign
from streamcore.sources.formats.npy import NpyReader
from streamcore.sources.formats.zarr.zipped import holds_zarr
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.reader import NoRowsError, Reader

#: Enough to tell every format.
TOP_BYTES = 512

ARROW_FILE, ARROW_STREAM = b"ARROW1", b"\xff\xff\xff\xff"
_NPY, _PARQUET, _ZIP = b"\x93NUMPY", b"PAR1\x15", b"PK\x03\x04"
_STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0")
_COMPRESSED = re.compile(rb"\x1f\x8b|\x28\xb5\x2f\xfd|BZh|\xfd7zXZ|PK")
_JSON = re.compile(rb'\s*(\[\s*)?\{\s*("[^"\n]*"\s*:|\})|\s*\[\s*\]\s*$')


def open_by_format(location: str, options: ReadOptions) -> Reader:
    """Open one file, Zarr folder or Delta table."""
    if not files.is_file(location):
        return _open_folder(location, options)
    name = files.display(location)
    try:
        with files.open_file(location) as file:
            top = file.read(TOP_BYTES)
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error}") from error
    if not top:
        raise NoRowsError(f"{name} is empty.")
    return _open_binary(location, top, options) or _open_text(location, top, options)


def needs_seeking(top: bytes) -> bool:
    """Tell whether a file that starts like this may have to be read out of order."""
    return bool(top.startswith((_PARQUET, _NPY, ARROW_FILE, _ZIP, b"ORC")) or _STATA.match(top))


def is_json(top: bytes, name: str) -> bool:
    """Tell JSON records from delimited text, once decompressed, and refuse what is neither."""
    refuse_foreign(top, name)
    return bool(_JSON.match(top.lstrip(b"\xef\xbb\xbf\xff\xfe\0").replace(b"\0", b"")))


def _open_folder(location: str, options: ReadOptions) -> Reader:
    if files.is_zarr(location):
        from streamcore.sources.formats.zarr.reader import open_zarr

        return open_zarr(location, options)
    if listing.is_delta(location):
        from streamcore.sources.formats.delta import DeltaReader

        return DeltaReader(location)
    raise listing.not_found(location)


def _open_binary(location: str, top: bytes, options: ReadOptions) -> Reader | None:
    if top.startswith(_NPY) or location.endswith(".npy"):
        return NpyReader(location)
    if location.endswith(".npz"):
        from streamcore.sources.formats.sparse import NpzReader

        return NpzReader(location)
    if top.startswith(_ZIP) and holds_zarr(location):
        from streamcore.sources.formats.zarr.reader import open_zarr

        return open_zarr(location, options)
    if top.startswith(_PARQUET) or location.endswith((".parquet", ".pq")):
        from streamcore.sources.formats.parquet import ParquetReader

        return ParquetReader(location)
    if top.startswith((ARROW_FILE, ARROW_STREAM)):
        from streamcore.sources.formats.streams import IpcReader

        return IpcReader(location, top.startswith(ARROW_STREAM))
    # A header may start with ORCID.
    if top.startswith(b"ORC") and re.search(rb"[\0-\x08]", top):
        from streamcore.sources.formats.orc import OrcReader

        return OrcReader(location)
    if _STATA.match(top):
        from streamcore.sources.formats.stata import StataReader

        return StataReader(location)
    return None


def _open_text(location: str, top: bytes, options: ReadOptions) -> Reader:
    name, magic = files.display(location), top[:8]
    if _COMPRESSED.match(top):
        from streamcore.sources.formats.text.decoding import decompress

        with files.open_file(location) as file:
            top = next(decompress(file, magic, name), b"")[:TOP_BYTES]
    if is_json(top, name):
        from streamcore.sources.formats.json_lines import JsonFileReader

        return JsonFileReader(location, magic, options)
    from streamcore.sources.formats.text.reader import TextFileReader

    return TextFileReader(location, magic, options)
