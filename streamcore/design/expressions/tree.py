"""The syntax tree of an expression. `str` gives a node its one spelling, which names its column."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
KEYWORDS = ("and", "or", "not", "in", "is", "between", "true", "false")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
#: How tightly each operator binds. "negative" is the minus sign before one operand.
PRECEDENCE = {
    "or": 1,
    "and": 2,
    "not": 3,
    **dict.fromkeys((*COMPARISONS, "in"), 4),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/", "//", "%"), 6),
    "%in%": 7,
    "negative": 8,
    "^": 9,
}


@dataclass(frozen=True)
class Name:
    """A column."""

    name: str

    def __str__(self) -> str:
        is_plain = re.fullmatch(NAME, self.name) and self.name.lower() not in (*KEYWORDS, ".")
        return self.name if is_plain else "`{}`".format(self.name.replace("`", "``"))


@dataclass(frozen=True)
class Constant:
    """A number, a Boolean or some text. An integer that is too long for a float stays one."""

    value: float | int | bool | str
    #: In SQL, these would make the name of a column.
    has_double_quotes: bool = field(default=False, compare=False)

    def __str__(self) -> str:
        if isinstance(self.value, str):
            return "'{}'".format(self.value.replace("'", "''"))
        return repr(self.value).lower().removesuffix(".0")


@dataclass(frozen=True)
class Items:
    """A list."""

    items: tuple["Node", ...]

    def __str__(self) -> str:
        return f"[{', '.join(map(str, self.items))}]"


@dataclass(frozen=True)
class Call:
    """A function with its arguments, some of which are given by name."""

    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...] = ()

    def __str__(self) -> str:
        given = [*map(str, self.arguments), *(f"{key}={node}" for key, node in self.keywords)]
        return f"{self.function}({', '.join(given)})"


@dataclass(frozen=True)
class Operation:
    """Operands with operators of one precedence between them, or one sign before one operand."""

    operators: tuple[str, ...]
    operands: tuple["Node", ...]

    def __str__(self) -> str:
        own = PRECEDENCE[self.operators[0]]
        first, *others = (
            f"({node})"
            if isinstance(node, Operation) and PRECEDENCE[node.operators[0]] <= own
            else str(node)
            for node in self.operands
        )
        if not others:
            return f"not {first}" if self.operators[0] == "not" else f"-{first}"
        signs = ("^" if sign == "^" else f" {sign} " for sign in self.operators)
        return first + "".join(sign + other for sign, other in zip(signs, others, strict=True))


Node: TypeAlias = Name | Constant | Items | Call | Operation


def children(node: Node) -> tuple[Node, ...]:
    """Return the nodes directly under one."""
    match node:
        case Items():
            return node.items
        case Call():
            return (*node.arguments, *(value for _, value in node.keywords))
        case Operation():
            return node.operands
    return ()


def walk(node: Node) -> Iterator[Node]:
    """Yield every node, each after those under it."""
    for child in children(node):
        yield from walk(child)
    yield node


def names_in(*nodes: Node) -> list[str]:
    """Return the columns that some expressions use, in order."""
    every = (one for node in nodes for one in walk(node))
    return list(dict.fromkeys(one.name for one in every if isinstance(one, Name)))
