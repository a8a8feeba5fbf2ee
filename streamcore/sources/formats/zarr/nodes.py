"""Open Zarr's arrays and groups, and tell where an open one is."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from zipfile import BadZipFile

import zarr
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from streamcore.errors import InputError, StreamcoreError
from streamcore.filesystem import aws, files, s3
from streamcore.filesystem.s3_errors import AccessDeniedError
from streamcore.sources.formats.zarr.stores import S3Store, ZipStore


def open_node(location: str) -> Any:
    """Open the array or group in a folder or a zip."""
    store: Any = location
    if files.is_file(location):
        store = ZipStore(location)
    elif files.is_remote(location):
        store = S3Store(location)
    return open_store(store, files.display(location))


def open_store(store: Any, name: str) -> Any:
    """Open the array or group at the top of a store."""
    with _reading_metadata(name):
        # Consolidated metadata is not updated when an array grows.
        return zarr.open(store, mode="r", use_consolidated=False)


def arrays_of(group: Any, name: str) -> dict[str, Any]:
    """Return a group's arrays, less those that hold a single value."""
    with _reading_metadata(name), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        try:
            members = dict(group.arrays())
        except AccessDeniedError:
            if not (names := _consolidated_names(group)):
                raise
            members = {name: group[name] for name in names}
    return {key: one for key, one in members.items() if isinstance(one, zarr.Array) and one.ndim}


def check_regular(array: Any, name: str) -> None:
    """Refuse an array whose chunks differ in size."""
    grid = array.metadata.to_dict().get("chunk_grid")
    if grid and grid["name"] != "regular":
        raise _rectilinear_error(name)


def local_location(node: Any) -> str | None:
    """Return the folder of an open array or group, or the finished zip that holds only it."""
    store = node.store
    if (root := getattr(store, "root", None)) is not None:
        return files.resolve(root / node.path)
    if isinstance(store, zarr.storage.ZipStore) and store.read_only:
        location = files.resolve(store.path)
        try:
            folder = ZipStore(location).archive.folder
        except InputError:
            return None
        return location if folder.rstrip("/") == node.path else None
    return None


def s3_location(node: Any) -> str | None:
    """Return the address of an open array or group, if our own settings lead to its service."""
    store = node.store
    if isinstance(store, zarr.storage.ObjectStore) and type(store.store).__name__ == "S3Store":
        client: Any = store.store
        path, endpoint = (
            f"{client.config['bucket']}/{client.prefix or ''}",
            client.config.get("endpoint"),
        )
    elif isinstance(store, zarr.storage.FsspecStore) and "s3" in _protocols(store):
        given = store.fs.storage_options
        path = store.path
        endpoint = given.get("endpoint_url") or (given.get("client_kwargs") or {}).get(
            "endpoint_url"
        )
    else:
        return None
    try:
        if endpoint and endpoint.rstrip("/") != aws.settings().endpoint:
            return None
        return s3.resolve(f"{path}/{node.path}")
    except StreamcoreError:
        return None


def can_be_pickled(node: Any) -> bool:
    """Tell whether an open array's store is known to hold no keys, and to load again unharmed."""
    store = node.store
    if isinstance(store, zarr.storage.MemoryStore):
        return isinstance(store._store_dict, dict)
    if isinstance(store, zarr.storage.FsspecStore):
        return bool(_protocols(store) & {"file", "memory"})
    if isinstance(store, zarr.storage.ObjectStore):
        return type(store.store).__name__ == "LocalStore"
    return isinstance(store, zarr.storage.ZipStore) and store.read_only


def _protocols(store: Any) -> set[str]:
    protocol = store.fs.protocol
    return {protocol} if isinstance(protocol, str) else set(protocol)


def _consolidated_names(group: Any) -> list[str]:
    """Return the members that a group's own metadata names, for keys that may not list them."""
    is_old = group.metadata.zarr_format == 2
    path = group.store_path / (".zmetadata" if is_old else "zarr.json")
    raw = sync(path.get(default_buffer_prototype()))
    body = json.loads(raw.to_bytes()) if raw else {}
    if is_old:
        paths = [key.removesuffix("/.zarray") for key in body.get("metadata", ()) if "/" in key]
    else:
        paths = list((body.get("consolidated_metadata") or {}).get("metadata", ()))
    return [name for name in paths if "/" not in name]


@contextmanager
def _reading_metadata(name: str) -> Iterator[None]:
    try:
        with s3.translate_errors(name):
            yield
    except StreamcoreError:
        raise
    except (ValueError, TypeError, KeyError, FileNotFoundError, BadZipFile, RuntimeError) as error:
        if "rectilinear" in str(error).lower():
            raise _rectilinear_error(name) from error
        raise InputError(f"{name} is not readable as Zarr: {error}") from error


def _rectilinear_error(name: str) -> InputError:
    return InputError(
        f"{name} has rectilinear chunks, which differ in size, and cannot be read. "
        "Write it again with chunks of one size."
    )
