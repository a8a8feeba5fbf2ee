"""Tell whether a file or array still holds the rows that a store took from it, or from a copy."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from streamcore.errors import InputError
from streamcore.sources.leaf import Piece
from streamcore.sources.opening import open_location
from streamcore.sources.pruning import is_ruled_out
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.reader import Reader
from streamcore.sources.source import Part
from streamcore.store.backends.base import Backend
from streamcore.store.format.checksums import first_checksums, first_misfit
from streamcore.store.format.migration import migrate, stated
from streamcore.store.format.records import Batch, Detail, Origin
from streamcore.store.format.snapshot import read_detail
from streamcore.tree.settings import Plan


@dataclass(frozen=True, eq=False)
class IngestedRange:
    """One origin of one batch."""

    batch: Batch
    number: int

    @property
    def origin(self) -> Origin:
        """The rows that were taken."""
        return self.batch.origins[self.number]


@dataclass(frozen=True, eq=False)
class FingerprintMatcher:
    """Compares stamps, and where those differ, the checksums of the values."""

    backend: Backend
    plan: Plan
    options: ReadOptions
    _heads: dict[tuple[Reader, int], set[str]] = field(default_factory=dict)
    _details: dict[str, Detail] = field(default_factory=dict)

    def detail(self, batch: Batch) -> Detail:
        """Read a batch's own tree. The last few are kept, since files share those of a folder."""
        if batch.detail not in self._details:
            if len(self._details) > 16:
                self._details.clear()
            self._details[batch.detail] = read_detail(self.backend, batch.detail)
        return self._details[batch.detail]

    def reopen(self, taken: Sequence[IngestedRange]) -> Part:
        """Open the file that some rows were taken from, as it was opened then."""
        location, options = taken[0].origin.location or "", self.detail(taken[-1].batch).options
        options = migrate(location, options, self.plan.schema, self._pieces(taken))
        return Part.of(0, open_location(location, options), self.plan.schema)

    def first_change(
        self, part: Part, taken: Sequence[IngestedRange], reread: bool
    ) -> Piece | None:
        """Return the first piece whose rows are no longer the same, or None.

        With `reread`, other options than before also put a file in doubt.
        """
        stamp = part.reader.stamp
        if reread and self._has_other_options(part, taken[-1].batch):
            return self._first_unlike(part, self._pieces(taken))
        doubted = [t for t in taken if stamp(t.origin.start, t.origin.stop) != t.origin.stamp]
        pieces = [p for p in self._pieces(doubted) if stamp(p.start, p.stop) != p.stamp]
        # Release 0.2.0 took no checksums of carried columns, so any of those may have changed.
        unknown = (
            p for p in pieces if reread and self.plan.carried and p.is_read and not p.carried
        )
        return self._first_unlike(part, pieces) or next(unknown, None)

    def first_misread(self, taken: Sequence[IngestedRange]) -> Piece | None:
        """Return a piece that release 0.1.0 read otherwise than this one does, or None.

        Its faults were those of a whole column, so the ends are enough.
        """
        pieces = self._pieces([one for one in taken if not one.origin.checked])
        with suppress(InputError):
            if pieces:
                return self._first_unlike(self.reopen(taken), [*pieces[:1], *pieces[1:][-1:]])
        return None

    def heads(self, part: Part) -> set[str]:
        """Return the checksums of the first row, by which a copy is first suspected."""
        key = part.reader, part.start
        if key not in self._heads:
            self._heads[key] = first_checksums(part, self.plan.schema)
        return self._heads[key]

    def starts_alike(self, part: Part, taken: Sequence[IngestedRange]) -> bool:
        """Tell whether a file has its old first row, and so is not a new one of that name."""
        first = taken[0].origin
        untouched = first.start > 0 or part.reader.stamp(0, first.stop) == first.stamp
        return untouched or first.head in self.heads(part)

    def has_left(self, taken: Sequence[IngestedRange]) -> bool:
        """Tell whether a file is no longer where it was."""
        try:
            return not self.starts_alike(self.reopen(taken), taken)
        except InputError:
            return True

    def shared_rows(self, part: Part, taken: Sequence[IngestedRange]) -> int:
        """Count the first rows that are those taken from another file, in whole ranges."""
        unlike = self._first_unlike(part, self._pieces(taken))
        stops = (one.origin.stop for one in taken)
        return max((stop for stop in stops if unlike is None or stop <= unlike.start), default=0)

    def has_rows_from(self, part: Part, start: int) -> bool:
        """Tell whether there are rows after the first `start`."""
        if part.reader.rows is not None:
            return part.reader.rows > start
        return bool(self.heads(replace(part, start=start)))

    def _has_other_options(self, part: Part, batch: Batch) -> bool:
        before = stated(self.detail(batch).options)
        # Batches of release 0.1.0 have another default, which matters only to text.
        if part.reader.typed:
            before = replace(before, skip_footer=self.options.skip_footer)
        return before != self.options

    def _pieces(self, taken: Sequence[IngestedRange]) -> list[Piece]:
        details = (self.detail(one.batch).pieces_of(one.number) for one in taken)
        return sorted((piece for some in details for piece in some), key=lambda piece: piece.start)

    def _first_unlike(self, part: Part, pieces: list[Piece]) -> Piece | None:
        where = self.plan.schema.where
        unread = (p for p in pieces if not p.is_read and not is_ruled_out(part, where, p))
        found = first_misfit(part, [piece for piece in pieces if piece.is_read], self.plan.schema)
        return min(filter(None, [found, next(unread, None)]), key=lambda p: p.start, default=None)
