"""Read one source into a transaction, as a batch that is ready to be committed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

from streamcore.errors import DamagedStoreError
from streamcore.execution.runtime import Runtime
from streamcore.filesystem import files
from streamcore.sources.leaf import Leaf
from streamcore.sources.pruning import prune
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.source import Part, Source
from streamcore.store.append.journal import Journal
from streamcore.store.append.transaction import Transaction
from streamcore.store.append.writer import Writer
from streamcore.store.format.kept_rows import encode_leaf
from streamcore.store.format.manifest import now
from streamcore.store.format.objects import decode_node, encode_json, read_object
from streamcore.store.format.records import Batch, Detail, Origin
from streamcore.store.format.serialisers import detail_to_json
from streamcore.tree.batch import (
    BuiltBatch,
    LeafRecord,
    Restore,
    Sink,
    Subtree,
    build_batch,
    warn_of_absent_words,
)
from streamcore.tree.memory import estimate_memory
from streamcore.tree.node import Node
from streamcore.tree.settings import Plan

#: The bytes of a leaf's node and of its kept rows.
_Objects = tuple[bytes, bytes | None]


def ingest(
    source: Source,
    plan: Plan,
    transaction: Transaction,
    runtime: Runtime,
    *,
    name: str,
    shown: str,
    options: ReadOptions,
    keep_rows: bool,
    is_first: bool,
) -> Batch:
    """Build and store a batch's tree. Its slot and row numbers are left for the commit."""
    # Kept rows are whole leaves, so they need every row read.
    source = replace(source.checking(plan.carried), is_sketched=True)
    source = source if keep_rows else prune(source, plan.schema.where, True)
    stamps, readers = list(map(_stamp, source.parts)), [part.reader for part in source.parts]

    def run(runtime: Runtime) -> BuiltBatch[tuple[str, str]]:
        estimate = estimate_memory(plan, readers)
        with runtime.graph(readers, estimate, transaction.write_check) as graph:
            writer, journal = transaction.writer_for(graph), None
            if all(stamps) and not source.is_single:
                read = [(part.reader.location, part.start, part.stop) for part in source.parts]
                journal = Journal(writer, (plan, options, keep_rows, read, stamps))
            sink = _StoreSink(writer, journal, keep_rows, graph.relays_writes, plan)
            finish = partial(sink.put_top, options)
            return build_batch(
                shown, source, plan, graph, finish, sink=sink, progress=runtime.progress
            )

    built = runtime.within_memory(readers, run)
    # A later batch may well lack a word of the filter.
    warn_of_absent_words([built] * is_first, readers)
    origins = tuple(
        Origin(
            part.reader.location,
            part.start,
            part.stop or 0,
            stamp,
            built.heads.get(part.number, ""),
            checked=True,
        )
        for part, stamp in zip(built.parts_of(source), stamps, strict=True)
    )
    node, detail = built.result
    counts = built.rows, built.skipped, built.missing
    return Batch(name, -1, now(), 0, *counts, origins, node, detail, filtered_rows=built.filtered)


@dataclass(frozen=True, eq=False)
class _StoreSink(Sink):
    """Stores each node where it is made. With `relayed`, only the client can read the store."""

    writer: Writer
    journal: Journal | None
    keep_rows: bool
    relayed: bool
    plan: Plan

    def finished_leaves(self) -> Iterator[tuple[LeafRecord, Restore]]:
        for number, record in enumerate(self.journal.finished_leaves() if self.journal else ()):
            found = self._read(record) if self.relayed else None
            yield record, partial(self._restore, number, record, found)

    def put_leaf(self, number: int, node: Node, record: LeafRecord, leaf: Leaf) -> LeafRecord:
        kept = encode_leaf(leaf, self.plan) if self.keep_rows else None
        return self._put_leaf(number, node, record, kept)

    def put_inner(self, node: Node) -> str:
        return self.writer.put_node(node)

    def put_top(self, options: ReadOptions, node: Node, tree: Subtree) -> tuple[str, str]:
        """Store a batch's top node and its detail, and return their names."""
        levels = groupby(sorted(tree.inner), key=lambda place: place[0])
        inner = tuple(tuple(tree.inner[place] for place in places) for _, places in levels)
        sketches = tree.take_sketches()
        detail = detail_to_json(Detail(options, tuple(tree.leaves), inner, sketches))
        return self.writer.put_node(node), self.writer.put(encode_json(detail), "json")

    def _put_leaf(
        self, number: int, node: Node, record: LeafRecord, kept: bytes | None
    ) -> LeafRecord:
        record = replace(record, node=self.writer.put_node(node))
        if kept:
            record = replace(record, kept=self.writer.put(kept, "zarr.zip"))
        if self.journal:
            self.journal.note(number, record)
        return record

    def _restore(
        self, number: int, record: LeafRecord, found: _Objects | None
    ) -> tuple[Node, LeafRecord] | None:
        """Store another writer's leaf under our own name, since gc may free theirs."""
        if not (found := found if self.relayed else self._read(record)):
            return None
        node = decode_node(found[0])
        return node, self._put_leaf(number, node, record, found[1])

    def _read(self, record: LeafRecord) -> _Objects | None:
        backend = self.writer.backend
        try:
            kept = read_object(backend, record.kept) if record.kept else None
            return read_object(backend, record.node), kept
        except DamagedStoreError:
            return None


def _stamp(part: Part) -> str | None:
    with files.cached_listing(part.reader.location):
        return part.reader.stamp(part.start, part.stop)
