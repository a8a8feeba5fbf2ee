"""Compare the rows of a file or an array with the checksums that a store took of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from streamcore.sources.blocks import Block, as_table, stack
from streamcore.sources.leaf import Piece
from streamcore.sources.schema import Schema
from streamcore.sources.source import Part
from streamcore.sources.values import Values, column_checksum


def first_misfit(part: Part, pieces: list[Piece], schema: Schema) -> Piece | None:
    """Return the first piece that has another checksum now."""
    while pieces:
        # Neighbours share a scan, since a text file can be read only from its top.
        length = next(
            (n for n in range(1, len(pieces)) if pieces[n].start != pieces[n - 1].stop),
            len(pieces),
        )
        run, pieces = pieces[:length], pieces[length:]
        carried = dict.fromkeys(name for piece in run for name, _ in piece.carried)
        found = _rows_of(part, run, replace(schema, carried=tuple(carried)))
        for piece in run:
            if (rows := next(found, None)) is None or not _agrees(rows, piece, schema):
                return piece
    return None


def first_checksums(part: Part, schema: Schema) -> set[str]:
    """Return the checksums that a part's first row may be known by, if it has one."""
    rows = next(_rows_of(part, [Piece(0, part.start, part.start + 1)], schema), None)
    return set() if rows is None else Values.of(rows, schema.read).checksums(schema)


def _agrees(rows: Block, piece: Piece, schema: Schema) -> bool:
    return piece.checksum in Values.of(rows, schema.read).checksums(schema) and all(
        column_checksum(as_table(rows)[name], name) == own for name, own in piece.carried
    )


def _rows_of(part: Part, pieces: Sequence[Piece], schema: Schema) -> Iterator[Block]:
    """Yield the rows of consecutive pieces, for as long as there are any."""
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
        yield rows.slice(0, wanted)
