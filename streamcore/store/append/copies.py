"""Judge a file at a new path, whose rows may be in the store under another.

Checksums prove that it holds whole ranges of another file, and that file itself can prove that it
holds the first rows. A sample can only suggest a near copy, which is therefore refused.
"""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from streamcore.errors import InputError, StreamcoreWarning
from streamcore.filesystem import files
from streamcore.sources.source import Part
from streamcore.store.append.fingerprints import FingerprintMatcher, IngestedRange
from streamcore.store.append.similarity import (
    Hashes,
    Sample,
    compare,
    first_rows,
    is_varied,
    leaf_samples,
    mostly_among,
)
from streamcore.store.format.records import Batch
from streamcore.store.format.relocation import exists
from streamcore.tree.settings import Plan

# Rows enough to recognise a file by, and the most leaves that are read to get them.
_GLANCE, _MOST_LEAVES = 64, 4
# In a batch of up to this many files, all pairs are compared. In a larger one, each of those that
# start alike is compared with a few neighbours in the order of their first rows.
_FEW_FILES, _NEIGHBOURS = 32, 3
_MEANT = "If its rows are meant to count as well, append it alone with --batch NAME."


class CopyFinder:
    """Compares new files with those that a store has taken."""

    def __init__(self, matcher: FingerprintMatcher) -> None:
        self._matcher, self._plan = matcher, matcher.plan
        self._samples: dict[tuple[str, int, int], Sample] = {}

    def prefix_rows(self, part: Part, taken: Sequence[IngestedRange]) -> int:
        """Count a file's rows if they are all among the first that were taken from another.

        One row, however often it is repeated, may agree by chance. It gets a warning, and 0.
        """
        matcher = self._matcher
        if matcher.has_rows_from(part, taken[-1].origin.stop):
            return 0
        try:
            original = matcher.reopen(taken)
            found = compare(part, original, self._plan)
            if not found.first_ends or matcher.first_change(original, taken, reread=False):
                return 0
        except InputError:
            return 0
        if not found.is_varied:
            _warn(f"{part.reader.name} holds only the first row of batch {taken[0].batch.name!r}")
        return found.shared if found.is_varied else 0

    def near_copy_of(
        self, part: Part, candidates: Sequence[Sequence[IngestedRange]]
    ) -> IngestedRange | None:
        """Return live rows that a file repeats, but for a few cells or rows."""
        lives = ([one for one in taken if one.batch.node] for taken in candidates)
        samples = {live[0]: self._sample(live) for live in lives if live}
        if not any(samples.values()):
            return None
        # Most files are ruled out by their first rows.
        rows = first_rows(part, self._plan, max(s.span(16) for s in samples.values()) + _GLANCE)
        samples = {one: s for one, s in samples.items() if np.isin(s.hashes, rows).any()}
        if samples:
            rows = first_rows(part, self._plan, max(s.span() for s in samples.values()) + _GLANCE)
        for one in (one for one, sample in samples.items() if sample.is_mostly_in(rows)):
            return one
        for one in [one for one, sample in samples.items() if sample.starts_like(rows)][:1]:
            _warn(f"{part.reader.name} starts with many rows of batch {one.batch.name!r}")
        return None

    def start_of(
        self, part: Part, candidates: Sequence[Sequence[IngestedRange]]
    ) -> IngestedRange | None:
        """Return the file, live or dropped, whose first piece a part starts with."""
        for taken in candidates:
            if (rows := self._matcher.starts_with(part, taken)) and is_varied(
                first_rows(part, self._plan, min(rows, 4 * _GLANCE))
            ):
                return taken[0]
        return None

    def held_by(
        self, part: Part, candidates: Sequence[Sequence[IngestedRange]]
    ) -> list[Sequence[IngestedRange]]:
        """Return those of some live files most of whose sampled rows are somewhere in a part."""
        samples = [np.unique(self._sample(taken).hashes) for taken in candidates]
        found = mostly_among(samples, part, self._plan)
        return [taken for taken, is_held in zip(candidates, found, strict=True) if is_held]

    def _sample(self, live: Sequence[IngestedRange]) -> Sample:
        """Sample a file's first leaf, and the next few if that has little of it."""
        key, matcher = (live[0].batch.detail, live[0].number, len(live)), self._matcher
        if key not in self._samples:
            leaves = (
                sample
                for one in live
                for sample in leaf_samples(
                    matcher.backend, self._plan, matcher.detail(one.batch), one.number
                )
            )
            found: list[Sample] = []
            for sample in islice(leaves, _MOST_LEAVES):
                found.append(sample)
                if sum(map(len, found)) >= _GLANCE:
                    break
            if len(self._samples) >= _GLANCE:
                self._samples.clear()
            self._samples[key] = Sample.of(found)
        return self._samples[key]


def copy_error(part: Part, repeated: IngestedRange, how_to_replace: str) -> InputError:
    """Refuse a file that has some of the rows of another."""
    location = repeated.origin.location or ""
    other = files.display(location)
    cure = f"move it to {other} and {how_to_replace}" if exists(location) else how_to_replace
    return InputError(
        f"{part.reader.name} repeats rows that batch {repeated.batch.name!r} took from {other}, "
        f"and has others. The store would get those rows twice. If it corrects that file, {cure}. "
        f"{_MEANT}"
    )


def joined_error(
    part: Part, joined: Sequence[IngestedRange], how_to_replace: str | None
) -> InputError:
    """Refuse a file that joins others. There is no `how_to_replace` if some were dropped."""
    names = " and ".join(files.display(one.origin.location or "") for one in joined[:2])
    cure = f"If it stands for the files that it joins, delete them and {how_to_replace}."
    return InputError(
        f"{part.reader.name} repeats rows that the store took from {names}. The store would get "
        f"those rows twice. {cure if how_to_replace else 'Keep it out of the sources.'} {_MEANT}"
    )


def without_copies(parts: Sequence[Part], batch: Batch, plan: Plan) -> list[Part]:
    """Leave out each file of a batch that is a copy of another, or of its first rows.

    The files are compared after they have been read, when their first rows are known at no cost.
    A near copy stays, with a warning.
    """
    groups: dict[str, list[Part]] = defaultdict(list)
    for part, origin in zip(parts, batch.origins, strict=True):
        if origin.location and origin.head and not origin.start:
            groups[origin.head if len(parts) > _FEW_FILES else ""].append(part)
    left_out: set[Part] = set()
    for group in (group for group in groups.values() if len(group) > 1):
        tops = {part: first_rows(part, plan, 4 * _GLANCE) for part in group}
        is_few, earlier = len(group) <= _FEW_FILES, list[Part]()
        for part in group if is_few else sorted(group, key=lambda part: tops[part].tobytes()):
            for other in earlier[-(_FEW_FILES if is_few else _NEIGHBOURS) :]:
                if part not in left_out and (copy := _copy_among(other, part, tops, plan)):
                    left_out.add(copy)
            earlier = [one for one in (*earlier[-_FEW_FILES:], part) if one not in left_out]
    kept = (part for part in parts if part not in left_out)
    return [replace(part, number=number) for number, part in enumerate(kept)]


def _copy_among(first: Part, second: Part, tops: dict[Part, Hashes], plan: Plan) -> Part | None:
    """Return the one of two files whose rows are all the first of the other."""
    size = min(len(tops[first]), len(tops[second]))
    look_alike = Sample(np.arange(len(tops[first])), tops[first]).is_mostly_in(tops[second])
    if np.array_equal(tops[first][:size], tops[second][:size]):
        found = compare(first, second, plan)
        look_alike |= found.first_ends or found.second_ends
        if (found.first_ends or found.second_ends) and found.is_varied:
            copy, whole = (second, first) if found.second_ends else (first, second)
            warnings.warn(
                f"Left out {copy.reader.name}, which holds the first {found.shared:,} rows of "
                f"{whole.reader.name}. The store would get those rows twice. {_MEANT}",
                StreamcoreWarning,
                stacklevel=2,
            )
            return copy
    if look_alike:
        _warn(f"{second.reader.name} has many of the rows of {first.reader.name}")
    return None


def _warn(finding: str) -> None:
    message = f"{finding}. If it is a copy, the store gets those rows twice."
    warnings.warn(message, StreamcoreWarning, stacklevel=3)
