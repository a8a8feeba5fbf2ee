"""The variables of a formula, and the terms that are their products."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamcore.design.expressions.columns import Column, Texts, level_key
from streamcore.design.expressions.evaluation import Evaluator
from streamcore.design.expressions.tree import Call, Constant, Name, Node, walk
from streamcore.design.formula.arguments import Arguments
from streamcore.sources.levels import aliases_for, name_in
from streamcore.sources.values import Coded

#: The calls that make a factor.
FACTORS = ("C", "factor", "as.factor", "relevel")
#: One level of each of some factors.
Cell = tuple[str, ...]
_LEVEL = re.compile(r'("(?:[^"\\]|\\.)*"|[^:]*)(?::|$)', re.S)


@dataclass(frozen=True)
class Number:
    """A variable of one numeric column, or of all those of a basis."""

    name: str
    node: Node


@dataclass(frozen=True)
class Factor:
    """A variable of levels: text, Booleans, or anything in ``C( )``.

    Its levels come in a declared `order`, and then by value. If it `is_closed`, a level that the
    order lacks makes a row invalid.
    """

    name: str
    node: Node
    is_boolean: bool = False
    order: tuple[str, ...] = ()
    is_closed: bool = False
    reference: str | None = None
    is_verbatim: bool = False

    def codes(self, column: Column) -> Coded:
        """Return the levels of some rows."""
        coded = column.levels()
        if not self.is_closed:
            return coded
        coded = coded.by_value(aliases_for(self.order, self.is_verbatim), self.is_verbatim)
        places = {level: code for code, level in enumerate(self.order)}
        table = [places.get(level, -1) for level in coded.levels]
        return Coded(self.order, np.array([*table, -1], np.int32).take(coded.codes))

    def sort(self, levels: Iterable[str]) -> list[str]:
        """Put distinct levels in order, the reference first."""
        places, levels = {level: place for place, level in enumerate(self.order)}, set(levels)
        reference = self.reference_among(levels)
        return sorted(
            levels, key=lambda x: (x != reference, places.get(x, len(places)), level_key(x))
        )

    def reference_among(self, levels: Iterable[str]) -> str | None:
        """Return the chosen reference, as some levels spell it."""
        if self.reference is None:
            return None
        return name_in(aliases_for(levels, self.is_verbatim), self.reference, self.is_verbatim)


@dataclass(frozen=True)
class Term:
    """A product of numbers and factors."""

    numbers: tuple[Number, ...]
    factors: tuple[Factor, ...]

    @property
    def variables(self) -> tuple[Number | Factor, ...]:
        """The numbers, and then the factors."""
        return *self.numbers, *self.factors

    @property
    def name(self) -> str:
        """Its variables, joined by colons."""
        return name_of(self.variables)

    @property
    def is_coded(self) -> bool:
        """Whether its rows are one code each. Otherwise it has a numeric column for each cell."""
        return not self.numbers and bool(self.texts)

    @property
    def texts(self) -> tuple[Factor, ...]:
        """The factors whose levels only the rows can tell."""
        return tuple(factor for factor in self.factors if not factor.is_boolean)


def name_of(variables: Iterable[Number | Factor]) -> str:
    """Name a product."""
    return ":".join(variable.name for variable in variables)


def variable_name(node: Node) -> str:
    """A column keeps its own name, with no backticks."""
    return node.name if isinstance(node, Name) else str(node)


def factor_of(node: Node, evaluate: Evaluator) -> Factor | None:
    """Return the factor that a variable is, if it is one. `evaluate` has no rows."""
    if not (isinstance(node, Call) and node.function in FACTORS):
        if (column := evaluate(node)).kind not in ("text", "boolean"):
            return None
        if isinstance(column, Texts):
            order, is_verbatim = tuple(column.order), column.is_verbatim
            return Factor(variable_name(node), node, order=order, is_verbatim=is_verbatim)
        return Factor(variable_name(node), node, is_boolean=True)
    given = Arguments(
        node, evaluate, ("reference", "levels"), {"ref": "reference", "base": "reference"}
    )
    if isinstance(coding := given.given.get("reference"), Call):
        if coding.function not in ("Treatment", "contr.treatment"):
            raise given.error("the reference must be a level, such as 'West' or Treatment('West')")
        del given.given["reference"]
        inner = replace(coding, arguments=(given.column, *coding.arguments))
        given.given |= Arguments(inner, evaluate, ("reference",), {"base": "reference"}).given
    found = factor_of(given.column, evaluate) or Factor(f"C({given.column})", given.column)
    if not evaluate.is_legacy:
        _refuse_places(node, given)
    references, levels = (given.levels(name, found.is_verbatim) for name in ("reference", "levels"))
    if len(references) > 1 or len(set(levels)) < len(levels):
        raise given.error("give one reference, and each level once")
    found = replace(found, reference=references[0]) if references else found
    return (
        replace(found, order=tuple(levels), is_closed=True, is_boolean=False) if levels else found
    )


def _refuse_places(call: Call, given: Arguments) -> None:
    """Refuse a reference that R would take for a level's place, and not for the level itself."""
    reference, calls = given.given.get("reference"), [n for n in walk(call) if isinstance(n, Call)]
    is_number = isinstance(reference, Constant) and not isinstance(reference.value, str | bool)
    is_of_r = call.function != "C" or any(
        one.function == "contr.treatment" or "base" in dict(one.keywords) for one in calls
    )
    if is_number and is_of_r:
        raise given.error(f"R would not take {reference} for the level. Put the level in quotes")


def join_cell(cell: Cell) -> str:
    """Name a cell. Among several levels, one that has a colon or a quote is quoted."""
    if len(cell) == 1:
        return cell[0]
    return ":".join(json.dumps(x, ensure_ascii=False) if ":" in x or '"' in x else x for x in cell)


def split_cell(name: str, count: int) -> Cell:
    """Reverse `join_cell` for so many factors."""
    if count == 1:
        return (name,)
    return tuple(json.loads(x) if x[:1] == '"' else x for x in _LEVEL.findall(name)[:count])


def joint_codes(factors: Sequence[Coded]) -> tuple[list[Cell], np.ndarray]:
    """Return the cells that some rows may have, and each row's among them, or -1."""
    found: list[Cell] = [(level,) for level in factors[0].levels]
    codes = factors[0].codes
    for factor in factors[1:]:
        size = len(factor.levels) + 1
        pairs = np.multiply(codes, size, dtype=np.intp)
        pairs += factor.codes
        pairs += size + 1
        if (count := (len(found) + 1) * size) <= 8 * len(pairs):
            seen = spots = np.flatnonzero(np.bincount(pairs))
        else:
            seen, pairs = np.unique(pairs, return_inverse=True)
            count, spots = len(seen), np.arange(len(seen))
        first, second = np.divmod(seen, size)
        is_whole = (first > 0) & (second > 0)
        each = zip(first[is_whole].tolist(), second[is_whole].tolist(), strict=True)
        found = [(*found[a - 1], factor.levels[b - 1]) for a, b in each]
        table = np.full(count, -1, np.int32)
        table[spots[is_whole]] = np.arange(len(found))
        codes = table.take(pairs)
    return found, codes
