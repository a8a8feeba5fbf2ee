"""Arithmetic and logic. A gap gives a gap, but not after ``false and`` or ``true or``."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from streamcore.design.expressions import integers
from streamcore.design.expressions.columns import Column, Texts
from streamcore.design.expressions.comparisons import COMPARISONS, compare, is_among, with_gaps
from streamcore.design.expressions.times import Times, alike
from streamcore.errors import InputError
from streamcore.linalg.rows import Floats
from streamcore.sources.declared import DURATION

# These give an integer of integers.
_EXACT = {"+": np.add, "-": np.subtract, "*": np.multiply, "//": np.floor_divide, "%": np.mod}


def operate(operators: Sequence[str], operands: Sequence[Column]) -> Column:
    """Apply operators of one precedence, from left to right."""
    first, result = operators[0], operands[0]
    if first == "negative":
        result = exact_numbers(result)
        return Column("number", -result.values, None if result.rest is None else -result.rest)
    if first == "not":
        return Column("boolean", 1 - result.truths())
    if first in ("in", "%in%"):
        # In R, a gap is in no list.
        found = is_among(*operands)
        return Column("boolean", found if first == "in" else np.nan_to_num(found))
    if first in COMPARISONS:
        each = zip(operators, pairwise(operands), strict=True)
        return _join(0, [compare(operator, *pair) for operator, pair in each])
    if first in ("and", "or"):
        return _join(int(first == "or"), [operand.truths() for operand in operands])
    for operator, operand in zip(operators, operands[1:], strict=True):
        result = _calculate(operator, result, operand)
    return result


def exact_numbers(column: Column) -> Column:
    """Return numbers as they are, Booleans as 0 and 1, and times as days. Refuse text."""
    if isinstance(column, Texts | Times):
        return Column("number", column.numbers(), None, column.source, is_legacy=column.is_legacy)
    return column


def as_list(items: Sequence[Column]) -> Column:
    """Join constants of one kind."""
    if all(isinstance(item, Texts) for item in items):
        texts = Texts.of(*(item.values.levels[item.values.codes[0]] for item in items))
        return replace(items[0], values=texts.values)
    if len({isinstance(item, Texts | Times) and item.holds for item in items}) > 1:
        raise InputError(
            f"The list with {items[0].source} mixes kinds of values. Write them alike."
        )
    has_rest = any(item.rest is not None for item in items)
    return replace(
        items[0],
        values=np.concatenate([item.values for item in items]),
        rest=np.concatenate([item.rests for item in items]) if has_rest else None,
    )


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
    if operator in ("+", "-") and (found := _of_times(1 if operator == "+" else -1, left, right)):
        return found
    left, right = exact_numbers(left), exact_numbers(right)
    if operator in _EXACT:
        return integers.calculate(_EXACT[operator], left, right)
    first, second = left.values, right.values
    if operator == "/":
        return Column("number", first / second)
    # NumPy has quick ways for a scalar power, and takes 1 for a gap to the power 0.
    power = first ** (second[0] if second.shape == (1,) else second)
    return Column("number", with_gaps(power, first, second))


def _of_times(sign: int, left: Column, right: Column) -> Column | None:
    """Return the days between two times, or move a time by a duration or by some days."""
    kinds = {left.kind, right.kind}
    is_move = _is_duration(right) and not _is_duration(left)
    if sign < 0 and kinds in ({"time", "text"}, {"time"}) and not is_move:
        first, second = alike(left, right)
        return first.plus(second, -1).as_numbers()
    for time, step in [(left, right), (right, left)][: 1 + (sign > 0)]:
        if isinstance(time, Times) and isinstance(step, Times) and _is_duration(step):
            return time.plus(step, sign)
        if isinstance(time, Times) and not isinstance(step, Texts | Times):
            return time.plus(Times.of_days(step.values), sign)
    return None


def _is_duration(column: Column) -> bool:
    return isinstance(column, Times) and column.type == DURATION
