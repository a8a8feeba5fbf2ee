"""One column of dates through a scan. Its cells must show the order of their parts."""

import datetime
from collections.abc import Callable, Iterable
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from streamcore.errors import InputError
from streamcore.sources.formats.text import times
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.times import iso_times, without_offsets

# The longest date whose order is open is "31. 12. 2024".
_DATE_LENGTH = 12
_FULL_YEAR = r"^[^:]*\d{4}"


class DateColumn:
    """Converts a column chunk by chunk. `orders` are those that fit its dates so far.

    `ahead` gives all its cells from the top, or none if the file can be read only once.
    """

    def __init__(
        self, column: str, name: str, options: ReadOptions, ahead: Callable[[], Iterable[pa.Array]]
    ) -> None:
        self._where, self._options, self._ahead = f"Column {column!r} of {name}", options, ahead
        self.orders = [options.date_order] if options.date_order else list(times.ORDERS)
        self._is_clock: bool | None = None

    def convert(self, cells: pa.Array) -> pa.Array:
        """Return instants or times of day, with null for any other cell."""
        options = self._options
        if cells.null_count == len(cells):
            return pa.nulls(len(cells), pa.time64("us") if self._is_clock else pa.null())
        if options.time_unit == "us":
            cells = pc.replace_substring_regex(cells, r"(:\d\d[.,]\d{6})\d+", r"\1")
        if (values := iso_times(cells)) is None:
            if options.date_order:
                cells = times.with_separators(cells, options.date_order)
            elif len(self.orders) > 1:
                self._settle_order(cells)
            values = times.parse(cells, self.orders[0], options.latest_year or times.LATEST_YEAR)
            instants = without_offsets(values)
            if pa.types.is_timestamp(instants.type) and not options.latest_year:
                self._check_century(cells, instants)
        if self._is_clock is None and values.null_count < len(values):
            self._is_clock = pa.types.is_time(values.type)
        # A column has dates or times of day, not both.
        return values if pa.types.is_time(values.type) == self._is_clock else pa.nulls(len(cells))

    def _settle_order(self, cells: pa.Array) -> None:
        """Rule out orders until these cells read one way, looking ahead in the file if need be."""
        dates = _readings(cells)
        for shown in chain([dates], map(_readings, self._ahead())):
            for readings in shown.values():
                self.orders = [order for order in self.orders if order in readings] or self.orders
            unsure = (d for d, own in dates.items() if len({*map(own.get, self.orders)}) > 1)
            if not (date := next(unsure, None)):
                return
        raise InputError(
            f"{self._where} has {date!r}, and no date in it shows which part is the day. "
            f"Give --date-order {' or '.join(self.orders)}."
        )

    def _check_century(self, cells: pa.Array, values: pa.Array) -> None:
        """Refuse a year of two digits that would lie in the future, as a birth in 48 would."""
        this_year = _today().year
        late = pc.greater(pc.year(values), this_year)
        cells, values = cells.filter(late), values.filter(late)
        if (row := pc.index(pc.match_substring_regex(cells, _FULL_YEAR), False).as_py()) >= 0:
            year = pc.year(values)[row].as_py()
            raise InputError(
                f"{self._where} has {cells[row].as_py()!r}, which may be in {year - 100} or in "
                f"{year}. Give the last year that two digits stand for: --latest-year {this_year} "
                f"if no date is in the future, or one such as --latest-year {times.LATEST_YEAR}."
            )


def _today() -> datetime.date:
    return datetime.date.today()


def _readings(cells: pa.Array) -> dict[str, dict[str, tuple[int, int, int]]]:
    starts = pc.unique(pc.utf8_slice_codeunits(cells.drop_null(), 0, _DATE_LENGTH))
    dates = pc.unique(pc.replace_substring_regex(starts, r"^(\S{6,})\s.*", r"\1")).to_pylist()
    return {date: times.readings_of(date) for date in dates}
