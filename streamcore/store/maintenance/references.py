"""Find the objects that versions need."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from streamcore.errors import DamagedStoreError
from streamcore.store.backends.base import Backend
from streamcore.store.format.manifest import Manifest
from streamcore.store.format.sidecars import Sidecar
from streamcore.store.format.snapshot import Snapshot, read_detail, read_page


@dataclass(eq=False)
class References:
    """The names reached so far. Pages and details that versions share are read once.

    `unreadable` is told of a page or detail that cannot be followed, and may raise.
    """

    backend: Backend
    unreadable: Callable[[DamagedStoreError], None]
    names: set[str] = field(default_factory=set)
    _followed: set[str] = field(default_factory=set)

    def add(self, manifest: Manifest) -> None:
        """Add everything that a version leads to."""
        self.names.update(manifest.pages, (name for _, _, name, _ in manifest.inner))
        if manifest.root:
            self.names.add(manifest.root.node)
        for page in manifest.pages:
            self._follow(page, self._add_page)

    def add_sidecars(self, newest: Manifest, sidecars: Sequence[Sidecar]) -> None:
        """Add what some sidecars keep of the batches that the newest version has."""
        if sidecars:
            live = {batch.detail for batch in Snapshot(self.backend, newest).batches}
            self.names.update(name for sidecar in sidecars for name in sidecar.objects(live))

    def _add_page(self, page: str) -> None:
        for batch in read_page(self.backend, page):
            self.names.add(batch.detail)
            if batch.node:
                self.names.add(batch.node)
                self._follow(batch.detail, self._add_detail)

    def _add_detail(self, detail: str) -> None:
        self.names.update(read_detail(self.backend, detail).objects())

    def _follow(self, name: str, add: Callable[[str], None]) -> None:
        if name not in self._followed:
            self._followed.add(name)
            try:
                add(name)
            except DamagedStoreError as error:
                self.unreadable(error)
