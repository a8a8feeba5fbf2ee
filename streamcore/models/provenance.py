"""The way back from a coreset to the rows that it stands for, and that way as plain values."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from streamcore.errors import InputError, StreamcoreError
from streamcore.sources.leaf import Piece, RowsGoneError
from streamcore.sources.opening import open_recipe
from streamcore.sources.reader import Recipe
from streamcore.sources.source import Part, Source
from streamcore.store.backends.opening import open_backend
from streamcore.store.format import serialisers
from streamcore.store.format.manifest import Manifest, log_line
from streamcore.store.format.migration import migrate
from streamcore.store.format.records import Batch
from streamcore.store.format.relocation import counterpart, exists
from streamcore.store.format.rereading import reread
from streamcore.store.format.snapshot import Snapshot
from streamcore.store.maintenance.selection import Window
from streamcore.tree.batch import add_counts
from streamcore.tree.settings import Plan


class Provenance(ABC):
    """Where some rows came from. Nothing is opened until `sources` is called."""

    @abstractmethod
    def sources(self) -> list[Source]:
        """Open the rows again, a source for each batch."""

    @abstractmethod
    def locations(self) -> list[str | None]:
        """Return the paths that no output may overwrite."""

    @abstractmethod
    def gaps(self) -> tuple[int | None, dict[str, int]]:
        """Return the rows that were skipped, if that is known, and the gaps in each column."""

    @abstractmethod
    def to_state(self) -> dict[str, Any]:
        """Return plain values, and any table that was given in memory."""


@dataclass(frozen=True, eq=False)
class StoredRows(Provenance):
    """Some batches of one version of a store, and the `window` that chose them if it is known."""

    head: Snapshot
    batches: Sequence[Batch]
    window: Window | None = None

    def sources(self) -> list[Source]:
        """Open the kept rows, or the batches' origins."""
        return [reread(self.head, batch) for batch in self.batches]

    def locations(self) -> list[str | None]:
        """Return the store and its origins."""
        batches = map(self.head.relocate, self.head.batches)
        origins = (origin.location for batch in batches for origin in batch.origins)
        return [self.head.backend.location, *origins]

    def gaps(self) -> tuple[int | None, dict[str, int]]:
        """Add up those of the batches."""
        return _gaps_of(self.batches)

    def to_state(self) -> dict[str, Any]:
        """Write the manifest and the batches as the store does."""
        return {
            "store": self.head.backend.location,
            "manifest": self.head.manifest.to_json(),
            "batches": list(map(serialisers.batch_to_json, self.batches)),
            "folder": str(Path.cwd()),
        }


@dataclass(frozen=True, eq=False)
class PlainRows(Provenance):
    """A source that was summarised without a store."""

    source: Source
    skipped: int | None = None
    missing: dict[str, int] = field(default_factory=dict)

    def sources(self) -> list[Source]:
        """Return the source, unless it is a stream."""
        if not all(part.reader.repeatable for part in self.source.parts):
            raise _unreadable()
        return [self.source]

    def locations(self) -> list[str | None]:
        """Return its files."""
        return [part.reader.location for part in self.source.parts]

    def gaps(self) -> tuple[int | None, dict[str, int]]:
        """Return those that were counted as it was read."""
        return self.skipped, self.missing

    def to_state(self) -> dict[str, Any]:
        """Write how to open each part again, and the checksums of its rows."""
        parts, gaps = [], {"skipped_rows": self.skipped, "missing": self.missing}
        for part in self.source.parts:
            if (recipe := part.reader.recipe()) is None:
                return {"parts": [], "pieces": [], **gaps}
            options = serialisers.options_to_json(recipe.options)
            opening = {"location": recipe.location, "data": recipe.data, "weights": recipe.weights}
            parts.append({**opening, "options": options, "start": part.start, "stop": part.stop})
        pieces = [list(map(serialisers.piece_to_json, p)) for p in self.source.expected or ()]
        return {"parts": parts, "pieces": pieces, "folder": str(Path.cwd()), **gaps}


@dataclass(frozen=True, eq=False)
class _UnpickledStore(Provenance):
    """The state of `StoredRows`. The store is looked for when it is first needed."""

    state: dict[str, Any]

    def sources(self) -> list[Source]:
        return self._rows.sources()

    def locations(self) -> list[str | None]:
        return self._rows.locations()

    def gaps(self) -> tuple[int | None, dict[str, int]]:
        return _gaps_of(list(map(serialisers.batch_from_json, self.state["batches"])))

    def to_state(self) -> dict[str, Any]:
        return self.state

    @cached_property
    def _rows(self) -> StoredRows:
        """Prefer the store that lies as it did from the working folder, if it has this version."""
        state = self.state
        backend, manifest = open_backend(state["store"]), Manifest.from_json(state["manifest"])
        if nearby := _nearby(state["store"], state):
            with suppress(StreamcoreError):
                if log_line(open_backend(nearby), manifest.version)["writer"] == manifest.writer:
                    backend = open_backend(nearby)
        batches = list(map(serialisers.batch_from_json, state["batches"]))
        return StoredRows(Snapshot(backend, manifest), batches)


@dataclass(frozen=True, eq=False)
class _UnpickledRows(Provenance):
    """The state of `PlainRows`. Its files may be gone, and the coreset is still of use."""

    state: dict[str, Any]
    plan: Plan

    def sources(self) -> list[Source]:
        if not self.state["parts"]:
            raise _unreadable()
        parts = [self._part(number, part) for number, part in enumerate(self.state["parts"])]
        expected = [tuple(map(serialisers.piece_from_json, p)) for p in self.state["pieces"]]
        return [Source(parts, self.plan.schema, self.plan.leaf_rows, expected=expected)]

    def locations(self) -> list[str | None]:
        return [self._locate(number) for number in range(len(self.state["parts"]))]

    def gaps(self) -> tuple[int | None, dict[str, int]]:
        return self.state.get("skipped_rows"), self.state.get("missing", {})

    def to_state(self) -> dict[str, Any]:
        return self.state

    def _part(self, number: int, state: dict[str, Any]) -> Part:
        location, options = self._locate(number), serialisers.options_from_json(state["options"])
        if location:
            pieces = (serialisers.piece_from_json(p) for leaf in self.state["pieces"] for p in leaf)
            own = [piece for piece in pieces if piece.part == number]
            options = migrate(location, options, self.plan.schema, own)
        recipe = Recipe(
            location=location, data=state["data"], options=options, weights=state["weights"]
        )
        part = Part.of(number, open_recipe(recipe), self.plan.schema)
        return replace(part, start=state["start"], stop=state["stop"])

    def _locate(self, number: int) -> str | None:
        """A file that has been written or removed gives way to its like in the working folder."""
        location = self.state["parts"][number]["location"]
        nearby = location and _nearby(location, self.state)
        if not nearby or not exists(nearby):
            return location
        piece = self._first_pieces.get(number)
        with suppress(InputError):
            options = serialisers.options_from_json(self.state["parts"][number]["options"])
            reader = open_recipe(Recipe(location=location, options=options))
            if piece and reader.stamp(piece.start, piece.stop) == piece.stamp:
                return location
        return nearby

    @cached_property
    def _first_pieces(self) -> dict[int, Piece]:
        pieces = [serialisers.piece_from_json(p) for leaf in self.state["pieces"] for p in leaf]
        return {piece.part: piece for piece in reversed(pieces)}


def provenance_from_state(state: dict[str, Any], plan: Plan) -> Provenance:
    """Reverse `Provenance.to_state`."""
    return _UnpickledStore(state) if "store" in state else _UnpickledRows(state, plan)


def no_way_back(plan: Plan) -> Provenance:
    """Return the provenance of rows that cannot be read again."""
    return _UnpickledRows({"parts": [], "pieces": []}, plan)


def _gaps_of(batches: Sequence[Batch]) -> tuple[int, dict[str, int]]:
    counts = [batch.missing for batch in batches]
    names = dict.fromkeys(name for missing in counts for name in missing)
    return sum(batch.skipped_rows for batch in batches), add_counts(counts, names)


def _nearby(location: str, state: dict[str, Any]) -> str | None:
    """Return what lies from the working folder as a location did when it was pickled."""
    found = state.get("folder") and counterpart(location, state["folder"], str(Path.cwd()))
    return found if found != location else None


def _unreadable() -> RowsGoneError:
    return RowsGoneError(
        "This needs the rows again, and a stream can be read only once. "
        "Put them in a store built with --keep-rows."
    )
