"""Read bounds and linear relations among named coefficients."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from streamcore.errors import InputError, unknown
from streamcore.linalg.rows import Floats
from streamcore.regression.problem import Constraints

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_SEPARATOR = re.compile(r"[,;]|and\s|$")
_RELATIONS = {"<=": (-math.inf, 0.0), ">=": (0.0, math.inf), "==": (0.0, 0.0), "=": (0.0, 0.0)}


def constraints_on(
    names: Sequence[str], bounds: Mapping[str, Any] | None, texts: Sequence[str]
) -> Constraints | None:
    """Return the constraints on the coefficients `names`, or None if there are none.

    >>> held = constraints_on(["a", "shop=west"], {"a": (0, None)}, ["2*a - shop=west <= 3"])
    >>> held.matrix.tolist(), held.upper.tolist()
    ([[1.0, 0.0], [2.0, -1.0]], [inf, 3.0])
    """
    if not isinstance(bounds, Mapping | None):
        raise InputError("bounds must map a coefficient's name to (lower, upper).")
    rows = [_bound(names, name, sides) for name, sides in (bounds or {}).items()]
    rows += [row for text in texts for row in read_relations(names, text)]
    return Constraints(*map(np.array, zip(*rows, strict=True))) if rows else None


def _bound(names: Sequence[str], name: str, sides: Any) -> tuple[Floats, float, float]:
    if name not in names:
        raise unknown("coefficient", name, names)
    try:
        low, high = sides
        low, high = (
            float(-math.inf if low is None else low),
            float(math.inf if high is None else high),
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not (low <= high and low < math.inf and high > -math.inf):
        raise InputError(f"The bounds of {name!r} must be a lower and an upper one, not {sides!r}.")
    return np.array([float(other == name) for other in names]), low, high


def read_relations(
    names: Sequence[str], text: str, what: str = "constraint"
) -> Iterator[tuple[Floats, float, float]]:
    """Read chains such as ``0 <= a + 2*b <= 5``, joined by commas, as a row and its two limits.

    A side is a vector that ends in a constant.
    """
    # The longest name first, so that a name may hold spaces and signs.
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    term = re.compile(
        rf"\s*([+-]?)\s*(?:(?:({_NUMBER})\s*\*?\s*)??`?({known})`?(?![\w.])|({_NUMBER})(?![\w.]))\s*"
    )
    sides, relations, rest = [np.zeros(len(names) + 1)], [], text
    while match := term.match(rest):
        sign, multiple, name, constant = match.groups()
        place = -1 if name is None else list(names).index(name)
        sides[-1][place] += float(sign + (multiple or constant or "1"))
        rest = rest[match.end() :]
        if relation := next((r for r in _RELATIONS if rest.startswith(r)), None):
            relations.append(relation)
            sides.append(np.zeros(len(names) + 1))
            rest = rest[len(relation) :]
        elif relations and (separator := _SEPARATOR.match(rest)):
            for relation, (left, right) in zip(relations, pairwise(sides), strict=True):
                row, (low, high) = left - right, _RELATIONS[relation]
                if not np.isfinite(row).all():
                    raise InputError(f"The {what} {text!r} has a number that is too large.")
                yield row[:-1], low - row[-1], high - row[-1]
            if not rest:
                return
            sides, relations, rest = [np.zeros(len(names) + 1)], [], rest[separator.end() :]
        elif not rest.startswith(("+", "-")):
            raise _unreadable(what, text, rest)
    if word := re.match(rf"\s*[+-]?\s*(?:{_NUMBER}\s*\*?\s*)?`?([^\W\d][\w=.]*)", rest):
        raise unknown("coefficient", word[1], names, f"the {what} {text!r}")
    raise _unreadable(what, text, rest)


def _unreadable(what: str, text: str, rest: str) -> InputError:
    where = f"at {rest.strip()!r}" if rest.strip() else "at its end"
    return InputError(
        f"The {what} {text!r} cannot be read {where}. Write sums of coefficients joined by "
        "<=, >= or =, such as 'area + 2*rooms <= 10'."
    )
