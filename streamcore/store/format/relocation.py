"""Find a store's sources after it has been moved or copied, with them or without.

A version records where its sources and the store itself were. If the store is now elsewhere, a
source is the file in the same place relative to it, and failing that the one at the recorded
path. A wrong choice gives no wrong rows, since every reading is compared with the checksums.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from streamcore.errors import StreamcoreError
from streamcore.filesystem import files, listing
from streamcore.store.backends.base import Backend
from streamcore.store.backends.opening import open_backend
from streamcore.store.format import manifest as manifests
from streamcore.store.format.records import Batch, Origin

#: Tells whether a location starts with the row that an origin of a batch started with.
StartsAlike = Callable[[str, Batch, Origin], bool]
#: A folder as it was and as it is, each as the steps of its path.
_Move = tuple[list[str], list[str]]

# How many sources are tried, from each end of the history, to infer a move.
_SAMPLED = 8


def find_moves(
    backend: Backend, home: str | None, history: Sequence[Batch], starts_alike: StartsAlike
) -> dict[str, str]:
    """Return the present location of each source that is not where a version says."""
    if home == backend.location:
        return {}
    firsts = {o.location: (b, o) for b in history for o in b.origins if o.location and not o.start}
    places = {o.location for batch in history for o in batch.origins if o.location}
    moves = _choose({one: counterpart(one, home, backend.location) for one in places if home})
    doubted = [old for old in moves if old in firsts and exists(old)]
    if home and doubted and not _is_same_store(backend, home):
        # The store has left and its sources have not, so it may have come beside other files.
        for old in doubted:
            if not starts_alike(moves[old], *firsts[old]) and starts_alike(old, *firsts[old]):
                del moves[old]
    if not moves and not files.is_remote(backend.location):
        local = [pair for place, pair in firsts.items() if not files.is_remote(place)]
        sample = local[::-1][:_SAMPLED] + local[:-_SAMPLED][:_SAMPLED]
        if move := _infer(backend, sample, starts_alike):
            moves = _choose({one: _apply(move, one) for one in places})
    return moves


def counterpart(location: str, then: str, now: str) -> str | None:
    """Return what lies from the folder `now` as a location lay from the folder `then`.

    >>> counterpart("s3://b/old/in/a.csv", "s3://b/old/store", "s3://b/x/new/store")
    's3://b/x/new/in/a.csv'
    """
    steps, old, new = map(_steps, (location, then, now))
    shared = next((n for n, step in enumerate(old) if steps[n : n + 1] != [step]), len(old))
    kept = len(new) - (len(old) - shared)
    if shared < _root_steps(then) or kept < _root_steps(now):
        return None
    return _apply((old[:shared], new[:kept]), location)


def exists(location: str) -> bool:
    """Tell whether a file or a folder can be found there."""
    with suppress(OSError, StreamcoreError):
        if files.is_remote(location):
            return files.is_file(location) or files.is_zarr(location) or listing.is_delta(location)
        return Path(location).exists()
    return False


def _choose(candidates: dict[str, str | None]) -> dict[str, str]:
    """Take the candidates that exist. A source that is in neither place goes with those."""
    others = {old: new for old, new in candidates.items() if new and new != old}
    found = {old: new for old, new in others.items() if exists(new)}
    gone = {old: new for old, new in others.items() if found and old not in found}
    return found | {old: new for old, new in gone.items() if not exists(old)}


def _infer(
    backend: Backend, sample: list[tuple[Batch, Origin]], starts_alike: StartsAlike
) -> _Move | None:
    """Find the move of a folder that holds the store, without knowing where the store was.

    It has been copied if the old folder has the same store. It has been moved if a source starts
    as it did in the new folder and no longer does in the old, or if the old folder has gone and
    a batch's name leads from the new one to a file.
    """
    here = _steps(backend.location)
    for batch, origin in sample:
        old = origin.location or ""
        for move in _possible_moves(_steps(old), here):
            new = _apply(move, old)
            if not new or not exists(new):
                continue
            if _is_same_store(backend, _join([*move[0], *here[len(move[1]) :]])):
                return move
            is_untouched = exists(old) and files.stamp(old) == origin.stamp
            if is_untouched or starts_alike(old, batch, origin):
                continue
            is_named = _join([*move[0], batch.name]) == old and not exists(_join(move[0]))
            if is_named or starts_alike(new, batch, origin):
                return move
    return None


def _possible_moves(source: list[str], store: list[str]) -> Iterator[_Move]:
    """Pair the folders above a source with those above the store, the nearest to it first."""
    for new in range(len(store) - 1, 0, -1):
        for old in range(1, len(source)):
            if source[:old] != store[:new]:
                yield source[:old], store[:new]


def _is_same_store(backend: Backend, other: str) -> bool:
    """Copies of a store share the random name of its first writer."""
    with suppress(OSError, StreamcoreError):
        twin, first = open_backend(other), manifests.versions(backend)[0]
        writers = {manifests.log_line(one, first)["writer"] for one in (backend, twin)}
        return twin.location != backend.location and len(writers) == 1
    return False


def _apply(move: _Move, location: str) -> str | None:
    old, new = move
    steps = _steps(location)
    if steps[: len(old)] != old:
        return None
    *folder, name = [*new, *steps[len(old) :]]
    if files.is_remote(_join(folder)):
        return _join([*folder, name])
    # Locations are recorded with the links among their folders resolved.
    return str(Path(os.path.realpath(_join([*folder, ""])), name))


def _steps(location: str) -> list[str]:
    return location.replace(os.sep, "/").rstrip("/").split("/")


def _join(steps: list[str]) -> str:
    return "/".join(steps) or "/"


def _root_steps(location: str) -> int:
    """Count the steps that name the bucket, or the root of the disk."""
    return 3 if files.is_remote(location) else 1
