"""Compare two columns exactly. Values of unlike kinds are refused, and a gap gives a gap."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamcore.design.expressions.columns import Column, Texts, level_key
from streamcore.design.expressions.times import Times, alike, as_times
from streamcore.errors import InputError, unknown
from streamcore.linalg.rows import Floats
from streamcore.sources.declared import OFFSETS
from streamcore.sources.levels import FALSE, LARGEST_EXACT, TRUE, aliases_for, level_name, name_in
from streamcore.sources.values import Coded

COMPARISONS = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_WORDS = dict.fromkeys((*TRUE, "1"), 1.0) | dict.fromkeys((*FALSE, "0"), 0.0)


def compare(operator: str, left: Column, right: Column) -> Floats:
    """Return 1 where a comparison holds, and 0 where it does not."""
    first, second = comparable(left, right, operator not in ("==", "!="))
    found = COMPARISONS[operator](first.values, second.values)
    if first.rest is not None or second.rest is not None:
        ties = first.values == second.values
        _check_ties((left, right), (first, second), ties & (first.rests != second.rests))
        found = np.where(ties, COMPARISONS[operator](first.rests, second.rests), found)
    return with_gaps(found.astype(float), first.values, second.values)


def is_among(column: Column, items: Column) -> Floats:
    """Return 1 where a value is in a list of constants, and 0 where it is not."""
    if isinstance(column, Times) and column.type == OFFSETS and as_times(items).takes_zone:
        # Each row has its own offset, so the list cannot be moved to the column's zone.
        column = column.on_clocks()
    first, second = comparable(column, items, is_ordered=False)
    found = np.isin(first.values, second.values)
    if first.rest is not None or second.rest is not None:
        keys, wanted = (one.values + 1j * one.rests for one in (first, second))
        ties, found = found, found.copy()
        found[ties] = np.isin(keys[ties], wanted)
        _check_ties([column], [first], ties & ~found)
    return with_gaps(found.astype(float), first.values)


def comparable(left: Column, right: Column, is_ordered: bool) -> tuple[Column, Column]:
    """Return pairs of floats that compare as two columns do: for equality, or in order too."""
    refuse_constants(left, right)
    if isinstance(left, Times) or isinstance(right, Times):
        return alike(left, right)
    if isinstance(left, Texts) and isinstance(right, Texts):
        return _ranks(left, right, is_ordered)
    first, second = _as_numbers(left, right, is_ordered), _as_numbers(right, left, is_ordered)
    return _as_constants(first, second, right), _as_constants(second, first, left)


def refuse_constants(*columns: Column) -> None:
    """Refuse a test of constants alone, which usually means that a column's name is in quotes."""
    if all(column.is_constant and not column.is_legacy for column in columns):
        sources = " and ".join(str(column.source) for column in columns)
        raise InputError(
            f"A test of {sources} depends on no column, so it is the same for every row. Quotes "
            "make text; put a name in `backticks`."
        )


def with_gaps(result: Floats, *operands: Floats) -> Floats:
    """Put NaN wherever an operand has it."""
    for operand in operands:
        if (gaps := np.isnan(operand)).any():
            result = np.where(gaps, np.nan, result)
    return result


def _check_ties(columns: Sequence[Column], pairs: Sequence[Column], doubtful: np.ndarray) -> None:
    """Refuse to tell equal floats apart by their rests, if one's last digits are not known."""
    for column, own in zip(columns, pairs, strict=True):
        if own.kind == "number" and doubtful.any():
            is_float = own.rest is None and not column.is_constant
            is_lost = np.abs(own.values) >= LARGEST_EXACT if is_float else np.isnan(own.rests)
            if (doubtful & is_lost).any():
                raise column.too_long()


def _as_numbers(column: Column, other: Column, is_ordered: bool) -> Column:
    """Read text that is compared with numbers or Booleans as such, if it stands for them."""
    if not isinstance(column, Texts):
        return column
    coded = column.values
    if other.kind == "boolean":
        words = [_WORDS.get(level_name(text).lower()) for text in coded.levels]
        unlike = [text for text in coded.present() if level_name(text).lower() not in _WORDS]
        table = [np.inf if word is None else word for word in words]
        found = Column("boolean", np.array([*table, np.nan])[coded.codes])
    else:
        if column.is_verbatim and not column.is_legacy:
            raise _unlike_error(column, other)
        found = column.as_numbers(np.inf)
        unlike = [text for text in coded.present() if column.number_of(text) is None]
    if unlike and (is_ordered or column.is_constant or not column.is_legacy):
        raise _unlike_error(column, other, unlike[0])
    return found


def _unlike_error(text: Texts, other: Column, word: str | None = None) -> InputError:
    if text.is_constant:
        return InputError(
            f"{text.source} is text, and is compared with {other.source}, which holds "
            f"{other.holds} or is empty. Write a number without quotes, or read the column with "
            "--categorical."
        )
    example = "" if word is None else f" such as {word[:60]!r}"
    return InputError(
        f"{text.source} holds text{example}, and is compared with {other.source}. Put text in "
        f"quotes. To compare numbers, and take words for gaps, write number({text.source})."
    )


def _as_constants(numbers: Column, constants: Column, other: Column) -> Column:
    """Where a column holds a constant's rounding to single precision, let it be that constant."""
    if not other.is_constant:
        return numbers
    values = numbers.values
    for constant, single in zip(constants.values, constants.values.astype(np.float32), strict=True):
        if constant % 1 and float(single) != constant == float(str(single)):
            values = np.where(values == float(single), constant, values)
    return replace(numbers, values=values)


def _ranks(left: Texts, right: Texts, is_ordered: bool) -> tuple[Column, Column]:
    """Text compares as it is written. Numbers that are read as categories compare by value."""
    order = list((left.order or right.order) if is_ordered else ())
    is_verbatim, spellings = left.is_verbatim and right.is_verbatim, (left.values, right.values)
    names = [list(coded.levels) for coded in spellings]
    if order or not is_verbatim:
        aliases = (
            {} if is_verbatim else aliases_for((right if left.is_constant else left).values.levels)
        )
        names = [
            [level_name(name_in(aliases, x, is_verbatim), is_verbatim) for x in own]
            for own in names
        ]
    every = {*names[0], *names[1]}
    for name in sorted(every.difference(order)) if order else ():
        raise unknown(
            "level", name, order, f"the order of {(left if left.order else right).source}"
        )
    order = order or sorted(every, key=None if is_verbatim else level_key)
    ranks = {name: rank for rank, name in enumerate(order)}
    return _ranked(spellings[0], names[0], ranks), _ranked(spellings[1], names[1], ranks)


def _ranked(coded: Coded, names: Sequence[str], ranks: dict[str, int]) -> Column:
    return Column("number", np.array([*(ranks[name] for name in names), np.nan]).take(coded.codes))
