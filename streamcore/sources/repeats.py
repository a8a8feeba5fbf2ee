"""Refuse a folder or a glob in which one file repeats the rows of another."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from streamcore.errors import InputError
from streamcore.sources.leaf import Piece
from streamcore.sources.overlap import find_overlaps
from streamcore.sources.reader import common_fields
from streamcore.sources.schema import Kind, Schema, kind_of
from streamcore.sources.sketch import NO_SKETCH, Sketch
from streamcore.sources.source import Part, Source

IF_MEANT = "If the rows are meant to count again, give --allow-repeated-rows."
_LEAF_CELLS = 1 << 22


def sketches_by_part(pieces: Iterable[Piece]) -> dict[int, Sketch]:
    """Join the sketches of each part's pieces."""
    found = defaultdict(list)
    for piece in pieces:
        found[piece.part].append(piece.sketch)
    return {part: Sketch.join(own) for part, own in found.items()}


def read_sketches(source: Source) -> dict[int, Sketch]:
    """Read a source only to sketch the rows of each part that its filter keeps."""
    leaves = (replace(raw, is_sketched=True).check() for raw in replace(source, is_summed=False))
    return sketches_by_part(piece for leaf in leaves for piece in leaf.pieces)


def in_order(sketches: Mapping[int, Sketch], parts: int) -> list[Sketch]:
    """List the sketches of so many parts. One that had no rows has none."""
    return [sketches.get(number, NO_SKETCH) for number in range(parts)]


def refuse_repeats(source: Source, sketches: Mapping[int, Sketch]) -> None:
    """Refuse a plain source that has been read, if two of its files share rows.

    A question reads few columns, in which different rows may well agree. So files that seem to
    overlap are compared again, in all their columns.
    """
    if not (source.is_sketched and (pairs := _pairs(source.parts, sketches))):
        return
    parts = [source.parts[number] for number in sorted({n for pair in pairs for n in pair})]
    # If another column cannot be read, it tells the files apart no better.
    with suppress(InputError):
        if len(kinds := _all_kinds(parts)) > len(source.schema.read):
            pairs &= _pairs(source.parts, _sketches_in(parts, kinds))
    for later, earlier in sorted(pairs)[:1]:
        raise repeat_error(source.parts[later], source.parts[earlier])


def repeat_error(later: Part, earlier: Part) -> InputError:
    """Refuse two files of one source that share rows."""
    return InputError(
        f"{later.reader.name} repeats rows of {earlier.reader.name}, which would count twice. "
        f"Remove one of the files, or give a glob that leaves it out. {IF_MEANT}"
    )


def _pairs(parts: Sequence[Part], sketches: Mapping[int, Sketch]) -> set[tuple[int, int]]:
    return {(one.later, one.earlier) for one in find_overlaps(in_order(sketches, len(parts)))}


def _all_kinds(parts: Sequence[Part]) -> dict[str, Kind]:
    """Return the usable columns that all the files have, but for mere labels of rows."""
    readers = [part.reader for part in parts]
    names = set.intersection(*(set(one.fields.names) - one.optional for one in readers))
    is_typed = any(reader.typed for reader in readers)
    kinds = {f.name: kind_of(f.type) if is_typed else "text" for f in common_fields(readers)}
    return {name: kind for name, kind in kinds.items() if kind and name in names}


def _sketches_in(parts: Sequence[Part], kinds: Mapping[str, Kind]) -> dict[int, Sketch]:
    schema = Schema(kinds, aliases={})
    whole = [replace(part, names={name: name for name in kinds}, unread=()) for part in parts]
    rows = max(1000, _LEAF_CELLS // len(kinds))
    source = Source(whole, schema, rows, is_sketched=True, is_summed=False)
    return sketches_by_part(piece for raw in source for piece in raw.pieces())
