"""Work out an expression for some rows. On no rows at all, that checks its kinds."""

import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from streamcore.design.expressions.columns import Column, text_constant
from streamcore.design.expressions.functions import FUNCTIONS
from streamcore.design.expressions.operators import as_list, operate
from streamcore.design.expressions.tree import Call, Constant, Items, Name, Node, names_in
from streamcore.errors import InputError, StreamcoreWarning, unknown
from streamcore.relay import call_on_client
from streamcore.sources.blocks import Block
from streamcore.sources.schema import Declared, Kind
from streamcore.sources.values import Coded, Values


@dataclass(frozen=True)
class Inputs:
    """The kinds of the columns that some expressions use, and what their table declared of them."""

    kinds: Mapping[str, Kind]
    declared: Declared = field(default_factory=Declared)

    def no_rows(self) -> Values:
        """Return a table of these columns that has no row."""
        names = [name for name, kind in self.kinds.items() if kind != "text"]
        texts = {n: Coded([], np.empty(0, np.int32)) for n in self.kinds if n not in names}
        return Values(names, np.empty((0, len(names))), texts)

    def check_zones(self, block: Block) -> None:
        """Warn of times that have a zone where those that it was made for had none, or back."""
        for name in (n for n in block.column_names if self.kinds.get(n) == "time"):
            kind = block[name].type if isinstance(block, pa.Table) else None
            zone, own = getattr(kind, "tz", None), self.declared.zones.get(name)
            if (zone is None) if own else zone not in (None, "UTC"):
                message = (
                    f"The times in {name!r} have no zone, so they are read as UTC, and the model "
                    f"shifts them to {own}. If they are local times, give them their zone."
                    if own
                    else f"The times in {name!r} are in {zone}, and the model's were in UTC or had "
                    "no zone. It takes their parts, such as the hour, in UTC."
                )
                call_on_client(warnings.warn, message, StreamcoreWarning)

    def column(self, values: Values, name: str) -> Column:
        """Return one column of some rows."""
        kind, declared = self.kinds[name], self.declared
        if kind == "text":
            return Column(kind, values.texts[name], Name(name), declared.orders.get(name, ()))
        place, rows = list(values.names).index(name), values.numbers
        numbers = rows[:, [place]].toarray()[:, 0] if values.is_sparse else rows[:, place]
        return Column(kind, numbers, Name(name), zone=declared.zones.get(name))


class Evaluator:
    """The values of expressions on some rows. `others` are further functions, of whole calls."""

    def __init__(
        self,
        inputs: Inputs,
        values: Values,
        others: Mapping[str, Callable[["Evaluator", Call], Column]] | None = None,
    ) -> None:
        self._inputs, self._values, self._others = inputs, values, others or {}

    def __call__(self, node: Node) -> Column:
        """Return an expression's column, which may have one value for all rows."""
        with np.errstate(all="ignore"):
            return replace(self._evaluate(node), source=node)

    def constant(self, node: Node) -> Column:
        """Return a value that depends on no row, or a list of them."""
        items = node.items if isinstance(node, Items) else (node,)
        if used := [name for name in names_in(node) if name in self._inputs.kinds]:
            raise InputError(
                f"{node} must be a value or a list of values, not the column {used[0]!r}."
            )
        if not items:
            raise InputError("A list must have at least one value.")
        return replace(as_list(list(map(self, items))), source=node)

    def _evaluate(self, node: Node) -> Column:
        match node:
            case Name(name) if name in self._inputs.kinds:
                return self._inputs.column(self._values, name)
            case Name(name):
                if name != "pi":
                    raise unknown("column", name, self._inputs.kinds)
                return FUNCTIONS["pi"].apply()
            case Constant(str(text)):
                return Column("text", text_constant(text))
            case Constant(value):
                return Column(
                    "boolean" if isinstance(value, bool) else "number", np.array([value], float)
                )
            case Items():
                raise InputError(f"The list {node} can stand only after 'in', or as an option.")
            case Call():
                return self._call(node)
        if node.operators == ("in",):
            return operate(
                node.operators, [self(node.operands[0]), self.constant(node.operands[1])]
            )
        return operate(node.operators, list(map(self, node.operands)))

    def _call(self, call: Call) -> Column:
        name, count = call.function, len(call.arguments)
        if name in self._others:
            return self._others[name](self, call)
        if name not in FUNCTIONS:
            raise unknown("function", name, [*FUNCTIONS, *self._others])
        apply, fewest, most = FUNCTIONS[name]
        if call.keywords:
            cure = " To compare, write ==." * (name in ("I", "ifelse", "where"))
            raise InputError(f"{call} has a named argument, and {name} takes none.{cure}")
        if not fewest <= count <= most:
            wanted = fewest if fewest == most else f"{fewest} to {most}"
            raise InputError(
                f"{call} has {count} argument{'s' * (count != 1)}, and {name} takes {wanted}."
            )
        return apply(*map(self, call.arguments))


def columns_used(nodes: Collection[Node], known: Collection[str], where: str) -> list[str]:
    """Return the columns of a table that some expressions use, and refuse any other name."""
    used = [name for name in names_in(*nodes) if name in known or name != "pi"]
    for name in (name for name in used if name not in known):
        error = unknown("column", name, known, where)
        spaced = next(
            (own for own in known if own.startswith(name) and str(Name(own)) != own), None
        )
        if spaced:
            raise InputError(
                f"Unknown column {name!r} in {where}. Write {Name(spaced)} in backticks."
            )
        raise InputError(
            f"{error} If it is a value, put it in quotes." if "filter" in where else error
        )
    return used
