"""Find the rows that sum up others, by their labels and by the running sums of the columns."""

from collections import Counter, deque
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcore.errors import listing
from streamcore.linalg.rows import Floats
from streamcore.sources import arrow
from streamcore.sources.formats.text.label_search import find_labels
from streamcore.sources.formats.text.labels import Label, label_of
from streamcore.sources.formats.text.notices import Notices
from streamcore.sources.formats.text.splitting import Cells
from streamcore.sources.formats.text.sums import Sums, hidden_total, is_close, is_rare

# A label that has failed to sum so often, on balance, is a category and is no longer looked at.
# Once so many labels have failed, phrases with a word for a total are free text.
_MISSES, _MOST_LABELS = 4, 30
# A subtotal may start after any of so many earlier totals.
_MOST_STARTS = 200
_MOST_SUMMARIES, _NAMED_LINES = 10, 5


@dataclass(frozen=True)
class _Doubt:
    """A row that is kept and may be a total. It `needs_size` if only its label says so."""

    line: int
    values: Floats
    closing: bool
    needs_size: bool


class Totals:
    """One scan's search for totals.

    `columns` counts those of numbers. `typed` are the places in a row where no word belongs. If
    `keeps_last`, the user has said where the table ends.
    """

    def __init__(
        self, columns: int, typed: Collection[int], keeps_last: bool, name: str, notices: Notices
    ) -> None:
        self._typed, self._keeps_last = typed, keeps_last
        self._name, self._notices = name, notices
        self._above = self._nothing = Sums(0, np.zeros(columns), np.zeros(columns))
        self._starts: deque[Sums] = deque(maxlen=_MOST_STARTS)
        self._misses: Counter[str] = Counter()
        self._count = 0
        self._passed: list[tuple[int, str]] = []
        self._doubted: dict[str, _Doubt] = {}
        # The last labelled row that was kept, which may sum the rows under it, and their start.
        self._heading: tuple[str, _Doubt, Sums] | None = None

    def find(self, cells: Cells, texts: Mapping[int, pa.ChunkedArray], values: Floats) -> list[int]:
        """Return the rows of a chunk that are totals.

        `texts` are the columns that may hold labels. `values` has shape (d, rows), and 0 for gaps.
        """
        labels = self._labels(texts, len(cells))
        closing = len(cells)
        if cells.chunk.last_line is not None:
            closing = self._add_closing(labels, texts, len(cells))
        found: list[int] = []
        done = 0
        with np.errstate(all="ignore"):
            for row, (place, label) in sorted(labels.items()):
                if row < closing and self._is_category(label):
                    continue
                self._above, done = self._above.plus(values[:, done:row]), row
                if label:
                    self._check_heading()
                follows = row > closing and found[-1:] == [row - 1]
                is_sum = self._is_total(values[:, row], place, label, row >= closing, follows)
                if is_sum and not (self._keeps_last and row >= closing):
                    found.append(row)
                    done += 1
                    self._pass_over(cells, row, label)
                else:
                    self._keep(cells, row, values[:, row], label, is_sum, row >= closing)
            self._above = self._above.plus(values[:, done:])
        return found

    def finish(self, last_line: int) -> None:
        """Say which rows were passed over, and which were kept in doubt."""
        self._check_heading()
        if self._passed:
            lines = ", ".join(f"{line:,}" for line, _ in self._passed)
            more = self._count - len(self._passed)
            labels = listing(dict.fromkeys(label for _, label in self._passed if label))
            several = self._count > 1
            self._notices.warn(
                "totals",
                f"Passed over line{'s' * several} {lines}{f' and {more:,} more' * (more > 0)} of "
                f"{self._name}, as {'totals' if several else 'a total'} of other rows"
                f"{f': {labels}' * bool(labels)}. To read every line as a row, give "
                "--skip-footer 0.",
            )
        for label, doubt in self._doubted.items():
            # A total above its rows is the largest value in its columns.
            filled = doubt.values != 0
            largest = np.count_nonzero(filled & (np.abs(doubt.values) >= self._above.largest))
            if doubt.needs_size and 2 * largest <= np.count_nonzero(filled) - (largest > 0):
                continue
            footer = last_line - doubt.line + 1
            cure = f"give --skip-footer {footer}" if doubt.closing else "delete it"
            self._notices.warn(
                "doubted total",
                f"Line {doubt.line:,} of {self._name}{f', {label!r},' * bool(label)} may be a "
                f"total of other rows, and is read as a row. If it is a total, {cure}; if not, "
                "give --skip-footer 0.",
            )
        if (value := hidden_total(self._above)) is not None:
            self._notices.warn(
                "doubted total",
                f"The row of {self._name} with the value {value:.12g} may be a total of other "
                "rows, and is read as a row. If it is, delete it and any subtotals; if not, give "
                "--skip-footer 0.",
            )

    def _check_heading(self) -> None:
        """Doubt a kept row that is the sum of those under it, which come too late to drop it."""
        if self._heading:
            (word, doubt, start), self._heading = self._heading, None
            if self._above.rows > start.rows + 1 and self._is_sum(doubt.values, start, True, True):
                self._doubted[word] = doubt

    def _is_category(self, word: str) -> bool:
        """Tell whether a label has failed to sum too often, or too many others like it have."""
        is_crowded = len(self._misses) >= _MOST_LABELS and label_of(word) is Label.COMPOUND
        return is_crowded or self._misses[word] >= _MISSES

    def _labels(
        self, texts: Mapping[int, pa.ChunkedArray], rows: int
    ) -> dict[int, tuple[int, str]]:
        """Return the column and the label of each row that has one. A gap may stand for one."""
        labels: dict[int, tuple[int, str]] = {}
        if not rows or not texts:
            return labels
        found = find_labels(texts, phrases=len(self._misses) < _MOST_LABELS)
        for place, column in texts.items():
            words = [word for word in found.get(place, ()) if not self._is_category(word.strip())]
            if not self._is_category("") and self._has_gaps_for_labels(texts, place):
                words.append("")
            if words:
                at = pc.indices_nonzero(pc.is_in(column, arrow.from_texts(words)))
                for row, word in zip(at.to_pylist(), column.take(at).to_pylist(), strict=True):
                    if not labels.get(row, (0, ""))[1]:
                        labels[row] = place, word.strip()
        return labels

    def _has_gaps_for_labels(self, texts: Mapping[int, pa.ChunkedArray], place: int) -> bool:
        """Tell whether the empty cells of a column may mark totals.

        A total leaves the first key empty, and a subtotal, as in SQL's ROLLUP, a later one.
        """
        first = min(texts)
        if any(j not in texts or j in self._typed for j in range(first + 1, place + 1)):
            return False
        lengths = arrow.to_numpy(pc.binary_length(texts[place]), np.int32)
        gaps = len(lengths) - int(np.count_nonzero(lengths))
        return gaps > 0 and (place == first or 2 * gaps <= len(lengths))

    def _add_closing(
        self, labels: dict[int, tuple[int, str]], texts: Mapping[int, pa.ChunkedArray], rows: int
    ) -> int:
        """Label the table's last rows, which may be any summary, and return the first of them."""
        for row in range(rows - 1, max(rows - 1 - _MOST_SUMMARIES, -1), -1):
            words = ((j, column[row].as_py().strip()) for j, column in texts.items())
            label = next((one for one in words if label_of(one[1])), labels.get(row))
            if label is None:
                # The row above the summaries, or the last of all, may be a total without a label.
                labels[row] = -1, ""
                return min(row + 1, rows - 1)
            if label_of(label[1]) is Label.STATISTIC:
                # Words that are not looked for in every row are categories if they come earlier.
                earlier = pc.equal(texts[label[0]][:row], label[1])
                self._misses[label[1]] += pc.sum(earlier).as_py() or 0
            labels[row] = label
        return max(rows - _MOST_SUMMARIES, 0)

    def _is_total(self, row: Floats, place: int, word: str, closing: bool, follows: bool) -> bool:
        label, above = label_of(word), self._above
        is_new = closing and self._misses[word] <= 0
        # Among ages or sizes, All is as often a category.
        is_plain = is_new or (label is Label.TOTAL and word.lower() != "all")
        if place in self._typed and (label is Label.CERTAIN or (label and is_plain)):
            return True
        if label is Label.CERTAIN and self._misses[word] <= 0 and (closing or self._count):
            return True
        filled = row != 0
        if not filled.any() or self._misses[word] > 1:
            return False
        if label and is_new and follows:
            return True
        if label in (Label.TOTAL, Label.STATISTIC) and is_new and above.rows > 2:
            is_mean = is_close(row, above.sums / above.rows)[filled].all()
            # A sum of other rows than these, as of a table that was filtered, still stands out.
            stands_out = label is Label.TOTAL and (np.abs(row) > 3 * above.largest).any()
            if is_mean or stands_out:
                return True
        # A row that repeats the one above, label and all, is not its total.
        fewest = 2 if self._misses[word] > 0 else 1
        starts = (one for one in self._likely_starts(row) if above.rows - one.rows >= fewest)
        if (
            label is Label.COMPOUND
            and not self._count
            and filled.sum() == 1
            and not is_rare(row).any()
        ):
            return False
        return any(self._is_sum(row, start, label is not None, place >= 0) for start in starts)

    def _likely_starts(self, row: Floats) -> Iterator[Sums]:
        """Yield the places from which a row may sum: the last total, the top, and other totals."""
        starts = list(self._starts)
        yield from (*starts[-1:], self._nothing)
        if len(starts) > 1:
            equal = is_close(row, self._above.sums - np.array([one.sums for one in starts]))
            yield from (starts[at] for at in np.flatnonzero((equal & (row != 0)).any(axis=1)))

    def _is_sum(self, row: Floats, start: Sums, labelled: bool, marked: bool) -> bool:
        """Tell whether a row is the sum of those since `start`. `marked` by a label or a gap."""
        rows, filled = self._above.rows - start.rows, row != 0
        sums = self._above.sums - start.sums
        equal = is_close(row, sums) & filled
        matches, columns = int(equal.sum()), int(filled.sum())
        if not matches or not rows:
            return False
        if labelled and rows == 1:
            is_same = np.allclose(row[filled], sums[filled], rtol=1e-6, atol=0)
            return is_same and bool(self._count or columns > 1)
        if labelled:
            # Other columns may hold a year or a mean, but small counts add up by chance.
            has_rare = (equal & is_rare(row)).any()
            is_most = 2 * matches >= columns
            return (
                matches == columns
                or bool(is_most and self._count)
                or (bool(has_rare) and (is_most or rows >= 5))
            )
        if start is not self._nothing and not marked:
            return False
        # One earlier value among zeros, or a small count, is equal by chance.
        large = np.abs(row) > 1.5 * self._above.largest
        exact = (np.abs(row - sums) <= 1e-9 * np.abs(row)) & (row != np.round(row))
        telling = np.count_nonzero(equal & (large | exact))
        if 2 * matches < columns and telling < 2:
            return False
        return bool(telling and rows >= (3 if matches > 1 or marked else 8))

    def _pass_over(self, cells: Cells, row: int, label: str) -> None:
        self._misses[label] = max(self._misses[label] - 1, -_MISSES)
        if self._misses[label] < 0 and label_of(label) in (Label.COMPOUND, Label.CERTAIN):
            del self._misses[label]
        self._starts.append(self._above)
        self._count += 1
        if len(self._passed) < _NAMED_LINES and not self._notices.has_sent("totals"):
            self._passed.append((cells.line(row), label))

    def _keep(
        self, cells: Cells, row: int, values: Floats, word: str, is_sum: bool, closing: bool
    ) -> None:
        """Note a labelled row that stays. A label that comes again and again is a category."""
        label, balance = label_of(word), self._misses[word]
        self._misses[word] += 1
        doubt = _Doubt(cells.line(row) if label or is_sum else 0, values.copy(), closing, False)
        if label:
            self._starts.append(self._above)
            self._heading = word, doubt, self._above.plus(values[:, None])
        alone = label is Label.TOTAL or (closing and label is Label.STATISTIC)
        if is_sum or label is Label.CERTAIN or (label and balance < 0):
            self._doubted.setdefault(word, doubt)
        elif alone and balance == 0:
            self._doubted[word] = replace(doubt, needs_size=not closing)
        elif word in self._doubted and self._doubted[word].needs_size:
            del self._doubted[word]
