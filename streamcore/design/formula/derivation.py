"""Work out a formula's columns for some rows, and find the rows that have no valid value."""

from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from streamcore.design.expressions.tree import Name, Node, names_in
from streamcore.design.formula.variables import (
    Factor,
    Number,
    Term,
    join_cell,
    joint_codes,
    name_of,
)
from streamcore.errors import StreamcoreError, listing
from streamcore.linalg.rows import Floats, Index
from streamcore.sources.columns import Columns
from streamcore.sources.leaf import is_odd, is_tame
from streamcore.sources.values import Coded, Values
from streamcore.sources.view import INVALID

if TYPE_CHECKING:
    from streamcore.design.formula.formula import Formula


class NewLevelError(StreamcoreError):
    """Rows have a level for which a formula's state has no column."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"The source changed while it was read: {self.cause}. Try again once it is complete."


class Derivation:
    """The variables of a formula in n rows, each worked out once.

    `gaps` lists the rows that lack one, under the column that is missing or the term that is not.
    `is_bad` marks them all.
    `cells` has the codes of the text in each term that is not coded, by the name of that text.
    """

    def __init__(self, formula: "Formula", values: Values) -> None:
        self._formula, self._count = formula, len(values)
        self._evaluate = formula.evaluator(values)
        self._numbers: dict[Number, list[Floats]] = {}
        self._factors: dict[Factor, Coded] = {}
        self.is_bad = np.zeros(self._count, bool)
        self.gaps: dict[str, Index] = {}
        self.cells: dict[str, Coded] = {}

    def columns(self, with_targets: bool) -> Values:
        """Return the features, and perhaps the targets. A row among the `gaps` has any values."""
        formula, numbers, texts = self._formula, dict[str, Floats](), {}
        with np.errstate(all="ignore"):
            for term in formula.terms:
                if term.is_coded:
                    texts[term.name] = self.joint(term.factors)
                else:
                    numbers |= self._slopes(term)
            for target in formula.targets if with_targets else ():
                numbers[target.name] = self._functions(target)[0]
        return Values(list(numbers), Columns.of_vectors(list(numbers.values()), self._count), texts)

    def joint(self, factors: tuple[Factor, ...]) -> Coded:
        """Return the cells of some factors, as one text column."""
        cells, codes = joint_codes(list(map(self._codes, factors)))
        return Coded(list(map(join_cell, cells)), codes)

    def _slopes(self, term: Term) -> dict[str, Floats]:
        functions, found = list(map(self._functions, term.numbers)), {}
        if term.texts:
            self.cells[name_of(term.texts)] = self.joint(term.texts)
        cells, codes = (
            joint_codes(list(map(self._codes, term.factors))) if term.factors else ([], None)
        )
        places = {cell: code for code, cell in enumerate(cells)}
        for slope in self._formula.slopes[term]:
            parts = [own[j] for own, j in zip(functions, slope.functions, strict=True)]
            if codes is not None:
                parts.append((codes == places.get(slope.cell, -2)).astype(float))
            found[slope.name] = column = reduce(np.multiply, parts)
            if len(functions) > 1 and (wild := _wild([column])) is not None:
                self._note(INVALID + term.name, wild & ~self.is_bad)
        return found

    def _functions(self, number: Number) -> list[Floats]:
        if number not in self._numbers:
            found = self._formula.functions(number, self._evaluate)
            self._numbers[number] = [
                np.broadcast_to(np.asarray(one, float), self._count) for one in found
            ]
            if (wild := _wild(self._numbers[number])) is not None:
                self._blame(number.name, number.node, wild)
        return self._numbers[number]

    def _codes(self, factor: Factor) -> Coded:
        if factor not in self._factors:
            self._factors[factor] = coded = factor.codes(self._evaluate(factor.node))
            if coded.codes.min(initial=0) < 0:
                self._blame(factor.name, factor.node, coded.codes < 0)
        return self._factors[factor]

    def _blame(self, name: str, node: Node, is_bad: np.ndarray) -> None:
        left = is_bad
        for column in (own for own in names_in(node) if own in self._formula.kinds):
            self._note(column, is_bad & (gaps := self._evaluate(Name(column)).gaps))
            left = left & ~gaps
        self._note(INVALID + name, left)

    def _note(self, name: str, is_bad: np.ndarray) -> None:
        if is_bad.any():
            rows = np.flatnonzero(is_bad)
            self.gaps[name] = np.union1d(self.gaps[name], rows) if name in self.gaps else rows
            self.is_bad |= is_bad


def derive(formula: "Formula", values: Values) -> tuple[Values, dict[str, Index]]:
    """Return the columns of a fit, and the `gaps` of their derivation."""
    derivation = Derivation(formula, values)
    columns = derivation.columns(with_targets=True)
    for name, known in formula.slope_levels.items():
        if new := sorted(set(derivation.cells[name].present()).difference(known)):
            raise NewLevelError(f"{name} now has {listing(new)}, which needs a slope of its own")
    return columns, derivation.gaps


def _wild(columns: list[Floats]) -> np.ndarray | None:
    """Mark the rows in which some column is missing or too large, if there are any."""
    doubtful = [is_odd(column) for column in columns if not is_tame(column)]
    return reduce(np.logical_or, doubtful) if doubtful else None
