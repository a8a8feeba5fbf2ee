"""S3, through obstore. Credentials come from the usual AWS settings, never from an address."""

import io
import os
import re
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import timedelta
from functools import lru_cache
from typing import Any, TypeVar

from streamcore.errors import InputError, optional
from streamcore.filesystem import aws
from streamcore.filesystem.s3_errors import BUSY_SECONDS, AccessDeniedError, Retries
from streamcore.filesystem.s3_errors import redact as redact
from streamcore.filesystem.s3_errors import translate_errors as translate_errors

T = TypeVar("T")

SCHEME = "s3://"

# obstore rides out a moment's failure, which saves starting a listing or an upload again. It
# would wait as long for a dead endpoint as for a busy one, so longer waits are left to `Retries`.
_QUICK_RETRIES: Any = {
    "max_retries": 4,
    "retry_timeout": timedelta(seconds=3),
    "backoff": {"init_backoff": timedelta(milliseconds=50), "max_backoff": timedelta(seconds=1)},
}
# A reply may take any time, unless it falls silent for this long.
_SILENT_SECONDS = 60.0
# obstore cannot tell whether a put is moving, so a put gets the time that it takes at this rate.
_SLOWEST_BYTES_PER_SECOND = 16_000
_PART_BYTES, _MOST_PARTS, _PARTS_AT_ONCE = 16 << 20, 10_000, 4
_HADOOP_MARKER = "_$folder$"


def resolve(address: str) -> str:
    """Return an address in its one spelling. A bad one is not repeated: it may hold a secret."""
    bucket, _, key = address.removeprefix(SCHEME).partition("/")
    steps = [step for step in key.split("/") if step]
    signed = re.search(r"[?&](x-amz-|signature=|awsaccesskeyid=)", key, re.IGNORECASE)
    if not re.fullmatch(r"[\w.-]+", bucket) or signed or {".", ".."} & set(steps):
        raise InputError(
            "An S3 address is s3://bucket/path, with no keys in it. Put those in "
            "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    return SCHEME + "/".join([bucket, *steps])


def split(location: str) -> tuple[Any, str]:
    """Return the bucket's client, and the key."""
    bucket, _, key = location.removeprefix(SCHEME).partition("/")
    return client(bucket), key


def client(bucket: str, prefix: str | None = None) -> Any:
    """Return a client for the present settings. It holds keys, so it must not be kept or sent."""
    return _client(bucket, prefix or None, aws.settings(), _SILENT_SECONDS, False)


def storage_options() -> dict[str, str]:
    """Return the present endpoint, region and keys, for deltalake. They hold secrets."""
    settings = aws.settings()
    keys = {} if settings.is_anonymous else settings.keys()
    options = {
        "AWS_ENDPOINT_URL": settings.endpoint,
        "AWS_REGION": settings.region or "us-east-1",
        "AWS_ALLOW_HTTP": str(_allows_http(settings)).lower(),
        "AWS_SKIP_SIGNATURE": "true" if settings.is_anonymous else None,
        "AWS_ACCESS_KEY_ID": keys.get("access_key_id"),
        "AWS_SECRET_ACCESS_KEY": keys.get("secret_access_key"),
        "AWS_SESSION_TOKEN": keys.get("token"),
        "max_retries": "1000",
        "retry_timeout": f"{BUSY_SECONDS:.0f}s",
    }
    return {name: value for name, value in options.items() if value}


def request(location: str, send: Callable[[Any, str], T]) -> T:
    """Call `send` with the client and the key, again and again while S3 is busy."""
    retries = Retries()
    with translate_errors(location):
        while True:
            try:
                return send(*split(location))
            except Exception as error:
                time.sleep(retries.pause_after(error))


async def request_async(location: str, send: Callable[[Any, str], Awaitable[T]]) -> T:
    """Do as `request` does, in an event loop."""
    import asyncio

    retries = Retries()
    with translate_errors(location):
        while True:
            try:
                return await send(*split(location))
            except Exception as error:
                await asyncio.sleep(retries.pause_after(error))


def head(location: str) -> Any:
    """Return an object's size, time and tag, or None if it is absent."""
    with suppress(FileNotFoundError):
        return request(location, lambda store, key: store.head(key) if key else None)
    return None


def read_range(location: str, start: int, count: int) -> memoryview:
    """Return some bytes of an object."""
    return memoryview(
        request(location, lambda store, key: store.get_range(key, start=start, length=count))
    )


def put(location: str, data: bytes, *, create: bool = False) -> None:
    """Write an object, a large one in parts. With `create`, one put does it if the key is free."""
    bucket = location.removeprefix(SCHEME).partition("/")[0]
    part = len(data) if create else max(_PART_BYTES, -(-len(data) // _MOST_PARTS))
    # Sizes are rounded up to a power of two, so that a few clients serve them all.
    moving = 1 << (max(min(len(data), _PARTS_AT_ONCE * part), 1 << 20) - 1).bit_length()
    seconds = _SILENT_SECONDS + moving / _SLOWEST_BYTES_PER_SECOND
    request(
        location,
        lambda _, key: _client(bucket, None, aws.settings(), seconds, True).put(
            key,
            data,
            mode="create" if create else "overwrite",
            use_multipart=len(data) > part,
            chunk_size=part,
            max_concurrency=_PARTS_AT_ONCE,
        ),
    )


def below(location: str) -> dict[str, Any]:
    """Return every object under a folder, by its whole address, less the markers of folders.

    obstore drops the slash from the key ``dir/``, which then looks like an empty file ``dir``.
    """
    top = "/".join(location.split("/")[:3])
    listed = request(location, lambda store, key: store.list(key or None).collect())
    found = [(f"{top}/{meta['path']}".rstrip("/"), meta) for meta in listed]
    folders = {location.rstrip("/")}
    for path, _ in found:
        while len(path := path.rpartition("/")[0]) > len(location) and path not in folders:
            folders.add(path)

    def is_marker(path: str, size: int) -> bool:
        if path.endswith(_HADOOP_MARKER) or len(path) <= len(location):
            return True
        if path in folders:
            return size == 0 or head(path) is None
        # Only a request tells an empty folder from an empty file. Spark's need none.
        return size == 0 and not path.endswith("/_SUCCESS") and _is_absent(path)

    return {path: meta for path, meta in found if not is_marker(path, meta["size"])}


def names(location: str) -> tuple[list[str], list[str]]:
    """Return the names of the folders, and of the objects, that are directly inside a folder."""
    found = request(location, lambda store, key: store.list_with_delimiter(key or None))
    own = "/".join(location.split("/")[3:]).rstrip("/")
    paths = (meta["path"] for meta in found["objects"])
    objects = [path for path in paths if path != own and not path.endswith(_HADOOP_MARKER)]
    return (
        [path.rpartition("/")[2] for path in found["common_prefixes"]],
        [path.rpartition("/")[2] for path in objects],
    )


def is_listed(location: str) -> bool:
    """Tell whether a listing shows an object. If it does, a 403 for it is a real refusal."""
    folder, _, name = location.rpartition("/")
    with suppress(AccessDeniedError):
        return name in names(folder)[1]
    return False


class File(io.RawIOBase):
    """An object, read by ranges."""

    def __init__(self, location: str) -> None:
        meta = head(location)
        if meta is None:
            raise FileNotFoundError(f"{location} does not exist")
        self._location, self._size, self._position = location, meta["size"], 0

    def readable(self) -> bool:
        """Yes."""
        return True

    def seekable(self) -> bool:
        """Yes."""
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        """Move without a request."""
        self._position = max(0, offset + (0, self._position, self._size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        """Fetch as much as the buffer holds."""
        start, count = self._position, max(0, min(len(buffer), self._size - self._position))
        if count:
            data = read_range(self._location, start, count)
            count = len(data)
            buffer[:count] = data
        self._position += count
        return count


def _is_absent(location: str) -> bool:
    with suppress(AccessDeniedError):
        return head(location) is None
    return not is_listed(location)


@lru_cache(maxsize=64)
def _client(
    bucket: str, prefix: str | None, settings: aws.Settings, seconds: float, puts: bool
) -> Any:
    """`seconds` limits the whole of a put, or else each silence within a reply."""
    stores = optional("obstore.store", "S3", "obstore", "s3")
    limit = timedelta(seconds=seconds)
    limits = {"timeout": limit} if puts else {"timeout": timedelta(days=30), "read_timeout": limit}
    region = settings.region or "us-east-1"
    more: dict[str, Any] = {"region": region}
    if settings.endpoint or os.environ.keys() & set(aws.ENDPOINT_VARIABLES):
        # obstore reads these variables too, even if they are empty or are to be ignored.
        more["endpoint"] = settings.endpoint or f"https://s3.{region}.amazonaws.com"
        if "AWS_ENDPOINT_URL_S3" in os.environ:
            more["aws_endpoint_url_s3"] = more["endpoint"]
    if settings.credentials is not None:
        more["credential_provider"] = settings.keys
    options = {"allow_http": _allows_http(settings), **limits}
    with translate_errors(SCHEME + bucket):
        return stores.S3Store(
            bucket, prefix=prefix, retry_config=_QUICK_RETRIES, client_options=options, **more
        )


def _allows_http(settings: aws.Settings) -> bool:
    return (settings.endpoint or "").lower().startswith("http:")
