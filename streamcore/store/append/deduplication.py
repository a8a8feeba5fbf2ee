"""Decide which rows of a source are new to a store, so that an append is safe to repeat.

A store knows each file by the ranges of rows that its batches took from it. A dropped range
still counts as taken, and only the ranges that are live must stay as they were.
"""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from streamcore.errors import InputError, StreamcoreWarning
from streamcore.filesystem import files
from streamcore.sources.leaf import SourceChangedError, changed_error
from streamcore.sources.source import Part, Source
from streamcore.store.append.copies import CopyFinder, copy_error, joined_error
from streamcore.store.append.decision import NO_ROWS, Decision, Policy
from streamcore.store.append.fingerprints import FingerprintMatcher, IngestedRange
from streamcore.store.append.revision import Revision
from streamcore.store.append.similarity import compare
from streamcore.store.append.taken import TakenRows
from streamcore.store.append.unwritten import check_written
from streamcore.store.format.records import Batch
from streamcore.store.format.relocation import exists
from streamcore.store.format.rereading import reopen_origin

# Of the files that start with the same row as a new one, this many are sampled.
_MOST_ALIKE = 8
# Of the files that have gone, the last so many are looked for in a large new one.
_MOST_GONE = 1000


class Deduplicator:
    """Judges sources against a revision's batches, including those just added to it."""

    def __init__(self, revision: Revision, matcher: FingerprintMatcher, policy: Policy) -> None:
        self._revision, self._matcher, self._policy = revision, matcher, policy
        self._copies, self._given = CopyFinder(matcher), dict[str | None, Part]()
        self._gone: list[str] | None = None
        self._index()

    def follow_moves(self, parts: Iterable[Part]) -> None:
        """Point the store at any of these files that holds rows which have left their old place."""
        waiting = [part for part in parts if part.reader.location]
        self._given = {part.reader.location: part for part in waiting}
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

        # Known files go first, so that the new rows of one are not taken from a copy as well.
        for part in sorted(source.parts, key=lambda part: not self._taken.of(part.reader.location)):
            location = part.reader.location
            parts_before, replaced_before = len(decision.parts), len(decision.replaces)
            with files.cached_listing(location if self._taken.of(location) else None):
                self._sort(part, decision, asked=policy.revive and len(source.parts) == 1)
            new_parts = decision.parts[parts_before:]
            if policy.name or not new_parts:
                continue
            if len(decision.replaces) > replaced_before or self._taken.is_large(part.reader):
                for new in new_parts:
                    self._absorb(new, decision)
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

    def accept(self, decision: Decision, batch: Batch | None) -> None:
        """Put the batch that was read for a decision into the revision. None has no rows."""
        revision = self._revision
        for one in (one for location in decision.renewed for one in self._taken.of(location)):
            revision.amend(one.batch.slot, one.number, location=None)
        for replaced in decision.replaces[1 if batch else 0 :]:
            revision.drop(replaced)
            for number in range(len(replaced.origins)):
                revision.amend(replaced.slot, number, location=None)
        if batch:
            revision.add(batch, next(iter(decision.replaces), None))
        if decision.renewed or decision.replaces:
            self._index()
        elif batch:
            self._taken.add(revision.added[-1])

    def _sort(self, part: Part, decision: Decision, asked: bool) -> None:
        location, matcher = part.reader.location or "", self._matcher
        taken = self._taken.of(location)
        live = [one for one in taken if one.batch.node]
        holes = [one for one in taken if not one.batch.node]
        if not live and part.reader.rows == 0:
            decision.reason = decision.reason or NO_ROWS
        elif part.reader.reorders and not taken and (inner := self._taken.inside(location)):
            self._take_whole(part, inner, decision, "was read as a folder of files")
        elif part.reader.reorders and matcher.first_change(part, holes, reread=False):
            self._take_whole(part, taken, decision, "has been rewritten")
        elif not taken:
            self._sort_unknown(part, decision, asked)
        elif live and (
            piece := matcher.first_change(part, live, self._policy.replace)
            or matcher.first_misread(live)
        ):
            if not self._policy.replace:
                raise SourceChangedError(
                    f"{changed_error(part.reader.name, piece)} To swap batch "
                    f"{live[0].batch.name!r} for what it holds now, {self._policy.how_to_replace}."
                )
            decision.replaces += [one.batch for one in live]
            if holes and matcher.starts_alike(part, taken):
                self._check_holes(part, holes, has_changed=True)
                decision.parts += self._between(part, holes)
            else:
                self._renew(part, decision)
        elif not live and (self._revives(taken, asked) or not matcher.starts_alike(part, taken)):
            self._renew(part, decision)
        else:
            self._check_holes(part, holes, has_changed=False)
            self._sort_known(part, taken, decision)

    def _take_whole(
        self, part: Part, taken: list[IngestedRange], decision: Decision, why: str
    ) -> None:
        """Swap what was taken from a table whose rows are no longer known by their places."""
        name, policy = part.reader.name, self._policy
        has_holes = not all(one.batch.node for one in taken)
        if has_holes and not (policy.replace and policy.revive):
            raise SourceChangedError(
                f"{name} {why}, so its dropped rows cannot be told from the others. To take all "
                "that it holds now, give it to `streamcore append` with --replace."
            )
        returns = ", dropped ones too" * has_holes
        message = f"{name} {why}. Its batches are swapped for one of all its rows{returns}."
        warnings.warn(message, StreamcoreWarning, stacklevel=2)
        decision.swap(taken, part)

    def _check_holes(self, part: Part, holes: list[IngestedRange], has_changed: bool) -> None:
        """Warn if dropped rows may have moved: the file has changed, or 0.1.0 misread it."""
        matcher = self._matcher
        with suppress(InputError):
            if matcher.first_misread(holes) or (
                has_changed and matcher.first_change(part, holes, reread=False)
            ):
                warnings.warn(
                    f"The dropped rows of {part.reader.name} are not as they were read. They are "
                    f"left out by their places, up to row {holes[-1].origin.stop:,}, so if rows "
                    "have moved, some may be lost or come back.",
                    StreamcoreWarning,
                    stacklevel=2,
                )

    def _revives(self, taken: list[IngestedRange], asked: bool) -> bool:
        return asked and (self._policy.replace or not any(one.batch.expired for one in taken))

    def _renew(self, part: Part, decision: Decision) -> None:
        """Take a file as a new one of its name, unless it now repeats another that is in place."""
        for taken in () if self._policy.name else self._alike(part):
            first, matcher = taken[0], self._matcher
            is_other = first.origin.location != part.reader.location and first.batch.node
            if is_other and matcher.shared_rows(part, taken) and not matcher.has_left(taken):
                raise copy_error(part, first, self._policy.how_to_replace)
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
            if stamp != one.origin.stamp or not one.origin.checked:
                self._revision.amend(one.batch.slot, one.number, stamp=stamp, checked=True)
        if (untouched and reader.rows is None) or not self._matcher.has_rows_from(part, last.stop):
            live = any(one.batch.node for one in taken)
            decision.reason = "it is already in the store" if live else "it has been dropped"
        elif joined := self._joined(part, taken):
            self._sort_joined(part, taken, joined, decision)
        else:
            if reader.fills_gaps and not self._matcher.options.allow_absent_chunks:
                check_written(part, last.stop, untouched, self._matcher.plan)
            decision.parts.append(replace(part, start=last.stop))

    def _joined(self, part: Part, taken: list[IngestedRange]) -> IngestedRange | None:
        """Return the other file whose rows follow these, as in files joined end to end."""
        rest, own = replace(part, start=taken[-1].origin.stop), taken[0].origin.location
        others = [one for one in self._alike(rest) if one[0].origin.location != own]
        return self._copies.start_of(rest, others[-_MOST_ALIKE:])

    def _sort_joined(
        self, part: Part, taken: list[IngestedRange], second: IngestedRange, decision: Decision
    ) -> None:
        """Swap in a file for those that it joins if they have gone, and otherwise refuse it."""
        both = [*taken, *self._taken.of(second.origin.location)]
        is_live = all(one.batch.node for one in both)
        places = {one.origin.location or "" for one in both} - {part.reader.location}
        if not (self._policy.replace and is_live) or any(map(exists, places)):
            advice = self._policy.how_to_replace if is_live else None
            raise joined_error(part, [taken[0], second], advice)
        decision.swap(both, part)

    def _absorb(self, part: Part, decision: Decision) -> None:
        """Refuse a part that holds the rows of files that have gone, or swap it in for them."""
        if self._gone is None:
            self._gone = [place for place in self._taken.live() if not exists(place)][-_MOST_GONE:]
        gone = [self._taken.of(place) for place in self._gone if place not in decision.renewed]
        held = self._copies.held_by(part, list(filter(None, gone)))
        if held and not self._policy.replace:
            raise joined_error(part, [taken[0] for taken in held], self._policy.how_to_replace)
        decision.swap([one for taken in held for one in taken])

    def _sort_unknown(self, part: Part, decision: Decision, asked: bool) -> None:
        """A new name for its batch says that a copy is meant."""
        if self._policy.name or not self._taken:
            decision.parts.append(part)
            return
        matcher, repeated = self._matcher, None
        alike = [
            taken
            for taken in self._alike(part)
            if any(one.batch.node for one in taken) or not self._revives(taken, asked)
        ]
        shares = [(matcher.shared_rows(part, taken), taken) for taken in alike]
        for shared, taken in sorted(shares, key=lambda share: -share[0]):
            name = taken[0].batch.name
            if shared and not matcher.has_rows_from(part, shared):
                decision.reason = f"it has the same rows as batch {name!r}"
                self._follow_back(part, taken, shared)
                return
            if shared == taken[-1].origin.stop:
                self._sort_longer(part, taken, decision)
                return
            if rows := self._copies.prefix_rows(part, taken):
                decision.reason = f"its {rows:,} rows are the first of batch {name!r}"
                return
            if shared and not repeated:
                repeated = taken[0]
        candidates = [*alike[-_MOST_ALIKE:], *self._taken.resembling(part.reader)]
        rekeyed = self._rekeyed(part)
        repeated = rekeyed or repeated or self._copies.near_copy_of(part, candidates)
        if not repeated:
            decision.parts.append(part)
            return
        taken = self._taken.of(repeated.origin.location)
        if not self._policy.replace or exists(repeated.origin.location or ""):
            raise copy_error(part, repeated, self._policy.how_to_replace)
        if repeated is rekeyed:
            decision.swap(taken, part)
        else:
            self._move([(taken, part.reader.location)])
            self._sort(part, decision, asked)

    def _rekeyed(self, part: Part) -> IngestedRange | None:
        """Return live rows of this very file, from before its partition's folder was renamed."""
        twins = self._taken.with_stamp(part.reader) if part.reader.spelled else []
        return next((one for one in twins if not exists(one.origin.location or "")), None)

    def _follow_back(self, part: Part, taken: list[IngestedRange], shared: int) -> None:
        """A file that holds all the live rows of a longer one that has gone takes its place."""
        rest = [one for one in taken if one.origin.stop > shared]
        is_dropped = rest and not any(one.batch.node for one in rest)
        if is_dropped and not exists(taken[0].origin.location or ""):
            self._move([(taken[: -len(rest)], part.reader.location), (rest, None)])

    def _sort_longer(self, part: Part, taken: list[IngestedRange], decision: Decision) -> None:
        """A file has all the rows of another, and more. It takes the other's place."""
        matcher, stop, name = self._matcher, taken[-1].origin.stop, taken[0].batch.name
        rival = self._given.get(taken[0].origin.location)
        if any(one.batch in decision.replaces for one in taken):
            raise copy_error(part, taken[0], self._policy.how_to_replace)
        rest = replace(part, start=stop)
        # Files that have been joined end to end start as the first of them does.
        alike = self._alike(rest)[-_MOST_ALIKE:]
        if joined := self._joined(part, taken) or self._copies.near_copy_of(rest, alike):
            self._sort_joined(part, taken, joined, decision)
            return
        if rival and matcher.has_rows_from(rival, stop) and not matcher.has_left(taken):
            found = compare(rest, replace(rival, start=stop), matcher.plan)
            if found.first_ends:
                decision.reason = f"its rows are the first of {rival.reader.name}"
                return
            if not found.second_ends:
                raise copy_error(part, taken[0], self._policy.how_to_replace)
            decision.parts = [one for one in decision.parts if one.reader is not rival.reader]
        warnings.warn(
            f"{part.reader.name} starts with the {stop:,} rows of batch {name!r}, so only its "
            "other rows are added, and the store now looks for those in it too.",
            StreamcoreWarning,
            stacklevel=2,
        )
        self._move([(taken, part.reader.location)])
        self._sort_known(part, self._taken.of(part.reader.location), decision)

    def _follow(self, parts: list[Part], grown: bool) -> bool:
        """Make the moves that can be made now, and tell whether there were any."""
        moves: dict[IngestedRange, tuple[list[IngestedRange], str | None]] = {}
        for part in (part for part in parts if not self._taken.of(part.reader.location)):
            # A file that cannot be read is refused later, when its rows are sorted.
            with suppress(InputError):
                for taken in self._alike(part):
                    if taken[0] not in moves and self._has_come(part, taken, grown):
                        moves[taken[0]] = taken, part.reader.location
                        break
        if moves:
            self._move(moves.values())
        return bool(moves)

    def _move(self, moves: Iterable[tuple[list[IngestedRange], str | None]]) -> None:
        for taken, location in moves:
            for one in taken:
                self._revision.amend(one.batch.slot, one.number, location=location, stamp=None)
        self._revision.moved = True
        self._index()

    def _has_come(self, part: Part, taken: list[IngestedRange], grown: bool) -> bool:
        matcher, stop = self._matcher, taken[-1].origin.stop
        if not matcher.has_left(taken) or matcher.has_rows_from(part, stop) != grown:
            return False
        return matcher.shared_rows(part, taken) == stop and not self._joined(part, taken)

    def _alike(self, part: Part) -> list[list[IngestedRange]]:
        """Return what was taken from each file that started with the same row."""
        return self._taken.starting_with(self._matcher.heads(part)) if self._taken else []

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
                # An untouched text file may have been read by a guess, which reopening confirms.
                reader = given[place].reader if place in given else None
                if reader and (reader.typed or reader.stamp(0, None) != origin.stamp):
                    parts.append(replace(given[place], start=origin.start, stop=origin.stop))
                elif reader or batch not in named:
                    parts.append(reopen_origin(head, batch, head.detail(batch), number))
        return parts

    def _index(self) -> None:
        self._taken = TakenRows(self._revision.history)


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
