"""Find the notes under a table, and tell them from a last row that was cut off."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace

from streamcore.sources.formats.text.cells import fits, missing_words
from streamcore.sources.formats.text.labels import is_caption, is_note, is_summary
from streamcore.sources.formats.text.layout import Layout
from streamcore.sources.formats.text.lines import Lines, Record, records_backwards
from streamcore.sources.formats.text.notices import Notices, excerpt, line_range
from streamcore.sources.limits import MAX_LINE
from streamcore.sources.read_options import ReadOptions

_MOST_NOTES = 1000
# The last chunk holds the longest footer, and the totals above it.
_HELD_LINES, _HELD_BYTES = _MOST_NOTES + 100, 4 << 20


def without_footer(
    chunks: Iterator[Lines], layout: Layout, options: ReadOptions, name: str, notices: Notices
) -> Iterator[Lines]:
    """Yield the chunks, the last with its `last_line` set and, unless told, without its notes."""
    held: deque[Lines] = deque()
    blank = f' \t\n"{layout.delimiter}'.encode()
    for chunk in chunks:
        held.append(chunk)
        while len(held) > 1 and _is_enough(list(held)[1:], blank):
            yield held.popleft()
    if not held:
        return
    end = held[-1].line + held[-1].count
    last = Lines(
        b"".join(chunk.text for chunk in held),
        held[0].line,
        end - held[0].line,
        all(chunk.regular for chunk in held),
        held[-1].unterminated,
        end - 1 + (options.skip_footer or 0),
    )
    held.clear()
    if options.skip_footer is None and (notes := _Footer(layout, options).find(last)):
        line, cells = notes[0]
        notices.warn(
            "footer",
            f"Passed over {line_range(line, notes[-1][0])} of {name}, under the table: "
            f"{excerpt(cells)}. To say where the table ends, give --skip-footer {end - line}, "
            "or 0 if they are rows.",
        )
        text = last.text.rsplit(b"\n", end - line + 1)[0] + b"\n" if line > last.line else b""
        last = replace(last, text=text, count=line - last.line, unterminated=False)
    yield last


def _is_enough(later: Sequence[Lines], blank: bytes) -> bool:
    """Tell whether the table's last rows must be in these chunks. Empty rows do not count."""
    size, lines = sum(len(chunk.text) for chunk in later), sum(chunk.count for chunk in later)
    if size > MAX_LINE or (size < _HELD_BYTES and lines < _HELD_LINES):
        return size > MAX_LINE
    if later[-1].text[-200:].strip(blank):
        return True
    text = b"".join(chunk.text for chunk in later).rstrip(blank)
    return len(text) >= _HELD_BYTES or text.count(b"\n") >= _HELD_LINES


class _Footer:
    """Judges the last records by the kinds and the sampled cells of the columns."""

    def __init__(self, layout: Layout, options: ReadOptions) -> None:
        self._layout, self._missing = layout, missing_words(options.missing)
        self._typed = sum(kind not in (None, "text") for kind in layout.kinds)

    def find(self, chunk: Lines) -> list[Record]:
        """Return the records of the footer."""
        tail: list[Record] = []
        end = chunk.line - 1
        backwards = records_backwards(chunk, self._layout.delimiter)
        for line, cells in backwards:
            if self._is_row(cells) or len(tail) == _MOST_NOTES:
                end = line + "".join(cells).count("\n")
                # Some files have an empty line after every row.
                before, others = next(backwards, (line - 1, []))
                end += line - before - 1 - "".join(others).count("\n")
                break
            tail.append((line, cells))
        tail = [record for record in reversed(tail) if not self._is_comment(record[1])]
        if not tail or self._is_cut_off(tail[-1][1]):
            return []
        for place, (line, cells) in enumerate(tail):
            alone = chunk.unterminated and place == len(tail) - 1
            if self._starts_notes(cells, apart=line > end + 1, may_be_cut=alone):
                return tail[place:]
            end = line + "".join(cells).count("\n")
        return []

    def _is_comment(self, cells: list[str]) -> bool:
        return cells[0].startswith("#") and not self._is_whole(cells)

    def _is_whole(self, cells: list[str]) -> bool:
        return len(cells) >= self._layout.needed and not any(cells[self._layout.needed :])

    def _fits(self, cells: list[str]) -> list[bool]:
        return fits(cells, self._layout.kinds, self._missing)

    def _column(self, cells: list[str]) -> tuple[str, list[str]]:
        """Return the first filled cell, and the other sampled cells of its column."""
        place, cell = next((j, cell) for j, cell in enumerate(cells) if cell)
        name = self._layout.names[place] if place < self._layout.needed else ""
        others = list(self._layout.samples.get(name, ()))
        if cell in others:
            others.remove(cell)
        return cell, others

    def _is_marked(self, cells: list[str], surely: bool = False) -> bool:
        """Tell whether a record starts as a note does, and the rows above it do not."""
        cell, others = self._column(cells)
        if surely and not (is_caption(cell) or (cell.endswith(":") and len(cells) > 1)):
            return False
        return is_note(cell) and not any(map(is_note, _upper_half(others)))

    def _is_row(self, cells: list[str]) -> bool:
        """Tell whether a record is surely a row. A total is not, as notes may stand above it."""
        if not self._is_whole(cells) or any(map(is_summary, cells[:3])):
            return False
        found = self._fits(cells)
        if self._is_marked(cells, surely=True):
            # A category may look like a caption, as *** does, but its row has every value.
            return 0 < sum(found) == self._typed and ":" not in self._column(cells)[0]
        if self._typed:
            return any(found)
        return sum(map(bool, cells)) > 1 or self._layout.needed == 1

    def _is_cut_off(self, cells: list[str]) -> bool:
        """Tell whether a record is the start of a row."""
        if self._is_whole(cells) or self._is_marked(cells, surely=True) or is_summary(cells[0]):
            return False
        cell, others = self._column(cells)
        if len(cells) < self._layout.needed and any(other.startswith(cell) for other in others):
            return True
        found = self._fits(cells)
        return any(found) and all(found[:-1]) and not _is_wordier(cell, others)

    def _starts_notes(self, cells: list[str], apart: bool, may_be_cut: bool) -> bool:
        cell, others = self._column(cells)
        found, whole = self._fits(cells), self._is_whole(cells)
        if self._is_marked(cells, surely=True):
            return True
        if is_summary(cell) and not whole:
            return not may_be_cut
        if any(found) or cell in others or not re.search(r"[^\W\d]{2}", cell):
            return False
        is_marked = self._is_marked(cells)
        if may_be_cut and not whole and not apart:
            return is_marked and self._layout.kinds[0] not in (None, "text")
        if whole and not found:
            # It may be a row whose other cells are all missing.
            return sum(map(bool, cells)) == 1 and (is_marked or _is_wordier(cell, others))
        return apart or is_marked or _is_wordier(cell, others)


def _upper_half(cells: Sequence[str]) -> Sequence[str]:
    """Leave out the end of a sample, which in a small file may be the footer itself."""
    return cells[: (len(cells) + 1) // 2]


def _is_wordier(cell: str, others: Sequence[str]) -> bool:
    """Tell whether a cell is a phrase, with more words than the rows have in its column."""
    usual = max((other.count(" ") for other in _upper_half(others)), default=0)
    return cell.count(" ") > 2 * usual
