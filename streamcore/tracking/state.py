"""The stored state of one tracked fit: read it, and commit the next. These keys are the layout."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import accumulate
from typing import Any

from streamcore.design.labels import Label
from streamcore.design.rows import Rows
from streamcore.engine.question import Answer, Task
from streamcore.errors import DamagedStoreError, StreamcoreError
from streamcore.linalg.threads import parallel_map
from streamcore.store.append.sidecars import replace_sidecar
from streamcore.store.append.transaction import Transaction
from streamcore.store.format.objects import PACKED, read_object
from streamcore.store.format.records import Batch
from streamcore.store.format.sidecars import is_replaced, read_sidecar
from streamcore.store.format.snapshot import Snapshot
from streamcore.tracking.packing import (
    pack_cohort,
    pack_ring,
    pack_segment,
    unpack_cohort,
    unpack_ring,
    unpack_segment,
)
from streamcore.tracking.segments import BatchState, Cohort, Ring, Segment


class LostStateError(StreamcoreError):
    """An object of a tracked fit is damaged, or another writer has freed it."""


class UnwrittenStateError(StreamcoreError):
    """An object of a tracked fit could not be written."""


class State:
    """What is known of some batches of a version. `work` writes the objects of the next state.

    A batch whose objects are damaged is left out, and named in `lost`. With `thorough`, every
    object is checked at once, and otherwise when it is first needed.
    """

    def __init__(
        self, head: Snapshot, name: str, batches: Sequence[Batch], work: Transaction, thorough: bool
    ) -> None:
        self._head, self._name, self._work = head, name, work
        self._of_fit, self._thorough = batches, thorough
        self.sidecar = read_sidecar(head.backend, name)
        self.lost: list[str] = []
        #: The state of each batch, by its detail.
        self.batches: dict[str, BatchState] = {}
        self._loaded: dict[str, BatchState] = {}
        self.is_fresh = False
        #: The object of each cohort that is stored, and the size of each object.
        self._cohorts: dict[Cohort, str] = {}
        self._sizes: dict[str, int] = {}

    def load(self, tasks: Sequence[Task], room: int) -> None:
        """Read the segments of the fit's batches, and hold as many rows of rings as have `room`.

        An entry of release 0.2.0 has no `parts`, and its batch counts as new.
        """
        while not self.is_fresh:
            entries = self.sidecar.body.get("batches", {})
            known = [one for one in self._of_fit if "parts" in entries.get(one.detail, ())]
            cohort = cache(partial(self._get_cohort, tasks))
            each = (entries[batch.detail] for batch in known)
            rows = accumulate(entries[batch.detail]["kept_rows"] for batch in known)
            found = [self._load(x, cohort, n <= room) for x, n in zip(each, rows, strict=True)]
            if all(found) or not is_replaced(self._head.backend, self.sidecar):
                pairs = list(zip(known, found, strict=True))
                self.lost = [batch.name for batch, one in pairs if not one]
                self._loaded = {batch.detail: one for batch, one in pairs if one}
                self.batches = dict(self._loaded)
                return
            if self.sidecar.body.get("formula"):
                raise LostStateError("Another writer may have changed the formula's state.")
            self.sidecar = read_sidecar(self._head.backend, self._name)

    @property
    def answers(self) -> list[Answer]:
        """The last coefficients of each fit, if there are any."""
        body = {} if self.is_fresh else self.sidecar.body
        labels = [label and Label(*label) for label in body.get("labels", ())]
        return [dict(zip(labels, own, strict=True)) for own in body.get("answers", ())]

    def get(self, name: str) -> bytes:
        """Read one of its objects."""
        try:
            return read_object(self._head.backend, name)
        except DamagedStoreError as error:
            raise LostStateError(str(error)) from error

    def put(self, data: bytes) -> str:
        """Store an object of the next state."""
        try:
            return self._work.put(data, PACKED)
        except (OSError, StreamcoreError) as error:
            raise UnwrittenStateError(str(error)) from error

    def rows_of(self, ring: Ring) -> Sequence[Rows]:
        """Return each task's rows of a ring."""
        return ring.rows or unpack_ring(self.get(ring.name), len(ring.counts))

    def store(self, segment: Segment) -> Segment:
        """Write a segment that has been split, and return it without the rows of its rings."""
        names = self._put_segment(segment)
        rings = [replace(one, name=name) for one, name in zip(segment.rings, names, strict=True)]
        return replace(segment, rings=rings).released()

    def bytes_per_row(self) -> float | None:
        """Return the bytes that a kept row has taken so far, with its share of all else."""
        entries = [self.sidecar.body["batches"][detail] for detail in self._loaded]
        rows = sum(entry["kept_rows"] for entry in entries)
        return sum(entry["bytes"] for entry in entries) / rows if rows else None

    def start_over(self) -> None:
        """Forget the batches and the answers, whose columns are no longer those of the fit."""
        self.batches, self._loaded, self.is_fresh = {}, {}, True

    def forget_new(self) -> None:
        """Go back to the batches as they were stored."""
        self.batches = dict(self._loaded)

    def hold_places(self, batches: Sequence[Batch]) -> None:
        """List some batches, and keep nothing of any."""
        self.batches = {b.detail: BatchState([], b.rows, b.skipped_rows) for b in batches}

    def commit(self, answers: Sequence[Answer], facts: dict[str, Any]) -> None:
        """Store the batches, with the answers and other facts, unless a newer state is there."""
        version, old = self._head.manifest.version, self.sidecar
        if old.body.get("version", 0) > version:
            return
        kept = {detail: one for detail, one in self.batches.items() if one.can_be_stored}
        new = {detail: one for detail, one in kept.items() if one is not self._loaded.get(detail)}
        segments = [segment for one in new.values() for segment in one.segments]
        for cohort in filter(None, (segment.cohort for segment in segments)):
            if cohort not in self._cohorts:
                self._cohorts[cohort] = self._put_sized(pack_cohort(cohort))
        names = dict(zip(segments, parallel_map(self._put_segment, segments), strict=True))
        entries = {
            detail: self._entry(one, names) if detail in new else old.body["batches"][detail]
            for detail, one in kept.items()
        }
        cohorts = {
            self._cohorts[s.cohort] for one in kept.values() for s in one.segments if s.cohort
        }
        labels = list(answers[0]) if answers else []
        body = facts | {
            "version": version,
            "labels": [label and list(label) for label in labels],
            "answers": [[answer[label] for label in labels] for answer in answers],
            "batches": entries,
            "bytes": facts.get("bytes", 0) + sum(map(self._sizes.__getitem__, cohorts)),
        }
        # Solving again can change the last digits of an answer, which is no reason to write.
        if any(old.body.get(key) != body[key] for key in body.keys() - {"answers", "trace"}):
            try:
                replace_sidecar(self._work, old, body)
            except (OSError, StreamcoreError) as error:
                raise UnwrittenStateError(str(error)) from error

    def _load(
        self, entry: dict[str, Any], cohort: Callable[[str], Cohort], holds: bool
    ) -> BatchState | None:
        try:
            for name in entry["objects"] if self._thorough else ():
                self.get(name)
            each = (
                unpack_segment(self.get(names[0]), of_cohort and cohort(of_cohort), names)
                for of_cohort, *names in entry["parts"]
            )
            segments = [segment if holds else segment.released() for segment in each]
        except LostStateError:
            return None
        return BatchState(segments, entry["rows"], entry["skipped_rows"], entry["missing"])

    def _get_cohort(self, tasks: Sequence[Task], name: str) -> Cohort:
        cohort = unpack_cohort(data := self.get(name), tasks)
        self._cohorts[cohort], self._sizes[name] = name, len(data)
        return cohort

    def _put_sized(self, data: bytes) -> str:
        self._sizes[name := self.put(data)] = len(data)
        return name

    def _put_segment(self, segment: Segment) -> list[str]:
        """Return the names of its own object and of any outer ring's. Write them if need be."""
        if segment.rings and segment.rings[0].name:
            return [ring.name for ring in segment.rings]
        outer = (pack_ring(ring.rows) for ring in segment.rings[1:])
        return list(map(self._put_sized, (pack_segment(segment), *outer)))

    def _entry(self, batch: BatchState, names: dict[Segment, list[str]]) -> dict[str, Any]:
        own: list[list[Any]] = [
            [one.cohort and self._cohorts[one.cohort], *names[one]] for one in batch.segments
        ]
        return {
            "parts": own,
            "objects": list(dict.fromkeys(name for part in own for name in part if name)),
            "bytes": sum(self._sizes[name] for name in {x for part in own for x in part[1:]}),
            "kept_rows": sum(segment.kept_rows for segment in batch.segments),
            "rows": batch.rows,
            "skipped_rows": batch.skipped,
            "missing": batch.missing,
        }
