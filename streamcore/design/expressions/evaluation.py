"""Work out an expression for some rows. On no rows at all, that checks its kinds."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from streamcore.design.expressions.columns import Column, Texts, rest_of
from streamcore.design.expressions.functions import FUNCTIONS
from streamcore.design.expressions.integers import rests_of
from streamcore.design.expressions.operators import as_list, operate
from streamcore.design.expressions.times import Times
from streamcore.design.expressions.tree import Call, Constant, Items, Name, Node, names_in, walk
from streamcore.errors import InputError, unknown
from streamcore.sources import arrow
from streamcore.sources.declared import TEXT, TIME_TYPES, Declared
from streamcore.sources.levels import LARGEST_EXACT
from streamcore.sources.schema import Kind
from streamcore.sources.times import offsets_name, to_seconds
from streamcore.sources.values import Coded, Values


@dataclass(frozen=True)
class Inputs:
    """The kinds of the columns that some expressions use, and what their table declared of them.

    Expressions that release 0.2.0 stored are `is_legacy`, and keep the meaning that they had. They
    take long integers for floats, round times to milliseconds for their parts, see text only as
    levels, and may compare values of unlike kinds.
    """

    kinds: Mapping[str, Kind]
    declared: Declared = field(default_factory=Declared)
    is_legacy: bool = field(default=False, compare=False)

    def no_rows(self, blank: int = 0) -> Values:
        """Return a table of these columns that has no row, or only so many `blank` ones."""
        names = [name for name, kind in self.kinds.items() if kind != "text"]
        texts = {n: Coded([], np.full(blank, -1, np.int32)) for n in self.kinds if n not in names}
        return Values(names, np.full((blank, len(names)), np.nan), texts)

    def column(self, values: Values, name: str) -> Column:
        """Return one column of some rows."""
        kind, original = self.kinds[name], values.originals.get(name)
        found: Column
        if kind == "text":
            found = self._texts(values, name)
        elif kind == "time":
            found = self._times(values, name)
        else:
            floats = values.column(name)
            has_rest = original is not None and not self.is_legacy
            found = Column(kind, floats, rests_of(original, floats) if has_rest else None)
        return replace(found, source=Name(name), is_legacy=self.is_legacy)

    def _texts(self, values: Values, name: str) -> Texts:
        declared, named = self.declared, values.texts[name]
        is_verbatim = declared.types.get(name) == TEXT
        is_renamed = is_verbatim and name in values.originals
        return Texts(
            "text",
            Coded(*arrow.to_codes(values.originals[name])) if is_renamed else named,
            is_verbatim=is_verbatim,
            order=declared.orders.get(name, ()),
            codes=declared.codes.get(name, {}),
            named=named,
        )

    def _times(self, values: Values, name: str) -> Times:
        original, offsets = (values.originals.get(own) for own in (name, offsets_name(name)))
        own = self.declared.types.get(name)
        return replace(
            Times.of_days(values.column(name))
            if original is None
            else Times("time", *to_seconds(original)),
            type=own if own in TIME_TYPES else None,
            zone=self.declared.zones.get(name),
            offsets=None if offsets is None else arrow.to_floats(offsets),
        )


class Evaluator:
    """The values of expressions on some rows. `others` are further functions, of whole calls."""

    def __init__(
        self,
        inputs: Inputs,
        values: Values,
        others: Mapping[str, Callable[["Evaluator", Call], Column]] | None = None,
    ) -> None:
        self._inputs, self._values, self._others = inputs, values, others or {}
        self.is_legacy = inputs.is_legacy

    def __call__(self, node: Node) -> Column:
        """Return an expression's column, which may have one value for all rows."""
        with np.errstate(all="ignore"):
            found = self._evaluate(node)
        is_constant = self._inputs.kinds.keys().isdisjoint(names_in(node))
        return replace(found, source=node, is_constant=is_constant, is_legacy=self.is_legacy)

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
                return replace(Texts.of(text), is_verbatim=not self.is_legacy)
            case Constant(bool(truth)):
                return Column("boolean", np.array([truth], float))
            case Constant(number):
                is_long = isinstance(number, int) and number >= LARGEST_EXACT
                rest = np.array([rest_of(int(number))]) if is_long else None
                return Column("number", np.array([number], float), rest)
            case Items():
                raise InputError(f"The list {node} can stand only after 'in', or as an option.")
            case Call():
                return self._call(node)
        if node.operators in (("in",), ("%in%",)):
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
    for one in (one for node in nodes for one in walk(node) if isinstance(one, Constant)):
        if one.has_double_quotes and one.value in known:
            raise InputError(
                f'In {where}, "{one.value}" may be the column or some text. Write the column as '
                f"{Name(str(one.value))}, or the text as {one}"
            )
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
