"""A filter over typed columns keeps the rows that DuckDB does, or is refused."""

import datetime
import os
from decimal import Decimal

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamcore
from streamcore import InputError
from tests.tables import IGNORE_WARNINGS

pytestmark = pytest.mark.filterwarnings(IGNORE_WARNINGS)
CONDITIONS = 5000 if os.environ.get("STREAMCORE_SOAK") else 250
ZONE = "America/New_York"

LONG = [1_500_000_000_000_000_000 + j for j in range(-2, 4)]
MOMENTS = [
    *("2023-12-31 23:59:59.999999", "2024-01-01 00:00:00", "2024-01-01 00:00:00.000001"),
    *("1969-12-31 23:59:59.5", "2024-03-10 03:30:00", "2024-07-01 20:15:59", "2024-02-29 12:00:00"),
]
NANOSECONDS = [f"2024-01-01 00:00:00.00000000{j}" for j in range(3)] + MOMENTS[:1]
CLOCKS = ["00:00:00", "09:30:00", "09:30:00.000001", "23:59:59.999999"]
DAYS = ["0001-01-01", "1969-12-31", "2023-12-31", "2024-01-01", "9999-12-31"]
WORDS = ["250", "250.0", "250.00", "V45", "v45", "V45 ", "9", "10", "1e+3", "TRUE", "true", ""]
# Each column's type and values. Its constants are drawn from the same values.
COLUMNS = {
    "id": (pa.int64(), [*LONG, -LONG[1], 2**63 - 1, 2**53, 2**53 + 1, 7]),
    "other": (pa.int64(), [*LONG, 3, 0]),
    "hash": (pa.uint64(), [*LONG, 2**64 - 1, 2**64 - 2, 2**63, 0]),
    "wide": (pa.decimal128(30, 0), [10**25, 10**25 + 1, *LONG[:2], 7]),
    "n": (pa.int32(), [-3, 0, 1, 2, 7, 2_000_000_011]),
    "price": (pa.decimal128(9, 2), ["0.10", "0.30", "2.00", "19.99"]),
    "x": (pa.float64(), [0.1, 0.3, 2.0, -1.5]),
    "single": (pa.float32(), [0.1, 0.3, 2.0]),
    "flag": (pa.bool_(), [True, False]),
    "code": (pa.string(), WORDS),
    "name": (pa.string(), WORDS),
    "day": (pa.date32(), DAYS),
    "t": (pa.timestamp("us"), MOMENTS),
    "fine": (pa.timestamp("ns"), NANOSECONDS),
    "zoned": (pa.timestamp("us", ZONE), MOMENTS),
    "clock": (pa.time64("us"), CLOCKS),
    "wait": (pa.duration("us"), CLOCKS),
}
INTEGERS, TIMES = ["id", "other", "hash", "wide", "n"], ["day", "t", "fine", "zoned"]
# Columns that can be compared with each other.
FAMILIES = [INTEGERS, ["n", "price", "x"], ["code", "name"], ["day", "t"], ["clock"], ["wait"]]


def values_of(kind, values):
    if pa.types.is_decimal(kind):
        return pa.array(map(Decimal, values), kind)
    if pa.types.is_time(kind) or pa.types.is_duration(kind):
        clocks = pa.array(map(datetime.time.fromisoformat, values), pa.time64("us"))
        return clocks.view(kind)
    if getattr(kind, "tz", None):
        return pa.compute.assume_timezone(pa.array(values).cast(pa.timestamp("us")), kind.tz)
    return pa.array(values).cast(kind) if pa.types.is_temporal(kind) else pa.array(values, kind)


def table(rows=120):
    rng, columns = np.random.default_rng(0), {"y": np.arange(float(rows))}
    for name, (kind, values) in COLUMNS.items():
        places = pa.array(rng.integers(len(values), size=rows), mask=rng.random(rows) < 0.1)
        columns[name] = values_of(kind, values).take(places)
    return pa.table(columns)


class Conditions:
    """Draws conditions that SQL spells as we do, and notes whether one mixes kinds."""

    def __init__(self, seed):
        self.rng, self.is_mixed = np.random.default_rng(seed), False

    def pick(self, items):
        return items[self.rng.integers(len(items))]

    def constant(self, name):
        value = self.pick(COLUMNS[name][1])
        return f"'{value}'" if isinstance(value, str) and name != "price" else str(value)

    def test(self):
        name, sign = self.pick(list(COLUMNS)), self.pick(["=", "!=", "<", "<=", ">", ">="])
        match self.rng.integers(10):
            case 0:
                items = f"({self.constant(name)}, {self.constant(name)})"
                return f"{name} {self.pick(['in', 'not in'])} {items}"
            case 1:
                return f"{name} between {self.constant(name)} and {self.constant(name)}"
            case 2:
                family = self.pick(FAMILIES)
                return f"{self.pick(family)} {sign} {self.pick(family)}"
            case 3:
                first, second = self.pick(INTEGERS[:3]), self.pick(INTEGERS[:3])
                whole = self.pick(
                    [f"abs({first})", f"abs({first} - {second})", f"(abs({first}) + 1)"]
                )
                return f"{whole} % {self.pick([2, 10, 97])} {sign} 1"
            case 4:
                name, part = self.pick(TIMES), self.pick(["year", "month", "day", "hour", "second"])
                return f"{part}({name}) {sign} {self.pick([0, 1, 12, 23, 31, 59, 2023])}"
            case 5:
                return f"date({self.pick(TIMES)}) {sign} {self.constant('day')}"
            case 6:
                self.is_mixed, other = True, self.pick(list(COLUMNS))
                return f"{name} {sign} {self.pick([other, self.constant(other)])}"
            case 7:
                return self.pick(
                    [f"{name} is null", f"lower(code) {sign} name", "contains(code, '.0')"]
                )
        return f"{name} {sign} {self.constant(name)}"

    def condition(self):
        form = self.pick(["{}", "{}", "not ({})", "{} and {}", "{} or not ({})"])
        return form.format(self.test(), self.test())


def kept(source, where):
    try:
        return streamcore.coreset(source, columns=["y"], where=where).index.tolist()
    except InputError as error:
        if "matches the filter" in str(error):
            return []
        raise


@pytest.mark.parametrize("form", ["memory", "parquet"])
def test_a_filter_keeps_the_rows_that_duckdb_does_or_is_refused(form):
    rows, compared = table(), 0
    # Sorted and in short row groups, the file has many runs that a filter can rule out.
    rows = rows.sort_by("id" if form == "parquet" else "y").set_column(0, "y", rows["y"])
    pq.write_table(rows, "rows.parquet", row_group_size=3)
    sql = duckdb.connect()
    sql.execute(f"set timezone = '{ZONE}'")
    sql.register("arrow", rows)
    # In 128 bits, no sum overflows.
    wide = ", ".join(f"{name}::hugeint as {name}" for name in INTEGERS)
    sql.execute(f"create table rows as select * replace ({wide}) from arrow")
    for seed in range(form == "parquet", 2 * CONDITIONS, 2):
        draw = Conditions(seed)
        where = draw.condition()
        try:
            found = kept(rows if form == "memory" else "rows.parquet", where)
        except InputError:
            assert draw.is_mixed, where
            continue
        try:
            expected = sql.execute(f"select y from rows where {where} order by y").fetchall()
        except duckdb.Error:
            assert draw.is_mixed, where
            continue
        assert found == [y for (y,) in expected], where
        compared += 1
    assert compared > 0.8 * CONDITIONS
