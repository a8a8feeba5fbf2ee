"""Checks of option values, shared by every public function."""

import math
import operator
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

from streamcore.errors import InputError, unknown

_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_LONGEST_RANGE = 10_000


def number(name: str, value: Any, low: float, high: float, strict: bool = False) -> float:
    """Return a number from `low` to `high`, or strictly between them."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    result = float(value)
    if not (low < result < high if strict else low <= result <= high):
        if high == math.inf:
            wanted = f"above {low:g}" if strict else f"{low:g} or more"
        else:
            wanted = (
                f"strictly between {low:g} and {high:g}" if strict else f"from {low:g} to {high:g}"
            )
        raise InputError(f"{name} must be {wanted}, not {result:g}.")
    return result


def power(value: Any) -> float:
    """Return a valid p."""
    return number("p", value, 1, 20)


def count(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number of at least `least`."""
    try:
        if not isinstance(value, bool) and operator.index(value) >= least:
            return operator.index(value)
    except TypeError:
        pass
    raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def choice(kind: str, value: Any, choices: Iterable[str]) -> str:
    """Return one of `choices`."""
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise unknown(kind, value, known)
    return str(value)


def several(value: Any) -> list[Any]:
    """Return one value or many as a list."""
    if isinstance(value, str) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        return [value]
    return list(value)


def expand_range(name: str, value: Any) -> list[Any]:
    """Return the numbers of a text ``first:last:step``, both ends included; or else the value."""
    if not isinstance(value, str) or ":" not in value:
        return [value]
    try:
        first, last, step = map(Decimal, value.split(":"))
        steps = int((last - first) // step) if step > 0 and first <= last else -1
    except (ValueError, ArithmeticError):
        steps = -1
    if steps < 0:
        raise InputError(
            f"A range of {name}s is first:last:step, as 0.05:0.95:0.05, not {value!r}."
        )
    if steps >= _LONGEST_RANGE:
        raise InputError(f"The range {value!r} has over {_LONGEST_RANGE:,} {name}s.")
    return [float(first + j * step) for j in range(steps + 1)]


def names(value: Any) -> tuple[str, ...]:
    """Return one column name or many as a tuple."""
    return () if value is None else tuple(map(str, several(value)))


def byte_count(name: str, value: Any) -> int:
    """Return a number of bytes, given as such or as text like ``500MB`` or ``2GiB``."""
    if isinstance(value, Real):
        return int(number(name, value, 0, math.inf, strict=True))
    match = re.fullmatch(r"(\d+(?:\.\d*)?)\s*([kmgt]?)(i?)b?", str(value).strip().lower())
    if not match:
        raise InputError(f"{name} must be a size such as 500MB or 2GiB, not {value!r}.")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2]])


def distinct(kind: str, values: Sequence[Any], least: int = 1) -> tuple[Any, ...]:
    """Refuse repeats, and fewer than `least` values."""
    if len(values) < least:
        raise InputError(f"Give at least one {kind}.")
    if len(set(values)) < len(values):
        repeated = Counter(values).most_common(1)[0][0]
        raise InputError(f"The {kind} {repeated!r} appears more than once.")
    return tuple(values)
