"""Add batches to a store, or make one from them."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial

from streamcore.errors import InputError, StreamcoreWarning
from streamcore.execution.runtime import Runtime
from streamcore.linalg.threads import thread_budget
from streamcore.memory import Allowance
from streamcore.sources.opening import OpenedSource
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.reader import NoRowsError
from streamcore.sources.repeats import in_order, read_sketches
from streamcore.sources.source import Part, Source
from streamcore.store.append.copies import without_copies
from streamcore.store.append.creation import commit_first
from streamcore.store.append.decision import NO_ROWS, Decision, Policy
from streamcore.store.append.deduplication import Deduplicator
from streamcore.store.append.empty import EmptyReader, with_rows
from streamcore.store.append.fingerprints import FingerprintMatcher
from streamcore.store.append.ingest import ingest
from streamcore.store.append.revision import Revision
from streamcore.store.append.transaction import Transaction
from streamcore.store.format.manifest import Manifest
from streamcore.store.format.migration import options_to_record
from streamcore.store.format.records import Batch
from streamcore.store.format.snapshot import Snapshot, latest, read_detail
from streamcore.tree.batch import no_usable_rows
from streamcore.tree.planning import plan_for, source_for
from streamcore.tree.screening import screening
from streamcore.tree.settings import Plan, Settings

#: Takes a source's name, its new rows, and a function that reads them as a batch.
Gate = Callable[[str, Source, Callable[[], Batch | None]], Batch | None]


@dataclass
class Outcome:
    """The batches that were added and replaced, and by source, why others were left or refused."""

    added: list[Batch] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    left: dict[str, str] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)


@dataclass(eq=False)
class Append:
    """Some sources on their way into a store, a batch each, in one commit.

    With `lenient`, a bad source is noted in the outcome and the others go on. If the store has
    never had rows, it takes the settings of `blank`. A `gate` sees the new rows of each source
    first, and then refuses them or has them read.
    """

    sources: Sequence[OpenedSource]
    options: ReadOptions
    runtime: Runtime
    policy: Policy = field(default_factory=Policy)
    lenient: bool = False
    blank: Manifest | None = None
    gate: Gate | None = None
    outcome: Outcome = field(default_factory=Outcome)
    _plan: Plan | None = None
    _matched: dict[OpenedSource, Source] = field(default_factory=dict)
    _built: dict[object, Batch] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # A name for the batch says that its rows are meant, too.
        may_repeat = bool(self.policy.name or self.options.allow_repeated_rows)
        self.policy = replace(self.policy, may_repeat=may_repeat)

    def build(self, blank: Snapshot) -> Snapshot:
        """Make a store with these as its first batches."""
        with Transaction(blank.backend) as work:
            proposed = self._propose(blank, work, "build")
            if proposed is None:
                raise NoRowsError(f"{self.sources[0].name} is empty: it has no rows.")
            return commit_first(work, proposed)

    def create_and_extend(self, blank: Snapshot) -> Snapshot:
        """Make an empty store and append to it, but only once there are rows to add."""
        with Transaction(blank.backend) as work:
            proposed = self._propose(blank, work, "append")
            if proposed is None:
                return blank
            commit_first(work, blank.manifest)
            return work.commit(proposed) or self._extend(latest(blank.backend), work)

    def extend(self, head: Snapshot) -> Snapshot:
        """Add what is new. The loser of a race decides again, and keeps what it has built."""
        with Transaction(head.backend) as work:
            return self._extend(head, work)

    def preview(self, head: Snapshot) -> list[str]:
        """Return the names of the sources that have rows to add, and write nothing."""
        if not (plan := self.plan_of(head)):
            return []
        deduplicator, names = self._deduplicator(Revision(head), plan), []
        for opened in self.sources:
            try:
                decision = self._decide(opened, deduplicator)
                if parts := _with_rows(decision.parts):
                    if not self.policy.may_repeat and all(p.reader.repeatable for p in parts):
                        self._preview_repeats(opened, decision, deduplicator)
                    self._through_gate(opened, decision, lambda: None)
                    names.append(opened.name)
            except InputError as error:
                self.outcome.refused[opened.name] = str(error)
        return names

    def _preview_repeats(
        self, opened: OpenedSource, decision: Decision, deduplicator: Deduplicator
    ) -> None:
        """Read a decision's rows only to sketch them, and refuse those that an append would."""
        assert self._plan is not None
        parts, source = _with_rows(decision.parts), self._matched[opened]
        sketches = in_order(read_sketches(replace(source, parts=parts)), len(parts))
        without_copies(parts, sketches, self._plan)
        deduplicator.settle_repeats(decision, source, parts, sketches)

    def plan_of(self, head: Snapshot) -> Plan | None:
        """Return a store's plan, or the one that these sources would give it if they have rows."""
        plan, own = (
            one and replace(one, schema=one.schema.with_levels(head.levels))
            for one in (head.manifest.plan or self._plan, self._plan)
        )
        if own and plan != own:
            raise InputError(
                f"Another writer gave {head.name} its first rows meanwhile, and their columns "
                "differ. Nothing was appended. Try again."
            )
        self._plan = plan or self._first_plan((self.blank or head.manifest).settings)
        return self._plan

    def _first_plan(self, settings: Settings) -> Plan | None:
        """If lenient, pass over first sources that the settings do not fit, unless none fits."""
        sources = [opened for opened in map(with_rows, self.sources) if opened.readers]
        errors = []
        for first in range(len(sources) if self.lenient else min(1, len(sources))):
            try:
                with screening(settings, sources[first:]):
                    return plan_for(settings, sources[first:], self.runtime.memory)
            except InputError as error:
                errors.append(error)
        if errors:
            raise errors[0]
        return None

    def _extend(self, head: Snapshot, work: Transaction) -> Snapshot:
        return work.change(head, lambda newest: self._propose(newest, work, "append"))

    def _propose(self, head: Snapshot, work: Transaction, action: str) -> Manifest | None:
        if self.blank and not head.manifest.plan:
            settings, keep_rows = self.blank.settings, self.blank.keep_rows
            head = Snapshot(
                head.backend, replace(head.manifest, settings=settings, keep_rows=keep_rows)
            )
        plan, revision = self.plan_of(head), Revision(head)
        self.outcome = Outcome(revision.added)
        if not plan:
            self.outcome.left = {opened.name: NO_ROWS for opened in self.sources}
            return None
        deduplicator = self._deduplicator(revision, plan)
        for opened in self.sources:
            try:
                decision = self._decide(opened, deduplicator)
                if not decision.parts:
                    continue
                with self._screening(head, opened):
                    read = partial(self._batch, opened, decision, deduplicator, head, work)
                    batch = self._through_gate(opened, decision, read)
            except InputError as error:
                self._refuse(opened, error)
                deduplicator.undo()
                continue
            if batch or decision.replaces:
                deduplicator.accept(decision, batch)
            else:
                self.outcome.left[opened.name] = NO_ROWS
        if not revision.added and not revision.dropped:
            if not head.has_outdated_root:
                return revision.manifest(plan, work, "move") if revision.moved else None
            action = "repair"
        with thread_budget(self.runtime.threads), Allowance(self.runtime.memory).in_force():
            cluster = self.runtime.cluster if work.is_shared else None
            action = "replace" if revision.dropped else action
            proposed = revision.manifest(plan, work, action, cluster)
        if proposed.root is None and head.manifest.plan is None:
            with self._screening(head, self.sources[0]):
                self._leave_unusable(revision.added, fail=action == "build")
            return None
        self.outcome.dropped = list(proposed.dropped)
        return proposed

    def _through_gate(
        self, opened: OpenedSource, decision: Decision, read: Callable[[], Batch | None]
    ) -> Batch | None:
        if not (self.gate and (parts := _with_rows(decision.parts))):
            return read()
        return self.gate(opened.name, replace(self._matched[opened], parts=parts), read)

    def _screening(self, head: Snapshot, opened: OpenedSource) -> AbstractContextManager[None]:
        """Columns can be left out only until a store has its first rows."""
        filled = with_rows(opened)
        is_open = filled.readers and not head.manifest.plan
        return screening(head.manifest.settings, [filled]) if is_open else nullcontext()

    def _leave_unusable(self, batches: list[Batch], fail: bool) -> None:
        """Rows that all have gaps may not show what their columns hold, so they fix no plan."""
        for batch in batches:
            error = no_usable_rows(
                batch.name, batch.skipped_rows, batch.missing, batch.filtered_rows
            )
            if fail:
                raise error
            warnings.warn(str(error), StreamcoreWarning, stacklevel=2)
            self.outcome.left[batch.name] = "it has no usable rows"
        self.outcome.added = []

    def _deduplicator(self, revision: Revision, plan: Plan) -> Deduplicator:
        deduplicator = Deduplicator(
            revision, FingerprintMatcher(revision.head.backend, plan, self.options), self.policy
        )
        for opened in (opened for opened in self.sources if opened not in self._matched):
            try:
                self._matched[opened] = _match(opened, plan, revision.head)
            except InputError as error:
                self._refuse(opened, error)
        parts = (part for source in self._matched.values() for part in source.parts)
        deduplicator.follow_moves(parts)
        return deduplicator

    def _refuse(self, opened: OpenedSource, error: InputError) -> None:
        if not self.lenient:
            raise error
        self.outcome.refused[opened.name] = str(error)

    def _decide(self, opened: OpenedSource, deduplicator: Deduplicator) -> Decision:
        if opened not in self._matched:
            return Decision()
        decision = deduplicator.decide(self._matched[opened])
        if not decision.parts:
            self.outcome.left[opened.name] = decision.reason
        return decision

    def _batch(
        self,
        opened: OpenedSource,
        decision: Decision,
        deduplicator: Deduplicator,
        head: Snapshot,
        work: Transaction,
    ) -> Batch | None:
        """Read a decision's rows, if there are any, and see that none of them counts twice."""
        assert self._plan is not None
        try:
            if not (parts := _with_rows(decision.parts)):
                raise NoRowsError(f"{opened.name} has no rows.")
            batch = self._ingest(opened, parts, head, work)
        except NoRowsError:
            # An empty pipe more often means a failure upstream than that a batch should go.
            if self.policy.name and decision.replaces:
                raise
            return None
        if self.policy.may_repeat or (len(parts) == 1 and deduplicator.is_first):
            return batch
        sketches = in_order(read_detail(head.backend, batch.detail).sketches, len(parts))
        decision.parts = without_copies(parts, sketches, self._plan)
        deduplicator.settle_repeats(decision, self._matched[opened], parts, sketches)
        return self._ingest(opened, decision.parts, head, work)

    def _ingest(
        self, opened: OpenedSource, parts: list[Part], head: Snapshot, work: Transaction
    ) -> Batch:
        """Read some parts as a batch, unless that has been done before a lost race."""
        assert self._plan is not None
        ranges = ((part.reader.location, part.start, part.stop) for part in parts)
        if (key := (opened, head.manifest.keep_rows, *ranges)) in self._built:
            return self._built[key]
        name = opened.name if parts[0].reader.location else ""
        if len(parts) == 1 < len(opened.readers):
            name = parts[0].reader.name
        if len(parts) == 1 and parts[0].start:
            name = f"{name}@{parts[0].start}"
        self._built[key] = ingest(
            replace(self._matched[opened], parts=parts),
            self._plan,
            work,
            self.runtime,
            name=self.policy.name or name,
            shown=opened.name,
            options=options_to_record(self.options, [part.reader for part in parts]),
            is_first=not head.manifest.plan,
            keep_rows=head.manifest.keep_rows,
        )
        return self._built[key]


def _match(opened: OpenedSource, plan: Plan, head: Snapshot) -> Source:
    """Match a source to the plan. Its empty files need no columns, and come last."""
    filled = with_rows(opened)
    parts = list(source_for(filled, plan, head.levels).parts) if filled.readers else []
    empty = (reader for reader in opened.readers if isinstance(reader, EmptyReader))
    names = {name: name for name in plan.schema.read}
    parts += [Part(n, reader, names, 0, 0) for n, reader in enumerate(empty, len(parts))]
    return Source(parts, plan.schema, plan.leaf_rows)


def _with_rows(parts: Sequence[Part]) -> list[Part]:
    filled = (part for part in parts if not isinstance(part.reader, EmptyReader))
    return [replace(part, number=number) for number, part in enumerate(filled)]
