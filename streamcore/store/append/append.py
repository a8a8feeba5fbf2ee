"""Create a store, and add batches to one."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from streamcore.errors import InputError
from streamcore.execution.runtime import Runtime
from streamcore.filesystem import files
from streamcore.linalg.threads import thread_budget
from streamcore.sources.opening import OpenedSource
from streamcore.sources.reader import ReadOptions
from streamcore.sources.source import Source
from streamcore.store.append import writer
from streamcore.store.append.deduplication import Decision, Deduplicator, Policy
from streamcore.store.append.fingerprints import FingerprintMatcher
from streamcore.store.append.ingest import ingest
from streamcore.store.append.revision import Revision
from streamcore.store.append.transaction import Transaction
from streamcore.store.backends.base import Backend
from streamcore.store.format import manifest, objects
from streamcore.store.format.manifest import Manifest
from streamcore.store.format.records import Batch
from streamcore.store.format.snapshot import Snapshot, is_store
from streamcore.tree.planning import plan_for, source_for
from streamcore.tree.settings import Plan


def require_vacant(backend: Backend) -> None:
    """Refuse a place that holds anything but what an unfinished build left."""
    if is_store(backend):
        raise _exists(backend)
    ours = {manifest.FOLDER, objects.FOLDER, objects.COPIES, writer.FOLDER, "lost+found"}
    if files.is_file(backend.location) or set(backend.names("")) - ours:
        where = files.display(backend.location)
        raise InputError(f"{where} exists and is not a store. Choose a new or empty folder.")


def create(backend: Backend, blank: Manifest) -> Snapshot:
    """Commit a store that has no rows, as version 0."""
    require_vacant(backend)
    return _first(Transaction(backend), blank)


@dataclass
class Outcome:
    """The batches that were added, and by source, why others were left or refused."""

    added: list[Batch] = field(default_factory=list)
    left: dict[str, str] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)


@dataclass(eq=False)
class Append:
    """Some sources on their way into a store, a batch each, in one commit.

    With `lenient`, a bad source is noted in the outcome and the others go on.
    """

    sources: Sequence[OpenedSource]
    options: ReadOptions
    runtime: Runtime
    policy: Policy = field(default_factory=Policy)
    lenient: bool = False
    outcome: Outcome = field(default_factory=Outcome)
    _plan: Plan | None = None
    _matched: dict[OpenedSource, Source] = field(default_factory=dict)
    _built: dict[object, Batch] = field(default_factory=dict)

    def build(self, blank: Snapshot) -> Snapshot:
        """Make a store with these as its first batches."""
        with Transaction(blank.backend) as work:
            proposed = self._propose(blank, work, "build")
            assert proposed is not None
            return _first(work, proposed)

    def extend(self, head: Snapshot) -> Snapshot:
        """Add what is new. The loser of a race decides again, and keeps what it has built."""
        with Transaction(head.backend) as work:
            return work.change(head, lambda newest: self._propose(newest, work, "append"))

    def preview(self, head: Snapshot) -> list[str]:
        """Return the names of the sources that have rows to add, and write nothing."""
        deduplicator, names = self._deduplicator(Revision(head)), []
        for opened in self.sources:
            try:
                if self._decide(opened, deduplicator).parts:
                    names.append(opened.name)
            except InputError as error:
                self.outcome.refused[opened.name] = str(error)
        return names

    def _propose(self, head: Snapshot, work: Transaction, action: str) -> Manifest | None:
        plan, revision = self._plan_of(head), Revision(head)
        self.outcome = Outcome(revision.added)
        deduplicator = self._deduplicator(revision)
        for opened in self.sources:
            try:
                decision = self._decide(opened, deduplicator)
                if not decision.parts:
                    continue
                batch = self._batch(opened, decision, head, work)
            except InputError as error:
                self._refuse(opened, error)
                continue
            deduplicator.accept(decision, batch)
        if not revision.added:
            return revision.manifest(plan, work, "move") if revision.moved else None
        with thread_budget(self.runtime.threads):
            cluster = self.runtime.cluster if work.is_shared else None
            return revision.manifest(plan, work, "replace" if revision.dropped else action, cluster)

    def _deduplicator(self, revision: Revision) -> Deduplicator:
        plan = self._plan_of(revision.head)
        deduplicator = Deduplicator(
            revision, FingerprintMatcher(revision.head.backend, plan, self.options), self.policy
        )
        for opened in (opened for opened in self.sources if opened not in self._matched):
            try:
                self._matched[opened] = source_for(opened, plan, revision.head.levels)
            except InputError as error:
                self._refuse(opened, error)
        parts = (part for source in self._matched.values() for part in source.parts)
        deduplicator.follow_moves(parts)
        return deduplicator

    def _refuse(self, opened: OpenedSource, error: InputError) -> None:
        if not self.lenient:
            raise error
        self.outcome.refused[opened.name] = str(error)

    def _plan_of(self, head: Snapshot) -> Plan:
        plan = head.manifest.plan or self._plan
        if plan and plan.schema.aliases is None:
            plan = replace(plan, schema=plan.schema.with_levels(head.levels))
        if self._plan and plan != self._plan:
            raise InputError(
                f"Another writer gave {head.name} its first rows meanwhile, and their columns "
                "differ. Nothing was appended. Try again."
            )
        self._plan = plan or plan_for(head.manifest.settings, self.sources, self.runtime.memory)
        return self._plan

    def _decide(self, opened: OpenedSource, deduplicator: Deduplicator) -> Decision:
        if opened not in self._matched:
            return Decision()
        decision = deduplicator.decide(self._matched[opened])
        if not decision.parts:
            self.outcome.left[opened.name] = decision.reason
        return decision

    def _batch(
        self, opened: OpenedSource, decision: Decision, head: Snapshot, work: Transaction
    ) -> Batch:
        assert self._plan is not None
        parts = decision.parts
        key = (opened, *((part.reader.location, part.start, part.stop) for part in parts))
        if key not in self._built:
            name = opened.name if parts[0].reader.location else ""
            if len(parts) == 1 < len(opened.readers):
                name = parts[0].reader.name
            if len(parts) == 1 and parts[0].start:
                name = f"{name}@{parts[0].start}"
            source = replace(self._matched[opened], parts=parts)
            self._built[key] = ingest(
                source,
                self._plan,
                work,
                self.runtime,
                name=self.policy.name or name,
                shown=opened.name,
                options=self.options,
                keep_rows=head.manifest.keep_rows,
            )
        return self._built[key]


def _first(work: Transaction, proposed: Manifest) -> Snapshot:
    # A store that `create` has made meanwhile has version 0, so version 1 is not taken.
    committed = None if is_store(work.backend) else work.commit(proposed)
    if committed is None:
        raise _exists(work.backend)
    return committed


def _exists(backend: Backend) -> InputError:
    return InputError(
        f"The store {files.display(backend.location)} already exists. Add rows to it with "
        "`streamcore append`, or choose another path."
    )
