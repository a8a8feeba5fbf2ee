"""Read an expression in the spellings of R, of Python or of SQL. They lead to one kind of tree."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from streamcore.design.expressions.tree import (
    COMPARISONS,
    KEYWORDS,
    NAME,
    Call,
    Constant,
    Items,
    Name,
    Node,
    Operation,
)
from streamcore.errors import InputError
from streamcore.sources.levels import LARGEST_EXACT

#: The most brackets, calls and signs that may stand inside each other, and the most characters.
MOST_NESTING, LONGEST = 25, 100_000

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))"
    rf"|(?P<name>{NAME})|`(?P<quoted>(?:[^`]|``)+)`"
    r"""|(?P<text>'(?:[^']|'')*'|"(?:[^"]|"")*")"""
    r"|(?P<sign>%in%|%/%|%%|\*\*|//|[=!<>]=|<>|&&|\|\||[-+*/%^<>=!&|~:,()\[\]{}]))"
)
_SPELLINGS = {
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "!": "not",
    "~": "not",
    "=": "==",
    "<>": "!=",
    "**": "^",
}
# R's operators between percent signs bind more tightly than * and /, and than their twins here.
_PERCENT = {"%%": "%", "%/%": "//", "%in%": "in"}
# The most digits of an integer.
_LONGEST_INTEGER = 30
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_CURES = {
    "[\u2018\u2019\u201c\u201d]": "use straight quotes",
    "['\"`]": "this quote is empty or is not closed",
    r"\d": "put a name that starts with a digit in `backticks`",
}


class Token(NamedTuple):
    """One word or sign, and where it starts. Its kind is "end" after the last."""

    kind: str
    text: str
    start: int


class Parser:
    """The tokens of a formula or a filter, and the grammar of expressions.

    A text that `is_legacy` was stored by release 0.2.0, which took R's operators for their twins.
    """

    def __init__(self, text: Any, what: str, is_legacy: bool = False) -> None:
        if not isinstance(text, str):
            raise InputError(f"The {what} must be text, not {text!r}.")
        self.text, self._what, self._place, self._depth = text, what, 0, 0
        self._is_legacy, self._spellings = is_legacy, _SPELLINGS | (_PERCENT if is_legacy else {})
        if len(text) > LONGEST:
            raise InputError(f"The {what} has over {LONGEST:,} characters.")
        if odd := re.search("[\ud800-\udfff]", text):
            raise self.error("this is not UTF-8", odd.start())
        self._tokens = list(self._split())

    @property
    def token(self) -> Token:
        """The next token."""
        return self._tokens[self._place]

    def advance(self) -> Token:
        """Take the next token."""
        token = self.token
        self._place += token.kind != "end"
        return token

    def sign(self, *signs: str) -> str | None:
        """Take the next token if it is one of these signs, as it is spelled."""
        return (
            self.advance().text if self.token.kind == "sign" and self.token.text in signs else None
        )

    def error(self, problem: str, start: int | None = None) -> InputError:
        """Say what is wrong at a place, by default at the next token."""
        rest = self.text[self.token.start if start is None else start :].strip()
        where = f"at {_shortened(rest, 30)!r}" if rest else "at its end"
        shown = _shortened(self.text, 120)
        return InputError(f"The {self._what} {shown!r} cannot be read {where}: {problem}.")

    def close(self, opening: str) -> None:
        """Take the bracket that closes one."""
        if not self.sign(_CLOSING[opening]):
            raise self._missing(f"a {_CLOSING[opening]!r} or an operator is missing")

    def finish(self) -> None:
        """Refuse anything that is left."""
        if self.token.text in _CLOSING.values():
            raise self.error("this bracket was never opened")
        if self.token.kind != "end":
            raise self._missing("an operator is missing, or cannot stand here")

    @contextmanager
    def nested(self) -> Iterator[None]:
        """Go one level deeper, up to the limit."""
        if self._depth == MOST_NESTING:
            raise self.error(f"it is nested more than {MOST_NESTING} deep")
        self._depth += 1
        yield
        self._depth -= 1

    def expression(self) -> Node:
        """Read the longest expression."""
        return self._chain(("or",), lambda: self._chain(("and",), self._negation))

    def operand(self) -> Node:
        """Read a constant, a name, a call, or something in brackets."""
        token = self.token
        if opening := self.sign(*_CLOSING):
            items = self._arguments(opening)[0]
            if len(items) != 1 or opening == "[":
                return Items(items)
            return items[0] if opening == "(" else Call("I", items)
        word = token.text.lower() if token.kind == "name" else ""
        if token.kind in ("sign", "end") or word in KEYWORDS[:-2]:
            raise self.error("a column or a value is missing")
        self.advance()
        if token.kind == "number":
            return Constant(self._number(token))
        if token.kind == "text":
            quote = token.text[0]
            return Constant(token.text[1:-1].replace(2 * quote, quote), quote == '"')
        if token.kind == "quoted":
            return Name(token.text.replace("``", "`"))
        if word in KEYWORDS:
            return Constant(word == "true")
        name = re.sub(r"^(np|numpy)\.(?=.)", "", token.text)
        if self.sign("("):
            return self._call(name, token)
        return Call("pi", ()) if name == "pi" != token.text else Name(token.text)

    def _call(self, function: str, token: Token) -> Node:
        arguments, keywords = self._arguments("(", has_keywords=True)
        if function == "c" and not keywords:
            return Items(arguments)
        if function == "C" and isinstance(coding := (*arguments, None, None)[1], Name):
            # It names a coding, such as Treatment, and no column.
            arguments = (arguments[0], Call(coding.name, ()), *arguments[2:])
        if function != "Q":
            return Call(function, arguments, keywords)
        match arguments, keywords:
            case (Constant(str(name)),), () if name:
                return Name(name)
        raise self.error("Q takes the name of one column, in quotes", token.start)

    def _arguments(
        self, opening: str, has_keywords: bool = False
    ) -> tuple[tuple[Node, ...], tuple[tuple[str, Node], ...]]:
        arguments, keywords = list[Node](), dict[str, Node]()
        with self.nested():
            while (self.token.kind, self.token.text) != ("sign", _CLOSING[opening]):
                if has_keywords and self.token.kind == "name" and self._following == ("sign", "="):
                    if self.token.text in keywords:
                        raise self.error("this argument is given twice")
                    key, _ = self.advance(), self.advance()
                    keywords[key.text] = self._flag() or self.expression()
                else:
                    arguments.append(self.expression())
                if not self.sign(","):
                    break
            self.close(opening)
        return tuple(arguments), tuple(keywords.items())

    def _flag(self) -> Node | None:
        """Read R's T or F, as in ``raw=T``."""
        is_alone = self._following in (("sign", ","), ("sign", ")"))
        if self.token.kind == "name" and self.token.text in ("T", "F") and is_alone:
            return Constant(self.advance().text == "T")
        return None

    def _negation(self) -> Node:
        if not self._operator(("not",)):
            return self._comparison()
        with self.nested():
            return Operation(("not",), (self._negation(),))

    def _comparison(self) -> Node:
        node = self._chain(COMPARISONS, self._sum)
        if self._operator(("is",)):
            is_negated = self._operator(("not",))
            if self.token.text.lower() not in ("null", "missing", "none"):
                raise self.error("write 'is null' or 'is not null', or compare with ==")
            self.advance()
            node = Call("is_missing", (node,))
            return Operation(("not",), (node,)) if is_negated else node
        is_negated = self._operator(("not",))
        if self._operator(("in",)):
            node = Operation(("in",), (node, _as_items(self._sum())))
        elif self._operator(("between",)):
            low = self._sum()
            if not self._operator(("and",)):
                raise self.error("write 'between low and high'")
            node = Operation(("<=", "<="), (low, node, self._sum()))
        elif is_negated:
            raise self.error("only 'in' or 'between' can follow here")
        return Operation(("not",), (node,)) if is_negated else node

    def _sum(self) -> Node:
        return self._chain(("+", "-"), lambda: self._chain(("*", "/", "//", "%"), self._percent))

    def _percent(self) -> Node:
        node, count = self._signed(), 0
        while sign := self._operator(tuple(_PERCENT)):
            if (count := count + 1) + self._depth > MOST_NESTING:
                raise self.error(f"it is nested more than {MOST_NESTING} deep")
            right = self._signed()
            if sign == "%in%":
                node = Operation((sign,), (node, _as_items(right)))
            else:
                node = Operation((_PERCENT[sign],), (node, right))
        return node

    def _signed(self) -> Node:
        if sign := self._operator(("+", "-")):
            with self.nested():
                node = self._signed()
            return node if sign == "+" else Operation(("negative",), (node,))
        node = self.operand()
        if not self._operator(("^",)):
            return node
        with self.nested():
            return Operation(("^",), (node, self._signed()))

    def _chain(self, wanted: tuple[str, ...], read: Callable[[], Node]) -> Node:
        operators, operands = list[str](), [read()]
        while operator := self._operator(wanted):
            operators.append(operator)
            operands.append(read())
        return Operation(tuple(operators), tuple(operands)) if operators else operands[0]

    def _operator(self, wanted: tuple[str, ...]) -> str | None:
        """Take the next token if it is any spelling of one of these operators."""
        kind, text, _ = self.token
        operator = {"sign": self._spellings.get(text, text), "name": text.lower()}.get(kind)
        if operator not in wanted:
            return None
        self.advance()
        return operator

    def _number(self, token: Token) -> float | int:
        if not math.isfinite(value := float(token.text)):
            raise self.error("this number is too large", token.start)
        if not token.text.isdigit() or value < LARGEST_EXACT:
            return value
        if len(digits := token.text.lstrip("0")) > _LONGEST_INTEGER:
            problem = "a number this long would be rounded. Quote it, and read its column with "
            raise self.error(problem + "--categorical", token.start)
        return int(digits)

    def _missing(self, problem: str) -> InputError:
        is_word = self.token.kind in ("name", "number")
        return self.error(problem + ". Put a name that has spaces in `backticks`" * is_word)

    @property
    def _following(self) -> tuple[str, str]:
        return self._tokens[min(self._place + 1, len(self._tokens) - 1)][:2]

    def _split(self) -> Iterator[Token]:
        place = 0
        while match := _TOKEN.match(self.text, place):
            kind = match.lastgroup or ""
            yield Token(kind, match[kind], place)
            place = match.end()
        if rest := self.text[place:].lstrip():
            cures = (cure for start, cure in _CURES.items() if re.match(start, rest))
            raise self.error(next(cures, "put a name that has this sign in `backticks`"), place)
        yield Token("end", "", len(self.text))


def parse_expression(text: Any, what: str, is_legacy: bool = False) -> Node:
    """Read a text that is one expression.

    >>> print(parse_expression("np.log(x)**2>1 && g %in% c('a',\\"b\\")", "filter"))
    log(x)^2 > 1 and g %in% ['a', 'b']
    """
    parser = Parser(text, what, is_legacy)
    node = parser.expression()
    parser.finish()
    return node


def _as_items(node: Node) -> Items:
    return node if isinstance(node, Items) else Items((node,))


def _shortened(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 3] + "..."
