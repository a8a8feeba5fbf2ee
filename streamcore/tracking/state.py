"""The stored state of one tracked fit: read it, and commit the next. These keys are the layout."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from streamcore.design.labels import Label
from streamcore.errors import DamagedStoreError, StreamcoreError
from streamcore.linalg.threads import parallel_map
from streamcore.store.append.sidecars import replace_sidecar
from streamcore.store.append.transaction import Transaction
from streamcore.store.format.objects import PACKED, read_object
from streamcore.store.format.records import Batch
from streamcore.store.format.sidecars import is_replaced, read_sidecar
from streamcore.store.format.snapshot import Snapshot
from streamcore.tracking.packing import get_segment, put_segment
from streamcore.tracking.segments import BatchState, Segment
from streamcore.tracking.union import Answer


class LostStateError(StreamcoreError):
    """An object of a tracked fit is damaged, or another writer has freed it."""


class UnwrittenStateError(StreamcoreError):
    """An object of a tracked fit could not be written."""


@dataclass(eq=False)
class _Stored:
    """The objects of one segment with their sizes, its own last."""

    sizes: dict[str, int] = field(default_factory=dict)
    name: str = ""


class State:
    """What is known of some batches of a version. `work` writes the objects of the next state.

    A batch whose objects are damaged is left out, and named in `lost`. With `thorough`, every
    object is checked at once, and otherwise when it is first needed.
    """

    def __init__(
        self, head: Snapshot, name: str, batches: Sequence[Batch], work: Transaction, thorough: bool
    ) -> None:
        self._head, self._work, self._thorough = head, work, thorough
        self._stored: dict[Segment, _Stored] = {}
        while True:
            self.sidecar = read_sidecar(head.backend, name)
            entries = self.sidecar.body.get("batches", {})
            known = [batch for batch in batches if batch.detail in entries]
            found = parallel_map(lambda batch: self._load(entries[batch.detail]), known)  # noqa: B023
            if all(found) or not is_replaced(head.backend, self.sidecar):
                break
        self.lost = [batch.name for batch, one in zip(known, found, strict=True) if not one]
        #: The state of each batch, by its detail.
        self.batches = {b.detail: one for b, one in zip(known, found, strict=True) if one}
        self._loaded, self.is_fresh = dict(self.batches), False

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

    def store(self, segment: Segment) -> Segment:
        """Write a segment now, and return it without the rings that it held."""
        lighter = get_segment(self._put_segment(segment).name, self.get)
        self._stored[lighter] = self._stored.pop(segment)
        return lighter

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
        parallel_map(self._put_segment, [s for one in new.values() for s in one.segments])
        labels = list(answers[0]) if answers else []
        body = facts | {
            "version": version,
            "labels": [label and list(label) for label in labels],
            "answers": [[answer[label] for label in labels] for answer in answers],
            "batches": {
                detail: self._entry(one) if detail in new else old.body["batches"][detail]
                for detail, one in kept.items()
            },
        }
        # Solving again can change the last digits of an answer, which is no reason to write.
        if any(old.body.get(key) != body[key] for key in body.keys() - {"answers", "trace"}):
            try:
                replace_sidecar(self._work, old, body)
            except (OSError, StreamcoreError) as error:
                raise UnwrittenStateError(str(error)) from error

    def _load(self, entry: dict[str, Any]) -> BatchState | None:
        try:
            for name in entry["objects"] if self._thorough else ():
                self.get(name)
            segments = [get_segment(name, self.get) for name in entry["segments"]]
        except LostStateError:
            return None
        return BatchState(segments, entry["rows"], entry["skipped_rows"], entry["missing"])

    def _put_segment(self, segment: Segment) -> _Stored:
        if segment not in self._stored:
            stored = _Stored()

            def put(data: bytes) -> str:
                stored.sizes[name := self.put(data)] = len(data)
                return name

            stored.name = put_segment(segment, put)
            self._stored[segment] = stored
        return self._stored[segment]

    def _entry(self, batch: BatchState) -> dict[str, Any]:
        stored = [self._stored[segment] for segment in batch.segments]
        sizes = {name: size for one in stored for name, size in one.sizes.items()}
        bands = [band for segment in batch.segments for band in segment.bands]
        return {
            "segments": [one.name for one in stored],
            "objects": list(sizes),
            "bytes": sum(sizes.values()),
            "kept_rows": sum(ring.count for band in bands for ring in (*band.rings, band.sample)),
            "rows": batch.rows,
            "skipped_rows": batch.skipped,
            "missing": batch.missing,
        }
