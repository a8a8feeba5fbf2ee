"""Find the rows of a store that a new batch repeats, from the sketches in their details."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from streamcore.errors import InputError
from streamcore.filesystem import files
from streamcore.linalg.threads import parallel_map, thread_budget
from streamcore.sources.overlap import find_overlaps
from streamcore.sources.repeats import IF_MEANT, in_order
from streamcore.sources.sketch import Sketch, sketch_rows
from streamcore.sources.source import Part
from streamcore.sources.values import Values
from streamcore.store.append.fingerprints import IngestedRange
from streamcore.store.backends.base import Backend
from streamcore.store.format.records import Batch
from streamcore.store.format.relocation import exists
from streamcore.store.format.snapshot import load_node, read_detail
from streamcore.tree.forest import Stored
from streamcore.tree.settings import Plan

# So many of the last batches are compared among those that were dropped, and among those that an
# earlier release wrote without sketches.
_RECENT = 64
# Each detail is one request, and on S3 their time is all waiting.
_REMOTE_THREADS = 16


@dataclass(frozen=True, eq=False)
class Repeat:
    """A new part, some rows that it repeats, and about what share of those it holds."""

    part: Part
    taken: IngestedRange
    share: float


class RepeatFinder:
    """The sketches of a store's batches, each read once."""

    def __init__(self, backend: Backend, plan: Plan) -> None:
        self._backend, self._plan = backend, plan
        self._sketches: dict[str, list[Sketch] | None] = {}

    def find(
        self, parts: Sequence[Part], sketches: Sequence[Sketch], history: Sequence[Batch]
    ) -> list[Repeat]:
        """Compare the sketches of some new parts with the rows of a store."""
        dropped = [batch for batch in history if not batch.node][-_RECENT:]
        batches = [*dropped, *(batch for batch in history if batch.node)]
        self._read(batch for batch in batches if batch.detail not in self._sketches)
        for batch in batches[-_RECENT:]:
            if batch.node and self._sketches[batch.detail] is None:
                self._sketches[batch.detail] = self._of_coreset(batch)
        taken = {
            IngestedRange(batch, number): sketch
            for batch in batches
            for number, sketch in enumerate(self._sketches[batch.detail] or ())
        }
        ranges, count = list(taken), len(taken)
        return [
            Repeat(parts[one.later - count], ranges[one.earlier], one.share)
            for one in find_overlaps([*taken.values(), *sketches], count)
            if one.earlier < count
        ]

    def _read(self, batches: Iterable[Batch]) -> None:
        def read(batch: Batch) -> None:
            found = read_detail(self._backend, batch.detail).sketches
            self._sketches[batch.detail] = in_order(found, len(batch.origins)) if found else None

        with thread_budget(_REMOTE_THREADS if files.is_remote(self._backend.location) else 1):
            parallel_map(read, list(batches))

    def _of_coreset(self, batch: Batch) -> list[Sketch]:
        """A node holds original rows with their numbers, so it is a sample of each origin."""
        node, schema = load_node(self._backend, Stored(batch.node or "")), self._plan.schema
        order = np.argsort(node.index)
        starts = [0, *accumulate(one.stop - one.start for one in batch.origins)]
        edges = np.searchsorted(node.index[order], starts).tolist()
        return sketch_rows(Values.of(node.table, schema.kinds).take(order), edges, schema.names)


def store_repeat_error(part: Part, taken: Sequence[IngestedRange], how: str | None) -> InputError:
    """Refuse a part that repeats some of a store's rows. `how` swaps them, if that can be done."""
    places = list(dict.fromkeys(one.origin.location for one in taken))
    names = " and ".join(files.display(place) if place else "memory" for place in places[:2])
    if not how:
        cure = "Leave those rows out of it."
    elif len(places) > 1:
        cure = f"If it stands for the files that it joins, delete them and {how}."
    else:
        move = f"move it to {names} and " * exists(places[0] or "")
        cure = f"If it corrects that file, {move}{how}."
    return InputError(
        f"{part.reader.name} repeats rows that batch {taken[0].batch.name!r}"
        f"{' and others' * (len({one.batch.slot for one in taken}) > 1)} took from {names}. The "
        f"store would get those rows twice. {cure} {IF_MEANT}"
    )
