"""The functions that work row by row. No other can be called."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from streamcore.design.expressions.columns import Column, Texts
from streamcore.design.expressions.comparisons import comparable, compare, refuse_constants
from streamcore.design.expressions.operators import exact_numbers
from streamcore.design.expressions.times import PARTS, Times, alike, date_of, part_of
from streamcore.errors import InputError
from streamcore.sources.declared import OFFSETS
from streamcore.sources.levels import LARGEST_EXACT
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


def _of_whole(function: Callable[..., np.ndarray], column: Column, *others: Column) -> Column:
    """Round some numbers. A long integer stays as it is, unless it is rounded to tens or more."""
    found, rest = _numeric(function, column, *others), exact_numbers(column).rest
    if rest is None or not others:
        return replace(found, rest=rest)
    is_long = np.abs(column.values) >= LARGEST_EXACT
    stays = is_long & (others[0].values >= 0)
    values = np.where(stays, column.values, found.values)
    return Column("number", values, np.where(stays, rest, np.where(is_long, np.nan, 0)))


def _absolute(column: Column) -> Column:
    column = exact_numbers(column)
    rest = None if column.rest is None else column.rest * np.sign(np.nan_to_num(column.values))
    return Column("number", np.abs(column.values), rest)


def _extreme(operator: str, *columns: Column) -> Column:
    """Return the least or the greatest number in each row, or the first or the last time."""
    are_times = not columns[0].is_legacy and any(isinstance(one, Times) for one in columns)
    columns = columns if are_times else tuple(map(exact_numbers, columns))

    def choose(first: Column, second: Column) -> Column:
        first = replace(first, is_constant=first.is_constant and not second.is_constant)
        if not are_times and first.rest is None and second.rest is None:
            left, right = comparable(first, second, is_ordered=True)
            if left.values is first.values and right.values is second.values:
                pick = np.maximum if operator == ">=" else np.minimum
                return replace(first, values=pick(first.values, second.values))
        return _choose(Column("boolean", compare(operator, first, second)), first, second)

    return replace(reduce(choose, columns), kind="time" if are_times else "number")


def _clip(column: Column, low: Column, high: Column) -> Column:
    return _extreme("<=", _extreme(">=", column, low), high)


def _as_numeric(column: Column) -> Column:
    """R gives seconds for some times and days for others, and for a factor its levels' places."""
    is_factor = isinstance(column, Texts) and bool(column.order)
    if not column.is_legacy and (is_factor or isinstance(column, Times)):
        raise InputError(
            f"as.numeric({column.source}) may mean something else in R. Write "
            f"number({column.source}) for days, or for the numbers that the levels spell."
        )
    return column.as_numbers()


def _choose(condition: Column, yes: Column, no: Column) -> Column:
    """A row whose condition is missing has no value."""
    truths = condition.truths()

    def pick(first: np.ndarray, second: np.ndarray, gap: float) -> np.ndarray:
        return np.where(truths == 1, first, np.where(truths == 0, second, gap))

    if {yes.kind, no.kind} == {"time", "text"}:
        yes, no = alike(yes, no)
    if isinstance(yes, Texts) != isinstance(no, Texts):
        raise InputError(f"{yes.source} and {no.source} must both be text, or neither.")
    if isinstance(yes, Texts) and isinstance(no, Texts):
        first, second = yes.values, no.values
        later = np.where(second.codes < 0, -1, second.codes + len(first.levels))
        joined = Coded(names := [*first.levels, *second.levels], pick(first.codes, later, -1))
        like = no if yes.is_constant else yes
        return like.with_values(joined.renamed(names))
    if isinstance(yes, Times) and isinstance(no, Times):
        yes, no = alike(yes, no)
        if OFFSETS in (yes.type, no.type):
            offsets = [one.on_clocks().values - one.values for one in (yes, no)]
            yes = replace(yes, type=OFFSETS, offsets=pick(offsets[0], offsets[1], np.nan))
    elif yes.kind != no.kind:
        yes, no = replace(exact_numbers(yes), kind="number"), exact_numbers(no)
    rest = None if yes.rest is None and no.rest is None else pick(yes.rests, no.rests, 0)
    return replace(yes, values=pick(yes.values, no.values, np.nan), rest=rest)


def _is_missing(column: Column) -> Column:
    refuse_constants(column)
    return Column("boolean", column.gaps.astype(float))


def _coalesce(*columns: Column) -> Column:
    def fill(first: Column, second: Column) -> Column:
        return _choose(Column("boolean", 1.0 - first.gaps), first, second)

    return reduce(fill, columns)


def _texts(column: Column) -> Texts:
    if not isinstance(column, Texts):
        raise column.wrong_kind("text")
    return column


def _recase(method: Callable[[str], str], column: Column) -> Column:
    coded = (texts := _texts(column)).values
    recased = texts.with_values(coded.renamed(list(map(method, coded.levels))))
    return replace(recased, order=(), codes={})


def _search(method: Callable[[str, str], bool], column: Column, part: Column) -> Column:
    text, parts = _texts(column).values, _texts(part).values
    if not part.is_constant:
        raise InputError(f"The text to look for must be in quotes, unlike {part.source}.")
    refuse_constants(column, part)
    found = [method(level, parts.levels[parts.codes[0]]) for level in text.levels]
    return Column("boolean", np.array([*found, np.nan])[text.codes])


_OF_ONE_NUMBER = (
    *("log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "sign"),
    *("sin", "cos", "tan", "tanh", "asin", "acos", "atan", "asinh"),
)
FUNCTIONS: dict[str, Function] = {
    "I": Function(lambda column: column),
    **{name: Function(partial(_numeric, getattr(np, name))) for name in _OF_ONE_NUMBER},
    "log": Function(partial(_numeric, _log), 1, 2),
    "abs": Function(_absolute),
    "floor": Function(partial(_of_whole, np.floor)),
    "ceil": Function(partial(_of_whole, np.ceil)),
    "round": Function(partial(_of_whole, _round), 1, 2),
    "pmin": Function(partial(_extreme, "<="), 2, 100),
    "pmax": Function(partial(_extreme, ">="), 2, 100),
    "clip": Function(_clip, 3, 3),
    "pi": Function(lambda: Column("number", np.array([np.pi])), 0, 0),
    "number": Function(lambda column: column.as_numbers()),
    "as.numeric": Function(_as_numeric),
    "ifelse": Function(_choose, 3, 3),
    "coalesce": Function(_coalesce, 2, 100),
    "is_missing": Function(_is_missing),
    "lower": Function(partial(_recase, str.lower)),
    "upper": Function(partial(_recase, str.upper)),
    "startswith": Function(partial(_search, str.startswith), 2, 2),
    "endswith": Function(partial(_search, str.endswith), 2, 2),
    "contains": Function(partial(_search, str.__contains__), 2, 2),
    "date": Function(date_of),
    **{name: Function(partial(part_of, name)) for name in PARTS},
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
    "as.Date": "date",
    "is.na": "is_missing",
    "isna": "is_missing",
}
FUNCTIONS |= {other: FUNCTIONS[name] for other, name in _OTHER_NAMES.items()}
