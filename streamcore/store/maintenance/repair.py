"""Make damaged files again: metadata from its copy, nodes from their children or sources.

A node usually comes out byte for byte, and goes back under its own name. After a change of
release, machine or libraries it may not. It is then stored as a new object, which a new version
uses, and a `Substitute` serves the earlier versions.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial

from streamcore.errors import DamagedStoreError, InputError
from streamcore.linalg.blas import single_threaded
from streamcore.sources.leaf import Leaf, RawLeaf, RawPiece
from streamcore.store.append.revision import Revision
from streamcore.store.append.sidecars import Body, update_sidecar
from streamcore.store.append.transaction import Transaction
from streamcore.store.append.writer import COMMITTING, LEASE, REVOKED
from streamcore.store.backends.base import Backend
from streamcore.store.format import manifest as manifests
from streamcore.store.format import objects
from streamcore.store.format.kept_rows import decode_block, encode_leaf
from streamcore.store.format.manifest import Manifest, RootRecord
from streamcore.store.format.objects import (
    COPIES,
    FOLDER,
    Substitute,
    decode_node,
    encode_node,
    read_object,
)
from streamcore.store.format.records import Batch, Detail
from streamcore.store.format.rereading import from_origins
from streamcore.store.format.small_root import encode_selection
from streamcore.store.format.snapshot import Snapshot, latest, read_page
from streamcore.store.maintenance.damage import Inspection, inspect_store
from streamcore.tree.carry import Frontier, Place
from streamcore.tree.forest import Stored
from streamcore.tree.node import Node
from streamcore.tree.reduction import inner_node, leaf_node, root_of


def repair(backend: Backend, found: Inspection) -> dict[str, str]:
    """Repair what can be repaired, and return why any other file could not be."""
    if names := {found.sidecars[path] for path in found.problems if path in found.sidecars}:
        for name in names:
            update_sidecar(backend, name, partial(_without_damage, found.problems))
        found = inspect_store(backend)
    while any([_from_copy(backend, path, found) for path in found.problems]):  # noqa: C419
        found = inspect_store(backend)
    with Transaction(backend) as work, single_threaded():
        repairs = _Repair(work, {path.partition("/")[2] for path in found.problems})
        for manifest in found.kept:
            with suppress(DamagedStoreError):
                repairs.repair_version(Snapshot(backend, manifest))
        if repairs.renamed:
            work.change(latest(backend), repairs.following)
            repairs.write_substitutes()
    return {f"{FOLDER}/{name}": reason for name, reason in repairs.reasons.items()}


def renew_root(backend: Backend) -> list[str]:
    """Make an outdated root again from the nodes under it, and return the new root's file.

    If those nodes are damaged, the root stays as it is.
    """

    def propose(head: Snapshot) -> Manifest | None:
        if not head.has_outdated_root:
            return None
        return Revision(head).manifest(head.plan, work, "repair")

    with suppress(DamagedStoreError):
        if (head := latest(backend)).has_outdated_root:
            with Transaction(backend) as work:
                root = work.change(head, propose).manifest.root
            return [f"{FOLDER}/{root.node}"] if root else []
    return []


def _without_damage(bad: Collection[str], body: Body) -> Body:
    """Let a sidecar forget what it has lost. The next tracked fit reads those batches again."""

    def is_whole(entry: Body) -> bool:
        return not any(f"{FOLDER}/{name}" in bad for name in entry.get("objects", ()))

    batches = {detail: one for detail, one in body.get("batches", {}).items() if is_whole(one)}
    return body and body | {"batches": batches} | ({} if is_whole(body) else {"objects": []})


def _from_copy(backend: Backend, path: str, found: Inspection) -> bool:
    """Restore a file that is not a node, or remove one that nothing needs."""
    folder, _, name = path.partition("/")
    is_object = objects.NAME.fullmatch(name)
    if not name or folder not in (manifests.FOLDER, FOLDER, COPIES, "writers"):
        return False
    if folder == "writers" and name.endswith((LEASE, COMMITTING, REVOKED)):
        backend.write(path, manifests.seal({"time": manifests.now()}))
    elif folder == "writers" or (is_object and name not in found.needed and folder == COPIES):
        backend.delete(path)
    elif is_object and name not in found.needed:
        # What an unreadable page or manifest refers to is not known.
        if any(p.endswith(".json") and p != path for p in found.problems):
            return False
        backend.delete(path)
    else:
        other = COPIES if folder != COPIES else FOLDER if is_object else manifests.FOLDER
        try:
            if is_object:
                data = read_object(backend, name, other)
            else:
                data = manifests.seal(manifests.unseal(backend, f"{other}/{name}"))
        except DamagedStoreError:
            if (
                folder != manifests.FOLDER
                or not found.kept
                or int(name[:12]) > found.kept[0].version
            ):
                return False
            data = manifests.seal(manifests.summary({"version": int(name[:12])}))
        if backend.read(path) == data:
            return False
        backend.write(path, data)
    return True


class _Repair:
    """Works up each version's tree, so that a node's children are whole before it is made."""

    def __init__(self, work: Transaction, bad: set[str]) -> None:
        self._work, self._backend, self._bad = work, work.backend, bad
        self._seen: set[str] = set()
        self._roots: dict[str, RootRecord] = {}
        self._lost: list[str] = []
        self.renamed: dict[str, str] = {}
        self.reasons: dict[str, str] = {}

    def repair_version(self, head: Snapshot) -> None:
        if head.manifest.plan is None:
            return
        plan, forest = head.plan, head.forest(head.plan.arity)
        for batch in head.batches:
            if batch.detail not in self._seen:
                self._seen.add(batch.detail)
                self._repair_batch(head, batch, head.detail(batch))
        for place in sorted(place for place in forest.nodes if place[0]):
            below = [forest.nodes[child] for child in forest.children(place)]
            self._make(forest.nodes[place].name, partial(self._merge, head, below))
        if (root := head.manifest.root) is not None:

            def make() -> bytes:
                made = root_of(below := list(map(self._load, forest.cover())), plan)
                self._roots[root.node] = RootRecord.of(made, root.node, root.is_selection)
                if root.is_selection:
                    return encode_selection(made.node, below)
                return encode_node(made.node)

            # A node that came out differently may lack rows that the root had chosen from it.
            if root.is_selection and any(node.name in self.renamed for node in forest.cover()):
                self._bad.add(root.node)
            self._make(root.node, make)

    def following(self, head: Snapshot) -> Manifest | None:
        """Return the next version, which uses the new objects."""
        manifest, pages = head.manifest, []
        for page in manifest.pages:
            for batch in read_page(self._backend, page):
                self._rewrite(batch.detail)
            pages.append(self._rewrite(page))
        inner = [
            (level, n, self._current_name(name), offset)
            for level, n, name, offset in manifest.inner
        ]
        root = manifest.root
        if root and root.node in self.renamed:
            root = replace(self._roots.get(root.node, root), node=self.renamed[root.node])
        changed = replace(manifest, pages=tuple(pages), inner=tuple(inner), root=root)
        return None if changed == manifest else changed.following("repair")

    def write_substitutes(self) -> None:
        """Put what came out differently under the old names too.

        Roots go first. A root may depend on the bytes of a node, and after a crash it is made again
        only if that node is still damaged.
        """
        for name in sorted(self._lost, key=lambda name: name not in self._roots):
            data, root = read_object(self._backend, self.renamed[name]), self._roots.get(name)
            substitute = Substitute.to_file(name, data, root.to_json() if root else None)
            self._backend.write(f"{FOLDER}/{name}", substitute)

    def _repair_batch(self, head: Snapshot, batch: Batch, detail: Detail) -> None:
        def read(number: int) -> Leaf:
            kept = detail.leaves[number].kept
            if kept is None or kept in self._bad:
                source = from_origins(head, batch, detail).carrying(head.plan.carried)
                expected = [leaf.pieces for leaf in detail.leaves]
                rest = replace(source.after(expected[:number]), expected=expected[number:])
                return next(iter(rest)).check()
            block = decode_block(read_object(self._backend, self._current_name(kept)))
            return RawLeaf(number, [RawPiece(0, kept, 0, block, None)], head.plan.schema).check()

        def copy_of(number: int) -> bytes:
            return encode_leaf(read(number), head.plan)

        def node_of(number: int) -> bytes:
            return encode_node(leaf_node(read(number), head.plan))

        def merge(place: Place, children: list[Stored]) -> Stored:
            level, number = place
            name = detail.inner[level - 1][number]
            self._make(name, partial(self._merge, head, children, number))
            return Stored(name)

        frontier = Frontier[Stored](head.plan.arity)
        for n, leaf in enumerate(detail.leaves):
            self._make(leaf.kept, partial(copy_of, n))
            self._make(leaf.node, partial(node_of, n))
            frontier.push((0, n), Stored(leaf.node), merge)
        self._make(batch.node, partial(self._merge, head, frontier.values()))

    def _make(self, name: str | None, make: Callable[[], bytes]) -> None:
        if name is None or name not in self._bad or not (match := objects.NAME.fullmatch(name)):
            return
        try:
            data = make()
        except InputError as error:
            self.reasons[name] = str(error)
            return
        except DamagedStoreError as error:
            self.reasons.setdefault(name, f"It is made from {error.file}.")
            return
        suffix = name.partition(".")[2]
        if objects.object_name(match["writer"], data, suffix) == name:
            self._backend.write(f"{FOLDER}/{name}", data)
        else:
            self.renamed[name] = self._work.put(data, suffix)
            self._lost.append(name)
        self._bad.remove(name)

    def _merge(self, head: Snapshot, children: list[Stored], number: int = 0) -> bytes:
        return encode_node(inner_node(list(map(self._load, children)), head.plan, number))

    def _load(self, stored: Stored) -> Node:
        data = read_object(self._backend, self._current_name(stored.name))
        return decode_node(data).renumber(stored.offset)

    def _current_name(self, name: str) -> str:
        return self.renamed.get(name, name)

    def _rewrite(self, name: str) -> str:
        """Store a JSON object again with the new names in it, if it has any."""
        before = read_object(self._backend, name).decode()
        after = objects.NAME.sub(lambda match: self._current_name(match[0]), before)
        if after != before:
            self.renamed[name] = self._work.put(after.encode(), "json")
        return self._current_name(name)
