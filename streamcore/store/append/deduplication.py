"""Decide which rows of a source are new to a store, so that an append is safe to repeat.

A store knows each file by the ranges of rows that its batches took from it. A dropped range
still counts as taken, and only the ranges that are live must stay as they were.
"""

import warnings
from bisect import insort
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace

from streamcore.errors import InputError, StreamcoreWarning
from streamcore.filesystem import files
from streamcore.sources.leaf import SourceChangedError, changed_error
from streamcore.sources.source import Part, Source
from streamcore.store.append.fingerprints import FingerprintMatcher, IngestedRange
from streamcore.store.append.revision import Revision
from streamcore.store.format.records import Batch
from streamcore.store.format.rereading import reopen_origin


@dataclass(frozen=True, kw_only=True)
class Policy:
    """How to treat a source.

    Attributes
    ----------
    name
        The name that the user gave its batch.
    replace
        Swap the batch of that name, and any whose rows have changed.
    revive
        Take a file that is named on its own in again, if all its rows were dropped by name.
    """

    name: str | None = None
    replace: bool = False
    revive: bool = True


@dataclass
class Decision:
    """The rows to read as one batch, the batches that it replaces, and why others are left.

    `renewed` are the files whose dropped ranges no longer count.
    """

    parts: list[Part] = field(default_factory=list)
    replaces: list[Batch] = field(default_factory=list)
    renewed: set[str] = field(default_factory=set)
    reason: str = ""


class Deduplicator:
    """Judges sources against a revision's batches, including those just added to it."""

    def __init__(self, revision: Revision, matcher: FingerprintMatcher, policy: Policy) -> None:
        self._revision, self._matcher, self._policy = revision, matcher, policy
        self._index()

    def follow_moves(self, parts: Iterable[Part]) -> None:
        """Point the store at any of these files that holds rows which have left their old place."""
        waiting = [part for part in parts if part.reader.location]
        # Rotated files move in a chain, and each move frees the name for the next.
        # One that has also grown comes before a mere backup.
        while any(self._follow(waiting, grown) for grown in (True, False)):
            continue

    def decide(self, source: Source) -> Decision:
        """Sort one source's rows. Stamps that are found to be out of date are renewed."""
        policy, decision = self._policy, Decision()
        named = [batch for batch in self._revision.batches if batch.name == policy.name]
        if source.parts[0].reader.location is None:
            if named and not policy.replace:
                return Decision(reason=f"the store already has a batch {policy.name!r}")
            return Decision(list(source.parts), named)

        for part in source.parts:
            location = part.reader.location or ""
            with files.cached_listing(location if location in self._taken else None):
                self._sort(part, decision, asked=policy.revive and len(source.parts) == 1)
        if decision.parts and named:
            if not policy.replace:
                raise InputError(
                    f"The store already has a batch {policy.name!r}, with other rows. Choose "
                    "another name, or swap it with --replace."
                )
            decision.replaces = [*named, *decision.replaces]
        decision.replaces = list({batch.slot: batch for batch in decision.replaces}.values())
        decision.parts = _join_parts(
            [*decision.parts, *self._carried_over(decision, source, named)]
        )
        return decision

    def accept(self, decision: Decision, batch: Batch) -> None:
        """Put the batch that was read for a decision into the revision."""
        revision = self._revision
        for one in (one for location in decision.renewed for one in self._taken.get(location, ())):
            revision.amend(one.batch.slot, one.number, location=None)
        for replaced in decision.replaces[1:]:
            revision.drop(replaced)
            for number in range(len(replaced.origins)):
                revision.amend(replaced.slot, number, location=None)
        revision.add(batch, next(iter(decision.replaces), None))
        if decision.renewed or decision.replaces:
            self._index()
        else:
            self._note(revision.added[-1])

    def _sort(self, part: Part, decision: Decision, asked: bool) -> None:
        location, matcher = part.reader.location or "", self._matcher
        taken = self._taken.get(location, [])
        live = [one for one in taken if one.batch.node]
        if not taken:
            self._sort_unknown(part, decision, asked)
        elif live and (piece := matcher.first_change(part, live, self._policy.replace)):
            if not self._policy.replace:
                how = "use --replace" if self._policy.revive else "set replace = true in the job"
                raise SourceChangedError(
                    f"{changed_error(part.reader.name, piece)} To swap batch "
                    f"{live[0].batch.name!r} for what it holds now, {how}."
                )
            decision.replaces += [one.batch for one in live]
            holes = [one for one in taken if not one.batch.node]
            if holes and matcher.starts_alike(part, taken):
                decision.parts += self._between(part, holes)
            else:
                self._renew(part, decision)
        elif not live and (self._revives(taken, asked) or not matcher.starts_alike(part, taken)):
            self._renew(part, decision)
        else:
            self._sort_known(part, taken, decision)

    def _revives(self, taken: list[IngestedRange], asked: bool) -> bool:
        return asked and (self._policy.replace or not any(one.batch.expired for one in taken))

    @staticmethod
    def _renew(part: Part, decision: Decision) -> None:
        decision.renewed.add(part.reader.location or "")
        decision.parts.append(part)

    def _between(self, part: Part, holes: list[IngestedRange]) -> list[Part]:
        """Return the rows of a file that lie outside its dropped ranges."""
        starts = [0, *(one.origin.stop for one in holes)]
        stops = [*(one.origin.start for one in holes), None]
        return [
            replace(
                part, start=start, stop=part.stop if stop is None else min(stop, part.stop or stop)
            )
            for start, stop in zip(starts, stops, strict=True)
            if start != stop and self._matcher.has_rows_from(part, start)
        ]

    def _sort_known(self, part: Part, taken: list[IngestedRange], decision: Decision) -> None:
        """The live rows are unchanged, and there may be more after all that were taken."""
        reader, last = part.reader, taken[-1].origin
        untouched = reader.stamp(last.start, last.stop) == last.stamp
        for one in taken:
            stamp = reader.stamp(one.origin.start, one.origin.stop)
            if stamp != one.origin.stamp:
                self._revision.amend(one.batch.slot, one.number, stamp=stamp)
        if (untouched and reader.rows is None) or not self._matcher.has_rows_from(part, last.stop):
            live = any(one.batch.node for one in taken)
            decision.reason = "it is already in the store" if live else "it has been dropped"
        elif (
            untouched
            and reader.fills_gaps
            and last.stop % reader.unit
            and not self._matcher.options.allow_absent_chunks
        ):
            raise InputError(
                f"{reader.name} has grown, but the chunk with its row {last.stop:,} has not been "
                "written since, so the array may be half written. If those rows are meant to hold "
                "the fill value, pass --allow-absent-chunks."
            )
        else:
            decision.parts.append(replace(part, start=last.stop))

    def _sort_unknown(self, part: Part, decision: Decision, asked: bool) -> None:
        """A new name for its batch says that a copy is meant."""
        for taken in () if self._policy.name else self._alike(part):
            shared, name = self._matcher.shared_rows(part, taken), taken[0].batch.name
            if not shared or (self._revives(taken, asked) and not any(t.batch.node for t in taken)):
                continue
            if not self._matcher.has_rows_from(part, shared):
                decision.reason = f"it has the same rows as batch {name!r}"
                return
            message = f"{part.reader.name} starts with the {shared:,} rows of batch {name!r}"
            warnings.warn(
                f"{message}, so the store gets them twice.", StreamcoreWarning, stacklevel=2
            )
        decision.parts.append(part)

    def _follow(self, parts: list[Part], grown: bool) -> bool:
        """Make the moves that can be made now, and tell whether there were any."""
        moves: dict[IngestedRange, tuple[list[IngestedRange], str | None]] = {}
        for part in (part for part in parts if part.reader.location not in self._taken):
            # A file that cannot be read is refused later, when its rows are sorted.
            with suppress(InputError):
                for taken in self._alike(part):
                    if taken[0] not in moves and self._has_come(part, taken, grown):
                        moves[taken[0]] = taken, part.reader.location
                        break
        for taken, location in moves.values():
            for one in taken:
                self._revision.amend(one.batch.slot, one.number, location=location, stamp=None)
        if moves:
            self._revision.moved = True
            self._index()
        return bool(moves)

    def _has_come(self, part: Part, taken: list[IngestedRange], grown: bool) -> bool:
        matcher, stop = self._matcher, taken[-1].origin.stop
        if not matcher.has_left(taken) or matcher.has_rows_from(part, stop) != grown:
            return False
        return matcher.shared_rows(part, taken) == stop

    def _alike(self, part: Part) -> list[list[IngestedRange]]:
        """Return what was taken from each file that started with the same row."""
        heads = sorted(self._matcher.heads(part)) if self._by_head else []
        return [self._taken[location] for head in heads for location in self._by_head.get(head, ())]

    def _carried_over(self, decision: Decision, source: Source, named: list[Batch]) -> list[Part]:
        """Return the rows of the replaced batches that are to stay, and so must be read again."""
        head, parts = self._revision.head, []
        given = {part.reader.location: part for part in source.parts}
        starts = {(part.reader.location, part.start) for part in decision.parts}
        for batch in decision.replaces:
            for number, origin in enumerate(batch.origins):
                place = origin.location
                if place in decision.renewed or (place, origin.start) in starts:
                    continue
                if place in given:
                    parts.append(replace(given[place], start=origin.start, stop=origin.stop))
                elif batch not in named:
                    parts.append(reopen_origin(head, batch, head.detail(batch), number))
        return parts

    def _index(self) -> None:
        self._taken: dict[str, list[IngestedRange]] = {}
        self._by_head: dict[str, list[str]] = defaultdict(list)
        for batch in self._revision.history:
            self._note(batch)

    def _note(self, batch: Batch) -> None:
        for number, origin in enumerate(batch.origins):
            if origin.location:
                taken = self._taken.setdefault(origin.location, [])
                insort(taken, IngestedRange(batch, number), key=lambda one: one.origin.start)
                if origin.start == 0 and origin.head:
                    self._by_head[origin.head].append(origin.location)


def _join_parts(parts: list[Part]) -> list[Part]:
    """Put parts in order, join the ranges of a file that meet or overlap, and number them."""
    joined: list[Part] = []
    for part in sorted(parts, key=lambda p: (files.natural(p.reader.location or ""), p.start)):
        last = joined[-1] if joined else None
        if last is None or last.reader is not part.reader or (last.stop or part.start) < part.start:
            joined.append(replace(part, number=len(joined)))
        elif last.stop is not None:
            joined[-1] = replace(last, stop=part.stop and max(part.stop, last.stop))
    return joined
