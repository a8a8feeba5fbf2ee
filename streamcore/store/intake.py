"""Decide which rows of a source are new to a store, so that an append is safe to repeat."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

from streamcore.errors import InputError
from streamcore.sources import files
from streamcore.sources.leaf import SourceChangedError, changed
from streamcore.sources.source import Part, Source
from streamcore.store.recognition import Recogniser, Taken
from streamcore.store.records import Batch
from streamcore.store.rereading import reopened
from streamcore.store.revision import Revision
from streamcore.tree.settings import Plan


@dataclass(frozen=True)
class Policy:
    """How to treat a source.

    Attributes
    ----------
    name
        The name that the user gave its batch.
    replace
        Swap the batch of that name, and any whose rows have changed.
    revive
        Take a single file in again if all its rows were dropped by name.
    """

    name: str | None = None
    replace: bool = False
    revive: bool = True


@dataclass
class Decision:
    """The rows to read as one batch, the batches that it replaces, and why others are left."""

    parts: list[Part] = field(default_factory=list)
    replaces: list[Batch] = field(default_factory=list)
    reason: str = ""


class Intake:
    """Judges sources against a revision's batches, including those just added to it."""

    def __init__(self, revision: Revision, plan: Plan, policy: Policy) -> None:
        self._revision, self._policy = revision, policy
        self._recogniser = Recogniser(revision.head.backend, plan)
        self._taken: dict[str, list[Taken]] = defaultdict(list)
        self._by_head: dict[str, set[str]] = defaultdict(set)
        self._indexed = (0, 0)

    def decide(self, source: Source) -> Decision:
        """Sort one source's rows. Stamps that are found to be out of date are renewed."""
        self._index()
        policy, decision = self._policy, Decision()
        named = [batch for batch in self._revision.batches if batch.name == policy.name]
        if source.parts[0].reader.location is None:
            if named and not policy.replace:
                return Decision(reason=f"the store already has a batch {policy.name!r}")
            return Decision(list(source.parts), named)

        for part in source.parts:
            with files.listed(
                part.reader.location if part.reader.location in self._taken else None
            ):
                self._sort(part, decision, alone=len(source.parts) == 1)
        if decision.parts and named:
            if not policy.replace:
                raise InputError(
                    f"The store already has a batch {policy.name!r}, with other rows. Choose "
                    "another name, or swap it with --replace."
                )
            decision.replaces = [*named, *decision.replaces]
        decision.replaces = list({batch.slot: batch for batch in decision.replaces}.values())
        self._complete(decision, source, named)
        decision.parts = [replace(part, number=n) for n, part in enumerate(decision.parts)]
        return decision

    def _sort(self, part: Part, decision: Decision, alone: bool) -> None:
        policy, reader = self._policy, part.reader
        taken = self._current(reader.location or "")
        live = [one.batch for one in taken if one.batch.node]
        if taken and not live:
            asked = policy.revive and alone and not any(one.batch.expired for one in taken)
            if asked or (policy.replace and policy.revive and alone):
                taken = []
        if taken and (piece := self._recogniser.first_change(part, taken)):
            if live and not policy.replace:
                raise SourceChangedError(
                    f"{changed(reader.name, piece)} To swap batch {live[0].name!r} for what it "
                    "holds now, use --replace."
                )
            first = next((one.origin.start for one in taken if one.batch.node), 0)
            decision.replaces += live
            decision.parts.append(replace(part, start=min(first, reader.rows or first)))
        elif taken:
            self._sort_known(part, taken, decision)
        elif original := self._original(part):
            if policy.replace:
                decision.replaces += original
                decision.parts.append(part)
            decision.reason = f"it has the same rows as batch {original[0].name!r}"
        else:
            decision.parts.append(part)

    def _sort_known(self, part: Part, taken: list[Taken], decision: Decision) -> None:
        """The rows that were taken are unchanged, and there may be more."""
        history, stop, renewed = self._revision.history, taken[-1].origin.stop, False
        for one in taken:
            stamp = part.reader.stamp(one.origin.start, one.origin.stop)
            if stamp != one.origin.stamp:
                batch, renewed = history[one.batch.slot], True
                origins = list(batch.origins)
                origins[one.number] = replace(one.origin, stamp=stamp)
                history[batch.slot] = replace(batch, origins=tuple(origins))
        uncounted = part.reader.rows is None and not renewed
        if not uncounted and self._recogniser.has_rows_from(part, stop):
            decision.parts.append(replace(part, start=stop))
        elif any(one.batch.node for one in taken):
            decision.reason = "it is already in the store"
        else:
            decision.reason = "it was in the store, and has been dropped; --replace takes it again"

    def _current(self, location: str) -> list[Taken]:
        """Return what was taken from a location, in order, less what a later batch took again."""
        current: list[Taken] = []
        for one in sorted(self._taken.get(location, ()), key=lambda one: one.batch.first_row):
            current = [*(t for t in current if t.origin.stop <= one.origin.start), one]
        return current

    def _original(self, part: Part) -> list[Batch]:
        """Return the batches of a file that this is a copy of. A new name says it is meant."""
        if not self._by_head or self._policy.name:
            return []
        for location in sorted(self._by_head.get(self._recogniser.head(part) or "", ())):
            taken = self._current(location)
            batches = [one.batch for one in taken if one.batch.node or one.batch.expired]
            if batches and self._recogniser.is_copy(part, taken):
                return [batch for batch in batches if batch.node or not self._policy.replace]
        return []

    def _complete(self, decision: Decision, source: Source, named: list[Batch]) -> None:
        """Carry over the other files of the batches that are replaced."""
        head, reading = self._revision.head, {part.reader.location for part in decision.parts}
        given = {part.reader.location: part for part in source.parts}
        for batch in decision.replaces:
            for number, origin in enumerate(batch.origins):
                if origin.location in reading or (batch in named and origin.location not in given):
                    continue
                if origin.location in given:
                    decision.parts.append(
                        replace(given[origin.location], start=origin.start, stop=origin.stop)
                    )
                elif len(batch.origins) > 1:
                    decision.parts.append(reopened(head, batch, head.detail(batch), number))
        decision.parts.sort(
            key=lambda part: (files.natural(part.reader.location or ""), part.start)
        )

    def _index(self) -> None:
        history, dropped = self._revision.history, len(self._revision.dropped)
        if self._indexed[1] != dropped:
            self._taken.clear()
            self._by_head.clear()
            self._indexed = (0, dropped)
        for batch in history[self._indexed[0] :]:
            for number, origin in enumerate(batch.origins):
                if origin.location:
                    self._taken[origin.location].append(Taken(batch, number))
                    if origin.start == 0 and origin.head:
                        self._by_head[origin.head].add(origin.location)
        self._indexed = (len(history), dropped)
