"""Mark the partitions and row groups that a filter rules out, so that they are never decoded."""

from collections.abc import Sequence
from dataclasses import replace

from streamcore.sources.leaf import Piece
from streamcore.sources.source import Part, Source
from streamcore.sources.view import RowFilter, View


def prune(source: Source, where: RowFilter | None, reads_heads: bool = False) -> Source:
    """Return a source that leaves unread what cannot match. Every row keeps its number.

    With `reads_heads`, a file that is read at all has its first row read, by which a store knows
    its copies. Rows that were read before are left only in whole pieces that have not been
    written since, because a part of a piece could not be checked.
    """
    if where is None:
        return source
    before: dict[int, list[Piece]] = {}
    for piece in (piece for leaf in source.expected or () for piece in leaf if piece.is_read):
        before.setdefault(piece.part, []).append(piece)
    parts = []
    for part in source.parts:
        runs = _excluded(part, where)
        if source.expected is not None:
            runs = _unchanged_pieces(part, runs, before.get(part.number, ()))
        elif reads_heads and runs and runs[0].start == part.start and runs[0].stop != part.stop:
            runs[0] = runs[0][1:]
        parts.append(replace(part, unread=(*part.unread, *filter(None, runs))))
    return replace(source, parts=parts)


def _excluded(part: Part, where: RowFilter) -> list[range]:
    """Return the longest runs of a part's rows in which none can match."""
    names = {part.names.get(name) or part.own_name(name): name for name in where.kinds}
    runs: list[range] = []
    for rows, extremes in part.reader.extremes(names) if part.stop else ():
        start, stop = max(rows.start, part.start), min(rows.stop, part.stop or 0)
        if start < stop and not where.may_match({names[n]: ends for n, ends in extremes.items()}):
            runs.append(range(runs.pop().start if runs and runs[-1].stop == start else start, stop))
    return runs


def is_ruled_out(part: Part, where: RowFilter | None, piece: Piece) -> bool:
    """Tell whether a piece's rows are there, and none of them can match."""
    runs = _excluded(replace(part, start=piece.start, stop=piece.stop), where) if where else []
    return runs == [range(piece.start, piece.stop)]


def _unchanged_pieces(part: Part, runs: Sequence[range], pieces: Sequence[Piece]) -> list[range]:
    return [
        range(piece.start, piece.stop)
        for piece in pieces
        if any(run.start <= piece.start and piece.stop <= run.stop for run in runs)
        if piece.stamp and part.reader.stamp(piece.start, piece.stop) == piece.stamp
    ]


def view_of(source: Source, view: View | None) -> Source:
    """Lay a view over a source in place of any other. Leave unread what its filter rules out."""
    before = source.schema.view and source.schema.view.where
    return prune(source, view.where if view and view.where != before else None).viewing(view)
