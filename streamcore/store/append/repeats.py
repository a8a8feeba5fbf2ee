"""Find the rows of a store that a new batch repeats, from the sketches in their details."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, chain

import numpy as np

from streamcore.errors import InputError
from streamcore.filesystem import files
from streamcore.linalg.threads import parallel_map, thread_budget
from streamcore.sources.overlap import find_overlaps
from streamcore.sources.repeats import IF_MEANT, in_order, read_sketches
from streamcore.sources.sketch import Sketch, sketch_rows
from streamcore.sources.source import Part
from streamcore.sources.values import Values
from streamcore.store.append.fingerprints import IngestedRange
from streamcore.store.format.records import Batch, Detail
from streamcore.store.format.relocation import exists
from streamcore.store.format.rereading import from_origins
from streamcore.store.format.snapshot import Snapshot, load_node, read_detail
from streamcore.tree.forest import Stored
from streamcore.tree.settings import Plan

# So many of the last batches are compared among those that were dropped, and among those that an
# earlier release wrote without sketches.
_RECENT = 64
# The very last of those without sketches are read again, if they have at most so many rows.
_READ_AGAIN, _MOST_READ = 2, 10_000_000
# Each detail is one request, and on S3 their time is all waiting.
_REMOTE_THREADS = 16
# The sampled rows that are held from one source to the next, of about 20 bytes each.
_HELD_ROWS = 2_000_000


@dataclass(frozen=True, eq=False)
class Repeat:
    """A new part, some rows that it repeats, and about what share of those it holds."""

    part: Part
    taken: IngestedRange
    share: float


class RepeatFinder:
    """Compares new sketches with those of a store's batches, and holds some for the next source."""

    def __init__(self, head: Snapshot, plan: Plan) -> None:
        self._head, self._backend, self._plan = head, head.backend, plan
        self._held: dict[str, list[Sketch]] = {}
        self._room = _HELD_ROWS

    def find(
        self, parts: Sequence[Part], sketches: Sequence[Sketch], history: Sequence[Batch]
    ) -> list[Repeat]:
        """Return the rows of a store that some new parts repeat."""
        dropped = [batch for batch in history if not batch.node][-_RECENT:]
        batches = [*dropped, *(batch for batch in history if batch.node)]
        ages = {batch.detail: age for age, batch in enumerate(batches[::-1]) if batch.node}
        wanted = np.sort(np.concatenate([one.all_hashes for one in sketches]))

        def suspects(batch: Batch) -> list[tuple[IngestedRange, Sketch]]:
            each = enumerate(self._sketches(batch, ages.get(batch.detail, _RECENT)))
            return [(IngestedRange(batch, n), one) for n, one in each if one.has_any_of(wanted)]

        with thread_budget(_REMOTE_THREADS if files.is_remote(self._backend.location) else 1):
            found = list(chain.from_iterable(parallel_map(suspects, batches)))
        if not found:
            return []
        return [
            Repeat(parts[one.later - len(found)], found[one.earlier][0], one.share)
            for one in find_overlaps([*(own for _, own in found), *sketches], len(found))
            if one.earlier < len(found)
        ]

    def _sketches(self, batch: Batch, age: int) -> list[Sketch]:
        """`age` counts the live batches after it."""
        if batch.detail in self._held:
            return self._held[batch.detail]
        detail = read_detail(self._backend, batch.detail)
        found = in_order(detail.sketches, len(batch.origins))
        if age < _RECENT and not detail.sketches:
            is_read = age < _READ_AGAIN and batch.source_rows <= _MOST_READ
            found = (is_read and self._of_sources(batch, detail)) or self._of_coreset(batch)
        if self._room > 0:
            self._held[batch.detail] = found
            self._room -= sum(len(one.hashes) for one in found)
        return found

    def _of_sources(self, batch: Batch, detail: Detail) -> list[Sketch]:
        """Return no sketch if the sources have gone or changed."""
        try:
            found = read_sketches(from_origins(self._head, batch, detail))
        except InputError:
            return []
        return in_order(found, len(batch.origins))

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
