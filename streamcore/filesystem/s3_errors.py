"""What a failed request to S3 means: one line without secrets, and whether to try again.

obstore gives a request's status and the kind of a network failure only in its message.
"""

import os
import random
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager

from streamcore.errors import StreamcoreError
from streamcore.filesystem import aws

# How long to go on after the first failure: when S3 is busy, and when nothing answers at all.
BUSY_SECONDS = 120.0
_UNREACHABLE_SECONDS = 10.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.2, 5.0

_SECRETS = ("AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_TOKEN", "AWS_ACCESS_KEY_ID")
_EXPIRED = ("ExpiredToken", "TokenRefreshRequired", "InvalidToken")
_BAD_KEYS = ("InvalidAccessKeyId", "SignatureDoesNotMatch")


class AccessDeniedError(StreamcoreError):
    """S3 answered 403. To keys that may not list the bucket, it also does so for an absent key."""


class ConflictError(StreamcoreError):
    """A create-only put found its key taken, or met another put."""


@contextmanager
def translate_errors(location: str) -> Iterator[None]:
    """Turn the client's errors into one line without secrets. A missing key passes through."""
    try:
        yield
    except (FileNotFoundError, StreamcoreError):
        raise
    except Exception as error:
        if not isinstance(error, OSError) and "obstore" not in type(error).__module__:
            raise
        raise _translate(location, error) from None


def redact(text: str) -> str:
    """Cut a message down to its first line, without credentials or the server's whole reply."""
    line = re.sub(r"//[^/\s]*@", "//", re.split(r"\n|<\?xml|<Error", text)[0]).rstrip(": ")
    for secret in filter(None, map(os.environ.get, _SECRETS)):
        line = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "***", line)
    return f"{line} ({code})" if (code := _code(text)) else line


class Retries:
    """The attempts at one request, with exponential backoff and jitter between them."""

    def __init__(self) -> None:
        self._first_failure: float | None = None
        self._pause, self._has_new_keys = _FIRST_PAUSE, False

    def pause_after(self, error: Exception) -> float:
        """Return the seconds to wait before the next attempt, or raise the error if it is final."""
        text, now = str(error), time.monotonic()
        if "obstore" not in type(error).__module__:
            raise error
        if _may_have_expired(text) and not self._has_new_keys:
            self._has_new_keys = True
            aws.forget()
            return 0.0
        if self._first_failure is None:
            self._first_failure = now
        left = self._first_failure + _patience(text) - now
        if left <= 0:
            raise error
        pause, self._pause = self._pause, min(2 * self._pause, _LONGEST_PAUSE)
        return min(left, random.SystemRandom().uniform(pause / 2, pause))


def _patience(text: str) -> float:
    status = _status(text)
    if status in (408, 429) or (status >= 500 and status != 501):
        return BUSY_SECONDS
    if _code(text) in ("RequestTimeout", "SlowDown", "InternalError"):
        return BUSY_SECONDS
    if status or "HTTP error" not in text:
        return 0.0
    return BUSY_SECONDS if "kind: Timeout" in text and _connected(text) else _UNREACHABLE_SECONDS


def _translate(location: str, error: Exception) -> StreamcoreError:
    text = str(error)
    line, status = redact(text), _status(text)
    if status == 403 and _code(text) not in _EXPIRED + _BAD_KEYS:
        if "list request" in line:
            return AccessDeniedError(
                f"S3 refuses to list {location} (403 Forbidden). A folder, a glob or a store "
                "needs keys with s3:ListBucket."
            )
        if re.search(r"performing (GET|HEAD)", line):
            return AccessDeniedError(
                f"S3 refuses to give {location} (403 Forbidden). Check the keys, and that they "
                "have s3:GetObject. Without s3:ListBucket, S3 gives the same answer for a folder "
                "and for a missing object."
            )
        return AccessDeniedError(
            f"S3 refuses to change {location} (403 Forbidden). Writing a store needs keys with "
            "s3:PutObject and s3:DeleteObject."
        )
    if status in (409, 412) or type(error).__name__ == "AlreadyExistsError":
        return ConflictError(f"Cannot write {location}: {line}")
    advice = ""
    if _may_have_expired(text):
        advice = ". If the keys are temporary, renew them."
    elif "kind: Timeout" in text:
        advice = ". It timed out."
    elif not _connected(text):
        advice = ". Nothing answers there: check the endpoint and the network."
    return StreamcoreError(f"Cannot reach {location}: {line}{advice}")


def _may_have_expired(text: str) -> bool:
    """The reply to a HEAD has no body, and so no code."""
    return _code(text) in _EXPIRED or (_status(text) == 400 and not _code(text))


def _connected(text: str) -> bool:
    return not re.search(r"\bConnect,", text)


def _status(text: str) -> int:
    found = re.search(r"status code: (\d{3})", text)
    return int(found[1]) if found else 0


def _code(text: str) -> str:
    found = re.search(r"<Code>(\w+)</Code>", text)
    return found[1] if found else ""
