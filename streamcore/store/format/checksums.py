"""Compare the rows of a file or an array with the checksums that a store took of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from streamcore.sources.blocks import Block, stack
from streamcore.sources.leaf import Piece
from streamcore.sources.schema import Schema
from streamcore.sources.source import Part
from streamcore.sources.values import Values


def first_misfit(part: Part, pieces: list[Piece], schema: Schema) -> Piece | None:
    """Return the first piece that has another checksum now."""
    while pieces:
        # Neighbours share a scan, since a text file can be read only from its top.
        length = next(
            (n for n in range(1, len(pieces)) if pieces[n].start != pieces[n - 1].stop),
            len(pieces),
        )
        run, pieces = pieces[:length], pieces[length:]
        found = checksums_of(part, run, schema)
        for piece in run:
            if piece.checksum not in next(found, ()):
                return piece
    return None


def checksums_of(part: Part, pieces: Sequence[Piece], schema: Schema) -> Iterator[set[str]]:
    """Yield the checksums of consecutive pieces, for as long as there are rows."""
    if part.reader.rows is not None and part.reader.rows <= pieces[0].start:
        return
    step = max(piece.stop - piece.start for piece in pieces)
    scan = replace(part, start=pieces[0].start, stop=pieces[-1].stop).blocks(schema, step)
    held: list[Block] = []
    for piece in pieces:
        wanted = piece.stop - piece.start
        while sum(block.num_rows for block in held) < wanted:
            if (block := next(scan, None)) is None:
                return
            held.append(block)
        rows = stack(held)
        held = [rows.slice(wanted)] if rows.num_rows > wanted else []
        yield Values.of(rows.slice(0, wanted), schema.read).checksums(schema.aliases)
