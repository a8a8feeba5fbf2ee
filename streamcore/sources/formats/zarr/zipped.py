"""A Zarr array or group in a zip file."""

import zipfile
from contextlib import suppress

from streamcore.filesystem import files


def holds_zarr(location: str) -> bool:
    """Tell whether a file is a zip with Zarr's metadata in it."""
    with suppress(zipfile.BadZipFile), files.open_file(location) as file:
        names = zipfile.ZipFile(file).namelist()
        return any(name.rpartition("/")[2] in files.ZARR_MARKS for name in names)
    return False
