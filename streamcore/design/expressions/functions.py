"""The functions that work row by row. No other can be called."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from streamcore.design.expressions.columns import MILLISECONDS, Column
from streamcore.errors import InputError
from streamcore.sources.levels import level_name
from streamcore.sources.values import Coded


class Function(NamedTuple):
    """A function of columns, and the fewest and the most that it takes."""

    apply: Callable[..., Column]
    fewest: int = 1
    most: int = 1


def _numeric(function: Callable[..., np.ndarray], *columns: Column) -> Column:
    return Column("number", function(*(column.numbers() for column in columns)))


def _log(values: np.ndarray, base: np.ndarray | None = None) -> np.ndarray:
    return np.log(values) if base is None else np.log(values) / np.log(base)


def _round(values: np.ndarray, digits: np.ndarray | float = 0.0) -> np.ndarray:
    return np.rint(values * 10.0**digits) / 10.0**digits


def _choose(condition: Column, yes: Column, no: Column) -> Column:
    """A row whose condition is missing has no value."""
    truths = condition.truths()
    if (yes.kind == "text") != (no.kind == "text"):
        raise InputError(f"{yes.source} and {no.source} must both be text, or neither.")
    if yes.kind != "text":
        values = np.where(truths == 1, yes.values, np.where(truths == 0, no.values, np.nan))
        kind, is_clock = yes.kind if yes.kind == no.kind else "number", yes.is_clock and no.is_clock
        return Column(kind, values, zone=yes.zone, is_clock=is_clock)
    first, second = yes.values, no.values
    later = np.where(second.codes < 0, -1, second.codes + len(first.levels))
    codes = np.where(truths == 1, first.codes, np.where(truths == 0, later, -1))
    return Column("text", _renamed([*first.levels, *second.levels], codes), order=yes.order)


def _is_missing(column: Column) -> Column:
    return Column("boolean", column.gaps.astype(float))


def _coalesce(*columns: Column) -> Column:
    def fill(first: Column, second: Column) -> Column:
        return _choose(Column("boolean", 1.0 - first.gaps), first, second)

    return reduce(fill, columns)


def _renamed(names: list[str], codes: np.ndarray) -> Coded:
    names = list(map(level_name, names))
    places = {name: code for code, name in enumerate(dict.fromkeys(names))}
    return Coded(list(places), np.array([*map(places.get, names), -1], np.int32)[codes])


def _text(column: Column) -> Coded:
    if column.kind != "text":
        raise column.wrong_kind("text")
    return column.values


def _recase(method: Callable[[str], str], column: Column) -> Column:
    text = _text(column)
    return Column("text", _renamed(list(map(method, text.levels)), text.codes))


def _search(method: Callable[[str, str], bool], column: Column, part: Column) -> Column:
    text, parts = _text(column), _text(part)
    if not str(part.source).startswith("'"):
        raise InputError(f"The text to look for must be in quotes, unlike {part.source}.")
    found = [method(level, parts.levels[0]) for level in text.levels]
    return Column("boolean", np.array([*found, np.nan])[text.codes])


def _date_part(part: Callable[[np.ndarray], np.ndarray], column: Column) -> Column:
    ticks, gaps = column.local_ticks()
    return Column("number", np.where(gaps, np.nan, part(ticks)))


def _date(column: Column) -> Column:
    days = _date_part(lambda ticks: ticks // MILLISECONDS, column).values
    return Column("time", days, is_clock=True)


def _whole(ticks: np.ndarray, unit: str) -> np.ndarray:
    """Count whole years, months or days since 1970."""
    return (ticks // MILLISECONDS).view("M8[D]").astype(f"M8[{unit}]")


def _days_into(unit: str, ticks: np.ndarray) -> np.ndarray:
    return (_whole(ticks, "D") - _whole(ticks, unit)).view(np.int64) + 1


def _weekday(ticks: np.ndarray) -> np.ndarray:
    return (ticks // MILLISECONDS + 3) % 7 + 1


def _week(ticks: np.ndarray) -> np.ndarray:
    """An ISO week belongs to the year of its Thursday."""
    return (_days_into("Y", ticks + (4 - _weekday(ticks)) * MILLISECONDS) + 6) // 7


_PARTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "year": lambda ticks: _whole(ticks, "Y").view(np.int64) + 1970,
    "quarter": lambda ticks: _whole(ticks, "M").view(np.int64) % 12 // 3 + 1,
    "month": lambda ticks: _whole(ticks, "M").view(np.int64) % 12 + 1,
    "week": _week,
    "day": partial(_days_into, "M"),
    "dayofyear": partial(_days_into, "Y"),
    "weekday": _weekday,
    "hour": lambda ticks: ticks // 3_600_000 % 24,
    "minute": lambda ticks: ticks // 60_000 % 60,
    "second": lambda ticks: ticks // 1_000 % 60,
}
_OF_ONE_NUMBER = (
    *("log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "abs", "sign", "floor", "ceil"),
    *("sin", "cos", "tan", "tanh", "asin", "acos", "atan", "asinh"),
)
FUNCTIONS: dict[str, Function] = {
    "I": Function(lambda column: column),
    **{name: Function(partial(_numeric, getattr(np, name))) for name in _OF_ONE_NUMBER},
    "log": Function(partial(_numeric, _log), 1, 2),
    "round": Function(partial(_numeric, _round), 1, 2),
    "pmin": Function(partial(_numeric, lambda *all: reduce(np.minimum, all)), 2, 100),
    "pmax": Function(partial(_numeric, lambda *all: reduce(np.maximum, all)), 2, 100),
    "clip": Function(partial(_numeric, np.clip), 3, 3),
    "pi": Function(lambda: Column("number", np.array([np.pi])), 0, 0),
    "number": Function(lambda column: Column("number", column.parsed(np.nan))),
    "ifelse": Function(_choose, 3, 3),
    "coalesce": Function(_coalesce, 2, 100),
    "is_missing": Function(_is_missing),
    "lower": Function(partial(_recase, str.lower)),
    "upper": Function(partial(_recase, str.upper)),
    "startswith": Function(partial(_search, str.startswith), 2, 2),
    "endswith": Function(partial(_search, str.endswith), 2, 2),
    "contains": Function(partial(_search, str.__contains__), 2, 2),
    "date": Function(_date),
    **{name: Function(partial(_date_part, part)) for name, part in _PARTS.items()},
}
_OTHER_NAMES = {
    "ceiling": "ceil",
    "minimum": "pmin",
    "maximum": "pmax",
    "where": "ifelse",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arcsinh": "asinh",
    "as.numeric": "number",
    "as.Date": "date",
    "is.na": "is_missing",
    "isna": "is_missing",
}
FUNCTIONS |= {other: FUNCTIONS[name] for other, name in _OTHER_NAMES.items()}
