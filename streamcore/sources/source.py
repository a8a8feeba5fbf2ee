"""Cut the parts of a source into leaves, whatever the shapes of their chunks."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise, repeat

import pyarrow as pa

from streamcore.errors import InputError, unknown
from streamcore.sources.blocks import (
    Block,
    as_table,
    conform,
    dense,
    stack,
    text_bytes,
    with_one_dictionary,
)
from streamcore.sources.decoders import decoders_for
from streamcore.sources.leaf import Piece, RawLeaf, RawPiece, changed_error
from streamcore.sources.reader import Reader
from streamcore.sources.schema import Kind, Schema, kind_of
from streamcore.sources.times import without_offsets
from streamcore.sources.view import View

# The bytes of new dictionaries after which those of a leaf so far are joined.
_TEXT_BYTES = 16 << 20
# The fewest leaves in a span that starts by decoding rows which it has no use for.
_SPAN_LEAVES = 4


@dataclass(frozen=True, eq=False)
class Part:
    """A range of rows of one reader, with the reader's name for each column.

    A filter has ruled out the runs that are `unread`.
    """

    number: int
    reader: Reader
    names: Mapping[str, str]
    start: int
    stop: int | None
    unread: tuple[range, ...] = ()

    @classmethod
    def of(
        cls, number: int, reader: Reader, schema: Schema, codes: Collection[str] | None = None
    ) -> "Part":
        """Take all of a reader's rows. `codes` are the text columns that may come as numbers.

        By default any may, which suits rows that will be compared with their checksums.
        """
        if (
            reader.positional
            and not reader.typed
            and not set(schema.read) & set(reader.fields.names)
        ):
            raise InputError(f"{reader.name} has no header. Name its columns with --names a,b,c.")
        names = reader.match(schema, schema.texts if codes is None else codes, reader.name)
        return cls(number, reader, names, 0, reader.rows)

    def blocks(self, schema: Schema, step: int) -> Iterator[Block]:
        """Yield the rows under the table's column names."""
        kinds, declared, where = schema.read, schema.declared, self.reader.name
        columns = {self.names[name]: kind for name, kind in kinds.items()}
        extra = {name: self.own_name(name) for name in schema.others}
        also = {own: self._own_kind(own) for own in extra.values()}
        read, names = also | columns, {**extra, **self.names}
        decoders = decoders_for(self.reader, names, read, schema)
        # The times that a view compares are checked as the table's own are.
        times = {n: k for n in schema.compared if n in extra and (k := also[extra[n]]) == "time"}
        for block in self.reader.scan(read, self.start, self.stop, step):
            if not (extra or decoders):
                yield conform(block, kinds, where, schema.sparse, declared)
                continue
            # Two names may lead to one of the reader's columns.
            found = dict(zip(read, as_table(dense(block)).columns, strict=True))
            found |= {
                own: pa.chunked_array([decode(found[own])]) for own, decode in decoders.items()
            }
            wanted = kinds | times
            table = pa.Table.from_arrays([found[names[name]] for name in wanted], list(wanted))
            named = as_table(conform(table, wanted, where, declared=declared))
            for name in (name for name in extra if name not in times):
                named = named.append_column(name, without_offsets(found[extra[name]]))
            yield named

    def own_name(self, name: str) -> str:
        """Return the reader's name for any column, whatever its case."""
        present = self.reader.fields.names
        found = [own for own in present if own == name] or [
            own for own in present if own.casefold() == name.casefold()
        ]
        if len(found) != 1:
            raise unknown("column", name, present, self.reader.name)
        return found[0]

    def _own_kind(self, own: str) -> Kind:
        kind = kind_of(self.reader.fields.field(own).type)
        return kind if kind and self.reader.typed else "text"


@dataclass(frozen=True, eq=False)
class Source:
    """Consecutive leaves of one batch: all of them, or the span that one task reads.

    `expected` holds the pieces of each leaf when the rows have been read before. Otherwise the
    pieces get sketches if it `is_sketched`, and checksums of the `checked` columns that it carries.

    Unless it `is_summed`, as the rows of a build are, only a reader that is not steady gets
    checksums. Once it `is_confirmed` that the expected checksums hold, stamps stand in for them.
    """

    parts: Sequence[Part]
    schema: Schema
    leaf_rows: int
    first_leaf: int = 0
    expected: Sequence[Sequence[Piece]] | None = None
    is_sketched: bool = False
    checked: tuple[str, ...] = ()
    is_summed: bool = True
    is_confirmed: bool = False

    @property
    def rows(self) -> int | None:
        """The number of rows, if it is known without reading them."""
        sizes = [part.stop - part.start for part in self.parts if part.stop is not None]
        return sum(sizes) if len(sizes) == len(self.parts) else None

    @property
    def leaves(self) -> int | None:
        """The number of leaves, if it is known without reading them."""
        return None if (rows := self.rows) is None else -(-rows // self.leaf_rows)

    @property
    def is_single(self) -> bool:
        """Whether this is known to be one leaf."""
        return self.rows is not None and self.rows <= self.leaf_rows

    @property
    def is_separable(self) -> bool:
        """Whether each leaf can be read alone, without decoding much twice."""
        if self.rows is None or any(part.reader.rows is None for part in self.parts):
            return self.is_single
        offset, aligned = 0, True
        for part in self.parts:
            step, size = part.reader.unit, (part.stop or 0) - part.start
            fits = self.leaf_rows % step == 0 and (offset - part.start) % step == 0
            aligned &= fits or 8 * step <= self.leaf_rows
            offset += size
        return aligned or self.is_single

    def has_leaves(self) -> bool:
        """Tell whether it may have any."""
        return self.rows != 0

    def cut(self, leaves: int) -> tuple["Source", "Source | None"]:
        """Return the first so many leaves, and any others. The number of rows must be known."""
        if leaves >= (self.leaves or 0):
            return self, None
        head, tail = self._split(iter([leaves, self.leaves or 0]))
        return head, tail

    def needing(self, names: Sequence[str] | None) -> "Source":
        """Skip a row only for a gap in these columns, if any are named."""
        return replace(self, schema=replace(self.schema, needed=tuple(names) if names else None))

    def carrying(self, names: Sequence[str]) -> "Source":
        """Read these columns too."""
        return replace(self, schema=replace(self.schema, carried=tuple(names)))

    def checking(self, names: Sequence[str]) -> "Source":
        """Read these columns too, and take their checksums."""
        return replace(self.carrying(names), checked=tuple(names))

    def viewing(self, view: View | None) -> "Source":
        """Lay a question's filter and formula over the rows."""
        return replace(self, schema=replace(self.schema, view=view))

    def unchecked(self, schema: Schema) -> "Source":
        """Read the same rows in other columns, which have no checksums to meet."""
        parts = [replace(part, unread=tuple(self._unread(part))) for part in self.parts]
        return replace(self, parts=parts, schema=schema, expected=None, is_sketched=False)

    @property
    def unread_rows(self) -> int:
        """The rows that a filter spares it from decoding."""
        return sum(run.stop - run.start for part in self.parts for run in self._unread(part))

    def after(self, leaves: Sequence[Sequence[Piece]]) -> "Source":
        """Return what is left once the first leaves, with these pieces, have been read."""
        if not leaves:
            return self
        last = leaves[-1][-1]
        parts = [
            replace(part, start=last.stop) if part.number == last.part else part
            for part in self.parts
            if part.number >= last.part
        ]
        return replace(self, parts=parts, first_leaf=len(leaves))

    def leaf(self, number: int, pieces: Sequence[Piece]) -> "Source":
        """Return the source of the one leaf that was read as these pieces."""
        parts = [replace(self.parts[p.part], start=p.start, stop=p.stop) for p in pieces]
        return replace(self, parts=parts, first_leaf=number, expected=None)

    def spans(self, remote: bool = False) -> Iterator["Source"]:
        """Split into spans that can be read independently without decoding much twice.

        Threads can share one scan, so they get either single leaves or the whole. A text file
        can be read only from its top, so a worker gets all the leaves that start in one.
        """
        if self.rows is None or any(part.reader.rows is None for part in self.parts):
            yield from self._split(self._leaves_by_file()) if remote and self.rows else [self]
            return
        unit, aligned = max(part.reader.unit for part in self.parts), self.is_separable
        if aligned or remote:
            yield from self._split(repeat(1 if aligned else -(-4 * unit // self.leaf_rows)))
        else:
            yield self

    def short_spans(self) -> list["Source"] | None:
        """Split into spans of up to four leaves that can each be read alone, if there are such."""
        for leaves in (1, 2, 4):
            if replace(self, leaf_rows=leaves * self.leaf_rows).is_separable:
                return [self] if self.is_single else list(self._split(repeat(leaves)))
        return None

    def parallel_spans(self) -> list["Source"] | None:
        """Split into spans that threads can decode side by side, or return None for one scan.

        Where units are long, a span starts with the first leaf that starts in one. So less than
        a leaf is decoded twice for each span.
        """
        if (spans := self.short_spans()) is not None:
            return spans
        if self.rows is None or not all(part.reader.streams_units for part in self.parts):
            return None
        edges, offset = [0], 0
        for part in self.parts:
            size, unit = (part.stop or 0) - part.start, part.reader.unit
            for row in range(offset + -part.start % unit, offset + size, unit):
                if (leaf := -(-row // self.leaf_rows)) >= edges[-1] + _SPAN_LEAVES:
                    edges.append(leaf)
            offset += size
        edges.append(self.leaves or 0)
        return list(self._split(high - low for low, high in pairwise(edges)))

    def __iter__(self) -> Iterator[RawLeaf]:
        number, filled = self.first_leaf, 0
        raw_pieces: list[RawPiece] = []
        for part in self.parts:
            for run, cut in self._runs(part):
                for raw in cut(run, self.leaf_rows - filled):
                    raw_pieces.append(raw)
                    filled += raw.block.num_rows + raw.unread
                    if filled == self.leaf_rows:
                        yield self._leaf(number, raw_pieces)
                        number, filled, raw_pieces = number + 1, 0, []
        if raw_pieces:
            yield self._leaf(number, raw_pieces)

    def _unread(self, part: Part) -> list[range]:
        """Return the runs of a part to leave unread, now or when it was first read."""
        runs = {*part.unread, *self._unread_before.get(part.number, ())}
        inside = (range(max(r.start, part.start), min(r.stop, part.stop or 0)) for r in runs)
        found: list[range] = []
        for run in sorted(filter(None, inside), key=lambda run: (run.start, -run.stop)):
            found += [run] * (not found or found[-1].stop <= run.start)
        return found

    @cached_property
    def _unread_before(self) -> dict[int, list[range]]:
        found: dict[int, list[range]] = {}
        for piece in (p for leaf in self.expected or () for p in leaf if not p.is_read):
            found.setdefault(piece.part, []).append(range(piece.start, piece.stop))
        return found

    def _runs(self, part: Part) -> Iterator[tuple[Part, Callable[[Part, int], Iterator[RawPiece]]]]:
        """Cut a part into runs to read and runs to leave, each with what makes its pieces."""
        start = part.start
        for run in self._unread(part):
            if start < run.start:
                yield replace(part, start=start, stop=run.start), self._raw_pieces
            yield replace(part, start=run.start, stop=run.stop), self._unread_pieces
            start = run.stop
        if start == part.start or start != part.stop:
            yield replace(part, start=start), self._raw_pieces

    def _unread_pieces(self, part: Part, space: int) -> Iterator[RawPiece]:
        names, start, stop = [*self.schema.read, *self.schema.others], part.start, part.stop or 0
        kinds = [
            pa.null() if self.schema.read.get(n, "text") != "text" else pa.string() for n in names
        ]
        empty = pa.Table.from_arrays([pa.nulls(0, kind) for kind in kinds], names)
        while start < stop:
            count, stamp = min(space, stop - start), self._stamp(part, start, space)
            yield RawPiece(part.number, part.reader.name, start, empty, stamp, count)
            start, space = start + count, self.leaf_rows

    def _raw_pieces(self, part: Part, space: int) -> Iterator[RawPiece]:
        """Yield a part's rows cut at the ends of leaves, the first of which has `space` left."""
        reader, start, held, text = part.reader, part.start, 0, 0
        blocks: list[Block] = []
        stamp = self._stamp(part, start, space)
        # A block that two leaves share stays in memory for both, so such blocks are short.
        is_shared = reader.streams_units and space < min(self.leaf_rows, (part.stop or 0) - start)
        for block in part.blocks(self.schema, -(-self.leaf_rows // (8 if is_shared else 1))):
            while held + block.num_rows >= space:
                blocks.append(block.slice(0, space - held))
                block = block.slice(space - held)
                yield self._raw_piece(part, start, blocks, stamp)
                start, space, held, blocks = start + space, self.leaf_rows, 0, []
                stamp = self._stamp(part, start, space)
            if block.num_rows:
                blocks.append(block)
                held += block.num_rows
                if (text := text + text_bytes(block)) > _TEXT_BYTES:
                    blocks = [with_one_dictionary(stack(blocks), reader.name)]
                    text = -text_bytes(blocks[0]) // 2
        if blocks:
            yield self._raw_piece(part, start, blocks, stamp)
        if part.stop is not None and start + held < part.stop:
            raise changed_error(reader.name, Piece(part.number, start + held, part.stop))

    def _raw_piece(
        self, part: Part, start: int, blocks: list[Block], stamp: str | None
    ) -> RawPiece:
        reader, block = part.reader, stack(blocks)
        if self.expected is None and (
            reader.has_changed() or reader.stamp(start, start + block.num_rows) != stamp
        ):
            raise InputError(
                f"{reader.name} changed while it was being read. Try again once it is complete."
            )
        return RawPiece(part.number, reader.name, start, block, stamp)

    def _stamp(self, part: Part, start: int, space: int) -> str | None:
        if self.expected is not None or start == part.stop:
            return None
        return part.reader.stamp(start, min(start + space, part.stop or start + space))

    def _leaf(self, number: int, raw_pieces: list[RawPiece]) -> RawLeaf:
        expected = self.expected[number - self.first_leaf] if self.expected else None
        is_sketched = self.is_sketched and expected is None
        is_summed = self._needs_checksums(raw_pieces, expected)
        facts = expected, is_sketched, self.checked, is_summed
        return RawLeaf(number, raw_pieces, self.schema, *facts)

    def _needs_checksums(
        self, raw_pieces: list[RawPiece], expected: Sequence[Piece] | None
    ) -> bool:
        """Tell whether a leaf that has just been read needs any. Refuse it if a stamp has moved."""
        readers = [self._readers[raw.part] for raw in raw_pieces]
        if expected is None:
            return self.is_summed or any(one.repeatable and not one.is_steady for one in readers)
        is_needed = self.is_summed
        for raw, reader, before in zip(raw_pieces, readers, expected, strict=False):
            if raw.unread:
                continue
            if before.checksum and not self.is_confirmed:
                is_needed = True
            elif not reader.is_untouched(before.start, before.stop, before.stamp):
                if not before.checksum:
                    raise changed_error(raw.name, before)
                is_needed = True
        return is_needed

    @cached_property
    def _readers(self) -> dict[int, Reader]:
        return {part.number: part.reader for part in self.parts}

    def _leaves_by_file(self) -> Iterator[int]:
        """Count the leaves that start in each part, passing over the parts that have none."""
        ends = accumulate((part.stop or 0) - part.start for part in self.parts)
        edges = sorted({0, *(-(-end // self.leaf_rows) for end in ends)})
        return (high - low for low, high in pairwise(edges))

    def _split(self, lengths: Iterator[int]) -> Iterator["Source"]:
        """Cut into spans with these numbers of leaves."""
        leaves, filled, done = next(lengths), 0, 0
        parts: list[Part] = []

        def span() -> Source:
            expected = self.expected and self.expected[done : done + leaves]
            return replace(self, parts=parts, first_leaf=self.first_leaf + done, expected=expected)

        for part in self.parts:
            start, end = part.start, part.stop or 0
            while start < end:
                stop = min(end, start + leaves * self.leaf_rows - filled)
                parts.append(replace(part, start=start, stop=stop))
                filled, start = filled + stop - start, stop
                if filled == leaves * self.leaf_rows:
                    yield span()
                    parts, filled, done, leaves = [], 0, done + leaves, next(lengths, 1)
        if parts:
            yield span()
