"""Decide which rows of a source are new to a store, so that an append is safe to repeat.

A store knows each file by the ranges of rows that its batches took from it. A dropped range
still counts as taken, and only the ranges that are live must stay as they were.

Before a source is read, checksums prove which of its files are known, moved or copied. Once its
other rows have been read, their sketches show whether they repeat any of the store's.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from math import inf

from streamcore.errors import InputError, warn
from streamcore.filesystem import files
from streamcore.sources.leaf import SourceChangedError, changed_error
from streamcore.sources.sketch import Sketch
from streamcore.sources.source import Part, Source
from streamcore.store.append.copies import compare, prefix_rows
from streamcore.store.append.decision import NO_ROWS, Decision, Policy
from streamcore.store.append.fingerprints import FingerprintMatcher, IngestedRange
from streamcore.store.append.repeats import RepeatFinder, store_repeat_error
from streamcore.store.append.revision import Revision
from streamcore.store.append.taken import TakenRows
from streamcore.store.append.unwritten import check_written
from streamcore.store.format.records import Batch, Origin
from streamcore.store.format.relocation import exists
from streamcore.store.format.rereading import reopen_origin

# A job swaps a file that has gone only for one that holds this share of its rows.
_MOST = 0.5


class Deduplicator:
    """Judges sources against a revision's batches, including those just added to it."""

    def __init__(self, revision: Revision, matcher: FingerprintMatcher, policy: Policy) -> None:
        self._revision, self._matcher, self._policy = revision, matcher, policy
        self._finder = RepeatFinder(revision.head, matcher.plan)
        self._given: dict[str | None, Part] = {}
        self._before = list(revision.history), revision.moved
        self._index()

    @property
    def is_first(self) -> bool:
        """Whether the store has had no batch yet."""
        return not self._revision.history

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
        self._before = list(self._revision.history), self._revision.moved
        named = [batch for batch in self._revision.batches if batch.name == policy.name]
        if source.parts[0].reader.location is None:
            if named and not policy.replace:
                return Decision(reason=f"the store already has a batch {policy.name!r}")
            return Decision(list(source.parts), named)

        # Known files go first, so that the new rows of one are not taken from a copy as well.
        for part in sorted(source.parts, key=lambda part: not self._taken.of(part.reader.location)):
            location = part.reader.location
            with files.cached_listing(location if self._taken.of(location) else None):
                self._sort(part, decision, asked=policy.revive and len(source.parts) == 1)
        if decision.parts and named:
            if not policy.replace:
                raise InputError(
                    f"The store already has a batch {policy.name!r}, with other rows. Choose "
                    "another name, or swap it with --replace."
                )
            decision.replaces = [*named, *decision.replaces]
        self._complete(decision, source)
        return decision

    def settle_repeats(
        self, decision: Decision, source: Source, parts: Sequence[Part], sketches: Sequence[Sketch]
    ) -> None:
        """Refuse the parts that were read if they repeat the store's rows, or swap those out."""
        policy, replaced = self._policy, {batch.slot for batch in decision.replaces}
        is_alone = policy.revive and len(source.parts) == 1
        repeats = [
            one
            for one in self._finder.find(parts, sketches, self._revision.history)
            if one.taken.batch.slot not in replaced
            if one.taken.batch.node or self._stays_dropped(one.taken, decision, is_alone)
        ]
        if not repeats:
            return
        places = list(dict.fromkeys(one.taken.origin.location for one in repeats))
        taken = [one for place in places for one in self._taken.of(place)]
        can_swap = all(places) and all(one.batch.node for one in taken)
        can_swap &= policy.revive or all(one.share >= _MOST for one in repeats)
        if not (can_swap and policy.replace) or any(exists(place or "") for place in places):
            how = policy.how_to_replace if can_swap else None
            repeated = [*self._just_moved(), *(one.taken for one in repeats)]
            raise store_repeat_error(repeats[0].part, repeated, how)
        decision.swap(taken)
        self._complete(decision, source)

    def undo(self) -> None:
        """Take back the last decision's changes to the revision, since its source is refused."""
        self._revision.history[:], self._revision.moved = self._before
        self._index()

    def _just_moved(self) -> list[IngestedRange]:
        """Return, as they were, the rows that the last decision found at the top of a new file."""
        return [
            IngestedRange(before, number)
            for before, now in zip(self._before[0], self._revision.history, strict=False)
            for number, origin in enumerate(before.origins)
            if before is not now and origin.location != now.origins[number].location
        ]

    def _stays_dropped(self, taken: IngestedRange, decision: Decision, asked: bool) -> bool:
        """Dropped rows stay out, but for those of memory, or of a file that is taken anew."""
        location = taken.origin.location
        return location not in (None, *decision.renewed) and not self._revives([taken], asked)

    def _complete(self, decision: Decision, source: Source) -> None:
        """Add the rows of the replaced batches that are to stay, and put all parts in order."""
        decision.replaces = list({batch.slot: batch for batch in decision.replaces}.values())
        decision.parts = _join_parts([*decision.parts, *self._carried_over(decision, source)])

    def accept(self, decision: Decision, batch: Batch | None) -> None:
        """Put the batch that was read for a decision into the revision. None has no rows."""
        revision = self._revision
        for note in decision.notes:
            warn(note)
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
        warn(f"{name} {why}. Its batches are swapped for one of all its rows{returns}.")
        decision.swap(taken, part)

    def _check_holes(self, part: Part, holes: list[IngestedRange], has_changed: bool) -> None:
        """Warn if dropped rows may have moved: the file has changed, or 0.1.0 misread it."""
        matcher = self._matcher
        with suppress(InputError):
            if matcher.first_misread(holes) or (
                has_changed and matcher.first_change(part, holes, reread=False)
            ):
                warn(
                    f"The dropped rows of {part.reader.name} are not as they were read. They are "
                    f"left out by their places, up to row {holes[-1].origin.stop:,}, so if rows "
                    "have moved, some may be lost or come back."
                )

    def _revives(self, taken: list[IngestedRange], asked: bool) -> bool:
        return asked and (self._policy.replace or not any(one.batch.expired for one in taken))

    def _renew(self, part: Part, decision: Decision) -> None:
        """Take a file as a new one of its name."""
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
        else:
            if reader.fills_gaps and not self._matcher.options.allow_absent_chunks:
                check_written(part, last.stop, untouched, self._matcher.plan)
            decision.parts.append(replace(part, start=last.stop))

    def _sort_unknown(self, part: Part, decision: Decision, asked: bool) -> None:
        """A file at a new path may be a copy of a known one: whole, longer or shorter."""
        if self._policy.may_repeat or not self._taken:
            decision.parts.append(part)
            return
        matcher = self._matcher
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
            if rows := prefix_rows(part, taken, matcher):
                decision.reason = f"its {rows:,} rows are the first of batch {name!r}"
                return
        if not (rekeyed := self._rekeyed(part)):
            decision.parts.append(part)
        elif self._policy.replace:
            decision.swap(self._taken.of(rekeyed.origin.location), part)
        else:
            raise self._repeat_error(part, rekeyed)

    def _repeat_error(self, part: Part, taken: IngestedRange) -> InputError:
        return store_repeat_error(part, [taken], self._policy.how_to_replace)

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
            raise self._repeat_error(part, taken[0])
        rest = replace(part, start=stop)
        if rival and matcher.has_rows_from(rival, stop) and not matcher.has_left(taken):
            found = compare(rest, replace(rival, start=stop), matcher.plan)
            if found.first_ends:
                decision.reason = f"its rows are the first of {rival.reader.name}"
                return
            if not found.second_ends:
                raise self._repeat_error(part, taken[0])
            decision.parts = [one for one in decision.parts if one.reader is not rival.reader]
        decision.notes.append(
            f"{part.reader.name} starts with the {stop:,} rows of batch {name!r}, so only its "
            "other rows are added, and the store now looks for those in it too."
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
        return matcher.shared_rows(part, taken) == stop

    def _alike(self, part: Part) -> list[list[IngestedRange]]:
        """Return what was taken from each file that started with the same row."""
        return self._taken.starting_with(self._matcher.heads(part)) if self._taken else []

    def _carried_over(self, decision: Decision, source: Source) -> list[Part]:
        """Return the rows of the replaced batches that are to stay, and so must be read again."""
        head, parts = self._revision.head, []
        given = {part.reader.location: part for part in source.parts}
        for batch in decision.replaces:
            for number, origin in enumerate(batch.origins):
                place = origin.location
                if place in decision.renewed or _includes(decision.parts, origin):
                    continue
                # An untouched text file may have been read by a guess, which reopening confirms.
                reader = given[place].reader if place in given else None
                if reader and (reader.typed or reader.stamp(0, None) != origin.stamp):
                    parts.append(replace(given[place], start=origin.start, stop=origin.stop))
                elif reader or batch.name != self._policy.name:
                    parts.append(reopen_origin(head, batch, head.detail(batch), number))
        return parts

    def _index(self) -> None:
        self._taken = TakenRows(self._revision.history)


def _includes(parts: Iterable[Part], origin: Origin) -> bool:
    """Tell whether some parts have an origin's first row."""
    own = (part for part in parts if part.reader.location == origin.location)
    return any(part.start <= origin.start < (part.stop or inf) for part in own)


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
