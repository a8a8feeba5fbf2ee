"""Open a batch's rows again, from the store's copy or from where they came."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from streamcore.errors import InputError, StreamcoreError
from streamcore.filesystem import files
from streamcore.sources.leaf import RowsGoneError, SourceChangedError
from streamcore.sources.opening import open_location
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.reader import Reader
from streamcore.sources.source import Part, Source
from streamcore.store.format.kept_rows import KeptReader
from streamcore.store.format.migration import GuessedOptions, guessed, migrate
from streamcore.store.format.records import Batch, Detail
from streamcore.store.format.snapshot import Snapshot, latest


def reread(head: Snapshot, batch: Batch) -> Source:
    """Return a batch's rows as a source, every leaf of which is checked as it is read."""
    plan, detail = head.plan, head.detail(batch)
    if not head.manifest.keep_rows:
        return from_origins(head, batch, detail)
    rows, names = batch.source_rows, list(plan.schema.read)
    kept = [leaf.kept or "" for leaf in detail.leaves]
    reader = KeptReader(head.backend, kept, rows, plan.leaf_rows, [*names, *plan.carried])
    return Source([Part(0, reader, {n: n for n in names}, 0, rows)], plan.schema, plan.leaf_rows)


def from_origins(head: Snapshot, batch: Batch, detail: Detail) -> Source:
    """Return the source that a batch was read from, expecting the same rows."""
    batch = head.relocate(batch)
    parts = [_find_origin(head, batch, detail, number) for number in range(len(batch.origins))]
    expected = [leaf.pieces for leaf in detail.leaves]
    return Source(parts, head.plan.schema, head.plan.leaf_rows, 0, expected)


def reopen_origin(head: Snapshot, batch: Batch, detail: Detail, number: int) -> Part:
    """Open one of a batch's origins at the location that it names."""
    origin, plan = batch.origins[number], head.plan
    if origin.location is None:
        raise RowsGoneError(
            f"Batch {batch.name!r} of {head.name} came from memory or a stream, so its rows "
            "cannot be read again. Build the store with --keep-rows."
        )
    # A text file that has grown may need options that it did not need at first.
    last, _ = head.origins.get(origin.location, [(batch, number)])[-1]
    options = (head.detail(last) if last.node and last.slot > batch.slot else detail).options
    options = replace(options, allow_absent_chunks=detail.options.allow_absent_chunks)
    try:
        options = migrate(origin.location, options, plan.schema, detail.pieces_of(number))
        reader = open_location(origin.location, options)
        part = Part.of(number, reader, plan.schema)
    except InputError as error:
        raise SourceChangedError(
            f"{files.display(origin.location)}, a source of {head.name}, has moved or changed "
            f"since it was read: {error} Put it back, append it from where it is now, or build "
            "with --keep-rows."
        ) from error
    return replace(part, start=origin.start, stop=origin.stop)


def open_to_append(
    head: Snapshot, location: str, given: ReadOptions, opener: Callable[[ReadOptions], Reader]
) -> Reader:
    """Open a file with the user's options, and any guesses that an earlier release made at it.

    No row of a file that is untouched will be read, so then no guess is confirmed by a read.
    """
    taken = head.origins.get(location, [])
    taken = [(batch, number) for batch, number in taken if batch.node] or taken
    if not taken:
        return opener(given)
    last, number = taken[-1]
    stamp = last.origins[number].stamp
    with suppress(InputError):
        if (reader := opener(given)).typed or reader.stamp(0, None) == stamp:
            return reader
    if not isinstance(head.detail(last).options, GuessedOptions):
        return opener(given)
    doubted = [] if files.is_file(location) and files.stamp(location) == stamp else taken
    pieces = [piece for batch, number in doubted for piece in head.detail(batch).pieces_of(number)]
    return opener(migrate(location, guessed(given), head.plan.schema, pieces))


def _find_origin(head: Snapshot, batch: Batch, detail: Detail, number: int) -> Part:
    """Open an origin. If it is not there, a later version may have followed it to another place."""
    try:
        return reopen_origin(head, batch, detail, number)
    except SourceChangedError:
        with suppress(StreamcoreError):
            newest = latest(head.backend)
            for same in newest.history[batch.slot : batch.slot + 1]:
                if same.first_row == batch.first_row:
                    return reopen_origin(head, newest.relocate(same), detail, number)
        raise
