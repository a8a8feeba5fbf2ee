"""One column of dates through a scan: the order of its parts, and doubts about its years."""

import datetime
import re
from collections.abc import Callable, Iterable

import pyarrow as pa
import pyarrow.compute as pc

from streamcore.errors import InputError
from streamcore.sources.formats.text import times
from streamcore.sources.formats.text.notices import Notices

# The longest date whose order is open is "31. 12. 2024".
_DATE_LENGTH = 12
_FULL_YEAR = r"^[^:]*\d{4}"


class DateColumn:
    """Converts a column chunk by chunk.

    `ahead` gives all its cells from the top, or none if the file can be read only once.
    """

    def __init__(
        self,
        column: str,
        name: str,
        order: str | None,
        ahead: Callable[[], Iterable[pa.Array]],
        notices: Notices,
    ) -> None:
        self._where, self._ahead, self._notices = f"Column {column!r} of {name}", ahead, notices
        self.order = self._given = order
        self._is_clock: bool | None = None
        # The dates such as 24/01/15 so far, until one of them shows that the year is last.
        self._short: set[tuple[int, int, int]] | None = None if order else set()
        self._example = ""

    def convert(self, cells: pa.Array) -> pa.Array:
        """Return instants or times of day, with null for any other cell."""
        if cells.null_count == len(cells):
            return pa.nulls(len(cells), pa.time64("us") if self._is_clock else pa.null())
        if (values := times.parse_iso(cells)) is None:
            cells = times.with_separators(cells, self._given) if self._given else cells
            if self.order is None or self._short is not None:
                self._study(_distinct_dates(cells))
            values = times.parse(cells, self.order or "dmy")
            self._check_century(cells, values)
        if self._is_clock is None and values.null_count < len(values):
            self._is_clock = pa.types.is_time(values.type)
        # A column has dates or times of day, not both.
        return values if pa.types.is_time(values.type) == self._is_clock else pa.nulls(len(cells))

    def finish(self) -> None:
        """Warn if every date could as well have its year first."""
        if not self._short or all(first == last for first, _, last in self._short):
            return
        firsts, _, lasts = map(set, zip(*self._short, strict=True))
        # Days vary more than years do, and a table's years are seldom still to come.
        if len(firsts) > len(lasts) and max(lasts) <= _today().year % 100 < max(firsts) <= 31:
            return
        order = self.order or "dmy"
        if order == "dmy" or len(firsts) < len(lasts):
            self._notices.warn(
                f"year first {self._where}",
                f"{self._where} has dates such as {self._example!r}, which are read with the year "
                f"last. If it comes first, give --date-order ymd; if not, --date-order {order}.",
            )

    def _study(self, dates: list[str]) -> None:
        if self.order is None:
            self.order = self._find_order(dates)
        for date in dates:
            if self._short is None or not (parts := times.parts_of(date)):
                continue
            first, other, last = map(int, parts[:3])
            if (len(parts[0]), len(parts[2])) == (2, 2) and other <= 12 and 1 <= last <= 31:
                self._short.add((first, other, last))
                self._example = self._example or date
            else:
                self._short = None

    def _find_order(self, dates: list[str]) -> str | None:
        """Settle whether day or month comes first, looking ahead in the file if need be."""
        order, unsure = times.order_of(dates)
        if order or not unsure:
            return order
        shown = (times.order_of(_distinct_dates(cells))[0] for cells in self._ahead())
        if order := next(filter(None, shown), None):
            return order
        if re.match(r"\d+\.", unsure):
            return "dmy"
        raise InputError(
            f"{self._where} has {unsure!r}, and no date in it shows which part is the day. "
            "Give --date-order dmy, mdy or ymd."
        )

    def _check_century(self, cells: pa.Array, values: pa.Array) -> None:
        topic = f"century {self._where}"
        if not pa.types.is_timestamp(values.type) or self._notices.has_sent(topic):
            return
        # Somewhere it is already tomorrow.
        limit = datetime.datetime.combine(_today(), datetime.time()) + datetime.timedelta(days=2)
        late = pc.greater_equal(values, pa.scalar(limit, values.type))
        cells, values = cells.filter(late), values.filter(late)
        if (row := pc.index(pc.match_substring_regex(cells, _FULL_YEAR), False).as_py()) >= 0:
            self._notices.warn(
                topic,
                f"{self._where} has {cells[row].as_py()!r}, which is read as "
                f"{values[row].as_py():%Y-%m-%d}, in the future: two-digit years stand for 1969 to "
                "2068. If that is the wrong century, write the years with four digits.",
            )


def _today() -> datetime.date:
    return datetime.date.today()


def _distinct_dates(cells: pa.Array) -> list[str]:
    starts = pc.unique(pc.utf8_slice_codeunits(cells.drop_null(), 0, _DATE_LENGTH))
    return pc.unique(pc.replace_substring_regex(starts, r"^(\S{6,})\s.*", r"\1")).to_pylist()
