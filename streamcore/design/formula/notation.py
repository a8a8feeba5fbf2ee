"""Read the notation of Wilkinson and Rogers, as R has it, and multiply its terms out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from streamcore.design.expressions.parsing import Parser
from streamcore.design.expressions.tree import Call, Constant, Items, Name, Node
from streamcore.design.limits import MAX_WIDTH

#: Variables that are multiplied together. The empty one is the intercept.
Product = tuple[Node, ...]
_OTHERS = Name(".")
# The most products that one operator may form, before equal ones are joined.
_MOST_PRODUCTS = 40 * MAX_WIDTH


@dataclass(frozen=True)
class Notation:
    """A formula as it was written. Its terms are in R's order: by their numbers of variables."""

    text: str
    targets: tuple[Node, ...]
    terms: tuple[Product, ...]
    intercept: bool
    absorb: tuple[str, ...]
    #: Every variable that the right side names, even if it is then taken away.
    mentioned: tuple[Node, ...]
    has_dot: bool


def parse_formula(text: Any, others: Sequence[str] = (), is_legacy: bool = False) -> Notation:
    """Read a formula, in which a dot stands for these `others` of the columns.

    >>> found = parse_formula("log(y) ~ (a + b + c)^2 - a:b - 1 | firm")
    >>> [":".join(map(str, term)) for term in found.terms], found.intercept, found.absorb
    (['a', 'b', 'c', 'a:c', 'b:c'], False, ('firm',))
    """
    return _FormulaParser(text, others, is_legacy).formula()


class _FormulaParser(Parser):
    def __init__(self, text: Any, others: Sequence[str], is_legacy: bool) -> None:
        super().__init__(text, "formula", is_legacy)
        self._others: list[Product] = [(Name(name),) for name in others]
        self._intercept, self._has_dot = True, False
        self._mentioned: list[Node] = []
        # Inside brackets that are taken away, 1 and 0 change their roles.
        self._is_negated = False

    def formula(self) -> Notation:
        if self.token.text == "~" or "~" not in self.text:
            raise self.error("write the target, a ~ and then the terms, as in y ~ x + z", 0)
        target = self._variable()
        if not self.sign("~"):
            raise self.error(
                "the left side is one column or call. Write I(a + b) for a sum, cbind(a, b) for "
                "several targets, and a name that has spaces in `backticks`"
            )
        is_list = isinstance(target, Call) and target.function == "cbind" and not target.keywords
        targets = target.arguments if isinstance(target, Call) and is_list else (target,)
        if not targets or _OTHERS in targets:
            raise self.error("the left side must name a target", 0)
        terms, absorb = sorted(self._terms(), key=len), list[str]()
        while self.sign("+" if absorb else "|"):
            start, column = self.token.start, self._variable()
            if (
                isinstance(column, Call)
                and column.function in ("C", "factor")
                and not column.keywords
            ):
                column = column.arguments[0] if len(column.arguments) == 1 else column
            if (
                not isinstance(column, Name)
                or column == _OTHERS
                or self.token.text in (":", "^", "*")
            ):
                raise self.error("only plain columns can be absorbed, joined by +", start)
            absorb.append(column.name)
        self.finish()
        mentioned = tuple(self._mentioned)
        return Notation(
            self.text,
            targets,
            tuple(terms),
            self._intercept,
            tuple(absorb),
            mentioned,
            self._has_dot,
        )

    def _terms(self) -> list[Product]:
        found: dict[frozenset[Node], Product] = {}
        sign, outer = self.sign("+", "-") or "+", self._is_negated and not self._is_legacy
        follows_term = False
        while sign:
            self._is_negated = outer != (sign == "-")
            if self.token.kind == "number" and self.token.text in ("0", "1"):
                self._intercept = (self.advance().text == "1") != self._is_negated
            elif sign == "-" and not (follows_term or self._is_legacy):
                raise self.error("a minus sign takes a term away only from the terms before it")
            else:
                for term in self._crossed():
                    if sign == "+":
                        found.setdefault(frozenset(term), term)
                    else:
                        found.pop(frozenset(term), None)
                self._check_count(len(found), MAX_WIDTH)
            sign = self.sign("+", "-") or ""
            follows_term = not (sign == "+" and self.sign("-"))
            sign = sign if follows_term else "-"
        self._is_negated = outer
        return list(found.values())

    def _crossed(self) -> list[Product]:
        terms = self._nesting()
        while sign := self.sign("*", "/"):
            right = self._nesting()
            if not (terms or self._is_legacy):
                raise self.error(f"there is no term before the {sign}")
            if sign == "*":
                terms = self._distinct([*terms, *right, *self._products(terms, right)])
            else:
                terms = self._distinct([*terms, *self._products([_all_of(terms)], right)])
        return terms

    def _nesting(self) -> list[Product]:
        terms = self._interaction()
        while self.sign("%in%"):
            terms = self._products(terms, [_all_of(self._interaction())])
        return terms

    def _interaction(self) -> list[Product]:
        terms = self._power()
        while sign := self.sign(":", *["%in%"] * self._is_legacy):
            right = self._power()
            terms = self._products(terms, right if sign == ":" else [_all_of(right)])
        return terms

    def _power(self) -> list[Product]:
        terms = found = self._group()
        if not self.sign("^", "**"):
            return terms
        if not (
            self.token.text.isascii()
            and self.token.text.isdigit()
            and 0 < float(self.token.text) < 100
        ):
            raise self.error("^ takes a whole number from 1 to 99: the order of the interactions")
        if len(terms) == 1:
            power = f"I({terms[0][-1]}^{self.token.text})"
            raise self.error(
                f"^ crosses terms, and would do nothing here. For a power, write {power}"
            )
        for _ in range(min(int(self.advance().text), len(terms)) - 1):
            found = self._distinct([*found, *self._products(found, terms)])
        return found

    def _group(self) -> list[Product]:
        if self.sign("("):
            with self.nested():
                terms = self._terms()
                if self.token.text in ("<", ">", "<=", ">=", "==", "!="):
                    raise self.error("put a comparison inside I( )")
                self.close("(")
            return terms
        is_bare = self.token.kind == "name"
        if (variable := self._variable()) == _OTHERS and is_bare:
            self._has_dot = True
            return self._others
        self._mentioned.append(variable)
        return [(variable,)]

    def _variable(self) -> Node:
        token = self.token
        if isinstance(node := self.operand(), Constant | Items):
            problem = "a term is a column or a call. Put arithmetic inside I( )"
            is_text = token.kind == "text"
            raise self.error(
                "quotes make text. Put a name in `backticks`" if is_text else problem, token.start
            )
        return node

    def _products(self, left: list[Product], right: list[Product]) -> list[Product]:
        self._check_count(len(left) * len(right), _MOST_PRODUCTS)
        return self._distinct(_all_of([a, b]) for a in left for b in right)

    def _distinct(self, terms: Iterable[Product]) -> list[Product]:
        found: dict[frozenset[Node], Product] = {}
        for term in terms:
            found.setdefault(frozenset(term), term)
        self._check_count(len(found), MAX_WIDTH)
        return list(found.values())

    def _check_count(self, count: int, most: int) -> None:
        if count > most:
            raise self.error(f"it would have over {MAX_WIDTH:,} terms")


def _all_of(terms: Iterable[Product]) -> Product:
    return tuple(dict.fromkeys(variable for term in terms for variable in term))
