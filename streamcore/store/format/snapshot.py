"""Read one version of a store."""

import json
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import TypeVar

from streamcore.design.labels import levels_of
from streamcore.errors import DamagedStoreError, InputError
from streamcore.filesystem import files
from streamcore.linalg.blas import single_threaded
from streamcore.reducers.certificate import Certificate, is_outdated
from streamcore.sources.opening import open_location
from streamcore.sources.source import Part
from streamcore.store.backends.base import Backend
from streamcore.store.format import manifest as manifests
from streamcore.store.format.checksums import first_checksums
from streamcore.store.format.manifest import Manifest, RootRecord
from streamcore.store.format.migration import migrate
from streamcore.store.format.objects import (
    COPIES,
    Substitute,
    damage_error,
    decode_node,
    read_parsed,
)
from streamcore.store.format.records import Batch, Detail, Origin
from streamcore.store.format.relocation import find_moves
from streamcore.store.format.serialisers import batch_from_json, detail_from_json
from streamcore.store.format.small_root import decode_selection
from streamcore.tree.forest import Forest, Stored
from streamcore.tree.node import Node, join
from streamcore.tree.reduction import Root
from streamcore.tree.settings import Plan

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A manifest, and the objects that it leads to, read when they are first needed."""

    backend: Backend
    manifest: Manifest

    @property
    def name(self) -> str:
        """What messages call the store."""
        return files.display(self.backend.location)

    @property
    def plan(self) -> Plan:
        """The plan, which a store has from its first rows on."""
        if self.manifest.plan is None:
            raise self._empty()
        return self.manifest.plan

    @property
    def has_outdated_root(self) -> bool:
        """Whether the root should be made again, even if no batch changes."""
        record = self.manifest.root
        return record is not None and is_outdated(Certificate.from_dict(record.certificate))

    @cached_property
    def pages(self) -> list[tuple[str, list[Batch]]]:
        """The name and the batches of each page."""
        return [(name, read_page(self.backend, name)) for name in self.manifest.pages]

    @cached_property
    def history(self) -> list[Batch]:
        """Every batch ever appended, dropped ones too, by slot."""
        return [batch for _, page in self.pages for batch in page]

    @property
    def batches(self) -> list[Batch]:
        """The batches that are in this version."""
        return [batch for batch in self.history if batch.node]

    @cached_property
    def levels(self) -> dict[str, list[str]]:
        """The levels that each text column has in this version."""
        has_levels = self.manifest.root and self.plan.schema.texts
        return levels_of(self.root().node.labels) if has_levels else {}

    @cached_property
    def moves(self) -> dict[str, str]:
        """Where the sources are that have been moved or copied along with the store."""
        return find_moves(self.backend, self.manifest.home, self.history, self._starts_alike)

    def relocate(self, batch: Batch) -> Batch:
        """Return one of its batches with the present locations of its origins."""
        if not any(origin.location in self.moves for origin in batch.origins):
            return batch
        origins = (
            replace(one, location=self.moves.get(one.location or "", one.location))
            for one in batch.origins
        )
        return replace(batch, origins=tuple(origins))

    @cached_property
    def origins(self) -> dict[str | None, list[tuple[Batch, int]]]:
        """The batches that took rows from each location, with the number of that origin in each."""
        found = defaultdict(list)
        for batch in map(self.relocate, self.history):
            for number, origin in enumerate(batch.origins):
                found[origin.location].append((batch, number))
        return dict(found)

    def forest(self, arity: int) -> Forest:
        """Return the tree over the batches."""
        nodes = {(0, b.slot): Stored(b.node, b.first_row) for b in self.history if b.node}
        nodes |= {(level, n): Stored(name, shift) for level, n, name, shift in self.manifest.inner}
        return Forest(nodes, self.manifest.slots, arity)

    def load(self, stored: Stored) -> Node:
        """Read a node."""
        return load_node(self.backend, stored)

    def detail(self, batch: Batch) -> Detail:
        """Read a batch's own tree."""
        return read_detail(self.backend, batch.detail)

    def root(self) -> Root:
        """Read the root."""
        record = self.manifest.root
        if record is None:
            raise self._empty()
        decode = decode_node
        if record.is_selection:
            with single_threaded():
                joined = join(list(map(self.load, self.forest(self.plan.arity).cover())), self.plan)
            decode = partial(decode_selection, joined)

        def parse(data: bytes) -> Root:
            own = isinstance(data, Substitute) and data.record
            found = RootRecord.from_json(own) if own else record
            return Root(decode(data), Certificate.from_dict(found.certificate), found.digest)

        return read_parsed(self.backend, record.node, parse)

    def _starts_alike(self, location: str, batch: Batch, origin: Origin) -> bool:
        schema = self.plan.schema
        try:
            detail = self.detail(batch)
            first = detail.pieces_of(batch.origins.index(origin))[:1]
            reader = open_location(location, migrate(location, detail.options, schema, first))
            part = Part.of(0, reader, schema)
            return origin.head in first_checksums(part, schema)
        except InputError:
            return False

    def _empty(self) -> InputError:
        return InputError(f"The store {self.name} has no rows. Append some first.")


def load_node(backend: Backend, stored: Stored) -> Node:
    """Read a node, and number its rows within the store."""
    return read_parsed(backend, stored.name, decode_node).renumber(stored.offset)


def read_page(backend: Backend, name: str) -> list[Batch]:
    """Read a page of batches."""
    return list(read_parsed(backend, name, _batches_in))


@lru_cache(maxsize=64)
def _batches_in(page: bytes) -> tuple[Batch, ...]:
    """Versions share most pages, and parsing one takes far longer than reading and checking it."""
    return tuple(map(batch_from_json, json.loads(page)))


def read_detail(backend: Backend, name: str) -> Detail:
    """Read a batch's own tree."""
    return read_parsed(backend, name, lambda data: detail_from_json(json.loads(data)))


def read_version(backend: Backend, read: Callable[[Snapshot], T], at: int | None = None) -> T:
    """Read from one whole version: the newest, or `at`. If it is freed meanwhile, start again."""
    while True:
        head = latest(backend) if at is None else _at(backend, at)
        try:
            return read(head)
        except DamagedStoreError:
            if not is_freed(head):
                raise


def is_freed(head: Snapshot) -> bool:
    """Tell whether a version has been freed since it was opened."""
    return head.manifest.version in manifests.versions(head.backend) and (
        manifests.read_manifest(head.backend, head.manifest.version) is None
    )


def _at(backend: Backend, version: int) -> Snapshot:
    taken, name = manifests.versions(backend), files.display(backend.location)
    if taken and version not in taken:
        raise InputError(f"{name} has versions {taken[0]} to {taken[-1]}, and no {version}.")
    manifest = manifests.read_manifest(backend, version) if taken else latest(backend).manifest
    if manifest is None:
        raise InputError(f"Version {version} of {name} has been freed by gc. See `streamcore log`.")
    return Snapshot(backend, manifest)


def is_store(backend: Backend) -> bool:
    """Tell whether a version has been committed there."""
    return bool(manifests.versions(backend) or manifests.versions(backend, COPIES))


def latest(backend: Backend) -> Snapshot:
    """Open the newest version."""
    seen = None
    while (taken := manifests.versions(backend)) and taken[-1] != seen:
        # It is freed only if a newer one has been committed since the listing.
        if manifest := manifests.read_manifest(backend, seen := taken[-1]):
            return Snapshot(backend, manifest)
    if seen is not None:
        raise damage_error(backend, manifests.path_of(seen + 1), "is missing")
    if copied := manifests.versions(backend, COPIES):
        raise damage_error(backend, manifests.path_of(copied[-1]), "is missing")
    raise InputError(
        f"There is no store at {files.display(backend.location)}. Make one with `streamcore build`."
    )
