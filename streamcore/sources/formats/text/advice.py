"""The error for cells that cannot be converted, with options that between them cure the file."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from streamcore.display import as_list, shell_word
from streamcore.errors import InputError
from streamcore.sources.formats.text import numbers, times
from streamcore.sources.formats.text.cells import MISSING_TEXT, booleans, missing_words
from streamcore.sources.formats.text.layout import Layout
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.schema import Kind

_EXPECTED = {"number": "a number", "boolean": "true or false", "time": "a date or time"}
# More words than this do not all mean no value, and more levels may be refused as identifiers.
_MOST_WORDS, _MOST_LEVELS, _LONGEST_WORD = 12, 199, 60
_NAMED_COLUMNS, _NAMED_HEADER, _NEAR_LINES = 20, 200, 10


@dataclass(frozen=True)
class BadCell:
    """The first cell of a column that cannot be converted."""

    line: int
    column: str
    cell: str


@dataclass
class _Column:
    """What a column holds. `readings` are the date orders or decimal marks that fit all of it."""

    kind: Kind
    reading: str
    readings: set[str]
    words: dict[str, None] = field(default_factory=dict)
    levels: set[str] = field(default_factory=set)

    def add(self, cells: pa.Array) -> None:
        if len(self.levels) <= _MOST_LEVELS:
            self.levels.update(cells[: _MOST_LEVELS + 1].to_pylist())
        bad = cells.filter(self._convert(cells, self.reading).is_null())
        self.words |= dict.fromkeys(bad[: _MOST_WORDS + 1].to_pylist())
        self.readings = {one for one in self.readings if not self._convert(cells, one).null_count}

    def _convert(self, cells: pa.Array, reading: str) -> pa.Array:
        if self.kind == "boolean":
            return booleans(cells)
        return (times.parse if self.kind == "time" else numbers.parse)(cells, reading)


class Advice:
    """Gathers the cells that stand in the way, in as much of a file as it is shown.

    `readings` has the date order or the decimal mark with which each column is read.
    """

    def __init__(
        self,
        layout: Layout,
        options: ReadOptions,
        kinds: Mapping[str, Kind],
        readings: Mapping[str, str],
    ) -> None:
        self._layout, self._options, self._kinds = layout, options, kinds
        others = {"time": times.ORDERS, "number": ".,"}
        self._columns = {
            name: _Column(kind, readings.get(name, ""), set(others.get(kind, ())))
            for name, kind in kinds.items()
            if kind != "text"
        }
        self._gaps = dict.fromkeys(options.missing or ())

    def add(self, name: str, cells: pa.Array) -> None:
        """Look at some trimmed cells of a column."""
        cells = pc.unique(cells.drop_null())
        words = pa.array(missing_words(self._options.missing, self._kinds[name]), pa.string())
        is_gap = pc.is_in(cells, words)
        self._gaps |= dict.fromkeys(filter(None, cells.filter(is_gap).to_pylist()))
        if name in self._columns:
            self._columns[name].add(cells.filter(pc.invert(is_gap)))

    def error(
        self, bad: Sequence[BadCell], name: str, last_line: int | None, saw_all: bool
    ) -> InputError:
        """Name the cells, and the options. Unless it `saw_all` rows, any usual gap may occur."""
        first, *others = sorted(bad, key=lambda cell: cell.line)
        if not saw_all and self._options.missing is None:
            self._gaps |= dict.fromkeys(filter(None, MISSING_TEXT))
        sentences = [
            f"Line {first.line:,} of {name}, {self._describe(first)}.",
            *(f"Line {one.line:,}, {self._describe(one)}." for one in others[:_NAMED_COLUMNS]),
        ]
        if first.cell in self._layout.names and first.cell != first.column:
            sentences.append(
                "The line may be the header of a table with its columns in another order. Save "
                "each table as a file of its own, since files are matched by column name."
            )
        else:
            sentences += self._cures(bad)
        sentences += self._other_bounds(
            first.line, sum(one.line == first.line for one in bad), last_line
        )
        return InputError(" ".join(sentences))

    def _describe(self, bad: BadCell) -> str:
        column = self._columns[bad.column]
        is_date = column.kind == "time" and times.readings_of(bad.cell)
        expected = f"a date in the order {column.reading}" if is_date else _EXPECTED[column.kind]
        return f"column {bad.column!r}, has {bad.cell[:_LONGEST_WORD]!r}, which is not {expected}"

    def _cures(self, bad: Sequence[BadCell]) -> list[str]:
        for one in bad:
            self._columns[one.column].words.setdefault(one.cell)
        faulty = {name: column for name, column in self._columns.items() if column.words}
        settings = []
        for kind, option in (("time", "--date-order"), ("number", "--decimal")):
            # One setting serves the whole file, so it must fit every column of its kind.
            fitting = [column.readings for column in self._columns.values() if column.kind == kind]
            cured = [name for name, column in faulty.items() if column.kind == kind]
            used = {faulty[name].reading for name in cured}
            if cured and (shared := set.intersection(*fitting) - used):
                settings.append(f"{option} {min(shared)}")
                faulty = {name: column for name, column in faulty.items() if name not in cured}
        if not faulty:
            return [f"Correct it, or give {' '.join(settings)} if that is how the file is written."]
        few = {
            name: column.words
            for name, column in faulty.items()
            if len(column.words) <= _MOST_WORDS and max(map(len, column.words)) <= _LONGEST_WORD
        }
        sentences = ["Correct the file."]
        if few:
            words = self._gaps | {word: None for words in few.values() for word in words}
            rest = self._as_categories(name for name in faulty if name not in few)
            cure = " ".join([*settings, f"--missing {shell_word(as_list(words))}", *rest])
            sentences.append(f"Or, if such cells mean no value, give {cure} to skip their rows.")
        cure = " ".join([*settings, *self._as_categories(faulty)])
        return [*sentences, f"Or give {cure} to keep the rows."]

    def _as_categories(self, names: Iterable[str]) -> list[str]:
        """Return the options that take these columns as categories, or else leave them out."""
        chosen: dict[str, list[str]] = {"--categorical": [], "--exclude": []}
        for name in names:
            is_many = len(self._columns[name].levels) > _MOST_LEVELS
            chosen["--exclude" if is_many else "--categorical"].append(name)
        return [f"{option} {shell_word(as_list(some))}" for option, some in chosen.items() if some]

    def _other_bounds(self, line: int, bad: int, last_line: int | None) -> list[str]:
        """Offer another start or end of the table, if a line with `bad` cells is near one."""
        layout, sentences = self._layout, []
        if line <= layout.line + 2 and 2 * bad >= len(self._columns):
            header = f"If it is the header, give --skip-rows {line - 1}."
            sentences += [start_under(line, layout), header]
        if last_line is not None and last_line - line < _NEAR_LINES and line > layout.line:
            sentences.append(
                f"If the table ends above it, give --skip-footer {last_line - line + 1}."
            )
        return sentences


def start_under(line: int, layout: Layout) -> str:
    """Say how to pass over a line between the header and the rows, and keep the names."""
    names = shell_word(as_list(layout.names)) if layout.needed <= _NAMED_HEADER else "NAMES"
    options = f"--skip-rows {line} --header no --names {names}"
    return f"If the line holds units, give {options} to start under it."
