"""Free what no kept version needs, beside any number of writers and other collectors.

The order of the listings makes this safe: objects, then leases, then manifests and sidecars. A
writer takes its lease before its first object and gives it up after its commit. So each listed
object has a lease that is seen, or a commit that is seen, or will never be committed.

`revocation.py` ends the lease of a writer that has been idle too long, and in such a way that the
writer cannot commit unseen. No clock and no lock is trusted for safety.
"""

import re
import sys
import time
import warnings
from collections import defaultdict
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from streamcore.errors import DamagedStoreError, StreamcoreError, StreamcoreWarning
from streamcore.filesystem import files, locks
from streamcore.pickling import Picklable
from streamcore.store.append.leases import has_stopped
from streamcore.store.append.writer import CLAIM, LEASE
from streamcore.store.append.writer import FOLDER as WRITERS
from streamcore.store.backends.base import TEMPORARY, Backend, Entry
from streamcore.store.format import manifest as manifests
from streamcore.store.format import objects, sidecars
from streamcore.store.format.snapshot import Snapshot, is_freed, latest
from streamcore.store.maintenance.references import References
from streamcore.store.maintenance.revocation import revoke_by_commit, revoke_without_writing

IDLE_HOURS = 24
_WRITTEN = re.compile(r"\w+/([0-9a-f]{16})[-.][\w.]+")
_STAGED_SECONDS = 3600


@dataclass(frozen=True)
class Collection(Picklable):
    """What was freed, or with `dry_run` would be."""

    freed_versions: list[int]
    freed_files: int
    freed_bytes: int
    kept_versions: list[int]
    dry_run: bool

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        return asdict(self)


def collect(
    backend: Backend, keep: int, idle_seconds: float, dry_run: bool, stopped: bool = False
) -> Collection:
    """Keep the last `keep` versions, and the work of writers that are not idle.

    With `stopped`, a writer that is known to run no longer is idle, however recent its work.
    """
    latest(backend)
    copies, beside = backend.entries(objects.COPIES), backend.entries(sidecars.FOLDER)
    stored, own = backend.entries(objects.FOLDER) + copies, backend.entries(WRITERS)
    by_writer: dict[str, list[Entry]] = defaultdict(list)
    for entry in stored + own:
        if match := _WRITTEN.fullmatch(entry.name):
            by_writer[match[1]].append(entry)
    # One listing can miss both a lease that is revoked and the announcement that comes before.
    names = [entry.name.partition("/")[2] for entry in own] + backend.names(WRITERS)
    leased = {name[:16] for name in names if name[17:].startswith(LEASE)} & by_writer.keys()
    now = time.time()
    idle = {
        writer
        for writer in leased
        if now - max(entry.modified for entry in by_writer[writer]) >= idle_seconds
        or (stopped and has_stopped(backend, writer))
    }
    staged = [
        entry
        for entry in backend.entries(manifests.FOLDER) + copies + own + beside
        if entry.name.endswith(TEMPORARY) and not _WRITTEN.fullmatch(entry.name)
    ]
    old = [e for e in staged if now - e.modified > max(idle_seconds, _STAGED_SECONDS)]
    sweep = _Sweep(backend, keep, dry_run, by_writer, copies)
    sweep.delete(old + [entry for entry in own if entry.name == CLAIM])
    if not leased - idle:
        # A live writer looks for the sidecar before its own, and then deletes that itself.
        taken = sidecars.numbers_among(entry.name.partition("/")[2] for entry in beside)
        replaced = {sidecars.path_of(name, n) for name in taken for n in taken[name][:-1]}
        sweep.delete([entry for entry in beside if entry.name in replaced])
    for entry in staged if stopped and not files.is_remote(backend.location) else ():
        locks.remove_if_abandoned(Path(backend.location, entry.name))
    waiting = set() if dry_run else idle - revoke_without_writing(backend, idle)
    try:
        if waiting:
            revoke_by_commit(backend, waiting)
    except DamagedStoreError:
        raise
    except StreamcoreError:
        sweep.run((leased - idle) | waiting)
        waiting -= sweep.revoke_in_freed_space(waiting)
    else:
        waiting = set()
    return sweep.run((leased - idle) | waiting)


def collect_leftovers(backend: Backend, keep: int | None) -> None:
    """Free what killed writers left and, given `keep`, all but so many versions."""
    names = [*backend.names(manifests.FOLDER), *backend.names(objects.COPIES)] if not keep else []
    if keep or backend.names(WRITERS) or any(name.endswith(TEMPORARY) for name in names):
        collect(backend, keep or sys.maxsize, 3600 * IDLE_HOURS, False, stopped=True)


def free(backend: Backend, version: int) -> None:
    """Replace a manifest by its line of the log. Its number stays taken, against stale writers."""
    path = manifests.path_of(version)
    summary = manifests.summary(manifests.unseal(backend, path))
    backend.write(path, manifests.seal(summary | {"freed": True}))


class _Sweep:
    """Frees versions and the files that were listed, and counts them."""

    def __init__(
        self,
        backend: Backend,
        keep: int,
        dry_run: bool,
        by_writer: dict[str, list[Entry]],
        copies: list[Entry],
    ) -> None:
        self._backend, self._keep, self._dry_run = backend, keep, dry_run
        self._by_writer, self._copies = by_writer, copies
        self._versions: list[int] = []
        self._sizes: dict[str, int] = {}

    def run(self, spared: set[str]) -> Collection:
        """Free all that no kept version needs, except the work of some writers."""
        backend = self._backend
        kept, freed, needed = _reachable(backend, self._keep)
        self._versions += freed
        earlier = (version for version in manifests.versions(backend) if version < kept[0])
        spare = {manifests.path_of(version, objects.COPIES) for version in earlier}
        # Nothing depends on these copies, and on a full disk they make room for the next step.
        self.delete([entry for entry in self._copies if entry.name in spare])
        # Versions go before objects, so that a crash leaves none that lacks its objects.
        for version in () if self._dry_run else freed:
            self._free(version)
        self.delete(
            [
                entry
                for writer in self._by_writer.keys() - spared
                for entry in self._by_writer[writer]
                if entry.name.partition("/")[2] not in needed
            ]
        )
        if not self._dry_run:
            with suppress(StreamcoreError):
                self._rewrite_marked()
        sizes = self._sizes.values()
        return Collection(self._versions, len(sizes), sum(sizes), kept, self._dry_run)

    def delete(self, entries: list[Entry]) -> None:
        """Remove some files."""
        for entry in sorted(entries, key=lambda entry: entry.name):
            if entry.name not in self._sizes and not self._dry_run:
                self._backend.delete(entry.name)
            self._sizes[entry.name] = entry.size

    def revoke_in_freed_space(self, writers: set[str]) -> set[str]:
        """Try the commit again, and return the writers whose leases that has ended.

        Their notes of finished leaves and their half-written files go first. No version can
        refer to those.
        """
        own = (entry for writer in writers for entry in self._by_writer[writer])
        notes = re.compile(rf"{WRITERS}/\w+\.[0-9a-f]{{32}}\.\d+|.*\{TEMPORARY}")
        self.delete([entry for entry in own if notes.fullmatch(entry.name)])
        try:
            revoke_by_commit(self._backend, writers)
        except StreamcoreError as error:
            message = f"The work of an idle writer was kept. {error} Make room, and run gc again."
            warnings.warn(message, StreamcoreWarning, stacklevel=2)
            return set()
        return writers

    def _free(self, version: int) -> None:
        try:
            free(self._backend, version)
        except StreamcoreError as error:
            if isinstance(error, DamagedStoreError) or files.is_remote(self._backend.location):
                raise
            self._backend.write(manifests.path_of(version) + manifests.FREED, b"")

    def _rewrite_marked(self) -> None:
        for name in self._backend.names(manifests.FOLDER):
            if name.endswith(manifests.FREED):
                free(self._backend, int(name[:12]))
                self._backend.delete(f"{manifests.FOLDER}/{name}")


def _reachable(backend: Backend, keep: int) -> tuple[list[int], list[int], set[str]]:
    """Return the versions to keep and to free, and the objects that the kept ones need."""

    def stop(error: DamagedStoreError) -> None:
        raise error

    while True:
        newest = latest(backend).manifest.version
        references, kept, freed = References(backend, stop), list[int](), list[int]()
        for version in reversed([v for v in manifests.versions(backend) if v <= newest]):
            manifest = manifests.read_manifest(backend, version)
            if manifest is None:
                # Versions are freed from the oldest up, so all before this one are too.
                break
            if len(kept) >= keep:
                freed.append(version)
                continue
            try:
                references.add(manifest)
                if not kept:
                    references.add_sidecars(manifest, sidecars.read_sidecars(backend))
            except DamagedStoreError:
                if not is_freed(Snapshot(backend, manifest)):
                    raise
                break
            kept.append(version)
        if kept:
            return kept[::-1], freed[::-1], references.names
