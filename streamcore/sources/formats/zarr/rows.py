"""Read a range of an array's rows, and make sure that they were all written."""

from typing import Any

import zarr
from numpy.typing import NDArray

from streamcore.errors import InputError, StreamcoreError
from streamcore.filesystem import s3
from streamcore.sources.formats.zarr.chunks import first_absent
from streamcore.sources.formats.zarr.direct import Direct
from streamcore.sources.formats.zarr.xarray_encoding import Decoding


def read_rows(
    array: Any, decoding: Decoding | None, start: int, stop: int, name: str, allow_absent: bool
) -> NDArray[Any]:
    """Return the real values of some rows."""
    direct = Direct.of(array)
    stored = direct.read(array, start, stop) if direct else None
    if stored is None:
        stored = _by_zarr(array, start, stop, name, allow_absent)
    try:
        return decoding(stored) if decoding else stored
    except (ValueError, LookupError) as error:
        raise encoding_error(name, error) from error


def encoding_error(name: str, cause: object) -> InputError:
    """Report an array whose attributes do not say how to read it."""
    return InputError(
        f"The values of {name} cannot be decoded: {cause}. Correct its attributes, or leave it "
        "out with --exclude."
    )


def _by_zarr(array: Any, start: int, stop: int, name: str, allow_absent: bool) -> NDArray[Any]:
    try:
        with s3.translate_errors(name):
            key = None if allow_absent else first_absent(array, start, stop)
            if key is None:
                rows: NDArray[Any] = array[start:stop]
    except (MemoryError, StreamcoreError):
        raise
    except Exception as error:  # Each codec has its own exception types.
        _check_present(array, stop, name)
        raise InputError(
            f"Rows {start:,} to {stop - 1:,} of {name} cannot be decoded, so a chunk is damaged "
            f"or half written: {error}"
        ) from error
    _check_present(array, stop, name)
    if key is not None:
        raise InputError(
            f"Chunk {key} of {name} is absent or incomplete, so the array may be half written. "
            f"Zarr also leaves out chunks that hold only the fill value ({array.fill_value}): "
            "if that is the cause, pass --allow-absent-chunks."
        )
    return rows


def _check_present(array: Any, stop: int, name: str) -> None:
    """Open the array again. Where there is none, all chunks are absent and Zarr says nothing."""
    try:
        with s3.translate_errors(name):
            now = zarr.open_array(array.store_path, zarr_format=array.metadata.zarr_format)
    except (FileNotFoundError, ValueError, TypeError, KeyError):
        now = None
    if now is None or _layout(now) != _layout(array) or now.shape[0] < stop:
        raise InputError(
            f"{name} is not there as it was when it was opened. It has been moved, deleted or "
            "replaced, or a worker of the cluster does not see it at that path."
        )


def _layout(array: Any) -> tuple[Any, ...]:
    key = array.metadata.encode_chunk_key((0,) * array.ndim)
    return array.dtype, array.shape[1:], array.chunks, array.shards, key
