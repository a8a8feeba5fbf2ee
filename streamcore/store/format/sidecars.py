"""Records beside a store's versions: tracked fits, a job's scores, and the dates of batches.

No version depends on one, so writing one makes no version, and losing one loses no row. Each has
a name and a rising number. As with manifests, creating the next number is the commit.
"""

import hashlib
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

from streamcore.errors import DamagedStoreError
from streamcore.store.backends.base import Backend
from streamcore.store.format.manifest import unseal
from streamcore.store.format.objects import encode_json

FOLDER = "tracked"
FIT, SCORES, DATES = "fit", "scores", "dates"
#: A record of any other layout is passed over, as if it had been lost.
LAYOUT = 1

_FILE = re.compile(r"(?P<name>[a-z]+-[0-9a-f]{12})\.(?P<number>\d{12})\.json")


@dataclass(frozen=True)
class Sidecar:
    """The newest record of a name. Its `number` is 0 if there is none.

    The `body` is empty if it is absent or has a `problem`. It lists its objects in two places:
    under ``batches``, by each batch's detail; and under ``objects``, those that rest on all.
    """

    name: str
    number: int = 0
    body: dict[str, Any] = field(default_factory=dict)
    problem: str = ""

    @property
    def path(self) -> str:
        """Where it is in the store."""
        return path_of(self.name, self.number)

    def objects(self, live: Collection[str] | None = None) -> set[str]:
        """Return its objects. Given the details of the `live` batches, only those still of use."""
        batches = self.body.get("batches", {})
        kept = [entry for detail, entry in batches.items() if live is None or detail in live]
        shared = self.body.get("objects", ()) if len(kept) == len(batches) else ()
        return {*shared, *(name for entry in kept for name in entry.get("objects", ()))}


def name_for(kind: str, key: Any) -> str:
    """Return the name of the record that some plain values identify."""
    return f"{kind}-{hashlib.sha256(encode_json(key)).hexdigest()[:12]}"


def path_of(name: str, number: int) -> str:
    """Return where a record is."""
    return f"{FOLDER}/{name}.{number:012d}.json"


def numbers(backend: Backend) -> dict[str, list[int]]:
    """Return the numbers that each name has, ascending. All but the last are left over."""
    return numbers_among(backend.names(FOLDER))


def numbers_among(files: Iterable[str]) -> dict[str, list[int]]:
    """Return the `numbers` in a listing of the folder."""
    found: dict[str, list[int]] = {}
    for match in filter(None, map(_FILE.fullmatch, sorted(files))):
        found.setdefault(match["name"], []).append(int(match["number"]))
    return found


def read_sidecar(backend: Backend, name: str) -> Sidecar:
    """Read the newest record of a name. If it is replaced meanwhile, read the next."""
    gone = None
    while (number := numbers(backend).get(name, [0])[-1]) not in (0, gone):
        try:
            body = unseal(backend, path_of(name, number))
        except DamagedStoreError as error:
            if error.problem != "is missing":
                return Sidecar(name, number, problem=error.problem)
            gone = number
        else:
            return Sidecar(name, number, body if body.get("layout") == LAYOUT else {})
    return Sidecar(name, number)


def read_sidecars(backend: Backend, kind: str = "") -> list[Sidecar]:
    """Read the newest record of every name, or of those of one kind."""
    each = (read_sidecar(backend, name) for name in numbers(backend) if name.startswith(kind))
    return [sidecar for sidecar in each if sidecar.number]


def is_replaced(backend: Backend, sidecar: Sidecar) -> bool:
    """Tell whether a record has been replaced or removed since it was read."""
    return numbers(backend).get(sidecar.name, [0])[-1] != sidecar.number
