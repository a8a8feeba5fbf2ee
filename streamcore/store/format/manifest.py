"""A manifest is one version of a store. Creating the next one is the only way to change it."""

import hashlib
import json
import re
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

from streamcore.errors import StreamcoreError
from streamcore.filesystem import files
from streamcore.store.backends.base import Backend
from streamcore.store.format.objects import damage_error, encode_json
from streamcore.store.format.serialisers import (
    plan_from_json,
    plan_to_json,
    settings_from_json,
    settings_to_json,
)
from streamcore.tree.reduction import Root
from streamcore.tree.settings import Plan, Settings

#: The format that is written. Every earlier one is read too.
FORMAT = 3
#: The batches in a full page.
PAGE = 64
FOLDER = "manifests"
#: The ending of an empty file that frees a version, on a disk too full to rewrite its manifest.
FREED = ".freed"

_NAME = re.compile(r"\d{12}\.json")
_CHECKED_FROM = len('{"checksum":"",') + 64


def now() -> str:
    """Return the time as it is stored."""
    return datetime.now(UTC).isoformat(timespec="seconds")


@dataclass(frozen=True)
class RootRecord:
    """The root's object, and what can be said of it without opening that.

    If it `is_selection`, the object lists rows of the nodes below; see `small_root`.
    """

    node: str
    rows: int
    digest: str
    certificate: dict[str, Any]
    is_selection: bool = False

    @classmethod
    def of(cls, root: Root, name: str, is_selection: bool = False) -> "RootRecord":
        """Describe a root that is stored under this name."""
        return cls(name, len(root.node), root.digest, root.certificate.to_dict(), is_selection)

    def to_json(self) -> dict[str, Any]:
        """Return a manifest's ``root``."""
        return {
            "node": self.node,
            "rows": self.rows,
            "digest": self.digest,
            "certificate": self.certificate,
            "selection": self.is_selection,
        }

    @classmethod
    def from_json(cls, body: dict[str, Any]) -> "RootRecord":
        """Reverse `to_json`."""
        is_selection = body.get("selection", False)
        return cls(body["node"], body["rows"], body["digest"], body["certificate"], is_selection)


@dataclass(frozen=True)
class Manifest:
    """One version. `plan` is None until the first rows fix the columns.

    `pages` hold the batches, and `inner` the nodes above them: level, number, name and offset.
    `home` is where the store was when the locations in its pages were recorded, which makes them
    relative to it too. Release 0.1.0 recorded none.
    """

    settings: Settings
    keep_rows: bool = False
    version: int = 0
    time: str = field(default_factory=now)
    writer: str = ""
    action: str = "create"
    added: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
    plan: Plan | None = None
    rows: int = 0
    next_row: int = 0
    slots: int = 0
    pages: tuple[str, ...] = ()
    inner: tuple[tuple[int, int, str, int], ...] = ()
    root: RootRecord | None = None
    home: str | None = None
    #: The format of the file that it was read from.
    format: int = field(default=FORMAT, compare=False)

    def following(self, action: str) -> "Manifest":
        """Return the next version, with nothing changed yet."""
        renewed = replace(self, version=self.version + 1, time=now(), format=FORMAT)
        return replace(renewed, action=action, added=(), dropped=())

    def to_json(self) -> dict[str, Any]:
        """Return the body of the file. These keys are the format."""
        return {
            "settings": settings_to_json(self.settings),
            "keep_rows": self.keep_rows,
            "version": self.version,
            "time": self.time,
            "writer": self.writer,
            "action": self.action,
            "added": self.added,
            "dropped": self.dropped,
            "plan": self.plan and plan_to_json(self.plan),
            "rows": self.rows,
            "next_row": self.next_row,
            "slots": self.slots,
            "pages": self.pages,
            "inner": self.inner,
            "root": self.root and self.root.to_json(),
            "home": self.home,
        }

    @classmethod
    def from_json(cls, body: dict[str, Any]) -> "Manifest":
        """Reverse `to_json`."""
        settings = settings_from_json(body["settings"])
        return cls(
            settings=settings,
            keep_rows=body["keep_rows"],
            version=body["version"],
            time=body["time"],
            writer=body["writer"],
            action=body["action"],
            added=tuple(body["added"]),
            dropped=tuple(body["dropped"]),
            plan=plan_from_json(body["plan"], settings) if body["plan"] else None,
            rows=body["rows"],
            next_row=body["next_row"],
            slots=body["slots"],
            pages=tuple(body["pages"]),
            inner=tuple(map(tuple, body["inner"])),
            root=RootRecord.from_json(body["root"]) if body["root"] else None,
            home=body.get("home"),
        )


def summary(body: dict[str, Any]) -> dict[str, Any]:
    """Return what is kept of a manifest when its version is freed."""
    digest = body["root"]["digest"] if body.get("root") else body.get("digest")
    kept = ("version", "time", "writer", "action", "added", "dropped", "rows")
    return {key: body.get(key) for key in kept} | {
        "digest": digest,
        "freed": "settings" not in body,
    }


def seal(body: dict[str, Any]) -> bytes:
    """Add the format version, and put first a checksum of all the bytes that follow it."""
    rest = encode_json({"format": FORMAT, **body})[1:]
    return b'{"checksum":"%s",%s' % (hashlib.sha256(rest).hexdigest().encode(), rest)


def path_of(version: int, folder: str = FOLDER) -> str:
    """Return where a version's manifest is."""
    return f"{folder}/{version:012d}.json"


def versions(backend: Backend, folder: str = FOLDER) -> list[int]:
    """Return every version number that has been taken, ascending."""
    return [int(name[:12]) for name in backend.names(folder) if _NAME.fullmatch(name)]


def unseal(backend: Backend, path: str) -> dict[str, Any]:
    """Read a sealed file, and check its format and its bytes."""
    return _with_format(backend, path)[0]


def _with_format(backend: Backend, path: str) -> tuple[dict[str, Any], int]:
    data = backend.read(path)
    if data is None:
        raise damage_error(backend, path, "is missing")
    try:
        body = dict(json.loads(data))
    except (ValueError, TypeError):
        body = {}
    checksum, found = body.pop("checksum", None), body.pop("format", None)
    intact = checksum == hashlib.sha256(data[_CHECKED_FROM:]).hexdigest()
    if isinstance(found, int) and found > FORMAT:
        newer = f"has format {found}, and this streamcore reads up to format {FORMAT}"
        if intact:
            where = files.display(backend.location)
            raise StreamcoreError(f"{where} is newer: it {newer}. Upgrade streamcore.")
        raise damage_error(backend, path, f"does not match its checksum, or is newer: it {newer}")
    if not intact:
        raise damage_error(backend, path, "does not match its checksum")
    return body, found


def is_marked_freed(backend: Backend, version: int) -> bool:
    """Tell whether a version has the mark. Ask before reading it: the mark goes after a rewrite."""
    local = not files.is_remote(backend.location)
    return local and backend.read(path_of(version) + FREED) is not None


def log_line(backend: Backend, version: int) -> dict[str, Any]:
    """Return the `summary` of a version."""
    marked = is_marked_freed(backend, version)
    line = summary(unseal(backend, path_of(version)))
    return line | {"freed": marked or line["freed"]}


def read_manifest(backend: Backend, version: int) -> Manifest | None:
    """Return a version, or None if it has been freed and only its number remains."""
    marked = is_marked_freed(backend, version)
    body, format = _with_format(backend, path_of(version))
    if body.get("version") != version:
        raise damage_error(backend, path_of(version), "holds another version")
    if marked or body.get("freed"):
        return None
    try:
        return replace(Manifest.from_json(body), format=format)
    except (KeyError, TypeError, ValueError) as error:
        raise damage_error(backend, path_of(version), f"is not a manifest ({error})") from error
