"""Read every file of a store, and name those that are damaged or missing."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from streamcore.errors import DamagedStoreError
from streamcore.store.append import writer
from streamcore.store.backends.base import TEMPORARY, Backend
from streamcore.store.format import manifest as manifests
from streamcore.store.format import objects, sidecars
from streamcore.store.format.manifest import Manifest
from streamcore.store.format.snapshot import latest
from streamcore.store.maintenance.references import References


class Inspection:
    """`problems` maps each bad file to what is wrong. `kept` are the readable versions.

    `sidecars` maps the files of each sidecar to its name.
    """

    def __init__(self, backend: Backend) -> None:
        self.backend, self.files = backend, 0
        self.problems: dict[str, str] = {}
        self.kept: list[Manifest] = []
        # A copy is written after its manifest, so listing copies first invents no missing one.
        copied = manifests.versions(backend, objects.COPIES)
        taken = sorted({*copied, *manifests.versions(backend)})
        self.taken = taken or [latest(backend).manifest.version]
        for version in range(min(self.taken[0], 1), self.taken[-1] + 1):
            self._try(partial(self._read_version, version))
        references = References(backend, self._note)
        for manifest in self.kept:
            references.add(manifest)
        self.needed = references.names
        for name in self.needed:
            self._try(partial(objects.read_object, backend, name))
            if str(name).endswith(".json"):
                self._try(partial(objects.read_object, backend, name, objects.COPIES))
        self.sidecars: dict[str, str] = {}
        for name in sidecars.numbers(backend):
            self._read_sidecar(name)
        self._read_the_rest()

    def _read_version(self, version: int) -> None:
        if manifest := manifests.read_manifest(self.backend, version):
            self.kept.append(manifest)

    def _read_sidecar(self, name: str) -> None:
        """A writer frees the objects of the record that it replaces, and gc those of a drop."""
        backend, problems = self.backend, dict[str, str]()
        sidecar = sidecars.read_sidecar(backend, name)
        paths = {one: f"{objects.FOLDER}/{one}" for one in sidecar.objects()}
        self.sidecars |= dict.fromkeys([sidecar.path, *paths.values()], name)
        self.files += 1 + len(paths)
        for one, path in paths.items():
            try:
                objects.read_object(backend, one)
            except DamagedStoreError as error:
                problems[path] = error.problem
        needed = set[str]()
        with suppress(DamagedStoreError):
            if problems:
                needed = sidecar.objects({batch.detail for batch in latest(backend).batches})
        for one in paths.keys() - needed:
            if problems.get(paths[one]) == "is missing":
                del problems[paths[one]]
        problems |= {sidecar.path: sidecar.problem} if sidecar.problem else {}
        if problems and not sidecars.is_replaced(backend, sidecar):
            self.problems |= problems

    def _read_the_rest(self) -> None:
        """Files that no version needs may vanish at any time, but must never be wrong."""
        backend = self.backend
        for folder in (objects.FOLDER, objects.COPIES, writer.FOLDER):
            for name in backend.names(folder):
                if name.endswith(TEMPORARY) or name.startswith("."):
                    continue
                if objects.NAME.fullmatch(name):
                    if name not in self.needed and f"{folder}/{name}" not in self.sidecars:
                        self._try(partial(objects.read_object, backend, name, folder), spare=True)
                elif folder != objects.FOLDER:
                    self._try(partial(manifests.unseal, backend, f"{folder}/{name}"), spare=True)

    def _try(self, read: Callable[[], object], spare: bool = False) -> None:
        self.files += 1
        try:
            read()
        except DamagedStoreError as error:
            if not spare or error.problem != "is missing":
                self._note(error)

    def _note(self, error: DamagedStoreError) -> None:
        self.problems[error.file] = error.problem


def inspect_store(backend: Backend) -> Inspection:
    """Inspect a store, and again if a collector has freed a version meanwhile."""
    while True:
        found = Inspection(backend)
        if not found.problems or not found.kept:
            return found
        if manifests.read_manifest(backend, found.kept[0].version) is not None:
            return found
