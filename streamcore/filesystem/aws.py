"""The endpoint, region and keys for S3, found in the order that AWS's own tools use.

The environment comes first, then the profile in ``~/.aws``, then the role of the container or the
instance. Each process finds its own, so no key needs to be sent anywhere.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from functools import cached_property, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from streamcore.errors import InputError, optional

ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")

_FILES = {"AWS_CONFIG_FILE": "~/.aws/config", "AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials"}
# obstore asks for keys again five minutes before they end, so it holds these for one minute.
_HELD_SECONDS = 360


class Settings:
    """What one state of the environment and of AWS's files says. Each part is found on demand."""

    def __init__(self, variables: Mapping[str, str], has_files: bool) -> None:
        self._variables = variables
        self._has_profile = has_files or bool(self._first("AWS_PROFILE", "AWS_DEFAULT_PROFILE"))

    @cached_property
    def region(self) -> str | None:
        """The region, if any is set."""
        return self._first("AWS_REGION", "AWS_DEFAULT_REGION") or self._profile.get("region")

    @cached_property
    def endpoint(self) -> str | None:
        """The address of the service, or None for AWS's own."""
        ignored = self._first("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS")
        found = self._first(*ENDPOINT_VARIABLES)
        if not found:
            ignored = ignored or self._profile.get("ignore_configured_endpoint_urls")
            found = self._service().get("endpoint_url") or self._profile.get("endpoint_url")
        if not found or _is_true(ignored):
            return None
        if not found.lower().startswith(("http://", "https://")):
            raise InputError(
                "The S3 endpoint must start with https:// or http://. "
                "Correct AWS_ENDPOINT_URL, or endpoint_url in the AWS profile."
            )
        return found.rstrip("/")

    @property
    def is_anonymous(self) -> bool:
        """Whether requests go unsigned, as to a public bucket."""
        return _is_true(self._first("AWS_SKIP_SIGNATURE"))

    @cached_property
    def credentials(self) -> Any:
        """botocore's keys, which renew themselves; None where obstore is left to find them."""
        if self.is_anonymous or self._first("AWS_ACCESS_KEY_ID"):
            return None
        if not self._has_profile and (
            self._first("AWS_METADATA_ENDPOINT") or not find_spec("botocore")
        ):
            return None
        with _profile_errors():
            if self.region:
                self._session.set_config_variable("region", self.region)
            found = self._session.get_credentials()
        if found is None:
            raise InputError(
                "No AWS keys were found. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or "
                "AWS_PROFILE, or for a public bucket AWS_SKIP_SIGNATURE=true."
            )
        return found

    def keys(self) -> dict[str, Any]:
        """Return the present keys, and when to ask again, as obstore wants from a provider."""
        if self.credentials is None:
            return {
                "access_key_id": self._first("AWS_ACCESS_KEY_ID"),
                "secret_access_key": self._first("AWS_SECRET_ACCESS_KEY"),
                "token": self._first("AWS_SESSION_TOKEN", "AWS_TOKEN"),
                "expires_at": None,
            }
        with _profile_errors():
            frozen = self.credentials.get_frozen_credentials()
        expiry = None
        if ends_within := getattr(self.credentials, "refresh_needed", None):
            held = 0 if ends_within(_HELD_SECONDS) else _HELD_SECONDS
            expiry = datetime.now(UTC) + timedelta(seconds=held)
        return {
            "access_key_id": frozen.access_key,
            "secret_access_key": frozen.secret_key,
            "token": frozen.token,
            "expires_at": expiry,
        }

    def _first(self, *names: str) -> str | None:
        return next(filter(None, map(self._variables.get, names)), None)

    @cached_property
    def _session(self) -> Any:
        return optional("botocore.session", "An AWS profile", "boto3", "s3").Session()

    @cached_property
    def _profile(self) -> Mapping[str, Any]:
        if not self._has_profile:
            return {}
        with _profile_errors():
            return dict(self._session.get_scoped_config())

    def _service(self) -> Mapping[str, Any]:
        """Return what the profile's ``services`` section says of S3."""
        if (name := self._profile.get("services")) is None:
            return {}
        section = self._session.full_config.get("services", {}).get(name)
        if section is None:
            raise InputError(f"The AWS profile names [services {name}], which is not in its file.")
        return dict(section.get("s3") or {})


def settings() -> Settings:
    """Return the present settings. They are found anew when a variable or a file has changed."""
    variables = {name: os.environ[name] for name in os.environ if name.startswith("AWS_")}
    paths = [Path(variables.get(name) or usual).expanduser() for name, usual in _FILES.items()]
    return _settings(tuple(sorted(variables.items())), tuple(map(_version, paths)), os.getpid())


def forget() -> None:
    """Have the keys looked up again, since S3 says that they have expired."""
    _settings.cache_clear()


@lru_cache(maxsize=8)
def _settings(variables: tuple[tuple[str, str], ...], files: tuple[Any, ...], _: int) -> Settings:
    return Settings(dict(variables), any(files))


def _version(path: Path) -> tuple[Path, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return path, status.st_size, status.st_ctime_ns


def _is_true(text: str | None) -> bool:
    return (text or "").lower() in ("true", "1", "yes", "y", "on")


@contextmanager
def _profile_errors() -> Iterator[None]:
    errors = optional("botocore.exceptions", "An AWS profile", "boto3", "s3")
    try:
        yield
    except (errors.BotoCoreError, errors.ClientError, OSError, RuntimeError, ValueError) as error:
        reason = str(error).strip().partition("\n")[0]
        raise InputError(f"The AWS profile cannot be used: {reason}") from None
