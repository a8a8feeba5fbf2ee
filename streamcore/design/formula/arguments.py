"""Read the options of a call, such as ``bs(x, df=5)``, under the names of R and of statsmodels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from streamcore.design.expressions.evaluation import Evaluator
from streamcore.design.expressions.times import Times, as_times
from streamcore.design.expressions.tree import Call, Constant, Node
from streamcore.errors import InputError, unknown


class Arguments:
    """The arguments of a call that takes these `names` in order, each also by `other_names`.

    The first is `column`. The others are constants, which an evaluator of no rows works out.
    """

    def __init__(
        self,
        call: Call,
        evaluate: Evaluator,
        names: Sequence[str],
        other_names: Mapping[str, str] | None = None,
    ) -> None:
        self.call, self._evaluate = call, evaluate
        if not 0 < len(call.arguments) <= 1 + len(names):
            then = f", and then {', '.join(names)}" * bool(names)
            raise self.error(f"{call.function} takes one column{then}")
        self.column, *others = call.arguments
        self.given: dict[str, Node] = dict(zip(names, others, strict=False))
        for key, node in call.keywords:
            if (name := (other_names or {}).get(key, key)) not in names:
                raise unknown("argument", key, names or ["x"], str(call))
            if self.given.setdefault(name, node) is not node:
                raise self.error(f"{name} is given twice")

    def error(self, problem: str) -> InputError:
        """Say what is wrong with the call."""
        return InputError(f"In {self.call}, {problem}.")

    def flag(self, name: str, default: bool) -> bool:
        """Return an option that is true or false."""
        node = self.given.get(name, Constant(default))
        if not (isinstance(node, Constant) and isinstance(node.value, bool)):
            raise self.error(f"{name} must be true or false")
        return node.value

    def numbers(self, name: str) -> tuple[float, ...] | None:
        """Return one number or date, or a list of them."""
        if name not in self.given:
            return None
        found = self._evaluate.constant(self.given[name])
        if found.kind in ("text", "time"):
            found, column = as_times(found), self._evaluate(self.column)
            if isinstance(column, Times) and found.takes_zone:
                # Where each row has its own offset, a knot takes the first.
                found = found.in_zone_of(replace(column, type=None))
        values = found.numbers()
        if not np.isfinite(values).all():
            raise self.error(f"{name} must be finite")
        return tuple(values.tolist())

    def count(self, name: str, default: int, most: int) -> int:
        """Return a whole number from 1 to `most`."""
        values = self.numbers(name) or (default,)
        if name in self.given and (len(values) > 1 or values[0] not in range(1, most + 1)):
            raise self.error(f"{name} must be a whole number from 1 to {most}")
        return int(values[0])

    def levels(self, name: str, is_verbatim: bool) -> list[str]:
        """Return one level or a list of them, named as a column's are."""
        if name not in self.given:
            return []
        found = self._evaluate.constant(self.given[name]).levels().by_value({}, is_verbatim)
        if (found.codes < 0).any():
            raise self.error(f"{name} must be finite")
        return [found.levels[code] for code in found.codes.tolist()]
