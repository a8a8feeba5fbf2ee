"""Arithmetic, comparisons, logic. A gap gives a gap, but not after ``false and`` or ``true or``."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from streamcore.design.expressions.columns import Column, level_key, number_of, text_constant
from streamcore.design.expressions.tree import Node, names_in
from streamcore.errors import InputError, unknown
from streamcore.linalg.rows import Floats
from streamcore.sources.levels import FALSE, LARGEST_EXACT, TRUE, aliases_for, level_name, name_in
from streamcore.sources.schema import HOLDS
from streamcore.sources.values import Coded

_ARITHMETIC = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
}
_COMPARISONS = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}


def operate(operators: Sequence[str], operands: Sequence[Column]) -> Column:
    """Apply operators of one precedence, from left to right."""
    first, result = operators[0], operands[0]
    if first == "negative":
        return Column("number", -result.numbers())
    if first == "not":
        return Column("boolean", 1 - result.truths())
    if first == "in":
        values, items = comparable(result, operands[1], is_ordered=False)
        return Column("boolean", np.where(np.isnan(values), np.nan, np.isin(values, items)))
    if first in _COMPARISONS:
        each = zip(operators, pairwise(operands), strict=True)
        return _join(0, [_compare(operator, *pair) for operator, pair in each])
    if first in ("and", "or"):
        return _join(int(first == "or"), [operand.truths() for operand in operands])
    for operator, operand in zip(operators, operands[1:], strict=True):
        result = _calculate(operator, result, operand)
    return result


def as_list(items: Sequence[Column]) -> Column:
    """Join constants of one kind."""
    if all(item.kind == "text" for item in items):
        return Column("text", text_constant(*(item.values.levels[0] for item in items)))
    if len({item.kind in ("text", "time") and item.kind for item in items}) > 1:
        raise InputError(
            f"The list with {items[0].source} mixes kinds of values. Write them alike."
        )
    return Column(items[0].kind, np.concatenate([item.values for item in items]))


def comparable(left: Column, right: Column, is_ordered: bool) -> tuple[Floats, Floats]:
    """Return floats that compare as two columns do, for equality alone or in their order too."""
    kinds = {left.kind, right.kind}
    if "time" in kinds:
        return left.days(right.zone), right.days(left.zone)
    if kinds == {"text"}:
        return _ranks(left, right, is_ordered)
    if kinds == {"text", "boolean"}:
        left, right = _spelt_out(left), _spelt_out(right)
    first, second = _as_numbers(left, right, is_ordered), _as_numbers(right, left, is_ordered)
    for column, numbers, other in ((left, second, right), (right, first, left)):
        is_code = (column.kind, other.kind) == ("number", "text")
        if is_code and (np.isfinite(numbers) & (np.abs(numbers) >= LARGEST_EXACT)).any():
            raise column.too_long()
    return _as_constants(first, second, right), _as_constants(second, first, left)


def _as_numbers(column: Column, other: Column, is_ordered: bool) -> Floats:
    """Read a column as numbers, to compare it with another.

    A word in a column equals no number. One that is quoted, or compared by order, is an error.
    """
    is_quoted = str(column.source).startswith(("'", "["))
    levels = column.values.present() if column.kind == "text" and (is_ordered or is_quoted) else []
    if words := [level for level in levels if number_of(level) is None]:
        raise InputError(
            f"{words[0]!r} is no number, and is compared with {other.source}, which holds "
            f"{HOLDS[other.kind]} or is empty."
            if is_quoted
            else f"{column.source} is compared with {other.source}, and its {words[0]!r} is no "
            f"number. To take words for gaps, write number({column.source})."
        )
    return column.parsed(np.inf)


def _as_constants(values: Floats, constants: Floats, other: Column) -> Floats:
    """Where a column holds a constant's rounding to single precision, let it be that constant."""
    if not isinstance(other.source, Node) or names_in(other.source):
        return values
    for constant, single in zip(constants, constants.astype(np.float32), strict=True):
        if constant % 1 and float(single) != constant == float(str(single)):
            values = np.where(values == float(single), constant, values)
    return values


def _spelt_out(column: Column) -> Column:
    """Read 'yes' and its like as a text file does, whose column of such words is Boolean."""
    if column.kind != "text":
        return column
    words = dict.fromkeys(TRUE, "true") | dict.fromkeys(FALSE, "false")
    levels = [words.get(level.strip().lower(), level) for level in column.values.levels]
    return replace(column, values=Coded(levels, column.values.codes))


def _ranks(left: Column, right: Column, is_ordered: bool) -> tuple[Floats, Floats]:
    aliases = aliases_for(left.values.levels)
    names = [[level_name(name_in(aliases, x)) for x in one.values.levels] for one in (left, right)]
    order = list((left.order or right.order) if is_ordered else ())
    for name in sorted({*names[0], *names[1]}.difference(order)) if order else ():
        raise unknown(
            "level", name, order, f"the order of {left.source if left.order else right.source}"
        )
    ranks = {
        name: rank
        for rank, name in enumerate(order or sorted({*names[0], *names[1]}, key=level_key))
    }
    first, second = (
        np.array([*(ranks[name] for name in own), np.nan])[one.values.codes]
        for own, one in zip(names, (left, right), strict=True)
    )
    return first, second


def _compare(operator: str, left: Column, right: Column) -> Floats:
    first, second = comparable(left, right, operator not in ("==", "!="))
    return _with_gaps(_COMPARISONS[operator](first, second).astype(float), first, second)


def _join(decisive: int, truths: Sequence[Floats]) -> Column:
    """One operand that has the `decisive` value settles the result, whatever the gaps."""
    result = truths[0]
    for other in truths[1:]:
        joined = np.maximum(result, other) if decisive else np.minimum(result, other)
        if np.isnan(joined).any():
            joined[(result == decisive) | (other == decisive)] = decisive
        result = joined
    return Column("boolean", result)


def _calculate(operator: str, left: Column, right: Column) -> Column:
    if operator == "-" and {left.kind, right.kind} in ({"time", "text"}, {"time"}):
        return Column("number", left.days(right.zone) - right.days(left.zone))
    first, second = left.numbers(), right.numbers()
    if operator == "^":
        # NumPy has quick ways for a scalar power, and takes 1 for a gap to the power 0.
        power = first ** (second[0] if second.shape == (1,) else second)
        return Column("number", _with_gaps(power, first, second))
    times = left.kind == "time", right.kind == "time"
    is_time = times == (True, False) if operator == "-" else operator == "+" and sum(times) == 1
    values = _ARITHMETIC[operator](first, second)
    return (
        Column(
            "time", values, zone=left.zone or right.zone, is_clock=left.is_clock or right.is_clock
        )
        if is_time
        else Column("number", values)
    )


def _with_gaps(result: Floats, *operands: Floats) -> Floats:
    for operand in operands:
        if (gaps := np.isnan(operand)).any():
            result = np.where(gaps, np.nan, result)
    return result
