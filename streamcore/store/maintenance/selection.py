"""Choose batches: to drop them, or to answer from them alone."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from streamcore import options
from streamcore.errors import InputError, listing, unknown, warn
from streamcore.store.append.revision import Revision
from streamcore.store.append.transaction import Transaction
from streamcore.store.backends.base import Backend
from streamcore.store.format.manifest import Manifest
from streamcore.store.format.records import Batch
from streamcore.store.format.snapshot import Snapshot, latest
from streamcore.store.maintenance.dates import Dates, dates_of, require_dates

#: The dates of some batches, by their details.
BatchDates = Mapping[str, Dates | None]

# A batch that is so many days after all others may have the wrong year.
_MISTYPED_DAYS = 300


def choose_batches(batches: Sequence[Batch], wanted: Sequence[str], where: str) -> list[Batch]:
    """Return, in order, the batches that some names and ranges ``first..last`` stand for."""
    place = {batch.name: position for position, batch in enumerate(batches)}
    picked: set[int] = set()
    for item in wanted:
        first, last = (item, item) if item in place or ".." not in item else item.split("..", 1)
        for name in {first, last} - {""} if item else [item]:
            if name not in place:
                raise unknown("batch", name, place, where)
        ends = sorted([place.get(first, 0), place.get(last, len(batches) - 1)])
        picked.update(range(max(ends[0], 0), ends[1] + 1))
    return [batches[position] for position in sorted(picked)]


@dataclass(frozen=True, kw_only=True)
class Window:
    """Which batches to use or keep: some by name, the `last` so many, or those of so many `days`.

    With `date_columns`, batches are in the order of their dates, and days count back from the
    newest. Otherwise they are in the order of their appends, and days count from those.
    """

    batches: tuple[str, ...] | None = None
    last: int | None = None
    days: float | None = None
    date_columns: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        batches: Any = None,
        last: Any = None,
        days: Any = None,
        date_column: Any = None,
        prefix: str = "",
    ) -> "Window":
        """Check the user's options, whose names start with `prefix`."""
        return cls(
            batches=None if batches is None else options.names(batches),
            last=None if last is None else options.count(f"{prefix}last", last),
            days=None if days is None else options.number(f"{prefix}days", days, 0, math.inf, True),
            date_columns=options.distinct("date column", options.names(date_column), least=0),
        )

    @property
    def is_limited(self) -> bool:
        """Whether it has a limit on batches or on days."""
        return self.last is not None or self.days is not None

    def to_json(self) -> dict[str, Any]:
        """Return the options that it was given."""
        given = {
            "batches": self.batches and list(self.batches),
            "last": self.last,
            "days": self.days,
            "date_column": list(self.date_columns) if self.is_limited else None,
        }
        return {name: value for name, value in given.items() if value}

    def choose(self, head: Snapshot, remember: bool = False) -> list[Batch]:
        """Return, in the store's order, the batches in the window. One with no date is not."""
        batches = head.batches
        if self.batches is not None:
            batches = choose_batches(batches, self.batches, head.name)
        if dates := self.dates(head, batches, remember, strict=True):
            batches = [batch for batch in batches if dates[batch.detail]]
        outside = {batch.detail for batch in self.outside(batches, dates)}
        return [batch for batch in batches if batch.detail not in outside]

    def dates(
        self, head: Snapshot, batches: Sequence[Batch], remember: bool, strict: bool = False
    ) -> BatchDates:
        """Return the dates of some batches, if it follows them."""
        if not (self.date_columns and self.is_limited):
            return {}
        return _without_future(
            batches, dates_of(head, batches, self.date_columns, remember, strict)
        )

    def outside(self, batches: Sequence[Batch], dates: BatchDates) -> list[Batch]:
        """Return the batches that either limit rules out. One with no date is never ruled out."""
        today = time.time() / 86_400
        if not self.date_columns:
            ages = [today - datetime.fromisoformat(b.time).timestamp() / 86_400 for b in batches]
            is_old = [self.days is not None and age > self.days for age in ages]
            return _outside(batches, is_old, self.last)
        known = _in_order(batches, dates, self.date_columns)
        if self.days is not None:
            require_dates([own for own, _ in known], self.date_columns)
        # A file that is dated in the future must not make all others look old.
        newest = max((own.median for own, _ in known if own.median <= today + 1), default=today)
        is_old = [
            self.days is not None and math.floor(newest) - math.floor(own.latest) >= self.days
            for own, _ in known
        ]
        ruled_out = {b.detail for b in _outside([b for _, b in known], is_old, self.last)}
        return [batch for batch in batches if batch.detail in ruled_out]

    def expired(self, batches: Sequence[Batch], dates: BatchDates) -> list[Batch]:
        """Return the batches to drop. One whose year may be mistyped evicts nothing by itself."""
        known = _in_order(batches, dates, self.date_columns)
        if self.days is not None and len(known) > 3 and known[-1][1] is batches[-1]:
            (before, _), (newest, batch) = known[-2:]
            if newest.is_date and newest.median - before.latest > max(self.days, _MISTYPED_DAYS):
                warn(
                    f"Batch {batch.name!r} is dated {newest.median - before.latest:,.0f} days "
                    "after all others. Its year may be mistyped, so it evicts none until another "
                    "follows."
                )
                batches = batches[:-1]
        return self.outside(batches, dates)


def _in_order(
    batches: Sequence[Batch], dates: BatchDates, columns: Sequence[str]
) -> list[tuple[Dates, Batch]]:
    known = [(own, batch) for batch in batches if (own := dates.get(batch.detail))]
    if len({own.is_date for own, _ in known}) > 1:
        odd = [batch.name for own, batch in known if not own.is_date]
        raise InputError(
            f"{listing(columns)} holds dates in some batches, and plain numbers in {listing(odd)}. "
            "Correct or drop those."
        )
    return sorted(known, key=lambda pair: pair[0].median)


def _without_future(batches: Sequence[Batch], dates: BatchDates) -> BatchDates:
    """Take the dates from batches that lie over a year ahead, unless all do."""
    limit, known = time.time() / 86_400 + 366, [b for b in batches if dates[b.detail]]
    future = [b for b in known if (own := dates[b.detail]) and own.is_date and own.median > limit]
    if not future or len(future) == len(known):
        return dates
    warn(f"Windows pass over {listing(b.name for b in future)}, whose dates are over a year ahead.")
    return {**dates, **dict.fromkeys(batch.detail for batch in future)}


def _outside(batches: Sequence[Batch], is_old: Sequence[bool], last: int | None) -> list[Batch]:
    first = len(batches) - (last or len(batches))
    return [batch for place, batch in enumerate(batches) if place < first or is_old[place]]


def drop(backend: Backend, names: Sequence[str], kept: Window) -> tuple[Snapshot, list[str]]:
    """Drop batches by name and by age, and return their names. One already gone is passed over."""
    dropped: list[str] = []

    def propose(head: Snapshot) -> Manifest | None:
        gone = {batch.name for batch in head.history} - {batch.name for batch in head.batches}
        revision = Revision(head)
        for batch in choose_batches(
            head.batches, [name for name in names if name not in gone], head.name
        ):
            revision.drop(batch)
        for batch in kept.expired(revision.batches, kept.dates(head, revision.batches, True)):
            revision.drop(batch, expired=True)
        dropped[:] = [batch.name for batch in revision.dropped]
        return revision.manifest(head.plan, work, "drop") if dropped else None

    with Transaction(backend) as work:
        return work.change(latest(backend), propose), dropped
