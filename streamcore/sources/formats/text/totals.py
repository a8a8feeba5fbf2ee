"""Pass over the rows that their sums prove to be totals, and refuse those with only the label."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcore.display import as_list, shell_word
from streamcore.errors import InputError
from streamcore.linalg.rows import Floats
from streamcore.sources import arrow
from streamcore.sources.formats.text import sums
from streamcore.sources.formats.text.labels import (
    EMPTY,
    MEAN_LABEL,
    SUMMARY_LABEL,
    SURE_LABEL,
    TOTAL_LABEL,
    is_summary,
)
from streamcore.sources.formats.text.notices import Notices
from streamcore.sources.formats.text.splitting import Cells
from streamcore.sources.formats.text.sums import Group, Groups

_NAMED_LINES = 5
_KEEP = "give --totals none, or --skip-footer 0 if no line is a note either."


@dataclass(frozen=True)
class Rows:
    """A chunk with its `values` of shape (d, rows), 0 for gaps, and the rows of each label.

    `suspects` are the labels whose rows summed the others in the file's first chunk.
    """

    cells: Cells
    values: Floats
    labels: Mapping[str, np.ndarray]
    suspects: Collection[str]


def find_suspects(texts: Iterable[pa.ChunkedArray], values: Floats) -> set[str]:
    """Return the names that recur on rows of sums, though they are no words for a total."""
    names = set[str]()
    for column in texts if values.size else ():
        cells, codes = arrow.to_dictionary(pc.utf8_trim_whitespace(column))
        found = sums.summing_categories(codes, values)
        names.update(cells[code].as_py() or EMPTY for code in found)
    return {name for name in names if not is_summary(name)}


class Ledger:
    """The sums of a file's rows so far, and which of them are `totals` or `doubted` if it ends."""

    def __init__(self) -> None:
        self.totals: Groups = {}
        self.doubted: Groups = {}
        self._groups: Groups = {}
        self._whole: Floats = np.zeros((2, 1))
        # Rows that may be totals without a word for one, each with its number and any label.
        self._singles: list[tuple[int, str, Group]] = []

    @property
    def _unlabelled(self) -> Floats:
        return self._whole - sum(group.tally for group in self._groups.values())

    @np.errstate(all="ignore")
    def add(self, rows: Rows) -> None:
        """Take in the next chunk, and judge all rows again."""
        values, first, before = rows.values, int(self._whole[0, 0]), self._unlabelled[0]
        self._whole = self._whole + sums.tally_of(values)
        for label, marked in rows.labels.items():
            needed = sums.LABELLED if SUMMARY_LABEL.fullmatch(label) else sums.UNLABELLED
            new = Group(label, _line(rows, marked.argmax()), needed, np.zeros_like(self._whole))
            self._groups.setdefault(label, new).add(values, marked, rows.labels.values(), before)
        if values.size:
            self._follow_singles(rows, first)
        self._judge(rows.suspects)

    def _follow_singles(self, rows: Rows, first: int) -> None:
        """Keep the first row, the largest so far and, at the end, one that is half of the sums."""
        scale = np.nan_to_num(1 / self._whole[1, 1:], posinf=0)
        places = [np.einsum("i,ij,ij->j", scale, rows.values, rows.values).argmax()]
        halves = (
            sums.likeliest_total(rows.values, self._whole) if rows.cells.chunk.last_line else []
        )
        places += halves + [0] * (first == 0)
        texts = [column for column in rows.cells.columns.values() if column.type == pa.string()]
        found = []
        for row in map(int, places):
            label = "".join(label for label, marked in rows.labels.items() if marked[row])
            name = "".join(column[row].as_py().strip() for column in texts[:1]) or EMPTY
            tally = sums.tally_of(rows.values[:, [row]])
            found.append(
                (first + row, label, Group(name, _line(rows, row), sums.UNLABELLED, tally))
            )
        found = self._singles + found
        largest = max(found, key=lambda one: scale @ one[2].tally[1, 1:])
        kept = [one for one in found if one is largest or one[0] == 0 or one[0] - first in halves]
        self._singles = list({one[0]: one for one in kept}.values())

    def _judge(self, suspects: Collection[str]) -> None:
        self.totals, self.doubted = sums.find_totals(self._groups, self._whole), {}
        rest = self._groups
        for number, label, single in self._singles:
            groups = self._groups | {number: single}
            if label and (own := groups.pop(label)).count > 1:
                groups[label] = replace(own, tally=own.tally - single.tally)
            found = sums.find_totals(groups, self._whole)
            if number in found and sums.count(found) > sums.count(self.totals):
                self.totals, rest = found, groups
        for number, _, single in () if self.totals else self._singles:
            digits = sums.exact_digits(single.tally, self._whole - single.tally)
            if digits >= sums.LABELLED or sums.has_subtotals(single.tally, self._whole):
                self.doubted[number] = single
        others = self._unlabelled
        for key, group in [pair for pair in rest.items() if pair[0] not in self.totals]:
            # A label that recurs on rows of an ordinary size is a category.
            lone = SUMMARY_LABEL if group.above[0][0] == others[0, 0] else TOTAL_LABEL
            is_named = (lone if group.count == 1 else SURE_LABEL).fullmatch(group.name)
            is_heavy = sums.outweighs(group, others, 0.9) > 0.5
            is_mean = MEAN_LABEL.fullmatch(group.name) and sums.is_mean(group.tally, others)
            if (share := group.share_of_subtotals(others[0])) == 1:
                self.totals[key] = group
            elif key in suspects or (
                # Many empty keys are gaps, whatever their values.
                is_heavy and 4 * group.count < others[0, 0]
                if key == EMPTY
                else is_named or is_mean or share > 0.5 or is_heavy
            ):
                self.doubted[key] = group

    @np.errstate(all="ignore")
    def is_unsettled(self) -> bool:
        """Tell whether it takes the rows that are still to come to judge those so far."""
        others, large = self._unlabelled, []
        for one in self._groups.values():
            is_word = bool(TOTAL_LABEL.fullmatch(one.name))
            is_most = is_word and one.count > others[0, 0]
            large.append(is_most or sums.outweighs(one, others, 0 if is_word else 0.5) > 0.5)
        for number, _, one in self._singles:
            # A column with heavy tails has such a row by chance, but seldom as its first.
            large.append(sums.outweighs(one, self._whole - one.tally, 1) > 0.5 * (number > 0))
        return any([self.totals, self.doubted, *large])

    @np.errstate(all="ignore")
    def refuse(self, name: str, suspects: Groups, problem: str) -> None:
        """Report the first of some suspects, if there is one."""
        labels = as_list(dict.fromkeys(one.name for one in (self.totals | suspects).values()))
        for key, group in suspects.items():
            if isinstance(key, int) and sums.has_subtotals(group.tally, self._whole):
                problem = "the subtotals that it implies have no word for one"
            raise InputError(
                f"Line {group.line():,} of {name}, {group.name!r}, may be a total, but {problem}. "
                f"To pass over totals, list their labels, as in --totals {shell_word(labels)}. "
                f"If there are none, {_KEEP}"
            )


def _line(rows: Rows, row: int | np.integer) -> Callable[[], int]:
    """Finding a row's line may be slow, so that waits until it is needed."""
    return partial(replace(rows.cells, columns={}).line, int(row))


def without_totals(
    chunks: Iterable[Rows],
    again: Callable[[], Iterable[Rows]] | None,
    known: list[set[str | int]],
    name: str,
    notices: Notices | None,
) -> Iterator[Cells]:
    """Yield each chunk's cells without those of totals.

    `known` holds the labels and numbers of the totals, once a reading of the whole file has shown
    them. `again` gives that reading, which is needed only if some row may be a total.
    """
    ledger, passed, seen, count, lines = Ledger(), Groups(), 0, 0, list[int]()
    for rows in chunks:
        cells, is_last = rows.cells, rows.cells.chunk.last_line is not None
        if not known:
            ledger.add(rows)
            if looks_ahead := again and not is_last and ledger.is_unsettled():
                ledger = Ledger()
                for one in again():
                    ledger.add(one)
            if looks_ahead or is_last:
                ledger.refuse(name, ledger.doubted, "its values do not prove it")
            known += [set(ledger.totals)] * bool(looks_ahead)
        totals, passed = known[0] if known else set(ledger.totals), ledger.totals | passed
        marked = np.isin(seen + np.arange(len(cells)), [n for n in totals if isinstance(n, int)])
        marked = np.any([marked, *(own for key, own in rows.labels.items() if key in totals)], 0)
        found = np.flatnonzero(marked).tolist()
        seen, count = seen + len(cells), count + len(found)
        lines += map(cells.line, found[: _NAMED_LINES - len(lines)])
        if is_last and (ledger.totals or not known) and count != sums.count(ledger.totals):
            ledger.refuse(name, passed, "the rows that settle this come too late")
        if is_last and count and notices:
            named = ", ".join(f"{line:,}" for line in lines)
            notices.warn(
                "totals",
                f"Passed over line{'s' * (count > 1)} {named}"
                f"{f' and {count - len(lines):,} more' * (count > len(lines))} of {name}, whose "
                f"values are totals of other rows. To read every row, {_KEEP}",
            )
        yield cells.without(found)
